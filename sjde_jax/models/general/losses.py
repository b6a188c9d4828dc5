"""Estimation losses other than the squared error, minimised over particles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.hypotheses import PerHypothesis, stack
from sjde_jax._core.paths import path_by_path
from sjde_jax._core.pytree import pytree, static
from sjde_jax.models.loss import squared_error

_DESCENT_STEPS = 40
_STARTS_PER_HYPOTHESIS = 4


def absolute_error(estimate: Array, x: Array) -> Array:
    return jnp.abs(estimate - x).sum()


LOSSES = {"squared": squared_error, "absolute": absolute_error}


@pytree
class ParticlePosteriors:
    """Posteriors for any loss."""

    log_evidence: Array
    particles: Array  # [J, N, particles], and then any axes of paths
    loss: Callable[[Array, Array], Array] = static()

    @property
    def means(self) -> Array:
        return self.particles.mean(2)

    @property
    def mmse(self) -> Array:
        return self.particles.var(2).sum(1)

    def expected_losses(self, estimate: Array) -> Array:
        if self.particles.ndim > 3:
            return path_by_path(ParticlePosteriors.expected_losses, self, estimate)
        return jax.vmap(jax.vmap(self.loss, (None, 1)), (None, 0))(estimate, self.particles).mean(1)

    def best_estimate(self, shares: PerHypothesis) -> Array:
        if self.particles.ndim > 3:
            return path_by_path(ParticlePosteriors.best_estimate, self, shares)
        shares = stack(shares) / stack(shares).sum()
        return self._median(shares) if self.loss is absolute_error else self._descend(shares)

    def _median(self, shares: Array) -> Array:
        """Each coordinate's weighted median, by bisection, which is much faster than sorting under `vmap`."""

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            below = (shares[:, None] * (self.particles <= middle[None, :, None]).mean(2, dtype=shares.dtype)).sum(0)
            return jnp.where(below < 0.5, middle, bracket[0]), jnp.where(below < 0.5, bracket[1], middle)

        return lax.fori_loop(0, 24, halve, (self.particles.min((0, 2)), self.particles.max((0, 2))))[1]

    def _descend(self, shares: Array) -> Array:
        """Descent on the gradient's sign with adaptive steps, which needs no units and copes with kinks.

        It starts from the best of the mean and a few particles, in case the loss is not convex.
        """

        def risk(estimate: Array) -> Array:
            return (shares * self.expected_losses(estimate)).sum()

        def step(_: Any, state: tuple) -> tuple:
            estimate, stride, last_sign, best, least = state
            value, gradient = jax.value_and_grad(risk)(estimate)
            sign = jnp.sign(jnp.nan_to_num(gradient))
            stride = stride * jnp.where(sign * last_sign < 0, 0.5, 1.2)
            best, least = jnp.where(value < least, estimate, best), jnp.fmin(value, least)
            return estimate - stride * sign, stride, jnp.where(sign * last_sign < 0, 0, sign), best, least

        mean = (shares[:, None] * self.means).sum(0)
        spread = jnp.sqrt((shares[:, None] * ((self.particles - mean[None, :, None]) ** 2).mean(2)).sum(0))
        some = self.particles[..., :: max(self.particles.shape[2] // _STARTS_PER_HYPOTHESIS, 1)]
        starts = jnp.concatenate([mean[None], some.swapaxes(1, 2).reshape(-1, len(mean))])
        risks = jnp.nan_to_num(jax.vmap(risk)(starts), nan=jnp.inf)
        start = starts[jnp.argmin(risks)]
        return lax.fori_loop(0, _DESCENT_STEPS, step, (start, spread / 4, jnp.zeros_like(mean), start, risks.min()))[3]
