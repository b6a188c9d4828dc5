"""A user's `observe` and `log_likelihood`, checked and run over many steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded
from sjde_jax._core.closures import frozen
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import computed_once, gradient_only
from sjde_jax._core.pytree import pytree
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import Gains, Key
from sjde_jax.models.autoregression import check_stationary, predictors
from sjde_jax.models.general.priors import Prior, log_density
from sjde_jax.models.steps import Steps


@pytree
class Past:
    """The last `memory` steps, newest first. Only the first `count` are real; earlier readings are zero."""

    ys: Array
    Hs: Any
    count: Array

    def after(self, y: Array, H: Gains) -> "Past":
        ys, Hs = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), (y, H), (self.ys, self.Hs))
        return Past(ys, Hs, jnp.minimum(self.count + 1, len(ys)))


class Observation:
    def __init__(self, observe: Callable[..., Any], log_likelihood: Callable[..., Any], memory: int, size: int) -> None:
        for name, function in (("observe", observe), ("log_likelihood", log_likelihood)):
            checks.as_instance(name, function, Callable, "a function written with jax.numpy")  # type: ignore[arg-type]
        self._observe, self._log_likelihood, self._memory, self._size = observe, log_likelihood, memory, size

    def frozen(self) -> "Observation":
        return Observation(frozen(self._observe), frozen(self._log_likelihood), self._memory, self._size)

    def reading(self, H: Gains) -> Array:
        """The shape and type of one y."""

        def observe(key: Array, H: Gains) -> Array:
            return self._draw(key, jnp.zeros(self._size), H, self._past_like(jnp.zeros(()), H))

        return jax.eval_shape(observe, ANY_KEY, rounded(H))

    def _draw(self, key: Key, x: Array, H: Gains, past: Past | None) -> Array:
        y = self._observe(key, x, H, *([past] if self._memory else []))
        return jnp.asarray(y, complex if jnp.iscomplexobj(y) else float)

    def _past_like(self, y: Array, H: Any) -> Past | None:
        if not self._memory:
            return None
        Hs = None if H is None else jnp.broadcast_to(H, (self._memory, *H.shape))
        return Past(jnp.zeros((self._memory, *y.shape), y.dtype), Hs, jnp.int32(0))

    def blank_past(self, H: Gains) -> Past | None:
        return self._past_like(self.reading(H), H) if self._memory else None

    def observe(self, key: Array, x: Array, H: Gains, past: Past | None) -> tuple[Array, Past | None]:
        y = self._draw(key, x, H, past)
        return y, past and past.after(y, H)

    def of_step(self, y: Array, H: Gains, past: Past | None, x: Array) -> Array:
        value = jnp.asarray(self._log_likelihood(y, x, H, *([past] if self._memory else [])))
        if value.shape not in ((), (1,)) or jnp.iscomplexobj(value):
            raise InputError(
                f"log_likelihood gave {value.dtype} of shape {value.shape}, but must give one real number for a "
                "step. Sum it over the step's readings."
            )
        return value.reshape(()).astype(float)

    def of_particles(self, y: Array, H: Gains, past: Past | None, particles: Array) -> Array:
        y, H = jax.tree.map(lambda v: computed_once(v) if v.dtype.kind == "f" else v, (y, H))
        return jax.vmap(self.of_step, (None, None, None, 1))(y, H, past, particles)

    def log_likelihood(self, ys: Array, steps: Steps, particles: Array) -> Array:
        """Of all steps, for particles [N, P]; NaN if the buffer has overflowed."""
        total = jnp.zeros(particles.shape[1])
        if ys is None:
            return total

        def add(t: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            total, past = state
            y, H = ys[t], steps.at(t)
            return total + self.of_particles(y, H, past, particles), past and past.after(y, H)

        count = jnp.minimum(steps.count, steps.capacity)
        total = lax.fori_loop(jnp.int32(0), count, add, (total, self.blank_past(steps.at(0))))[0]
        return jnp.where(steps.count > steps.capacity, jnp.nan, total)

    def shortfall(self, key: Key, H: Gains, past: Past | None, particles: Array, fits: Array) -> Array:
        """How far the best of a step's log likelihoods is below that of a reading simulated from the same particle."""
        best = particles[:, fits.argmax()]
        return self.of_step(self._draw(key, best, H, past), H, past, best) - fits.max()

    def worst_shortfall(self, key: Key, ys: Array, steps: Steps, particles: Array) -> Array:
        def compare(t: Array, state: tuple[Array, Past | None]) -> tuple[Array, Past | None]:
            (worst, past), y, H = state, ys[t], steps.at(t)
            fits = self.of_particles(y, H, past, particles)
            shortfall = self.shortfall(jax.random.fold_in(key, t), H, past, particles, fits)
            return jnp.fmax(worst, shortfall), past and past.after(y, H)

        count = jnp.minimum(steps.count, steps.capacity)
        return lax.fori_loop(jnp.int32(0), count, compare, (jnp.zeros(()), self.blank_past(steps.at(0))))[0]

    def likelihood_ratio(self, ys: Array, steps: Steps, x: Array) -> Array:
        """1, with the gradient in H of the log likelihood of x."""
        Hs = steps.Hs
        if Hs is None:
            return jnp.ones(())

        def add(past: Past | None, t: Array) -> tuple[Any, Array]:
            at = jnp.minimum(t, jnp.maximum(steps.count - 1, 0))  # the padding may have no finite gradient
            value = self.of_step(ys[at], Hs[at], past, x)
            return past and past.after(ys[at], Hs[at]), jnp.where((t < steps.count) & jnp.isfinite(value), value, 0)

        return jnp.exp(gradient_only(lax.scan(add, self.blank_past(Hs[0]), jnp.arange(len(ys)))[1].sum()))


def additive_noise(
    f: Callable[[Array, Any], Any], noise: Any, ar: np.ndarray, is_stationary: bool
) -> tuple[Callable, Callable]:
    """`observe` and `log_likelihood` for y = f(x, H) + autoregressive noise."""
    checks.as_instance("f", f, Callable, "a function (x, H) -> the noiseless reading")  # type: ignore[arg-type]
    is_scalar = Prior("noise", noise).is_scalar
    # By the number of earlier steps: each lag's coefficient, and the factor on the innovation.
    coefficients: Any
    coefficients, scales = np.triu(np.tile(ar[:, None], len(ar) + 1), 1), np.ones(len(ar) + 1)
    if is_stationary:
        check_stationary("ar", ar)
        coefficients, variances = predictors(ar)
        scales = np.sqrt(variances / variances[-1])

    def expected(x: Array, H: Gains, past: Any) -> Array:
        mean = jnp.asarray(f(x, H))
        for k, by_count in enumerate(coefficients):
            earlier = past.ys[k] - f(x, None if past.Hs is None else past.Hs[k])
            mean = mean + jnp.where(k < past.count, jnp.asarray(by_count, float)[past.count] * earlier, 0)
        return mean

    def scale(past: Past | None) -> Any:
        return jnp.asarray(scales, float)[past.count] if past and is_stationary else 1

    def observe(key: Array, x: Array, H: Gains, past: Past | None = None) -> Array:
        mean = expected(x, H, past)
        innovation = noise.sample(key, mean.shape if is_scalar else ())
        return mean + scale(past) * checks.with_shape(
            "A draw of noise", innovation, mean.shape, "noise that fits f(x, H)"
        )

    def log_likelihood(y: Array, x: Array, H: Gains, past: Past | None = None) -> Array:
        return log_density(noise, (y - expected(x, H, past)) / scale(past))  # the scale's own term is the same for all

    return observe, log_likelihood
