"""Whether a rule measured on fresh draws meets its bounds, and why not."""

from typing import NamedTuple

import numpy as np

from sjde_jax.cost.operating_point import Cost
from sjde_jax.rule.weights import Weights
from sjde_jax.tuning.targets import Bounds

MET_STDERRS = 2  # a bound may be exceeded by this many standard errors,
MET_PRECISION = 0.02  # but only if the standard error is at most this share of the bound
PROOF_STDERRS = 4
MIN_EXPECTED_ERRORS = 10  # fewer cannot show that an error bound holds
TOLERANCE = 5e-4  # the relative accuracy at which an ascent stops


class Candidate(NamedTuple):
    weights: Weights
    cost: Cost
    ratios: np.ndarray  # achieved over target, for each bound
    stderrs: np.ndarray

    @property
    def value_and_stderr(self) -> tuple[float, float]:
        return float(self.cost.value), float(self.cost.stderr)

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(self.ratios, nan=np.inf).max())

    @property
    def holds(self) -> np.ndarray:
        allowance = np.where(self.stderrs <= MET_PRECISION, 1, -1) * MET_STDERRS * self.stderrs
        return self.ratios <= 1 + allowance


def verdict_on(bounds: Bounds, candidate: Candidate) -> tuple[str, str]:
    """The outcome and reason where there is no proof that the bounds are impossible."""
    draws = candidate.cost.num_draws
    rare = bounds.are("error") & (bounds.limits * draws < MIN_EXPECTED_ERRORS)
    if rare.any():
        name = bounds.names[int(rare.argmax())]
        needed = int(MIN_EXPECTED_ERRORS / bounds.limits[bounds.are("error")].min()) + 1
        return "undecided", f"{name} is too small for {draws:,} draws. Set num_draws to at least {needed:,}."
    if candidate.holds.all():
        return "met", "the rule meets every bound on fresh draws."
    k = int(np.argmax(np.where(candidate.holds, -np.inf, np.nan_to_num(candidate.ratios, nan=np.inf))))
    name, ratio, stderr = bounds.names[k], candidate.ratios[k], candidate.stderrs[k]
    if np.isnan(ratio):
        return "undecided", f"{name} is undefined, as that hypothesis is never decided. Bound its error too."
    found = f"{name} is {ratio:.4g} ± {stderr:.1g} times its bound"
    if is_close(candidate):
        return (
            "undecided",
            f"{found}, too close to call with {draws:,} draws. Raise num_draws or relax it slightly.",
        )
    return "undecided", (
        f"{found}, and no proof was found that every rule fails. The best weights may lie at a tie, where only a "
        "randomised rule would do (bound mse_if_correct, not estimation_costs), or max_steps may be too low."
    )


def is_close(candidate: Candidate) -> bool:
    """Whether more draws might settle it."""
    return bool(np.all(candidate.ratios <= 1 + 4 * TOLERANCE + 2 * PROOF_STDERRS * candidate.stderrs))
