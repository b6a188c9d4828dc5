"""A plan's verdict is of the rule that users run, and a run that leaves the plan says so."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from scipy.special import softmax

import sjde_jax as sj
from tests.problems import KEY, assert_within, paper, stored_plan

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
def planned():
    return sj.plan(KEY, POINTS, sj.Targets([0.02, 0.1]), 3.0, 160, **READINGS)


def test_the_verdict_holds_with_more_looks_than_the_table_has_rows():
    plan = sj.plan(KEY, POINTS, sj.Targets([0.025, 0.1]), 0.5, looks=range(2, 701, 2), **READINGS)
    errors, stderrs = deployed_errors(plan, 0.5, 3000)
    assert plan.met
    assert len(plan.rule.times) < 350
    assert_within(errors, plan.achieved.error_probs, stderrs, plan.achieved.error_probs_stderr)


def test_half_the_gain_keeps_the_errors_while_there_is_time():
    plan = planned()
    errors, stderrs = deployed_errors(plan, 1.5)
    assert_within(errors, plan.achieved.error_probs, stderrs, plan.achieved.error_probs_stderr)
    study = plan.simulate(KEY, 4000, design=1.5)
    assert_within(study.mean_time, 4 * plan.mean_time, study.mean_time_stderr, 4 * plan.mean_time_stderr)


def test_other_gains_are_flagged_and_equivalent_ones_are_not(tmp_path):
    sj.save(tmp_path / "plan.json", planned())
    plan, ys = sj.load_tuned(tmp_path / "plan.json"), np.full((160, 1), 0.9)
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        assert plan.run(ys, 1.0).off_plan
    assert jax.jit(plan.run)(ys, 4.5).off_plan
    signs, ys[3] = np.resize([1.0, -1], 160), np.nan
    assert not plan.run(ys * signs[:, None], 3 * signs).off_plan
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        sj.replay(plan, np.zeros((8, 160, 1)), 1.0, np.arange(8) % 2)


def test_other_gains_are_flagged_beside_a_dead_channel_and_a_blank_H_is_not():
    plan = sj.plan(KEY, POINTS, sj.Targets(0.2), np.ones((3, 1)), 20, **READINGS)
    ys, Hs = np.tile([0.3, 0.3, np.nan], (20, 1)), np.ones((20, 3, 1))
    run = jax.jit(plan.run)
    assert run(ys, Hs / 2).off_plan
    assert not run(ys, Hs).off_plan
    with pytest.warns(sj.ResultWarning, match="all but unseen"):
        blank = plan.run(ys, np.where(np.isnan(ys)[..., None], np.nan, Hs))
    assert (blank.off_plan, blank.time) == (False, run(ys, Hs).time)


def test_the_papers_plan_is_off_only_if_it_cannot_make_up_for_the_gains():
    plan, ys = sj.plan(KEY, POINTS, sj.Targets([0.02, 0.1]), 2.0, 160), np.zeros((160, 1))
    assert not plan.run(ys, 1.0).off_plan
    with pytest.warns(sj.ResultWarning, match="gains H are not those"):
        assert plan.run(ys, 0.5).status == "truncated"


def test_a_random_design_flags_paths_of_another_size_only():
    plan, rng = stored_plan("random"), np.random.default_rng(0)
    run, Hs = jax.jit(jax.vmap(plan.run)), rng.normal(size=(2000, 30, 1, 3))
    assert run(Hs.sum(-1) + rng.normal(size=(2000, 30, 1)), Hs).off_plan.mean() < 0.003
    assert run(np.zeros((2000, 30, 1)), Hs / 2).off_plan.mean() > 0.9
    # One stray path among the recordings does not make a calibrated plan accept any gains.
    labels, Hs[0] = np.arange(2000) % 2, 30 * Hs[0]
    ys = (1 - 2 * labels)[:, None, None] * Hs.sum(-1) + rng.normal(size=(2000, 30, 1))
    with pytest.warns(sj.ResultWarning):
        assert sj.calibrate(KEY, plan, ys, Hs, labels).run(ys[0], Hs[0]).off_plan


@pytest.mark.parametrize("targets", [sj.Targets([0.1, 0.05]), sj.Targets(0.2, mse=0.01)], ids=["errors", "mse"])
def test_a_few_missing_readings_do_not_cost_a_look(targets):
    plan = sj.plan(KEY, sj.LinearGaussian([-0.1, 0.1], 0.002), targets, 1.0, looks=[30, 60, 120, 500], **READINGS)
    whole = np.full((500, 1), 0.6)
    gappy = np.where(np.isin(np.arange(500), [3, 20])[:, None], np.nan, whole)
    assert plan.run(gappy).time == plan.run(whole).time < 500


@pytest.mark.parametrize(
    ("model", "H"),
    [pytest.param(sj.LinearGaussian([0, 0.5], 0), 1.0, marks=pytest.mark.slow), (paper()[0], np.eye(3))],
    ids=["points", "lqg"],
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
    """Runs that read no evidence until some step, and then a jump, go on for one interval of jumps alone."""
    times, jumps = np.array([1, 3, 6, 10]), np.linspace(-12, 12, 600)
    ys = 0.45 + jumps[:, None] * (np.arange(1, 161) == times[:, None, None])
    stops = np.asarray(jax.jit(jax.vmap(planned().run))(ys.reshape(-1, 160)).time).reshape(4, -1) == times[:, None]
    assert np.all(np.diff(stops).sum(1) == 2)
    assert stops[:, [0, -1]].all()


def test_a_start_begins_near_the_answer_and_finds_as_good_a_plan():
    def plan(**options):
        return sj.plan(KEY, sj.LinearGaussian([0, 0.31], 0), sj.Targets([0.02, 0.1]), 3.0, 160, **READINGS, **options)

    cold, warm = plan(), plan(start=planned())
    assert warm.met
    np.testing.assert_allclose(warm.history.multipliers[0], planned().weights.a * np.array([0.02, 0.1]), rtol=1e-3)
    assert warm.history.residual[0] < cold.history.residual[0]
    assert warm.mean_time == pytest.approx(cold.mean_time, rel=0.015)
    with pytest.raises(sj.InputError, match="start has 2 hypotheses"):
        sj.plan(KEY, sj.LinearGaussian([0, 1, 2], 0), sj.Targets(0.1), 1.0, start=warm)


def test_planning_keeps_to_a_small_budget_and_finds_the_same_plan():
    def plan():
        return sj.plan(KEY, POINTS, sj.Targets([0.05, 0.1]), 2.0, looks=[8, 16, 32], **READINGS)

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
