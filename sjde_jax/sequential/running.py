"""One path of real readings: a live stream, or a recorded array."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import (
    any_in_batch,
    compiled,
    cond,
    is_concrete,
    namespace,
    padded,
    portable,
    repeat,
    select,
    take,
    to_device,
    to_host,
    while_loop,
)
from sjde_jax._core.bracket import Estimate, first_time
from sjde_jax._core.cores import is_direct
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import Array, ArrayLike, Gains, Key, PyTree, Scalar, Seed
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.decide import prefers_error
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.models import contract, information, inputs
from sjde_jax.models.base import Model, Statistics
from sjde_jax.models.history import capacity_for
from sjde_jax.sequential.belief import Belief
from sjde_jax.sequential.criterion import FIRST_GUESS, as_alpha, is_below_floor, quick_floor
from sjde_jax.sequential.result import RunResult, warn_of
from sjde_jax.sequential.rules.base import Rule, as_rule
from sjde_jax.sequential.rules.sjde import SJDE, stops_on_cost
from sjde_jax.sequential.step import Prepared, Procedure, State

_HOST_STEPS = 2048  # after so many, compiling is sooner
_NEVER = np.int32(2**31 - 1)


class StreamState(NamedTuple):
    stats: Statistics
    result: RunResult


class Stream(NamedTuple):
    """`init() -> state` and `step(state, y, H=None) -> (state, result)`."""

    init: Callable[..., StreamState]
    step: Callable[..., tuple[StreamState, RunResult]]


def run(
    key: Key,
    model: Model,
    weights: Weights,
    alpha: Scalar | None,
    ys: Annotated[ArrayLike, "T M"],
    Hs: Annotated[ArrayLike, "T M N"] | None = None,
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
    key: Key,
    model: Model,
    weights: Weights,
    alpha: Scalar | None,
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


def _as_one_rule(rule: Rule | None, num_draws: int | None, confidence: float | None, table: CostTable | None) -> Rule:
    if rule is not None and any(option is not None for option in (num_draws, confidence, table)):
        raise InputError(
            "num_draws, confidence and table belong to the rule. Pass them to it, as in sj.SJDE(num_draws)."
        )
    return SJDE(num_draws, confidence, table) if rule is None else as_rule(rule)


def as_procedure(
    seed: Seed, model: Model, weights: Weights, alpha: Scalar | None, rule: Rule, max_time: int
) -> Procedure:
    """For real readings, with the rule at its one setting."""
    check_problem(model, weights)
    rule._check(model)
    rule = to_host(rule)
    alpha = None if alpha is None or (np.ndim(alpha) and not isinstance(rule, SJDE)) else as_alpha(alpha)
    level = rule._levels(alpha)
    if np.ndim(level):
        raise InputError(f"The rule has {len(level)} settings, but a run takes one. Give it a single number.")
    return Procedure.of(model, weights, rule._at(level), max_time, seed=seed, alpha=alpha, watches=True)


def run_rule(
    seed: Seed, model: Model, weights: Weights, alpha: Scalar | None, rule: Rule, ys: ArrayLike, Hs: ArrayLike | None
) -> RunResult:
    check_problem(model, weights)
    ys, Hs = inputs.as_series(model, ys, Hs)
    procedure = as_procedure(seed, model, weights, alpha, rule, len(ys))
    result = differentiated_as(_result_of, _up_to_its_stop, procedure, ys, Hs)
    if is_concrete(result):
        contract.review(model, information.statistics_of(model, ys, Hs, int(result.time)))
        warn_of(result, rule._trusts_weights)
    return result


def _result_of(procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    if stops_on_cost(procedure.rule):
        on_cost = _OnCost(procedure)
        due, cost = on_cost.search(ys, Hs)
        result = on_cost.reported(_follow(procedure, ys, Hs, due), cost)
    else:
        result = _follow(procedure, ys, Hs, None)
    return to_device(replace(result, _memory=()))


def _up_to_its_stop(result: RunResult, procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    """The same result with its time held fixed, by a loop that `grad` accepts."""
    is_on_cost = stops_on_cost(procedure.rule)
    found = _scanned(procedure, ys, Hs, result.time, _NEVER if is_on_cost else None)
    if is_on_cost:
        on_cost = _OnCost(procedure)
        found = on_cost.reported(found, on_cost.cost(information.statistics_of(procedure.model, ys, Hs, result.time)))
    return replace(result, estimate=found.estimate, cost=found.cost, floor=found.floor)


def stream_rule(seed: Seed, model: Model, weights: Weights, alpha: Scalar | None, rule: Rule) -> Stream:
    procedure = as_procedure(seed, model, weights, alpha, rule, model.max_steps)
    on_cost = _OnCost(procedure) if stops_on_cost(rule) else None

    def init(*examples: ArrayLike | None) -> StreamState:
        stats = model.init(*examples)
        result = _begin(procedure, information.steps_kept(model, stats))
        return StreamState(stats, _shown(result if on_cost is None else on_cost.reported(result, (np.inf, 0.0))))

    def step(state: StreamState, y: ArrayLike, H: ArrayLike | None = None) -> tuple[StreamState, RunResult]:
        last = state.result
        if is_concrete(last.stopped) and last.stopped:
            return state, last
        stats, (y, H) = model.update(state.stats, y, H), inputs.as_step(model, y, H)
        if on_cost is None:
            result = _shown(_advance(procedure, last, y, H, None))
        else:

            def fresh() -> RunResult:
                cost = on_cost.cost(stats)
                due = namespace(cost).where(on_cost.criterion.passes(cost, procedure.alpha), 0, _NEVER)
                return _shown(on_cost.reported(_advance(procedure, last, y, H, due), cost))

            result = cond(last.stopped, lambda: last, fresh)
        if is_concrete(result, last) and (result.stopped or result.status == "invalid"):
            contract.review(model, stats)
            warn_of(result, rule._trusts_weights)
        return StreamState(stats, result), result

    return Stream(init, step)


def _shown(result: RunResult) -> RunResult:
    """With JAX's arrays in its fields. Its memory keeps the double precision that it has outside `jit`."""
    return replace(to_device(replace(result, _memory=())), _memory=result._memory)


