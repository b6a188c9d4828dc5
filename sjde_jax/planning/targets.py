"""Target operating points, and their form as linear bounds."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.closures import values_of
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.cost.operating_point import OperatingPoint
from sjde_jax.decision.weights import Weights, unchecked

# Each kind of target, and the field of an operating point that it bounds.
KINDS = {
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

    The attributes hold the same as arrays, with infinity for no bound.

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

    def __init__(
        self,
        error: Annotated[ArrayLike, "J"] | None = None,
        mse: Annotated[ArrayLike, "J"] | None = None,
        mse_if_correct: Annotated[ArrayLike, "J"] | None = None,
        estimation_costs: Annotated[ArrayLike, "J J"] | None = None,
    ) -> None:
        given = zip(KINDS, (error, mse, mse_if_correct, estimation_costs), strict=True)
        assign(self, **{kind: _as_traceable_limits(kind, value) for kind, value in given})
        known = values_of(self)
        if np.any(np.isfinite(known.error) & (np.asarray(known.error) > 1)):
            raise InputError(f"error = {values_of(error)} exceeds 1. Give probabilities, not percentages.")
        if not any(np.isfinite(getattr(known, kind)).any() for kind in KINDS):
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


class Directions(NamedTuple):
    """Bound k holds when the cost under the weights (a[k], b[k]) is at most 1."""

    a: np.ndarray
    b: np.ndarray

    def weights(self, multipliers: np.ndarray) -> Weights:
        return unchecked(multipliers @ self.a, (multipliers[:, None, None] * self.b).sum(0))


class Bounds:
    """The finite bounds of some targets, one after another."""

    def __init__(self, targets: Targets, num_hypotheses: int) -> None:
        checks.as_instance("targets", targets, Targets, "sj.Targets(error=..., mse=...)")
        self.targets, self._count = targets, num_hypotheses
        self.entries: list[tuple[str, tuple[int, ...]]] = []
        limits = []
        for kind in KINDS:
            shape = (num_hypotheses,) * (2 if kind == "estimation_costs" else 1)
            given = np.asarray(getattr(targets, kind))
            given = np.full(shape, given) if given.ndim == 0 else given
            checks.with_shape(
                f"targets.{kind}", given, shape, "one bound or None per hypothesis, or one number for all"
            )
            for index in map(tuple, np.argwhere(np.isfinite(given)).tolist()):
                self.entries.append((kind, index))
                limits.append(given[index])
        self.limits = np.array(limits)
        self.names = [kind + "".join(f"[{k}]" for k in index) for kind, index in self.entries]

    def limits_in(self, targets: Targets) -> Array:
        """The same limits, from targets that may be traced."""
        given = {kind: jnp.asarray(getattr(targets, kind)) for kind in KINDS}
        return jnp.stack([given[kind][index[: given[kind].ndim]] for kind, index in self.entries])

    def are(self, kind: str) -> np.ndarray:
        return np.array([entry[0] == kind for entry in self.entries])

    def directions(self, factors: Any = 1.0) -> Directions:
        """For the bounds multiplied by `factors`."""
        count = self._count
        a, b = np.zeros((len(self.limits), count)), np.zeros((len(self.limits), count, count))
        for k, ((kind, index), limit) in enumerate(zip(self.entries, self.limits * factors, strict=True)):
            if kind == "error":
                a[k][index] = 1 / limit
            elif kind == "mse_if_correct":  # E_i[loss 1{d = i}] <= m P_i(d = i), with P_i(d = i) = 1 - P_i(error)
                a[k][index], b[k][index * 2] = 1, 1 / limit
            else:
                b[k][index] = 1 / limit
        return Directions(a, b)

    def multipliers_in(self, weights: Weights) -> dict[str, float]:
        """Each bound's multiplier, by its name, in weights that were made from them."""
        (a, b), given = self.directions(), np.r_[np.asarray(weights.a), np.asarray(weights.b).ravel()]
        directions = np.c_[a, b.reshape(len(a), -1)]
        lengths = np.linalg.norm(directions, axis=1)
        shares = np.linalg.lstsq((directions / lengths[:, None]).T, given)[0]
        return dict(zip(self.names, shares / lengths, strict=True))

    def read(self, point: OperatingPoint) -> tuple[np.ndarray, np.ndarray]:
        """What the point achieves on each bound, and its standard error, as multiples of the bound."""
        values, stderrs = (
            np.array([np.asarray(getattr(point, KINDS[kind] + suffix))[index] for kind, index in self.entries])
            for suffix in ("", "_stderr")
        )
        return values / self.limits, stderrs / self.limits

    def table(self, point: OperatingPoint) -> list[dict[str, Any]]:
        values, stderrs = self.read(point)
        return [
            {"bound": name, "target": float(limit), "achieved": float(value * limit), "stderr": float(stderr * limit)}
            for name, limit, value, stderr in zip(self.names, self.limits, values, stderrs, strict=True)
        ]
