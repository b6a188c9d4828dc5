"""Targets as a list of bounds, each of which is linear in a rule's errors and losses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array
from sjde_jax.cost.operating_point import OperatingPoint
from sjde_jax.decision.stated import Stated, StatedWeights
from sjde_jax.decision.weights import Weights, combined_cost, unchecked
from sjde_jax.planning.targets import FIGURES, Targets
from sjde_jax.planning.worst_case.layout import StatedLayout

_MOST_STDERRS = 6  # that any verdict adds


class Bound(NamedTuple):
    """Under this truth, this figure is at most the limit."""

    truth: int  # the number of the hypothesis whose prior makes the data
    figure: str  # one of `FIGURES`
    limit: float
    decision: int | None = None  # for a figure that counts only the paths which take it
    rows: tuple[int, ...] = ()  # of a layout, for an error at stated values. The first has the bound's price

    @property
    def place(self) -> tuple[int, ...]:
        """Into the figure's array."""
        return (self.truth,) if self.decision is None else (self.truth, self.decision)

    @property
    def name(self) -> str:
        return self.figure + "".join(f"[{k}]" for k in self.place)

    def found_in(self, fields: Mapping[str, Any]) -> tuple[float, float]:
        """Its figure and the standard error, from the fields of an operating point.

        Among several rows it is the largest figure, with an error that takes its upper limit above all of theirs.
        """
        if self.rows:
            values, stderrs = (fields["stated_probs" + end][list(self.rows)] for end in ("", "_stderr"))
            return values.max(), (stderrs - (values.max() - values) / _MOST_STDERRS).max()
        value, stderr = (np.asarray(fields[FIGURES[self.figure] + end])[self.place] for end in ("", "_stderr"))
        return value, stderr


class Directions(NamedTuple):
    """Bound k holds when the cost under the weights (a[k], b[k]) is at most 1."""

    a: np.ndarray
    b: np.ndarray
    stated: Stated | None = None  # whose truths then follow the priors in each row of a

    def weights(self, multipliers: np.ndarray) -> Weights:
        a, b = multipliers @ self.a, (multipliers[:, None, None] * self.b).sum(0)
        return unchecked(a, b) if self.stated is None else StatedWeights.of(a, b, self.stated)

    def costs(self, decision_probs: Array, estimation_costs: Array, stated: Array | None = None) -> Array:
        """[..., bounds], at an operating point and its errors under the stated truths."""
        count = self.b.shape[-1]
        found = combined_cost(unchecked(self.a[:, :count], self.b), decision_probs, estimation_costs)
        return found if stated is None else found + self.a[:, count:] @ stated


