"""Sufficient statistics of the Gaussian models: z = R (signal - origin) + noise, with R'R the information.

The origin lies near the prior means, so that a large common offset cancels early. A diagonal R is held as a vector.
"""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import cond, is_concrete, namespace, quietly, repeat, stop_gradient, to_device
from sjde_jax._core.linalg import abs_squared, absorb, adjoint, diagonal, gradient_only, matmul, safe_divide, safe_sqrt
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array

_STAGES, _STEPS_PER_MERGE = 3, 256


def fuse(root: Array, z: Any, rows: Array, ys: Any, is_diagonal: bool) -> tuple[Any, Any]:
    """R and z [..., S, draws] after more readings: rows [..., K, S] with ys [..., K, draws].

    If `is_diagonal`, each row stands for a diagonal matrix, and ys is [..., K, S, draws]. Without z, it gives only R.
    """
    if not is_diagonal:
        return absorb(root, rows, z, ys)
    fused = safe_sqrt(root * root + abs_squared(rows).sum(-2))
    if z is None:
        return fused, None
    return fused, safe_divide(root[..., None] * z + (rows.conj()[..., None] * ys).sum(-3), fused[..., None])


class Changes(NamedTuple):
    """Zeros that carry the derivatives of U and v in the gains. R cannot, since it is not smooth where U loses rank."""

    U: Array  # or its diagonal
    v: Array  # for the signal measured from the origin

    def after(self, rows: Array, ys: Array) -> "Changes":
        if self.U.ndim == 1:
            U, v = abs_squared(rows).sum(0), (gradient_only(rows).conj() * ys).sum(0)
        else:
            U, v = matmul(adjoint(rows), rows), matmul(adjoint(gradient_only(rows)), ys)
        return Changes(self.U + gradient_only(U), self.v + v)

    def moved(self, shift: Array) -> "Changes":
        """For an origin that lies so much further on."""
        return Changes(self.U, self.v - (self.U * shift if self.U.ndim == 1 else matmul(self.U, shift)))


