"""A plan under `jax.grad`. The search runs on the values behind the tracers, and the gradient is attached to it."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.tree_util import Partial

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, quietly, rounded, to_host
from sjde_jax._core.closures import closes_over_tracers, frozen, hoisted, values_of
from sjde_jax._core.derivatives import first_order_only, with_gradients
from sjde_jax._core.errors import warn
from sjde_jax._core.pytree import Opaque, replace
from sjde_jax._core.seeds import ANY_KEY, fold
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Gains, PyTree, Seed
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.models.base import Model
from sjde_jax.models.shapes import shapes_of
from sjde_jax.planning.boundaries.gradient import Terms, replicates
from sjde_jax.planning.boundaries.prices import Fitted, Multipliers, measured_multipliers, prices_of
from sjde_jax.planning.exact.gradient import exact_gradients, exact_multipliers
from sjde_jax.planning.targets import Targets
from sjde_jax.sequential.designs import Design, RandomDesign
from sjde_jax.sequential.rules.on_the_sum import SumBoundary

_MULTIPLIERS, _PATHS = range(2)  # the seed's branches
_ROUGH = 0.2  # a relative standard error
_SECOND_ORDER = "A plan's mean time has no second derivatives here. Take differences of its gradient instead."


class Gradient(NamedTuple):
    """The gradient of a plan's mean time, shaped like the model and like the design, with its standard errors.

    `design` is None for a design that is a function, or for a model that takes no H or a number of trials.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 1.0, 20, stop_on="readings")
        >>> print(f"{plan.gradient(jax.random.key(0)).design.item():.0f}")
        -7
    """

    model: Model
    model_stderr: Model
    design: Array | None
    design_stderr: Array | None


def detached_design(design: DesignLike, max_time: int) -> DesignLike:
    """The very same object, unless it is traced."""
    if not callable(design):
        return values_of(design)
    with contextlib.suppress(TypeError, jax.errors.JAXIndexError):  # `as_design` says what is wrong with it
        if closes_over_tracers(lambda key: design(key, max_time), ANY_KEY):
            return frozen(design)
    return design


@quietly()
def terms_of(model: Model, design: DesignLike, detached_model: Model, checked: Design) -> Terms:
    """For a model and a design as the user gave them, of which the last two arguments are the values."""
    seed = np.zeros(2, np.uint32)
    if isinstance(checked, RandomDesign):
        Hs_of = hoisted(Partial(_drawn_path, replace(checked, function=Opaque(design)), model), seed)
    elif callable(design):
        Hs = shapes_of(model).as_H("design", design(jax.random.key(0), checked.max_time), checked.max_time)
        Hs_of = Partial(_known_path, Hs)
    else:
        H, is_stacked = shapes_of(model).as_known_design(cast(ArrayLike, design), checked.max_time)
        Hs_of = Partial(_known_path, None if H is None else H[: checked.max_time] if is_stacked else H[None])
    return Terms.of(model, Hs_of, detached_model, checked)


def _drawn_path(design: RandomDesign, model: Model, seed: Seed) -> Array:
    return design.paths(model, seed[None])[0]


def _known_path(Hs: Gains, seed: Seed) -> Gains:
    return Hs


def multipliers_of(seed: Seed, fitted: Fitted, trials: int) -> Multipliers:
    is_exact = isinstance(fitted.rule, SumBoundary)
    return exact_multipliers(fitted) if is_exact else measured_multipliers(seed, fitted, trials)


def mean_times(
    seed: Seed,
    fitted: Fitted,
    targets: Targets,
    terms: Terms | None,
    trials: int,
    tick: Callable[[], object],
    is_lone: bool = True,
) -> tuple[Array, float]:
    """The mean time once for each independent estimate of its gradient, and the relative error that those share.

    A gradient that `is_lone` comes with no standard error, so its noise is warned of too.
    """
    multipliers = multipliers_of(fold(seed, _MULTIPLIERS), fitted, trials)
    is_exact = isinstance(fitted.rule, SumBoundary)
    traced, gradients = list[Array](), list[np.ndarray]()
    if not is_concrete(targets):
        traced.append(fitted.bounds.limits_in(targets))
        gradients.append(np.tile(-prices_of(fitted, multipliers).values, (REPLICATES, 1)))
    if terms is not None and terms.law is not None and is_exact:
        leaves, found = exact_gradients(fitted, fitted.rule, terms.law, terms.Hs_of(seed))
        traced, gradients = traced + leaves, gradients + [np.stack([one] * REPLICATES) for one in found]
    elif terms is not None and multipliers.values.any():
        in_steps = rounded(fitted.bounds.directions().weights(multipliers.values))
        leaves, found = replicates(fold(seed, _PATHS), fitted, in_steps, terms, trials // 2, tick)
        traced, gradients = traced + leaves, gradients + found
    error = np.hypot(multipliers.relative_error, max(map(_relative_error, gradients), default=0) * is_lone)
    if error > _ROUGH:
        size = f"known only to {error:.0%}" if error < 1 else "not known, and nor is its sign"
        advice = "With so few counts, the mean time moves in jumps" if is_exact else "Raise num_draws or num_trials"
        warn(f"This gradient's scale is {size}. {advice}.")
    times = with_gradients(np.full(REPLICATES, fitted.mean_time), traced, gradients)
    return first_order_only(times, traced, _SECOND_ORDER), multipliers.relative_error


def _relative_error(estimates: np.ndarray) -> float:
    """Of the length of their mean, once the part of that length which is noise has been taken out."""
    estimates = to_host(estimates).reshape(len(estimates), -1)
    mean, count = estimates.mean(0), len(estimates)
    if not estimates.var(0).any():
        return 0.0
    along = (estimates @ mean.conj()).real / np.linalg.norm(mean)
    square = np.linalg.norm(mean) ** 2 - estimates.var(0, ddof=1).sum() / count
    return float(np.sqrt(along.var(ddof=1) / count / square)) if square > 0 else np.inf


def gradient_of(seed: Seed, fitted: Fitted, design: DesignLike, trials: int, tick: Callable[[], object]) -> Gradient:
    def times(model: Model, H: Gains) -> tuple[Array, float]:
        terms = terms_of(model, design if H is None else H, fitted.model, fitted.design)
        return mean_times(seed, fitted, fitted.bounds.targets, terms, trials, tick, is_lone=False)

    is_fixed = design is None or callable(design) or not shapes_of(fitted.model).is_smooth_in_H
    H = None if is_fixed else rounded(checks.as_numbers("design", design, allow_complex=True))
    found, share = jax.jacrev(times, (0, 1), has_aux=True)(fitted.model, H)

    def mean(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.mean(0), to_host(tree))

    def stderr(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.hypot(x.std(0, ddof=1) / len(x) ** 0.5, share * abs(x.mean(0))), to_host(tree))

    return Gradient(mean(found[0]), stderr(found[0]), mean(found[1]), stderr(found[1]))
