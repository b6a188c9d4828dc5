"""The one certificate: whether a rule measured on fresh draws meets its bounds, and why not."""

from typing import NamedTuple

import numpy as np

from sjde_jax.cost.operating_point import UPPER_STDERRS, Cost
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.dual import TOLERANCE
from sjde_jax.planning.targets import Bounds

PROOF_STDERRS = 4
SPARE_STDERRS = 2.5  # aimed for beyond the upper limit, so that a rule that is good enough is seldom refused


class Certificate(NamedTuple):
    weights: Weights
    cost: Cost
    ratios: np.ndarray  # achieved over target, for each bound
    stderrs: np.ndarray

    @classmethod
    def of(cls, bounds: Bounds, weights: Weights, cost: Cost) -> "Certificate":
        return cls(weights, cost, *bounds.read(cost))

    @property
    def value_and_stderr(self) -> tuple[float, float]:
        return float(self.cost.value), float(self.cost.stderr)

    def worst(self, stderrs: float = 0) -> float:
        return float(np.nan_to_num(self.ratios + stderrs * self.stderrs, nan=np.inf).max())

    @property
    def holds(self) -> bool:
        """Whether each bound's upper confidence limit is within it."""
        return self.worst(UPPER_STDERRS) <= 1

    @property
    def is_close(self) -> bool:
        """Whether more draws might settle it."""
        return self.worst(-2 * PROOF_STDERRS) <= 1 + 4 * TOLERANCE

    def would_hold(self, growth: float) -> bool:
        """Whether a verdict on so many times the draws is all but sure to be "met"."""
        return self.worst(SPARE_STDERRS + (UPPER_STDERRS + SPARE_STDERRS) / growth**0.5) <= 1


def verdict_on(bounds: Bounds, certificate: Certificate, stderrs: float = UPPER_STDERRS) -> tuple[str, str]:
    """The outcome and reason where there is no proof that the bounds are impossible."""
    if certificate.worst(stderrs) <= 1:
        return "met", "the rule meets every bound on fresh draws."
    k = int(np.argmax(np.nan_to_num(certificate.ratios + stderrs * certificate.stderrs, nan=np.inf)))
    name, ratio, stderr, draws = (
        bounds.names[k],
        certificate.ratios[k],
        certificate.stderrs[k],
        certificate.cost.num_draws,
    )
    if np.isnan(ratio):
        return "undecided", f"{name} is undefined, as that hypothesis is never decided. Bound its error too."
    if UPPER_STDERRS * stderr > 1 and ratio < 4 * stderr:
        needed = int(4 * UPPER_STDERRS * stderr * draws)
        return "undecided", f"{name} is too small for {draws:,} draws to show. Set num_draws to about {needed:,}."
    found = f"{name} is {ratio:.4g} ± {stderr:.1g} times its bound"
    if certificate.is_close:
        return "undecided", f"{found}, too close to call with {draws:,} draws. Raise num_draws or relax it slightly."
    return "undecided", (
        f"{found}, and no proof was found that every rule fails. The best weights may lie at a tie, where only a "
        "randomised rule would do (bound mse_if_correct, not estimation_costs), or max_steps may be too low."
    )
