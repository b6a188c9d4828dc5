"""Draws under two hypotheses: the maps are composed ahead, and each product serves a draw and its negative."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient, take
from sjde_jax._core.linalg import (
    SHORT_AXIS,
    computed_once,
    diagonal,
    fixed_svd,
    matmul,
    safe_divide,
    safe_sqrt,
    squared_norm,
)
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.gaussian.channel import Channel, product
from sjde_jax.models.gaussian.sources import mirror_along, pulled_back, reflect
from sjde_jax.models.posteriors import Draws, Moments

_MAY_SQUARE = 1e8  # a bound on the squared condition number
_MAY_EXPAND = 1e4  # a bound on the terms of a square, so that their rounding stays below 1e-3
DIAGONALISED_FROM = 24  # dimensions; with fewer a dense product is as fast


class _Affine(NamedTuple):
    """Maps normals to matrix normals + offset. A dense matrix has the mirror folded in; a diagonal one cannot."""

    matrix: Array
    offset: Array

    def vectors(self, normals: Array, mirrored: Array, sign: int) -> Array:
        linear = self.matrix[:, None] * mirrored if self.matrix.ndim == 1 else product(self.matrix, normals)
        return self.offset[:, None] + linear if sign > 0 else self.offset[:, None] - linear

    def squared_length(self, normals: Array, mirrored: Array, sign: int) -> Array:
        return squared_norm(self.vectors(normals, mirrored, sign))


class _Diagonalised(NamedTuple):
    """A map whose matrix is diagonal in value, though not in gradient."""

    matrix: Array
    offset: Array

    def squared_length(self, normals: Array, mirrored: Array, sign: int) -> Array:
        return squared_norm(self.offset[:, None] + sign * _diagonal_product(self.matrix, mirrored))


@jax.custom_jvp
def _diagonal_product(matrix: Array, columns: Array) -> Array:
    return diagonal(matrix)[:, None] * columns


_diagonal_product.defjvp(lambda primals, tangents: jax.jvp(matmul, primals, tangents))


class _Expanded(NamedTuple):
    """The squared length of a diagonal map of the mirrored normals, multiplied out into products with four rows."""

    squares: Array
    rows: Array
    constant: Array

    @staticmethod
    def of(scales: Array, offset: Array, mirror: Array) -> "_Expanded":
        def mirrored(row: Array) -> Array:
            return reflect(mirror, row[..., None])[..., 0]

        pulled = scales**2 * mirror
        rows = [mirror, -2 * (pulled + mirrored(pulled)), 2 * mirrored(scales * offset)]
        return _Expanded(scales[..., None, :] ** 2, np.stack(rows, -2), squared_norm(offset, -1))

    def squared_length(self, normals: Array, mirrored: Array, sign: int) -> Array:
        rows = matmul(self.rows, normals)
        return matmul(self.squares, normals * normals)[0] + rows[0] * rows[1] + sign * rows[2] + self.constant


class _Split(NamedTuple):
    """The squared length of a dense affine map, split along and across its offset.

    The part across is the costly one and does not depend on the sign. Expanding the square would do the same, but
    would cancel at high SNR.
    """

    across: Array
    rows: Array  # along the offset; and a row that is zero but carries the gradient of the offset's direction
    along: Array

    @staticmethod
    def of(affine: _Affine) -> "_Split":
        offset = affine.offset[..., None, :]
        direction = stop_gradient(safe_divide(offset, safe_sqrt((offset * offset).sum(-1, keepdims=True))))
        row, along = matmul(direction, affine.matrix), matmul(direction, offset.mT)
        across = affine.matrix - direction.mT * row
        rows = namespace(row).concatenate([row, 2 * matmul(offset - along * direction, across)], -2)
        return _Split(across, rows, along[..., 0, 0])

    def squared_length(self, normals: Array, mirrored: Array, sign: int) -> Array:
        rows = matmul(self.rows, normals)
        return (matmul(self.across, normals) ** 2).sum(0) + (self.along + sign * rows[0]) ** 2 + sign * rows[1]


class _Maps(NamedTuple):
    """From standard normals under each hypothesis."""

    half: Array  # +1/2 under H_0, -1/2 under H_1
    log_det: Array
    misfit: PyTree  # the rival's residual
    gap: PyTree  # between the posterior means; only its length matters, unless an estimate is fixed
    means: list[_Affine] | None
    mirror: PyTree  # None if every map has it folded in


@pytree
class PairSource:
    maps: _Maps
    channel: Channel
    num_hypotheses = num_densities = 2
    signs = (1, -1)

    @property
    def num_normals(self) -> int:
        return self.channel.centres.shape[-1]

    @property
    def floats_per_draw(self) -> int:
        return 16 * self.num_normals + 2 * self.channel.means.shape[-1]

    @property
    def means(self) -> bool:
        return self.maps.gap is not None or self.maps.means is not None

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        # XLA does not vectorise a loop into which it has fused a dynamic slice, so the slices are stored first.
        xp, maps = namespace(noise), jax.tree.map(computed_once, take(self.maps, density))
        given = noise, None if maps.mirror is None else reflect(maps.mirror, noise), sign
        log_odds = maps.half * (squared_norm(noise) - maps.misfit.squared_length(*given)) + maps.log_det
        points = maps.means and [mean.vectors(*given) for mean in maps.means]
        if maps.gap is not None:
            # The root comes last, since XLA stores a root but would repeat a selection in every kernel.
            gap = xp.sqrt(xp.maximum(maps.gap.squared_length(*given), np.finfo(noise.dtype).tiny))[None]
            points = [xp.zeros_like(gap), gap]
        return Draws(Moments([xp.zeros_like(log_odds), log_odds], points, self.channel.mmse), self.channel.pinned)


def _rotations(colour: Array) -> tuple[Array, Array]:
    """The singular vectors of each hypothesis's map. One is the other's inverse, so it has the same, exchanged."""
    xp, first = namespace(colour), colour[..., 0, :, :]
    if xp is np and np.isfinite(colour).all() and (colour**2).sum((-2, -1)).prod(-1).max() < _MAY_SQUARE:
        squares, vectors = np.linalg.eigh(first.mT @ first)  # twice as fast as the SVD
        left, right = first @ vectors[..., ::-1] / np.sqrt(squares[..., None, ::-1]), vectors[..., ::-1].mT
    else:
        left, _, right = fixed_svd(first)
    signs = xp.where(right.sum(-1) < 0, -1, 1)  # so that nearby problems keep common draws
    left, right = left * signs[..., None, :], right * signs[..., None]
    return xp.stack([left, right.mT], -3), xp.stack([right, left.mT], -3)


def pair_source(channel: Channel, means: bool) -> PairSource:
    xp, is_dense, size = namespace(channel), not channel.diagonal, channel.centres.shape[-1]
    whiten, gain = (xp.flip(x, -2 - is_dense) for x in (channel.whiten, channel.gain))  # the rival's
    own_gain, colour = channel.gain, channel.compose(whiten, channel.colour)
    offset = channel.apply(whiten, (channel.centres - channel.centres[..., ::-1, :])[..., None])[..., 0]
    rival_gain = channel.compose(gain, colour) if means else None
    rival_mean = channel.means[..., ::-1, :] + channel.apply(gain, offset[..., None])[..., 0]
    rotates = is_dense and size >= DIAGONALISED_FROM
    if rotates:  # the two covariances are diagonalised together, with the rotations held fixed
        left, right = _rotations(colour)
        colour, offset = matmul(matmul(left.mT, colour), right.mT), pulled_back(channel, left, offset)
        own_gain, rival_gain = matmul(own_gain, right.mT), matmul(rival_gain, right.mT) if means else None
    mirror = mirror_along(pulled_back(channel, colour, offset))

    def affine(matrix: Any, offset: Array, length_only: bool = False) -> Any:
        offset = xp.broadcast_to(offset, matrix.shape[: matrix.ndim - is_dense])
        mapping = _Affine(reflect(mirror, matrix.mT).mT if is_dense else matrix, offset)
        return _Split.of(mapping) if length_only and is_dense and size > SHORT_AXIS else mapping

    expands = rotates and xp is np and (diagonal(colour) ** 2 + offset**2).max() < _MAY_EXPAND
    if expands:
        misfit: Any = _Expanded.of(diagonal(colour), offset, mirror)
    elif rotates:
        misfit = _Affine(diagonal(colour), offset) if xp is np else _Diagonalised(colour, offset)
    else:
        misfit = affine(colour, offset, True)
    gap = points = None
    if means and channel.pinned is None:
        gap = affine(own_gain - rival_gain, channel.means - rival_mean, True)
    elif means:
        own, rival = affine(own_gain, channel.means), affine(rival_gain, rival_mean)
        points = [
            _Affine(
                xp.where(is_own[..., None] if is_dense else is_own, own.matrix, rival.matrix),
                xp.where(is_own, own.offset, rival.offset),
            )
            for is_own in np.eye(2, dtype=bool)[..., None]
        ]
    half = xp.broadcast_to(xp.asarray([0.5, -0.5]), channel.log_det.shape)
    log_det = xp.broadcast_to(channel.log_det[..., :1] - channel.log_det[..., 1:], half.shape)
    is_mirrored = not is_dense or (rotates and not expands)
    return PairSource(_Maps(half, log_det, misfit, gap, points, mirror if is_mirrored else None), channel)
