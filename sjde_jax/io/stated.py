"""Stated values in files: a target's, the weights on them, and a plan's worst case."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import to_device
from sjde_jax._core.pytree import assign
from sjde_jax.decision.stated import Stated, StatedWeights
from sjde_jax.decision.weights import Weights
from sjde_jax.io.fields import array, figure, require
from sjde_jax.models.segment import Segment
from sjde_jax.planning.worst_case.figures import WorstCase

_MISFIT = "its stated values' arrays do not fit together"


def at_from(stored: list[Any] | None) -> list[Any] | None:
    def part(item: Any) -> Any:
        if isinstance(item, dict) and "start" in item:
            return Segment(array(item, "start"), array(item, "end"))
        return array({"at": item}, "at")

    return stored and [parts and tuple(map(part, parts)) for parts in stored]


def stated_of(weights: Weights) -> dict[str, Any] | None:
    return vars(weights._stated) | {"shares": weights._shares} if isinstance(weights, StatedWeights) else None


def with_stated_from(weights: Weights, stored: dict[str, Any] | None, size: int) -> Weights:
    if stored is None:
        return weights
    starts, steps, points = (array(stored, name).reshape(-1, size) for name in ("starts", "steps", "points"))
    knots, shares = array(stored, "knots"), array(stored, "shares", checks.non_negative)
    knots, count = knots.reshape(len(starts), -1) if len(starts) else np.zeros((0, 2)), len(weights.a)
    hypotheses = tuple(checks.as_count("hypotheses", j, least=0, most=count - 1) for j in stored["hypotheses"])
    require(starts.shape == steps.shape and len(hypotheses) == knots.size + len(points) == len(shares) - count, _MISFIT)
    require(np.all(np.diff(knots) > 0) and np.all(knots[:, [0, -1]] == [0, 1]), _MISFIT)
    stated = Stated(*(checks.as_floats(x, x.dtype.kind == "c") for x in (starts, steps, knots, points)), hypotheses)  # type: ignore[call-arg, arg-type]
    own = to_device({"_stated": stated, "_shares": checks.as_floats(shares)})
    return assign(object.__new__(StatedWeights), a=weights.a, b=weights.b, **own)


def worst_from(stored: dict[str, Any], count: int) -> WorstCase:
    """Its values are only reported, and are blank for a hypothesis that has none."""

    def number(x: Any) -> Any:
        return (
            complex(*(figure(x, part) for part in ("real", "imag"))) if isinstance(x, dict) else figure({"x": x}, "x")
        )

    values = np.array([list(map(number, row)) for row in stored["values"]])
    figures = [checks.non_negative(name, figure(stored, name)) for name in ("error_probs", "error_probs_stderr")]
    require(values.ndim == 2 and [len(x) for x in (values, *figures)] == [count] * 3, _MISFIT)
    return WorstCase(values, *figures)
