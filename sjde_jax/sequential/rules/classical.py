"""The classical detectors: maximum likelihood, the GLRT and Wald's SPRT."""

from typing import cast

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.pytree import assign, pytree, replace, static
from sjde_jax._core.types import Array, ArrayLike, PyTree
from sjde_jax.decision.decide import all_reported, by_likelihood
from sjde_jax.decision.weights import Weights, detection_only
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import LinearFilter
from sjde_jax.models.gaussian.sources import ManySource
from sjde_jax.models.information import Information, source_of
from sjde_jax.models.posteriors import Moments
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.rules.base import Rule, as_levels, at_level, beside, check_rule, for_many_paths, levels_of
from sjde_jax.sequential.rules.sjde import SJDE, criterion_of


@pytree
class ML(SJDE):
    """Decides argmax_j a_j p_j(data), then takes the best estimate under that hypothesis.

    It stops when SJDE would, as in the paper, so its cost exceeds alpha. With `stop_on_own_cost` it goes on until its
    own cost reaches alpha; that cost need not fall at every step, so a later crossing than the first may be found.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> rule = sj.baselines.ML()
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0, rule=rule)
        >>> print(result.time, result.decision)
        3 1
    """

    stop_on_own_cost: bool = static(default=False)

    @for_many_paths
    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        known = inference_in(belief)
        return known.reported(by_likelihood(known.model, known.weights, known.evidence))


@criterion_of.register
def _(rule: ML, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
    criterion = criterion_of.dispatch(SJDE)(rule, model, weights, design)
    if rule.stop_on_own_cost and rule.table is not None:
        raise InputError("A table holds the optimal cost, not that of ML. Drop table or stop_on_own_cost.")
    return replace(criterion, rule_weights=detection_only(weights)) if rule.stop_on_own_cost else criterion


@pytree
class GLRT(SJDE):
    """Fits x under each hypothesis by maximum likelihood and decides for the best fit, when SJDE would stop.

    For Gaussian models. Each fit ranges over the support of its prior, and is the estimate reported.

    Attributes:
        threshold: a handicap on the log likelihood of every hypothesis but H_0, on top of log a_j.
        use_prior: penalise each fit by half its squared Mahalanobis distance from the prior mean, which makes it the
            MAP estimate. This is needed where the supports are the same, since the plain fits then always tie.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> rule = sj.baselines.GLRT(use_prior=True)
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0, rule=rule)
        >>> print(result.time, result.decision)
        3 1
    """

    threshold: float = 0.0
    use_prior: bool = static(default=False)

    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        known = inference_in(belief)
        scores, fits = cast(LinearFilter, known.context.filter).best_fits(known.filter_state, self.use_prior)
        fitted = Moments(scores - self.threshold * (np.arange(len(scores)) > 0), fits, 0 * scores)
        evidence = known.evidence._replace(posteriors=fitted)
        return known.reported(by_likelihood(known.model, known.weights, evidence))


@criterion_of.register
def _(rule: GLRT, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
    if not traits_of(model).has_linear_filter:
        raise InputError(f"For GLRT, model is a {type(model).__name__}. Pass one of the Gaussian models.")
    checks.as_scalar("threshold", rule.threshold)
    if not rule.use_prior and is_concrete(model) and not _supports_differ(model, design and design.span(model)):
        raise InputError("Every hypothesis can fit any data equally well, so GLRT ties. Use GLRT(use_prior=True).")
    return criterion_of.dispatch(SJDE)(rule, model, weights, design)


def _supports_differ(model: Model, information: Information) -> Array:
    return cast(ManySource, source_of(model, information, means=True, unlimited=True)).channel.rules_out.any()


@pytree
class SPRT(Rule):
    """Wald's test of two hypotheses, then the best estimate under the one decided.

    It stops when log L leaves (lower, upper). Overlapping priors make log L converge, so some trials never stop; at
    `max_time` they decide as `ML` does. Lists of thresholds are run at once, like several alphas.

    Raises:
        InputError: unless each lower threshold is below its upper one.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> rule = sj.baselines.SPRT(-2.0, 2.0)
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0, rule=rule)
        >>> print(result.time, result.decision)
        5 1
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = checks.as_numbers("lower", lower), checks.as_numbers("upper", upper)
        checks.with_shape("upper", upper, lower.shape, "as many as there are lower thresholds")
        as_levels("upper - lower", upper - lower)
        assign(self, lower=lower, upper=upper)

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[Array, Array]:
        log_ratio = belief.log_evidence[1] - belief.log_evidence[0]
        return state, ~((self.lower < log_ratio) & (log_ratio < self.upper))

    @for_many_paths
    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        known = inference_in(belief)
        optimal = by_likelihood(known.model, known.weights, known.evidence)
        xp, log_ratio = namespace(self, optimal), belief.log_evidence[1] - belief.log_evidence[0]
        decision = xp.where(log_ratio >= self.upper, 1, xp.where(log_ratio <= self.lower, 0, optimal.decision))
        return decision, pick(all_reported(known.model, known.evidence, optimal), decision)


@check_rule.register
def _(rule: SPRT, model: Model) -> None:
    if model.num_hypotheses != 2:
        raise InputError(f"The SPRT tests two hypotheses, but the model has {model.num_hypotheses}. Use ML or GLRT.")


@levels_of.register
def _(rule: SPRT, alpha: Array | None) -> Array:
    return beside(alpha, np.arange(rule.lower.size).reshape(rule.lower.shape))


@at_level.register
def _(rule: SPRT, level: Array) -> SPRT:
    index = namespace(level).asarray(level).astype(np.int32)
    return replace(rule, lower=rule.lower.reshape(-1)[index], upper=rule.upper.reshape(-1)[index])
