"""The tests that know how the planner is built. Each goes when its mechanism does.

They cover failures that must be injected, and effects that show only in plans which take minutes to make.
"""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from sjde_jax._core.linalg import solve_tridiagonal
from sjde_jax.planning.boundaries import backwards, control, regression, route
from sjde_jax.planning.boundaries.fitting import Fitter
from sjde_jax.planning.calibration import calibrate_simulated
from sjde_jax.planning.certificate import Certificate, critical_value
from sjde_jax.planning.dual import Broyden, simulated_step
from sjde_jax.planning.menus.pricing import started
from sjde_jax.sequential.policy import Policy, Style
from tests.planning.least_time import least_mean_time
from tests.problems import KEY

POINTS = {
    "model": sj.LinearGaussian([-0.4, 0.4], 0),
    "targets": sj.Targets([0.05, 0.02]),
    "design": 1.0,
    "max_time": 60,
}


@pytest.mark.usefixtures("simulated")
def test_the_calibration_mends_a_fit_that_is_far_off(monkeypatch):
    def far_off(self, refined=Fitter.refined):
        fit, moved = refined(self)
        return fit, moved._replace(theta=moved.theta - [2, 1])

    monkeypatch.setattr(Fitter, "refined", far_off)
    plan = sj.plan(KEY, **POINTS, stop_on="readings")
    study = plan.simulate(jax.random.key(1))
    assert plan.met
    assert np.all(study.error_probs <= plan.targets.error + 3.5 * study.error_probs_stderr)
    assert plan.mean_time < 1.05 * least_mean_time([-0.4, 0.4], [0.05, 0.02], range(1, 61, 1))


@pytest.mark.usefixtures("simulated")
def test_a_plan_that_falls_back_on_a_fixed_sample_says_so_and_why(monkeypatch):
    monkeypatch.setattr(route, "verdict_on", lambda *_: ("undecided", "too close to call."))
    plan = sj.plan(KEY, **POINTS, stop_on="readings")
    assert (plan.outcome, plan.mean_time) == ("met", 22)
    assert re.search(r"is a fixed sample.* took 10\.\d steps, but was not certified: too close to call", plan.reason)


@pytest.mark.parametrize("seed", range(20))
def test_the_calibration_passes_whatever_cliffs_the_ratios_have(seed):
    """Each ratio falls as a power of its multiplier, in stairs of random height, and rises with the others."""
    rng, count = np.random.default_rng(seed), 2 + seed % 5
    powers, stairs, levels = rng.uniform(0.3, 1.5, count), 10 ** rng.uniform(-3, -0.5, count), rng.normal(0, 0.2, count)

    def evaluate(theta):
        logs = levels - powers * (theta - theta.mean() / 2)
        ratios = np.exp(stairs * np.ceil(logs / stairs) + stairs / 2)
        return simulated_step(theta, ratios, SimpleNamespace(mean_time=10 + theta.sum()))

    step, _ = calibrate_simulated(evaluate, evaluate(np.zeros(count)), np.full(count, 0.01), Broyden(-np.eye(count)))
    assert np.all(step.ratios <= 1)
    assert np.log(step.ratios).sum() > -2 * stairs.sum() - 0.1 * count


def test_the_verdicts_limit_allows_for_the_skew_of_a_count():
    """A bound that is just broken, and worth 10 to 1,000 counted errors, is passed no more often than stated."""
    critical = critical_value(0.0025, 256)
    for expected in np.geomspace(10, 1000, 30):
        counts = np.arange(1, 2000)
        uppers = Certificate(None, None, counts / expected, counts**0.5 / expected).uppers(critical)
        assert stats.poisson.cdf(counts[uppers <= 1].max(), expected) < 2 * 0.0025


def test_the_calibration_gives_up_soon_on_a_bound_that_no_multiplier_moves():
    tried = []

    def evaluate(theta):
        tried.append(theta)
        return simulated_step(theta, np.array([1.5]), SimpleNamespace(mean_time=1.0))

    step, ascents = calibrate_simulated(evaluate, evaluate(np.zeros(1)), np.full(1, 0.01), Broyden(-np.eye(1)))
    assert (step.ratios, len(ascents)) == (1.5, 1)
    assert len(tried) < 10


def test_two_close_bunches_of_paths_do_not_make_the_knots_wild():
    """Both lie between knots 1 and 2, and a line through them would reach 94 and -146 there."""
    fractions, paid, sums = np.array([0.4, 0.45]), np.array([-2.0, -14.0]), np.zeros((5, 1, 4))
    sums[:, 0, 1] = 1000 * np.array([2, *(x.sum() for x in (fractions, fractions**2, paid, paid * fractions))])
    row = backwards.solved(sums, np.zeros(1), np.zeros((1, 4)))
    assert np.all((paid.min() < row.values[0, 1:3]) & (row.values[0, 1:3] < paid.max()))


def test_what_stopping_saves_falls_with_the_risk_whichever_term_the_fit_put_it_in():
    """The table alone would save less and less, but the term in s more than makes up for that."""
    rule = SimpleNamespace(first_knot=1.0, table=np.zeros((1, 1, 4)), times=np.array([1]))
    knots, offsets = regression.knots_of(rule), np.array([[0.0, 1, 2, 3]])
    row = regression.EpochFit(knots - offsets, np.array([2.0]), np.zeros(1), np.full((1, 4), 100.0), offsets)
    (mended,) = regression.without_islands(rule, [row], True, 1.0)
    np.testing.assert_allclose(mended.values + 2 * offsets - knots, 1.5)


def test_a_control_that_has_seen_no_errors_does_not_take_a_rare_error_away():
    """Counted at the end of the paths, the error is 0 in every group, so the drift is the figure itself."""
    figures = np.random.default_rng(0).gamma(100, 1e-11, (256, 2, 2))
    found = control._controlled(figures, figures[None], 1 - np.eye(2), unseen=8 * 256 / 400_000**2)
    np.testing.assert_allclose(found, figures, rtol=1e-6)


def test_a_cell_that_no_path_reached_takes_the_values_of_its_decisions_other_cells():
    values, mass = np.full((9, 2), 7.0), np.zeros((9, 2))
    values[1], mass[1] = [1, 2], 100  # H0 decided, with H1 as its nearest rival
    row = regression._shared_among_rivals(regression.EpochFit(values, *np.zeros((2, 9)), mass), 3)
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


@pytest.mark.parametrize("size", [1, 2, 3, 31, 64])
def test_a_tridiagonal_system_is_solved_as_a_dense_one_is(size):
    rng = np.random.default_rng(size)
    beside = np.r_[rng.uniform(-1, 1, size - 1), 0]
    diagonal, right = abs(beside) + np.roll(abs(beside), 1) + rng.uniform(0.01, 1, size), rng.normal(size=(2, size))
    dense = np.diag(diagonal) + np.diag(beside[:-1], 1) + np.diag(beside[:-1], -1)
    np.testing.assert_allclose(solve_tridiagonal(diagonal, beside, right), np.linalg.solve(dense, right.T).T, rtol=1e-9)
