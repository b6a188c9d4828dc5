"""The one certificate: whether a rule measured on fresh draws meets its bounds, and why not."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sjde_jax.cost.draws import MAX_DRAWS
from sjde_jax.cost.operating_point import UPPER_STDERRS, Cost
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.dual import TOLERANCE

FALSE_RATE = 0.01  # of "met" for a rule that breaks a bound
PROOF_STDERRS = 4
SPARE_STDERRS = 2.5  # aimed for beyond the upper limit, so that a rule that is good enough is seldom refused
_UNRESOLVED_STDERRS = 4  # a figure within so many of 0 is not known to be more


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

    def uppers(self, critical: float) -> np.ndarray:
        """The ratios' upper confidence limits; infinite for one that is undefined."""
        return np.nan_to_num(self.ratios + margin(critical * self.stderrs, self.ratios), nan=np.inf, posinf=np.inf)

    @property
    def is_close(self) -> bool:
        """Whether more draws might settle it."""
        return self.worst(-2 * PROOF_STDERRS) <= 1 + 4 * TOLERANCE

    def would_hold(self, growth: float) -> bool:
        """Whether a verdict on so many times the draws is all but sure to be "met"."""
        return self.worst(SPARE_STDERRS + (UPPER_STDERRS + SPARE_STDERRS) / growth**0.5) <= 1


def margin(spread: np.ndarray | float, estimate: np.ndarray | float = 0.0) -> np.ndarray:
    """From an estimate to its upper limit, where `spread` is the critical value times the standard error.

    An estimate that falls short has too small an error as well. The second term allows for that, as in Wilson's limit.
    """
    return spread * (1 + spread / np.maximum(np.maximum(estimate, spread), np.finfo(np.float32).tiny) / 2)


def critical_value(false_rate: float, replicates: int) -> float:
    """The standard errors by which a mean of so many replicates falls short this often."""
    return float(special.stdtrit(replicates - 1, 1 - false_rate))


def verdict_on(bounds: Bounds, certificate: Certificate, critical: float) -> tuple[str, str]:
    """The outcome and reason where there is no proof that the bounds are impossible."""
    if (uppers := certificate.uppers(critical)).max() <= 1:
        return "met", "the rule meets every bound on fresh draws."
    k, draws = int(uppers.argmax()), certificate.cost.num_draws
    name, ratio, stderr = bounds.names[k], certificate.ratios[k], certificate.stderrs[k]
    if np.isnan(ratio):
        return "undecided", f"{name} is undefined, as that hypothesis is never decided. Bound its error too."
    if reason := unresolved(bounds, certificate, critical):
        return "undecided", reason
    found = f"{name} is {ratio:.4g} ± {stderr:.1g} times its bound"
    if certificate.is_close:
        return "undecided", f"{found}, too close to call with {draws:,} draws. Raise num_draws or relax it slightly."
    return "undecided", (
        f"{found}, and no proof was found that every rule fails. The best weights may lie at a tie, where only a "
        "randomised rule would do (bound mse_if_correct, not estimation_costs), or max_steps may be too low."
    )


def unresolved(bounds: Bounds, certificate: Certificate, critical: float, growth: float = 1) -> str | None:
    """The reason, if a bound is too small to be shown on `growth` times these draws, whatever the rule achieves."""
    is_unseen = certificate.ratios < _UNRESOLVED_STDERRS * certificate.stderrs
    margins = np.where(is_unseen, margin(critical * certificate.stderrs / growth), 0)
    if margins.max() <= 1:
        return None
    k, draws = int(margins.argmax()), round(growth * certificate.cost.num_draws)
    needed = int(_UNRESOLVED_STDERRS * margins[k] * draws)
    remedy = f"Set num_draws to about {needed:,}, or" if needed <= MAX_DRAWS else "No allowed number is enough, so"
    least = _UNRESOLVED_STDERRS * margins[k] * bounds.limits[k]
    return f"{bounds.names[k]} is too small for {draws:,} draws to show. {remedy} relax it to {least:.1g}."
