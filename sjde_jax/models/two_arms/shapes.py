"""A step of two arms is two counts and two exposures."""

from typing import Any

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.counts.shapes import CountShapes, blank_where_missing


class TwoArmShapes(CountShapes):
    step_shape = (2,)

    @property
    def _arm(self) -> CountParameters:
        return self.model._arm

    def as_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        """One number for a step serves both arms."""
        lead, H = () if steps is None else (steps,), checks.as_numbers(name, 1 if H is None else H)
        if H.shape in ((), lead, (*lead, 1)):
            H = checks.namespace(H).broadcast_to(H.reshape(*H.shape[: len(lead)], 1), (*lead, 2))
        checks.with_shape(name, H, (*lead, 2), "one number for each arm in each step")
        return self._as_exposures(name, checks.non_negative(name, H))

    def is_stacked(self, design: Array) -> bool:
        return design.ndim > 1

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        y = checks.as_floats(
            checks.with_shape("y", checks.as_numbers("y", y, allow_nan=True), (2,), "each arm's count")
        )
        self.check_readings("y", y, H := self.as_H("H", blank_where_missing(H, y)))
        return y, H

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys = checks.as_numbers("ys", ys, allow_nan=True)
        ys = checks.as_floats(ys if ys.size else ys.reshape(0, 2))
        if ys.ndim != 2 or ys.shape[1] != 2:
            raise InputError(f"ys has shape {ys.shape}, but needs shape (T, 2): give each arm's count in each step.")
        if (Hs := blank_where_missing(Hs, ys)) is not None and Hs.shape == (2,):
            Hs = checks.namespace(Hs).broadcast_to(Hs, ys.shape)
        self.check_readings("ys", ys, Hs := self.as_H("Hs", Hs, len(ys)))
        return ys, Hs
