"""What a simulated path reports as it ends: its decision, its time and its loss."""

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.types import Array
from sjde_jax.decision.decide import prefers_error
from sjde_jax.decision.optimal import BayesDecision
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Posteriors
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.base import trusts_weights
from sjde_jax.sequential.step import Procedure, State
from sjde_jax.sequential.tally import Report


def true_x(ending: Standing) -> Array:
    return ending.own.hidden.x + ending.belief.evidence.origin[:, None]


def count_by_truth(procedure: Procedure, ending: Standing) -> Report:
    belief, state, stops, own, _ = ending
    decision, estimate = procedure.decide(state.memory, belief)
    x = true_x(ending)
    figures = {"time": state.progress.time, "loss": loss_of(procedure.model).of_paths(estimate, x), "truncated": ~stops}
    if trusts_weights(procedure.rule):
        flags = prefers_error(procedure.model, procedure.weights, belief.evidence)
        figures["prefers_error"] = (flags & (trailing(np.arange(len(flags)), flags.ndim - 1) == own.truth)).any(0)
    choices = state.choosing and state.choosing.counts is not None and (state.choosing.counts, state.choosing.history)
    return Report(decision, figures | _spent(state), None, choices or None)


def count_by_posterior(procedure: Procedure, ending: Standing) -> Report:
    """For a rule that decides as the weights do. Posteriors from a user's own functions are checked by the truth."""
    belief = ending.belief
    shares = None
    if mixture := procedure.mixture:
        shares = mixture.shares(belief.log_evidence, mixture.weighed(belief.log_evidence, belief.evidence.likelihood))
    report = by_posterior(belief.evidence.posteriors, belief.optimal, ending.state.progress.time, shares)
    decision = namespace(report).where(belief.is_valid, report.decision, -1)
    if procedure.model.__needs_jax__:
        report = report._replace(true_loss=loss_of(procedure.model).of_paths(belief.outcome[1], true_x(ending)))
    return report._replace(decision=decision, figures=report.figures | _spent(ending.state))


def _spent(state: State) -> dict[str, Array]:
    return {"spent": state.choosing.spent} if state.choosing else {}


def by_posterior(
    posteriors: Posteriors, optimal: BayesDecision, time: Array, shares: tuple[Array, Array] | None = None
) -> Report:
    """`shares` are those of `PathMixture.shares`, for paths that do not come from the priors alone."""
    probs, stated = shares or (stack(optimal.probs), None)
    losses = posteriors.mmse if posteriors.means is None else stack(posteriors.expected_losses(optimal.estimate))
    return Report(optimal.decision, {"time": time, "loss": losses}, probs, stated=stated)


BY_TRUTH, BY_POSTERIOR = Probe(count_by_truth), Probe(count_by_posterior)
