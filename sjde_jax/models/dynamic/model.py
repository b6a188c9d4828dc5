"""`Drifting` and `CorrelatedNoise`, which add to one set of dynamics and so compose in either order."""

from typing import Annotated, Any, cast

from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.models.base import Model
from sjde_jax.models.dynamic.drawing import DynamicSampler, DynamicSimulator
from sjde_jax.models.dynamic.filtering import DynamicFilter
from sjde_jax.models.dynamic.information import DynamicLaw
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.dynamic.predictive import DynamicPredictive
from sjde_jax.models.dynamic.score import DynamicScore
from sjde_jax.models.dynamic.statistics import DynamicSummariser
from sjde_jax.models.filtering import filter_of, simulator_of
from sjde_jax.models.forecast import Forecaster, forecaster_of
from sjde_jax.models.information import limit_of, sample_law_of
from sjde_jax.models.loss import loss_of
from sjde_jax.models.predictive import predictive_of
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.score import score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.traits import Traits, traits_of

_WORK_PER_PRODUCT = 2**11  # in one draw of the cost, which takes a record of about a hundred steps through the filter


@pytree
class Drifting(DynamicParameters):
    """A Gaussian model whose x moves: x_1 comes from the prior, and x_(t+1) = transition @ x_t + process noise.

    The estimate is of x at the stop. The order of the steps matters, so the information is H_1..H_t stacked, or t for a
    model that takes no H.

    Args:
        model: any of the Gaussian models, which may have `CorrelatedNoise`.
        transition: a scalar, a diagonal [N] or a matrix [N, N]; or one of those for each hypothesis.
        process_cov: the covariance of the process noise, in the same forms. Without it, x moves about its prior's
            mean, and the noise is whatever keeps each prior for all t.

    Raises:
        InputError: if the model is not Gaussian, a shape is wrong, or the transition cannot keep a prior.

    Examples:
        >>> import sjde_jax as sj
        >>> fading = sj.Drifting(sj.LinearGaussian(means=[0, 0], covs=[0, 2]), transition=0.9)
        >>> print(f"{fading.posterior(fading.statistics([1.0] * 50, 1.0)).mmse[1]:.3f}")
        0.418
    """

    def __init__(
        self,
        model: Model,
        transition: Annotated[ArrayLike, "J N N"],
        process_cov: Annotated[ArrayLike, "J N N"] | None = None,
    ) -> None:
        self._wrap(model, "transition")
        self._set_drift(transition, process_cov)


@pytree
class CorrelatedNoise(DynamicParameters):
    """A Gaussian model whose noise is autoregressive: w_t = ar[0] w_(t-1) + ar[1] w_(t-2) + ... + white noise.

    The noise is stationary from the first step, and its variance is still the model's `noise_var`. The information is
    as for `Drifting`.

    Args:
        model: any of the Gaussian models, which may be `Drifting`.
        ar: up to 64 coefficients, which all of a step's readings share; or a row of them for each hypothesis.

    Raises:
        InputError: if the model is not Gaussian, a shape is wrong, or the noise would not be stationary.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.CorrelatedNoise(sj.LinearGaussian(means=[0, 1], covs=0), ar=[0.8])
        >>> log_evidence = model.posterior(model.statistics([1.0] * 10, 1.0)).log_evidence
        >>> print(f"{log_evidence[1] - log_evidence[0]:.2f}")  # white noise would give 5
        1.00
    """

    def __init__(self, model: Model, ar: Annotated[ArrayLike, "J p"]) -> None:
        self._wrap(model, "ar")
        self._set_ar(ar)


@traits_of.register
def _traits(model: DynamicParameters) -> Traits:
    state = model.num_params * (2 + model._ar.shape[1])  # with about as many readings as coordinates
    return traits_of(model.gaussian_model)._replace(
        work_per_draw=_WORK_PER_PRODUCT * model.num_hypotheses**2 * state * model.num_params / model._num_blocks,
        keeps_steps=True,
        has_linear_filter=False,
        x_moves=model.transition is not None,
    )


@forecaster_of.register
def _no_forecast(model: DynamicParameters, options: Array) -> Forecaster:
    raise InputError("A menu cannot serve a model with drift or correlated noise. Plan for a known or a random design.")


shapes_of.register(DynamicParameters, lambda model: shapes_of(model.gaussian_model))
loss_of.register(DynamicParameters, lambda model: loss_of(model.gaussian_model))
filter_of.register(DynamicParameters, DynamicFilter.of)
summariser_of.register(DynamicParameters, DynamicSummariser)
sampler_of.register(DynamicParameters, DynamicSampler)
simulator_of.register(DynamicParameters, DynamicSimulator.of)
sample_law_of.register(DynamicParameters, DynamicLaw)
limit_of.register(DynamicParameters, lambda model: DynamicLaw(model).limit)
predictive_of.register(DynamicParameters, DynamicPredictive)
score_of.register(DynamicParameters, cast(Any, DynamicScore))
