"""Sufficient statistics of the Gaussian models, kept so that long streams lose no accuracy in float32.

Readings are measured from H times an origin near the prior means, so that a large common offset cancels early.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.checks import is_concrete
from sjde_jax._core.linalg import abs_squared, absorb_rows, adjoint, matmul, safe_divide, safe_sqrt
from sjde_jax._core.pytree import pytree, replace

_STEPS_PER_MERGE = 256


@pytree
class LinearStatistics:
    """The statistics of `LinearGaussian`: `U`, `v`, `information` and the number of steps, `time`.

    They are held as [R z] with R'R = U. New steps gather in a second factor, because one step added to a large
    factor would be mostly rounded away.
    """

    time: Array
    _origin: Array
    _settled: Array  # [N, N + 1]
    _recent: Array

    @classmethod
    def _empty(cls, origin: Array) -> "LinearStatistics":
        blank = jnp.zeros((len(origin), len(origin) + 1), origin.dtype)
        return cls(jnp.zeros((), jnp.int32), origin, blank, blank)

    @property
    def U(self) -> Array:
        """The sum of H'H; of H' inv(noise_var) H where `noise_var` is not a scalar."""
        return self._products()[..., :-1]

    @property
    def v(self) -> Array:
        """The sum of H'y, weighted like `U`."""
        return self._products()[..., -1] + matmul(self.U, self._origin[..., None])[..., 0]

    @property
    def information(self) -> Array:
        return self.U

    def _products(self) -> Array:
        rows = jnp.concatenate([self._settled, self._recent], -2)
        return matmul(adjoint(rows[..., :-1]), rows)

    def _add(self, rows: Array, steps: Any = 1) -> "LinearStatistics":
        """Takes in whitened rows [H, y - H origin]."""
        time, recent = self.time + steps, absorb_rows(self._recent, rows)
        settled, recent = lax.cond(
            time % _STEPS_PER_MERGE == 0,
            lambda: (absorb_rows(self._settled, recent), jnp.zeros_like(recent)),
            lambda: (self._settled, recent),
        )
        return replace(self, time=time.astype(jnp.int32), _settled=settled, _recent=recent)

    def _reduced(self, origin: Array) -> tuple[Array, Array]:
        """R and z with z = R (x - origin) + noise."""
        both = absorb_rows(self._settled, self._recent)
        return both[:, :-1], both[:, -1] - matmul(both[:, :-1], origin - self._origin)


def _add_compensated(running: Array, term: Array) -> Array:
    """Kahan summation; `running` holds the sum and what rounding has dropped from it."""
    term = term + running[1]
    total = running[0] + term
    return jnp.stack([total, term - (total - running[0])])


@pytree
class IndependentStatistics:
    """The statistics of `IndependentGaussian`: `u`, `v`, `information` and the number of steps, `time`."""

    time: Array
    _origin: Array
    _energy: Array  # [2, N]: the sum of |h|², and what rounding has dropped from it
    _match: Array  # the same for conj(h) (y - h origin)

    @classmethod
    def _empty(cls, origin: Array) -> "IndependentStatistics":
        blank = jnp.zeros((2, len(origin)), origin.dtype)
        return cls(jnp.zeros((), jnp.int32), origin, blank.real, blank)

    @property
    def u(self) -> Array:
        """The sum of h² for each coordinate."""
        return self._energy[..., 0, :]

    @property
    def v(self) -> Array:
        """The sum of h y for each coordinate."""
        return self._match[..., 0, :] + self.u * self._origin

    @property
    def U(self) -> Array:
        """diag(u)."""
        return jnp.vectorize(jnp.diag, signature="(n)->(n,n)")(self.u)

    @property
    def information(self) -> Array:
        return self.u

    def _add(self, ys: Array, hs: Array, steps: Any) -> "IndependentStatistics":
        """Takes in steps stacked on the first axis. NaN readings are left out."""
        missing = jnp.isnan(ys)
        ys, hs = jnp.where(missing, 0, ys), jnp.where(missing, 0, hs)
        energy = _add_compensated(self._energy, abs_squared(hs).sum(0))
        match = _add_compensated(self._match, (hs.conj() * (ys - hs * self._origin[None])).sum(0))
        return replace(self, time=(self.time + steps).astype(jnp.int32), _energy=energy, _match=match)

    def _reduced(self, origin: Array) -> tuple[Array, Array]:
        """r and z with z = r (x - origin) + noise."""
        root = safe_sqrt(self.u)
        return root, safe_divide(self._match[0], root) - root * (origin - self._origin)


@pytree
class MultiMatrixStatistics:
    """The statistics of `MultiMatrixGaussian`: `U` [J, N, N], `v` [J, N], `information` and `time`."""

    _signal: Any  # statistics of the noiseless reading H_j x, which is what every hypothesis explains
    _complete: Array  # whether no reading has been missing
    _matrices: Array
    _precisions: Array  # of each channel, where the noise differs between independent channels

    @property
    def time(self) -> Array:
        return self._signal.time

    @property
    def information(self) -> Array:
        """t. After missing readings, and always under `jit`: the count of readings in each channel [M], or for
        correlated noise their summed precision [M, M]. `optimal_cost` takes each form."""
        return self.time if is_concrete(self) and self._complete.all() else self._signal.information

    @property
    def U(self) -> Array:
        """t H_j'H_j for each hypothesis, weighted by the noise's precision unless that is a scalar."""
        weighted = self._signal.U * self._precisions[..., None]
        return matmul(adjoint(self._matrices), matmul(weighted[..., None, :, :], self._matrices))

    @property
    def v(self) -> Array:
        """H_j' times the sum of y for each hypothesis, weighted like `U`."""
        return matmul(adjoint(self._matrices), (self._signal.v * self._precisions)[..., None, :, None])[..., 0]