class Bounds(Sequence[Bound]):
    """The finite bounds of some targets, one after another. With a layout, an error at stated values is several."""

    def __init__(self, targets: Targets, num_hypotheses: int, layout: StatedLayout | None = None) -> None:
        checks.as_instance("targets", targets, Targets, "sj.Targets(error=..., mse=...)")
        self.targets, self.layout, self._count = targets, layout, num_hypotheses
        self._each = list[Bound]()
        for figure in FIGURES:
            shape = (num_hypotheses,) * (2 if figure == "estimation_costs" else 1)
            given = np.asarray(getattr(targets, figure))
            given = np.full(shape, given) if given.ndim == 0 else given
            meaning = "one bound or None per hypothesis, or one number for all"
            for index in np.argwhere(
                np.isfinite(checks.with_shape(f"targets.{figure}", given, shape, meaning))
            ).tolist():
                self._each.append(Bound(index[0], figure, given[tuple(index)], index[1] if index[1:] else None))
        _check_at(targets, self._each, num_hypotheses)
        self.sizes = np.ones(len(self))  # each bound's share of its target
        self._stated = layout.priced if layout else None
        if layout is not None:
            self._split(layout)
        self.limits, self.names = np.array([bound.limit for bound in self]), [bound.name for bound in self]

    def _split(self, layout: StatedLayout) -> None:
        hypotheses, each = layout.hypotheses, list(zip(layout.groups, layout.aims, layout.sizes, strict=True))
        parts = list[tuple[Bound, float]]()
        for bound in self._each:
            own = [one for one in each if hypotheses[one[0][0]] == bound.truth and bound.figure == "error"]
            parts += [(bound._replace(limit=aim * bound.limit, rows=rows), size) for rows, aim, size in own]
            parts += [] if own else [(bound, 1.0)]
        self._each, self.sizes = [bound for bound, _ in parts], np.array([size for _, size in parts])

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, k: Any) -> Any:
        return self._each[k]

    def limits_in(self, targets: Targets) -> Array:
        """The same limits, from targets that may be traced."""
        given = {figure: jnp.asarray(getattr(targets, figure)) for figure in FIGURES}
        return jnp.stack([given[bound.figure][bound.place[: given[bound.figure].ndim]] for bound in self])

    def are(self, figure: str) -> np.ndarray:
        return np.array([bound.figure == figure for bound in self])

    def directions(self, factors: Any = 1.0) -> Directions:
        """For the bounds multiplied by `factors`."""
        truths = self._count + (len(self._stated.hypotheses) if self._stated else 0)
        a, b = np.zeros((len(self), truths)), np.zeros((len(self), self._count, self._count))
        for k, (bound, limit) in enumerate(zip(self, self.limits * factors, strict=True)):
            i = bound.truth
            if bound.figure == "error":
                a[k, self._count + bound.rows[0] if bound.rows else i] = 1 / limit
            elif bound.figure == "mse_if_correct":
                # E_i[loss 1{d = i}] <= m P_i(d = i), with P_i(d = i) = 1 - P_i(error)
                a[k, i], b[k, i, i] = 1, 1 / limit
            else:
                b[k][bound.place] = 1 / limit
        return Directions(a, b, self._stated)

    def multipliers_in(self, weights: Weights) -> dict[str, float]:
        """Each bound's multiplier, by its name, in weights that were made from them."""
        (a, b, _), given = self.directions(), np.r_[np.asarray(weights.a), np.asarray(weights.b).ravel()]
        directions = np.c_[a, b.reshape(len(a), -1)]
        lengths = np.linalg.norm(directions, axis=1)
        shares = np.linalg.lstsq((directions / lengths[:, None]).T, given)[0]
        return dict(zip(self.names, shares / lengths, strict=True))

    def read(self, point: OperatingPoint) -> tuple[np.ndarray, np.ndarray]:
        """What the point achieves on each bound, and its standard error, as multiples of the bound."""
        values, stderrs = np.transpose([bound.found_in(vars(point)) for bound in self])
        return values / self.limits, stderrs / self.limits

    def table(self, point: OperatingPoint) -> list[dict[str, Any]]:
        values, stderrs = self.read(point)
        return [
            {"bound": name, "target": float(limit), "achieved": float(value * limit), "stderr": float(stderr * limit)}
            for name, limit, value, stderr in zip(self.names, self.limits, values, stderrs, strict=True)
        ]


def _check_at(targets: Targets, bounds: list[Bound], count: int) -> None:
    if targets.at is not None and len(targets.at) != count:
        raise InputError(
            f"targets.at has {len(targets.at)} entries, but there are {count} hypotheses. Give one for each, with None "
            "for the average over its prior."
        )
    bounded = {bound.truth for bound in bounds if bound.figure == "error"}
    for i in (i for i, values in enumerate(targets.at or ()) if values and i not in bounded):
        raise InputError(f"targets.at[{i}] states values, but error[{i}] has no bound to hold there. Give it one.")


def refuse_stated(targets: Targets | None, name: str) -> None:
    if getattr(targets, "at", None) is not None:
        raise InputError(
            f"{name} takes only averages over the priors, not targets with at=. Drop that, or use sj.plan."
        )
