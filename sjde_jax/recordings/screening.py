"""What would spoil a fit in silence: flat channels, channels in unlike units, and regressors with a distant origin."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from sjde_jax._core.errors import warn
from sjde_jax._core.linalg import abs_squared
from sjde_jax.recordings.labelled import Labelled

_FALSE_ALARM = 1e-4
_ROUNDING = 1e-14  # filtering leaves a flat channel this relative ripple
_CONTINUOUS = 0.2  # readings that repeat more often than this are coarse, and may stand still by chance
_UNLIKE = 3  # the ratio of two channels' noise deviations from which one variance cannot serve both
_DISTANT = 20  # a regressor's mean over its spread; 0, 1, 2, ... has less than 2
_LOST = 1e-13  # what is left of a column beyond this share, once it is centred, is rounding


def flat_stretches(ys: np.ndarray) -> np.ndarray:
    """[trials, M]: where a channel stands still for a whole trial, as a loose electrode or a fill value does."""
    seen = ~np.isnan(ys)
    first, counts = np.take_along_axis(ys, seen.argmax(1)[:, None], 1), seen.sum(1)
    is_still = ~(abs(ys - first) > _ROUNDING * abs(first)).any(1)
    levels = np.take_along_axis(first[:, 0], (counts > 0).argmax(0)[None], 0)
    has_one_level = ~(abs(first[:, 0] - levels) > _ROUNDING * abs(levels)).any(0)
    is_dead = is_still.all(0) & (has_one_level | ((counts > 1).sum(0) > 1))
    repeats = ((ys[:, 1:] == ys[:, :-1]).sum(1) * ~is_still).sum(0)
    chance = (repeats + 1) / (((counts - 1) * ~is_still).sum(0) + 2)
    is_telling = (chance < _CONTINUOUS) & (len(ys) * chance ** np.maximum(counts - 1, 0) < _FALSE_ALARM)
    return is_dead | (is_still & is_telling)


def warn_if_unlike(variances: np.ndarray, freedom: np.ndarray, channels: Sequence[str]) -> None:
    """For a fit with one noise variance. Each channel's own is judged by its chi-squared limits."""
    freedom, level = np.maximum(freedom, 1), _FALSE_ALARM / len(variances)
    least, most = (variances * freedom / special.chdtri(freedom, tail) for tail in (level, 1 - level))
    loud, quiet = int(np.nanargmax(least)), int(np.nanargmin(most))
    if least[loud] > _UNLIKE**2 * most[quiet]:
        warn(
            f"The noise of channel {channels[loud]} is {np.sqrt(variances[loud] / variances[quiet]):.3g} times that of "
            f"channel {channels[quiet]}, as with unlike units, so one variance for all misjudges them. Pass "
            "noise='per_channel' (--noise per_channel)."
        )


def centring(trials: Labelled) -> tuple[np.ndarray, str]:
    """B such that H B has its regressors measured from their means, if H has an intercept; and advice if one is far."""
    seen, size = ~np.isnan(trials.ys), trials.Hs.shape[-1]
    seen = seen.any(0, keepdims=True) if len(trials.Hs) == 1 else seen
    counts, Hs = seen.sum((0, 1))[:, None], np.where(seen[..., None], trials.Hs, 0)
    means = Hs.sum((0, 1)) / counts  # [M, N]
    spreads = np.sqrt((abs_squared(Hs - means) * seen[..., None]).sum((0, 1)) / counts)
    is_constant, basis = np.all(spreads <= _LOST * counts**0.5 * abs(means), 0), np.eye(size, dtype=Hs.dtype)
    if is_constant.all():
        return basis, ""
    if is_constant.any():
        sizes = abs(means[:, is_constant]).max(1, keepdims=True) + 1e-300  # so that the channels' units do not matter
        has_intercept = means[:, is_constant].any(1)
        origins = np.linalg.lstsq(*((means[:, some] / sizes)[has_intercept] for some in (is_constant, ~is_constant)))[0]
        basis[np.ix_(is_constant, ~is_constant)] = -origins
    distances = np.where(is_constant, 0, np.linalg.norm(means, axis=0) / np.linalg.norm(spreads, axis=0))
    far = int(distances.argmax())
    level = means[abs(means[:, far]).argmax(), far]
    advice = f"Column {far + 1} of H is far from zero for its spread: subtract about {level:.12g} from it."
    return basis, advice * bool(distances[far] > _DISTANT)