@pytree
class GaussianStatistics:
    """The statistics of a Gaussian model: `U`, `v`, `information`, the steps `time`, and `u` if U is diagonal.

    They are held in stages, each merged into the next from time to time, because in float32 one step added to a large
    factor would be mostly rounded away. Outside `jit` they are kept in float64.
    """

    time: Array
    _origin: Array
    _roots: Array  # [stage, S, S] or [stage, S]
    _zs: Array  # [stage, S, 1]
    _changes: Changes | None  # None for a model that takes no gains
    _diagonal: bool = static()

    @classmethod
    def _empty(cls, origin: Any, is_diagonal: bool, has_gains: bool = True, **more: Any) -> Any:
        size, zs = len(origin), np.zeros((_STAGES, len(origin), 1), origin.dtype)
        roots = zs[..., 0].real if is_diagonal else np.zeros((_STAGES, size, size), origin.dtype)
        changes = Changes(roots[0], zs[0, :, 0]) if has_gains else None
        return cls(np.zeros((), np.int32), origin, roots, zs, changes, is_diagonal, **more)

    def _square(self) -> Array:
        """U of the signal, or its diagonal if that is all."""
        roots = self._roots
        square = (roots * roots).sum(-2) if self._diagonal else matmul(adjoint(roots), roots).sum(-3)
        return square if self._changes is None else square + self._changes.U

    def _products(self) -> tuple[Any, Any]:
        """U and v of the signal."""
        xp, roots, U = namespace(self), self._roots, self._square()
        with quietly():
            if self._diagonal:
                U, v = U[..., None] * xp.eye(U.shape[-1]), (roots * self._zs[..., 0]).sum(-2) + U * self._origin
            else:
                v = (matmul(adjoint(roots), self._zs).sum(-3) + matmul(U, self._origin[..., None]))[..., 0]
        return U, v if self._changes is None else v + self._changes.v

    @property
    def U(self) -> Any:
        """The sum of H'H; of H' inv(noise_var) H for a `LinearGaussian` whose `noise_var` is not a scalar."""
        return to_device(self._products()[0])

    @property
    def v(self) -> Any:
        """The sum of H'y, weighted like `U`."""
        return to_device(self._products()[1])

    @property
    def u(self) -> Any:
        """The diagonal of `U`."""
        return to_device(self._square() if self._diagonal else diagonal(self._square()).real)

    @property
    def information(self) -> Any:
        return self.u if self._diagonal else to_device(self._products()[0])

    def _add(self, rows: Array, ys: Array, steps: Any = 1) -> Any:
        """Takes in readings as `fuse` does, without the axis of draws."""
        xp, changes = namespace(self, rows, ys, steps), self._changes
        if changes is not None and not is_concrete(rows):
            changes, rows = changes.after(rows, ys), stop_gradient(rows)
        time, factors = xp.asarray(self.time + steps, np.int32), (xp.asarray(self._roots), xp.asarray(self._zs))

        def put(factors: Any, stage: Any, values: Any) -> Any:
            if xp is np:
                return tuple(
                    np.concatenate([x[:stage], [v], x[stage + 1 :]]) for x, v in zip(factors, values, strict=True)
                )
            return tuple(x.at[stage].set(v) for x, v in zip(factors, values, strict=True))

        def merge(stage: Array, factors: Any) -> Any:
            def merged() -> Any:
                lower = (x[stage][None] if self._diagonal else x[stage] for x in factors)
                fused = fuse(factors[0][stage + 1], factors[1][stage + 1], *lower, self._diagonal)  # type: ignore[call-arg]
                return put(put(factors, stage + 1, fused), stage, [xp.zeros_like(x) for x in fused])

            return cond(time % _STEPS_PER_MERGE ** (stage + 1) == 0, merged, lambda: factors)

        factors = put(factors, 0, fuse(factors[0][0], factors[1][0], rows, ys[..., None], self._diagonal))
        roots, zs = repeat(_STAGES - 1, merge, factors, xp)
        return replace(self, time=time, _roots=roots, _zs=zs, _changes=changes)

    def _reduced(self, origin: Array) -> tuple[Any, Any]:
        """R and z with z = R (signal - origin) + noise."""
        roots, zs, shift = self._roots, self._zs, origin - self._origin
        if self._diagonal:
            root, z = fuse(roots[-1], zs[-1], roots[:-1], zs[:-1], True)
            return root, z[:, 0] - root * shift
        root, z = fuse(roots[-1], zs[-1], roots[:-1].reshape(-1, len(origin)), zs[:-1].reshape(-1, 1), False)
        return root, z[:, 0] - matmul(root, shift)


@pytree
class MultiMatrixStatistics(GaussianStatistics):
    """The statistics of `MultiMatrixGaussian`: `U` [J, N, N], `v` [J, N], `information` and `time`."""

    _matrices: Array
    _precisions: Array  # of each channel, where the noise differs between independent channels
    _per_step: Array  # the diagonal of the information in one whole step

    @property
    def information(self) -> Any:
        """t. After missing readings, and always under `jit`: the count of readings in each channel [M], or for
        correlated noise their summed precision [M, M]. `optimal_cost` takes each form."""
        if is_concrete(self):
            shortfall = np.asarray(self.time)[..., None] - np.asarray(self.u) / np.asarray(self._per_step)
            if np.all(np.abs(shortfall) <= 1e-3 + 1e-6 * np.max(self.time)):
                return to_device(self.time)
        return super().information

    @property
    def U(self) -> Any:
        """t H_j'H_j for each hypothesis, weighted by the noise's precision unless that is a scalar."""
        weighted = self._products()[0] * self._precisions[..., None]
        return to_device(matmul(adjoint(self._matrices), matmul(weighted[..., None, :, :], self._matrices)))

    @property
    def v(self) -> Any:
        """H_j' times the sum of y for each hypothesis, weighted like `U`."""
        weighted = (self._products()[1] * self._precisions)[..., None, :, None]
        return to_device(matmul(adjoint(self._matrices), weighted)[..., 0])
