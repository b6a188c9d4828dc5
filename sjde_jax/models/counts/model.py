"""Successes in trials, and events in an exposure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains, Index, Key
from sjde_jax.models.counts import drawing
from sjde_jax.models.counts.filtering import CountFilter, CountScore, CountSimulator
from sjde_jax.models.counts.forecast import CountForecaster
from sjde_jax.models.counts.likelihood import CountValues
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.counts.predictive import CountPredictive
from sjde_jax.models.counts.shapes import CountShapes
from sjde_jax.models.counts.sources import CountSum, RevealedSource
from sjde_jax.models.counts.statistics import CountLaw, CountSummariser
from sjde_jax.models.filtering import filter_of, simulator_of
from sjde_jax.models.forecast import forecaster_of
from sjde_jax.models.information import limit_of, sample_law_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.loss import Loss, loss_of
from sjde_jax.models.predictive import predictive_of
from sjde_jax.models.sampling import Sampler, sampler_of
from sjde_jax.models.score import score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.sums import sum_law_of
from sjde_jax.models.traits import Traits, traits_of
from sjde_jax.models.two_arms.model import TwoArms
from sjde_jax.models.two_arms.parameters import is_of_two_arms


class CountModel(CountParameters):
    def __new__(cls, priors: Any = (), fixed_estimates: Any = None, *_: Any, num_nodes: int = 512, **__: Any) -> Any:
        """Priors of two arms make a model of another class, since its parts are others."""
        each = priors if isinstance(priors, list | tuple) or getattr(priors, "ndim", 0) > 0 else ()
        if cls in (Binomial, Poisson) and any(map(is_of_two_arms, each)):
            return TwoArms(cls, priors, fixed_estimates, num_nodes)
        return super().__new__(cls)

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        normals = jax.random.normal(key, (drawing.NORMALS_PER_X, 1))
        return jnp.asarray(drawing.from_prior(self, hypothesis, normals) + self._zero)

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        H = jnp.asarray(shapes_of(self).as_H("H", H))
        return jnp.asarray(drawing.counts(self._from_zero, H, jnp.asarray(x)[0], jax.random.normal(key)))


@pytree
class Binomial(CountModel):
    """y_t successes in H_t trials, each with the chance x. H is 1 unless given, and the information is the sum of H.

    For two arms, each prior is a pair of rates, a `Segment` between two pairs, or a pair of independent priors. Then x,
    y and H each have two entries, and the model lacks the attributes below.

    Args:
        priors: one per hypothesis: a number; a `Segment`; a NumPyro distribution; or, without NumPyro,
            ["beta", a, b] or ["points", values, weights]. These and NumPyro's Beta are exact, and others of one arm are
            taken by quadrature.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        num_nodes: of that quadrature. A warning says when they are too few for the data.

    Attributes:
        means, concentrations, log_weights: [J, K], the components of each prior. The concentration is a + b, or 0 for
            a known value. K is 1 unless a prior has several points.

    Raises:
        InputError: if a prior reaches outside 0 to 1. Readings raise it if they are not whole numbers from 0 to H.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.Binomial([0.5, ["beta", 14, 6]])
        >>> print(f"{model.posterior(model.statistics([7, 9], 10)).means[1, 0]:.2f}")
        0.75
    """

    _conjugate, _has_trials = "beta", True
    __init__ = CountModel.__init__

    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        origin = self._zero
        return [(total + origin * exposure, x + origin), ((1 - origin) * exposure - total, (1 - origin) - x)]


@pytree
class Poisson(CountModel):
    """y_t events in an exposure of H_t, at the rate x. H is 1 unless given, and the information is the sum of H.

    The arguments and attributes are those of `Binomial`, with ["gamma", shape, rate] and NumPyro's Gamma as the exact
    priors. The concentration is that rate.

    Raises:
        InputError: if a prior reaches below 0. Readings raise it if they are negative or not whole numbers.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.Poisson([1.0, ["gamma", 6, 2]])
        >>> print(f"{model.posterior(model.statistics([4, 6], 1.0)).means[1, 0]:.2f}")
        4.00
    """

    _conjugate, _has_trials = "gamma", False
    __init__ = CountModel.__init__

    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        return [(total, x)]


class _CountSampler(Sampler):
    def prior_centres(self) -> np.ndarray:
        return (np.exp(to_host(self.model.log_weights)) * to_host(self.model.means)).sum(1, keepdims=True)


@traits_of.register
def _traits(model: CountModel) -> Traits:
    return Traits(
        work_per_draw=2**6 * model.num_hypotheses * (model.num_hypotheses + model.means.shape[-1] * 2**6),
        floats_per_belief=3 * model.num_hypotheses,
        has_exact_posteriors=True,
        has_cheap_draws=True,
        keeps_steps=False,
    )


@loss_of.register
def _loss(model: CountModel) -> Loss:
    return Loss(
        fixed_estimates=model._pinned, of_an_error=lambda: float(np.ptp(sampler_of(model).prior_centres()) ** 2)
    )


shapes_of.register(CountModel, CountShapes)
filter_of.register(CountModel, CountFilter.of)
summariser_of.register(CountModel, CountSummariser)
sampler_of.register(CountModel, _CountSampler)
simulator_of.register(CountModel, lambda model, filter, H, most_steps: CountSimulator(filter, most_steps > 1))
sample_law_of.register(CountModel, CountLaw)
limit_of.register(CountModel, lambda model: lambda information: RevealedSource(model))
sum_law_of.register(CountModel, lambda model: CountSum(model._normalised))
fixed_values_of.register(CountModel, CountValues)
predictive_of.register(CountModel, CountPredictive)
score_of.register(CountModel, lambda model: CountScore(model._normalised))
forecaster_of.register(CountModel, CountForecaster.of)
