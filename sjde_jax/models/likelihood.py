"""The likelihood at any given x, which bounds at stated values need, and its integral along a segment."""

import abc
import functools
from typing import NamedTuple, Protocol

import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.definition import Definition, Part
from sjde_jax.models.filtering import Filter
from sjde_jax.models.information import Information

# A window holds all but e^-11 of the likelihood's peak. On it, 16 nodes integrate a Gaussian to about 1e-6.
_DROP, _NUM_NODES = 11.0, 16
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(_NUM_NODES)
_INSIDE = 1e-6  # of a segment; at its very end a rate may be 0, and the slope infinite
_TINY = 1e-20


class Likelihood(Protocol):
    """Of some paths' data, on the scale of their log evidence. It is a pytree, and is log-concave in x.

    Values of x are measured from the filter's origin.
    """

    @property
    def newton_steps(self) -> int:
        """That find its peak along a line."""

    def at(self, xs: Array) -> Array:
        """Its log, [K, P], for values [N, K, P]."""

    def estimates(self) -> tuple[Array, Array]:
        """The x at its peak and the exposure, each [N, P], where each entry of x has a sum of its own."""

    def along(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """The slope of its log and the Fisher information, each [K, P], at values [N, K, P]."""


class FixedValues(Part, abc.ABC):
    """What a plan asks of a model in order to treat a given x as one more truth."""

    def tracking(self, filter: Filter) -> Filter:
        """The filter, with a `Likelihood` in its evidence."""
        return filter

    @abc.abstractmethod
    def hidden(self, xs: Array, seeds: Array) -> PyTree:
        """The simulator's hidden part, for values [N, K, trials] and seeds [2, K, trials]."""

    @abc.abstractmethod
    def standardised(self, information: Information, xs: np.ndarray) -> np.ndarray:
        """Values [N, K] in real coordinates [D, K], in which a fixed sample's noise is about 1 in each direction."""


@functools.singledispatch
def fixed_values_of(model: Definition) -> FixedValues:
    raise InputError(
        "Bounds at stated values need the likelihood at any x. A LinearGaussian, an IndependentGaussian, a Binomial "
        "and a Poisson give that, but this model does not. Drop at=, and check the plan with operating_curve."
    )


class SegmentNodes(NamedTuple):
    """Of a quadrature along a segment, each [Q, P]."""

    places: Array  # from 0 at its start to 1 at its end
    masses: Array  # the likelihood times the node's weight, in units of exp(log_unit)
    log_unit: Array


def window_along(likelihood: Likelihood, start: Array, step: Array) -> tuple[Array, Array]:
    """The places [P] between which the likelihood is not negligible, on the segment from `start` [N] by `step`.

    Its log is concave, so it lies below each tangent. A tangent near each end therefore shows how far to go.
    """
    likelihood, start, step = stop_gradient((likelihood, start[:, None, None], step[:, None, None]))
    xp, real = namespace(likelihood, start), start.real.dtype
    peak = xp.full((1, 1), 0.5, real)
    for _ in range(likelihood.newton_steps):
        slope, information = likelihood.along(start + peak * step, step)
        peak = computed_once(xp.clip(peak + slope / (information + _TINY), _INSIDE, 1 - _INSIDE))
    (slope, information), sides = likelihood.along(start + peak * step, step), np.array([[-1], [1]], real)
    falls = xp.maximum(-sides * slope, 0)
    reach = 2 * _DROP / (falls + xp.hypot(falls, xp.sqrt(2 * _DROP * information)) + _TINY)
    ends = computed_once(xp.clip(peak + sides * reach, _INSIDE, 1 - _INSIDE))
    short = _DROP + likelihood.at(start + ends * step) - likelihood.at(start + peak * step)
    falls = xp.maximum(-sides * likelihood.along(start + ends * step, step)[0], _TINY)
    low, high = computed_once(xp.clip(ends + sides * (_INSIDE + xp.maximum(short, 0) / falls), 0, 1))
    return low, high


def nodes_along(likelihood: Likelihood, start: Array, step: Array) -> SegmentNodes:
    """Each path has its own, so their number need not grow with the data."""
    low, high = window_along(likelihood, start, step)
    shares, weights = (x[:, None].astype(low.dtype) for x in ((_ROOTS + 1) / 2, _WEIGHTS / 2))
    places = computed_once(low + shares * (high - low))
    logs = computed_once(likelihood.at(start[:, None, None] + places * step[:, None, None]))
    xp, top = namespace(logs), stop_gradient(logs.max(0))
    return SegmentNodes(places, computed_once(xp.exp(logs - top) * weights), top + xp.log(high - low))
