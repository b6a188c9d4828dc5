"""What one would use instead of SJDE. Pass any of these as `rule=` to `simulate`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.pytree import assign, pytree, replace, static
from sjde_jax.cost.draws import Sampling, default_draws
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Moments
from sjde_jax.models.gaussian import GaussianModel
from sjde_jax.rule.decide import outcome_from
from sjde_jax.rule.weights import Weights, check_problem, detection_only
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design, path_keys
from sjde_jax.sequential.rules import SJDE, Rule
from sjde_jax.sequential.simulation import as_levels, refuse_below_floor, simulate, stopping_time

__all__ = ["GLRT", "ML", "SPRT", "FixedSample", "best_fixed_sample", "calibrate_sprt"]

_THRESHOLD_LADDER = np.concatenate([[0], np.geomspace(0.05, 200, 191)])
_PATHS_FOR_MEAN_COST = 2048


@pytree
class ML(SJDE):
    """Decides argmax_j a_j p_j(data), then takes the best estimate under that hypothesis.

    It stops when SJDE would, as in the paper, so its cost exceeds alpha. With `stop_on_own_cost` it goes on until its
    own cost reaches alpha; that cost need not fall at every step, so a later crossing than the first may be found.
    """

    stop_on_own_cost: bool = static(default=False)

    def _criterion(self, model: Model, weights: Weights, design: Design) -> Criterion:
        criterion = super()._criterion(model, weights, design)
        if self.stop_on_own_cost and self.table is not None:
            raise InputError("A table holds the optimal cost, not that of ML. Drop table or stop_on_own_cost.")
        return replace(criterion, rule_weights=detection_only(weights)) if self.stop_on_own_cost else criterion

    def _decide(
        self, model: Model, weights: Weights, stats: Any, believed: Any, separated: bool
    ) -> tuple[Array, Array]:
        return super()._decide(model, detection_only(weights), stats, believed, separated)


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

    def _criterion(self, model: Model, weights: Weights, design: Design) -> Criterion:
        checks.as_instance("For GLRT, model", model, GaussianModel, "one of the Gaussian models")
        checks.as_scalar("threshold", self.threshold)
        if not self.use_prior and not _supports_differ(model, design.span(model)):
            raise InputError("Every hypothesis can fit any data equally well, so GLRT ties. Use GLRT(use_prior=True).")
        return super()._criterion(model, weights, design)

    def _decide(self, model: Any, weights: Weights, stats: Any, believed: Any, separated: bool) -> tuple[Array, Array]:
        misfits, fits = model._best_fits(stats, self.use_prior)
        scores = -misfits - jnp.where(jnp.arange(len(misfits)) > 0, self.threshold, 0)
        believed = (Moments(scores, fits, jnp.zeros_like(misfits)), *believed[1:])
        return super()._decide(model, detection_only(weights), stats, believed, separated)


@jax.jit
def _supports_differ(model: Any, information: Any) -> Array:
    return model._limit_source(information).channel.rules_out.any()


@pytree
class SPRT(Rule):
    """Wald's test of two hypotheses, then the best estimate under the one decided.

    It stops when log L leaves (lower, upper). Overlapping priors make log L converge, so some trials never stop; at
    `max_time` they decide as `ML` does. Lists of thresholds are run at once, like several alphas.
    """

    lower: Any
    upper: Any
    _reads_data = True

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
        return np.stack([_beside(alpha, self.lower), _beside(alpha, self.upper)], -1)

    def _watch(self, model: Model, weights: Weights, believed: Any, level: Array) -> tuple[Array, Array, Array]:
        log_evidence = stack(believed[0].log_evidence)
        log_ratio, outcome = log_evidence[1] - log_evidence[0], outcome_from(model, detection_only(weights), believed)
        decision = jnp.where(log_ratio >= level[1], 1, jnp.where(log_ratio <= level[0], 0, outcome.decision))
        stops = ~((level[0] < log_ratio) & (log_ratio < level[1]))
        return stops, jnp.where(outcome.decision < 0, -1, decision), outcome.estimates[decision]


@pytree
class FixedSample(Rule):
    """Takes `time` steps whatever the design turns out to be, then decides and estimates optimally."""

    time: Any

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        times = as_levels("time", self.time)
        for time in times.flat:
            checks.as_count("time", time)
        return _beside(alpha, times)


def _beside(alpha: np.ndarray | None, levels: Any) -> np.ndarray:
    if alpha is None or alpha.ndim == 0:
        return np.asarray(levels)
    if np.shape(levels) not in ((), alpha.shape):
        raise InputError(f"The rule has {len(levels)} settings, but there are {len(alpha)} alphas. Give one for each.")
    return np.broadcast_to(levels, alpha.shape)


def calibrate_sprt(
    key: Array,
    model: Model,
    weights: Weights,
    cost: Any,
    design: Any = None,
    num_trials: int = 10_000,
    max_time: int = 1000,
    *,
    progress: bool = True,
) -> SPRT:
    """The narrowest SPRT, symmetric about log(a_0 / a_1), whose simulated combined cost is `cost` (one or several).

    One simulation runs a ladder of thresholds on common trials. Judge the result on trials from another key.
    """
    check_problem(model, weights)
    wanted, a = as_levels("cost", cost), checks.positive("For the SPRT, weights.a", np.asarray(weights.a, float))
    centre = np.log(a[0] / a[1])
    ladder = SPRT(centre - _THRESHOLD_LADDER, centre + _THRESHOLD_LADDER)
    study = simulate(key, model, weights, None, design, num_trials, max_time, rule=ladder, progress=progress)
    least = np.minimum.accumulate(study.cost)
    if wanted.min() < least[-1]:
        raise InputError(
            f"cost = {wanted.min():g} is out of the SPRT's reach: the least it achieves by max_time = {max_time} is "
            f"{least[-1]:.4g}. Raise cost or max_time."
        )
    above = np.maximum((least > wanted[..., None]).sum(-1) - 1, 0)
    drop = study.cost[above] - study.cost[above + 1]
    fraction = np.clip((study.cost[above] - wanted) / np.where(drop > 0, drop, np.inf), 0, 1)
    width = _THRESHOLD_LADDER[above] + fraction * np.diff(_THRESHOLD_LADDER)[above]
    return SPRT(centre - width, centre + width)


def best_fixed_sample(
    key: Array, model: Model, weights: Weights, alpha: Any, design: Any = None, max_time: int = 1000
) -> FixedSample:
    """The least fixed sample size whose optimal cost, averaged over the design's paths, is at most alpha."""
    check_problem(model, weights)
    key, alphas, paths = checks.as_key(key), as_levels("alpha", alpha), Design.of(design, model, max_time)
    found: Any
    if paths.known is not None:
        found = stopping_time(key, model, weights, alpha, design, max_time)
    else:
        refuse_below_floor(key, model, weights, paths, alphas)
        criterion = Criterion.of(model, weights, Sampling(default_draws(model, 2**9, effort=2**-8), replicates=1))
        averaged = _MeanCriterion(**vars(criterion), design=paths)
        found = _first_mean_times(key, averaged, checks.to_device(alphas.reshape(-1)))
    times, reached = found
    if not reached.all():
        raise InputError(f"alpha = {alphas.min():g} is not reached by max_time = {max_time}. Raise one of them.")
    return FixedSample(np.asarray(times).reshape(alphas.shape))


@pytree
class _MeanCriterion(Criterion):
    """The cost after t steps, averaged over paths. Its information is t."""

    design: Any = None

    def cost(self, key: Array, information: Any) -> tuple[Array, Array]:
        def on_path(key: Array) -> Array:
            path = self.design.path(key, self.model)
            return Criterion.cost(self, jax.random.fold_in(key, 2**30), path.information(self.model, information))[0]

        costs = jax.lax.map(on_path, path_keys(key, jnp.arange(_PATHS_FOR_MEAN_COST)))
        return costs.mean(), costs.std() / _PATHS_FOR_MEAN_COST**0.5


@jax.jit
def _first_mean_times(key: Array, criterion: _MeanCriterion, alphas: Array) -> tuple[Array, Array]:
    search = functools.partial(criterion.first_time, key, lambda t: t, last=criterion.design.max_time, guess=8)
    return jax.lax.map(lambda alpha: search(alpha)[:2], alphas)
