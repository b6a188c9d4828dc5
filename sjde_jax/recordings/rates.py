"""The priors of a Binomial or a Poisson model, from the totals of labelled trials."""

from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError, warn
from sjde_jax.models.base import Model
from sjde_jax.models.storage import COUNTS
from sjde_jax.recordings.labelled import Labelled

_BISECTIONS, _LEAST_SPREAD = 60, 1e-20
_WIDEST_BETA = 0.9  # of the most variance that a chance with this mean can have
_EXCESS, _EXCESS_STDERRS = 1.25, 5  # of the variance within trials, from which a warning is given


def estimated_rates(trials: Labelled, names: tuple[str, ...], family: str) -> Model:
    has_trials = family == "binomial"
    Hs, ys = np.where(np.isnan(trials.ys), 0, trials.Hs), np.nan_to_num(trials.ys)
    _warn_if_overdispersed(ys, Hs, has_trials)
    priors, totals, exposures = [], ys.sum(1), Hs.sum(1)
    for j, name in enumerate(names):
        is_own = trials.labels == j
        if has_trials and exposures[is_own].max() < 2:
            raise InputError(
                f"Each trial of {name} has one outcome, so the spread of its chance is not known. Give more."
            )
        priors.append(_prior(totals[is_own], exposures[is_own], has_trials))
    return COUNTS[family](priors)


def _prior(totals: np.ndarray, exposures: np.ndarray, has_trials: bool) -> list[Any]:
    """By Paule and Mandel's method. A spread is a variance over that of one outcome, or of one unit of exposure."""
    rates = totals / exposures

    def fit(spread: float) -> tuple[float, float, bool]:
        """The mean, its own spread, and whether the trials scatter more than this spread explains."""
        weights = 1 / (spread + (1 - spread * has_trials) / exposures)
        mean = (weights @ rates + 0.5) / (weights.sum() + has_trials)  # half an event keeps it off 0 and 1
        return (
            mean,
            1 / weights.sum(),
            weights @ (rates - mean) ** 2 > (len(rates) - 1) * mean * (1 - mean * has_trials),
        )

    low, high = _LEAST_SPREAD, _WIDEST_BETA if has_trials else 1 / _LEAST_SPREAD
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if fit(middle)[2] else (low, middle)
    mean, of_mean, _ = fit(low)
    if not has_trials:
        return ["gamma", mean / (low + of_mean), 1 / (low + of_mean)]
    concentration = 1 / min(low + of_mean, _WIDEST_BETA) - 1
    return ["beta", mean * concentration, (1 - mean) * concentration]


def _warn_if_overdispersed(ys: np.ndarray, Hs: np.ndarray, has_trials: bool) -> None:
    """By Pearson's statistic about each trial's own rate."""
    rates = (ys.sum(1) / Hs.sum(1))[:, None]
    variances = Hs * rates * (1 - rates * has_trials)
    counts = variances > 0
    freedom = counts.sum() - counts.any(1).sum()
    ratio = ((ys - Hs * rates)[counts] ** 2 / variances[counts]).sum() / max(freedom, 1)
    if (
        freedom
        and ratio > max(_EXCESS, 1 + _EXCESS_STDERRS * (2 / freedom) ** 0.5)
        and not (has_trials and Hs.max() == 1)
    ):
        warn(
            f"Within a trial the counts vary {ratio:.2g} times as much as this model allows, so a plan would err more "
            "often than it says. Check it with sj.replay, and correct it with sj.calibrate."
        )
