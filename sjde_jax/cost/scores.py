"""What each draw adds to the operating point.

Draws come from every hypothesis and count towards H_i in proportion to q_i. Each term is bounded, unlike the paper's
expectation of L_t under H_0.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import PerHypothesis, each, stack
from sjde_jax._core.linalg import computed_once, matmul
from sjde_jax._core.types import Array, PyTree
from sjde_jax.decision.optimal import BayesDecision, judge, soft_choice
from sjde_jax.decision.weights import GENERAL, SEPARATED, Weights
from sjde_jax.models.posteriors import Draws, Moments

Parameters = tuple[Weights, Array | None]  # the weights, and for a soft decision a temperature


class Scores(NamedTuple):
    """Draws lie on the last axis."""

    choice: PerHypothesis  # how far each decision is taken
    probs: PerHypothesis  # how much the draw counts towards each hypothesis
    losses: PerHypothesis  # under each hypothesis; for a soft decision [true, decided]


class Scoring(NamedTuple):
    """How draws are scored. Its parameters are the weights, and for a soft decision also a temperature."""

    form: str = GENERAL
    cross_terms: bool = True  # without them, which needs separated costs, only the diagonal costs mean anything
    is_soft: bool = False
    resolves_errors: bool = True  # every error probability, or only those that matter to the cost

    @classmethod
    def for_cost(cls, form: str) -> "Scoring":
        return cls(form, form != SEPARATED, resolves_errors=False)

    def scores(self, draws: Draws, weights: Weights, temperature: PyTree) -> Scores:
        optimal = judge(draws.posteriors, weights, draws.pinned, self.form)
        if self.is_soft:
            delta = stack(each(draws.posteriors.expected_losses, optimal.estimates)).swapaxes(0, 1)
            soften = soft_choice if delta.ndim == 2 else jax.vmap(soft_choice, (None, -1, -1, None), -1)
            probs, losses = each(lambda estimate: counted(draws, optimal, estimate), optimal.estimates)
            choice = soften(weights, stack(optimal.probs), delta, temperature)
            return Scores(choice, stack(probs)[0], stack(losses).swapaxes(0, 1))
        probs, losses = counted(draws, optimal, optimal.estimate if self.cross_terms else None)
        return Scores(one_hot(optimal.decision, len(probs), optimal.probs[0].dtype), probs, losses)

    def scores_by_row(self, draws: Draws, weights: Weights, temperature: Any) -> Scores:
        """For draws that lie on the first axis."""
        if namespace(draws, weights) is np and isinstance(draws.posteriors, Moments):
            pinned = draws.pinned and jax.tree.map(lambda x: x[0], draws.pinned)
            turned = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), draws)
            return self.scores(turned._replace(pinned=pinned), weights, temperature)
        return jax.vmap(self.scores, (0, None, None), -1)(draws, weights, temperature)


def one_hot(index: Any, count: int, dtype: np.dtype) -> PerHypothesis:
    if count == 2:
        return [(index == j).astype(dtype) for j in (0, 1)]
    return (trailing(np.arange(count, dtype=np.int32), index.ndim) == index).astype(dtype)


def counted(draws: Draws, optimal: BayesDecision, estimate: Any) -> tuple[PerHypothesis, PerHypothesis]:
    """How much each draw counts towards each hypothesis, and the loss of `estimate` under each."""
    truth, count, posteriors = draws.truth, len(optimal.probs), draws.posteriors
    if truth is None:
        probs, losses = optimal.probs, posteriors.mmse if estimate is None else posteriors.expected_losses(estimate)
        losses = losses if estimate is None else jax.tree.map(computed_once, losses)
    else:
        xp, loss = namespace(draws), truth.loss(optimal.estimate if estimate is None else estimate, truth.x)
        # A likelihood that failed must spoil the result, not pass as a decision.
        unit = xp.where(xp.isfinite(stack(posteriors.log_evidence).max(0)), 1, np.nan)
        probs = jax.tree.map(lambda x: x * unit, one_hot(truth.hypothesis, count, loss.dtype))
        losses = xp.broadcast_to(loss, (count, *loss.shape))
    return (probs if draws.weight is None else jax.tree.map(lambda q: q * draws.weight, probs)), losses


def terms(scores: Scores, replicates: int) -> tuple[Any, Any]:
    """The decision probabilities and estimation costs of a block.

    Two hypotheses have so few terms that they are summed per draw, and left to `by_replicate`.
    """
    choice, probs, losses = scores
    if isinstance(choice, list):
        masses = [[prob * chosen for chosen in choice] for prob in (probs[0], probs[1])]
        return masses, [[mass * losses[i] for mass in masses[i]] for i in (0, 1)]

    def split(x: Array) -> Array:
        return namespace(x).moveaxis(x.reshape(*x.shape[:-1], replicates, -1), -2, 0)

    chosen = split(choice)
    costs = (
        split(probs[:, None] * choice * losses).sum(-1)
        if losses.ndim == 3
        else matmul(split(probs * losses), chosen.mT)
    )
    return matmul(split(probs), chosen.mT), costs


def by_replicate(sums: Array, replicates: int) -> Array:
    """[replicates, true, decided]."""
    if not isinstance(sums, list):
        return sums
    return namespace(sums).moveaxis(stack(jax.tree.map(lambda x: x.reshape(replicates, -1).sum(1), sums)), -1, 0)
