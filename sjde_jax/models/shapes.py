"""The shapes of a model's H, readings and x. A user's arguments are checked against them, and made standard."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, quietly, rounded
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models.definition import Definition
from sjde_jax.models.traits import traits_of

_TRIAL_STEPS = 3  # in the record on which a model is traced, to see whether it accepts an H


@dataclasses.dataclass
class Shapes:
    """Of a model whose H may be anything. Its shapes are found by tracing its functions."""

    model: Any
    is_complex: bool = False  # x
    H_ndim: int | None = None  # of one step's H in its standard shape, 1 or 2, if H is a gain on x; 0 if it has none
    rewrites_H: bool = False  # so that the standard shape cannot be given back to the model
    is_smooth_in_H: bool = True  # unlike a number of trials
    may_skip_steps: bool = True

    def reading(self, H: Gains) -> jax.ShapeDtypeStruct:
        """Of one y."""
        model = self.model
        return jax.eval_shape(
            lambda key, H: model.sample_reading(key, jnp.int32(0), jnp.zeros(model.num_params), H), ANY_KEY, rounded(H)
        )

    def blank_record(self, H: Gains, steps: int) -> tuple[Array, Gains]:
        """Zeros for the ys and the Hs of so many steps with an H like this one."""
        reading, Hs = self.reading(H), None if H is None else np.zeros((steps, *H.shape), H.dtype)
        return rounded((np.zeros((steps, *reading.shape), np.result_type(reading.dtype, float)), Hs))

    def as_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        """One H, or a stack of `steps` of them."""
        if H is None:
            return None
        array = checks.as_numbers(name, H, allow_complex=True)
        if steps is not None:
            checks.with_shape(name, array, (steps, *array.shape[1:]), "one H per step, stacked on the first axis")
        return checks.as_floats(array, array.dtype.kind == "c")

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        H = self.as_H("H", H)
        return self._as_readings("y", y, self.reading(H), ()), H

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys, Hs = checks.as_numbers("ys", ys, allow_complex=True, allow_nan=True), self.as_H("Hs", Hs)
        if ys.ndim == 0:
            raise InputError("ys is a scalar. Stack the steps on its first axis.")
        # Any shape may be one step's H, so only a scalar can stand for all steps.
        Hs = checks.namespace(Hs).full(len(ys), Hs) if Hs is not None and Hs.ndim == 0 else Hs
        Hs = self.as_H("Hs", Hs, len(ys))
        reading = self.reading(None if Hs is None else np.zeros(Hs.shape[1:], Hs.dtype))
        return self._as_readings("ys", ys, reading, (len(ys),)), Hs

    def check_readings(self, name: str, ys: Array, Hs: Gains) -> None:
        """Raises if these cannot happen. Both are in their standard shapes, after any first axes."""

    def as_parameters(self, name: str, xs: ArrayLike) -> np.ndarray:
        """[points, N]."""
        xs, size = checks.as_numbers(name, xs, allow_complex=self.is_complex), self.model.num_params
        xs = xs.reshape(-1, size) if xs.ndim < 2 and size in (1, xs.size) else xs
        checks.with_shape(name, xs, (max(len(np.atleast_1d(xs)), 1), size), "one row for each x")
        return checks.as_floats(xs, xs.dtype.kind == "c")

    def is_stacked(self, design: Array) -> bool:
        """By `H_shape`, or else by whether only its first entry, not all of it, will do as one step's H."""
        if (H_shape := self.model.H_shape) is not None:
            is_stacked = design.ndim > len(H_shape)
            checks.with_shape("design", design, (*design.shape[:is_stacked], *H_shape), "steps of H_shape")
            return is_stacked
        return design.ndim > 0 and not self._accepts(design) and self._accepts(design[0])

    def as_known_design(self, design: ArrayLike | None, max_time: int) -> tuple[Gains, bool]:
        """One H for every step or H_1..H_T stacked, and which of the two it is. Where both would fit, it is one H."""
        try:
            H = self.as_H("design", design)
        except InputError:
            if design is not None and (Hs := checks.as_numbers("design", design, allow_complex=True)).shape[:1] > (0,):
                with contextlib.suppress(InputError):
                    return self.as_H("design", Hs, len(Hs)), True
            raise
        if H is None or not traits_of(self.model).keeps_steps:
            return H, False
        if self.is_stacked(H):
            return H, True
        if H.ndim and len(H) == max_time > 1 and self.model.H_shape is None:
            warn(
                f"design has as many entries as max_time = {max_time}, and is taken as one H for every step, since the "
                "model accepts it as one. Give the model an H_shape to say what one step's H is."
            )
        return H, False

    def _accepts(self, H: Array) -> bool:
        with quietly(), contextlib.suppress(TypeError, ValueError, IndexError):
            return self._can_trace(*self.blank_record(np.zeros(H.shape, H.dtype), _TRIAL_STEPS))
        return False

    def _can_trace(self, ys: Array, Hs: Gains) -> bool:
        posterior = jax.eval_shape(self.model.infer, ys, Hs, np.ones(len(ys), bool))
        return posterior.log_evidence.shape == (self.model.num_hypotheses,)

    def _as_readings(self, name: str, ys: Any, reading: jax.ShapeDtypeStruct, lead: tuple[int, ...]) -> Any:
        ys = checks.as_numbers(name, ys, allow_complex=reading.dtype.kind == "c", allow_nan=True)
        if ys.shape[: len(lead)] == lead and math.prod(ys.shape[len(lead) :]) == reading.size == 1:
            ys = ys.reshape((*lead, *reading.shape))
        checks.with_shape(name, ys, (*lead, *reading.shape), "readings shaped as the model draws them")
        if is_concrete(ys):
            missing = np.isnan(ys).reshape(-1, reading.size)
            if np.any(missing.any(1) & ~(missing.all(1) & self.may_skip_steps)):
                raise InputError(
                    f"{name} holds NaN. This model can skip only whole steps, and only without memory. Pass the "
                    "pattern of missing readings in H, and use it in the likelihood."
                )
        return checks.as_floats(ys, reading.dtype.kind == "c")


@functools.singledispatch
def shapes_of(model: Definition) -> Shapes:
    return Shapes(model)
