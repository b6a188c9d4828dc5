"""A rule watching one data set, step by step. Runs, streams, simulations and replays all go through here."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import any_lane, compiled, is_concrete, namespace, padded, portable, select, take, while_loop
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax.decision.decide import prefers_error
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.history import capacity_for
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import Belief, Rule

_HOST_STEPS = 2048  # after so many, compiling is sooner


@pytree
class Procedure:
    model: Model
    weights: Weights
    rule: Rule
    form: str = static()

    @property
    def _needs_jax(self) -> bool:
        return self.model._needs_jax

    def belief(self, stats: Any, seen: Any) -> Belief:
        return Belief(self.model, self.weights, self.form, self.model._evidence(stats), seen, stats)

    def standing(self, state: Any, belief: Belief, time: Any, stops: Any) -> RunResult:
        """The result if the data end now."""
        xp, schedule = namespace(belief.probs), self.rule._schedule
        decision, estimate = self.rule.decide(state, belief)
        if np.shape(stops) != () or np.shape(decision) != () or np.shape(estimate) != belief.estimate.shape:
            raise InputError(
                "A rule's step must give (state, one flag), and its decide (one hypothesis, an estimate [N])."
            )
        valid = (belief.decision >= 0) & (decision >= 0) & (decision < len(belief.probs))
        stops = xp.asarray(stops, bool) & schedule.allows(time)
        truncated, unknown = ~stops & (time >= schedule.max_time), xp.full((), np.nan, belief.risk.dtype)
        return RunResult(
            stopped=(stops | truncated) & valid,
            time=xp.asarray(time, np.int32),
            decision=xp.where(valid, decision, -1).astype(np.int32),
            estimate=xp.asarray(estimate, belief.estimate.dtype),
            cost=belief.risk,
            cost_stderr=0 * belief.risk,
            floor=unknown,
            floor_stderr=unknown,
            below_floor=xp.asarray(False),
            prefers_error=prefers_error(self.model, self.weights, belief._evidence),
            truncated=truncated,
            _memory=(jax.tree.map(xp.asarray, state), xp.asarray(belief.seen, belief.risk.dtype)),
        )

    def after(self, belief: Belief, time: Any, last: RunResult) -> RunResult:
        """Once stopped, the result stays as it is."""
        state, stops = self.rule.step(last._memory[0], time, belief)
        return select(last.stopped, last, self.standing(state, belief, time, stops))

    def at_levels(self, function: Callable[..., Any], levels: Any, *columns: Any) -> Any:
        """`function(procedure, ...)` for the rule at each level, or for the rule as it is."""
        if levels is None:
            return function(self, *columns)
        return jax.vmap(lambda level, *rest: function(replace(self, rule=self.rule._at(level)), *rest))(
            levels, *columns
        )


def _begin(procedure: Procedure, stats: Any) -> RunResult:
    return procedure.standing(procedure.rule.init(), procedure.belief(stats, 0.0), 0, False)


def _share_seen(y: Any) -> Any:
    return 1 - namespace(y).isnan(y).mean(dtype=y.real.dtype)


begin = portable(_begin)


@portable
def advance(procedure: Procedure, stats: Any, y: Any, last: RunResult) -> RunResult:
    return procedure.after(procedure.belief(stats, last._memory[1] + _share_seen(y)), stats.time, last)


def follow(
    procedure: Procedure,
    levels: Any,
    read: Callable[..., Any],
    length: Any,
    state: tuple[Any, ...],
    complete: bool = False,
) -> tuple[Any, ...]:
    """Goes on from `state` = (stats, seen, memory, results) until the rule has stopped at every level.

    `read(time, memory)` gives the y and H of a step, and its next memory.
    """
    xp = namespace(procedure)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        stats, seen, memory, last = state
        y, H, memory = read(stats.time, memory)
        stats, seen = procedure.model._update(stats, y, H, complete), seen + (1 if complete else _share_seen(y))
        belief = procedure.belief(stats, seen)
        new = procedure.at_levels(lambda one, last: one.after(belief, stats.time, last), levels, last)
        return stats, seen, memory, select(stats.time <= length, new, last)

    def goes_on(state: tuple[Any, ...]) -> Any:
        is_open = (state[0].time < length) & (~state[3].stopped & (state[3].decision >= 0)).any()
        return is_open if xp is np else any_lane(is_open)

    return while_loop(goes_on, step, state, xp)


def opened(procedure: Procedure, levels: Any, H: Any, capacity: int, memory: Any = None) -> tuple[Any, ...]:
    """The state before any data. The result is a blank of the right shape, which spares compiling a posterior."""
    stats = procedure.model._start(H, capacity)
    shapes = jax.eval_shape(
        lambda: procedure.at_levels(lambda one: _begin(one, jax.tree.map(jnp.asarray, stats)), levels)
    )
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = procedure.at_levels(lambda one: jax.tree.map(jnp.asarray, one.rule.init()), levels)
    return jax.tree.map(jnp.asarray, stats), jnp.zeros(()), memory, replace(blank, _memory=(first, blank._memory[1]))


def on_record(
    procedure: Procedure,
    ys: Any,
    Hs: Any,
    length: Any,
    state: Any = None,
    levels: Any = None,
    *,
    complete: bool = False,
) -> tuple[Any, ...]:
    state = state or opened(procedure, levels, take(Hs, 0), capacity_for(len(ys)))
    return follow(procedure, levels, lambda t, _: (*take((ys, Hs), t), None), length, state, complete)


_on_host, _compiled = portable(on_record), compiled(on_record)


def run(procedure: Procedure, ys: Any, Hs: Any) -> tuple[Any, RunResult]:
    state, count = None, len(ys)
    if (is_concrete(procedure, ys, Hs) and not procedure._needs_jax) or not count:
        stats = procedure.model._start(None if Hs is None else np.zeros(Hs.shape[1:]), capacity_for(count))
        state = stats, np.zeros(()), None, begin(procedure, stats)
        state = _on_host(procedure, ys, Hs, min(count, _HOST_STEPS), state) if count else state
        if count <= _HOST_STEPS or state[3].stopped:
            return state[0], state[3]
    if is_concrete(ys, Hs):
        ys, Hs = (padded(x, capacity_for(count)) for x in (ys, Hs))
    stats, _, _, result = _compiled(procedure, ys, Hs, count, state)
    return stats, result
