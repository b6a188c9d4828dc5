"""An unknown noise level and baseline, against numerical integration, Student's laws and the invariance itself."""

import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import sjde_jax as sj
from tests.problems import KEY, assert_same_tree, assert_within, random_psd

pytestmark = pytest.mark.compile_bound
T_TEST = sj.UnknownNoise(sj.LinearGaussian([0, 0.5], 0))
GROUPS, TWO_GROUPS = sj.UnknownNoise(sj.LinearGaussian([[0, 0], [0, 1]], [0, 0.05]), [0]), np.array([[1.0, 0], [1, 1]])


def random_problem(seed, is_complex=False, steps=4):
    """Three hypotheses in three coordinates, of which the middle one is a nuisance, and a record with a gap."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    gaussian = sj.LinearGaussian(draw(3, 3), [0, random_psd(rng, 3), random_psd(rng, 3, 1)], [1.0, 2.5])
    ys = draw(steps, 2)
    ys[1, 0] = np.nan
    return sj.UnknownNoise(gaussian, [1]), ys, draw(steps, 2, 3)


def by_integration(model, ys, Hs, j):
    """The log evidence, mean, MMSE and E[1 / σ], with a very wide Gaussian in place of the nuisance's flat prior."""
    gaussian, seen = model.gaussian_model, ~np.isnan(ys)
    y, H, parts = ys[seen], Hs[seen], 1 + model.is_complex
    mean, cov = (np.array(x[j], complex) for x in (gaussian.means, gaussian.covs))
    cov[1], cov[:, 1] = 0, 0
    cov[1, 1] = 1e7
    total = H @ cov @ H.conj().T + np.diag(np.broadcast_to(gaussian.noise_var, ys.shape)[seen])
    gain = cov @ H.conj().T @ np.linalg.inv(total)

    def integrand(precision):
        miss = precision * y - H @ mean
        density = np.exp(-parts / 2 * (miss.conj() @ np.linalg.solve(total, miss)).real)
        density *= precision ** (parts * (len(y) - 1) - 1)  # the flat prior is on the nuisance in the readings' units
        x = mean + gain @ miss
        return density * np.r_[1, precision, np.sum(abs(x[::2]) ** 2), x]

    mass, *moments = integrate.quad_vec(integrand, 0, 30, epsrel=1e-7, points=[0.3, 1, 3])[0]
    precision, square, *x = np.array(moments) / mass
    mmse = square - np.sum(np.abs(x[::2]) ** 2) + np.trace((cov - gain @ H @ cov)[::2, ::2])
    return np.log(mass.real) - parts / 2 * np.linalg.slogdet(total)[1], np.array(x), mmse.real, precision.real


@pytest.mark.core
@pytest.mark.parametrize(("seed", "is_complex"), [(0, False), (1, False), (2, True)])
def test_the_posterior_is_the_integral(seed, is_complex):
    model, ys, Hs = random_problem(seed, is_complex)
    found = model.posterior(model.statistics(ys, Hs))
    logs, means, mmse, precisions = zip(*(by_integration(model, ys, Hs, j) for j in range(3)), strict=True)
    np.testing.assert_allclose(np.diff(found.log_evidence), np.diff(logs), atol=1e-4)
    np.testing.assert_allclose(found.means, means, atol=1e-4)
    np.testing.assert_allclose([found.mmse, np.trace(found.covs, 0, 1, 2).real], [mmse] * 2, atol=1e-4)
    np.testing.assert_allclose(found.noise_level, 1 / np.array(precisions), rtol=1e-4)


@pytest.mark.parametrize("count", [2, 5, 400])
def test_one_mean_gives_the_likelihood_ratio_of_students_t(count):
    ys = np.random.default_rng(count).normal(0.3, 1, count)
    t = stats.ttest_1samp(ys, 0).statistic
    expected = stats.nct.logpdf(t, count - 1, 0.5 * count**0.5) - stats.t.logpdf(t, count - 1)
    found = np.diff(T_TEST.posterior(T_TEST.statistics(ys, 1)).log_evidence)[0]
    assert found == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("seed", range(6))
def test_rescaling_and_shifting_change_nothing_step_by_step_or_at_once(seed):
    (model, ys, Hs), rng = random_problem(seed, seed % 2, steps=7), np.random.default_rng(seed)
    scale, shift = 10 ** rng.uniform(-12, 12), 1e4 * rng.normal()
    before, stepped = model.posterior(model.statistics(ys, Hs)), model.init()
    for y, H in zip(scale * (ys + shift * Hs[..., 1]), Hs, strict=True):
        stepped = model.update(stepped, y, H)
    after = model.posterior(stepped)
    np.testing.assert_allclose(np.diff(after.log_evidence), np.diff(before.log_evidence), atol=1e-4)
    np.testing.assert_allclose(after.means[:, ::2], before.means[:, ::2], atol=1e-5)
    np.testing.assert_allclose(after.noise_level, scale * before.noise_level, rtol=1e-5)
    np.testing.assert_allclose(after.means[:, 1] - before.means[:, 1], shift / before.noise_level, rtol=1e-5)


