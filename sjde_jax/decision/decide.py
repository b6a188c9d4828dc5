"""The decision and estimate for observed statistics."""

import numpy as np

from sjde_jax._core.arrays import namespace, to_device, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.hypotheses import each, largest, pick, stack
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array
from sjde_jax._core.unknown import nan_if_unknown
from sjde_jax.decision.optimal import BayesDecision, judge
from sjde_jax.decision.weights import Weights, are_valid, check_problem, detection_only, form_of, has_plain_estimates
from sjde_jax.models.base import Model
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Evidence
from sjde_jax.models.statistics import Statistics, summariser_of


@pytree
class Outcome:
    """What the optimal rule makes of the data.

    Attributes:
        decision: the hypothesis decided; -1, with NaN elsewhere, if traced input was invalid.
        estimate: [N], the estimate that goes with it.
        estimates: [J, N], the estimate for each possible decision.
        delta: [J, J], the posterior expected loss under H_i of the estimate for decision j.
        noise_level: for `UnknownNoise`, the estimate of σ under the decision; NaN until it is determined.

    Examples:
        >>> import sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> outcome = sj.decide(model, weights, model.statistics([0.8, 1.4], 1.0))
        >>> print(outcome.decision, f"{outcome.estimate[0]:.2f}")
        1 1.02
    """

    decision: Array
    estimate: Array
    estimates: Array
    delta: Array
    noise_level: Array | None = None

    @property
    def raw_estimate(self) -> Array:
        """In the readings' own units. For `UnknownNoise` that is `estimate` times `noise_level`."""
        return in_raw_units(self.estimate, self.noise_level)


nan_if_unknown(Outcome, "noise_level")


def in_raw_units(estimate: Array, noise_level: Array | None) -> Array:
    return estimate if noise_level is None else estimate * noise_level[..., None]


def decide(model: Model, weights: Weights, stats: Statistics) -> Outcome:
    """Applies Lemmas 1 and 2: decides the j of least risk sum_i q_i (a_i 1{i != j} + b_ij Δ_ij).

    Raises:
        InputError: if the weights or the statistics are not those of this model.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[-1.0], [1.0]], covs=0.5)
        >>> stats = model.update(model.init(), y=[0.8], H=[[1.0]])
        >>> int(sj.decide(model, sj.Weights(a=[1, 1], b=1), stats).decision)
        1
    """
    check_problem(model, weights)
    summariser_of(model).review(stats)
    return to_device(_outcome(model, weights, stats, form=form_of(model, weights.b)))


def reported(model: Model, evidence: Evidence, estimates: Array, decisions: Array) -> Array:
    """Estimates [N, ...] for these decisions, in the user's coordinates."""
    xp, fixed = namespace(estimates, decisions), loss_of(model).fixed_estimates
    estimates = estimates + trailing(evidence.origin, decisions.ndim)
    if fixed is not None:  # exactly as given, without the round trip through the origin
        mask, values = xp.asarray(fixed.mask), xp.asarray(fixed.values)
        estimates = xp.where(mask[decisions] > 0, values.T[:, decisions], estimates)
    if evidence.nuisance is None or (means := evidence.nuisance.means) is None:
        return estimates
    return estimates + pick(
        means.reshape(*means.shape[:2], *(1,) * (estimates.ndim + 1 - means.ndim), *means.shape[2:]), decisions
    )


def noise_level(evidence: Evidence, decision: Array) -> Array | None:
    return evidence.nuisance and pick(evidence.nuisance.noise_level, decision)


def all_reported(model: Model, evidence: Evidence, optimal: BayesDecision) -> Array:
    """[J, N, ...]: the estimate for each possible decision."""
    estimates = stack(optimal.estimates)
    decisions = trailing(np.arange(len(estimates)), estimates.ndim - 2)
    return reported(model, evidence, estimates.swapaxes(0, 1), decisions).swapaxes(0, 1)


def is_valid(weights: Weights, evidence: Evidence) -> Array:
    log_evidence = evidence.posteriors.log_evidence
    return are_valid(weights) & namespace(log_evidence).isfinite(largest(log_evidence))


def by_likelihood(model: Model, weights: Weights, evidence: Evidence) -> BayesDecision:
    """ML detection, then the best estimate under the hypothesis decided."""
    plain = detection_only(weights)
    return judge(evidence.posteriors, plain, evidence.pinned, form_of(model, plain.b))


def prefers_error(model: Model, weights: Weights, evidence: Evidence) -> Array:
    """[J, ...]: whether under H_i the weights price some wrong decision below the right one."""
    least_loss = evidence.posteriors.mmse
    if not has_plain_estimates(model):
        losses = stack(each(evidence.posteriors.expected_losses, by_likelihood(model, weights, evidence).estimates))
        least_loss = losses[np.diag_indices(len(losses))]
    a, surcharge = (trailing(x, least_loss.ndim - 1) for x in (weights.a, weights.b.diagonal() - weights.b.min(1)))
    return a < surcharge * least_loss


@portable
def _outcome(model: Model, weights: Weights, stats: Statistics, *, form: str) -> Outcome:
    evidence = summariser_of(model).evidence(stats)
    xp, optimal = namespace(weights, evidence), judge(evidence.posteriors, weights, evidence.pinned, form)
    delta = stack(each(evidence.posteriors.expected_losses, optimal.estimates)).T
    estimates = all_reported(model, evidence, optimal)
    valid = is_valid(weights, evidence) & xp.isfinite(estimates[optimal.decision]).all()
    estimates, decision = xp.where(valid, estimates, np.nan), xp.where(valid, optimal.decision, -1)
    delta = xp.where(valid, delta, np.nan)
    return Outcome(decision, estimates[optimal.decision], estimates, delta, noise_level(evidence, optimal.decision))
