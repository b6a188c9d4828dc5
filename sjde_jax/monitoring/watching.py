"""Takes one stream of real readings through a monitor's step."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import any_in_batch, select, take, with_row
from sjde_jax._core.compiling import compiled
from sjde_jax._core.display import Tabular
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains
from sjde_jax.monitoring.statistic import NOTHING, ChangeFilter, log_statistic
from sjde_jax.sequential.step import Procedure, State

LAP = 2**31


@pytree
class Alarm(Tabular):
    """Where a monitor stands. Once it has `stopped`, the fields are those of its alarm.

    Attributes:
        stopped: whether it has raised the alarm.
        time: the steps taken. After 2**31 of them it begins again at 0, and `laps` counts up; see `total_time`.
        decision: the likeliest change, from 1 on. It is -1, with an alarm, if a reading was impossible or too large.
        estimate: [N], of x after the change.
        change_time: the likeliest first changed step, counted from 1 as `time` is.
        log_statistic: the log of the evidence for a change, which an alarm needs to reach `monitor.log_threshold`.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> print(monitor.run([0.1, -0.3, 0.2]).stopped)
        False
    """

    stopped: Array
    time: Array
    decision: Array
    estimate: Array
    change_time: Array
    log_statistic: Array
    laps: Array

    @property
    def total_time(self) -> np.ndarray:
        """The steps taken, on the host and in 64 bits."""
        return np.asarray(self.laps, np.int64) * LAP + np.asarray(self.time)

    def _tables(self) -> list[list[list[str]]]:
        names = "stopped", "time", "change_time", "decision", "estimate"
        columns = [np.reshape(getattr(self, name), (np.size(self.time), -1)) for name in names]
        rows = [
            [" ".join(f"{x:.4g}" if x.dtype.kind in "fc" else str(x) for x in cell) for cell in row]
            for row in zip(*columns, strict=True)
        ]
        return [[list(names), *rows]]


class MonitorState(NamedTuple):
    result: Alarm
    memory: State


def _blank(procedure: Procedure) -> State:
    return jax.tree.map(jnp.asarray, _without_counters(procedure.start(None)))


def _without_counters(state: State) -> State:
    """They would overflow, so the result keeps the time."""
    return state._replace(progress=state.progress._replace(time=None, seen=None))  # type: ignore[arg-type]


@compiled
def begin(procedure: Procedure) -> MonitorState:
    zero, origin = jnp.zeros((), np.int32), jnp.asarray(procedure.filter.origin)
    nothing = jnp.full((), NOTHING, origin.real.dtype)
    return MonitorState(Alarm(zero > 0, zero, zero + 1, origin, zero + 1, nothing, zero), _blank(procedure))


def _after(procedure: Procedure, last: MonitorState, y: Array, H: Gains, is_complete: bool = False) -> MonitorState:
    (ys, Hs), zero = with_paths_axis(jax.tree.map(lambda x: x[None], (y, H))), jnp.zeros(1, np.int32)
    state = last.memory._replace(progress=last.memory.progress._replace(time=zero, seen=zero.astype(ys.real.dtype)))
    state, belief, stops = procedure.step(
        state, *procedure.take_in(state, ys, Hs, None if is_complete else ~jnp.isnan(ys))
    )
    (decision, estimate), time = procedure.decide(state.memory, belief), (last.result.time + 1) & (LAP - 1)
    age = cast(ChangeFilter, procedure.filter).age_of_change(state.of_filter, decision)
    stopped, decision, estimate, age, log_R = only_path(
        (stops | (decision < 0), decision, estimate, age, log_statistic(belief.log_evidence))
    )
    result = Alarm(stopped, time, decision, estimate, time - age + 1, log_R, last.result.laps + (time == 0))
    after = MonitorState(result, _without_counters(state))
    return jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype), after, last)


def _restarted(procedure: Procedure, state: MonitorState) -> MonitorState:
    """After an alarm, as if the stream began anew. The slots keep their schedule, which a batch of streams shares."""
    memory, fresh = state.memory, _blank(procedure)
    of_design = select(state.result.stopped, fresh.progress.of_design, memory.progress.of_design)
    progress = memory.progress._replace(of_design=of_design._replace(step=memory.progress.of_design.step))
    return state._replace(memory=select(state.result.stopped, fresh, memory)._replace(progress=progress))


@compiled
def advance(procedure: Procedure, state: MonitorState, y: Array, H: Gains, *, restarts: bool) -> MonitorState:
    if restarts:
        return _after(procedure, _restarted(procedure, state), y, H)
    after = _after(procedure, state, y, H)
    return after._replace(result=select(state.result.stopped, state.result, after.result))


@compiled
def first_alarm(procedure: Procedure, ys: jax.Array, Hs: Gains, length: Array) -> Alarm:
    """In the first `length` steps. Under `vmap`, records with no gap share all the algebra of their design."""

    def follow(is_complete: bool) -> Alarm:
        def step(carried: tuple[Array, MonitorState]) -> tuple[Array, MonitorState]:
            time, state = carried
            after = _after(procedure, state, take(ys, time), take(Hs, time), is_complete)
            return time + 1, after._replace(result=select(state.result.stopped, state.result, after.result))

        def goes_on(carried: tuple[Array, MonitorState]) -> Array:
            return (carried[0] < length) & any_in_batch(~carried[1].result.stopped)

        return jax.lax.while_loop(goes_on, step, (jnp.int32(0), begin(procedure)))[1].result

    return jax.lax.cond(any_in_batch(jnp.isnan(ys).any()), lambda: follow(False), lambda: follow(True))


@compiled
def through(
    procedure: Procedure, state: MonitorState, ys: Array, Hs: Gains, length: Array
) -> tuple[MonitorState, Alarm]:
    """The first `length` steps, with a restart after each alarm, and every step's result."""

    def step(time: Array, carried: tuple[MonitorState, Alarm]) -> tuple[MonitorState, Alarm]:
        state = advance(procedure, carried[0], *take((ys, Hs), time), restarts=True)
        return state, with_row(carried[1], time, state.result)

    results = jax.tree.map(lambda x: jnp.zeros((len(ys), *x.shape), x.dtype), state.result)
    return jax.lax.fori_loop(0, length, step, (state, results))