def test_each_kind_of_gaussian_model_gives_the_same():
    rng, gains = np.random.default_rng(0), np.array([1.0, 2, 0.5])
    means, variances, ys = rng.normal(size=(2, 3)), rng.uniform(size=(2, 3)), rng.normal(size=(5, 3))
    kinds = [
        (sj.LinearGaussian(means, list(variances)), np.diag(gains)),
        (sj.IndependentGaussian(means, variances), gains),
        (sj.MultiMatrixGaussian([np.diag(gains)] * 2, means, list(variances)), None),
    ]
    found = [(model := sj.UnknownNoise(one, [2])).posterior(model.statistics(ys, H)) for one, H in kinds]
    for other in found[1:]:
        np.testing.assert_allclose(np.diff(other.log_evidence), np.diff(found[0].log_evidence), rtol=1e-5)
        np.testing.assert_allclose(other.means, found[0].means, rtol=1e-5)


def test_the_papers_plan_is_students_test():
    plan = sj.plan(KEY, T_TEST, sj.Targets([0.05, 0.1]), 1.0)

    def miss(count, size=0.05):
        return stats.nct.cdf(stats.t.isf(size, count - 1), count - 1, 0.5 * count**0.5)

    assert miss(plan.mean_time) < 0.1 < miss(plan.mean_time - 1)
    (size, missed), stderrs = plan.achieved.error_probs, plan.achieved.error_probs_stderr
    assert_within(missed, miss(plan.mean_time, size), stderrs[1], 2 * stderrs[0])
    assert sj.plan(KEY, T_TEST, sj.Targets(0.6), 1.0).mean_time == 2


@functools.cache
def planned():
    return sj.plan(KEY, GROUPS, sj.Targets(0.1, mse=0.1), TWO_GROUPS, 40, stop_on="readings")


@pytest.mark.compile_bound(False)
@pytest.mark.parametrize(("noise", "baseline"), [(1e-3, 300), (1e3, -7)])
def test_one_plan_holds_at_every_noise_level_and_baseline(noise, baseline):
    plan, rng, count = planned(), np.random.default_rng(0), 10_000
    effect = rng.normal(1, 0.05**0.5, count)
    ys = noise * (baseline + effect[:, None, None] * TWO_GROUPS[:, 1] + rng.normal(size=(count, 40, 2)))
    result = jax.jit(jax.vmap(plan.run))(ys)
    assert plan.met
    for values, figure in [
        (result.decision != 1, plan.achieved.error_probs),
        ((result.estimate[:, 1] - effect) ** 2, plan.achieved.mse),
        (result.time, plan.mean_time_by_hypothesis),
    ]:
        assert_within(np.mean(values), figure[1], 1.1 * np.std(values) / count**0.5)  # with the plan's own error
    assert np.median(result.noise_level) == pytest.approx(noise, rel=0.05)
    assert np.median(result.raw_estimate[:, 0]) == pytest.approx(noise * baseline, abs=0.05 * noise)


def test_the_lower_bound_is_close_below_the_plan():
    plan = sj.plan(KEY, GROUPS, sj.Targets(0.15), 1.5 * TWO_GROUPS, 8, stop_on="readings")
    bound = plan.lower_bound(KEY)
    assert 0.9 * plan.mean_time < bound.value < plan.mean_time + 3 * bound.stderr


def with_intercept(key, steps):
    return jax.random.normal(key, (steps, 2, 3)).at[..., 1].set(1)


@pytest.mark.compile_bound(False)
@pytest.mark.parametrize(
    ("is_complex", "design"),
    [(True, random_problem(5, True, steps=12)[2]), pytest.param(False, with_intercept, marks=pytest.mark.slow)],
    ids=["complex and stacked", "random"],
)
def test_the_verdict_by_the_posteriors_is_what_trials_count(is_complex, design):
    model = random_problem(3, is_complex)[0]
    plan = sj.plan(KEY, model, sj.Targets(0.05 if is_complex else 0.25), design, 12, stop_on="readings", num_paths=256)
    study = plan.simulate(KEY, 8000)
    assert plan.met
    for name in ("error_probs", "mse"):
        figures = (getattr(one, name + end) for end in ("", "_stderr") for one in (study, plan.achieved))
        assert_within(*figures)


