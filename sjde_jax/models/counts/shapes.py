"""A step of a count model is one count and one exposure."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, real_dtype
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.counts.priors import as_mixture
from sjde_jax.models.shapes import Shapes

_WHOLE_TRIALS = "A number of trials is whole, so nothing has a gradient in it. Compare two numbers instead."


class CountShapes(Shapes):
    step_shape: tuple[int, ...] = ()

    def __init__(self, model: Any) -> None:
        super().__init__(model, is_smooth_in_H=not model._has_trials)

    @property
    def _arm(self) -> CountParameters:
        return self.model

    def reading(self, H: Gains) -> Any:
        return jax.ShapeDtypeStruct(self.step_shape, real_dtype())

    def as_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        lead = () if steps is None else (steps,)
        H = np.ones(lead) if H is None else checks.non_negative(name, checks.as_numbers(name, H))
        H = H.reshape(lead) if H.shape[: len(lead)] == lead and H.size == np.prod(lead) else H
        return self._as_exposures(name, checks.with_shape(name, H, lead, "one number for each step"))

    def _as_exposures(self, name: str, H: Array) -> Any:
        H = checks.as_floats(H)
        if not self._arm._has_trials:
            return H
        if is_concrete(H) and np.any(H % 1 != 0):
            raise InputError(f"{name} holds {H[H % 1 != 0].flat[0]:g}, but counts trials. Give whole numbers.")
        return H if is_concrete(H) else refusing_derivatives(_WHOLE_TRIALS, H, ())

    def is_stacked(self, design: Array) -> bool:
        return design.ndim > 0

    def check_readings(self, name: str, ys: Array, Hs: Array) -> None:
        if not is_concrete(ys, Hs):
            return
        ys, Hs = np.broadcast_arrays(ys, Hs)
        for index in map(tuple, np.argwhere(~np.isnan(ys) & ~self._arm._is_possible(ys, Hs)).tolist()):
            y, H = ys[index], Hs[index]
            if y < 0 or y % 1:
                problem = "is not a count. Give whole numbers from 0 on, and NaN for a missing reading"
            else:
                problem = (
                    f"cannot happen in {H:g} trial{'s' * int(H != 1)}"
                    if self._arm._has_trials
                    else "cannot happen with no exposure"
                )
                problem += ". Give that step's own H"
            raise InputError(f"{name}{list(index) if index else ''} = {y:g} {problem}.")

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        y = checks.as_numbers("y", y, allow_nan=True)
        y = checks.as_floats(checks.with_shape("y", y.reshape(()) if y.size == 1 else y, (), "one count"))
        self.check_readings("y", y, H := self.as_H("H", blank_where_missing(H, y)))
        return y, H

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys = checks.as_numbers("ys", ys, allow_nan=True)
        if not ys.ndim or ys.size != len(ys):
            raise InputError(f"ys has shape {ys.shape}, but needs shape (T,): give one count for each step.")
        ys = checks.as_floats(ys.reshape(-1))
        Hs = blank_where_missing(Hs, ys)
        Hs = checks.namespace(Hs).broadcast_to(Hs.reshape(()), ys.shape) if Hs is not None and Hs.size == 1 else Hs
        self.check_readings("ys", ys, Hs := self.as_H("Hs", Hs, len(ys)))
        return ys, Hs

    def as_parameters(self, name: str, xs: ArrayLike) -> np.ndarray:
        xs = super().as_parameters(name, xs)
        for x in xs.flat:
            as_mixture(name, x, self._arm._conjugate, 0)
        return xs


def blank_where_missing(H: ArrayLike | None, ys: Array) -> Any:
    """Recordings often leave H empty beside a missing reading."""
    if H is None:
        return None
    H = checks.as_numbers("H", H, allow_nan=True)
    xp = checks.namespace((H, ys))
    return (
        xp.where(xp.isnan(ys) & xp.isnan(H.reshape(ys.shape)), 0, H.reshape(ys.shape))
        if H.shape == ys.shape or H.size == ys.size == np.prod(H.shape[:1]) == np.prod(ys.shape[:1])
        else H
    )
