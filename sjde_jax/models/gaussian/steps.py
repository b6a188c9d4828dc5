"""Shapes of readings and designs, for one step and for recorded series."""

from typing import Any

import jax.numpy as jnp

from sjde_jax._core import checks
from sjde_jax._core.arrays import trailing
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, Gains, Scalar


def required(name: str, H: Gains) -> Array:
    if H is None:
        raise InputError(f"{name} is missing. This model needs the H of every step.")
    return H


def count(name: str, Hs: Gains) -> int:
    array = checks.as_numbers(name, Hs, allow_complex=True)
    if array.ndim == 0:
        raise InputError(f"{name} is a scalar. Stack the steps H_1..H_t on its first axis.")
    return len(array)


def as_vector(name: str, y: Array) -> Array:
    if y.ndim > 1:
        raise InputError(f"{name} has shape {y.shape}, but one step is a vector. For a series, use model.statistics.")
    return y.reshape(-1)


def as_rows(name: str, ys: Array) -> Array:
    if ys.ndim not in (1, 2):
        raise InputError(f"{name} has shape {ys.shape}, but needs shape (T, M): give one row of readings per step.")
    return ys[:, None] if ys.ndim == 1 else ys


def blank_missing(H: Gains, y: Array) -> Array:
    """H with zeros for NaN in the rows of missing readings, where recordings often leave it empty too."""
    if H.shape[: y.ndim] != y.shape and y.size != 1:
        return H
    xp = checks.namespace((H, y))
    missing = xp.isnan(y).reshape((y.shape + (1,) * H.ndim)[: H.ndim])
    return xp.where(missing & xp.isnan(H), 0, H)


def first(series: Any, count: Scalar, fill: float = 0) -> Any:
    """`series` up to step `count`: cut there, or if that is traced, filled from there on."""
    if checks.is_concrete(count):
        return series[: int(count)]
    return jnp.where(trailing(jnp.arange(len(series)) < count, series.ndim - 1), series, fill)
