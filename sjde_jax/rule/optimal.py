"""Lemmas 1 and 2 for any number of hypotheses, as pure functions of one data set's belief.

With q_i the normalised evidence, the risk of deciding j is r_j = sum_i q_i (a_i 1{i != j} + b_ij Δ_ij). The rule
compares the gains a_j q_j - sum_i q_i b_ij Δ_ij instead. They differ from -r_j by a common term, which in float32 would
swamp the differences between unlikely hypotheses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.hypotheses import PerHypothesis, each, pick, total
from sjde_jax._core.linalg import computed_once
from sjde_jax.models.belief import Belief, Pinned
from sjde_jax.rule.weights import Weights

_MAX_LOG_ODDS = 40.0  # keeps q, and the slope of 1 / q, inside float32


class Verdict(NamedTuple):
    decision: Array
    estimates: PerHypothesis  # the one for each possible decision
    probs: PerHypothesis  # q

    @property
    def estimate(self) -> Array:
        return pick(self.estimates, self.decision)


def judge(belief: Belief, weights: Weights, pinned: Pinned | None, separated: bool = False) -> Verdict:
    """The optimal decision and estimates. `separated` promises a diagonal b, no fixed estimates and `Moments`."""
    log_evidence, hypotheses = belief.log_evidence, jnp.arange(len(weights.a))
    probs = _normalise(log_evidence)

    def consider(j: Array, prices: Array) -> tuple[Array, Array, Any]:
        """The estimate for decision j, and sum_i q_i b_ij Δ_ij as a value and the log of its unit."""
        # Where column j of b is zero any estimate is optimal, and the one under H_j is reported.
        largest = prices.max()
        emphasis = jnp.where(largest > 0, prices / jnp.where(largest > 0, largest, 1), hypotheses == j)
        relative, log_unit = _relative_evidence(log_evidence, probs, emphasis > 0)
        shares = each(jnp.multiply, emphasis, relative)
        estimate = belief.best_estimate(shares)
        if pinned is not None:
            estimate = jnp.where(pinned.mask[j] > 0, pinned.values[j], estimate)
        return estimate, total(each(jnp.multiply, shares, belief.expected_losses(estimate))) * largest, log_unit

    if separated:
        estimates, log_units = belief.means, log_evidence  # type: ignore[attr-defined]
        expenses = weights.b.diagonal() * belief.mmse  # type: ignore[attr-defined]
        expenses = each(jnp.multiply, expenses, probs) if len(probs) == 2 else expenses
    else:
        estimates, expenses, log_units = each(consider, hypotheses, weights.b.T)
    return Verdict(_best_gain(weights.a, log_evidence, probs, expenses, log_units), estimates, probs)


def _normalise(log_evidence: PerHypothesis) -> PerHypothesis:
    if len(log_evidence) > 2:
        return jax.nn.softmax(log_evidence)
    odds = jnp.exp(jnp.clip(log_evidence[1] - log_evidence[0], -_MAX_LOG_ODDS, _MAX_LOG_ODDS))
    first = 1 / (1 + odds)
    return [first, odds * first]


def _relative_evidence(log_evidence: PerHypothesis, probs: PerHypothesis, counts: Array) -> tuple[PerHypothesis, Any]:
    """The evidence of the hypotheses that count, in a unit in which it cannot all underflow, and that unit's log."""
    if len(probs) == 2:
        return probs, None
    log_evidence = jnp.where(counts, log_evidence, -jnp.inf)
    log_unit = lax.stop_gradient(log_evidence.max())
    return jnp.exp(log_evidence - log_unit), log_unit


def _best_gain(a: Array, log_evidence: Any, probs: Any, expenses: Any, log_units: Any) -> Array:
    """The decision of largest gain. A tie goes to the later hypothesis, as in Lemma 2."""
    if len(a) == 2:
        advantage = (a[1] * probs[1] - expenses[1]) - (a[0] * probs[0] - expenses[0])
        return (computed_once(advantage) >= 0).astype(jnp.int32)
    log_scale = jnp.maximum(log_evidence, log_units)
    gains = a * jnp.exp(log_evidence - log_scale) - expenses * jnp.exp(log_units - log_scale)
    signs = jnp.sign(gains)
    signed_logs = jnp.where(gains == 0, 0, signs * (log_scale - log_scale.max() + jnp.log(jnp.abs(gains))))
    ranks = jnp.where(signs == signs.max(), signed_logs, -jnp.inf)
    return jnp.where(ranks == ranks.max(), jnp.arange(len(a), dtype=jnp.int32), 0).max()


def soft_choice(weights: Weights, probs: Array, delta: Array, temperature: Array) -> Array:
    """Decision probabilities [J] proportional to regret^(-1 / temperature), for delta [true, decided].

    The regret of a decision is its risk less what would be paid with the hypothesis known. For two hypotheses and
    separated costs this is sigmoid((log L - log threshold) / temperature). It does not depend on the weights' scale.
    """
    prices = weights.a[:, None] * (1 - jnp.eye(len(probs), dtype=probs.dtype)) + weights.b * delta
    excess = prices - prices.min(1, keepdims=True)
    unit = lax.stop_gradient(excess.max())
    regrets = (probs[:, None] * (excess / jnp.where(unit > 0, unit, 1))).sum(0)
    return jax.nn.softmax(-jnp.log(regrets + 1e-30) / temperature)
