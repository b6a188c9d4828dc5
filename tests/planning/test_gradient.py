"""The gradient of a plan's mean time, against dynamic programming and the symmetries of the problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sjde_jax as sj
from tests.planning.least_time import least_mean_time
from tests.problems import KEY, approx, assert_within, paper, random_rows, scaled

pytestmark = pytest.mark.usefixtures("simulated")
MEANS, ERRORS, LOOKS = np.array([-0.6, 0.6]), np.array([0.05, 0.02]), range(1, 25)
# A plan takes up to 5% longer than the best rule, and its slopes are larger alike.
EXCESS = 0.05


def plan(model, targets, design, max_time=24, **options):
    return sj.plan(KEY, model, targets, design, max_time, stop_on="readings", **options)


@functools.cache
def differentiated(gain=1.0):
    def mean_time(means, errors, gain):
        found = plan(sj.LinearGaussian(means, 0), sj.Targets([errors[0], errors[1]]), gain)
        return found.mean_time, found

    return jax.value_and_grad(mean_time, (0, 1, 2), has_aux=True)(MEANS, ERRORS, gain)


def test_the_slopes_in_the_gain_the_means_and_the_bounds_are_those_of_dynamic_programming():
    (time, found), (in_means, in_errors, in_gain) = differentiated()

    def slope(gain, errors):
        ahead, behind = (
            least_mean_time(MEANS * gain**k, ERRORS * np.array(errors, float) ** k, LOOKS, None) for k in (1, -1)
        )
        return (ahead - behind) / 2 / np.log(gain * np.prod(errors))

    gradient, prices = found.gradient(jax.random.key(1), 2**17), found.prices(jax.random.key(2), 2**16)
    least = slope(1.05, [1, 1]), np.array([slope(1, [1.2, 1]), slope(1, [1, 1.2])]) / ERRORS
    assert time == approx(plan(sj.LinearGaussian(MEANS, 0), sj.Targets(ERRORS), 1.0).mean_time, rel=0.005)
    assert_within(in_gain, least[0], gradient.design_stderr, rounding=EXCESS * abs(least[0]))
    assert_within(in_errors, least[1], prices.stderrs, rounding=EXCESS * abs(least[1]))
    assert in_means @ MEANS == approx(in_gain, rel=1e-3)
    assert_within(gradient.design, in_gain, gradient.design_stderr, gradient.design_stderr)
    assert_within(prices.values, -in_errors, prices.stderrs, prices.stderrs)
    assert gradient.design_stderr < 0.02 * abs(in_gain)
    assert "samples saved by 1% more" in repr(prices)


def test_a_plan_from_under_grad_runs_saves_and_starts_the_next(tmp_path):
    found, ys = differentiated()[0][1], np.full((24, 1), 0.5)
    sj.save(tmp_path / "plan.json", found)
    assert sj.load_tuned(tmp_path / "plan.json").run(ys).time == found.run(ys).time < 24
    assert plan(found.model, found.targets, 1.02, start=found).met


def test_another_design_compiles_nothing(compilations):
    first, _ = float(differentiated()[1][2]), compilations()
    assert first < float(differentiated(1.3)[1][2]) < 0
    assert compilations() == []


@pytest.mark.slow
def test_a_gain_that_a_random_design_closes_over_is_worth_what_the_noise_is():
    """Only gain² / noise matters, where the MSE sets the time too."""

    def mean_time(gain, noise):
        model = sj.LinearGaussian(paper()[0].means, 0.5, noise)
        return plan(model, sj.Targets(0.05, mse=0.7), lambda key, n: gain * random_rows(key, n), 16).mean_time

    time, (in_gain, in_noise) = jax.value_and_grad(mean_time, (0, 1))(1.0, 1.0)
    assert in_gain == approx(-2 * in_noise, rel=EXCESS)  # each has an error of 0.4%
    assert 0.3 * time < in_noise < time


@pytest.mark.slow
@pytest.mark.usefixtures("lax_ranks")
def test_a_general_model_has_the_slopes_of_its_gaussian_twin():
    def general(mean, noise, gain):
        priors = [sj.PointMass(0.0), dist.Normal(mean, 0.2)]
        model = sj.GeneralModel.from_function(priors, scaled, dist.Normal(0, noise), num_particles=64, num_moves=1)
        return plan(model, sj.Targets(0.1), gain, 16, num_draws=2**12).mean_time

    def twin(mean, noise, gain):
        return plan(sj.LinearGaussian([0, mean], [0, 0.04], noise**2), sj.Targets(0.1), gain, 16).mean_time

    found, expected = (np.array(jax.grad(time, (0, 1, 2))(1.2, 1.0, 1.0)) for time in (general, twin))
    np.testing.assert_allclose(found, expected, rtol=0.3)  # an error of 4%, and a slower plan than the twin's


@pytest.mark.slow
def test_the_slope_in_the_noise_among_many_hypotheses_is_that_between_plans():
    """With the rule held fixed as a function of the readings, it would be 17% too large."""
    grid = sj.grid.four_bus().model

    def planned(noise):
        return plan(sj.MultiMatrixGaussian(grid.matrices, grid.means, grid.covs, noise), sj.Targets(0.06), None, 100)

    gradient = planned(1.0).gradient(KEY, 2**18)
    between = (planned(1.2).mean_time - planned(0.8).mean_time) / 0.4
    assert_within(gradient.model.noise_var, between, gradient.model_stderr.noise_var, sigmas=3)


@pytest.mark.slow
@pytest.mark.usefixtures("lax_ranks")
def test_the_slope_in_a_discrete_priors_probability():
    """A 0 under H_1 is always missed, so the chance of one uses up the bound on misses."""

    def mean_time(chance, bound):
        priors = [sj.PointMass(0.0), dist.Bernoulli(1 - chance)]
        model = sj.GeneralModel.from_function(priors, scaled, dist.Normal(0, 1.0), num_particles=256, num_moves=1)
        return plan(model, sj.Targets([0.1, bound]), 1.0, 16, num_draws=2**13).mean_time

    in_chance, in_bound = jax.grad(mean_time, (0, 1))(0.1, 0.2)
    assert in_chance == approx(-in_bound * (0.9 - 0.2) / 0.9, rel=0.3)


def test_forward_mode_gives_the_same_slope_and_nan_for_other_fields():
    def figures(error):
        found = small(0.5, error)
        return found.mean_time, found.achieved.error_probs

    in_time, in_errors = jax.jacfwd(figures)(0.2)
    assert in_time == approx(jax.grad(lambda error: figures(error)[0])(0.2), rel=1e-5)
    assert in_time < 0
    assert np.isnan(in_errors).all()


def test_a_rough_gradient_warns():
    """A few trials in a thousand take a second step, so a thousand say little or nothing of what it is worth."""
    plan = small(3.0, 1e-3)
    for key in jax.random.split(KEY, 4):
        with pytest.raises(sj.ResultWarning, match=r"scale is (known only|not known)"):  # warnings are errors
            plan.gradient(key, 1024)


class Opaque(sj.Model):
    num_hypotheses, num_params, H_shape = 2, 1, ()
    sample_prior = sample_reading = infer = None


def steady(gain):
    return lambda key, count: gain * jnp.ones(count)


def small(gain=1.0, error=0.2, **options):
    return sj.plan(KEY, sj.LinearGaussian([-1, 1], 0), sj.Targets(error), gain, 8, **{"stop_on": "readings"} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.grad(lambda H: small(H, stop_on="design").mean_time)(0.5), "stop_on='readings'"),
        (lambda: jax.jit(lambda H: small(H).mean_time)(0.5), "cannot run under jit or vmap"),
        (lambda: jax.vmap(lambda error: small(0.5, error).mean_time)(jnp.ones(2) / 5), "cannot run under jit or vmap"),
        (lambda: jax.grad(lambda error: small(0.1, error).mean_time)(0.2), "does not meet its targets"),
        (lambda: jax.grad(lambda error: small(0.5, error).achieved.error_probs[0])(0.2), "only mean_time"),
        (lambda: jax.grad(jax.grad(lambda error: small(0.5, error).mean_time))(0.2), "no second derivatives"),
        (lambda: jax.grad(lambda H: plan(Opaque(), sj.Targets(0.1), H).mean_time)(1.0), "no likelihood"),
        (lambda: jax.grad(lambda error: sj.tune(KEY, paper()[0], sj.Targets(error), 5).scale)(0.1), "cannot be traced"),
        (lambda: jax.grad(lambda H: small(0.5).simulate(KEY, design=H).mean_time)(0.5), "cannot be traced"),
        (lambda: jax.grad(lambda H: small(0.5).simulate(KEY, design=steady(H)).mean_time)(0.5), "cannot be traced"),
        (lambda: jax.grad(lambda u: sj.detection_curve(KEY, paper()[0], u).error_probs.sum())(1.0), "cannot be traced"),
        (lambda: small(0.5, stop_on="design").prices(KEY), "stop_on='readings'"),
    ],
)
def test_a_derivative_that_is_not_available_is_refused_with_its_remedy(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_a_plan_that_always_stops_at_its_first_look_has_no_slope():
    assert jax.grad(lambda H: small(H).mean_time)(5.0) == 0
