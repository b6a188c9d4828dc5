"""The decision and estimate for observed statistics."""

from typing import Any

import numpy as np
from jax import Array

from sjde_jax._core.arrays import namespace, portable, to_device
from sjde_jax._core.hypotheses import each, stack
from sjde_jax._core.pytree import pytree
from sjde_jax.decision.optimal import Verdict, judge
from sjde_jax.decision.weights import Weights, are_valid, check_problem, detection_only, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Evidence


@pytree
class Outcome:
    """What the optimal rule makes of the data.

    Attributes:
        decision: the hypothesis decided; -1, with NaN elsewhere, if traced input was invalid.
        estimate: [N], the estimate that goes with it.
        estimates: [J, N], the estimate for each possible decision.
        delta: [J, J], the posterior expected loss under H_i of the estimate for decision j.
    """

    decision: Array
    estimate: Array
    estimates: Array
    delta: Array


def decide(model: Model, weights: Weights, stats: Any) -> Outcome:
    """Applies Lemmas 1 and 2: decides the j of least risk sum_i q_i (a_i 1{i != j} + b_ij Δ_ij).

    >>> import sjde_jax as sj
    >>> model = sj.LinearGaussian(means=[[-1.0], [1.0]], covs=0.5)
    >>> stats = model.update(model.init(), y=[0.8], H=[[1.0]])
    >>> int(sj.decide(model, sj.Weights(a=[1, 1], b=1), stats).decision)
    1
    """
    check_problem(model, weights)
    model._review(model._check_stats(stats))
    return to_device(_outcome(model, weights, stats, form=form_of(model, weights.b)))


def outcome_of(model: Model, weights: Weights, evidence: Evidence, verdict: Verdict) -> Outcome:
    xp, posteriors = namespace(weights, evidence.posteriors), evidence.posteriors
    delta = stack(each(posteriors.expected_losses, verdict.estimates)).T
    estimates = stack(verdict.estimates) + evidence.origin
    if model._pinned is not None:  # exactly as given, without the round trip through the origin
        estimates = xp.where(model._pinned.mask[:, None] > 0, model._pinned.values, estimates)
    top = stack(posteriors.log_evidence).max()
    valid = are_valid(weights) & xp.isfinite(top) & xp.isfinite(estimates[verdict.decision]).all()
    estimates, decision = xp.where(valid, estimates, np.nan), xp.where(valid, verdict.decision, -1)
    return Outcome(decision, estimates[verdict.decision], estimates, xp.where(valid, delta, np.nan))


def outcome_from(model: Model, weights: Weights, evidence: Evidence, form: str) -> Outcome:
    return outcome_of(model, weights, evidence, judge(evidence.posteriors, weights, evidence.pinned, form))


def by_likelihood(model: Model, weights: Weights, evidence: Evidence) -> Outcome:
    """ML detection, then the best estimate under the hypothesis decided."""
    plain = detection_only(weights)
    return outcome_from(model, plain, evidence, form_of(model, plain.b))


def prefers_error(model: Model, weights: Weights, evidence: Evidence) -> Any:
    """[J]: whether under H_i the weights price some wrong decision below the right one."""
    posteriors = evidence.posteriors
    is_plain = model._is_exact and model._pinned is None
    least_loss = posteriors.mmse if is_plain else by_likelihood(model, weights, evidence).delta.diagonal()
    return weights.a < (weights.b.diagonal() - weights.b.min(1)) * least_loss


_outcome = portable(lambda model, weights, stats, *, form: outcome_from(model, weights, model._evidence(stats), form))