class _OnCost:
    """C_t for a rule that stops on it. This stays outside the compiled step, so that direct calls share its kernel."""

    def __init__(self, procedure: Procedure) -> None:
        self._procedure, model, weights = procedure, procedure.model, procedure.weights
        self.criterion = procedure.criterion()
        self._floor = quick_floor(procedure.seed, model, weights)

    def cost(self, stats: Statistics) -> Estimate:
        return self.criterion.cost(self._procedure.seed, information.in_statistics(self._procedure.model, stats))

    def search(self, ys: Array, Hs: Gains) -> tuple[Scalar, Estimate]:
        """When the rule stops on this record, and the cost there or at the record's end."""
        procedure, schedule = self._procedure, self._procedure.rule._schedule
        xp = np if is_direct(procedure, ys, Hs) else jnp
        last = namespace(schedule).minimum(len(ys), schedule.max_time)

        def cost_at(time: Scalar, _: object = None) -> Estimate:
            return self.cost(information.statistics_of(procedure.model, ys, Hs, time))

        if not len(ys):
            return _NEVER, cost_at(0)
        last = last if xp is jnp else int(last)
        time, passes, cost = first_time(cost_at, self.criterion.passes, procedure.alpha, last, FIRST_GUESS, xp)
        look = schedule.next_look(time)
        return xp.where(passes, look, _NEVER), cost if schedule.looks is None else cost_at(xp.minimum(look, last))

    def reported(self, result: RunResult, cost: Estimate) -> RunResult:
        xp = namespace(result, cost, self._floor)
        figures = {"cost": cost[0], "cost_stderr": cost[1], "floor": self._floor[0], "floor_stderr": self._floor[1]}
        figures = {name: xp.asarray(value, result.cost.dtype) for name, value in figures.items()}
        below_floor = ~result.stopped & is_below_floor(self._procedure.alpha, self._floor)
        return replace(result, below_floor=below_floor, **figures)


def _standing(procedure: Procedure, state: State, belief: Belief, stops: Array) -> RunResult:
    """The result if the data end now."""
    xp, time, risk = namespace(belief.log_evidence), state.progress.time, belief.risk
    decision, estimate = procedure.decide(state.memory, belief)
    truncated, unknown = ~stops & (time >= procedure.rule._schedule.max_time), xp.full(1, np.nan, risk.dtype)
    result = RunResult(
        stopped=(stops | truncated) & (decision >= 0),
        time=time,
        decision=decision,
        estimate=xp.asarray(estimate, belief.means.dtype),
        cost=risk,
        cost_stderr=0 * risk,
        floor=unknown,
        floor_stderr=unknown,
        below_floor=xp.zeros(1, bool),
        prefers_error=prefers_error(procedure.model, procedure.weights, belief._evidence),
        truncated=truncated,
        off_plan=procedure.is_off_plan(state.progress, truncated),
        outlier=belief._has_outlier,
    )
    return replace(only_path(result), _memory=state._replace(due=None))


