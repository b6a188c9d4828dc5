"""Probabilities of counts, in forms that keep their digits in float32 however large the counts are (Loader, 2000)."""

import functools
import operator

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.gamma import stirling_rest
from sjde_jax._core.types import Array

_LEAST_MEAN = 1e-25  # stands for 0, so that what cannot happen is merely very unlikely


def deviance(count: Array, mean: Array) -> Array:
    """count log(count / mean) + mean - count, which is 0 where the two agree."""
    xp = namespace(count, mean)
    excess = count - mean
    ratio = excess / xp.maximum(mean, _LEAST_MEAN)
    return count * xp.log1p(xp.maximum(ratio, np.finfo(ratio.dtype).eps - 1)) - excess


def total_deviance(outcomes: list[tuple[Array, Array]], exposure: Array) -> Array:
    """Over the kinds of outcome, each with its count and its rate."""
    return functools.reduce(operator.add, (deviance(count, exposure * rate) for count, rate in outcomes))


def log_peak(k: Array) -> Array:
    """The log of the Poisson probability of k at the mean k."""
    xp = namespace(k)
    positive = xp.where(k > 0, k, 1)
    return xp.where(k > 0, -stirling_rest(positive) - xp.log(positive), 0)
