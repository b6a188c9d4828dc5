"""Stationary autoregressive noise, w_t = sum_k ar[k] w_(t-1-k) + e_t.

Step t of the first p has only t earlier values. Predicting it from those alone, with a larger variance for e_t, makes
the noise stationary from its first step. The Levinson recursion, run backwards, gives all these predictors.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, padded, quietly
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.types import Array


class Predictors(NamedTuple):
    """The last axis is the number of earlier values, from 0 to p."""

    coefficients: Array  # [..., p, p + 1]
    variances: Array  # [..., p + 1], of e_t, where w_t has a variance of 1. NaN if the noise is not stationary


def predictors(ar: Array) -> Predictors:
    """For `ar` [..., p]."""
    xp, order = namespace(ar), ar.shape[-1]
    rows, shrinkages = [ar], list[Array]()
    for _ in range(order):
        partial, rest = rows[0][..., -1:], rows[0][..., :-1]  # the partial autocorrelation at the longest lag
        shrinkages.insert(0, xp.where(abs_squared(partial) < 1, 1 - abs_squared(partial), np.nan))
        rows.insert(0, (rest + partial * rest[..., ::-1].conj()) / shrinkages[0])
    shares = xp.concatenate([xp.ones((*ar.shape[:-1], 1), ar.real.dtype), *shrinkages], -1)
    return Predictors(xp.stack([padded(row, order, axis=-1) for row in rows], -1), xp.cumprod(shares, -1))


def from_partial_correlations(partials: Array) -> Array:
    """`ar` [..., p]. The noise is stationary if each of these is smaller than 1."""
    ar = partials[..., :0]
    for k in range(partials.shape[-1]):
        partial = partials[..., k : k + 1]
        ar = namespace(partials).concatenate([ar - partial * ar[..., ::-1].conj(), partial], -1)
    return ar


@quietly()
def check_stationary(name: str, ar: Array) -> None:
    if is_concrete(ar) and np.isnan(predictors(np.asarray(ar, complex)).variances).any():
        root = abs(np.roots(np.r_[1, -np.asarray(ar)])).max()
        raise InputError(
            f"{name} does not give stationary noise: its largest root has the size {root:.4g}, which must be below 1. "
            "Check its signs, for w_t = ar[0] w_(t-1) + ar[1] w_(t-2) + ... + white noise."
        )
