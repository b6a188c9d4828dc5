"""The one step: its filter against closed forms, and the same answer wherever it runs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest, norm

import sjde_jax as sj
from sjde_jax._core.devices import as_on_an_accelerator
from sjde_jax._core.seeds import as_fast_keys, fold, normals
from tests import oracles
from tests.problems import KEY, MEANS, UNEQUAL, Normal, assert_same_tree, assert_within, paper, random_rows, scaled

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()
POINTS, DETECT = sj.LinearGaussian([-0.5, 0.5], 0), sj.Weights([1, 1])


class Keeps(sj.Rule):
    """Never stops, and reports the last hypothesis's posterior: its mean, or its MMSE and log odds."""

    def __init__(self, wants_mean):
        self.wants_mean = wants_mean

    def step(self, state, time, belief):
        return state, False

    def decide(self, state, belief):
        figures = jnp.array([belief.mmse[-1], belief.log_evidence[-1] - belief.log_evidence[0], 0])
        return 0, belief.means[-1] if self.wants_mean else figures


class TestFilter(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_stream_has_the_closed_form_posterior(self):
        rng, noise = np.random.default_rng(0), np.array([[1.0, 0.4], [0.4, 2.0]])
        model, Hs, ys = sj.LinearGaussian(MEANS, UNEQUAL, noise), rng.normal(size=(6, 2, 3)), rng.normal(size=(6, 2))
        ys[2, 0] = np.nan
        seen = ~np.isnan(ys).ravel()
        given = Hs.reshape(-1, 3)[seen], np.kron(np.eye(6), noise)[seen][:, seen], ys.ravel()[seen]
        first, last = (oracles.stacked_posterior(MEANS[j], UNEQUAL[j], *given) for j in (0, 1))
        for wants_mean, expected in ((True, last[0]), (False, [np.trace(last[1]), last[2] - first[2], 0])):
            init, step = sj.stream(KEY, model, WEIGHTS, None, rule=Keeps(wants_mean))
            state, step = init(), self.variant(step)
            for y, H in zip(ys, Hs, strict=True):
                state, result = step(state, y, H)
            np.testing.assert_allclose(result.estimate, expected, atol=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_each_gaussian_model_runs_to_the_posterior_of_its_statistics(seed):
    rng = np.random.default_rng(seed)
    is_complex = seed % 2 == 1

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    means, noise, roots = draw(3, 2), rng.uniform(0.5, 2, 2), draw(3, 2, 1)
    covs, dense_noise = roots @ roots.conj().mT, np.diag(noise) + 0.3 * (1 - np.eye(2))
    for model, Hs in (
        (sj.LinearGaussian(means, covs, noise), draw(5, 2, 2)),
        (sj.IndependentGaussian(means, rng.uniform(size=(3, 2)), noise), draw(5, 2)),
        (
            sj.MultiMatrixGaussian(draw(3, 2, 2), means, covs, dense_noise if seed > 1 else noise, offsets=draw(3, 2)),
            None,
        ),
    ):
        ys, weights = np.where(rng.uniform(size=(5, 2)) < 0.2, np.nan, draw(5, 2)), sj.Weights([9] * 3, np.ones((3, 3)))
        result = sj.run(KEY, model, weights, None, ys, Hs, rule=sj.baselines.FixedSample(5))
        expected = sj.decide(model, weights, model.statistics(ys, Hs))
        assert result.decision == expected.decision
        np.testing.assert_allclose(result.estimate, expected.estimate, atol=1e-5)


def test_a_long_compiled_run_under_a_vague_prior_keeps_its_digits():
    count, model = 200_000, sj.LinearGaussian([[0] * 3] * 2, [0, [1e14, 1, 1]])
    ys = 300 + np.random.default_rng(0).normal(size=(count, 1))
    run = jax.jit(lambda ys, rule: sj.run(KEY, model, WEIGHTS, None, ys, [[1, 0, 0]], rule=rule).estimate)
    mean, figures = run(ys, Keeps(True)), run(ys, Keeps(False))
    assert abs(mean[0] - ys.mean()) < 0.05 / count**0.5
    np.testing.assert_allclose(figures[0], 2 + 1 / count, rtol=1e-6)


class NotBefore(sj.Rule):
    def __init__(self, rule, time):
        self.rule, self.time = rule, time

    def step(self, state, time, belief):
        state, stops = self.rule.step(state, time, belief)
        return state, stops & (time >= self.time)


def test_the_papers_rule_works_through_its_own_step():
    ys, inner, least = np.ones((40, 1)), sj.SJDE(2**12), int(np.ceil((2 * norm.isf(0.1)) ** 2))
    for earliest in (1, 12):
        rule = NotBefore(inner, earliest)
        assert sj.run(KEY, POINTS, DETECT, 0.2, ys, 1.0, rule=rule).time == max(least, earliest)
    assert sj.simulate(KEY, POINTS, DETECT, 0.2, 1.0, 8, 40, rule=NotBefore(inner, 1)).mean_time == pytest.approx(least)


def wandering_rows(key, num_steps):
    """So faint that many paths outlast two of the windows in which a compiled rollout draws them."""
    return 0.04 * random_rows(key, num_steps).cumsum(0)


@pytest.mark.core
@pytest.mark.parametrize("design", [np.eye(3), wandering_rows], ids=["known", "random"])
def test_the_host_a_device_and_any_budget_give_the_same_trials(design):
    def study():
        return sj.simulate(KEY, MODEL, WEIGHTS, None, design, 700, 41, rule=sj.baselines.SPRT([-2, -4], [3, 4]))

    expected = study()
    sj.set_memory_budget(1e-3)
    try:
        in_small_pools = study()
        with as_on_an_accelerator():
            on_a_device = study()
    finally:
        sj.set_memory_budget(None)
    assert_same_tree(in_small_pools, expected)
    assert not callable(design) or expected.truncated_share.min() > 0.05
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-3, atol=1e-6), on_a_device, expected)


