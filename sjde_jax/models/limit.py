"""Gaussian channels without noise: what unlimited data reveal.

z = G_i x then lies in an affine subspace that depends on the hypothesis. Hypotheses with different subspaces are told
apart for certain; those that share one compete by their densities on it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.linalg import (
    abs_squared,
    adjoint,
    matmul,
    pseudo_inverse,
    safe_divide,
    safe_sqrt,
    subspace_tolerance,
)
from sjde_jax.models.channel import Channel


def _without_rounding(sums: Array, sizes: Array) -> Array:
    """Zeroes sums that are rounding beside the `sizes` of their terms, and keeps their slopes."""
    is_real = jnp.abs(sums) > 12 * jnp.finfo(sums.dtype).eps * sizes
    return jnp.where(is_real, sums, sums - lax.stop_gradient(sums))


def dense_limit(G: Array, roots: Array, centres: Array, means: Array, sizes: Array | None = None) -> Channel:
    """The noiseless channel; arguments as for `dense_channel`. `sizes` [M] are those of the terms in the centres."""
    sizes = matmul(jnp.abs(G), jnp.abs(means)[..., None]).max((0, 2)) if sizes is None else sizes
    centres = _without_rounding(centres - centres[:1], sizes[None]) + centres[:1]
    tolerance = subspace_tolerance(means.dtype)
    spreads = _without_rounding(matmul(G, roots), matmul(jnp.abs(G), jnp.abs(roots)))
    # Units must not decide ranks, so each coordinate of z is measured against its own variation.
    variation = jnp.sqrt(abs_squared(spreads).sum((0, 2))) + jnp.abs(centres - centres[:1]).max(0)
    units = lax.stop_gradient(safe_divide(jnp.ones_like(variation), variation)).astype(means.dtype)
    spreads, centres = spreads * units[None, :, None], centres * units[None]
    whiten, log_det, bases = lax.map(pseudo_inverse, spreads)
    unseen = roots - matmul(roots, matmul(whiten, spreads))
    ranks = jnp.round(abs_squared(bases).sum((1, 2)))
    unseen = jnp.where((ranks == (abs_squared(roots).sum(1) > 0).sum(1))[:, None, None], 0, unseen)
    # One generic direction of each subspace stands for all of it, which avoids a J x J table of matrices.
    directions = matmul(bases, jnp.cos(jnp.arange(bases.shape[2]) ** 2 + 0.5).astype(bases.dtype))

    blur = ((4 * jnp.finfo(sizes.dtype).eps * sizes * units.real) ** 2).sum()

    def is_apart(basis: Array, centre: Array, rank: Array) -> Array:
        def leaves(vectors: Array, blur: Any = 0) -> Array:
            outside = vectors - matmul(matmul(vectors, basis.conj()), basis.T)
            return abs_squared(outside).sum(1) > (4 * tolerance) ** 2 * abs_squared(vectors).sum(1) + blur

        return (ranks != rank) | leaves(directions) | leaves(centres - centre[None], blur)

    return Channel(
        centres=centres,
        colour=spreads,
        whiten=whiten,
        gain=roots,
        means=means,
        log_det=log_det,
        covs=matmul(unseen, adjoint(unseen)),
        mmse=abs_squared(unseen).sum((1, 2)),
        diagonal=False,
        rules_out=lax.map(lambda rival: is_apart(*rival), (bases, centres, ranks)).T & ~jnp.eye(len(means), dtype=bool),
    )


def diagonal_limit(g: Array, variances: Array, means: Array) -> Channel:
    """The noiseless channel; arguments as for `diagonal_channel`."""
    seen, deviations = (g > 0)[None], safe_sqrt(variances)
    colour, centres = jnp.where(seen, deviations, 0), jnp.where(seen, means, 0)
    points, covs = colour == 0, jnp.where(seen, 0, variances)
    differ = (points[:, None] != points[None]) | (points[None] & (centres[:, None] != centres[None]))
    return Channel(
        centres=centres,
        colour=colour,
        whiten=safe_divide(jnp.ones_like(colour), colour),
        gain=deviations,
        means=means,
        log_det=jnp.log(jnp.where(points, 1, colour)).sum(1),
        covs=covs,
        mmse=covs.sum(1),
        diagonal=True,
        rules_out=differ.any(2),
    )
