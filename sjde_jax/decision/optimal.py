"""Lemmas 1 and 2 for any number of hypotheses, as pure functions of the posteriors. Draws lie on the last axes.

With q_i the normalised evidence, the risk of deciding j is r_j = sum_i q_i (a_i 1{i != j} + b_ij Δ_ij). The rule
compares the utilities a_j q_j - sum_i q_i b_ij Δ_ij instead. They differ from -r_j by a common term, which in float32
would swamp the differences between unlikely hypotheses.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient, trailing
from sjde_jax._core.hypotheses import PerHypothesis, each, largest, last_largest, pick, stack, times, total
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.types import Array
from sjde_jax.decision.truths import is_error
from sjde_jax.decision.weights import DETECTION, GENERAL, SEPARATED, Weights, error_costs
from sjde_jax.models.posteriors import Pinned, Posteriors

MAX_LOG_ODDS = 60.0  # keeps q inside float32, and far below the least error that is reported


class BayesDecision(NamedTuple):
    decision: Array
    estimates: PerHypothesis  # the one for each possible decision
    probs: PerHypothesis  # q
    estimation_risk: Array  # sum_i q_i b_ij Δ_ij for the decision taken
    shared: Any = None  # the estimate, where every decision has the same
    mixed: Any = None  # the least favourable priors' evidence in the unit of q, where errors are priced by that

    @property
    def estimate(self) -> Any:
        return pick(self.estimates, self.decision) if self.shared is None else self.shared

    def risk(self, weights: Weights) -> Array:
        """Of the decision taken: its error risk and its estimation risk."""
        probs, axes = stack(self.probs) if self.mixed is None else self.mixed, self.decision.ndim
        return total(trailing(weights.a, axes) * probs * is_error(len(probs), self.decision)) + self.estimation_risk


def judge(
    posteriors: Posteriors, weights: Weights, pinned: Pinned | None, form: str = GENERAL, log_mixed: Array | None = None
) -> BayesDecision:
    """The optimal decision and estimates. `form` is what `form_of` has promised about b.

    `log_mixed` is the log evidence of the least favourable priors, if the weights price the errors under those.
    """
    log_evidence, xp, count = posteriors.log_evidence, namespace(posteriors, weights), len(weights.a)
    probs, hypotheses, axes = normalise(log_evidence), xp.arange(count), log_evidence[0].ndim
    mixed = None if log_mixed is None else _in_unit_of(probs, log_evidence, log_mixed)
    priced, log_priced = probs if mixed is None else mixed, log_evidence if log_mixed is None else log_mixed

    def consider(j: Any, column: Array) -> tuple[Array, Array, Array]:
        """The estimate for decision j, and sum_i q_i b_ij Δ_ij as a value and the log of its unit."""
        # Where column j of b is zero any estimate is optimal, and the one under H_j is reported.
        dearest = column.max()
        emphasis = xp.where(dearest > 0, column / xp.where(dearest > 0, dearest, 1), hypotheses == j)
        relative, log_unit = _relative_evidence(log_evidence, probs, trailing(emphasis > 0, axes))
        shares = times(emphasis, relative)
        estimate = posteriors.best_estimate(shares)
        if pinned is not None:
            estimate = xp.where(pinned.mask[j] > 0, trailing(pinned.values[j], axes), estimate)
        return estimate, total(times(shares, posteriors.expected_losses(estimate))) * dearest, log_unit

    if form == DETECTION:
        decision = last_largest(xp.log(trailing(weights.a, axes)) + stack(log_priced))
        return BayesDecision(decision, posteriors.means, probs, xp.zeros((1,) * axes, weights.a.dtype), None, mixed)
    shared = None
    if form == SEPARATED:
        estimates, log_units = posteriors.means, log_evidence
        risks = times(weights.b.diagonal(), posteriors.mmse)
        risks = times(risks, probs) if count == 2 else risks
    elif form == GENERAL:
        estimates, risks, log_units = each(consider, hypotheses, weights.b.T)
    else:
        shared, risk, log_unit = consider(0, weights.b[:, 0])
        estimates = xp.broadcast_to(shared, (count, *shared.shape))
    if count == 2:
        risks = risks if shared is None else [risk, risk]
        advantage = (weights.a[1] * priced[1] - weights.a[0] * priced[0]) - (risks[1] - risks[0])
        decision = (computed_once(advantage) >= 0).astype(np.int32)  # a tie goes to the later hypothesis: Lemma 2
        return BayesDecision(decision, estimates, probs, pick(risks, decision), shared, mixed)
    a = trailing(weights.a, axes)
    if shared is None:
        decision = last_largest(_ranked_utilities(a, log_priced, risks, log_units))
        risk, log_unit = pick(xp.broadcast_to(risks, probs.shape), decision), pick(log_units, decision)
    else:
        decision = last_largest(xp.log(a) + log_priced)
    risk = risk * xp.exp(log_unit - largest(log_evidence)) * largest(probs)
    return BayesDecision(decision, estimates, probs, risk, shared, mixed)


def _in_unit_of(probs: PerHypothesis, log_evidence: Array, logs: Array) -> Array:
    """Where the data are so far from one kind of prior that this would leave float32, only the ratios are kept."""
    xp = namespace(logs, log_evidence)
    logs = logs - xp.maximum(largest(log_evidence), largest(logs) - MAX_LOG_ODDS / 2)
    return xp.exp(logs + xp.maximum(-MAX_LOG_ODDS - largest(logs), 0)) * largest(probs)


def normalise(log_evidence: PerHypothesis) -> PerHypothesis:
    xp = namespace(log_evidence)
    if len(log_evidence) > 2:
        relative = xp.exp(xp.maximum(log_evidence - stop_gradient(largest(log_evidence)), -MAX_LOG_ODDS))
        return relative * (1 / total(relative))
    odds = xp.exp(xp.clip(log_evidence[1] - log_evidence[0], -MAX_LOG_ODDS, MAX_LOG_ODDS))
    first = 1 / (1 + odds)
    return [first, odds * first]


def _relative_evidence(log_evidence: PerHypothesis, probs: PerHypothesis, counts: Array) -> tuple[PerHypothesis, Any]:
    """The evidence of the hypotheses that count, in a unit in which it cannot all underflow, and that unit's log."""
    if len(probs) == 2:
        return probs, None
    xp = namespace(log_evidence, counts)
    log_unit = stop_gradient(largest(xp.where(counts, log_evidence, -np.inf)))
    return xp.exp(xp.clip(log_evidence - log_unit, -MAX_LOG_ODDS, 0)), log_unit


