"""What the shapes of the Gaussian models share, for one step and for recorded series."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.shapes import Shapes


class GaussianShapes(Shapes):
    def __init__(self, model: GaussianParameters) -> None:
        super().__init__(model, model.is_complex, model._H_ndim, rewrites_H=model.H_shape is not None)

    def reading(self, H: Gains) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.model._gains(H).shape[:1], rounded(np.zeros(0, self.model.means.dtype)).dtype)

    def is_stacked(self, design: Array) -> bool:
        return design.ndim > (len(self.model.H_shape) if self.rewrites_H else self.model._H_ndim)

    def _as_numbers(self, name: str, values: ArrayLike) -> Any:
        return checks.as_numbers(name, values, allow_complex=self.is_complex, allow_nan=True)


def required(name: str, H: Gains) -> Array:
    if H is None:
        raise InputError(f"{name} is missing. This model needs the H of every step.")
    return H


def count_steps(name: str, Hs: Gains) -> int:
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
