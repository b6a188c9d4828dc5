"""Simulated runs of a plan, epoch by epoch, for plots."""

from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import Array, DesignLike, Key
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.plans import Plan
from sjde_jax.sequential.designs import as_design
from sjde_jax.sequential.drivers import Keeping, snapshot_at
from sjde_jax.sequential.reports import BY_TRUTH
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.base import look_times
from sjde_jax.sequential.rules.tabled import TabledRule
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.trials import Simulation

_PATHS, _COSTLY_PATHS = 2**13, 2**9
_STILL_GOING = 0.005  # the share of paths at which a plot ends


class Traces(NamedTuple):
    """The last two are [epoch, path]. Paths go on past their stop, so that the stopping region is seen too."""

    times: np.ndarray
    hypotheses: np.ndarray
    log_odds: np.ndarray  # of H_1 to H_0; with more hypotheses, of the likeliest to the next
    stops: np.ndarray


def _evidence_and_stops(procedure: Procedure, ending: Standing) -> tuple[Array, Array]:
    return ending.belief.log_evidence, ending.stops


@quietly()
def traces(key: Key, plan: Plan, design: DesignLike) -> Traces:
    model, weights, _, rule = plan._procedure()
    if not isinstance(rule, TabledRule):
        raise InputError(
            "This plan does not stop on the readings, so it has no boundary. Plan with stop_on='readings'."
        )
    count, times = model.num_hypotheses, look_times(rule, plan.max_time, design is None)
    procedure = Procedure.of(model, weights, rule, plan.max_time)
    simulation = Simulation(procedure, as_design(plan._design(design), model, plan.max_time), times, is_small=True)
    seed, trials = as_seed(key), (_PATHS if traits_of(model).has_cheap_draws else _COSTLY_PATHS) // count
    ended = simulation.tally(simulation.job_for(seed, BY_TRUTH), trials, lambda _: None).sums["times"][0].sum(0)
    times = times[: times.searchsorted((ended.cumsum() > (1 - _STILL_GOING) * ended.sum()).argmax()) + 1]
    job = simulation.job_for(seed, Probe(_evidence_and_stops, heeds_the_rule=False), until=int(times[-1]))
    pool = simulation.pools(job, trials, room_for=trials)[0]
    snapshots = jax.device_get(simulation.roll_out(pool, Keeping(times, ceil_power_of_two(len(times))))[0].snapshots)
    paths, rows = int(pool.batches[0]().trials) * count, list[tuple[np.ndarray, np.ndarray]]()
    for place, time in enumerate(times):
        log_evidence, stops = (x[..., :paths] for x in snapshot_at(snapshots, place).reports)
        ordered = log_evidence if count == 2 else np.sort(log_evidence, 0)
        rows.append((ordered[-1] - ordered[-2], stops | (time == plan.max_time)))
    return Traces(times, np.arange(paths) % count, *map(np.array, zip(*rows, strict=True)))
