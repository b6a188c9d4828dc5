"""Loops over hypotheses: written out for two, `vmap` for more.

With two hypotheses every per-draw quantity is then a plain vector over draws, which XLA vectorises several times
better than a stack of them. With more, the compiled program does not grow with J.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

PerHypothesis = Any  # a list of two entries, or arrays whose first axis is the hypothesis


def each(function: Callable[..., Any], *columns: PerHypothesis) -> PerHypothesis:
    """`function` of each hypothesis's entries. If it returns a tuple, so does this."""
    if len(columns[0]) > 2:
        return jax.vmap(function)(*columns)
    first, second = (function(*(column[k] for column in columns)) for k in (0, 1))
    return tuple(map(list, zip(first, second, strict=True))) if isinstance(first, tuple) else [first, second]


def total(values: PerHypothesis) -> Array:
    return values[0] + values[1] if len(values) == 2 else values.sum(0)


def pick(values: PerHypothesis, index: Array) -> Array:
    return jnp.where(index == 1, values[1], values[0]) if len(values) == 2 else values[index]


def stack(values: PerHypothesis) -> Array:
    return jnp.stack([stack(value) for value in values]) if isinstance(values, list) else values
