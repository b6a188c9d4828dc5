"""The whole trade-off between two errors: the receiver operating characteristic."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import ArrayLike, Key
from sjde_jax.cost.draws import Sampling, as_draws, search_effort
from sjde_jax.cost.estimate import cost_of
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.weights import form_of, unchecked
from sjde_jax.models.base import Model, check_model
from sjde_jax.models.information import sample_law_of

_WIDEST = 50.0  # log threshold


class DetectionCurve(NamedTuple):
    """The tests that decide H_1 when log L reaches each of `log_thresholds`; the other fields are [points, 2].

    Examples:
        >>> import jax, sjde_jax as sj
        >>> curve = sj.detection_curve(jax.random.key(0), sj.LinearGaussian([0, 1], 0), 9, points=4, num_draws=2**10)
        >>> print(curve.error_probs.shape)
        (4, 2)
    """

    log_thresholds: np.ndarray
    error_probs: np.ndarray
    error_probs_stderr: np.ndarray


def detection_curve(
    key: Key,
    model: Model,
    information: ArrayLike,
    least_error: float = 1e-12,
    points: int = 48,
    num_draws: int | None = None,
) -> DetectionCurve:
    """False alarms against misses for two hypotheses, at points spread evenly on logarithmic axes.

    Args:
        key, model, information: as for `optimal_cost`.
        least_error: no points are spent where either error is smaller.
        points: how many thresholds.
        num_draws: for each; 2**16 by default, or fewer for a costly model.

    Raises:
        InputError: unless the model has two hypotheses.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> curve = sj.detection_curve(jax.random.key(0), sj.LinearGaussian([0, 1], 0), 9, points=4, num_draws=2**10)
        >>> print(len(curve.log_thresholds))
        4
    """
    check_model(model)
    checks.untraced("detection_curve", key, model, information)
    if model.num_hypotheses != 2:
        raise InputError(
            f"A detection curve needs two hypotheses, but the model has {model.num_hypotheses}. Use sj.sweep."
        )
    least = float(checks.positive("least_error", checks.as_scalar("least_error", least_error)))
    sampling, information = (
        Sampling(as_draws(num_draws, model, 2**16, search_effort(model))),
        sample_law_of(model).checked(information),
    )
    seed, no_losses, found = as_seed(key), np.zeros((2, 2)), {}

    def measure(threshold: float) -> None:
        weights = unchecked(np.exp([threshold / 2, -threshold / 2]), no_losses)
        scoring = Scoring.for_cost(form_of(model, no_losses))._replace(resolves_errors=True)
        cost = cost_of(seed, model, weights, information, sampling, scoring, prepared=False)
        found[threshold] = np.array([cost.error_probs, cost.error_probs_stderr], float)

    for threshold in (-_WIDEST, 0.0, _WIDEST):
        measure(threshold)
    for _ in range(checks.as_count("points", points, least=3, most=1000) - 3):
        thresholds = np.array(sorted(found))
        logs = np.log(np.array([found[t].sum(0) for t in thresholds]).clip(least))
        is_shown = ~np.any((logs[1:] <= np.log(least)) & (logs[:-1] <= np.log(least)), 1)
        widest = np.argmax(np.linalg.norm(np.diff(logs, axis=0), axis=1) * is_shown * (np.diff(thresholds) > 1e-3))
        measure(thresholds[widest : widest + 2].mean())
    return DetectionCurve(np.array(sorted(found)), *np.stack([found[t] for t in sorted(found)], 1))