def test_many_hypotheses_err_on_a_device_as_on_the_host():
    model, rule = sj.LinearGaussian(3 * np.eye(32), np.eye(32) + 0.5), sj.baselines.FixedSample(1)
    host, device = (
        sj.simulate(KEY, model, sj.Weights(np.ones(32)), None, np.eye(32), 16, rule=rule, mesh=mesh).error_probs
        for mesh in (None, sj.device_mesh())
    )
    np.testing.assert_allclose(device, host, atol=1e-6)
    assert 0 < host.mean() < 31 / 32


@pytest.mark.parametrize("unit", [1, 1j], ids=["real", "complex"])
def test_redundant_meters_are_simulated_as_a_truth_that_draws_them_all(unit):
    rng = np.random.default_rng(0)
    mixing, noise = rng.normal(size=(6, 2)) + unit * rng.normal(size=(6, 2)), 6 * np.eye(6) + 3
    offsets = [np.zeros(6), rng.normal(size=6)]
    model = sj.MultiMatrixGaussian(mixing @ rng.normal(size=(2, 2, 2)), [[0, 1], [1, 0]], 0.3, noise, offsets=offsets)
    ours, whole = (
        sj.simulate(KEY, model, DETECT, None, num_trials=20_000, rule=sj.baselines.FixedSample(2), truth=truth)
        for truth in (None, model)
    )
    assert_within(ours.error_probs, whole.error_probs, ours.error_probs_stderr, whole.error_probs_stderr)
    assert_within(ours.mse, whole.mse, ours.mse_stderr, whole.mse_stderr)


def test_the_numbered_normals_are_normal_and_independent():
    seeds = fold(np.zeros(2, np.uint32), np.arange(40_000))
    own = np.concatenate([normals(seeds.T, np.int32(step), 3) for step in range(-1, 4)])
    of_designs = np.asarray(jax.vmap(lambda key: jax.random.normal(key, (15,)))(as_fast_keys(seeds))).T
    for draws in (own, of_designs):
        assert kstest(draws.ravel(), "norm").pvalue > 1e-3
        for values in (draws, draws**2, np.r_[draws[:, 1:], draws[:, :-1]]):
            assert_within(np.corrcoef(values), np.eye(len(values)), len(seeds) ** -0.5)


