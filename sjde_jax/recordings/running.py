"""A plan's rule on every trial at once, at one setting or at several."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import compiled, padded, rounded, stacked, take
from sjde_jax._core.cores import in_threads, usable_cores
from sjde_jax._core.devices import block_floats, in_blocks, lanes_within
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, replace
from sjde_jax.models.history import capacity_for
from sjde_jax.planning.plans import Plan
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.sequential import watch
from sjde_jax.sequential.blocks import floats_per_data_set
from sjde_jax.sequential.criterion import FIRST_GUESS, first_time
from sjde_jax.sequential.procedure import as_procedure, information_in
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.watch import Procedure

_MOST_CPU_TRIALS, _MOST_TRIALS = 128, 2**14
_LADDER_DRAWS = 2**12


class Runs(NamedTuple):
    """Each field is [level, trial, ...]."""

    time: np.ndarray
    stopped: np.ndarray
    truncated: np.ndarray
    decision: np.ndarray
    estimate: np.ndarray


@pytree
class _AtTime(FixedSample):
    schedule: Any

    @property
    def _schedule(self) -> Any:
        return self.schedule


@compiled
def _block(procedure: Procedure, ys: Any, Hs: Any, lengths: Any, levels: Any, *, complete: bool) -> Runs:
    """Without missing readings, trials that share their H also share all the algebra but their own z."""

    def one(ys: Any, Hs: Any, length: Any, levels: Any) -> Runs:
        result = watch.on_record(procedure, ys, Hs, length, None, levels, complete=complete)[3]
        return Runs(*(getattr(result, name) for name in Runs._fields))

    is_shared = Hs is None or len(Hs) == 1
    return jax.vmap(one, (0, None if is_shared else 0, 0, 0), 1)(ys, take(Hs, 0) if is_shared else Hs, lengths, levels)


def run_all(plan: Plan, trials: Labelled, levels: np.ndarray | None = None) -> Runs:
    """`levels` are alphas for a rule that stops on the cost, and else the rule's own."""
    model, weights, alpha, rule = plan._procedure()
    procedure, count = as_procedure(model, weights, alpha, rule), len(trials.ys)
    if isinstance(rule, SJDE):
        procedure, levels = replace(procedure, rule=_AtTime(0.0, rule._schedule)), _times_on_cost(plan, trials, levels)
    else:
        levels = np.tile(np.atleast_1d(rule._levels(model, None) if levels is None else levels), (count, 1))
    is_complete, capacity, H = trials.is_complete, capacity_for(trials.ys.shape[1]), take(trials.Hs, (0, 0))
    has_own = trials.Hs is not None and len(trials.Hs) > 1
    floats = (
        floats_per_data_set(procedure, H, capacity, is_complete and not has_own)
        + 16 * levels.shape[1] * model.num_hypotheses
    )
    block = lanes_within(block_floats(), floats, _MOST_CPU_TRIALS if jax.default_backend() == "cpu" else _MOST_TRIALS)
    shared, calls = jax.device_put(rounded(procedure)), []
    for at in in_blocks(count, max(block, 2)):
        some = trials.some(at)
        series = (padded(x, capacity, axis=1) for x in (np.nan_to_num(some.ys) if is_complete else some.ys, some.Hs))
        calls.append((shared, *rounded((*series, some.lengths.astype(np.int32), levels[at].astype(float)))))
    parts = in_threads(_block, calls, usable_cores() if model._is_exact else 1, complete=is_complete)
    runs = jax.tree.map(lambda *x: np.concatenate(x, 1)[:, :count], *parts)
    if np.any(runs.decision < 0):
        raise InputError(
            f"Trial {np.nonzero(runs.decision < 0)[1][0]} is impossible under every hypothesis, or too far from their "
            "means for float32. Check its units; subtract a large offset, or enable jax_enable_x64."
        )
    return runs


def _times_on_cost(plan: Plan, trials: Labelled, alphas: Any) -> np.ndarray:
    """[trial, level]. At the plan's own alpha, the draws are those of `plan.run`."""
    model, weights, alpha, rule = plan._procedure()
    criterion, seeds = rule._criterion(model, weights), np.tile(plan._seed, (len(trials.ys), 1))  # type: ignore[attr-defined]
    if alphas is not None:
        criterion = replace(
            criterion, sampling=criterion.sampling._replace(num_draws=min(criterion.sampling.num_draws, _LADDER_DRAWS))
        )
    known: dict[tuple[int, int], Any] = {}
    patterns = (
        np.unique(np.isnan(trials.ys).reshape(len(seeds), -1), axis=0, return_inverse=True)[1]
        if trials.Hs is None or len(trials.Hs) == 1
        else np.arange(len(seeds))
    )

    def cost_at(t: Any, _: Any) -> Any:
        keys = list(zip(patterns.tolist(), np.minimum(np.maximum(t, 1), trials.lengths).tolist(), strict=True))
        new = {key: trials.some([k]) for k, key in enumerate(keys) if key not in known}
        found = [
            information_in(model, model._gather(one.ys[0], take(one.Hs, 0), time)) for (_, time), one in new.items()
        ]
        if model._is_exact and found:
            known.update(zip(new, criterion.costs(seeds[: len(new)], stacked(found)).T, strict=True))
        else:
            known.update(
                {key: criterion.cost(plan._seed, information) for key, information in zip(new, found, strict=True)}
            )
        return tuple(np.array([known[key] for key in keys], float).T)

    times, guess = [], np.full(len(seeds), FIRST_GUESS)
    for level in [alpha] if alphas is None else alphas:
        guess, reached, _ = first_time(cost_at, criterion.passes, level, trials.ys.shape[1], guess)
        times.append(guess + ~reached)
    return np.stack(times, 1)
