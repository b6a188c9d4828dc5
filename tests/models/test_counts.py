"""Binomial and Poisson models, against SciPy's distributions and integrals."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import sjde_jax as sj
from tests.problems import KEY, ROOT, assert_within

pytestmark = [pytest.mark.compile_bound, pytest.mark.usefixtures("lax_ranks")]
# the model, its known value, its prior, and the same prior in SciPy
PRIORS = {
    "beta": (sj.Binomial, 0.5, lambda: dist.Beta(14.0, 6.0), stats.beta(14, 6)),
    "uniform": (sj.Binomial, 0.5, lambda: dist.Uniform(0.55, 0.9), stats.uniform(0.55, 0.35)),
    "gamma": (sj.Poisson, 0.5, lambda: ["gamma", 0.7, 2], stats.gamma(0.7, scale=0.5)),
    "lognormal": (sj.Poisson, 0.5, lambda: dist.LogNormal(0.0, 1.0), stats.lognorm(1.0)),
}


def law_of(kind, exposure, x):
    return stats.binom(exposure, x) if kind is sj.Binomial else stats.poisson(exposure * x)


@pytest.mark.parametrize("name", PRIORS)
def test_the_posterior_is_the_integral(name):
    (kind, known, prior, twin), ys, Hs = PRIORS[name], [7, np.nan, 11, 0], [10, 5, 15, 1]
    model = kind([known, prior()])
    posterior = model.posterior(model.statistics(ys, Hs))
    low, high = np.clip(twin.support(), 0, 5)
    mass, first, second = (
        integrate.quad(lambda x, k=k: x**k * twin.pdf(x) * law_of(kind, 26, x).pmf(18), low, high)[0] for k in range(3)
    )
    assert np.diff(posterior.log_evidence)[0] == pytest.approx(np.log(mass / law_of(kind, 26, known).pmf(18)), abs=1e-4)
    np.testing.assert_allclose(posterior.means[:, 0], [known, first / mass], rtol=1e-4)
    np.testing.assert_allclose(posterior.mmse, [0, second / mass - (first / mass) ** 2], rtol=1e-3)


def test_float32_keeps_the_evidence_of_a_million_trials():
    model = sj.Binomial([0.1, 0.101])
    log_evidence = jax.jit(lambda y: model.posterior(model.statistics(y, 10**6)).log_evidence)(np.array([100_400.0]))
    assert np.diff(log_evidence)[0] == pytest.approx(np.diff(stats.binom.logpmf(100_400, 10**6, [0.1, 0.101]))[0], 1e-3)


@pytest.mark.parametrize(("kind", "exposure"), [(sj.Binomial, 30), (sj.Binomial, 900), (sj.Poisson, 40.5)])
def test_the_cost_of_two_points_is_a_sum_over_the_counts_however_rare_the_errors(kind, exposure):
    cost = sj.optimal_cost(KEY, kind([0.2, 0.4]), sj.Weights([1, 2]), exposure)
    first, second = (law_of(kind, exposure, x).pmf(np.arange(1000)) for x in (0.2, 0.4))
    np.testing.assert_allclose(
        cost.error_probs, [first[first < 2 * second].sum(), second[first > 2 * second].sum()], 1e-4
    )


@pytest.mark.parametrize(
    ("model", "exposure", "law"),
    [
        (sj.Binomial([0.5, ["beta", 0.5, 2]]), 20, stats.betabinom(20, 0.5, 2)),
        (sj.Binomial([0.5, 0.97]), 10**5, stats.binom(10**5, 0.97)),
        (sj.Poisson([0.5, ["gamma", 3, 2]]), 4.0, stats.nbinom(3, 1 / 3)),
    ],
    ids=["beta-binomial", "large", "negative binomial"],
)
def test_draws_have_the_right_law(model, exposure, law):
    keys = jax.random.split(KEY, 20_000)
    totals = np.asarray(jax.vmap(lambda key: model.sample_statistics(key, 1, exposure)[1].total)(keys))
    cuts = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    shares = law.cdf(cuts)
    assert_within((totals[:, None] <= cuts).mean(0), shares, np.sqrt(shares * (1 - shares) / len(keys)))


def test_tuning_meets_its_bounds():
    tuned = sj.tune(KEY, sj.Poisson([1.0, ["gamma", 16, 8]]), sj.Targets([0.01, 0.2], [None, 0.08]), 40.0)
    counts = np.arange(400)
    first, second = stats.poisson.pmf(counts, 40), stats.nbinom.pmf(counts, 16, 8 / 48)
    rejects = tuned.weights.a[0] * first < tuned.weights.a[1] * second
    assert tuned.met
    np.testing.assert_allclose(tuned.achieved.error_probs, [first[rejects].sum(), second[~rejects].sum()], 1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Poisson([1, 2]).statistics([1, -1]), r"ys\[1\] = -1 is not a count"),
        (lambda: sj.Poisson([1, 2]).statistics([0.5]), "is not a count"),
        (lambda: sj.Poisson([1, 2]).statistics([3], [0]), "no exposure"),
        (lambda: sj.Binomial([0.1, 0.2]).statistics([2, 6], 5), "cannot happen in 5 trials"),
        (lambda: sj.Binomial([0.1, 0.2]).statistics([1], 2.5), "counts trials"),
        (lambda: sj.Binomial([0.1, 1.2]), "a probability, from 0 to 1"),
        (lambda: sj.Binomial([0.1, dist.Normal(0.5, 0.3)]), "a probability, from 0 to 1"),
        (lambda: sj.Poisson([1, ["gama", 1, 2]]), "Did you mean 'gamma'"),
    ],
)
def test_what_cannot_happen_is_named(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_under_jit_an_impossible_reading_gives_no_decision():
    plan = sj.plan(KEY, sj.Binomial([0.2, 0.6]), sj.Targets(0.1), 1, 30, stop_on="readings")
    result = jax.jit(plan.run)(np.r_[2.0, np.ones(29)])
    assert (result.status, result.decision) == ("invalid", -1)


def test_too_few_nodes_are_reported():
    model = sj.Binomial([0.5, dist.Uniform(0.55, 0.9)], num_nodes=16)
    with pytest.warns(sj.ResultWarning, match="Raise num_nodes"):
        model.posterior(model.statistics([70_000], 100_000))


def test_numbers_need_no_numpyro():
    code = (
        "import sys; sys.modules['numpyro'] = None; import jax, sjde_jax as sj;"
        "model = sj.Binomial([0.2, ['beta', 6, 2]]);"
        "assert sj.plan(jax.random.key(0), model, sj.Targets(0.2), 1, 12, stop_on='readings').met"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, timeout=120, check=False).returncode == 0


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_fit_finds_the_priors_and_replay_agrees_with_the_plan(family):
    rng, labels = np.random.default_rng(0), np.arange(1200) % 2
    twins = [stats.beta(20, 80), stats.beta(40, 60)]
    xs = np.choose(labels, [twin.rvs(len(labels), rng) for twin in twins])[:, None]
    ys = rng.binomial(5, xs, (1200, 30)) if family == "binomial" else rng.poisson(5 * xs, (1200, 30))
    model = sj.fit(ys, 5, labels, family=family, verbose=False)
    prior = model.posterior(model.init())
    variances = np.array([twin.var() for twin in twins])
    of_rates = variances + 0.4 / 150  # of a trial's own rate, at most
    assert_within(prior.means[:, 0], [0.2, 0.4], np.sqrt(of_rates / 600))
    assert_within(prior.mmse, variances, of_rates * np.sqrt(2 / 600))
    plan = sj.plan(KEY, model, sj.Targets(0.1), 5, 30, stop_on="readings")
    assert not sj.replay(plan, ys, 5, labels).contradictions


def test_fit_warns_of_counts_that_vary_too_much():
    ys = np.random.default_rng(0).negative_binomial(2, 0.3, (40, 20))
    with pytest.warns(sj.ResultWarning, match="times as much"):
        sj.fit(ys, 1, np.arange(40) % 2, family="poisson", verbose=False)