@portable
def _begin(procedure: Procedure, stats: Statistics | None) -> RunResult:
    """A model that keeps its steps starts from its own statistics, whose shapes it may not know yet."""
    state = procedure.start(None, stats)
    return _standing(procedure, state, procedure.belief(state), namespace(state).zeros(1, bool))


def _taken_in(procedure: Procedure, state: State, y: Array, H: Gains) -> tuple[Prepared, Array]:
    ys, Hs = with_paths_axis(jax.tree.map(lambda x: x[None], (y, H)))
    observed = ~namespace(ys).isnan(ys)
    return procedure.take_in(state, ys, Hs, None if is_concrete(observed) and observed.all() else observed)


def _after(procedure: Procedure, last: RunResult, y: Array, H: Gains, due: Scalar | None) -> RunResult:
    state = last._memory._replace(due=None if due is None else namespace(due).reshape(due, 1))
    return _standing(procedure, *procedure.step(state, *_taken_in(procedure, state, y, H)))


@portable
def _advance(procedure: Procedure, last: RunResult, y: Array, H: Gains, due: Scalar | None) -> RunResult:
    """Once stopped, the result stays as it is."""
    new = _after(procedure, last, y, H, due)
    is_reshaped = len(jax.tree.leaves(new)) != len(
        jax.tree.leaves(last)
    )  # by the first step of a model that keeps them
    return new if is_reshaped else select(last.stopped, last, new)


def _on_record(
    procedure: Procedure, ys: Array, Hs: Gains, length: Scalar, due: Scalar | None, result: RunResult | None
) -> RunResult:
    """Goes on from `result` until the rule stops or `length` steps are used."""
    xp = namespace(procedure, ys)
    result = result or _blank(procedure, ys, Hs)

    def observe(_: Array, state: State) -> State:
        return procedure.observe(state, *_taken_in(procedure, state, *take((ys, Hs), state.progress.time[0])))

    if due is not None:  # no posterior is needed before the stop
        silent = xp.minimum(due, length) - 1 - result._memory.progress.time[0]
        result = replace(result, _memory=repeat(silent, observe, result._memory, xp))

    def is_open(result: RunResult) -> Array:
        return (result.time < length) & ~result.stopped & (result.decision >= 0)

    def step(carried: tuple[Array, RunResult]) -> tuple[Array, RunResult]:
        # Under vmap the paths go on together, so that what they share stays unbatched.
        time, last = carried
        new = _after(procedure, last, take(ys, time), take(Hs, time), due)
        kept = select(is_open(last), replace(new, _memory=()), replace(last, _memory=()))
        return time + 1, replace(kept, _memory=new._memory)

    def goes_on(carried: tuple[Array, RunResult]) -> Array:
        return is_open(carried[1]) if xp is np else any_in_batch(is_open(carried[1]))

    return while_loop(goes_on, step, (result._memory.progress.time[0], result), xp)[1]


@compiled
def _scanned(procedure: Procedure, ys: Array, Hs: Gains, time: Array, due: Scalar | None) -> RunResult:
    def step(last: RunResult, item: PyTree) -> tuple[RunResult, None]:
        t, y, H = item
        # A later reading counts as missing, or a fill value there would spoil the gradient.
        return select(t < time, _after(procedure, last, jnp.where(t < time, y, np.nan), H, due), last), None

    return jax.lax.scan(step, _blank(procedure, ys, Hs), (jnp.arange(len(ys)), ys, Hs))[0]


def _blank(procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    """A result of the right shape, which spares compiling the posterior of no data."""
    state = jax.tree.map(jnp.asarray, procedure.start(take(Hs, 0)))
    shapes = jax.eval_shape(lambda: _standing(procedure, state, procedure.belief(state), jnp.zeros(1, bool)))
    return replace(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), _memory=state)


_on_host, _compiled = portable(_on_record), compiled(_on_record)


def _follow(procedure: Procedure, ys: Array, Hs: Gains, due: Scalar | None) -> RunResult:
    result, count, model = None, len(ys), procedure.model
    if not count:
        example = None if Hs is None else np.zeros(Hs.shape[1:])
        return _begin(procedure, model.init(example) if contract.traits(model).keeps_steps else None)
    length = namespace(procedure.rule._schedule).minimum(count, procedure.rule._schedule.max_time)
    if is_concrete(procedure, ys, Hs, due) and not procedure.__needs_jax__:
        result = _on_host(procedure, ys, Hs, min(int(length), _HOST_STEPS), due, _begin(procedure, None))
        if length <= _HOST_STEPS or result.stopped or result.decision < 0:
            return result
    if is_concrete(ys, Hs):
        ys, Hs = (padded(x, capacity_for(count)) for x in (ys, Hs))
    return _compiled(procedure, ys, Hs, length, due, result)
