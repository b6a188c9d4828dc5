"""Every Gaussian model, reduced to z = G_i x + unit noise.

With Sigma_i = A A' and B = G_i A, the covariance of z is I + B B' = L L'. It is always positive definite, and the QR
factors of [I; B'] give L without squaring. Nothing needs an inverse of Sigma or U.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from sjde_jax._core.arrays import is_concrete, namespace, quietly, real_dtype, stop_gradient
from sjde_jax._core.compiling import compiled
from sjde_jax._core.linalg import abs_squared, absorb, adjoint, diagonal, matmul, solve_lower, squared_norm
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.posteriors import Moments, Pinned

_MAY_SQUARE = 1e6  # below this SNR, float64 has the digits to form I + B B', which is several times as fast


@pytree
class Channel:
    """The distribution of z and the posterior it gives. Each field has an axis of hypotheses, after any batch axes.

    If `diagonal`, the maps hold only their diagonals.
    """

    centres: Array  # E[z]
    colour: Array  # standard normals -> z - centre
    whiten: Array  # z - centre -> residual
    gain: Array  # residual -> posterior mean - prior mean
    means: Any  # prior means, measured from the model's origin
    log_det: Any  # log det of colour
    mmse: Any
    diagonal: bool = static()
    pinned: Pinned | None = None
    covs: Any = None  # of the posteriors
    rules_out: Any = None  # [J, J], for unlimited data: whether data from H_i rule out H_k

    def apply(self, maps: Array, columns: Array) -> Array:
        """maps [..., rows, K] times columns [..., K, draws]."""
        return maps[..., None] * columns if self.diagonal else product(maps, columns)

    def compose(self, outer: Array, inner: Array) -> Array:
        return outer * inner if self.diagonal else matmul(outer, inner)

    def beliefs(self, reference: Array, deviations: Array, means: bool = True) -> Moments:
        """The posteriors at z = reference [..., M] + deviations [..., M, draws]; batch axes join the draws."""
        xp = namespace(self, deviations)
        offsets = self.apply(self.whiten, (reference[..., None, :] - self.centres)[..., None])
        shared = deviations if deviations.ndim == 2 else deviations[..., None, :, :]
        residuals = offsets + self.apply(self.whiten, shared)
        log_evidence = -self.log_det[..., None] - squared_norm(residuals, -2) / 2
        if residuals.dtype.kind == "c":
            log_evidence = 2 * log_evidence  # a circular Gaussian has no factor 1/2, in exponent or determinant
        points = self.means[..., None] + self.apply(self.gain, residuals) if means else None
        points = xp.moveaxis(points, (-3, -2), (0, 1)) if means else None
        return Moments(xp.moveaxis(log_evidence, -2, 0), points, xp.moveaxis(self.mmse[..., None], -2, 0))

    def belief(self, z: Array) -> Moments:
        return Moments(*(x[..., 0] for x in self.beliefs(z, np.zeros((len(z), 1), z.dtype))))

    def for_draws(self) -> "Channel":
        """Only what the cost needs, with real parts stacked on imaginary parts so that it needs no complex numbers."""
        xp, lean = namespace(self), replace(self, covs=None)
        if self.means.dtype.kind != "c":
            return lean

        def vector(v: Array) -> Array:
            return xp.concatenate([v.real, v.imag], -1)

        def matrix(m: Array) -> Any:
            return (
                xp.concatenate([m.real, m.real], -1)
                if self.diagonal
                else xp.concatenate([vector(m.conj()), vector(1j * m.conj())], -2)
            )

        return replace(
            lean,
            centres=math.sqrt(2) * vector(self.centres),
            colour=matrix(self.colour),
            whiten=matrix(self.whiten),
            gain=matrix(self.gain) / math.sqrt(2),
            means=vector(self.means),
            log_det=2 * self.log_det,
            pinned=self.pinned and Pinned(self.pinned.mask, vector(self.pinned.values)),
        )


def product(maps: Array, columns: Array) -> Array:
    """`matmul` for columns that are draws."""
    if columns.ndim == 2 and maps.ndim > 2:
        return matmul(maps.reshape(-1, maps.shape[-1]), columns).reshape(*maps.shape[:-1], -1)
    return matmul(maps, columns)


def dense_channel(G: Array, roots: Array, centres: Array, means: Array, covs: Array) -> Channel:
    """The channel for G [..., J or 1, M, N] and priors with covariances `covs` = roots_i roots_i'."""
    is_traced = not is_concrete(G, covs)
    colour, whiten, gain, posterior = _smooth_maps(G, covs, stop_gradient(roots)) if is_traced else _maps(G, roots)
    log_det, mmse = namespace(colour).log(diagonal(colour).real).sum(-1), diagonal(posterior).real.sum(-1)
    return Channel(centres, colour, whiten, gain, means, log_det, mmse, False, None, posterior)