def test_a_stored_plan_streams_in_fixed_memory(tmp_path):
    sj.save(tmp_path / "plan.json", planned())
    assert_same_tree(plan := sj.load_tuned(tmp_path / "plan.json"), planned())
    ys = 50 + np.random.default_rng(1).normal(size=(40, 2))
    ys[:3, 0], (init, step) = np.nan, plan.stream()
    state = init()
    for y in ys:
        state, result = step(state, y, TWO_GROUPS)
    assert [x.shape for x in jax.tree.leaves(state)] == [x.shape for x in jax.tree.leaves(init())]
    scanned = jax.lax.scan(lambda state, y: step(state, y, TWO_GROUPS), init(), ys)[0].result
    assert result.time == scanned.time == planned().run(ys).time > 3
    np.testing.assert_allclose(scanned.estimate, result.estimate, rtol=1e-4, atol=1e-5)


def test_no_rule_stops_before_the_noise_and_the_nuisance_are_determined():
    def first_stop(ys, Hs):
        result = sj.run(KEY, GROUPS, sj.Weights([1, 1]), None, ys, Hs, rule=sj.baselines.FixedSample(1))
        return int(result.time) if result.stopped else None

    ys = np.random.default_rng(0).normal(size=(5, 2))
    assert first_stop(ys, TWO_GROUPS) == 2
    assert first_stop(np.r_[ys[:1], ys[:1], ys], TWO_GROUPS) == 4
    assert first_stop(ys, [[[0, 1], [0, 1]]] * 3 + [TWO_GROUPS] * 2) == 4
    assert first_stop(ys[:1], TWO_GROUPS) is None


def test_constant_readings_and_a_fill_value_are_reported():
    with pytest.warns(sj.ResultWarning, match="readings are constant"):
        result = planned().run(np.full((40, 2), 3.3))
    assert (result.status, np.isnan(result.noise_level)) == ("invalid", True)
    (init, step), ys = planned().stream(), np.random.default_rng(0).normal([0, 0.5], size=(40, 2))
    with pytest.warns(sj.ResultWarning, match="readings are constant"):
        functools.reduce(lambda state, y: step(state, y, TWO_GROUPS)[0], np.ones((4, 2)), init())
    ys[5] = 999
    with pytest.warns(sj.ResultWarning, match="far beyond"):
        assert planned().run(ys).outlier


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.plan(KEY, GROUPS, sj.Targets(0.1), [[0, 1]]), "never determine the nuisance coordinate 0"),
        (lambda: sj.plan(KEY, GROUPS, sj.Targets(0.1), TWO_GROUPS, 1), "never determine the noise level"),
        (lambda: planned().simulate(KEY, design=[[0, 1], [0, 2]]), "never determine the nuisance"),
        (lambda: sj.UnknownNoise(sj.Poisson([1, 2])), "a Gaussian model"),
        (lambda: sj.UnknownNoise(GROUPS.gaussian_model, [2]), "nuisance"),
        (lambda: sj.UnknownNoise(GROUPS.gaussian_model, [0, 1]), "leave one for the hypotheses"),
        (lambda: sj.UnknownNoise(sj.grid.four_bus().model, [1]), "same column"),
        (lambda: planned().gradient(KEY), "in the targets only"),
    ],
)
def test_what_cannot_work_is_named(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


@pytest.mark.parametrize("is_complex", [False, True])
def test_fit_finds_the_priors_of_short_trials_whose_levels_differ(is_complex):
    rng, count, labels = np.random.default_rng(0), 8000, np.arange(8000) % 2

    def draw(*shape):
        return rng.normal(size=(*shape, 2)) @ ([0.5**0.5, 0.5**0.5 * 1j] if is_complex else [1, 0])

    x = np.c_[100 * draw(count), labels * 2 + 0.5 * draw(count)]
    ys = 10 ** rng.uniform(-3, 3, (count, 1, 1)) * ((x @ TWO_GROUPS.T)[:, None] + draw(count, 7, 2))
    ys[::5, 3, 0] = np.nan
    model = sj.fit(ys, TWO_GROUPS, labels, nuisance=[0], verbose=False)
    spread = 0.25 + 2 / 7 + 4 / 20  # of a trial's own estimate: from x, from the noise and from its level
    assert (model.nuisance, model.labels) == ((0,), ("0", "1"))
    assert_within(abs(model.gaussian_model.means[:, 1] - np.array([0, 2])), 0, (2 * spread / count) ** 0.5)
    assert_within(model.gaussian_model.covs[:, 1, 1].real, 0.25, spread * (3 * 2 / count) ** 0.5)
