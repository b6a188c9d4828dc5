"""Turns blocks of standard normals into draws of a Gaussian channel's beliefs, with draws on the last axis."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.linalg import SHORT_AXIS, computed_once, matmul, safe_divide, safe_sqrt, squared_norm
from sjde_jax._core.pytree import pytree
from sjde_jax.models.belief import Draw, Moments, Source
from sjde_jax.models.channel import Channel

_AXES = Draw(Moments(-1, -1, None))
_RULED_OUT = 1e20  # a finite stand-in for a log evidence of minus infinity


def gaussian_source(channel: Channel) -> Source:
    channel = channel.real_form()
    mirrors = jax.vmap(lambda i: _mirror(channel, i))(jnp.arange(len(channel.means)))
    if len(channel.means) == 2 and channel.rules_out is None:
        return PairSource(channel, mirrors, jax.vmap(partial(_pair_maps, channel))(jnp.arange(2), mirrors))
    return ManySource(channel, mirrors)


def _mirror(channel: Channel, i: Array) -> Array:
    """The unit normal of a mirror that turns the first coordinate along the gradient of the log likelihood ratio
    between H_i and its nearest rival. Sobol points are most even in that coordinate."""

    def back(matrix: Array, vector: Array) -> Array:
        return matrix * vector if channel.diagonal else matmul(vector, matrix)

    offsets = channel.apply(channel.whiten, (channel.centres[i][None] - channel.centres)[..., None])[..., 0]
    distances = (offsets * offsets).sum(1) / 2 + channel.log_det
    rival = jnp.argmin(jnp.where(jnp.arange(len(offsets)) == i, jnp.inf, distances))
    slope = back(channel.colour[i], back(channel.whiten[rival], offsets[rival]))
    first = jnp.zeros_like(slope).at[0].set(1)
    # The two odd constants move the places where a mirror must jump away from every symmetric problem.
    slope = (slope + 0.037 * first) / lax.stop_gradient(1 + jnp.abs(slope).max())
    slope = slope / jnp.sqrt(jnp.maximum((slope * slope).sum(), 1e-12))
    normal = slope + jnp.where(slope[0] > -0.83, first, -first)
    return normal / jnp.sqrt((normal * normal).sum())


def _reflect(normal: Array, columns: Array) -> Array:
    return columns - 2 * normal[:, None] * matmul(normal[None], columns)


@pytree
class ManySource:
    """Any number of hypotheses: draws z, then weighs it under each one in a single batched product."""

    channel: Channel
    mirrors: Array
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return len(self.mirrors)

    @property
    def num_normals(self) -> int:
        return self.mirrors.shape[1]

    @property
    def floats_per_draw(self) -> int:
        count, channel = self.num_hypotheses, self.channel
        return count * (2 * channel.whiten.shape[1] + 2 * channel.means.shape[1] + 4 * count)

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        channel = self.channel
        deviations = channel.apply(channel.colour[hypothesis], _reflect(self.mirrors[hypothesis], noise))
        belief = channel.beliefs(channel.centres[hypothesis], deviations)
        if channel.rules_out is not None:
            ruled_out = channel.rules_out[hypothesis][:, None]
            belief = belief._replace(log_evidence=jnp.where(ruled_out, -_RULED_OUT, belief.log_evidence))
        return Draw(belief, channel.pinned), _AXES


class _Affine(NamedTuple):
    """Maps from normals to matrix normals + offset, stacked on the first axis."""

    matrix: Array
    offset: Array  # columns

    def vectors(self, normals: Array, sign: int) -> list[Array]:
        def product(matrix: Array) -> Array:
            return matrix[:, None] * normals if matrix.ndim == 1 else matmul(matrix, normals)

        return [offset + sign * product(matrix) for matrix, offset in zip(self.matrix, self.offset, strict=True)]

    def squared_lengths(self, normals: Array, sign: int) -> list[Array]:
        return [squared_norm(vector) for vector in self.vectors(normals, sign)]


class _Lengths(NamedTuple):
    """The squared lengths of dense affine maps, each split along and across its offset.

    The part across is the costly one and does not depend on the sign. Expanding the square would do the same, but
    would cancel at high SNR.
    """

    across: Array
    rows: Array  # along the offset; and a row that is zero but carries the slope of the offset's direction
    along: Array

    @staticmethod
    def of(affine: _Affine) -> "_Lengths":
        offset = affine.offset[:, 0]
        direction = lax.stop_gradient(safe_divide(offset, safe_sqrt((offset * offset).sum())))
        row, along = matmul(direction, affine.matrix), matmul(direction, offset)
        across = affine.matrix - direction[:, None] * row[None]
        return _Lengths(across, jnp.stack([row, 2 * matmul(offset - along * direction, across)]), along)

    def squared_lengths(self, normals: Array, sign: int) -> list[Array]:
        count, height, size = self.across.shape
        across = (matmul(self.across.reshape(-1, size), normals).reshape(count, height, -1) ** 2).sum(1)
        rows = matmul(self.rows.reshape(-1, size), normals)
        return [across[k] + (self.along[k] + sign * rows[2 * k]) ** 2 + sign * rows[2 * k + 1] for k in range(count)]


def _stacked(*maps: _Affine) -> _Affine:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *maps)


def _pair_maps(channel: Channel, i: Array, mirror: Array) -> tuple[Any, _Affine | None]:
    """Under H_i, the maps from standard normals whose lengths are needed, and those whose values are.

    The first are the rival's residual and the gap between the posterior means. Fixed estimates need the means instead.
    """
    compose = jnp.multiply if channel.diagonal else matmul
    rival = 1 - i
    colour = compose(channel.whiten[rival], channel.colour[i])
    gain = channel.gain[i]
    if not channel.diagonal:
        colour, gain = _reflect(mirror, colour.T).T, _reflect(mirror, gain.T).T
    offset = channel.apply(channel.whiten[rival], (channel.centres[i] - channel.centres[rival])[:, None])
    own_mean = _Affine(gain, channel.means[i][:, None])
    rival_mean = _Affine(
        compose(channel.gain[rival], colour), channel.means[rival][:, None] + channel.apply(channel.gain[rival], offset)
    )
    lengths, means = [_Affine(colour, offset)], None
    if channel.pinned is None:
        gap = jax.tree.map(jnp.subtract, own_mean, rival_mean)
        lengths.append(gap)
    else:
        means = _stacked(*(jax.tree.map(partial(jnp.where, i == k), own_mean, rival_mean) for k in (0, 1)))
    # Zero rows change no length, and give the maps one shape.
    rows = max(len(part.offset) for part in lengths)
    stacked = _stacked(*jax.tree.map(lambda x: jnp.pad(x, [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)), lengths))
    return stacked if channel.diagonal or len(mirror) <= SHORT_AXIS else jax.vmap(_Lengths.of)(stacked), means


@pytree
class PairSource(ManySource):
    """Two hypotheses: the maps are composed ahead, and each product serves a draw and its negative."""

    maps: tuple[Any, _Affine | None]
    signs = (1, -1)  # type: ignore[assignment]

    @property
    def floats_per_draw(self) -> int:
        return max(10 * self.num_normals, 32)

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        channel = self.channel
        # XLA does not vectorise a loop into which it has fused a dynamic slice, so the slices are stored first.
        (lengths, means), half, log_det = jax.tree.map(
            lambda x: computed_once(x[hypothesis]),
            (self.maps, jnp.array([0.5, -0.5]), jnp.full(2, channel.log_det[0] - channel.log_det[1])),
        )
        turned = _reflect(self.mirrors[hypothesis], noise) if channel.diagonal else noise
        misfit, *squared_gap = lengths.squared_lengths(turned, sign)
        log_odds = half * (squared_norm(noise) - misfit) + log_det
        if means is None:
            # Only the distance between the two means matters, so they are placed on a line.
            gap = safe_sqrt(jnp.maximum(squared_gap[0], 0))[None]
            points = [jnp.zeros_like(gap), gap]
        else:
            points = means.vectors(turned, sign)
        return Draw(Moments([jnp.zeros_like(log_odds), log_odds], points, channel.mmse), channel.pinned), _AXES
