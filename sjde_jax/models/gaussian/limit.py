"""Gaussian channels without noise: what unlimited data reveal.

z = G_i x then lies in an affine subspace that depends on the hypothesis. Hypotheses with different subspaces are told
apart for certain; those that share one compete by their densities on it.
"""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import namespace, real_dtype, stop_gradient, vmap
from sjde_jax._core.linalg import (
    abs_squared,
    gradient_only,
    matmul,
    pseudo_inverse,
    safe_divide,
    safe_sqrt,
    subspace_tolerance,
)
from sjde_jax._core.types import Array
from sjde_jax.models.gaussian.channel import Channel


def _without_rounding(sums: Array, sizes: Array) -> Array:
    """Zeroes sums that are rounding beside the `sizes` of their terms, and keeps their gradients."""
    return namespace(sums).where(abs(sums) > 12 * np.finfo(real_dtype()).eps * sizes, sums, gradient_only(sums))


def dense_limit(G: Array, roots: Array, centres: Array, means: Array, sizes: Array | None = None) -> Channel:
    """The noiseless channel; arguments as for `dense_channel`. `sizes` [M] are those of the terms in the centres."""
    xp = namespace(G, roots, centres)
    sizes = matmul(abs(G), abs(means)[..., None]).max((0, 2)) if sizes is None else sizes
    centres = _without_rounding(centres - centres[:1], sizes) + centres[:1]
    spreads = _without_rounding(matmul(G, roots), matmul(abs(G), abs(roots)))
    # Units must not decide ranks, so each coordinate of z is measured against its own variation.
    variation = xp.sqrt(abs_squared(spreads).sum((0, 2))) + abs(centres - centres[:1]).max(0)
    units = stop_gradient(safe_divide(1, variation))
    spreads, centres = spreads * units[:, None], centres * units
    whiten, log_det, bases = pseudo_inverse(spreads)
    unseen = roots - matmul(roots, matmul(whiten, spreads))
    ranks = xp.round(abs_squared(bases).sum((1, 2)))
    unseen = xp.where((ranks == (abs_squared(roots).sum(1) > 0).sum(1))[:, None, None], 0, unseen)
    # One generic direction of each subspace stands for all of it, which avoids a J x J table of matrices.
    directions = matmul(bases, np.cos(np.arange(bases.shape[2]) ** 2 + 0.5).astype(bases.dtype))
    blur = ((4 * np.finfo(real_dtype()).eps * sizes * units) ** 2).sum()

    def is_apart(basis: Array, centre: Array, rank: Array) -> Array:
        def leaves(vectors: Array, blur: Any = 0) -> Array:
            outside = vectors - matmul(matmul(vectors, basis.conj()), basis.T)
            return abs_squared(outside).sum(1) > (4 * subspace_tolerance()) ** 2 * abs_squared(vectors).sum(1) + blur

        return (ranks != rank) | leaves(directions) | leaves(centres - centre, blur)

    rules_out = vmap(is_apart, bases, centres, ranks, xp=xp).T & ~xp.eye(len(means), dtype=bool)
    mmse = abs_squared(unseen).sum((1, 2))
    return Channel(centres, spreads, whiten, roots, means, log_det, mmse, False, rules_out=rules_out)


def diagonal_limit(g: Array, variances: Array, means: Array) -> Channel:
    """The noiseless channel; arguments as for `diagonal_channel`."""
    xp, seen, deviations = namespace(g, variances), g > 0, safe_sqrt(variances)
    colour, centres = xp.where(seen, deviations, 0), xp.where(seen, means, 0)
    points, mmse = colour == 0, xp.where(seen, 0, variances).sum(1)
    differ = ((points[:, None] != points) | (points & (centres[:, None] != centres))).any(2)
    log_det = xp.log(xp.where(points, 1, colour)).sum(1)
    return Channel(centres, colour, safe_divide(1, colour), deviations, means, log_det, mmse, True, rules_out=differ)
