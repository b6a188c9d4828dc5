"""The normal quantile of 32-bit words, and arctan. In float32 the libraries' own would be a step's largest costs."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import lax

from sjde_jax._core.arrays import namespace, real_dtype
from sjde_jax._core.types import Array

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


def to_normal(words: Any) -> Any:
    """The quantile at the middle of each word's cell, using as many bits as the float type holds."""
    xp, cells = namespace(words), words.view(np.int32)
    if real_dtype() == np.float64:
        from scipy.special import erfinv

        return math.sqrt(2) * (erfinv if xp is np else lax.erf_inv)((cells.astype(float) + 0.5) * 2.0**-31)
    x = ((cells >> 8).astype(np.float32) + 0.5) * 2.0**-23
    s = xp.sqrt(2 - (np.log if xp is np else _log)((1 - x) * (1 + x))) - 2
    return x * _polynomial(_fit(_quantile_ratio, 13, math.sqrt(2) - 2, math.sqrt(18) - 2), s)


def arctan(x: Array) -> Array:
    """The libraries call a scalar routine for it. Halving the angle leaves a tangent within ±1, for one polynomial."""
    if x.dtype == np.float64:
        return namespace(x).arctan(x)
    tangent = x / (1 + namespace(x).sqrt(1 + x * x))
    return 2 * tangent * _polynomial(_fit(_arctan_ratio, 8, 0, 1), tangent * tangent)


def _arctan_ratio(square: np.ndarray) -> np.ndarray:
    return np.arctan(square**0.5) / square**0.5


def _quantile_ratio(s: np.ndarray) -> np.ndarray:
    """sqrt(2) erfinv(x) / x at s = sqrt(2 - log(1 - x²)) - 2, in which it is smooth enough for one polynomial."""
    tail = np.exp(2 - (s + 2) ** 2)
    x = np.sqrt(1 - tail)
    return -np.vectorize(NormalDist().inv_cdf)(tail / (1 + x) / 2) / x


def _log(x: Any) -> Array:
    """To an absolute 1e-7, for positive normal floats. Leaving out the special cases halves the time."""
    bits = x.view(np.int32)
    exponent = ((bits >> _MANTISSA_BITS) - _EXPONENT_BIAS).astype(np.float32)
    fraction = (bits & (2**_MANTISSA_BITS - 1)).astype(np.float32) * 2.0**-_MANTISSA_BITS
    return exponent * math.log(2) + _polynomial(_fit(np.log1p, 8, 0, 1), fraction)


@functools.cache
def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> list[float]:
    """The coefficients of the Chebyshev interpolant, lowest power first."""
    fit = np.polynomial.Chebyshev.interpolate(function, degree, domain=(low, high))
    return [float(value) for value in fit.convert(kind=np.polynomial.Polynomial).coef]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Even and odd powers apart: in one Horner chain every product would wait for the last."""
    square = x * x

    def horner(part: list[Any]) -> Array:
        value = part[-1] * square
        for coefficient in part[-2:0:-1]:  # in place, which spares NumPy an array for each term
            value += coefficient
            value *= square
        value += part[0]
        return value

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])
