"""Whether one record's noise is as white as its model says. If it is not, a plan errs far more often than it claims."""

import numpy as np

from sjde_jax._core.arrays import quietly, take, to_host
from sjde_jax._core.errors import warn
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.base import Model
from sjde_jax.models.statistics import summariser_of

REMEDY = (
    "If x drifts or the noise is correlated in time, model that with sj.Drifting or sj.CorrelatedNoise, or with "
    "sj.fit(..., drift=True, ar=1)."
)
_MOST_STEPS = 1024
_DEVIATIONS = 4.0  # which white noise exceeds in about one record in 15,000
_HARMLESS = 0.15  # a correlation that a long record would show, but that changes little


@quietly()
def warn_unless_white(model: Model, ys: Array, Hs: Gains) -> None:
    """A run may stop too soon to show it, so the readings after the stop count too."""
    ys, Hs = to_host(take((ys, Hs), slice(_MOST_STEPS)))
    if len(ys) <= _DEVIATIONS**2:
        return
    is_repeated = np.zeros(ys.shape, bool)  # as padding and fill values are
    is_repeated[1:] = ys[1:] == ys[:-1]
    is_repeated[:-1] |= is_repeated[1:].copy()
    if (residuals := summariser_of(model).residuals(np.where(is_repeated, np.nan, ys), Hs)) is None:
        return
    is_pair = ~np.isnan(residuals[1:] + residuals[:-1])
    later, earlier = residuals[1:][is_pair], residuals[:-1][is_pair]
    products = later * earlier.conj()
    correlation = 2 * products.sum() / (abs_squared(later) + abs_squared(earlier)).sum()
    # Each coordinate of x that was fitted takes about one pair's worth of correlation out of its own readings.
    pairs, bias = is_pair.sum(), min(model.num_params, ys[0].size * len(ys)) / max(is_pair.sum(), 1)
    if abs(correlation) > max(_DEVIATIONS / np.sqrt(pairs) + bias, _HARMLESS):
        size = abs(correlation) if np.iscomplexobj(correlation) else correlation
        warn(
            f"The innovations are not white: their correlation from step to step is {size:.2f}. So the errors and "
            f"the MSE may be far above their bounds. {REMEDY}"
        )
