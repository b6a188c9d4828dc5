"""Target operating points, as users give them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.closures import values_of
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import ArrayLike
from sjde_jax.planning.worst_case.values import as_at

# Each figure that a target may bound, and the field of an operating point that holds it.
FIGURES = {
    "error": "error_probs",
    "mse": "mse",
    "mse_if_correct": "mse_if_correct",
    "estimation_costs": "estimation_costs",
}


@pytree
class Targets:
    """Upper bounds on an operating point. Each is one number for all hypotheses, or a list with None for no bound.

    Args:
        error: [J], on P_i(d != i).
        mse: [J], on E_i[loss], whatever is decided.
        mse_if_correct: [J], on E_i[loss | d = i].
        estimation_costs: [J, J], on the paper's terms E_i[loss 1{d = j}].
        at: for each hypothesis, the values of x at every one of which its `error` must hold: one or several values, a
            `Segment`, or a list of both. None is the average over its prior, which the other bounds and the mean time
            always are. Only `plan` takes this.

    The attributes hold the bounds as arrays, with infinity for no bound.

    Raises:
        InputError: if there is no bound, a bound is not positive, or an error rate is above 1.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.Targets(error=[0.01, None], mse=0.5).error)
        [0.01  inf]
    """

    error: np.ndarray
    mse: np.ndarray
    mse_if_correct: np.ndarray
    estimation_costs: np.ndarray
    at: tuple[Any, ...] | None

    def __init__(
        self,
        error: Annotated[ArrayLike, "J"] | None = None,
        mse: Annotated[ArrayLike, "J"] | None = None,
        mse_if_correct: Annotated[ArrayLike, "J"] | None = None,
        estimation_costs: Annotated[ArrayLike, "J J"] | None = None,
        *,
        at: Sequence[Any] | None = None,
    ) -> None:
        given = zip(FIGURES, (error, mse, mse_if_correct, estimation_costs), strict=True)
        assign(self, **{figure: _as_traceable_limits(figure, value) for figure, value in given}, at=as_at(at))
        known = values_of(self)
        if np.any(np.isfinite(known.error) & (np.asarray(known.error) > 1)):
            raise InputError(f"error = {values_of(error)} exceeds 1. Give probabilities, not percentages.")
        if not any(np.isfinite(getattr(known, figure)).any() for figure in FIGURES):
            raise InputError("Targets holds no bound. Give at least one, such as error=[0.01, 0.05].")


def _as_traceable_limits(name: str, value: Any) -> Any:
    limits = _as_limits(name, values_of(value))
    if checks.is_concrete(value):
        return limits
    return jnp.asarray(jax.tree.map(lambda x: np.inf if x is None else x, value, is_leaf=lambda x: x is None), float)


def _as_limits(name: str, value: Any) -> np.ndarray:
    if isinstance(value, Mapping | str):
        raise InputError(f"{name} must be a plain number or a list of them, with None for no bound.")
    if np.ma.is_masked(value):
        raise InputError(f"{name} is masked. Write None for no bound.")
    entries = np.array(value.tolist() if hasattr(value, "tolist") else value, object)
    is_free = np.vectorize(lambda entry: entry is None or (isinstance(entry, float) and entry == np.inf), [bool])(
        entries
    )
    limits = checks.as_numbers(name, np.where(is_free, 1.0, entries).tolist())
    return np.where(is_free, np.inf, checks.positive(name, limits)).astype(float)
