"""Values for each hypothesis: a list for two, and an array whose first axis is the hypothesis for more.

With two hypotheses every per-draw quantity is then a plain vector over draws, which XLA vectorises several times
better than a stack of them. With more, the compiled program does not grow with J.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sjde_jax._core.arrays import namespace, trailing, vmap
from sjde_jax._core.linalg import SHORT_AXIS, computed_once
from sjde_jax._core.types import Array

PerHypothesis = Any


def each(function: Callable[..., Any], *columns: PerHypothesis) -> PerHypothesis:
    """`function` of each hypothesis's entries. If it returns a tuple, so does this."""
    if len(columns[0]) > 2:
        return vmap(function, *columns, xp=namespace(*columns))
    first, second = (function(*(column[k] for column in columns)) for k in (0, 1))
    return tuple(map(list, zip(first, second, strict=True))) if isinstance(first, tuple) else [first, second]


def times(first: PerHypothesis, second: PerHypothesis) -> PerHypothesis:
    """The products. `first` may lack the axes of the draws."""
    if len(first) == 2:
        return [first[0] * second[0], first[1] * second[1]]
    return trailing(first, second.ndim - first.ndim) * second


def total(values: PerHypothesis) -> Array:
    return _reduced(values, "add")


def largest(values: PerHypothesis) -> Array:
    return _reduced(values, "maximum")


def _reduced(values: PerHypothesis, operation: str) -> Array:
    """Over a few hypotheses XLA fuses and vectorises the terms written out, but not a reduction."""
    xp = namespace(values)
    if len(values) == 2:
        return getattr(xp, operation)(values[0], values[1])
    if xp is not np and len(values) <= SHORT_AXIS:
        return computed_once(functools.reduce(getattr(xp, operation), values))
    return values.sum(0) if operation == "add" else values.max(0)


def first_largest(values: Array) -> Array:
    """`argmax` over the first axis, in passes along the draws, which NumPy makes many times faster."""
    return len(values) - 1 - last_largest(values[::-1])


def last_largest(values: Array) -> Array:
    xp = namespace(values)
    if xp is np or len(values) > SHORT_AXIS:
        return ((values == values.max(0)) * trailing(np.arange(len(values), dtype=np.int32), values.ndim - 1)).max(0)
    # One pass, with no test of equality: XLA may work a value out twice, and round it differently each time.
    best, place = values[0], xp.zeros(values.shape[1:], np.int32)
    for k in range(1, len(values)):
        best, place = xp.maximum(best, values[k]), xp.where(values[k] >= best, k, place)
    return computed_once(place)


def pick(values: PerHypothesis, index: Any) -> Array:
    """Each draw's entry for the hypothesis that its `index` names."""
    xp = namespace(values, index)
    if len(values) == 2:
        return xp.where(index == 1, values[1], values[0])
    if xp is not np and len(values) <= SHORT_AXIS:
        return functools.reduce(
            lambda found, k: xp.where(index == k, values[k], found), range(1, len(values)), values[0]
        )
    return xp.take_along_axis(values, index.reshape((1,) * (values.ndim - index.ndim) + index.shape), 0)[0]


def stack(values: PerHypothesis) -> Array:
    if not isinstance(values, list):
        return values
    xp = namespace(values)
    return xp.stack(xp.broadcast_arrays(*map(stack, values)))
