"""Takes one path of real readings through the step, and says where it stands."""

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import (
    any_in_batch,
    double_precision,
    is_concrete,
    namespace,
    padded,
    repeat,
    rounded,
    select,
    take,
    while_loop,
)
from sjde_jax._core.compiling import compiled, portable
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Gains, PyTree, Scalar
from sjde_jax._core.unknown import UNKNOWN
from sjde_jax.decision.decide import noise_level, prefers_error
from sjde_jax.models.statistics import Statistics, needs_double
from sjde_jax.models.steps import capacity_for
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.inference import Inference
from sjde_jax.sequential.policy import Policy
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import schedule_of
from sjde_jax.sequential.step import Prepared, Procedure, State

_HOST_STEPS = 2048  # after so many, compiling is sooner


def _standing(procedure: Procedure, state: State, belief: Inference, stops: Array) -> RunResult:
    """The result if the data end now."""
    xp, time, risk = namespace(belief.log_evidence), state.progress.time, belief.risk
    decision, estimate = procedure.decide(state.memory, belief)
    truncated, unknown = ~stops & (time >= schedule_of(procedure.rule).max_time), xp.full(1, UNKNOWN, risk.dtype)
    has_answer = ~truncated | belief.is_determined
    decision, estimate = xp.where(has_answer, decision, -1), xp.where(has_answer, estimate, np.nan)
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
        prefers_error=prefers_error(procedure.model, procedure.weights, belief.evidence),
        truncated=truncated,
        off_plan=procedure.is_off_plan(state.progress, truncated),
        incomplete=procedure.is_incomplete(state.progress, state.progress.time >= schedule_of(procedure.rule).max_time),
        outlier=belief.has_outlier,
        noise_level=noise_level(belief.evidence, decision),
        _sums=belief.evidence.sums and belief.evidence.sums[:2],
    )
    if choosing := state.choosing:
        own = {"choices": choosing.history, "next_choice": choosing.choice, "spent": choosing.spent}
        result = replace(result, **own, off_plan=choosing.has_strayed)
    return replace(only_path(result), _memory=state._replace(stop_time=None))


@portable
def begin(procedure: Procedure, stats: Statistics | None) -> RunResult:
    """A model that keeps its steps starts from its own statistics, whose shapes it may not know yet."""
    state = procedure.start(None, stats)
    return _standing(procedure, state, procedure.belief(state), namespace(state).zeros(1, bool))


def _taken_in(procedure: Procedure, state: State, y: Array, H: Gains) -> tuple[Prepared, Array]:
    ys, Hs = with_paths_axis(jax.tree.map(lambda x: x[None], (y, H)))
    observed = ~namespace(ys).isnan(ys)
    return procedure.take_in(state, ys, Hs, None if is_concrete(observed) and observed.all() else observed)


def _after(procedure: Procedure, last: RunResult, y: Array, H: Gains, stop_time: Scalar | None) -> RunResult:
    state = last._memory._replace(stop_time=None if stop_time is None else namespace(stop_time).reshape(stop_time, 1))
    if policy := procedure.policy:
        state, y, H = _as_measured(policy, state, y, H)
    return _standing(procedure, *procedure.step(state, *_taken_in(procedure, state, y, H)))


def _as_measured(policy: Policy, state: State, y: Array, number: Array) -> tuple[State, Array, Gains]:
    """On a menu, a step is given an option's number in place of H, and perhaps the readings of all the options."""
    choosing, size = policy.measuring(state.choosing, number), len(policy.menu.costs)
    xp, choice = namespace(choosing, y), choosing.choice[0].clip(0, size - 1)
    y = xp.where(choosing.choice[0] == choice, xp.asarray(y)[choice] if y.ndim > policy.reading_ndim else y, np.inf)
    return state._replace(choosing=choosing), y, xp.asarray(policy.options)[choice]


@portable
def advance(procedure: Procedure, last: RunResult, y: Array, H: Gains, stop_time: Scalar | None) -> RunResult:
    """Once stopped, the result stays as it is."""
    return _unless(last.stopped, last, _after(procedure, last, y, H, stop_time))


