"""Drift and correlated noise, against the joint Gaussian law of a whole record and against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import sjde_jax as sj
from tests.dynamic import CASES, Joint
from tests.problems import KEY, Normal, assert_within, with_slow

pytestmark = [pytest.mark.compile_bound, pytest.mark.usefixtures("lax_ranks")]
STEPS = 9


def assert_right(posterior, joint, ys, tolerance):
    log_evidence, means, covs = joint.posterior(ys)
    np.testing.assert_allclose(np.diff(posterior.log_evidence), np.diff(log_evidence), atol=10 * tolerance)
    np.testing.assert_allclose(posterior.means, means, atol=tolerance)
    np.testing.assert_allclose(
        posterior.covs, covs if posterior.covs.ndim == 3 else covs.diagonal(0, 1, 2), atol=tolerance
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_that_of_the_whole_record(name, seed):
    case, rng = CASES[name], np.random.default_rng(seed)
    model, Hs = case.model(), case.design(rng, STEPS)
    joint = Joint(case, Hs, STEPS)
    ys = joint.records(1, rng, 1)[1][0]
    ys[rng.random(ys.shape) < 0.3 * seed] = np.nan
    stepped = model.init()
    for t, y in enumerate(ys):
        stepped = model.update(stepped, y, None if Hs is None else Hs[t])
    for found in (model.statistics(ys, Hs), stepped):
        assert_right(model.posterior(found), joint, ys, 2e-5)


@pytest.mark.parametrize("name", with_slow(["both"], [name for name in CASES if name != "both"]))
def test_a_compiled_filter_and_its_gradient_at_singular_covariances(name, x64):
    case, rng = CASES[name], np.random.default_rng(0)
    Hs = case.design(rng, 5)
    ys = Joint(case, Hs, 5).records(1, rng, 1)[1][0]
    ys[2, 0] = np.nan
    point = {
        name: np.array(value) * 1.0
        for name, value in case._asdict().items()
        if name in case.NUMBERS and value is not None
    }
    direction = jax.tree.map(lambda x: -0.1 * rng.random() * x, point)
    direction["covs"] = np.broadcast_to(np.eye(len(case.means[0])), point["covs"].shape).astype(point["covs"].dtype)

    def figure(log_evidence, means, covs):
        return (
            log_evidence[1]
            - log_evidence[0]
            + means.real.sum()
            + (covs if covs.ndim == 2 else covs.diagonal(0, 1, 2)).real.sum()
        )

    def found(point):
        model = case._replace(**point).model()
        posterior = model.posterior(model.statistics(ys, Hs))
        return figure(posterior.log_evidence, posterior.means, posterior.covs)

    def expected(step):
        return figure(
            *Joint(case._replace(**jax.tree.map(lambda x, d: x + step * d, point, direction)), Hs, 5).posterior(ys)
        )

    value, gradient = jax.jit(jax.value_and_grad(found))(point)
    slope = sum((gradient[name] * direction[name]).real.sum() for name in point)
    assert float(value) == pytest.approx(expected(0), abs=1e-6)
    assert float(slope) == pytest.approx((4 * expected(1e-4) - 3 * expected(0) - expected(2e-4)) / 2e-4, rel=1e-3)


def test_the_nile_and_a_trend_in_coloured_noise_against_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    flow = np.array(sm.datasets.nile.load_pandas().data.volume)
    level = sj.Drifting(sj.LinearGaussian([0, 0], [0, 1e7], 15099), 1, [0, 1469.1])
    posterior = jax.jit(lambda ys: level.posterior(level.statistics(ys, 1.0)))(flow)
    log_likelihood = np.diff(posterior.log_evidence)[0] + stats.norm.logpdf(flow, 0, 15099**0.5).sum()
    assert (log_likelihood, *posterior.means[1], posterior.mmse[1]) == pytest.approx(
        (-641.5856, 798.370, 4032.158), 2e-6
    )

    ar, process = [0.5, -0.3], np.diag([300.0, 2])
    flow[[10, 11, 50]] = np.nan
    trend = sj.Drifting(sj.LinearGaussian([[1000, 0]] * 2, [1e4, 1e6], 9000), [[1, 1], [0, 1]], process)
    model = sj.CorrelatedNoise(trend, ar)
    posterior, autocovariances = (
        model.posterior(model.statistics(flow, [1, 0])),
        sm.tsa.ArmaProcess.from_coeffs(ar).acovf(2),
    )
    noise = 9000 / autocovariances[0] * np.array([autocovariances, autocovariances[::-1]])
    oracle, log_likelihoods = (
        sm.tsa.UnobservedComponents(
            flow, trend=True, level=True, stochastic_level=True, stochastic_trend=True, autoregressive=2
        ),
        [],
    )
    oracle.loglikelihood_burn = 0
    for j, variance in enumerate([1e4, 1e6]):
        oracle.ssm.initialize_known(
            np.r_[1000.0, 0, 0, 0], np.block([[variance * np.eye(2), 0 * noise], [0 * noise, noise]])
        )
        found = oracle.filter([*process.diagonal(), 9000 / autocovariances[0], *ar])
        np.testing.assert_allclose(posterior.means[j], found.filtered_state[:2, -1], 1e-5)
        np.testing.assert_allclose(posterior.covs[j], found.filtered_state_cov[:2, :2, -1], 1e-5)
        log_likelihoods.append(found.llf)
    assert np.diff(posterior.log_evidence) == pytest.approx(np.diff(log_likelihoods), abs=1e-4)


def test_a_vague_prior_keeps_its_digits_in_float32():
    case = CASES["tracking"]._replace(covs=[1e8 * np.eye(2)] * 2)
    model, ys = case.model(), np.arange(6.0)[:, None] ** 1.1
    expected, found = (
        run(lambda ys: model.posterior(model.statistics(ys, [1, 0])))(ys) for run in (lambda f: f, jax.jit)
    )
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 5e-3, 5e-3), found, expected)


def streamed(model, ys):
    last = jax.jit(lambda ys: jax.lax.scan(lambda stats, y: (model.update(stats, y, 1.0), None), model.init(), ys)[0])(
        ys
    )
    return model.posterior(last)


@pytest.mark.compile_bound(False)
def test_a_million_steps_of_correlated_noise_keep_their_accuracy():
    """With gaps. An AR(1) record is whitened exactly by the last reading that was seen."""
    rng, count = np.random.default_rng(0), 10**6
    ys = (1.3 + signal.lfilter([0.6], [1, -0.8], rng.normal(size=count))).astype(np.float32)
    ys[rng.random(count) < 0.05] = np.nan
    posterior, times = (
        streamed(sj.CorrelatedNoise(sj.LinearGaussian([1.29, 1], [0, 1]), [0.8]), ys),
        np.flatnonzero(~np.isnan(ys)),
    )
    kept, seen = np.r_[0, float(np.float32(0.8)) ** np.diff(times)], ys[times].astype(float)
    gains, white = ((x - kept * np.roll(x, 1)) / np.sqrt(1 - kept**2) for x in (1 + 0 * seen, seen))
    information, estimate = gains @ gains, gains @ white / (gains @ gains)
    odds = np.diff(stats.norm.logpdf(estimate, [1.29, 1], np.sqrt([1 / information, 1 + 1 / information])))
    assert float(posterior.mmse[1]) == pytest.approx(1 / (1 + information), rel=1e-3)
    assert float(posterior.means[1, 0]) == pytest.approx(estimate, abs=0.01 / information**0.5)
    assert np.diff(posterior.log_evidence) == pytest.approx(odds, abs=0.05)


@pytest.mark.slow
@pytest.mark.compile_bound(False)
def test_a_million_steps_of_drift_keep_their_accuracy():
    rng, model = np.random.default_rng(0), sj.Drifting(sj.LinearGaussian([0, 0], 2), [0.9, 0.95])
    ys = (signal.lfilter([0.38**0.5], [1, -0.9], rng.normal(size=10**6)) + rng.normal(size=10**6)).astype(np.float32)
    found, expected = streamed(model, ys), model.posterior(model.statistics(ys, 1.0))  # which is in double precision
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-4, 1e-5), found, expected)


@pytest.mark.parametrize(
    "name", with_slow(["fading", "both", "matrices"], ["tracking", "independent", "complex", "mixed"])
)
def test_the_cost_and_simulations_against_records_from_the_joint_law(name):
    case, rng, count = CASES[name], np.random.default_rng(1), 20_000
    model, Hs, weights = case.model(), case.design(rng, 5), sj.Weights([1] * len(case.means), 0.3)
    joint, found = Joint(case, Hs, 5), []
    for i in range(len(case.means)):
        xs, ys = joint.records(i, rng, count)
        log_evidence, means, covs = joint.posterior(ys)
        risks = np.exp(log_evidence - log_evidence.max(0)) * (0.3 * covs.trace(0, 1, 2).real[:, None] - 1)
        decisions = risks.argmin(0)
        found.append([decisions != i, (abs(means[decisions, np.arange(count)] - xs[:, -1]) ** 2).sum(1)])
    (errors, mse), (errors_stderr, mse_stderr) = np.mean(found, 2).T, np.std(found, 2).T / count**0.5
    arguments, rule = (KEY, model, weights, None, Hs, count, 5), sj.baselines.FixedSample(5)
    cost = sj.optimal_cost(KEY, model, weights, 5 if Hs is None else Hs, 2**14)
    for point in (cost, sj.simulate(*arguments, rule=rule), sj.simulate(*arguments, rule=rule, truth=model)):
        assert_within(point.error_probs, errors, point.error_probs_stderr, errors_stderr)
        assert_within(point.mse, mse, point.mse_stderr, mse_stderr)


def test_the_gradient_of_the_cost_in_correlated_noise_has_its_closed_form():
    def cost(ar, gain):
        model = sj.CorrelatedNoise(sj.LinearGaussian([0, 1], 0), ar)
        return sj.optimal_cost(KEY, model, sj.Weights([1, 1]), jnp.full(8, gain), 2**16).value

    def exact(ar, gain):
        return 2 * jax.scipy.stats.norm.sf(gain * (1 + 7 * (1 - ar) / (1 + ar)) ** 0.5 / 2)

    np.testing.assert_allclose(*(jax.tree.leaves(jax.value_and_grad(f, (0, 1))(0.5, 1.2)) for f in (cost, exact)), 0.02)


def test_the_papers_rule_stops_at_the_first_time_although_the_cost_rises_again():
    """The errors fall while the MSE of a random walk rises. A bracket would step over the times that pass."""
    model, weights = sj.Drifting(sj.LinearGaussian([-0.9, 0.9], 0), 1, 0.01), sj.Weights([1, 1], 3)
    gains = np.r_[np.ones(3), np.full(57, 0.05)]
    costs = [sj.optimal_cost(KEY, model, weights, gains[:t], 2**14).value for t in (2, 3, 8, 60)]
    alpha = (costs[1] + min(costs[0], costs[2])) / 2
    assert costs[1] < alpha < min(costs[0], *costs[2:])
    assert sj.stopping_time(KEY, model, weights, alpha, gains, rule=sj.SJDE(2**14)).time == 3
    assert sj.run(KEY, model, weights, alpha, gains, gains, num_draws=2**14).time == 3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: sj.Drifting(m, 1.01), "cannot keep the prior of H1"),
        (lambda m: sj.Drifting(m, [[1, 1], [0, 1]]), "cannot keep the prior"),
        (lambda m: sj.Drifting(m, np.eye(3)), r"transition has shape \(3, 3\)"),
        (lambda m: sj.Drifting(m, [0.9, 0.8]), "for each hypothesis or for each coordinate"),
        (lambda m: sj.Drifting(m, 0.9j), "complex"),
        (lambda m: sj.Drifting(m, np.nan), "not finite"),
        (lambda m: sj.Drifting(m, 1, -1), "process_cov.* is negative"),
        (lambda m: sj.Drifting(m, 1, [0, [[1, 2], [2, 1]]]), r"process_cov\[1\] is not positive semidefinite"),
        (lambda m: sj.Drifting(sj.CorrelatedNoise(sj.Drifting(m, 0.9), 0.1), 0.9), "already has its transition"),
        (lambda m: sj.Drifting(sj.UnknownNoise(m), 0.9), "known noise level"),
        (lambda m: sj.UnknownNoise(sj.Drifting(m, 0.9)), "no drift"),
        (lambda m: sj.CorrelatedNoise(sj.Poisson([1, 2]), 0.5), "Gaussian model"),
        (lambda m: sj.CorrelatedNoise(m, 1.0), "not give stationary noise"),
        (lambda m: sj.CorrelatedNoise(m, [[0.5], [0.7, 0.4]]), r"ar\[1\] does not give stationary"),
        (lambda m: sj.CorrelatedNoise(m, np.zeros((3, 1))), "ar has shape"),
        (lambda m: sj.CorrelatedNoise(m, []), "ar has shape"),
        (lambda m: sj.optimal_cost(KEY, sj.Drifting(m, 0.9), sj.Weights([1, 1]), 5), "stacked"),
        (
            lambda m: sj.plan(KEY, sj.Drifting(m, 0.9), sj.Targets(0.1), sj.Menu(np.eye(2)), stop_on="readings"),
            "A menu",
        ),
        (
            lambda m: jax.jit(sj.CorrelatedNoise(m, 0.5).update)(
                sj.CorrelatedNoise(m, 0.5).init(), np.ones(2), np.eye(2)
            ),
            "example H",
        ),
    ],
)
def test_bad_dynamics_are_refused(make, cause):
    with pytest.raises(sj.InputError, match=cause):
        make(sj.LinearGaussian([[0, 0], [1, 1]], [0, 1]))


def test_a_rotation_keeps_its_prior_although_float32_rounds_it():
    for angle in np.linspace(0.1, 3, 20):
        model = sj.Drifting(sj.LinearGaussian([0, 0j], [0, 1]), np.exp(1j * angle))
        assert float(model.posterior(model.statistics(np.ones(9), 1.0)).mmse[1]) == pytest.approx(0.1, abs=1e-5)


def test_a_general_model_with_a_stationary_start_is_the_gaussian_one():
    ar, ys = [0.9, -0.3], np.random.default_rng(0).normal(size=6)
    exact = sj.CorrelatedNoise(
        sj.LinearGaussian([-1, 1], 0.25, (signal.lfilter([1], [1, -0.9, 0.3], np.eye(99)[0]) ** 2).sum()), ar
    )
    general = sj.GeneralModel.from_function(
        [Normal(-1, 0.5), Normal(1, 0.5)], lambda x, H: x[0] * H, Normal(0), ar=ar, stationary=True
    )
    expected, found = (model.posterior(model.statistics(ys, 1.0)) for model in (exact, general))
    np.testing.assert_allclose(
        [np.diff(found.log_evidence)[0], *found.mmse], [np.diff(expected.log_evidence)[0], *expected.mmse], atol=1e-3
    )
