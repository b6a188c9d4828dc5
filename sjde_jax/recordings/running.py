"""Recorded trials as a rollout's job: a plan's rule on all of them at once, at one setting or at several."""

from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import double_precision, namespace, padded, stacked, take
from sjde_jax._core.bracket import Estimate, first_time
from sjde_jax._core.devices import may_stay_on_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models import contract, information
from sjde_jax.models.history import capacity_for
from sjde_jax.planning.plans import Plan
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.sequential.criterion import FIRST_GUESS
from sjde_jax.sequential.designs import Design, FixedDesign, StackedDesign
from sjde_jax.sequential.paths import Ending, Epoch, Epochs, Paths, advance
from sjde_jax.sequential.rollout import Advanced, JaxDriver, NumpyDriver
from sjde_jax.sequential.rules.sjde import stops_on_cost
from sjde_jax.sequential.running import as_procedure
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.trials import size_of

_LADDER_DRAWS = 2**12  # for each of the many costs behind a ladder of alphas
_NUMPY_WORK = 2**32  # floats over all steps; more would take NumPy longer than the compiling
_MOST_COMPILED_TRIALS = 2**10  # in a pool; recordings are few, and each spare place holds a whole record
_STRAY_SHARE = 0.01  # of a random design's own paths may leave its planned range


class Runs(NamedTuple):
    """Each field is [level, trial], and the estimates are [N, level, trial]."""

    time: Array
    stopped: Array
    truncated: Array
    decision: Array
    estimate: Array
    off_plan: Array
    outlier: Array

    @property
    def have_other_gains(self) -> bool:
        """Than the plan was made for."""
        return bool(self.off_plan.mean(-1).max() > _STRAY_SHARE)


class _Batch(NamedTuple):
    """The trials are on the last axis."""

    ys: Array
    Hs: Gains  # unless all share them
    is_complete: Array | None  # present unless readings may be missing
    lengths: Array
    due: Array | None
    trials: Array


@pytree
class _Records:
    procedure: Procedure
    example: Gains
    window: int = static(default=0)

    def moved_on(self, tape: _Batch, epoch: Epoch, going: Array) -> _Batch:
        return tape

    def start(self, batch: _Batch, size: int) -> tuple[Paths, _Batch, Array]:
        own = namespace(batch).arange(size), batch.lengths, np.zeros(1, bool)
        return (
            Paths.of(self.procedure, self.example, batch.is_complete is not None, batch.due, own),
            batch,
            batch.trials,
        )

    def advance(self, tape: _Batch, epoch: Epoch, paths: Paths) -> Advanced:
        xp, procedure, (trials, lengths, _) = namespace(tape), self.procedure, paths.own

        def now(series: Gains) -> Gains:
            return None if series is None else xp.take(series[epoch.start][None], trials, -1, mode="clip")

        ys = now(tape.ys)
        if epoch.prepared is None:
            prepared, reading = procedure.take_in(paths.state, ys, now(tape.Hs), ~xp.isnan(ys))
        else:
            prepared, reading = epoch.prepared, procedure.filter.reading(ys, epoch.Hs[0], None)
        return advance(procedure, paths, prepared, reading, lengths, self._report)

    def _report(self, ending: Ending) -> Runs:
        procedure, (belief, state, stops, _) = self.procedure, ending
        (decision, estimate), time = procedure.decide(state.memory, belief), state.progress.time
        truncated = ~stops & (time >= procedure.rule._schedule.max_time)
        off_plan = procedure.is_off_plan(state.progress, truncated)
        return Runs(time, stops | truncated, truncated, decision, estimate, off_plan, belief._has_outlier)


def run_all(plan: Plan, trials: Labelled, levels: np.ndarray | None = None) -> Runs:
    """`levels` are alphas for a rule that stops on the cost, and else the rule's own."""
    model, weights, alpha, rule = plan._procedure()
    steps, due = trials.ys.shape[1], None
    procedure = as_procedure(plan._seed, model, weights, alpha, rule, steps)
    if stops_on_cost(rule):
        due = _times_on_cost(procedure, trials, levels)
    elif levels is not None:
        procedure = replace(procedure, rule=rule._at(levels[:, None]))
    procedure = replace(procedure, num_levels=1 if levels is None else len(levels))
    with double_precision(contract.needs_double(model, trials.ys[trials.within])):
        runs = _rolled_out(procedure, trials, due)
    if np.any(runs.decision < 0):
        raise InputError(
            f"Trial {np.nonzero(runs.decision < 0)[1][0]} is impossible under every hypothesis, or too far from their "
            "means for float32. Check its units and any fill values; subtract a large offset, or enable jax_enable_x64."
        )
    return runs


