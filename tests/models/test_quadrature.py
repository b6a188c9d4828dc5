"""General models with one or two parameters, against SciPy's integrals and the Gaussian models that they imitate."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import sjde_jax as sj
from tests.problems import KEY, assert_within, general_pair

pytestmark = pytest.mark.usefixtures("lax_ranks")
YS = np.random.default_rng(0).normal(0.4, 1, 12)


def level(x, H):
    return x


@pytest.mark.core
@pytest.mark.compile_bound
def test_heavy_tails_edges_and_a_pole_against_integrals():
    priors = [dist.Cauchy(0.0, 0.7), dist.Uniform(0.5, 2.0), dist.Gamma(0.3, 1.0), dist.StudentT(3.0, 1.0, 0.2)]
    twins = [stats.cauchy(0, 0.7), stats.uniform(0.5, 1.5), stats.gamma(0.3), stats.t(3, 1, 0.2)]
    model = sj.GeneralModel.from_function(priors, level, dist.Normal())
    posterior = model.posterior(model.statistics(YS))

    def moment(twin, power):
        def integrand(x):
            return x**power * twin.pdf(x) * np.exp(-len(YS) * (x - YS.mean()) ** 2 / 2)

        return integrate.quad(integrand, *np.clip(twin.support(), -4, 4))[0]

    masses, firsts, seconds = (np.array([moment(twin, power) for twin in twins]) for power in range(3))
    assert np.all(posterior.effective_sample_size == np.inf)
    np.testing.assert_allclose(np.diff(posterior.log_evidence), np.diff(np.log(masses)), atol=1e-4)
    np.testing.assert_allclose(posterior.means[:, 0], firsts / masses, atol=1e-4)
    np.testing.assert_allclose(posterior.mmse, seconds / masses - (firsts / masses) ** 2, rtol=1e-3)


@pytest.mark.compile_bound
def test_two_correlated_parameters_against_the_gaussian_model():
    means, cov, ys = np.array([[0.0, 0], [1, -1]]), np.array([[1, 0.6], [0.6, 1]]), YS.reshape(6, 2)
    priors = [dist.MultivariateNormal(jnp.asarray(mean), jnp.asarray(cov)) for mean in means]
    model, twin = sj.GeneralModel.from_function(priors, level, dist.Normal()), sj.LinearGaussian(means, [cov, cov])
    found, expected = model.posterior(model.statistics(ys)), twin.posterior(twin.statistics(ys, np.eye(2)))
    np.testing.assert_allclose(np.diff(found.log_evidence), np.diff(expected.log_evidence), atol=5e-3)
    np.testing.assert_allclose(found.means, expected.means, atol=5e-3)
    np.testing.assert_allclose(found.covs, expected.covs, atol=5e-3)


@pytest.mark.compile_bound
def test_a_posterior_far_narrower_than_its_prior_is_sampled_and_a_plan_says_so():
    model = sj.GeneralModel.from_function([sj.PointMass(0.0), dist.Normal(0, 1000)], level, dist.Normal())
    posterior = model.posterior(model.statistics(YS + 321))
    assert 64 < posterior.effective_sample_size[1] <= 256
    assert_within(posterior.means[1, 0], YS.mean() + 321, (len(YS) * 64) ** -0.5)
    with pytest.raises(sj.ResultWarning, match="do not resolve the posteriors at max_time"):  # warnings are errors
        sj.plan(KEY, model, sj.Targets(0.1), None, 100, stop_on="readings")


def test_a_plan_and_its_bound_are_close_to_the_exact_ones():
    targets, options = sj.Targets(0.08, mse=0.3), {"design": 0.8, "looks": [1, 3, 6, 10], "stop_on": "readings"}
    plan, best = (
        sj.plan(KEY, model, targets, **options) for model in (general_pair(), sj.LinearGaussian([-1, 1], 0.25))
    )
    assert plan.met
    assert best.mean_time - 3 * plan.mean_time_stderr < plan.mean_time < 1.05 * best.mean_time  # as for Gaussians
    bound = plan.lower_bound(KEY)
    assert 0.93 * best.mean_time < bound.value < best.mean_time + 3 * bound.stderr
    rng = np.random.default_rng(0)
    x = rng.normal(1, 0.5, (20_000, 1))
    result = jax.jit(jax.vmap(plan.run))(0.8 * x + rng.normal(size=(20_000, 10)))
    for values, name in ((result.decision != 1, "error_probs"), ((result.estimate - x) ** 2, "mse")):
        figure, stderr = (getattr(plan.achieved, field)[1] for field in (name, f"{name}_stderr"))
        assert_within(np.mean(values), figure, np.std(values) / len(x) ** 0.5, stderr)
