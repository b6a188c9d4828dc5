"""Every question that another layer asks of a model. Nothing outside `models/` knows what kind of model it has.

`inputs` checks a user's arguments against a model, `information` measures designs, and `storage` writes models down.
"""

from collections.abc import Callable

import jax
import numpy as np

from sjde_jax._core.arrays import is_concrete, quietly, real_dtype, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models.base import Model, Statistics, Traits
from sjde_jax.models.belief import Evidence, Pinned, Source
from sjde_jax.models.filtering import Filter, Simulator
from sjde_jax.models.forecast import Forecaster
from sjde_jax.models.history import Information, Steps
from sjde_jax.models.known import KnownParameters
from sjde_jax.models.score import Score
from sjde_jax.models.stepwise import StepwiseSimulator
from sjde_jax.models.sums import SumLaw


def traits(model: Model) -> Traits:
    return model._traits


def labels(model: Model) -> tuple[str, ...] | None:
    """The names of the hypotheses, if `fit` or a problem file gave them any."""
    return getattr(model, "labels", None)


def hypothesis_names(model: Model) -> tuple[str, ...]:
    return labels(model) or tuple(f"H{j}" for j in range(model.num_hypotheses))


def channels(model: Model) -> tuple[str, ...] | None:
    """The names of a step's readings, if `fit` or a problem file gave them any."""
    names = getattr(model, "channels", None)
    return names if isinstance(names, tuple) and all(isinstance(name, str) for name in names) else None


def loss(model: Model) -> Callable[[Array, Array], Array]:
    """(estimate, x) -> the loss, for one path."""
    return model._loss


def fixed_estimates(model: Model) -> Pinned | None:
    """As the user gave them."""
    return model._pinned


def evidence(model: Model, stats: Statistics) -> Evidence:
    return model._evidence(stats)


def review(model: Model, stats: Statistics) -> None:
    """Raises or warns if concrete statistics are not this model's, or give a posterior that cannot be trusted."""
    model._review(model._check_stats(stats))


def why_undetermined(model: Model, information: Callable[[], Information]) -> str | None:
    """What this information leaves undetermined, so that no rule could stop on it. None if there is nothing."""
    with quietly():
        return model._why_undetermined(information)


def needs_double(model: Model, ys: Array) -> bool:
    """Whether readings [steps, ...] would lose their signal in JAX's precision, and the model can run in double."""
    return real_dtype() == np.float32 and is_concrete(model, ys) and model._needs_double(np.asarray(ys))


def prior_centres(model: Model) -> np.ndarray:
    """[J, N], roughly."""
    return model._prior_centres()


def error_loss(model: Model) -> float:
    """About the loss of a wrong decision, where even the priors' means say so. An unseen error may cost this much."""
    return model._error_loss()


def held(model: Model, H: Gains) -> Model:
    """The very same model, unless `grad` is tracing it; then the values behind it. `H` is an example of one step's."""
    return model._held(H)


def level_for(model: Model, information: Callable[[], Information]) -> int | None:
    """Of fixed nodes that make the posteriors exact up to this information, or `SAMPLED`, with a warning, if none do.

    None if the model has no such choice.
    """
    return model._level_for(information)


def at_level(model: Model, level: int | None) -> Model:
    return model if level is None else model._at_level(level)


def score(model: Model) -> Score:
    """Raises if the model has no likelihood."""
    return model._score()


def forecaster(model: Model, options: Array) -> Forecaster:
    """For a menu's options, in the model's standard shape. Raises if the model has none."""
    with quietly():
        return to_host(model)._forecaster(to_host(options))


def reading_shape(model: Model, H: Gains) -> tuple[int, ...]:
    return model._reading(H).shape


def sum_law(model: Model) -> SumLaw | None:
    """If one sum of the readings is sufficient, so that a plan can be solved exactly."""
    return model._sum_law()


def with_known_parameters(model: Model, xs: Array, hypotheses: Array) -> Model:
    """To make data with. Its hypothesis j reads `xs[j]` as the model does under `hypotheses[j]`."""
    return KnownParameters(model, xs, hypotheses)


def source(
    model: Model,
    information: Information | None,
    *,
    means: bool,
    unlimited: bool = False,
    prepared: bool = True,
    lifted: bool = False,
) -> Source:
    """Draws for the cost: at this information, or if `unlimited`, at that repeated without end.

    Information that is not yet `prepared` may be `lifted`, for the sake of a gradient in it.
    """
    if not prepared and isinstance(information, Steps) and model._closed_over(information.example):
        raise InputError(
            "The cost cannot be traced in a GeneralModel's priors, noise or functions. Pass what varies through H, or "
            "differentiate the mean_time of a plan that stops on the readings."
        )
    build = _portable_source if model._traits.runs_in_numpy else _source
    return build(model, information, means=means, unlimited=unlimited, prepared=prepared, lifted=lifted)


def _source(model: Model, information: PyTree, *, means: bool, unlimited: bool, prepared: bool, lifted: bool) -> PyTree:
    if not (prepared or information is None):
        information = model._lifted(information) if lifted else model._prepared(information)
    return model._limit_source(information) if unlimited else model._source(information, means)


_portable_source = portable(_source)


def filter_of(model: Model, max_time: int, *, tracks_information: bool, watches: bool) -> Filter:
    """For runs of up to `max_time` steps. One that `watches` reports outliers, which simulated data do not have."""
    return model._filter(max_time, tracks_information, watches)


def simulator_of(
    model: Model, filter: Filter, truth: Model | None, Hs: tuple[Gains, Gains], most_steps: int
) -> Simulator:
    """Draws from `truth`, or else from the model. `Hs` are examples for both, and `most_steps` may be read at once."""
    if truth is None and (own := model._simulator(filter, most_steps)) is not None:
        return own
    truth = model if truth is None else truth
    reading, true_reading = model._reading(Hs[0]), truth._reading(Hs[1])
    if true_reading.size != reading.size or (true_reading.dtype.kind == "c" and reading.dtype.kind != "c"):
        raise InputError(
            f"truth gives {true_reading.dtype} readings of shape {true_reading.shape}, which model cannot take."
        )
    reading = jax.ShapeDtypeStruct(reading.shape, jax.numpy.result_type(reading.dtype, float))
    steps = most_steps if model._traits.keeps_steps else 1
    return StepwiseSimulator(truth, filter, np.asarray(to_host(model)._origin), reading, steps)
