"""Problems whose numbers lie at the ends of float32, against the same problems in ordinary numbers."""

import jax
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from tests.problems import KEY, assert_within

pytestmark = pytest.mark.compile_bound
READINGS, TARGETS = {"stop_on": "readings", "progress": False}, sj.Targets([0.05, 0.1])


def mirrored(prior):
    return ["beta", prior[2], prior[1]] if isinstance(prior, list) else 1 - prior


@pytest.mark.parametrize(
    ("failures", "batch"),
    [([5e-7, 1e-6], 2_000_000), ([2e-7, ["beta", 30, 6e7]], 4_000_000), ([0.02, 0.1], 20)],
    ids=["points", "beta", "ordinary"],
)
def test_a_binomial_and_its_mirror_have_the_same_plan(failures, batch, tmp_path):
    """The first two pass 2^24 trials in a few steps."""
    plain, mirror = (
        sj.plan(KEY, sj.Binomial(one), TARGETS, batch, 30, **READINGS)
        for one in (failures, list(map(mirrored, failures)))
    )
    assert plain.met and mirror.met and mirror.mean_time == pytest.approx(plain.mean_time, rel=2e-3)
    sj.save(tmp_path / "plan.json", mirror)
    counts = np.random.default_rng(0).binomial(batch, 1.5 * failures[0], (500, 30))
    expected, found = (
        jax.jit(jax.vmap(plan.run))(ys)
        for plan, ys in ((plain, counts), (sj.load_tuned(tmp_path / "plan.json"), batch - counts))
    )
    assert np.mean((found.time == expected.time) & (found.decision == expected.decision)) > 0.97  # ties may differ
    rate = 1.5 * failures[0]
    assert mirror.operating_curve(KEY, [1 - rate]).decisions[0, 1] == pytest.approx(
        float(found.decision.mean()), abs=0.1
    )
    first = mirror.boundary().table()[-1]
    assert first["low"] > first["time"] * batch / 2  # still in successes


def test_statistics_near_one_keep_their_failures_under_jit():
    model, failures = sj.Binomial([1 - 5e-7, 1 - 1e-6]), np.random.default_rng(0).poisson(3, 200)

    def log_odds(ys):
        stats = jax.lax.scan(lambda stats, y: (model.update(stats, y, 4_000_000), None), model.init(), ys)[0]
        return jax.numpy.diff(model.posterior(stats).log_evidence)[0]

    exact = np.diff(stats.binom.logpmf(failures.sum(), 8e8, [5e-7, 1e-6]))[0]
    assert float(jax.jit(log_odds)(4e6 - failures)) == pytest.approx(exact, abs=1e-3)


def test_simulations_near_one_draw_the_right_failures():
    model = sj.Binomial([1 - 2e-7, 1 - 4e-7])
    plan = sj.plan(KEY, model, TARGETS, 4_000_000, 40, **READINGS)
    for study in (plan.simulate(KEY, 4000), plan.simulate(KEY, 4000, truth=model)):
        assert_within(study.error_probs, plan.achieved.error_probs, study.error_probs_stderr)


def test_a_reading_whose_failures_float32_has_lost_is_invalid():
    plan = sj.plan(KEY, sj.Binomial([1 - 1e-9, 1 - 3e-9]), TARGETS, 10**9, 20, **READINGS)
    ys = np.full(20, 10**9 - 3)
    assert (plan.run(ys).decision, jax.jit(plan.run)(ys).decision) == (1, -1)


@pytest.mark.parametrize("stop_on", ["readings", "design"])
def test_a_gain_of_1e20_on_means_of_1e_minus_20_has_the_plan_of_unit_ones(stop_on):
    plans = [
        sj.plan(KEY, sj.LinearGaussian([0, 1 / gain], 0), TARGETS, gain, 40, stop_on=stop_on) for gain in (1, 1e20)
    ]
    assert plans[1].mean_time == pytest.approx(plans[0].mean_time, rel=1e-3)
    expected, found = (jax.jit(jax.vmap(plan.run))(np.random.default_rng(0).normal(size=(300, 40))) for plan in plans)
    assert np.mean((found.time == expected.time) & (found.decision == expected.decision) & ~found.off_plan) > 0.99


def test_squares_that_float32_cannot_hold_are_refused():
    with pytest.raises(sj.InputError, match="overflow float32"):
        sj.plan(KEY, sj.LinearGaussian([0, 1e20], 0), TARGETS, 1e-20, 40)
    with pytest.raises(sj.InputError, match="covs underflow"):
        sj.LinearGaussian([0, 1e-20], 1e-41)