def _rolled_out(procedure: Procedure, trials: Labelled, due: np.ndarray | None) -> Runs:
    count, steps = trials.ys.shape[:2]
    example, is_shared = take(trials.Hs, (0, 0)), trials.is_complete and (trials.Hs is None or len(trials.Hs) == 1)
    design = Design(example, steps)
    if is_shared:
        design = FixedDesign(None, steps) if example is None else StackedDesign(example, steps, trials.Hs[0])
    size = size_of(procedure, design, floats_per_record=2 * trials.ys[0].size + steps * np.size(example))
    is_numpy = not procedure.__needs_jax__ and may_stay_on_host() and count * steps * size.working < _NUMPY_WORK
    driver, filter = NumpyDriver(is_double=True) if is_numpy else JaxDriver(), procedure.filter
    epochs = Epochs(
        procedure, (design, design), np.arange(1, steps + 1), lambda Hs, n: filter.gains(Hs, None, n), 1, driver
    )
    room, parts = min(driver.pool_size(size), count if is_numpy else _MOST_COMPILED_TRIALS), []
    for first in range(0, count, room):
        at = np.minimum(first + np.arange(room), count - 1)
        some, wanted = trials.some(at), min(room, count - first)
        Hs = None if is_shared or some.Hs is None else np.broadcast_to(some.Hs, (room, *some.Hs.shape[1:]))
        series: list[Gains] = [x if x is None else np.moveaxis(x, 0, -1) for x in (some.ys, Hs)]
        series = series if is_numpy else [padded(x, capacity_for(steps)) for x in series]
        own_due = None if due is None else due[:, at]
        batch = _Batch(
            series[0],
            series[1],
            np.array(True) if is_shared else None,
            some.lengths.astype(np.int32),
            own_due,
            np.array(wanted, np.int32),
        )
        reports = driver.roll_out(_Records(procedure, example), [batch], size, epochs, room, None)
        parts.append(jax.tree.map(lambda x, wanted=wanted: np.asarray(x)[..., :wanted], reports))
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def _times_on_cost(procedure: Procedure, trials: Labelled, alphas: np.ndarray | None) -> np.ndarray:
    """[level, trial]. At the plan's own alpha, the draws are those of `plan.run`."""
    model, count, longest = procedure.model, *trials.ys.shape[:2]
    criterion = procedure.criterion()
    if alphas is not None:
        draws = min(criterion.sampling.num_draws, _LADDER_DRAWS)
        criterion = replace(criterion, sampling=criterion.sampling._replace(num_draws=draws))
    # Trials with the same H and the same missing readings have the same costs.
    patterns, known = np.arange(count), dict[tuple[int, int], PyTree]()
    if trials.Hs is None or len(trials.Hs) == 1:
        patterns = np.unique(np.isnan(trials.ys).reshape(count, -1), axis=0, return_inverse=True)[1]

    def cost_at(t: Array, _: Array) -> Estimate:
        keys = list(zip(patterns.tolist(), np.clip(t, 1, trials.lengths).tolist(), strict=True))
        new = {key: trials.some([k]) for k, key in enumerate(keys) if key not in known}
        stats = (information.statistics_of(model, one.ys[0], take(one.Hs, 0), time) for (_, time), one in new.items())
        found = [information.in_statistics(model, one) for one in stats]
        if contract.traits(model).has_cheap_draws and found:
            costs = list(criterion.costs(np.tile(procedure.seed, (len(found), 1)), stacked(found)).T)
        else:
            costs = [criterion.cost(procedure.seed, one) for one in found]
        known.update(zip(new, costs, strict=True))
        values, stderrs = np.array([known[key] for key in keys], float).T
        return values, stderrs

    times = []
    guess: Array = np.full(count, FIRST_GUESS)
    for level in [procedure.alpha] if alphas is None else alphas:
        guess, reached, _ = first_time(cost_at, criterion.passes, level, longest, guess)
        times.append(guess + ~reached)
    return np.array(times, np.int32)