def _maps(G: Array, roots: Array) -> tuple[Array, Array, Array, Array]:
    """A channel's colour, whiten, gain and covs."""
    spreads = matmul(G, roots)
    xp, (rows, size), dtype = namespace(spreads), spreads.shape[-2:], spreads.dtype
    unit = xp.eye(rows, dtype=dtype)
    if xp is np and real_dtype() == np.float32 and abs_squared(spreads).sum((-2, -1)).max() < _MAY_SQUARE:
        lower = np.linalg.cholesky(unit + matmul(spreads, adjoint(spreads)))
        whiten = solve_lower(lower, unit)
        gain = matmul(roots, adjoint(matmul(whiten, spreads)))
        return lower, whiten, gain, matmul(roots, adjoint(roots)) - matmul(gain, adjoint(gain))
    # Carried through the QR of [I; B'], the columns of A' come out as the gain, with no cancellation.
    r, gain = absorb(unit, adjoint(spreads), xp.zeros((rows, roots.shape[-2]), dtype), adjoint(roots))
    rest = solve_lower(adjoint(absorb(xp.eye(size, dtype=dtype), spreads)[0]), adjoint(roots))
    return adjoint(r), solve_lower(adjoint(r), unit), adjoint(gain), matmul(adjoint(rest), rest)


_compiled_maps = compiled(_maps)


@jax.custom_jvp
def _smooth_maps(G: Array, covs: Array, roots: Array) -> tuple[Array, Array, Array, Array]:
    """Differentiated in closed form: a root has no derivative where a variance is zero, and loops compile slowly."""
    return _compiled_maps(G, roots)


@functools.partial(_smooth_maps.defjvp, symbolic_zeros=True)
@quietly()
def _changes_of_maps(primals: PyTree, tangents: PyTree) -> PyTree:
    (G, covs, _), (of_G, of_covs, _) = primals, tangents
    colour, whiten, gain, posterior = maps = _smooth_maps(*primals)
    # The change in the covariance of the residuals, in their covariance with x, and in the posterior's.
    of_spread, of_cross, of_posterior = jnp.zeros_like(colour), jnp.zeros_like(gain), jnp.zeros_like(posterior)
    if not isinstance(of_G, SymbolicZero):
        moved = matmul(whiten, of_G)
        of_spread += 2 * _hermitian(matmul(moved, gain))
        of_cross += matmul(covs, adjoint(moved))
        of_posterior -= 2 * _hermitian(matmul(gain, matmul(moved, posterior)))
    if not isinstance(of_covs, SymbolicZero):
        seen, of_covs = matmul(whiten, G), _hermitian(of_covs)
        cross, kept = matmul(of_covs, adjoint(seen)), jnp.eye(G.shape[-1]) - matmul(gain, seen)
        of_spread += matmul(seen, cross)
        of_cross += cross
        of_posterior += matmul(matmul(kept, of_covs), adjoint(kept))
    half = of_spread * (jnp.tri(colour.shape[-1]) - jnp.eye(colour.shape[-1]) / 2)
    return maps, (matmul(colour, half), -matmul(half, whiten), of_cross - matmul(gain, adjoint(half)), of_posterior)


def _hermitian(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def diagonal_channel(g: Array, variances: Array, means: Array) -> Channel:
    """The channel for G = diag(g) and diagonal priors: Proposition 2."""
    xp, g = namespace(g, variances), g[..., None, :]
    variances = xp.where(variances >= 0, variances, xp.nan)
    snr = g * g * variances
    colour, covs = xp.sqrt(1 + snr), variances / (1 + snr)
    maps = colour, 1 / colour, g * variances / colour
    return Channel(g * means, *maps, means, xp.log1p(snr).sum(-1) / 2, covs.sum(-1), True, None, covs)
