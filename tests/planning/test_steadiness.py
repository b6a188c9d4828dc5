"""A plan is as good with one key as with another, and no slower for having more room."""

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, assert_same_tree, paper, random_rows, with_slow

READINGS = {"stop_on": "readings", "progress": False}
LQG = paper()[0], sj.Targets(0.01, mse=0.5)
TIE = sj.LinearGaussian([0, 0], [0, 1e6]), sj.Targets(0.05, mse=[None, 0.2]), 1.0, 30


def mean_times(*arguments, keys=3):
    plans = [sj.plan(jax.random.key(number), *arguments, **READINGS) for number in range(keys)]
    assert all(plan.met for plan in plans)
    return np.array([plan.mean_time for plan in plans])


# The least times are by dynamic programming. The best fixed sample takes 19 steps.
@pytest.mark.parametrize(
    ("max_time", "least", "slack"),
    [(22, 4.445, 1.04), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(19, 4.592, 1.12), (30, 4.41, 1.04)])],
)
def test_every_key_comes_near_the_least_time_however_near_the_deadline(max_time, least, slack):
    assert mean_times(*LQG, np.eye(3), max_time, keys=2 if max_time == 22 else 5).max() < slack * least


def test_where_an_mse_sets_the_time_every_key_stops_between_two_looks():
    """H1 needs five readings and H0 one, so little more than 3 is the least."""
    assert mean_times(*TIE).max() < 3.2


@pytest.mark.parametrize("key", with_slow([2], [0, 1, 3, 4]))
def test_a_decision_that_no_training_path_took_so_early_does_not_stop_a_run_with_a_large_loss(key):
    """With these bounds, H4 is worth deciding only once its MSE is small. A fixed sample takes 16 steps."""
    problem = sj.read_problem("grid4")
    plan = sj.plan(jax.random.key(key), problem.model, problem.targets, problem.design, 100, **READINGS)
    assert plan.met
    assert plan.mean_time < 10


def test_a_plan_at_a_tie_saves_and_loads_whole(tmp_path):
    sj.save(tmp_path / "plan.json", plan := sj.plan(KEY, *TIE, **READINGS))
    assert_same_tree(sj.load_tuned(tmp_path / "plan.json"), plan)


ROOMY = {
    "known": (sj.LinearGaussian([[-0.4, 0], [0.4, 0]], 0), sj.Targets(0.05), np.eye(2)),
    "menu": (sj.LinearGaussian(3 * np.eye(3), 0), sj.Targets(0.02), sj.Menu(np.eye(3))),
    "random": (paper()[0], sj.Targets(0.03), random_rows),
    "unknown noise": (sj.UnknownNoise(paper()[0]), sj.Targets(0.02), np.eye(3)),
}


@pytest.mark.parametrize("name", with_slow(["known"], ["menu", "random", "unknown noise"]))
def test_a_max_time_that_is_not_needed_changes_little(name):
    short, long = (mean_times(*ROOMY[name], max_time, keys=1)[0] for max_time in (100, 3000))
    assert long == pytest.approx(short, rel=0.02)


def test_no_run_is_followed_far_beyond_the_time_that_runs_take():
    plan = sj.plan(KEY, *ROOMY["known"], 100_000, **READINGS)
    undecided = plan.run(np.zeros((1000, 2)))
    assert undecided.stopped
    assert undecided.time < 200


@pytest.mark.parametrize("stop_on", ["design", "readings"])
def test_a_bound_that_no_allowed_draws_can_resolve_is_refused_without_a_search(stop_on):
    model = sj.UnknownNoise(sj.LinearGaussian([0, 1], 0))
    plan = sj.plan(KEY, model, sj.Targets(1e-9), 1.0, stop_on=stop_on)
    assert plan.outcome == "undecided"
    assert "No allowed number is enough, so relax it to" in plan.reason
    assert plan.history.num_evaluations == 0


def test_a_max_time_that_is_just_too_short_is_proved_so_before_any_rule_is_fitted(monkeypatch):
    monkeypatch.setattr("sjde_jax.planning.choosing.fitted_boundary", None)
    model, targets = sj.LinearGaussian([[0, 0], [1, 0], [0, 1]], 0.05), sj.Targets(0.1, mse=0.15)
    plan = sj.plan(KEY, model, targets, np.eye(2), 15, **READINGS)
    assert plan.outcome == "needs_more_time"
    assert 1 < plan.scale < 1.02


def test_a_plan_whose_first_look_is_enough_says_so():
    plan = sj.plan(KEY, sj.LinearGaussian([[-4, 0], [4, 0]], 0), sj.Targets(0.05), np.eye(2), 20, **READINGS)
    assert (plan.outcome, plan.mean_time) == ("met", 1)
    assert "is a fixed sample" in plan.reason
