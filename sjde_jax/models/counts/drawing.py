"""Rates and counts from standard normals, so that NumPy and JAX draw the same ones. Both are from the model's origin.

JAX's own samplers of counts reject in float32, which goes wrong for a large exposure.
"""

import numpy as np

from sjde_jax._core.arrays import namespace, special, while_loop
from sjde_jax._core.gamma import NORMALS_PER_GAMMA, log_gamma
from sjde_jax._core.types import Array, Scalar
from sjde_jax.models.counts.parameters import CountParameters

NORMALS_PER_X = 1 + 2 * NORMALS_PER_GAMMA
_SUMMED_VARIANCE = 256  # beyond it, Cornish and Fisher's expansion gives the distribution function to 1e-5
_REACH = 6  # deviations below the mean, where the summing starts
_MOST_TERMS, _LEAST_TERM = 256, 1e-9


def from_prior(model: CountParameters, hypothesis: Scalar, normals: Array) -> Array:
    """[P], for normals [NORMALS_PER_X, P]."""
    nothing = namespace(model, normals).zeros(1, normals.dtype)
    return from_posterior(model, hypothesis, nothing, nothing, normals)


def from_posterior(model: CountParameters, hypothesis: Scalar, total: Array, exposure: Array, normals: Array) -> Array:
    xp = namespace(model, hypothesis, total, normals)
    means, strengths, logs = (
        xp.asarray(x)[hypothesis] for x in (model._centred_means, model.concentrations, model.log_weights)
    )
    mean, strength = means[0], strengths[0]
    if len(means) > 1:  # a mixture of several holds only known values, and padding weighs nothing
        logs = logs[:, None] + model._log_probability(total, exposure, means[:, None])
        below = xp.cumsum(xp.exp(logs - logs.max(0)), 0)
        chosen = (below[:-1] < special(xp).ndtr(normals[0]) * below[-1]).sum(0)
        mean = xp.where(strength > 0, mean, means[chosen])
    if xp is np and not strength:
        return np.broadcast_to(mean, normals.shape[1:])
    parts = xp.split(normals[1:], 2)
    logs = [
        log_gamma(xp.where(strength > 0, strength * rate + count, 1), part)
        for (count, rate), part in zip(model._outcomes(total, exposure, mean), parts, strict=False)
    ]
    if model._has_trials:
        sign = 1 - 2 * model._zero
        drawn = sign * special(xp).expit(sign * (logs[0] - logs[1]))
    else:
        drawn = xp.exp(logs[0]) / (strength + exposure + (strength == 0))
    return xp.where(strength > 0, drawn, mean)


def counts(model: CountParameters, exposure: Array, x: Array, normal: Array) -> Array:
    """The quantile of each count's distribution at Φ(normal)."""
    xp = namespace(exposure, x, normal)
    origin = model._zero
    is_turned = model._has_trials & (x + origin > 0.5)  # the failures are then counted
    x, normal = xp.where(is_turned, (1 - origin) - x, x + origin), xp.where(is_turned, -normal, normal)
    mean, chance = exposure * x, x * model._has_trials
    variance = mean * (1 - chance)
    is_summed = variance <= _SUMMED_VARIANCE
    first = xp.floor(xp.maximum(mean - _REACH * xp.sqrt(variance), 0))

    def is_short(state: tuple[Array, ...]) -> Array:
        _, count, term, left = state
        return is_summed & (left > term) & ((term > _LEAST_TERM) | (count < mean))

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        (turn, count, term, left), goes_on = state, is_short(state)
        following = term * (mean - count * chance) / ((count + 1) * (1 - chance))
        goes_on = goes_on & (following > 0)
        return turn + 1, count + goes_on, xp.where(goes_on, following, term), xp.where(goes_on, left - term, 0)

    start = xp.broadcast_arrays(
        first, xp.exp(model._from_zero._log_probability(first, exposure, x)), special(xp).ndtr(normal)
    )
    state = (np.int32(0), *(value.astype(mean.dtype) for value in start))
    summed = while_loop(lambda state: is_short(state).any() & (state[0] < _MOST_TERMS), add, state, xp)[1]
    count = xp.where(is_summed, summed, xp.round(mean + _deviation(xp.maximum(variance, 1), chance, normal)))
    return xp.where(is_turned, (1 - origin) * exposure - count, count - origin * exposure)


def _deviation(variance: Array, chance: Array, z: Array) -> Array:
    """From the mean, by Cornish and Fisher's expansion. Rounding will add the variance 1 / 12."""
    skew, excess = 1 - 2 * chance, 1 - 6 * chance * (1 - chance)
    second = (excess * (z**3 - 3 * z) - z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    return variance**0.5 * z + skew * (z * z - 1) / 6 + second / variance**0.5
