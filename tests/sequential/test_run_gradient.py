"""A run's time is held fixed, and its estimate is a smooth function of all that went into it."""

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, paper

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize("stop_on", ["design", pytest.param("readings", marks=pytest.mark.core)])
def test_the_estimate_of_a_plan_in_its_readings_and_gains(stop_on):
    """It is (2 mean + sum h y) / (2 + sum h²) over the steps taken, whatever comes after them."""
    plan = sj.plan(KEY, paper()[0], sj.Targets(0.012), np.eye(3), 20, stop_on=stop_on)
    ys, Hs = np.full((20, 3), 0.8), np.tile(np.eye(3), (20, 1, 1))
    ys[1, 1], ys[-1] = np.nan, 1e30
    result = plan.run(ys, Hs)
    gradient = jax.grad(lambda ys, Hs: plan.run(ys, Hs).estimate[0], (0, 1))
    in_ys, in_Hs = (jax.jit(gradient) if stop_on == "readings" else gradient)(ys, Hs)
    shares = (np.arange(20) < result.time) / (2 + result.time)
    np.testing.assert_allclose(in_ys, np.outer(shares, [1, 0, 0]), atol=1e-6)
    np.testing.assert_allclose(in_Hs[:, 0, 0], shares * (0.8 - 2 * result.estimate[0]), atol=1e-6)


def test_the_papers_rule_in_the_noise():
    def run(noise):
        model = sj.IndependentGaussian([-1, 1], 0.5, noise)
        return sj.run(KEY, model, sj.Weights([1, 1]), 0.1, np.full(12, 0.5), 1.0, num_draws=2**12)

    time, slope = run(1.0).time, jax.grad(lambda noise: run(noise).estimate[0])(1.0)
    np.testing.assert_allclose(slope, time / (2 + time) ** 2, rtol=1e-4)  # of (2 noise + time / 2) / (2 noise + time)


@pytest.mark.parametrize("kind", [sj.IndependentGaussian, sj.LinearGaussian])
def test_the_estimate_in_a_prior_variance_of_zero(kind):
    """It is (mean + variance sum y) / (1 + variance T)."""

    def estimate(variance):
        rule = sj.baselines.SPRT(-5.0, 5.0)
        return sj.run(KEY, kind([-1, 1], variance), sj.Weights([1, 1]), None, np.full(3, 1.5), 1.0, rule=rule).estimate[
            0
        ]

    both = jax.jit(jax.value_and_grad(estimate))
    np.testing.assert_allclose(both(0.0), [1, 2 * (1.5 - 1)], rtol=1e-5)
    assert np.isnan(both(-0.1)[0])
