"""The decision and estimate for observed statistics."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sjde_jax._core.hypotheses import each, stack
from sjde_jax._core.pytree import pytree
from sjde_jax.models.base import Model
from sjde_jax.rule.optimal import judge
from sjde_jax.rule.weights import Weights, are_valid, check_problem, is_separated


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
    return outcome_of(model, weights, stats, separated=model.num_hypotheses > 2 and is_separated(model, weights))


@functools.partial(jax.jit, static_argnames="separated")
def outcome_of(model: Model, weights: Weights, stats: Any, separated: bool = False) -> Outcome:
    return outcome_from(model, weights, model._belief(stats), separated)


def outcome_from(model: Model, weights: Weights, believed: Any, separated: bool = False) -> Outcome:
    """The outcome for what `model._belief` returned."""
    belief, pinned, origin = believed
    verdict = judge(belief, weights, pinned, separated)
    delta = stack(each(belief.expected_losses, verdict.estimates)).T
    estimates = stack(verdict.estimates) + origin[None]
    if model._pinned is not None:  # exactly as given, without the round trip through the origin
        estimates = jnp.where(model._pinned.mask[:, None] > 0, model._pinned.values, estimates)
    log_evidence = stack(belief.log_evidence)
    valid = are_valid(weights) & jnp.isfinite(log_evidence.max()) & jnp.isfinite(estimates[verdict.decision]).all()
    estimates = jnp.where(valid, estimates, jnp.nan)
    decision = jnp.where(valid, verdict.decision, -1)
    return Outcome(decision, estimates[verdict.decision], estimates, jnp.where(valid, delta, jnp.nan))
