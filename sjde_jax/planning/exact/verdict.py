"""The verdict on figures that were computed, and not drawn."""

from collections.abc import Sequence

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UPPER_STDERRS, Cost, Points, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.certificate import Certificate, verdict_on
from sjde_jax.planning.dual import Ascent, history_of
from sjde_jax.planning.results import Tuned

_MET = "the rule meets every bound, as computed over all of its paths."


def computed_cost(weights: Weights, figures: Sequence[np.ndarray], errors: Sequence[np.ndarray]) -> Cost:
    """From the decision probabilities and the estimation costs, and the error of each."""
    probs, costs = (np.stack([x - error, x + error]) for x, error in zip(figures, errors, strict=True))
    cost = summarise(Points(probs, costs, np.ones(len(weights.a), bool)), weights, np.inf)  # type: ignore[arg-type]
    return rounded(replace(cost, num_draws=0))


def computed_verdict(bounds: Bounds, weights: Weights, cost: Cost, ascents: list[Ascent]) -> tuple[Tuned, Certificate]:
    certificate = Certificate.of(bounds, weights, cost)
    outcome = verdict_on(bounds, certificate, UPPER_STDERRS)[0]
    reason = _MET if outcome == "met" else _why_not(bounds, certificate)
    return Tuned(
        outcome, reason, rounded(weights), cost, np.nan, np.nan, bounds.targets, history_of(ascents)
    ), certificate


def _why_not(bounds: Bounds, certificate: Certificate) -> str:
    k = int(np.nan_to_num(certificate.ratios, nan=np.inf).argmax())
    found = f"{bounds.names[k]} is {certificate.ratios[k]:.5g} times its bound"
    return f"{found}, and only a randomised rule was found to meet them all. Raise max_time, or relax a bound slightly."