def _ranked_utilities(a: Array, log_evidence: Array, risks: Array, log_units: Array) -> Array:
    """Numbers that are largest where the utility is."""
    xp = namespace(a, log_evidence)
    if log_units is log_evidence:
        log_scale, utilities = log_evidence, a - risks
    else:
        log_scale = xp.maximum(log_evidence, log_units)
        utilities = a * xp.exp(log_evidence - log_scale) - risks * xp.exp(log_units - log_scale)
    signs = xp.sign(utilities)
    signed_logs = signs * (log_scale - largest(log_scale) + xp.log(xp.where(utilities == 0, 1, abs(utilities))))
    return xp.where(signs == largest(signs), signed_logs, -np.inf)


def soft_choice(weights: Weights, probs: Array, delta: Array, temperature: Array) -> Array:
    """Decision probabilities [J] proportional to regret^(-1 / temperature), for one draw's delta [true, decided].

    The regret of a decision is its risk less what would be paid with the hypothesis known. For two hypotheses and
    separated costs this is sigmoid((log L - log threshold) / temperature). It does not depend on the weights' scale.
    """
    xp = jax.numpy
    costs = error_costs(weights) + weights.b * delta
    excess = costs - costs.min(1, keepdims=True)
    unit = stop_gradient(excess.max())
    regrets = (probs[:, None] * (excess / xp.where(unit > 0, unit, 1))).sum(0)
    return jax.nn.softmax(-xp.log(regrets + 1e-36) / temperature)
