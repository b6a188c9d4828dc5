"""Intervals, p-values and estimates after the stop."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import sjde_jax as sj
from tests.problems import KEY, assert_within, stored_plan, with_slow

READINGS = {"stop_on": "readings", "progress": False}


@pytest.mark.core
def test_a_fixed_sample_gets_the_classical_intervals():
    counts = sj.plan(KEY, sj.Binomial([0.2, 0.5]), sj.Targets(0.1), 20, 1)
    for successes in (0, 1, 7, 20):
        found, known = (
            counts.analyse(counts.run([successes]), 0.9, null=0.3),
            stats.binomtest(successes, 20, 0.3, "less"),
        )
        np.testing.assert_allclose(found.interval, stats.binomtest(successes, 20).proportion_ci(0.9), atol=2e-4)
        less = counts.analyse(counts.run([successes]), null=0.3, alternative="less").p_value
        np.testing.assert_allclose(less, known.pvalue, rtol=1e-5)
    normal = sj.plan(KEY, sj.LinearGaussian([100, 101], 0, 4.0), sj.Targets(0.1), 1.0)
    found, deviation = normal.analyse(normal.run(np.full(30, 100.75))), 2 / normal.mean_time**0.5
    np.testing.assert_allclose(found.interval, stats.norm.interval(0.95, 100.75, deviation), atol=2e-4)
    assert_within(found.p_value, 2 * stats.norm.sf(0.75 / deviation), found.p_value_stderr)
    assert_within(found.estimate, 100.75, found.estimate_stderr)


def test_two_looks_agree_with_quadrature():
    plan = sj.plan(KEY, sj.LinearGaussian([0, 2], 0), sj.Targets(0.1), 1.0, 2, **READINGS)
    low, high = (row[end] for row, end in zip(plan.boundary().table(), ("high", "low"), strict=False))
    result = plan.run([(low + high) / 2, 2.4])

    def at_least(x):
        score = ((low + high) / 2 + 2.4 - 2 * x) / 2**0.5
        first = stats.norm.sf(max(high - x, score)) + max(stats.norm.cdf(low - x) - stats.norm.cdf(score), 0)
        return (
            first
            + integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf(2**0.5 * score - z), low - x, high - x)[0]
        )

    found = plan.analyse(result, alternative="greater")
    assert result.time == 2
    np.testing.assert_allclose([*map(at_least, found.interval), at_least(0)], [0.025, 0.975, found.p_value], atol=1e-4)


def test_counts_are_covered_at_every_rate():
    """Summed over every record that the plan can see."""
    plan = sj.plan(KEY, sj.Binomial([0.2, 0.6]), sj.Targets(0.1), 5, 4, **READINGS)
    records = np.array(list(itertools.product(range(6), repeat=4)), float)
    low, high = plan.interval(jax.vmap(plan.run)(records), 0.9).T
    for x in np.linspace(0.01, 0.99, 99):
        chances = stats.binom.pmf(records, 5, x).prod(1)
        assert max(chances @ (low > x), chances @ (high < x)) <= 0.05 + 1e-3


def gaussian(steps):
    return lambda rng, x: (rng.normal(x, 1, (2000, steps)),)


def arms(sizes):
    return lambda rng, x: (rng.binomial(sizes, x, (2000, 6, 2)), np.tile(sizes, (2000, 6, 1)))


# A stored plan, records at x, and the true values.
CASES = {
    "two-sided": ("two_sided", gaussian(60), [0.0, 0.4]),
    "fitted": ("points", gaussian(60), [0.1]),
    "other gains": ("points", lambda rng, x: (rng.normal(0.4 * x, 1, (2000, 60)), np.full((2000, 60), 0.4)), [0.1]),
    "two arms": ("two_arms", arms([60, 60]), [[0.2, 0.3]]),
    "two arms, exact": ("two_arms_exact", arms([60, 60]), [[0.2, 0.3]]),
    "other batches": ("two_arms", arms([30, 90]), [[0.15, 0.15], [0.3, 0.45]]),
}


@pytest.mark.parametrize(
    "name", with_slow(["two-sided", "two arms"], ["fitted", "other gains", "other batches", "two arms, exact"])
)
def test_each_limit_and_the_median_miss_as_often_as_they_should(name):
    (stored, records, xs), rng = CASES[name], np.random.default_rng(0)
    plan = stored_plan(stored)
    run = jax.jit(jax.vmap(plan.run))
    for x in xs:
        truth, data = x if np.isscalar(x) else x[1] - x[0], records(rng, x)
        found = plan.analyse(run(*data), 0.9, null=truth)
        shares = [
            found.interval[:, 0] > truth,
            found.interval[:, 1] < truth,
            found.estimate > truth,
            found.p_value < 0.1,
        ]
        expected = np.array([0.05, 0.05, 0.5, 0.1])
        assert_within(np.mean(shares, 1), expected, np.sqrt(expected * (1 - expected) / 2000))
        alone = plan.interval(jax.tree.map(lambda leaf: leaf[0], run(*data)), 0.9)
        np.testing.assert_allclose(alone, found.interval[0], rtol=1e-9)


def test_a_stream_gives_the_same_and_an_open_run_gives_none():
    plan, ys = stored_plan("two_sided"), np.full(60, 0.7)
    init, step = plan.stream()
    state, early = step(init(), ys[0], 1.0)
    with pytest.raises(sj.InputError, match="has not stopped"):
        plan.interval(early)
    for y in ys[1:]:
        state, result = step(state, y, 1.0)
    np.testing.assert_allclose(plan.interval(result), plan.interval(plan.run(ys)), rtol=1e-5)
    assert np.isnan(plan.interval(jax.vmap(plan.run)(np.array([[0.1], [9.0]])))[:, 0]).tolist() == [True, False]
    for options, cause in (({"level": 95}, "level"), ({"level": 0.99999}, "limit"), ({"alternative": "up"}, "greater")):
        with pytest.raises(sj.InputError, match=cause):
            plan.analyse(result, **options)
    with pytest.raises(sj.InputError, match="one real parameter"):
        (wide := stored_plan("mse")).interval(wide.run(np.ones((30, 3))))
