import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import sjde_jax as sj
from tests import oracles
from tests.problems import KEY, REFERENCE, approx, assert_within

pytestmark = pytest.mark.usefixtures("lax_ranks")
WEIGHTS = sj.Weights([1, 1], 1)
NORMALS = [dist.Normal(-1, 0.7), dist.Normal(1, 0.7)]


def level(x, H):
    return x[0]


def assert_near(cost, expected, share=0.02):
    assert_within(cost.value, expected, cost.stderr, sigmas=3, rounding=share * expected)
    assert cost.stderr < 0.03 * expected


@pytest.mark.slow
def test_shift_in_mean_with_gamma_priors():
    mirror = dist.transforms.AffineTransform(0.0, -1.0, domain=dist.constraints.positive)
    priors = [dist.TransformedDistribution(dist.Gamma(1.7), mirror), dist.Gamma(1.7)]
    model = sj.GeneralModel.from_function(priors, level, dist.Normal(0, 2), num_particles=128)
    for t, expected in zip(*(REFERENCE["shift_in_mean"][name] for name in ("t", "value")), strict=True):
        assert_near(sj.optimal_cost(KEY, model, WEIGHTS, t, 2**12), expected)


@pytest.mark.slow
def test_a_noise_variance_with_bounded_priors():
    model = sj.GeneralModel(
        [dist.Uniform(0.1, 1), dist.Uniform(1.3, 1.7)],
        lambda key, x, H: jnp.sqrt(x[0]) * jax.random.normal(key),
        lambda y, x, H: -(y**2 / x[0] + jnp.log(x[0])) / 2,
    )
    x, edges = np.arange(0.102, 1.7, 0.004), np.linspace(0, 100, 2000)
    priors = np.array([(x < 1) / np.sum(x < 1), (x > 1.3) / np.sum(x > 1.3)])
    likelihood = np.diff(stats.chi2.cdf(edges[:, None] / x, 10), axis=0)
    expected = oracles.quadrature_cost(x, priors, likelihood, [1, 1], np.eye(2), lambda e, x: (e - x) ** 2)
    assert_near(sj.optimal_cost(KEY, model, WEIGHTS, 10, 2**13), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "u", "share"), [(3, 5, 0.02), (8, 20, 0.03)])
def test_lqg_as_a_general_model(size, u, share):
    means, weights = np.outer([1, -1], np.ones(size)), sj.Weights([0.5, 0.5], 0.5)
    priors = [dist.Normal(mean, 0.5**0.5) for mean in means]
    model = sj.GeneralModel.from_function(priors, lambda x, H: H @ x, dist.Normal())
    exact = sj.optimal_cost(KEY, sj.LinearGaussian(means, 0.5), weights, u).value
    cost = sj.optimal_cost(KEY, model, weights, np.sqrt(u) * np.eye(size)[None], 2**13 if size == 3 else 2**11)
    assert cost.value == approx(exact, rel=share)
    assert cost.stderr < share / 2 * exact


def pinball(estimate, x):
    return 0.9 * (x - estimate) * (x > estimate) + 0.1 * (estimate - x) * (x <= estimate)


@pytest.mark.parametrize(
    ("f", "loss", "oracle_loss"),
    [
        (lambda x: 3 * x**2, "absolute", lambda e, x: abs(e - x)),
        pytest.param(lambda x: x, "absolute", lambda e, x: abs(e - x), marks=pytest.mark.slow),
        pytest.param(lambda x: x, pinball, pinball, marks=pytest.mark.slow),
        pytest.param(lambda x: 3 * x**2, "squared", lambda e, x: (e - x) ** 2, marks=pytest.mark.slow),  # peaks at ±x
    ],
)
def test_losses_and_two_peaks_against_quadrature(f, loss, oracle_loss):
    priors, b = [dist.Normal(0, 0.7), dist.Normal(0.5, 1)], [[1, 0.3], [0.5, 1]]
    model = sj.GeneralModel.from_function(priors, lambda x, H: f(x[0]), dist.Normal(), loss=loss)
    x = np.linspace(-5, 6, 1101)
    cells = np.array([stats.norm.pdf(x, 0, 0.7), stats.norm.pdf(x, 0.5, 1)]) * 0.01
    likelihood = np.diff(stats.norm.cdf(np.arange(f(x).min() - 3, f(x).max() + 3, 0.05)[:, None], f(x), 0.5), axis=0)
    expected = oracles.quadrature_cost(x, cells, likelihood, [1, 1], b, oracle_loss)
    assert_near(sj.optimal_cost(KEY, model, sj.Weights([1, 1], b), 4), expected)


@pytest.mark.compile_bound
def test_ar1_noise_against_the_gaussian_model_with_its_covariance():
    model = sj.GeneralModel.from_function(NORMALS, lambda x, H: H * x[0], dist.Normal(), ar=0.8)
    Hs, colour = np.cos(np.arange(6)), np.tril(0.8 ** np.subtract.outer(np.arange(6.0), np.arange(6)))
    exact = sj.LinearGaussian([-1, 1], 0.49, colour @ colour.T)
    assert_near(
        sj.optimal_cost(KEY, model, WEIGHTS, Hs),
        sj.optimal_cost(KEY, exact, WEIGHTS, exact.information(Hs[None, :, None])).value,
    )


