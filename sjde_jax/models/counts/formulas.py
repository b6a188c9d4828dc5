"""Probabilities of counts, in forms that keep their digits in float32 however large the counts are (Loader, 2000)."""

import functools
import math
import operator

import jax.scipy.special
import numpy as np
import scipy.special

from sjde_jax._core.arrays import namespace
from sjde_jax._core.types import Array, Namespace

_SERIES_FROM = 12  # Stirling's series is then good to 1e-13
_LEAST_MEAN = 1e-25  # stands for 0, so that what cannot happen is merely very unlikely


def special(xp: Namespace) -> Namespace:
    return scipy.special if xp is np else jax.scipy.special


def deviance(count: Array, mean: Array) -> Array:
    """count log(count / mean) + mean - count, which is 0 where the two agree."""
    xp = namespace(count, mean)
    excess = count - mean
    ratio = excess / xp.maximum(mean, _LEAST_MEAN)
    return count * xp.log1p(xp.maximum(ratio, np.finfo(ratio.dtype).eps - 1)) - excess


def total_deviance(outcomes: list[tuple[Array, Array]], exposure: Array) -> Array:
    """Over the kinds of outcome, each with its count and its rate."""
    return functools.reduce(operator.add, (deviance(count, exposure * rate) for count, rate in outcomes))


def stirling_rest(k: Array) -> Array:
    """log Γ(k) - k log k + k, for k > 0."""
    xp = namespace(k)
    small, large = xp.minimum(k, _SERIES_FROM), xp.maximum(k, _SERIES_FROM)
    square = 1 / (large * large)
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    direct = special(xp).gammaln(small) - small * xp.log(small) + small
    return xp.where(k < _SERIES_FROM, direct, series + xp.log(2 * math.pi / large) / 2)


def log_peak(k: Array) -> Array:
    """The log of the Poisson probability of k at the mean k."""
    xp = namespace(k)
    positive = xp.where(k > 0, k, 1)
    return xp.where(k > 0, -stirling_rest(positive) - xp.log(positive), 0)
