"""Turns blocks of standard normals into posteriors under any number of hypotheses, with draws on the last axis."""

from typing import Any, NamedTuple

from sjde_jax._core.arrays import namespace, stop_gradient, take
from sjde_jax._core.linalg import log_sum_exp, matmul
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.posteriors import Draws, Moments

_RULED_OUT = 1e20  # a finite stand-in for a log evidence of minus infinity


def mirror_along(gradient: Array) -> Array:
    """The unit normal of a mirror that turns the first coordinate, where points are most even, along `gradient`."""
    xp = namespace(gradient)
    first = (xp.arange(gradient.shape[-1]) == 0).astype(gradient.dtype)
    # The two odd constants move the places where a mirror must jump away from every symmetric problem.
    gradient = (gradient + 0.037 * first) / stop_gradient(1 + abs(gradient).max(-1, keepdims=True))
    gradient = gradient / xp.sqrt(xp.maximum((gradient * gradient).sum(-1, keepdims=True), 1e-12))
    normal = gradient + xp.where(gradient[..., :1] > -0.83, first, -first)
    return normal / xp.sqrt((normal * normal).sum(-1, keepdims=True))


def reflect(normal: Array, columns: Array) -> Any:
    return columns - 2 * normal[..., None] * matmul(normal[..., None, :], columns)


def pulled_back(channel: Channel, maps: Array, vectors: Array) -> Array:
    """The transposed maps times the vectors."""
    return maps * vectors if channel.diagonal else matmul(vectors[..., None, :], maps)[..., 0, :]


class Densities(NamedTuple):
    """Gaussians to draw from: z = centres[base] + shift + colour mirror(normals)."""

    base: Any
    shift: Array
    colour: Array
    mirror: Any


class Tilts(NamedTuple):
    """Densities proportional to p_base^(1 - power) p_rival^power, and the logs of their integrals."""

    base: Any
    rival: Any
    power: Array
    log_integral: Array


@pytree
class ManySource:
    """Draws z, then weighs it under each hypothesis in a single batched product."""

    channel: Channel
    densities: Densities  # the hypotheses, then the tilts
    means: bool = static()
    tilts: Tilts | None = None
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.channel.mmse.shape[-1]

    @property
    def num_densities(self) -> int:
        return self.densities.base.shape[-1]

    @property
    def num_normals(self) -> int:
        return self.densities.mirror.shape[-1]

    @property
    def floats_per_draw(self) -> int:
        sizes = self.channel.centres.shape[-1] + self.means * self.channel.means.shape[-1]
        return self.num_hypotheses * (2 * sizes + 8) + 2 * self.num_densities

    def posteriors(self, base: Array, deviations: Array) -> Moments:
        channel = self.channel
        found = channel.beliefs(channel.centres[base], deviations, self.means)
        if channel.rules_out is None:
            return found
        log_evidence = namespace(found).where(channel.rules_out[base][:, None], -_RULED_OUT, found.log_evidence)
        return found._replace(log_evidence=log_evidence)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        base, shift, colour, mirror = take(self.densities, density)
        found = self.posteriors(base, shift[:, None] + self.channel.apply(colour, reflect(mirror, noise)))
        if self.tilts is None:
            return Draws(found, self.channel.pinned)
        # Each draw is weighted by the hypotheses' share of all the densities drawn from, which keeps it bounded.
        own, (base, rival, power, log_integral) = found.log_evidence, self.tilts
        own = own - stop_gradient(own.max(0))
        tilted = own[base] + power[:, None] * (own[rival] - own[base]) - log_integral[:, None]
        xp, plain = namespace(own), log_sum_exp(own)
        return Draws(found, self.channel.pinned, xp.exp(plain - xp.logaddexp(plain, log_sum_exp(tilted))))


def many_source(channel: Channel, means: bool) -> ManySource:
    """Each hypothesis's mirror follows the gradient of the log likelihood ratio to its nearest rival."""
    xp, centres, count = namespace(channel), channel.centres, channel.mmse.shape[-1]
    offsets = channel.apply(channel.whiten, centres.mT[..., None, :, :] - centres[..., None])  # [rival, M, own]
    distances = (offsets * offsets).sum(-2) / 2 + channel.log_det[..., None]
    nearest = xp.argmin(xp.where(xp.eye(count, dtype=bool), xp.inf, distances), -2)
    gradients = channel.apply(channel.whiten if channel.diagonal else channel.whiten.mT, offsets)
    gradients = xp.take_along_axis(gradients, nearest[..., None, None, :], -3)[..., 0, :, :].mT
    mirrors = mirror_along(pulled_back(channel, channel.colour, gradients))
    bases = xp.broadcast_to(xp.arange(count), nearest.shape)
    return ManySource(channel, Densities(bases, xp.zeros_like(centres), channel.colour, mirrors), means)
