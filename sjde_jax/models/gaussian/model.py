"""The parts that the Gaussian models share. Each model adds its shapes and the law of its fixed sample."""

from typing import cast

import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.filtering import Filter, filter_of, simulator_of
from sjde_jax.models.forecast import forecaster_of
from sjde_jax.models.gaussian.forecast import GaussianForecaster
from sjde_jax.models.gaussian.information import GaussianLaw
from sjde_jax.models.gaussian.kalman import kalman_filter
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.gaussian.predictive import GaussianPredictive
from sjde_jax.models.gaussian.scalar import GaussianSum
from sjde_jax.models.gaussian.score import GaussianScore
from sjde_jax.models.gaussian.simulator import GaussianHidden, GaussianSimulator
from sjde_jax.models.gaussian.summariser import GaussianSummariser
from sjde_jax.models.information import limit_of, sample_law_of
from sjde_jax.models.likelihood import FixedValues
from sjde_jax.models.loss import Loss, loss_of
from sjde_jax.models.predictive import predictive_of
from sjde_jax.models.sampling import Sampler, sampler_of
from sjde_jax.models.score import score_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.sums import sum_law_of
from sjde_jax.models.traits import Traits, traits_of


class GaussianModel(GaussianParameters):
    """Gaussian priors, a linear model, Gaussian noise and the squared error."""


class _GaussianSampler(Sampler):
    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Array, H: Gains, memory: None) -> PyTree:
        return x, self.model._sample_reading(key, hypothesis, x, H), None

    def prior_centres(self) -> np.ndarray:
        model = to_host(self.model)
        return model._centred_means + model._origin


class GaussianValues(FixedValues):
    """For a model whose signal is x itself."""

    def tracking(self, filter: Filter) -> Filter:
        return replace(filter, keeps_likelihood=True)

    def hidden(self, xs: Array, seeds: Array) -> GaussianHidden:
        return GaussianHidden(xs, None, seeds)

    def standardised(self, information: Array, xs: np.ndarray) -> np.ndarray:
        model = to_host(self.model)
        signals = model._read(information / model._deviation, xs - model._origin[:, None])
        return 2**0.5 * np.r_[signals.real, signals.imag] if model.is_complex else signals


def _law(model: GaussianModel) -> GaussianLaw:
    return cast(GaussianLaw, sample_law_of(model))


@traits_of.register
def _traits(model: GaussianModel) -> Traits:
    return Traits(
        work_per_draw=_law(model).work_per_draw,
        floats_per_belief=model.num_hypotheses * (model.num_params + 2),
        has_exact_posteriors=True,
        has_cheap_draws=True,
        keeps_steps=False,
        has_innovations=True,
        has_linear_filter=True,
    )


@loss_of.register
def _loss(model: GaussianModel) -> Loss:
    def of_an_error() -> float:
        return float(abs_squared(to_host(model)._centred_means).sum(1).max())

    return Loss(fixed_estimates=model._pinned, of_an_error=of_an_error)


filter_of.register(GaussianModel, kalman_filter)
summariser_of.register(GaussianModel, GaussianSummariser)
sampler_of.register(GaussianModel, _GaussianSampler)
simulator_of.register(GaussianModel, lambda model, filter, H, most_steps: GaussianSimulator.of(filter, most_steps > 1))
limit_of.register(GaussianModel, lambda model: _law(model).limit)
sum_law_of.register(GaussianModel, lambda model: GaussianSum(model) if model._is_scalar else None)
predictive_of.register(GaussianModel, GaussianPredictive)
score_of.register(GaussianModel, GaussianScore)
forecaster_of.register(GaussianModel, GaussianForecaster.of)
