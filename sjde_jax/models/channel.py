"""Every Gaussian model, reduced to z = G_i x + unit noise.

With Sigma_i = A A' and B = G_i A, the covariance of z is I + B B' = L L'. It is always positive definite, and the QR
factors of [I; B'] give L without squaring. Nothing needs an inverse of Sigma or U.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.linalg import (
    abs_squared,
    absorb_rows,
    adjoint,
    einsum,
    matmul,
    pseudo_inverse,
    safe_divide,
    safe_sqrt,
    solve_lower,
)
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax.models.belief import Moments, Pinned

_FITS_CACHE = 2**15  # larger stacks are factored one hypothesis at a time


@pytree
class Channel:
    """The distribution of z and the posterior it gives. The first axis of every field is the hypothesis.

    If `diagonal`, the maps hold only their diagonals.
    """

    centres: Array  # E[z]
    colour: Array  # standard normals -> z - centre
    whiten: Array  # z - centre -> residual
    gain: Array  # residual -> posterior mean - prior mean
    means: Array  # prior means, measured from the model's origin
    log_det: Array  # log det of colour
    covs: Array  # posterior covariances
    mmse: Array
    diagonal: bool = static()
    pinned: Pinned | None = None
    fitting: tuple[Array, Array] | None = None  # B and A, for `least_squares`
    rules_out: Array | None = None  # [J, J], for unlimited data: whether data from H_i rule out H_k

    def apply(self, maps: Array, columns: Array) -> Array:
        """maps [..., rows, K] times columns [..., K, lanes]."""
        if self.diagonal:
            return maps[..., None] * jnp.broadcast_to(columns, (*maps.shape, columns.shape[-1]))
        return matmul(maps, columns) if columns.ndim == maps.ndim else einsum("jrk,kl->jrl", maps, columns)

    def beliefs(self, reference: Array, deviations: Array) -> Moments:
        """The beliefs at z = reference + deviations [M, lanes], with lanes on the last axis."""
        offsets = self.apply(self.whiten, (reference[None] - self.centres)[..., None])
        residuals = offsets + self.apply(self.whiten, deviations)
        log_evidence = -self.log_det[:, None] - abs_squared(residuals).sum(1) / 2
        if jnp.iscomplexobj(residuals):
            log_evidence = 2 * log_evidence  # a circular Gaussian has no factor 1/2, in exponent or determinant
        return Moments(log_evidence, self.means[..., None] + self.apply(self.gain, residuals), self.mmse)

    def belief(self, z: Array) -> Moments:
        block = self.beliefs(z, jnp.zeros_like(z)[:, None])
        return Moments(block.log_evidence[:, 0], block.means[..., 0], self.mmse)

    def least_squares(self, z: Array) -> tuple[Array, Array]:
        """The squared distance from z to what each prior's support can explain, and the x that explains it best."""
        spreads, roots = self.fitting  # type: ignore[misc]
        inverses = (
            safe_divide(jnp.ones_like(spreads), spreads) if self.diagonal else lax.map(pseudo_inverse, spreads)[0]
        )
        deviations = (z[None] - self.centres)[..., None]
        steps = self.apply(inverses, deviations)
        return abs_squared(deviations - self.apply(spreads, steps)).sum((1, 2)), self.means + self.apply(roots, steps)[
            ..., 0
        ]

    def real_form(self) -> "Channel":
        """The same channel with real parts stacked on imaginary parts, so that the cost needs no complex numbers."""
        if not jnp.iscomplexobj(self.means):
            return self

        def vector(v: Array) -> Array:
            return jnp.concatenate([v.real, v.imag], -1)

        def matrix(m: Array) -> Array:
            if self.diagonal:
                return jnp.concatenate([m.real, m.real], -1)
            return jnp.block([[m.real, -m.imag], [m.imag, m.real]])

        return replace(
            self,
            centres=math.sqrt(2) * vector(self.centres),
            colour=matrix(self.colour),
            whiten=matrix(self.whiten),
            gain=matrix(self.gain) / math.sqrt(2),
            means=vector(self.means),
            log_det=2 * self.log_det,
            pinned=self.pinned and Pinned(self.pinned.mask, vector(self.pinned.values)),
        )


def dense_channel(G: Array, roots: Array, centres: Array, means: Array) -> Channel:
    """The channel for G [J or 1, M, N] and priors with covariances roots_i roots_i'."""

    def factor(spread: Array, root: Array) -> dict[str, Any]:
        rows, size = spread.shape
        # Carried through the QR of [I; B'], the columns of A' come out as the gain, with no cancellation.
        top = jnp.eye(rows, rows + len(root), dtype=spread.dtype)
        r, gain = jnp.split(absorb_rows(top, adjoint(jnp.concatenate([spread, root]))), [rows], 1)
        posterior_root = solve_lower(adjoint(absorb_rows(jnp.eye(size, dtype=spread.dtype), spread)), adjoint(root))
        return {
            "colour": adjoint(r),
            "whiten": solve_lower(adjoint(r), top[:, :rows]),
            "gain": adjoint(gain),
            "log_det": jnp.log(r.diagonal().real).sum(),
            "covs": matmul(adjoint(posterior_root), posterior_root),
            "mmse": abs_squared(posterior_root).sum(),
        }

    spreads = matmul(G, roots)
    if spreads.size > _FITS_CACHE and jax.default_backend() == "cpu":
        maps = lax.map(lambda pair: factor(*pair), (spreads, roots))
    else:
        maps = jax.vmap(factor)(spreads, roots)
    return Channel(centres=centres, means=means, diagonal=False, fitting=(spreads, roots), **maps)


def diagonal_channel(g: Array, variances: Array, means: Array) -> Channel:
    """The channel for G = diag(g) and diagonal priors: Proposition 2."""
    variances = jnp.where(variances >= 0, variances, jnp.nan)
    snr = (g * g)[None] * variances
    colour, covs = safe_sqrt(1 + snr), variances / (1 + snr)
    return Channel(
        centres=g[None] * means,
        colour=colour,
        whiten=1 / colour,
        gain=g[None] * variances / colour,
        means=means,
        log_det=jnp.log1p(snr).sum(1) / 2,
        covs=covs,
        mmse=covs.sum(1),
        diagonal=True,
        fitting=(safe_sqrt(snr), safe_sqrt(variances)),
    )
