"""The densities proportional to p_i^(1 - s) p_k^s. They are Gaussian, and lead from H_i through its tail towards H_k.

In coordinates n where H_i is standard normal, H_k's residual is T n + o. The tilt then has the precision
I + s (T'T - I) and the mean -s inv(precision) T'o.
"""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, repeat, stop_gradient
from sjde_jax._core.linalg import diagonal, fixed_svd, gradient_only, matmul
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.sources import Densities, Tilts, mirror_along, pulled_back

_LOG_RANGE, _HALVINGS = 64.0, 13


class Geodesic(NamedTuple):
    """Between H_base and H_rival, in axes that diagonalise T'T. The axes are held fixed under differentiation."""

    channel: Channel
    base: Any
    rival: Any
    axes: PyTree  # as columns; None for a diagonal channel
    T: Any
    offset: Any
    hidden: Any  # projects on the normals that unlimited data do not show

    @staticmethod
    def between(channel: Channel, base: Any, rival: Any) -> "Geodesic":
        xp, colour = namespace(channel, base), channel.colour[base]
        T, shown = (channel.compose(channel.whiten[k], colour) for k in (rival, base))
        offset = channel.apply(channel.whiten[rival], (channel.centres[base] - channel.centres[rival])[:, None])[:, 0]
        hidden = (1 if channel.diagonal else xp.eye(len(shown), dtype=shown.dtype)) - shown
        hidden = hidden * (channel.rules_out is not None)
        if channel.diagonal:
            return Geodesic(channel, base, rival, None, T, offset, hidden)
        axes = fixed_svd(xp.concatenate([T, hidden]))[2].T
        return Geodesic(channel, base, rival, axes, matmul(T, axes), offset, matmul(hidden, axes))

    def _curvature(self) -> Any:
        """T'T, which is diagonal in value."""
        return sum(x * x if self.axes is None else matmul(x.T, x) for x in (self.T, self.hidden))

    def _moments(self, powers: Array) -> tuple[Array, Array]:
        """The precisions and means along the axes [M, powers], without gradients."""
        curvature = self._curvature() if self.axes is None else diagonal(self._curvature())
        curvature, pull = stop_gradient((curvature, pulled_back(self.channel, self.T, self.offset)))
        precisions = (1 - powers) + powers * curvature[:, None]
        return precisions, -powers * pull[:, None] / precisions

    def powers_at(self, distances: Array) -> Array:
        """The s at which the tilt's divergence from H_base is distance² / 2."""
        xp = namespace(self.T)
        precisions, means = self._moments(np.ones(1))
        curvature, pull = precisions, -means * precisions
        edge = xp.maximum(1 - curvature.min(), 0)  # the precision is singular at s = 1 / edge

        def power(log_reach: Array) -> Array:
            return 1 / (xp.exp(-log_reach) + edge)

        def halve(k: Array, log_reach: Array) -> Array:
            s = power(log_reach)
            p = xp.maximum((1 - s) + s * curvature, 1e-30)
            doubled = (1 / p - 1 + xp.log(p) + (s * pull / p) ** 2).sum(0)
            return log_reach + xp.where(doubled < distances**2, 1, -1) * _LOG_RANGE / 2.0 ** (k + 1)

        found = power(xp.minimum(repeat(_HALVINGS, halve, xp.zeros(len(distances)), xp), 14))
        apart = False if self.channel.rules_out is None else self.channel.rules_out[self.base, self.rival]
        return xp.where(apart | (distances == 0) | ~xp.isfinite(found), 0, found)

    def _coloured(self, columns: Array) -> Array:
        turned = columns if self.axes is None else matmul(self.axes, columns)
        return self.channel.apply(self.channel.colour[self.base], turned)

    def deviations(self, powers: Array, normals: Array) -> Array:
        """z - centre for each power and each column of normals: [M, powers x columns]."""
        precisions, means = self._moments(powers)
        points = means[..., None] + normals[:, None] / precisions[..., None] ** 0.5
        return self._coloured(points.reshape(len(points), -1))

    def tilt(self, power: Array) -> tuple[Densities, Tilts]:
        xp, channel = namespace(self.T), self.channel
        precisions = self._moments(power[None])[0][:, 0]
        scale = precisions**-0.5
        # `change` is zero but carries the precision's gradient, so a series in it is exact to the second derivative.
        if self.axes is None:
            change, unit = gradient_only(power * self._curvature()) / precisions, 1
        else:
            change, unit = gradient_only(power * self._curvature()) * scale * scale[:, None], xp.eye(len(scale))
        square = channel.compose(change, change)
        shape = (scale if self.axes is None else scale[:, None]) * (unit - change / 2 + 3 * square / 8)
        log_det = xp.log(precisions).sum() + (xp.sum if self.axes is None else xp.trace)(change - square / 2)
        pull = pulled_back(channel, shape, pulled_back(channel, self.T, self.offset))
        mean = -power * channel.apply(shape, pull[:, None])
        residual = channel.apply(self.T, mean)[:, 0] + self.offset
        squares = (1 - power) * (mean * mean).sum() + power * (residual * residual).sum()
        log_integral = power * (channel.log_det[self.base] - channel.log_det[self.rival]) - (log_det + squares) / 2
        gradient = pulled_back(channel, shape, pulled_back(channel, self.T, residual) - mean[:, 0])
        if self.axes is None:
            colour = channel.colour[self.base] * shape
        else:  # turned back, so that the draws do not depend on how the axes were chosen
            colour, gradient = self._coloured(matmul(shape, self.axes.T)), matmul(self.axes, gradient)
        density = Densities(self.base, self._coloured(mean)[:, 0], colour, mirror_along(gradient))
        return density, Tilts(self.base, self.rival, power, log_integral)
