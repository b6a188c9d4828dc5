"""A plan's verdict is of the rule that users run, and a run that leaves the plan says so."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.special import softmax

import sjde_jax as sj
from sjde_jax.planning.boundaries.regression import _decreasing, knots_of
from tests.problems import KEY, assert_within, paper, random_rows

pytestmark = pytest.mark.usefixtures("simulated")
POINTS, READINGS = sj.LinearGaussian([0, 0.3], 0), {"stop_on": "readings"}


def deployed_errors(plan, gain, count=6000):
    """From the exact posterior where each run stops, with their standard errors."""
    signals, rng, terms = gain * np.asarray(plan.model.means)[:, 0], np.random.default_rng(0), []
    run = jax.jit(jax.vmap(lambda ys: plan.run(ys, gain)))
    for signal in signals:
        result = run(ys := signal + rng.normal(size=(count, plan.max_time)))
        time, sums = np.asarray(result.time), np.take_along_axis(ys.cumsum(1), np.asarray(result.time)[:, None] - 1, 1)
        probs = softmax(sums * signals - time[:, None] * signals**2 / 2, 1)
        terms.append(probs * (np.arange(2) != np.asarray(result.decision)[:, None]))
    return np.mean(terms, 1).sum(0), np.sqrt(np.var(terms, 1).sum(0) / count)


@functools.cache
def planned(gain=2.0, max_time=160):
    return sj.plan(KEY, POINTS, sj.Targets([0.02, 0.1]), gain, max_time, **READINGS)


def test_the_verdict_holds_with_more_looks_than_the_table_has_rows():
    plan = sj.plan(KEY, POINTS, sj.Targets([0.025, 0.1]), 0.5, looks=range(2, 701, 2), **READINGS)
    errors, stderrs = deployed_errors(plan, 0.5)
    assert plan.met
    assert len(plan.rule.times) < 350
    assert_within(errors, plan.achieved.error_probs, stderrs, plan.achieved.error_probs_stderr)


def test_half_the_gain_keeps_the_errors_while_there_is_time():
    plan = planned(2.0, 400)
    errors, stderrs = deployed_errors(plan, 1.0)
    assert_within(errors, plan.achieved.error_probs, stderrs, plan.achieved.error_probs_stderr)
    study = plan.simulate(KEY, 4000, design=1.0)
    assert_within(study.mean_time, 4 * plan.mean_time, study.mean_time_stderr, 4 * plan.mean_time_stderr)


def test_other_gains_are_flagged_and_equivalent_ones_are_not(tmp_path):
    sj.save(tmp_path / "plan.json", planned())
    plan, ys = sj.load_tuned(tmp_path / "plan.json"), np.full((160, 1), 0.6)
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        assert plan.run(ys, 1.0).off_plan
    assert jax.jit(plan.run)(ys, 3.0).off_plan
    signs, ys[3] = np.resize([1.0, -1], 160), np.nan
    assert not plan.run(ys * signs[:, None], 2 * signs).off_plan
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        sj.replay(plan, np.zeros((8, 160, 1)), 1.0, np.arange(8) % 2)


def test_other_gains_are_flagged_beside_a_dead_channel_and_a_blank_H_is_not():
    plan = sj.plan(KEY, POINTS, sj.Targets(0.1), np.ones((3, 1)), 80, **READINGS)
    ys, Hs = np.tile([0.3, 0.3, np.nan], (80, 1)), np.ones((80, 3, 1))
    run = jax.jit(plan.run)
    assert run(ys, Hs / 2).off_plan
    assert not run(ys, Hs).off_plan
    blank = plan.run(ys, np.where(np.isnan(ys)[..., None], np.nan, Hs))
    assert (blank.off_plan, blank.time) == (False, run(ys, Hs).time)


def test_the_papers_plan_is_off_only_if_it_cannot_make_up_for_the_gains():
    plan, ys = sj.plan(KEY, POINTS, sj.Targets([0.02, 0.1]), 2.0, 160), np.zeros((160, 1))
    assert not plan.run(ys, 1.0).off_plan
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        assert plan.run(ys, 0.5).status == "truncated"


def test_a_random_design_flags_paths_of_another_size_only():
    plan, rng = sj.plan(KEY, paper()[0], sj.Targets(0.05), random_rows, 30, **READINGS), np.random.default_rng(0)
    run, Hs = jax.jit(jax.vmap(plan.run)), rng.normal(size=(2000, 30, 1, 3))
    assert run(Hs.sum(-1) + rng.normal(size=(2000, 30, 1)), Hs).off_plan.mean() < 0.003
    assert run(np.zeros((2000, 30, 1)), Hs / 2).off_plan.mean() > 0.9
    # One stray path among the recordings does not make a calibrated plan accept any gains.
    labels, Hs[0] = np.arange(2000) % 2, 30 * Hs[0]
    ys = (1 - 2 * labels)[:, None, None] * Hs.sum(-1) + rng.normal(size=(2000, 30, 1))
    assert jax.jit(sj.calibrate(KEY, plan, ys, Hs, labels).run)(ys[0], Hs[0]).off_plan


@pytest.mark.parametrize("targets", [sj.Targets([0.1, 0.05]), sj.Targets(0.2, mse=0.01)], ids=["errors", "mse"])
def test_a_few_missing_readings_do_not_cost_a_look(targets):
    plan = sj.plan(KEY, sj.LinearGaussian([-0.1, 0.1], 0.002), targets, 1.0, looks=[30, 60, 120, 500], **READINGS)
    whole = np.full((500, 1), 0.6)
    gappy = np.where(np.isin(np.arange(500), [3, 20])[:, None], np.nan, whole)
    assert plan.run(gappy).time == plan.run(whole).time < 500


@pytest.mark.parametrize(
    ("model", "H"), [(sj.LinearGaussian([0, 0.5], 0), 1.0), (paper()[0], np.eye(3))], ids=["points", "lqg"]
)
def test_with_no_time_to_spare_most_runs_still_stop_early(model, H):
    targets = sj.Targets([0.025, 0.1] if model.num_params == 1 else 0.012)
    fixed = int(sj.plan(KEY, model, targets, H).mean_time)
    plan = sj.plan(KEY, model, targets, H, fixed, **READINGS)
    study = plan.simulate(jax.random.key(1), 100_000)
    assert plan.met
    assert plan.mean_time < 0.72 * fixed
    assert_within(
        study.error_probs, plan.achieved.error_probs, study.error_probs_stderr, plan.achieved.error_probs_stderr
    )


def test_a_stopping_region_has_no_islands():
    rule = planned().rule
    goes_on = np.asarray(rule.table) < knots_of(rule)
    assert goes_on.any()
    assert not goes_on.all()
    assert np.all(np.diff(goes_on.astype(int)) >= 0)


def test_the_isotonic_regression_is_scipys():
    values, weights = np.random.default_rng(0).uniform(size=(2, 5, 12))
    expected = [isotonic_regression(v, weights=w, increasing=False).x for v, w in zip(values, weights, strict=True)]
    np.testing.assert_allclose(_decreasing(values, weights), expected)


def test_a_start_begins_near_the_answer_and_finds_as_good_a_plan():
    def plan(**options):
        return sj.plan(KEY, sj.LinearGaussian([0, 0.31], 0), sj.Targets([0.02, 0.1]), 2.0, 160, **READINGS, **options)

    cold, warm = plan(), plan(start=planned())
    assert warm.met
    np.testing.assert_allclose(warm.history.multipliers[0], planned().weights.a * np.array([0.02, 0.1]), rtol=1e-3)
    assert warm.history.residual[0] < cold.history.residual[0]
    assert warm.mean_time == pytest.approx(cold.mean_time, rel=0.015)
    with pytest.raises(sj.InputError, match="start has 2 hypotheses"):
        sj.plan(KEY, sj.LinearGaussian([0, 1, 2], 0), sj.Targets(0.1), 1.0, start=warm)


def test_planning_keeps_to_a_small_budget_and_finds_the_same_plan():
    def plan():
        return sj.plan(KEY, POINTS, sj.Targets([0.05, 0.1]), 2.0, looks=[4, 8, 12, 16, 24, 32, 48], **READINGS)

    expected = plan()
    sj.set_memory_budget(budget := 0.012)
    tracemalloc.start()
    try:
        found, peak = plan(), tracemalloc.get_traced_memory()[1] / 2**30
    finally:
        tracemalloc.stop()
        sj.set_memory_budget(None)
    assert peak < 2 * budget
    assert found.mean_time == pytest.approx(expected.mean_time, rel=1e-4)
