"""A plan's rule on all of some recorded trials at once, at one setting or at several."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import double_precision, stacked, take
from sjde_jax._core.bracket import Estimate
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.information import information_in
from sjde_jax.models.statistics import needs_double, summariser_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.plans import Plan
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.recordings.recorded import roll_out
from sjde_jax.sequential.criterion import FIRST_GUESS
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.base import at_level, schedule_of
from sjde_jax.sequential.rules.sjde import stops_on_cost
from sjde_jax.sequential.running import as_procedure
from sjde_jax.sequential.step import Procedure

_LADDER_DRAWS = 2**12  # for each of the many costs behind a ladder of alphas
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
    incomplete: Array

    @property
    def have_other_gains(self) -> bool:
        """Than the plan was made for."""
        return bool(self.off_plan.mean(-1).max() > _STRAY_SHARE)


def _runs(procedure: Procedure, ending: Standing) -> Runs:
    belief, state, stops, *_ = ending
    (decision, estimate), time = procedure.decide(state.memory, belief), state.progress.time
    truncated = ~stops & (time >= schedule_of(procedure.rule).max_time)
    off_plan = procedure.is_off_plan(state.progress, truncated)
    incomplete = procedure.is_incomplete(state.progress, time >= schedule_of(procedure.rule).max_time)
    return Runs(time, stops | truncated, truncated, decision, estimate, off_plan, belief.has_outlier, incomplete)


def run_all(plan: Plan, trials: Labelled, levels: np.ndarray | None = None) -> Runs:
    """`levels` are alphas for a rule that stops on the cost, and else the rule's own."""
    model, weights, alpha, rule = plan._procedure()
    steps, stop_time = trials.ys.shape[1], None
    procedure = as_procedure(plan._seed, model, weights, alpha, rule, steps)
    if stops_on_cost(rule):
        stop_time = _times_on_cost(procedure, trials, levels)
    elif levels is not None:
        procedure = replace(procedure, rule=at_level(rule, levels[:, None]))
    procedure = replace(procedure, num_levels=1 if levels is None else len(levels))
    with double_precision(needs_double(model, trials.ys[trials.within])):
        runs = roll_out(procedure, trials, Probe(_runs), stop_time)
    if np.any(runs.decision < 0):
        raise InputError(
            f"Trial {np.nonzero(runs.decision < 0)[1][0]} is impossible under every hypothesis, or too far from their "
            "means for float32. Check its units and any fill values; subtract a large offset, or enable jax_enable_x64."
        )
    return runs


def _times_on_cost(procedure: Procedure, trials: Labelled, alphas: np.ndarray | None) -> np.ndarray:
    """[level, trial]. At the plan's own alpha, the draws are those of `plan.run`."""
    model, count, longest = procedure.model, *trials.ys.shape[:2]
    criterion = procedure.criterion()
    if alphas is not None:
        draws = min(criterion.sampling.num_draws, _LADDER_DRAWS)
        criterion = replace(criterion, sampling=criterion.sampling._replace(num_draws=draws))
    # Trials with the same H and the same missing readings have the same costs.
    patterns, known = np.arange(count), dict[tuple[int, ...], PyTree]()
    if trials.Hs is None or len(trials.Hs) == 1:
        patterns = np.unique(np.isnan(trials.ys).reshape(count, -1), axis=0, return_inverse=True)[1]

    def cost_at(t: Array, since: Array, _: Array) -> Estimate:
        keys = list(zip(patterns.tolist(), *np.clip([t, since], 1, trials.lengths).tolist(), strict=True))
        new = {key: trials.some([k]) for k, key in enumerate(keys) if key not in known}
        stats = (
            summariser_of(model).of_record(one.ys[0], take(one.Hs, 0), key[1], longest) for key, one in new.items()
        )
        found = [criterion.at_best(information_in(model, one), key[2]) for key, one in zip(new, stats, strict=True)]
        if traits_of(model).has_cheap_draws and found:
            costs = list(criterion.costs(np.tile(procedure.seed, (len(found), 1)), stacked(found)).T)
        else:
            costs = [criterion.cost(procedure.seed, one) for one in found]
        known.update(zip(new, costs, strict=True))
        values, stderrs = np.array([known[key] for key in keys], float).T
        return values, stderrs

    times = []
    guess: Array = np.full(count, FIRST_GUESS)
    for level in [procedure.alpha] if alphas is None else alphas:
        guess, reached, _ = criterion.search(cost_at, level, longest, guess)
        times.append(guess + ~reached)
    return np.array(times, np.int32)