def _unless(has_ended: Array, last: RunResult, new: RunResult) -> RunResult:
    """The filter goes on regardless. A stream's statistics are its state, and a batch shares much of that."""
    return replace(select(has_ended, replace(last, _memory=()), replace(new, _memory=())), _memory=new._memory)


def _on_record(
    procedure: Procedure, ys: Array, Hs: Gains, length: Scalar, stop_time: Scalar | None, result: RunResult | None
) -> RunResult:
    """Goes on from `result` until the rule stops or `length` steps are used."""
    xp = namespace(procedure, ys)
    result = result or _blank(procedure, ys, Hs)

    def observe(_: Array, state: State) -> State:
        return procedure.observe(state, *_taken_in(procedure, state, *take((ys, Hs), state.progress.time[0])))

    if stop_time is not None:  # no posterior is needed before the stop
        silent = xp.minimum(stop_time, length) - 1 - result._memory.progress.time[0]
        result = replace(result, _memory=repeat(silent, observe, result._memory, xp))

    def is_open(result: RunResult) -> Array:
        return (result.time < length) & ~result.stopped & (result.decision >= 0)

    def step(carried: tuple[Array, RunResult]) -> tuple[Array, RunResult]:
        # Under vmap the paths go on together, so that what they share stays unbatched.
        time, last = carried
        new = _after(procedure, last, take(ys, time), take(Hs, time), stop_time)
        return time + 1, _unless(~is_open(last), last, new)

    def goes_on(carried: tuple[Array, RunResult]) -> Array:
        return is_open(carried[1]) if xp is np else any_in_batch(is_open(carried[1]))

    return while_loop(goes_on, step, (result._memory.progress.time[0], result), xp)[1]


@compiled
def scanned(procedure: Procedure, ys: Array, Hs: Gains, time: Array, stop_time: Scalar | None) -> RunResult:
    def step(last: RunResult, item: PyTree) -> tuple[RunResult, None]:
        t, y, H = item
        # A later reading counts as missing, or a fill value there would spoil the gradient.
        return select(t < time, _after(procedure, last, jnp.where(t < time, y, np.nan), H, stop_time), last), None

    return jax.lax.scan(step, _blank(procedure, ys, Hs), (jnp.arange(len(ys)), ys, Hs))[0]


def _blank(procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    """A result of the right shape, which spares compiling the posterior of no data."""
    state = jax.tree.map(jnp.asarray, procedure.start(take(Hs, 0)))
    shapes = jax.eval_shape(lambda: _standing(procedure, state, procedure.belief(state), jnp.zeros(1, bool)))
    return replace(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), _memory=state)


_on_host, _compiled = portable(_on_record), compiled(_on_record)


def follow(procedure: Procedure, ys: Array, Hs: Gains, stop_time: Scalar | None) -> RunResult:
    result, count, model = None, len(ys), procedure.model
    if not count:
        example = procedure.policy.example if procedure.policy else None if Hs is None else np.zeros(Hs.shape[1:])
        return begin(procedure, model.init(example) if traits_of(model).keeps_steps else None)
    length = namespace(schedule_of(procedure.rule)).minimum(count, schedule_of(procedure.rule).max_time)
    if is_concrete(procedure, ys, Hs, stop_time) and not procedure.__needs_jax__:
        result = _on_host(procedure, ys, Hs, min(int(length), _HOST_STEPS), stop_time, begin(procedure, None))
        if length <= _HOST_STEPS or result.stopped or result.decision < 0:
            return result
    if not is_concrete(ys, Hs):
        return _compiled(procedure, ys, Hs, length, stop_time, result)
    arguments = procedure, *(padded(x, capacity_for(count)) for x in (ys, Hs)), length, stop_time, result
    with double_precision(is_concrete(arguments) and needs_double(model, ys)):
        return _compiled(*rounded(arguments))
