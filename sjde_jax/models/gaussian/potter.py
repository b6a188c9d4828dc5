"""Potter's square-root form of the Kalman update, for every hypothesis at once.

Readings are whitened, and measured from the model's origin. With posterior covariance A A', one whitened reading
y = h x + noise has f = h A, the variance s² = 1 + |f|² and the innovation v = (y - h mean) / s. Then

    mean += A f' v / s,    A -= A f' f / (s (s + 1)),    log evidence -= (v² + log s²) / 2.

A circular complex Gaussian has no factor 1/2.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, scan
from sjde_jax._core.linalg import computed_once, solve_lower, squared_norm
from sjde_jax._core.paths import inner
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array

SHARP_VARIANCE = 4  # from this s² on, the plain update of A would lose digits to cancellation


class Rows(NamedTuple):
    """The factors of a step, one reading at a time."""

    rows: Array  # h [R, J or 1, N, P]
    centres: Array  # [R, J or 1, P]
    scales: Array  # 1 / s [R, J, P]
    kalman_gains: Array  # A f' / s [R, J, N, P]


class Block(NamedTuple):
    """The same for all of a step's readings at once: v = whiten y - predict mean - centres."""

    whiten: Array
    predict: Array
    centres: Array
    kalman_gains: Array
    colour: Array  # the inverse of whiten


def absorb_row(roots: Total, row: Array) -> tuple[Total, tuple[Array, Array, Array]]:
    xp, seen = namespace(roots, row), computed_once(inner(row[:, :, None], roots.value, -3))
    snr = squared_norm(seen, 1)
    deviation = xp.sqrt(1 + snr)
    is_sharp = snr > SHARP_VARIANCE
    # After a sharp reading, the direction is first taken out whole and then put back at its new size.
    direction = seen / xp.sqrt(xp.where(is_sharp, snr, deviation * (deviation + 1)))[:, None]
    pulled = computed_once(inner(roots.value, direction.conj()[:, None], -2))
    gain = pulled * xp.sqrt(xp.where(is_sharp, snr / (1 + snr), 1 + 1 / deviation))[:, None]
    removed = pulled[:, :, None] * direction[:, None]
    roots = roots.plus(-removed).plus(removed * xp.where(is_sharp, 1 / deviation, 0)[:, None, None])
    return roots._replace(value=computed_once(roots.value)), (1 / deviation, gain, xp.log1p(snr))


def row_by_row(factors: Rows, means: Total, reading: Array) -> tuple[Total, Array]:
    def absorb(means: Total, item: tuple[Rows, Array]) -> tuple[Total, Array]:
        (row, centre, scale, gain), y = item
        innovation = computed_once((y - centre - inner(row, means.value, -2)) * scale)
        return means.plus(gain * innovation[:, None]), innovation

    means, innovations = scan(absorb, means, (factors, reading), namespace(factors, means, reading))
    return means, innovations.swapaxes(0, 1)


def as_block(factors: Rows) -> Block:
    """The innovations are affine in the readings and the means, so unit vectors in place of paths give the maps."""
    xp, (rows, count, size, _) = namespace(factors), factors.kalman_gains.shape
    units = xp.eye(rows + size, rows + size + 1, dtype=factors.kalman_gains.dtype)
    only_last = (np.arange(rows + size + 1) == rows + size).astype(factors.scales.dtype)
    means = Total(xp.broadcast_to(units[rows:], (count, *units[rows:].shape)), None)
    maps = row_by_row(factors._replace(centres=factors.centres * only_last), means, units[:rows])[1][..., None]
    whiten, gains = maps[:, :, :rows], xp.moveaxis(factors.kalman_gains, 0, 2)
    colour = solve_lower(whiten[..., 0], units[:rows, :rows])[..., None]
    return Block(whiten, -maps[:, :, rows:-1], -maps[:, :, -1], gains, colour)