def test_standard_errors_match_the_spread_over_keys():
    rule = sj.baselines.SPRT(-2, 2)
    studies = [
        sj.simulate(key, MODEL, WEIGHTS, None, np.eye(3), 1500, 8, rule=rule) for key in jax.random.split(KEY, 60)
    ]
    for name in ("mean_time", "cost", "mse"):
        values, stderrs = (np.array([getattr(study, name + end) for study in studies]) for end in ("", "_stderr"))
        assert_within(values.std(0, ddof=1) / np.sqrt((stderrs**2).mean(0)), 1, (2 * 59) ** -0.5)


def test_no_simulated_figure_claims_an_error_of_zero():
    plan = sj.plan(KEY, POINTS, sj.Targets(1e-6), 1.0, looks=[90, 200], stop_on="readings")
    studies = (
        plan.simulate(KEY, 50),
        sj.simulate(KEY, POINTS, DETECT, None, 1.0, 50, rule=sj.baselines.SPRT(-1e-9, 1e-9)),
    )
    assert studies[1].mean_time == pytest.approx(1)
    assert min(studies[1].mean_time_stderr, studies[1].truncated_share_stderr, *studies[0].mse_stderr) > 0
    assert not any("± 0 " in f"{line} " for result in (plan, *studies) for line in str(result).splitlines())


def test_a_design_may_draw_with_a_sampler_that_needs_jaxs_own_keys():
    rule = sj.baselines.FixedSample(1)
    study = sj.simulate(
        KEY, POINTS, DETECT, None, lambda key, n: 9.0 * jax.random.poisson(key, 1, (n,)), 2000, 2, rule=rule
    )
    assert_within(study.error_probs.mean(), np.exp(-1) / 2, study.error_probs_stderr.max())


def general_points(f=scaled, **options):
    return sj.GeneralModel.from_function(
        [sj.PointMass(-0.5), sj.PointMass(0.5)], f, Normal(0), num_particles=32, **options
    )


@pytest.mark.parametrize(
    ("model", "Hs"),
    [
        (general_points(H_shape=()), np.linspace(0, 2, 6)),
        (general_points(lambda x, H: H.reshape(()) * x[0]), np.linspace(0, 2, 6)),
    ],
    ids=["by H_shape", "by what fits"],
)
def test_a_stacked_design_serves_a_general_model(model, Hs):
    study = sj.simulate(KEY, model, DETECT, None, Hs, 1000, rule=sj.baselines.FixedSample(4))
    assert study.max_time == 6
    assert_within(study.error_probs, norm.sf(np.linalg.norm(Hs[:4]) / 2), study.error_probs_stderr)


def test_an_array_that_fits_as_one_H_stays_one_H_and_is_warned_about():
    with pytest.warns(sj.ResultWarning, match="H_shape"):
        found = sj.stopping_time(KEY, general_points(), DETECT, 1.5, np.full(6, 0.1), 6, rule=sj.SJDE(64))
    assert found.time == 1


@pytest.mark.parametrize("model", [POINTS, general_points()], ids=["gaussian", "general"])
def test_a_wild_reading_is_never_used_in_silence(model):
    def run(ys):
        return sj.run(KEY, model, DETECT, None, ys, 1.0, rule=sj.baselines.SPRT(-9, 9))

    assert not run(np.array([-0.5, 5, -0.5])).outlier
    with pytest.warns(sj.ResultWarning, match="fill value"):
        assert run(np.array([-0.5, 999, -0.5])).outlier


@pytest.mark.parametrize("value", [-1e20, 1e20, 9.96921e36])
def test_a_reading_that_rounding_swamps_gives_no_decision(value):
    def run(ys):
        return sj.run(KEY, POINTS, DETECT, None, ys, 1.0, rule=sj.baselines.SPRT(-9, 9))

    with pytest.warns(sj.ResultWarning):
        direct = run(ys := np.array([-0.5, value, -0.5]))
    assert direct.status == jax.jit(run)(ys).status == "invalid"
