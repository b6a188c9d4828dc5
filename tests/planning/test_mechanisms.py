"""The tests that know how the planner is built. Each goes when its mechanism does.

They cover failures that must be injected, and effects that show only in plans which take minutes to make.
"""

import jax
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.planning.boundaries import planner, regression
from sjde_jax.planning.boundaries.fitting import Fitter
from sjde_jax.planning.menus.pricing import started
from sjde_jax.sequential.policy import Policy, Style
from tests.problems import KEY


@pytest.mark.usefixtures("simulated")
def test_a_solver_that_fails_still_ends_in_a_rule_that_holds(monkeypatch):
    monkeypatch.setattr(Fitter, "solve", lambda self, aims, tolerance, start, *_, **__: self.at(start))
    plan = sj.plan(KEY, sj.LinearGaussian([-0.4, 0.4], 0), sj.Targets([0.05, 0.02]), 1.0, 60, stop_on="readings")
    study = plan.simulate(jax.random.key(1))
    assert plan.met
    assert np.all(study.error_probs <= plan.targets.error + 3.5 * study.error_probs_stderr)
    assert plan.mean_time < 0.85 * 22  # of the fixed sample


@pytest.mark.usefixtures("simulated")
def test_a_plan_that_falls_back_to_a_fixed_sample_says_so(monkeypatch):
    monkeypatch.setattr(planner, "_corrected_until_met", lambda fitter, tried, trial: trial)
    monkeypatch.setattr(planner, "verdict_on", lambda *_: ("undecided", "too close to call."))
    plan = sj.plan(KEY, sj.LinearGaussian([-0.4, 0.4], 0), sj.Targets([0.05, 0.02]), 1.0, 60, stop_on="readings")
    assert (plan.outcome, plan.mean_time) == ("met", 22)
    assert "does not stop on the readings" in plan.reason


def test_two_close_bunches_of_paths_do_not_make_the_knots_wild():
    """Both lie between knots 1 and 2, and a line through them would reach 94 and -146 there."""
    fractions, paid, sums = np.array([0.4, 0.45]), np.array([-2.0, -14.0]), np.zeros((5, 1, 4))
    sums[:, 0, 1] = 1000 * np.array([2, *(x.sum() for x in (fractions, fractions**2, paid, paid * fractions))])
    row = regression._solved(sums, np.zeros(1), regression.Row(np.zeros((1, 4)), *np.zeros((2, 1)), np.zeros((1, 4))))
    assert np.all((paid.min() < row.values[0, 1:3]) & (row.values[0, 1:3] < paid.max()))


def test_a_cell_that_no_path_reached_takes_the_values_of_its_decisions_other_cells():
    values, mass = np.full((9, 2), 7.0), np.zeros((9, 2))
    values[1], mass[1] = [1, 2], 100  # H0 decided, with H1 as its nearest rival
    row = regression._shared_among_rivals(regression.Row(values, *np.zeros((2, 9)), mass), 3)
    np.testing.assert_allclose(row.values, [[1, 2]] * 3 + [[7, 7]] * 6)


def first_choice(model, menu, max_time):
    count = model.num_hypotheses
    prices, style = np.full(count, 50.0), Style.plain(len(menu.costs))
    policy = Policy(menu, prices, None, style, np.int32(0), np.ones(()), max_time, min(count, 4))
    return int(started(model, policy.for_model(model)).first)


def test_a_policy_halves_a_long_list_first():
    halves = np.arange(16) >> np.arange(4)[:, None] & 1
    assert first_choice(sj.LinearGaussian(np.eye(16), 0), sj.Menu(np.r_[np.eye(16), halves]), 100) >= 16


def test_a_policy_takes_a_cheap_option_only_if_there_is_time():
    """The first gives twice the information for its cost, but needs over a thousand steps."""
    menu = sj.Menu([0.1, 1], [0.005, 1])
    assert [first_choice(sj.LinearGaussian([0, 1], 0), menu, steps) for steps in (100_000, 40)] == [0, 1]
