"""A user's `observe` and `log_likelihood`, checked and run over many steps."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import computed_once
from sjde_jax.models.history import Past, Steps
from sjde_jax.models.priors import Prior, log_density


class Observation:
    def __init__(self, observe: Callable[..., Any], log_likelihood: Callable[..., Any], memory: int, size: int) -> None:
        for name, function in (("observe", observe), ("log_likelihood", log_likelihood)):
            checks.as_instance(name, function, Callable, "a function written with jax.numpy")  # type: ignore[arg-type]
        self._observe, self._log_likelihood, self._memory, self._size = observe, log_likelihood, memory, size

    def reading(self, H: Any) -> Any:
        """The shape and type of one y."""

        def observe(key: Array, H: Any) -> Array:
            return self._draw(key, jnp.zeros(self._size), H, self._past_like(jnp.zeros(()), H))

        return jax.eval_shape(observe, jax.random.key(0), H)

    def _draw(self, key: Array, x: Array, H: Any, past: Past | None) -> Array:
        y = self._observe(key, x, H, *([past] if self._memory else []))
        return checks.to_device(y, jnp.iscomplexobj(y))

    def _past_like(self, y: Any, H: Any) -> Past | None:
        if not self._memory:
            return None
        Hs = None if H is None else jnp.broadcast_to(H, (self._memory, *H.shape))
        return Past(jnp.zeros((self._memory, *y.shape), y.dtype), Hs, jnp.int32(0))

    def blank_past(self, H: Any) -> Past | None:
        return self._past_like(self.reading(H), H) if self._memory else None

    def observe(self, key: Array, x: Array, H: Any, past: Past | None) -> tuple[Array, Past | None]:
        y = self._draw(key, x, H, past)
        return y, past and past.after(y, H)

    def simulate(self, key: Array, x: Array, steps: Steps) -> Array:
        """A buffer of readings. Each step has its own key, so longer runs extend shorter ones."""

        def step(t: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            y, past = self.observe(jax.random.fold_in(key, t), x, steps.at(t), state[1])
            return state[0].at[t].set(y), past

        reading = self.reading(steps.at(0))
        start = jnp.zeros((steps.capacity, *reading.shape), reading.dtype), self.blank_past(steps.at(0))
        return lax.fori_loop(jnp.int32(0), steps.count, step, start)[0]

    def log_likelihood(self, ys: Any, steps: Steps, particles: Array) -> Array:
        """Of all steps, for particles [N, P]; NaN if the buffer has overflowed."""
        total = jnp.zeros(particles.shape[1])
        if ys is None:
            return total

        def one(y: Array, H: Any, past: Any, x: Array) -> Array:
            value = jnp.asarray(self._log_likelihood(y, x, H, *([past] if self._memory else [])))
            if value.shape not in ((), (1,)) or jnp.iscomplexobj(value):
                raise InputError(
                    f"log_likelihood gave {value.dtype} of shape {value.shape}, but must give one real number for a "
                    "step. Sum it over the step's readings."
                )
            return value.reshape(()).astype(total.dtype)

        def add(t: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            total, past = state
            y, H = jax.tree.map(lambda v: computed_once(v) if v.dtype.kind == "f" else v, (ys[t], steps.at(t)))
            return total + jax.vmap(one, (None, None, None, 1))(y, H, past, particles), past and past.after(y, H)

        count = jnp.minimum(steps.count, steps.capacity)
        total = lax.fori_loop(jnp.int32(0), count, add, (total, self.blank_past(steps.at(0))))[0]
        return jnp.where(steps.count > steps.capacity, jnp.nan, total)

    def is_missing(self, y: Array) -> Array:
        return jnp.isnan(y).all() & (self._memory == 0)

    def check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        if H is None:
            return None
        array = checks.as_numbers(name, H, allow_complex=True)
        if steps is not None:
            checks.with_shape(name, array, (steps, *array.shape[1:]), "one H per step, stacked on the first axis")
        return checks.to_device(array, array.dtype.kind == "c")

    def check_readings(self, name: str, ys: Any, H: Any, lead: tuple[int, ...]) -> Array:
        reading = self.reading(H)
        ys = checks.as_numbers(name, ys, allow_complex=reading.dtype.kind == "c", allow_nan=True)
        if ys.shape[: len(lead)] == lead and math.prod(ys.shape[len(lead) :]) == reading.size == 1:
            ys = ys.reshape((*lead, *reading.shape))
        checks.with_shape(name, ys, (*lead, *reading.shape), "readings shaped as observe gives them")
        if checks.is_concrete(ys):
            missing = np.isnan(ys).reshape(-1, reading.size)
            if np.any(missing.any(1) & (~missing.all(1) | (self._memory > 0))):
                raise InputError(
                    f"{name} holds NaN. A GeneralModel can skip only whole steps, and only without memory. Pass the "
                    "pattern of missing readings in H, and use it in log_likelihood."
                )
        return jnp.asarray(ys, reading.dtype)

    def check_series(self, ys: Any, Hs: Any) -> tuple[Array, Any]:
        ys = checks.as_numbers("ys", ys, allow_complex=True, allow_nan=True)
        if ys.ndim == 0:
            raise InputError("ys is a scalar. Stack the steps on its first axis.")
        Hs = self.check_H("Hs", Hs)
        if Hs is not None and Hs.ndim == 0:
            Hs = jnp.full(len(ys), Hs)
        # Any shape may be one step's H, so only a scalar can stand for all steps.
        Hs = self.check_H("Hs", Hs, len(ys))
        example = None if Hs is None else jnp.zeros(Hs.shape[1:], Hs.dtype)
        return self.check_readings("ys", ys, example, (len(ys),)), Hs


def additive_noise(f: Callable[[Array, Any], Any], noise: Any, ar: list[float]) -> tuple[Callable, Callable]:
    """`observe` and `log_likelihood` for y = f(x, H) + autoregressive noise."""
    checks.as_instance("f", f, Callable, "a function (x, H) -> the noiseless reading")  # type: ignore[arg-type]
    is_scalar = Prior("noise", noise).is_scalar

    def expected(x: Array, H: Any, past: Any) -> Array:
        mean = jnp.asarray(f(x, H))
        for k, coefficient in enumerate(ar):
            earlier = past.ys[k] - f(x, None if past.Hs is None else past.Hs[k])
            mean = mean + jnp.where(k < past.count, coefficient * earlier, 0)
        return mean

    def observe(key: Array, x: Array, H: Any, past: Any = None) -> Array:
        mean = expected(x, H, past)
        innovation = noise.sample(key, mean.shape if is_scalar else ())
        return mean + checks.with_shape("A draw of noise", innovation, mean.shape, "noise that fits f(x, H)")

    def log_likelihood(y: Array, x: Array, H: Any, past: Any = None) -> Array:
        return log_density(noise, y - expected(x, H, past))

    return observe, log_likelihood
