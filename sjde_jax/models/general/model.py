"""Theorem 1 in general: any prior, any observation model, any loss."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device
from sjde_jax._core.closures import frozen, values_of
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.pytree import Opaque, assign, pytree, replace
from sjde_jax._core.types import ArrayLike, Distribution, Gains
from sjde_jax.models.base import check_hypothesis_count
from sjde_jax.models.filtering import Filter, filter_of, simulator_of
from sjde_jax.models.forecast import NO_FORECAST, Forecaster, forecaster_of
from sjde_jax.models.general.filtering import NodeFilter, NodeSimulator
from sjde_jax.models.general.forecast import NodeForecaster
from sjde_jax.models.general.inference import GeneralSummariser
from sjde_jax.models.general.losses import LOSSES
from sjde_jax.models.general.nodes import MOST_PARAMETERS
from sjde_jax.models.general.observation import Observation, additive_noise
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.general.parts import GeneralLaw, GeneralLimit, GeneralSampler, GeneralShapes
from sjde_jax.models.general.predictive import NodePredictive
from sjde_jax.models.general.priors import Prior
from sjde_jax.models.general.quadrature import NUM_RESOLUTIONS, PriorGrids
from sjde_jax.models.general.resolution import least_resolutions
from sjde_jax.models.general.score import GeneralScore
from sjde_jax.models.history import HistoryFilter
from sjde_jax.models.information import Information, limit_of, sample_law_of
from sjde_jax.models.loss import Loss, as_fixed_estimates, loss_of, squared_error
from sjde_jax.models.predictive import Predictive, predictive_of
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.score import score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.steps import MAX_STEPS
from sjde_jax.models.traits import Traits, traits_of
from sjde_jax.models.variants import SAMPLED, at_resolution, detached, resolution_for

# Quantiles stand for a posterior under any loss but the squared error. Each lies on a node, so the nodes must be so
# many resolutions finer than a mean needs them.
_FINER_RESOLUTIONS = 3


class _Default(int):
    """Tells a number that was not given from the same number given."""


_DEFAULT_PARTICLES = _Default(256)


@pytree
class GeneralModel(GeneralParameters):
    """Any model that can be simulated and has a likelihood. Its information is H_1..H_t stacked, or t if H is None.

    With one or two parameters the posteriors come from quadrature over each prior, unless `num_particles` is given.
    Otherwise, and wherever a posterior is too narrow for the nodes, they are sampled with random numbers fixed by
    `seed`. So the rule is a function of the data. The cost scores that very rule against the true x: a rough posterior
    overstates it, and never causes an early stop. It is differentiable in the weights and in H.

    Args:
        priors: one per hypothesis, each with `sample(key, sample_shape)` and `log_prob(x)`.
        observe: (key, x, H) -> y, one step for x of shape [N].
        log_likelihood: (y, x, H) -> a scalar, for one step. For a gradient in H, keep the terms that depend on H.
        loss: "squared", "absolute", or a differentiable (estimate, x) -> a scalar of at least 0.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        memory: for noise that is correlated in time. Both functions then take a last argument, `past`, whose `ys` and
            `Hs` hold this many steps, newest first; only the first `past.count` of them exist.
        num_particles: per hypothesis. Giving it turns quadrature off.
        num_moves: Metropolis moves after each resampling.
        max_steps: how many steps `update` has room for.
        seed: of the particles' random numbers.
        H_shape: the shape of one step's H. It tells a stacked design from one H for every step, where the functions
            would accept the array as either.

    Raises:
        InputError: if a prior lacks `sample` or `log_prob`, if the priors differ in size, or if a loss is no scalar.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> def observe(key, x, H):
        ...     return x[0] + jax.random.laplace(key)
        >>> def log_likelihood(y, x, H):
        ...     return -abs(y - x[0])
        >>> model = sj.GeneralModel([sj.PointMass(0.0), sj.PointMass(1.0)], observe, log_likelihood)
        >>> print(np.diff(model.posterior(model.statistics([1.5, 2.0])).log_evidence).round(3))
        [2.]
    """

    def __init__(
        self,
        priors: Sequence[Distribution],
        observe: Callable[..., Array],
        log_likelihood: Callable[..., Array],
        loss: str | Callable[[Array, Array], Array] = "squared",
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        memory: int = 0,
        num_particles: int = _DEFAULT_PARTICLES,
        num_moves: int = 4,
        max_steps: int = 1024,
        seed: int = 0,
        H_shape: Sequence[int] | None = None,
    ) -> None:
        checks.as_instance("priors", priors, Sequence, "a list with one prior per hypothesis")
        check_hypothesis_count("priors", len(priors))
        wrapped = [Prior(f"priors[{j}]", prior) for j, prior in enumerate(priors)]
        sizes = [prior.size for prior in wrapped]
        if len(set(sizes)) > 1:
            raise InputError(f"The priors have {sizes} parameters. Give them all the same number.")
        observation = Observation(
            observe, log_likelihood, checks.as_count("memory", memory, least=0, most=1024), sizes[0]
        )
        fixed = as_fixed_estimates(fixed_estimates, len(priors), sizes[0])
        assign(
            self,
            _pinned=to_device(fixed),
            _parts=Opaque((wrapped, observation, _as_loss(loss, sizes[0]), PriorGrids(wrapped))),
            _resolution=None if isinstance(num_particles, _Default) and sizes[0] <= MOST_PARAMETERS else SAMPLED,
            num_particles=int(checks.as_count("num_particles", num_particles, least=4, most=2**22)),
            num_moves=checks.as_count("num_moves", num_moves, most=1000),
            max_steps=checks.as_count("max_steps", max_steps, most=MAX_STEPS),
            seed=checks.as_count("seed", seed, least=0),
            H_shape=None if H_shape is None else tuple(checks.as_count("H_shape", n) for n in np.ravel(H_shape)),
        )

    @classmethod
    def from_function(
        cls,
        priors: Sequence[Distribution],
        f: Callable[[Array, Array], Array],
        noise: Distribution,
        *,
        ar: ArrayLike = (),
        stationary: bool = False,
        **options: Any,
    ) -> "GeneralModel":
        """The model y_t = f(x, H_t) + w_t, with w_t = sum_k ar[k] w_(t-1-k) + e_t, and e_t ~ `noise`.

        `noise` is a distribution like a prior, over one reading or all of a step's. `options` go to the constructor.
        The noise starts from rest. If it was there before the record began, pass `stationary=True`: it then has the
        same variance and correlations at every step.
        """
        checks.untraced("from_function's ar", ar)
        coefficients = checks.as_numbers("ar", ar).reshape(-1).astype(float)
        return cls(
            priors, *additive_noise(f, noise, coefficients, bool(stationary)), memory=len(coefficients), **options
        )


def _as_loss(loss: Any, size: int) -> Callable[[Array, Array], Array]:
    if not callable(loss):
        return LOSSES[checks.as_choice("loss", loss, tuple(LOSSES))]
    shape = jax.eval_shape(loss, jnp.zeros(size), jnp.zeros(size)).shape
    if shape not in ((), (1,)):
        raise InputError(f"loss(estimate, x) has shape {shape}, but must be a scalar. Sum it over the parameters.")
    return lambda estimate, x: jnp.reshape(loss(estimate, x), ())


@traits_of.register(GeneralModel)
def _traits(model: GeneralModel) -> Traits:
    count, is_squared = model.num_hypotheses, model._loss is squared_error
    work = 2**14 * count**2 * model.num_particles * model.num_moves
    # Another loss is averaged over particles even so, and they are too many to keep for millions of paths.
    is_exact = model._has_fixed_nodes and is_squared
    return Traits(
        work_per_draw=2**12 * count * len(model._grid.log_weights) if is_exact else work,
        has_exact_posteriors=is_exact,
        has_cheap_draws=is_exact,
        floats_per_belief=count * (model.num_params * (1 if is_squared else model._cloud_size) + 2),
        seed=model.seed,
    )


@resolution_for.register(GeneralModel)
def _resolution_for(model: GeneralModel, information: Callable[[], Information], bounds_losses: bool) -> int | None:
    if model._resolution is not None:
        return None
    whole, body = least_resolutions(model, information()) if model._grids.exist else (None, None)
    if whole is None and body is not None and not bounds_losses:
        whole = body
        warn(
            "The nodes of quadrature do not resolve the far tails of these priors. That does not change the decisions, "
            "but estimates there are rough, so the MSE may be large and ill known. Lighten the tails, or pass the data "
            "to sj.decide with the plan's model and weights."
        )
    if whole is not None:
        return whole if model._loss is squared_error else min(whole + _FINER_RESOLUTIONS, NUM_RESOLUTIONS - 1)
    cause = "do not resolve the posteriors at max_time" if model._grids.exist else "cannot be laid over these priors"
    warn(
        f"The nodes of quadrature {cause}, so this plan samples its posteriors. That is slow, takes more steps, "
        "and gives no lower bound. Lower max_time, or narrow the priors and their tails. Give num_particles to "
        "choose sampling yourself."
    )
    return SAMPLED


@at_resolution.register(GeneralModel)
def _at_resolution(model: GeneralModel, resolution: int | None) -> GeneralModel:
    if resolution is None:
        return model
    if resolution != SAMPLED and (model._resolution == SAMPLED or not model._grids.exist):
        raise InputError("This plan was made by quadrature, and this model samples. Give the model it was made for.")
    return replace(model, _resolution=resolution)


@detached.register(GeneralModel)
def _detached(model: GeneralModel, H: Gains) -> GeneralModel:
    priors, observation, loss, _ = model._parts.value
    if not model._closed_over(rounded(H)):
        return values_of(model)
    loss = loss if loss in LOSSES.values() else frozen(loss)
    priors = [prior.frozen() for prior in priors]
    return replace(values_of(model), _parts=Opaque((priors, observation.frozen(), loss, PriorGrids(priors))))


@filter_of.register(GeneralModel)
def _filter(
    model: GeneralModel, max_time: int = 1, *, tracks_information: bool = False, on_real_data: bool = False
) -> Filter:
    if model._has_fixed_nodes and not tracks_information:
        return NodeFilter(model, on_real_data)
    return HistoryFilter.of(model, max_time, on_real_data=on_real_data)


@forecaster_of.register(GeneralModel)
def _forecaster(model: GeneralModel, options: np.ndarray) -> Forecaster:
    if not model._has_fixed_nodes:
        raise InputError(NO_FORECAST)
    return NodeForecaster.of(model, options)


@predictive_of.register(GeneralModel)
def _predictive(model: GeneralModel) -> Predictive:
    return NodePredictive(model) if traits_of(model).has_exact_posteriors else predictive_of.dispatch(object)(model)


shapes_of.register(GeneralModel, GeneralShapes)
summariser_of.register(GeneralModel, GeneralSummariser)
sampler_of.register(GeneralModel, GeneralSampler)
simulator_of.register(GeneralModel, NodeSimulator.of)
loss_of.register(GeneralModel, lambda model: Loss(model._loss, model._pinned))
sample_law_of.register(GeneralModel, GeneralLaw)
limit_of.register(GeneralModel, lambda model: lambda information: GeneralLimit(model, None))
score_of.register(GeneralModel, GeneralScore)
