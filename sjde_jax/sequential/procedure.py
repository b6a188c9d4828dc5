"""Algorithm 1: on recorded arrays, and step by step on a live stream."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import warn
from sjde_jax._core.pytree import pytree
from sjde_jax.cost.draws import Sampling, as_draws, default_draws, search_effort
from sjde_jax.cost.estimate import floor_of
from sjde_jax.cost.table import CostTable
from sjde_jax.models.base import Model
from sjde_jax.rule.decide import outcome_from
from sjde_jax.rule.weights import Weights, check_problem, detection_only, is_separated
from sjde_jax.sequential.criterion import Criterion, as_alpha


@pytree
class RunResult:
    """Where the procedure stands. If it has not stopped, it holds the best decision for the data so far.

    Attributes:
        stopped: whether C_t has reached alpha.
        time: the stopping time, or the steps seen so far.
        decision: the hypothesis decided; -1 if traced input was invalid.
        estimate: [N].
        cost, cost_stderr: C_t at `time`.
        floor, floor_stderr: the cost with unlimited data.
        below_floor: whether alpha is below that, so that more data cannot help.
        prefers_error: [J], whether under H_i the weights price some wrong decision below the right one.
    """

    stopped: Array
    time: Array
    decision: Array
    estimate: Array
    cost: Array
    cost_stderr: Array
    floor: Array
    floor_stderr: Array
    below_floor: Array
    prefers_error: Array

    @property
    def status(self) -> str:
        """In a word: "stopped", "needs_more_data", "below_floor" or "invalid". Not available under `jit`."""
        if self.decision < 0 or np.isnan(self.cost):
            return "invalid"
        return "stopped" if self.stopped else "below_floor" if self.below_floor else "needs_more_data"


class StreamState(NamedTuple):
    stats: Any
    result: RunResult


class Stream(NamedTuple):
    """`init() -> state` and `step(state, y, H=None) -> (state, result)`."""

    init: Callable[..., StreamState]
    step: Callable[..., tuple[StreamState, RunResult]]


def run(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    ys: Any,
    Hs: Any = None,
    *,
    num_draws: int | None = None,
    confidence: float | None = None,
    table: CostTable | None = None,
) -> RunResult:
    """Stops at the first t >= 1 with C_t <= alpha, then decides and estimates. Later readings are not used.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: the combined cost to guarantee.
        ys: [T, M], one row per step. NaN is a missing reading.
        Hs: the H of each step, stacked, or one H for all. None for `MultiMatrixGaussian`.
        num_draws: per estimate of C_t; 2**16 by default, or fewer for a costly model.
        confidence: a level such as 0.99 stops on the upper confidence bound of C_t instead of its estimate.
        table: an offline table to read C_t from. Outside it, the online estimate is used.
    """
    key, criterion, alpha, floor = _prepare(key, model, weights, alpha, num_draws, confidence, table)
    ys, Hs = model._check_series(ys, Hs)
    stats, result = _run(key, criterion, alpha, floor, ys, Hs)
    _review(key, model, stats, result)
    return result


def stream(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    *,
    num_draws: int | None = None,
    confidence: float | None = None,
    table: CostTable | None = None,
) -> Stream:
    """`run` for live data, as an init/step pair that works under `lax.scan`. Once stopped, the result stays as it is.

    `init` takes the arguments of `model.init`.

    >>> import jax, sjde_jax as sj
    >>> model = sj.LinearGaussian(means=[[-1.0], [1.0]], covs=0.1)
    >>> init, step = sj.stream(jax.random.key(0), model, sj.Weights(a=[1, 1]), alpha=0.2)
    >>> state = init()
    >>> for y in [0.7, 1.4, 0.2, 1.1]:
    ...     state, result = step(state, y, 1.0)
    >>> result.status, int(result.time), int(result.decision)
    ('stopped', 2, 1)
    """
    key, criterion, alpha, floor = _prepare(key, model, weights, alpha, num_draws, confidence, table)

    def init(*examples: Any, **options: Any) -> StreamState:
        stats = model.init(*examples, **options)
        return StreamState(stats, _before_data(criterion, alpha, floor, stats))

    def step(state: StreamState, y: Any, H: Any = None) -> tuple[StreamState, RunResult]:
        if checks.is_concrete(state.result.stopped) and state.result.stopped:
            return state, state.result
        stats = model.update(state.stats, y, H)
        result = _advance(key, criterion, alpha, stats, state.result)
        _review(key, model, stats, result, only_if_stopped=True)
        return StreamState(stats, result), result

    return Stream(init, step)


def _prepare(
    key: Array, model: Model, weights: Weights, alpha: Any, num_draws: Any, confidence: Any, table: Any
) -> tuple[Array, Criterion, Array, tuple[Array, Array]]:
    check_problem(model, weights)
    key, alpha = checks.as_key(key), as_alpha(alpha)
    criterion = Criterion.of(
        model, weights, Sampling(as_draws(num_draws, model, 2**16, search_effort(model))), confidence, table
    )
    return key, criterion, alpha, quick_floor(key, model, weights)


def quick_floor(key: Array, model: Model, weights: Weights, information: Any = None) -> tuple[Array, Array]:
    sampling = Sampling(default_draws(model, 2**16, search_effort(model)))
    floor = floor_of(key, model, weights, information, sampling, is_separated(model, weights))
    return floor.value, floor.stderr


def is_below_floor(alpha: Any, floor: tuple[Array, Array]) -> Array:
    return alpha < floor[0] - 3 * floor[1]


def prefers_error(model: Model, weights: Weights, believed: Any, separated: bool) -> Array:
    least_loss = outcome_from(model, detection_only(weights), believed, separated).delta.diagonal()
    return weights.a < (weights.b.diagonal() - weights.b.min(1)) * least_loss


def warn_if_errors_are_cheaper(flags: Any) -> None:
    if np.any(flags):
        names = [f"H{i}" for i in np.flatnonzero(flags)]
        warn(
            f"Under {', '.join(names[:8])}{' and more' if names[8:] else ''}, these weights make a wrong decision "
            "cheaper than a right one at the stopping time (a_i < b_ii MMSE_i), so the optimal rule avoids deciding "
            "them. Raise a, lower alpha, or price the estimation loss of wrong decisions too."
        )


def _review(key: Array, model: Model, stats: Any, result: RunResult, only_if_stopped: bool = False) -> None:
    if not checks.is_concrete(result) or (only_if_stopped and result.status in ("needs_more_data", "below_floor")):
        return
    model._review(stats)
    model._review_cost(key, model._information_in(stats), result.cost)
    warn_if_errors_are_cheaper(result.prefers_error)


def _result(criterion: Criterion, alpha: Array, floor: Any, stats: Any, stopped: Any, cost: Any) -> RunResult:
    model, weights = criterion.model, criterion.weights
    believed = model._belief(stats)
    outcome = outcome_from(model, weights, believed, criterion.separated)
    stopped = stopped & (outcome.decision >= 0)
    return RunResult(
        stopped,
        stats.time,
        outcome.decision,
        outcome.estimate,
        cost[0],
        cost[1],
        floor[0],
        floor[1],
        below_floor=~stopped & is_below_floor(alpha, floor),
        prefers_error=prefers_error(model, weights, believed, criterion.separated),
    )


@jax.jit
def _run(key: Array, criterion: Criterion, alpha: Array, floor: Any, ys: Array, Hs: Any) -> tuple[Any, RunResult]:
    model = criterion.model
    stats_at = functools.partial(model._statistics, ys, Hs)
    if len(ys):
        time, stopped, cost = criterion.first_time(key, lambda t: model._information_in(stats_at(t)), alpha, len(ys))
    else:
        time, stopped, cost = jnp.int32(0), jnp.array(False), criterion.cost(key, model._information_in(stats_at(0)))
    stats = stats_at(time)
    return stats, _result(criterion, alpha, floor, stats, stopped, cost)


@jax.jit
def _before_data(criterion: Criterion, alpha: Array, floor: Any, stats: Any) -> RunResult:
    """Algorithm 1 starts from an infinite cost."""
    cost = checks.to_device(jnp.inf), checks.to_device(0)
    return _result(criterion, alpha, floor, stats, jnp.array(False), cost)


@jax.jit
def _advance(key: Array, criterion: Criterion, alpha: Array, stats: Any, last: RunResult) -> RunResult:
    def fresh() -> RunResult:
        cost = criterion.cost(key, criterion.model._information_in(stats))
        return _result(criterion, alpha, (last.floor, last.floor_stderr), stats, criterion.passes(cost, alpha), cost)

    return lax.cond(last.stopped, lambda: last, fresh)
