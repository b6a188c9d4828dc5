"""The classical detectors: maximum likelihood, the GLRT and Wald's SPRT."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree, replace, static
from sjde_jax.cost.experiment import build_source
from sjde_jax.decision.decide import by_likelihood
from sjde_jax.decision.weights import Weights, detection_only
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Moments
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.base import Belief, Rule, as_levels, beside
from sjde_jax.sequential.rules.sjde import SJDE


@pytree
class ML(SJDE):
    """Decides argmax_j a_j p_j(data), then takes the best estimate under that hypothesis.

    It stops when SJDE would, as in the paper, so its cost exceeds alpha. With `stop_on_own_cost` it goes on until its
    own cost reaches alpha; that cost need not fall at every step, so a later crossing than the first may be found.
    """

    stop_on_own_cost: bool = static(default=False)

    def _criterion(self, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
        criterion = super()._criterion(model, weights, design)
        if self.stop_on_own_cost and self.table is not None:
            raise InputError("A table holds the optimal cost, not that of ML. Drop table or stop_on_own_cost.")
        return replace(criterion, rule_weights=detection_only(weights)) if self.stop_on_own_cost else criterion

    def decide(self, state: Any, belief: Belief) -> tuple[Any, Any]:
        outcome = by_likelihood(belief._model, belief._weights, belief._evidence)
        return outcome.decision, outcome.estimate


@pytree
class GLRT(SJDE):
    """Fits x under each hypothesis by maximum likelihood and decides for the best fit, when SJDE would stop.

    For Gaussian models. Each fit ranges over the support of its prior, and is the estimate reported.

    Attributes:
        threshold: a handicap on the log likelihood of every hypothesis but H_0, on top of log a_j.
        use_prior: penalise each fit by half its squared Mahalanobis distance from the prior mean, which makes it the
            MAP estimate. This is needed where the supports are the same, since the plain fits then always tie.
    """

    threshold: float = 0.0
    use_prior: bool = static(default=False)

    def _criterion(self, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
        checks.as_instance("For GLRT, model", model, GaussianModel, "one of the Gaussian models")
        checks.as_scalar("threshold", self.threshold)
        if not self.use_prior and is_concrete(model) and not _supports_differ(model, design and design.span(model)):
            raise InputError("Every hypothesis can fit any data equally well, so GLRT ties. Use GLRT(use_prior=True).")
        return super()._criterion(model, weights, design)

    def decide(self, state: Any, belief: Belief) -> tuple[Any, Any]:
        (channel, z), fits = belief._evidence.detail, belief._evidence.posteriors.means
        half = 1 if z.dtype.kind == "c" else 0.5
        if self.use_prior:
            scores = belief.log_evidence + 2 * half * channel.log_det
        else:
            misfits, fits = channel.least_squares(z)
            scores = -half * misfits
        fitted = Moments(scores - self.threshold * (np.arange(len(scores)) > 0), fits, 0 * scores)
        outcome = by_likelihood(belief._model, belief._weights, belief._evidence._replace(posteriors=fitted))
        return outcome.decision, outcome.estimate


def _supports_differ(model: Any, information: Any) -> Any:
    return build_source(model, information, True, unlimited=True).channel.rules_out.any()


@pytree
class SPRT(Rule):
    """Wald's test of two hypotheses, then the best estimate under the one decided.

    It stops when log L leaves (lower, upper). Overlapping priors make log L converge, so some trials never stop; at
    `max_time` they decide as `ML` does. Lists of thresholds are run at once, like several alphas.
    """

    lower: Any
    upper: Any

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = checks.as_numbers("lower", lower), checks.as_numbers("upper", upper)
        checks.with_shape("upper", upper, lower.shape, "as many as there are lower thresholds")
        as_levels("upper - lower", upper - lower)
        assign(self, lower=lower, upper=upper)

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        if model.num_hypotheses != 2:
            raise InputError(
                f"The SPRT tests two hypotheses, but the model has {model.num_hypotheses}. Use ML or GLRT."
            )
        return beside(alpha, np.arange(self.lower.size).reshape(self.lower.shape))

    def _at(self, level: Any) -> "SPRT":
        index = namespace(level).asarray(level).astype(np.int32)
        return replace(self, lower=self.lower.reshape(-1)[index], upper=self.upper.reshape(-1)[index])

    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        log_ratio = belief.log_evidence[1] - belief.log_evidence[0]
        return state, ~((self.lower < log_ratio) & (log_ratio < self.upper))

    def decide(self, state: Any, belief: Belief) -> tuple[Any, Any]:
        outcome = by_likelihood(belief._model, belief._weights, belief._evidence)
        xp, log_ratio = namespace(belief.probs), belief.log_evidence[1] - belief.log_evidence[0]
        decision = xp.where(log_ratio >= self.upper, 1, xp.where(log_ratio <= self.lower, 0, outcome.decision))
        return xp.where(outcome.decision < 0, -1, decision), outcome.estimates[decision]
