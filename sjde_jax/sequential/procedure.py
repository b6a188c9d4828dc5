"""Any rule on recorded arrays, and step by step on a live stream."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core.arrays import cond, is_concrete, namespace, portable, to_device
from sjde_jax._core.cores import is_direct
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.weights import Weights, check_problem, form_of
from sjde_jax.models.base import Model
from sjde_jax.sequential import watch
from sjde_jax.sequential.criterion import FIRST_GUESS, as_alpha, first_time, is_below_floor, quick_floor
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import Rule, as_rule
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.watch import Procedure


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
    rule: Rule | None = None,
) -> RunResult:
    """Stops at the first t >= 1 with C_t <= alpha, then decides and estimates. Later readings are not used.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: the combined cost to guarantee. None for a rule that needs none.
        ys: [T, M], one row per step. NaN is a missing reading.
        Hs: the H of each step, stacked, or one H for all. None for `MultiMatrixGaussian`.
        num_draws: per estimate of C_t; 2**16 by default, or fewer for a costly model.
        confidence: a level such as 0.99 stops on the upper confidence bound of C_t instead of its estimate.
        table: an offline table to read C_t from. Outside it, the online estimate is used.
        rule: any other `Rule`. The three options above then belong to it.
    """
    return run_rule(as_seed(key), model, weights, alpha, _as_one_rule(rule, num_draws, confidence, table), ys, Hs)


def stream(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    *,
    num_draws: int | None = None,
    confidence: float | None = None,
    table: CostTable | None = None,
    rule: Rule | None = None,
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
    return stream_rule(as_seed(key), model, weights, alpha, _as_one_rule(rule, num_draws, confidence, table))


def _as_one_rule(rule: Rule | None, *options: Any) -> Rule:
    if rule is not None and any(option is not None for option in options):
        raise InputError(
            "num_draws, confidence and table belong to the rule. Pass them to it, as in sj.SJDE(num_draws)."
        )
    return SJDE(*options) if rule is None else as_rule(rule)


def as_procedure(model: Model, weights: Weights, alpha: Any, rule: Rule) -> Procedure:
    check_problem(model, weights)
    level = rule._levels(model, alpha if alpha is None or isinstance(rule, SJDE) else None)
    if not isinstance(rule, SJDE):
        if level.ndim:
            raise InputError(f"The rule has {len(level)} settings, but a run takes one. Give it a single number.")
        rule = rule._at(level)
    return Procedure(model, weights, rule, form_of(model, weights.b))


class _OnCost:
    """What a rule that stops on C_t needs beside its procedure."""

    def __init__(self, seed: Any, procedure: Procedure, alpha: Any) -> None:
        model, weights, rule = procedure.model, procedure.weights, procedure.rule
        self.seed, self.procedure, self.alpha = seed, procedure, as_alpha(alpha)
        self.criterion, self.floor = rule._criterion(model, weights), quick_floor(seed, model, weights)  # type: ignore[attr-defined]

    def cost(self, stats: Any) -> Any:
        return self.criterion.cost(self.seed, information_in(self.procedure.model, stats))

    def result(self, stats: Any, passes: Any, cost: Any) -> RunResult:
        return _on_cost(self.procedure, stats, passes, cost, self.floor, self.alpha)

    def run(self, ys: Any, Hs: Any) -> tuple[Any, RunResult]:
        model, schedule = self.procedure.model, self.procedure.rule._schedule
        xp = np if is_direct(self.seed, self.procedure, self.alpha, ys, Hs) else jnp
        time, passes, last = 0, False, namespace(schedule).minimum(len(ys), schedule.max_time)
        if len(ys):

            def cost_at(t: Any, _: Any) -> Any:
                return self.cost(model._gather(ys, Hs, t))

            time, passes, cost = first_time(
                cost_at, self.criterion.passes, self.alpha, last if xp is jnp else int(last), FIRST_GUESS, xp
            )
            time = xp.minimum(schedule.next_look(time), last)
        stats = model._gather(ys, Hs, time)
        return stats, self.result(stats, passes, cost if len(ys) and schedule.looks is None else self.cost(stats))

    def step(self, stats: Any, last: RunResult) -> RunResult:
        def fresh() -> RunResult:
            cost = self.cost(stats)
            return to_device(self.result(stats, self.criterion.passes(cost, self.alpha), cost))

        return cond(last.stopped, lambda: last, fresh)


def information_in(model: Model, stats: Any) -> Any:
    return _root_in(model, stats) if model._is_exact else model._information_in(stats)


_root_in = portable(lambda model, stats: model._information_in(stats))


@portable
def _on_cost(procedure: Procedure, stats: Any, passes: Any, cost: Any, floor: Any, alpha: Any) -> RunResult:
    result = procedure.standing((), procedure.belief(stats, stats.time), stats.time, passes)
    below_floor = ~result.stopped & is_below_floor(alpha, floor)
    return replace(
        result,
        cost=cost[0],
        cost_stderr=cost[1],
        floor=floor[0],
        floor_stderr=floor[1],
        below_floor=below_floor,
        _memory=(),
    )


def run_rule(seed: Any, model: Model, weights: Weights, alpha: Any, rule: Rule, ys: Any, Hs: Any) -> RunResult:
    procedure = as_procedure(model, weights, alpha, rule)
    ys, Hs = model._check_series(ys, Hs)
    stats, result = (
        _OnCost(seed, procedure, alpha).run(ys, Hs) if isinstance(rule, SJDE) else watch.run(procedure, ys, Hs)
    )
    _review(procedure, stats, result)
    return to_device(result)


def stream_rule(seed: Any, model: Model, weights: Weights, alpha: Any, rule: Rule) -> Stream:
    procedure = as_procedure(model, weights, alpha, rule)
    on_cost = _OnCost(seed, procedure, alpha) if isinstance(rule, SJDE) else None

    def init(*examples: Any) -> StreamState:
        stats = model.init(*examples)
        if on_cost is None:
            return StreamState(stats, to_device(watch.begin(procedure, stats)))
        return StreamState(stats, to_device(on_cost.result(stats, False, (np.float64(np.inf), np.float64(0)))))

    def step(state: StreamState, y: Any, H: Any = None) -> tuple[StreamState, RunResult]:
        if is_concrete(state.result.stopped) and state.result.stopped:
            return state, state.result
        stats = model.update(state.stats, y, H)
        if on_cost is None:
            result = to_device(watch.advance(procedure, stats, model._check_step(y, H)[0], state.result))
        else:
            result = on_cost.step(stats, state.result)
        if is_concrete(result) and result.status not in ("needs_more_data", "below_floor"):
            _review(procedure, stats, result)
        return StreamState(stats, result), result

    return Stream(init, step)


def warn_if_errors_are_cheaper(flags: Any) -> None:
    if np.any(flags):
        names = [f"H{i}" for i in np.flatnonzero(flags)]
        warn(
            f"Under {', '.join(names[:8])}{' and more' if names[8:] else ''}, these weights make a wrong decision "
            "cheaper than a right one at the stopping time (a_i < b_ii MMSE_i), so the optimal rule avoids deciding "
            "them. Raise a, lower alpha, or price the estimation loss of wrong decisions too."
        )


def _review(procedure: Procedure, stats: Any, result: RunResult) -> None:
    if is_concrete(result):
        procedure.model._review(stats)
        if procedure.rule._trusts_weights:
            warn_if_errors_are_cheaper(np.asarray(result.prefers_error))
