"""Whether recordings behave as a Gaussian model says: each reading's surprise should be white, with unit variance."""

from typing import Any, cast

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.linalg import abs_squared
from sjde_jax.models import contract
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import LinearFilter
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.recordings.screening import flat_stretches

_WORK = 2**29
_LEAST_TRIALS = 8
_NO_SURPRISE = 0.01
_WEAKEST_DIRECTION = 1e-3  # against the strongest, among those that count as along H


@quietly()
def innovation_figures(model: Model, trials: Labelled) -> dict[str, tuple[float, float, float]]:
    """For each figure: what the model expects, what was found, and its standard error from the spread over trials."""
    count, steps, readings = trials.ys.shape
    most = max(
        int(_WORK / (steps * model.num_hypotheses * readings * (readings + model.num_params**2))), 4 * _LEAST_TRIALS
    )
    trials = trials.some(np.unique(np.linspace(0, count - 1, min(count, most)).astype(int)))
    parts = [_sums(model, j, trials.some(trials.labels == j)) for j in np.unique(trials.labels)]
    found = {}
    for name in parts[0]:
        values, counts = np.concatenate([part[name] for part in parts], 1)
        if np.count_nonzero(counts) >= _LEAST_TRIALS:
            mean = values.sum() / counts.sum()
            stderr = max(np.sqrt(((values - mean * counts) ** 2).sum()) / counts.sum(), counts.sum() ** -0.5)
            found[name] = float(name.startswith("variance")), float(mean), float(stderr)
    return found


def _sums(model: Model, j: int, trials: Labelled) -> dict[str, np.ndarray]:
    """From the model's filter under the labelled hypothesis. Each entry is [sum and count, trial]."""
    filter = cast(LinearFilter, contract.filter_of(model, 1, tracks_information=False, watches=False))
    (count, steps, readings), seen, one = trials.ys.shape, ~np.isnan(trials.ys), np.ones(1, np.int32)
    (spread, (means, *_)), observed = filter.start(None), None if trials.is_complete else seen.transpose(1, 2, 0)
    errors, along = np.zeros(trials.ys.shape, means.value.dtype), np.zeros((2, count))
    for t in range(steps):
        Hs = None if trials.Hs is None else np.moveaxis(trials.Hs[:, t], 0, -1)[None]
        present = None if observed is None else observed[t][None]
        reading = filter.reading(np.nan_to_num(trials.ys[:, t].T)[None], Hs, present)
        spread, factors = filter.prepare(spread, gains := filter.gains(Hs, present, one), False)
        means, innovations = filter.innovations(factors, means, reading)
        errors[:, t] = innovations[j].T * seen[:, t]
        if gains.ndim == 3 and readings >= 2 * gains.shape[1]:
            # A drifting x would hide among the many readings that say nothing of it.
            rows = filter.sensitivities(factors)[j].transpose(2, 0, 1)
            inverse = np.linalg.pinv(rows, _WEAKEST_DIRECTION)
            ranks = np.broadcast_to(np.einsum("...mn,...nm->...", rows, inverse).real, count)
            along += np.array([abs_squared(rows @ (inverse @ errors[:, t, :, None])).sum((1, 2)), ranks]) * (
                t < trials.lengths
            )

    # A flat channel that the model expects to be so, as `fit` makes it, has no surprises to judge.
    seen &= ~(flat_stretches(trials.ys).all(0) & (abs(errors).max((0, 1)) < _NO_SURPRISE))

    def products(first: Any, second: Any) -> np.ndarray:
        return np.array(
            [(errors[first] * errors[second].conj()).real.sum((1, 2)), (seen[first] & seen[second]).sum((1, 2))]
        )

    return {
        "variance": products(..., ...),
        "variance along H": along,
        "correlation from step to step": products(np.s_[:, 1:], np.s_[:, :-1]),
        "correlation between neighbouring readings": products(np.s_[..., 1:], np.s_[..., :-1]),
    }
