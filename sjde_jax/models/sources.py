"""Turns blocks of standard normals into draws of a Gaussian channel's beliefs, with draws on the last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.linalg import matmul, safe_sqrt, squared_norm
from sjde_jax._core.pytree import pytree
from sjde_jax.models.belief import Draw, Moments, Source
from sjde_jax.models.channel import Channel

_AXES = Draw(Moments(-1, -1, None))
_RULED_OUT = 1e20  # a finite stand-in for a log evidence of minus infinity


def gaussian_source(channel: Channel) -> Source:
    channel = channel.real_form()
    mirrors = jax.vmap(lambda i: _mirror(channel, i))(jnp.arange(len(channel.means)))
    if len(channel.means) == 2 and channel.rules_out is None:
        return PairSource(channel, mirrors, [_pair_maps(channel, i, mirrors[i]) for i in (0, 1)])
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
        return self.num_hypotheses * (self.channel.whiten.shape[1] + self.channel.means.shape[1])

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        channel = self.channel
        deviations = channel.apply(channel.colour[hypothesis], _reflect(self.mirrors[hypothesis], noise))
        belief = channel.beliefs(channel.centres[hypothesis], deviations)
        if channel.rules_out is not None:
            ruled_out = channel.rules_out[hypothesis][:, None]
            belief = belief._replace(log_evidence=jnp.where(ruled_out, -_RULED_OUT, belief.log_evidence))
        return Draw(belief, channel.pinned), _AXES


class _Affine(NamedTuple):
    matrix: Array
    offset: Array  # a column


def _pair_maps(channel: Channel, i: int, mirror: Array) -> list[_Affine]:
    """Under H_i, the maps from standard normals to the rival's residual and to the posterior means."""
    compose = jnp.multiply if channel.diagonal else matmul
    rival = 1 - i
    residual = _Affine(
        compose(channel.whiten[rival], channel.colour[i]),
        channel.apply(channel.whiten[rival], (channel.centres[i] - channel.centres[rival])[:, None]),
    )
    own_mean = _Affine(channel.gain[i], channel.means[i][:, None])
    rival_mean = _Affine(
        compose(channel.gain[rival], residual.matrix),
        channel.means[rival][:, None] + channel.apply(channel.gain[rival], residual.offset),
    )
    if channel.pinned is None:
        maps = [residual, jax.tree.map(jnp.subtract, own_mean, rival_mean)]
    else:
        maps = [residual, *((own_mean, rival_mean) if i == 0 else (rival_mean, own_mean))]
    return maps if channel.diagonal else [_Affine(_reflect(mirror, m.matrix.T).T, m.offset) for m in maps]


@pytree
class PairSource(ManySource):
    """Two hypotheses: the maps are composed ahead, and each product serves a draw and its mirror image."""

    maps: list[list[_Affine]]
    signs = (1, -1)  # type: ignore[assignment]

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        channel, rival = self.channel, 1 - hypothesis
        turned = _reflect(self.mirrors[hypothesis], noise) if channel.diagonal else noise
        residual, *means = (m.offset + sign * channel.apply(m.matrix, turned) for m in self.maps[hypothesis])
        log_odds = (squared_norm(noise) - squared_norm(residual)) / 2
        log_odds = log_odds + (channel.log_det[hypothesis] - channel.log_det[rival])
        # The barriers stop XLA from computing these again for each of their users.
        log_odds = lax.optimization_barrier(log_odds)
        if channel.pinned is None:
            # Only the distance between the two means matters, so they are placed on a line.
            gap = lax.optimization_barrier(safe_sqrt(squared_norm(means[0])))[None]
            means = [jnp.zeros_like(gap), gap]
        log_evidence = [log_odds if k == rival else jnp.zeros_like(log_odds) for k in (0, 1)]
        return Draw(Moments(log_evidence, means, channel.mmse), channel.pinned), _AXES
