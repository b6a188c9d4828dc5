"""Whether recordings behave as a Gaussian model says: each reading's surprise should be white, with unit variance."""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.linalg import abs_squared, adjoint, solve_lower
from sjde_jax.models.gaussian import noise
from sjde_jax.recordings.labelled import Labelled

_WORK = 2**29
_LEAST_TRIALS = 8


@quietly()
def innovation_figures(model: Any, trials: Labelled) -> dict[str, tuple[float, float, float]]:
    """For each figure: what the model expects, what was found, and its standard error from the spread over trials."""
    model, (count, steps, readings) = to_host(model), trials.ys.shape
    most = max(int(_WORK / (steps * (readings + model.num_params) ** 3 + 1)), 4 * _LEAST_TRIALS)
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


def _sums(model: Any, j: int, trials: Labelled) -> dict[str, np.ndarray]:
    """A Kalman filter under the labelled hypothesis. Each entry is [sum and count, trial]."""
    root, (count, steps, readings), is_complete = model._prior_roots(False)[j], trials.ys.shape, trials.is_complete
    spread, centre = (
        model._signal(j, x) for x in (np.diag(root) if root.ndim == 1 else root, model._centred_means[j][:, None])
    )
    spread = spread - model._signal(j, np.zeros((model.num_params, 1)))
    cov, mean = spread @ adjoint(spread), centre + model._signal_origin[:, None]
    errors, along = np.zeros(trials.ys.shape, mean.dtype), np.zeros((2, count))
    seen = ~np.isnan(trials.ys)
    for t in range(steps):
        gains = model._gains(None if trials.Hs is None else trials.Hs[:, t])
        gains, observed = (
            gains[..., None] * np.eye(readings) if model._is_diagonal else gains,
            None if is_complete else seen[:, t],
        )
        scale = model.noise_var**-0.5 if model.noise_var.ndim == 0 else 1
        rows, surprise = (
            scale * noise.whiten(model.noise_var, observed, x)
            for x in (gains, np.nan_to_num(trials.ys[:, t, :, None] - gains @ mean))
        )
        lower = np.linalg.cholesky(rows @ cov @ adjoint(rows) + np.eye(readings))
        error, rows = solve_lower(lower, surprise), solve_lower(lower, rows)
        gain = cov @ adjoint(rows)
        mean, cov, errors[:, t] = mean + gain @ error, cov - gain @ adjoint(gain), error[..., 0] * seen[:, t]
        if readings >= 2 * rows.shape[-1]:  # a drifting x would hide among the many readings that say nothing of it
            inverse = np.linalg.pinv(rows, 1e-3)
            ranks = np.einsum("...mn,...nm->...", rows, inverse).real
            along += np.array([abs_squared(rows @ (inverse @ error)).sum((1, 2)), np.broadcast_to(ranks, count)]) * (
                t < trials.lengths
            )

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