@pytest.fixture(scope="module")
def simple():
    """A point against a density, and the Gaussian model that is the same."""
    model = sj.GeneralModel.from_function(
        [sj.PointMass(0.0), dist.Normal(1, 1)], level, dist.Normal(), num_particles=128
    )
    return model, sj.IndependentGaussian([0, 1], [0, 1])


@pytest.mark.core
@pytest.mark.compile_bound
def test_the_posterior_does_not_collapse_after_many_steps(simple):
    ys = np.random.default_rng(0).normal(0.05, 1, 1000)
    got, expected = simple[0].posterior(simple[0].statistics(ys)), simple[1].posterior(simple[1].statistics(ys, 1))
    assert got.effective_sample_size.min() > 64
    assert_within(got.means[:, 0], expected.means[:, 0], np.sqrt(expected.mmse / 64))
    assert_within(np.diff(got.log_evidence), np.diff(expected.log_evidence), np.sqrt(6 / 64))  # six stages


@pytest.mark.compile_bound
@pytest.mark.filterwarnings("ignore:.*effective sample size")
def test_run_stream_simulate_and_plan_share_the_rule(simple):
    priors, exact = [sj.PointMass(0.0), dist.Normal(1, 1)], simple[1]
    model = sj.GeneralModel.from_function(priors, level, dist.Normal(), num_particles=32, num_moves=1, max_steps=16)
    targets = sj.Targets([0.2, 0.45], mse=[None, 0.45])
    plan, best = sj.plan(KEY, model, targets, max_time=16, num_draws=2**10), sj.plan(KEY, exact, targets, 1, 16)
    assert plan.met
    assert best.mean_time - 1 <= plan.mean_time <= best.mean_time + 2
    earlier = sj.optimal_cost(KEY, exact, plan.weights, plan.mean_time - 1)
    assert plan.alpha < earlier.value
    assert plan.run(np.zeros(16)).time == plan.mean_time
    study = sj.simulate(KEY, model, best.weights, None, None, 1000, 16, rule=sj.baselines.FixedSample(best.mean_time))
    assert_within(study.error_probs, best.achieved.error_probs, study.error_probs_stderr)
    ys = np.r_[1.2, np.nan, np.full(14, 1.5)]
    result = sj.run(jax.random.key(1), model, plan.weights, plan.alpha, ys, num_draws=2**10)
    init, step = sj.stream(jax.random.key(1), model, plan.weights, plan.alpha, num_draws=2**10)
    streamed = jax.lax.scan(step, init(None), ys)[0].result
    assert (result.stopped, result.decision, result.time) == (True, 1, streamed.time)
    assert result.time == plan.mean_time + 1  # for the missing reading
    np.testing.assert_allclose(result.estimate, streamed.estimate, rtol=1e-4)
    assert result.floor == approx(0, abs=1e-6)


@pytest.mark.compile_bound
def test_too_few_particles_warn_and_overstate_the_cost():
    model = sj.GeneralModel.from_function(NORMALS, level, dist.Normal(), num_particles=4, num_moves=1)
    with pytest.warns(sj.ResultWarning, match="effective sample size"):
        cost = sj.optimal_cost(KEY, model, WEIGHTS, 20, 2**12)
    assert cost.value > sj.optimal_cost(KEY, sj.IndependentGaussian([-1, 1], 0.49), WEIGHTS, 20).value + 3 * cost.stderr
    slope = jax.grad(lambda weights: sj.optimal_cost(KEY, model, weights, 20, 2**12).value)(WEIGHTS)
    np.testing.assert_allclose(slope.b, cost.estimation_costs, rtol=1e-5)


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    ("log_likelihood", "message"),
    [
        (lambda y, x, H: jnp.log(x[0]), "gave NaN under H0"),
        (lambda y, x, H: jnp.zeros(2), r"shape \(2,\), but must give one real number"),
        (lambda y, x, H: jnp.where(jnp.abs(y - x[0]) < 1, 0, -jnp.inf), "impossible under every hypothesis"),
    ],
)
def test_broken_likelihoods_get_a_clear_error(log_likelihood, message):
    model = sj.GeneralModel(NORMALS, lambda key, x, H: x[0], log_likelihood)
    with pytest.raises(sj.InputError, match=message):
        sj.decide(model, WEIGHTS, model.update(model.init(), 50.0))


@pytest.mark.parametrize("transform", [jax.grad, lambda function: jax.jit(jax.grad(function))])
def test_a_gradient_in_a_prior_that_is_not_available_is_refused(transform):
    def model(mean):
        return sj.GeneralModel.from_function([sj.PointMass(0.0), dist.Normal(mean, 1)], level, dist.Normal(0, 1))

    def posterior_mean(mean):
        return (one := model(mean)).posterior(one.statistics(np.ones(2), np.ones(2))).means[1, 0]

    with pytest.raises(sj.InputError, match="cannot be traced in a GeneralModel's priors"):
        transform(lambda mean: sj.optimal_cost(KEY, model(mean), sj.Weights([1, 1]), np.ones(2)).value)(1.0)
    with pytest.raises(sj.InputError, match="has no gradient"):
        transform(posterior_mean)(1.0)
