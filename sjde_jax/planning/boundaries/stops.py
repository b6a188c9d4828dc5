"""Where paths stop, and how much each one's evidence and loss count in the gradient of a plan.

For the best rule it does not matter whether the rule is held fixed as a function of the readings or of the posteriors.
For a fitted one it does, and a new plan would follow the posteriors. So where they are exact, a change in a path's
error risk may take it across the boundary. Two rollouts, with the boundary a little to either side, show the cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.decision.truths import is_error
from sjde_jax.decision.weights import Weights
from sjde_jax.models.score import Ended, score_of
from sjde_jax.sequential.reports import count_by_posterior, count_by_truth, true_x
from sjde_jax.sequential.rollout import Standing
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.step import Procedure

_HALF_BAND = 0.05  # in log error risk; the bias grows with it, and the noise with its inverse root


def bracketing(rule: Boundary) -> list[Boundary]:
    """One that stops a little sooner, and one a little later."""
    return [replace(rule, error_weights=rule.error_weights * np.exp(change)) for change in (-_HALF_BAND, _HALF_BAND)]


class ScoredStops(NamedTuple):
    ended: Ended  # without its weights
    time: jax.Array
    probs: PyTree  # [J, P], how much each path counts towards each hypothesis
    losses: Array


def stops_of(procedure: Procedure, ending: Standing) -> ScoredStops:
    (belief, state, _, own, _), model = ending, procedure.model
    decision, estimate = procedure.decide(state.memory, belief)
    if score_of(model).is_by_posterior:
        report = count_by_posterior(procedure, ending)
        probs = report.probs
    else:
        report = count_by_truth(procedure, ending)
        probs = jax.nn.one_hot(own.truth, model.num_hypotheses, axis=0)
    x, posterior = true_x(ending), score_of(model).posterior_in(belief.filter_state)
    ended = Ended(own.truth, own.hidden.seeds, x, None, decision, estimate, posterior, None, None)
    return ScoredStops(ended, jnp.asarray(state.progress.time), probs, report.figures["loss"])


def weighted(
    stops: ScoredStops,
    others: ScoredStops,
    is_wanted: PyTree,
    shares: Array,
    weights: Weights,
    rule: Boundary,
    is_by_posterior: bool,
) -> Ended:
    """`stops` and `others` are of the `bracketing` rules, or of one rule. Each path counts by its share."""
    ended, probs = stops.ended, jnp.where(is_wanted, stops.probs * shares, 0)
    costs = _costs(stops, weights, rule)
    paid, other_paid = stops.probs * costs, others.probs * _costs(others, weights, rule)
    # Each cost is measured from its hypothesis's mean, which adds nothing to the gradient but takes out much noise.
    # That holds only if both rules have the same.
    totals, masses = (jnp.where(is_wanted, x, 0).sum(1) for x in (paid + other_paid, stops.probs + others.probs))
    means, going_on = (totals / jnp.maximum(masses, 1))[:, None], (other_paid - paid).sum(0)
    # The derivative of the log error risk in each log evidence.
    slopes = _parts(rule.error_weights[:, None] * _is_wrong(stops) * probs) - _parts(rule.time_weights[:, None] * probs)
    crossing = jnp.where((others.time > stops.time) & is_wanted, going_on, 0) / (2 * _HALF_BAND) * slopes
    return ended._replace(
        other_x=jnp.roll(jnp.asarray(ended.x), -1, -1),
        on_density=probs * (costs - means) + crossing,
        on_loss=probs * weights.b[:, ended.decision],
        per_step=None if is_by_posterior else probs * _baseline_slopes(stops.time, probs * (costs - means), probs),
    )


def _baseline_slopes(times: Array, excess: Array, probs: Array) -> Array:
    """[J, 1]. A step cannot change what was spent before it, so its score's baseline may grow with time.

    These slopes give the least variance. They are fitted to the very paths that they serve, but those are thousands.
    """
    steps = times.astype(excess.dtype)
    sums, squares = steps * (steps - 1) / 2, steps * (steps - 1) * (2 * steps - 1) / 6
    return safe_divide((excess * sums).sum(1), (probs * squares).sum(1))[:, None]


def _costs(stops: ScoredStops, weights: Weights, rule: Boundary) -> Array:
    """[J, P]: what each path has cost, under each hypothesis."""
    losses = weights.b[:, stops.ended.decision] * stops.losses
    return rule.time_weights[:, None] * stops.time + weights.a[:, None] * _is_wrong(stops) + losses


def _is_wrong(stops: ScoredStops) -> Array:
    return is_error(len(stops.probs), stops.ended.decision)


def _parts(values: Array) -> Array:
    return safe_divide(values, values.sum(0))
