"""Priors that are not what their class declares, against sums over a fine grid."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import sjde_jax as sj
from tests.problems import KEY, with_slow

pytestmark = [pytest.mark.compile_bound, pytest.mark.usefixtures("lax_ranks")]
YS, GRID = np.random.default_rng(0).normal(2, 2, (20, 1)), np.linspace(-8, 8, 16_001)
PIECES = stats.uniform.pdf(GRID, -3, 2) + stats.uniform.pdf(GRID, 1, 2)


def halves():
    return dist.Categorical(np.array([0.5, 0.5]))


def pieces():
    return dist.MixtureGeneral(halves(), [dist.Uniform(-3.0, -1.0), dist.Uniform(1.0, 3.0)])


PRIORS = {
    "pieces": (pieces, PIECES),
    "folded": (
        lambda: dist.FoldedDistribution(dist.Uniform(-3.0, 1.0)),
        (GRID >= 0) * (1.0 * (GRID <= 3) + (GRID <= 1)),
    ),
    "categorical": (
        lambda: dist.Categorical(np.array([0.1, 0.2, 0.3, 0.4])),
        sum((k + 1) * np.isclose(GRID, k) for k in range(4)),
    ),
    "one family": (
        lambda: dist.MixtureSameFamily(halves(), dist.Normal(np.array([-3.0, 1]), 0.05)),
        stats.norm.pdf(GRID, -3, 0.05) + stats.norm.pdf(GRID, 1, 0.05),
    ),
    "shifted pieces": (
        lambda: dist.TransformedDistribution(pieces(), dist.transforms.AffineTransform(0.5, 1.0)),
        np.roll(PIECES, 500),
    ),
}


def against_zero(prior, **options):
    return sj.GeneralModel.from_function([sj.PointMass(0.0), prior], lambda x, H: x, dist.Normal(0.0, 2.0), **options)


def posterior_of(model):
    return model.posterior(model.statistics(YS, None))


@pytest.mark.parametrize("name", with_slow(["pieces", "categorical"], ["folded", "one family", "shifted pieces"]))
def test_the_posterior_holds_all_of_the_prior(name):
    prior, density = PRIORS[name]
    posterior, logs = posterior_of(against_zero(prior())), stats.norm.logpdf(YS, GRID, 2).sum(0)
    odds = special.logsumexp(logs, b=density / density.sum()) - stats.norm.logpdf(YS, 0, 2).sum()
    assert np.diff(posterior.log_evidence)[0] == pytest.approx(odds, abs=5e-3)
    assert float(posterior.means[1, 0]) == pytest.approx(
        np.average(GRID, weights=density * np.exp(logs - logs.max())), abs=2e-3
    )


class Misdeclared(dist.Normal):
    support = dist.constraints.positive


class Misdescribed:
    sample = dist.Normal(0.0, 2.0).sample
    log_prob = dist.Normal(0.0, 1.0).log_prob


@pytest.mark.parametrize(
    ("prior", "cause"),
    [(Misdeclared(1.0), "of its own draws impossible"), (Misdescribed(), "does not describe its draws")],
)
def test_a_prior_that_contradicts_its_draws_is_named(prior, cause):
    with pytest.warns(sj.ResultWarning, match=cause):
        assert not against_zero(prior)._grids.exist


def test_an_improper_prior_is_refused():
    with pytest.raises(sj.InputError, match="improper"):
        against_zero(dist.ImproperUniform(dist.constraints.real, (), ()))


def test_counts_far_in_a_priors_tail_are_right_or_warned_of(recwarn):
    model, grid = sj.Binomial([1e-4, dist.LogNormal(np.log(1.1e-4), 0.05)]), np.linspace(3e-5, 3e-4, 20_001)
    are_warned = []
    warnings.simplefilter("always")
    for count in range(100, 1300, 50):
        logs = stats.binom.logpmf(count, 5_000_000, grid) + stats.lognorm.logpdf(grid, 0.05, scale=1.1e-4)
        mean = float(model.posterior(model.statistics([count], 5_000_000)).means[1, 0])
        are_warned.append(any("far in the tail of priors[1]" in str(one.message) for one in recwarn))
        assert are_warned[-1] or mean == pytest.approx(np.average(grid, weights=special.softmax(logs)), rel=2e-3)
        recwarn.clear()
    assert are_warned[-1] and not any(are_warned[6:13])


@pytest.mark.slow
def test_a_cauchy_prior_is_planned_on_nodes_and_its_mse_is_not_claimed():
    with pytest.warns(sj.ResultWarning, match="far tails"):
        plan = sj.plan(KEY, against_zero(dist.Cauchy(0.0, 1.5)), sj.Targets([0.1, 0.3]), None, 40, stop_on="readings")
    assert plan.met and plan.mean_time < 9.5 and plan.achieved.mse_stderr[1] > plan.achieved.mse[1] / 10
    assert jnp.all(plan.simulate(KEY, 20_000).error_probs < np.array([0.11, 0.31]))
