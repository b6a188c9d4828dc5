"""The procedure that meets targets with the fewest samples."""

import itertools
from typing import Any

import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import default_draws
from sjde_jax.models.base import Model, check_model
from sjde_jax.planning import designed
from sjde_jax.planning.designed import Found
from sjde_jax.planning.plans import Plan
from sjde_jax.planning.readings.planner import on_the_readings
from sjde_jax.planning.search import Search
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.tuner import most_growth, searching
from sjde_jax.sequential.design import MAX_TIME, Design
from sjde_jax.sequential.rules.base import Schedule

STOPPING = ("design", "readings")
MAX_LOOKS = 10_000


def plan(
    key: Array,
    model: Model,
    targets: Targets,
    design: Any = None,
    max_time: int = 1000,
    *,
    stop_on: str = "design",
    looks: Any = None,
    time_weights: Any = None,
    num_draws: int | None = None,
    num_paths: int | None = None,
    progress: bool = True,
) -> Plan:
    """Finds the procedure that meets the targets with the fewest samples on average.

    Args:
        key, model, targets: as for `tune`.
        design, max_time: as for `simulate`.
        stop_on: "design" is the paper's rule, whose time depends on the H_t alone and which holds its cost on every
            path of H. "readings" stops as soon as the data allow, and holds the targets on average over the paths.
        looks: the only times at which it may stop. `max_time` is then at most the last of them.
        time_weights: [J], how much the mean time under each hypothesis counts; equally by default.
        num_draws: per evaluation, as for `tune`; a random design shares them among its paths.
        num_paths: of a random design; 2048 by default, or fewer for a costly model.
        progress: whether long work shows its progress.

    >>> import jax, sjde_jax as sj
    >>> model = sj.LinearGaussian(means=[[-0.5], [0.5]], covs=0)
    >>> sj.plan(jax.random.key(0), model, sj.Targets(error=0.01), design=1.0).mean_time
    22.0
    """
    check_model(model)
    stop_on, time_weights = checks.as_choice("stop_on", stop_on, STOPPING), as_time_weights(time_weights, model)
    paths = Design.of(design, model, max_time)
    schedule = as_schedule(looks, paths.max_time)
    paths = (
        replace(paths, max_time=int(schedule.max_time))
        if not paths.is_random
        else Design.of(design, model, int(schedule.max_time))
    )
    count = (
        default_draws(model, 2048, 2**-6) if num_paths is None else checks.as_count("num_paths", num_paths, least=16)
    )
    with searching(key, model, targets, None, num_draws, "plan", progress) as search:

        def on_the_design() -> Found:
            own = search._replace(ascents=[]).on(numbers=itertools.count(1))  # the same plan for either stop_on
            if paths.is_random:
                return designed.for_random_design(own, paths, schedule, count)
            return designed.for_known_design(own, paths, schedule, may_grow=num_draws is None)

        found = (
            on_the_design()
            if stop_on == "design"
            else on_the_readings(search, paths, schedule, time_weights, on_the_design)
        )
        return _as_plan(found, search, paths, design, stop_on, time_weights)


def plan_for_time(key: Array, model: Model, targets: Targets, design: Any, time: int, num_draws: int | None) -> Plan:
    """`tune` at the information of `time` steps, with the procedure that stops there."""
    path = Design.of(design, model, checks.as_count("time", time, most=MAX_TIME))
    if path.is_random or path.max_time < time:
        raise InputError("A fixed time needs a known design of at least that many steps. Let plan choose the time.")
    with searching(key, model, targets, path.information(model, time), num_draws, "tune", True) as search:
        tuned = search.conclude(None, most_growth(model, num_draws is None), num_draws is None)
        found = designed.stopping_at(time, tuned, search, path, Schedule())
        return _as_plan(found, search, replace(path, max_time=time), design, "design", as_time_weights(None, model))


def as_time_weights(time_weights: Any, model: Model) -> np.ndarray:
    count = model.num_hypotheses
    given = (
        np.ones(count)
        if time_weights is None
        else checks.non_negative("time_weights", checks.as_numbers("time_weights", time_weights))
    )
    if not checks.with_shape("time_weights", given, (count,), "one weight per hypothesis").any():
        raise InputError("time_weights are all zero. Let the time count under at least one hypothesis.")
    return given.astype(float) / given.sum()


def as_schedule(looks: Any, max_time: int) -> Schedule:
    if looks is None:
        return Schedule(np.asarray(max_time, np.int32))
    times = np.atleast_1d(
        checks.as_numbers("looks", list(looks) if isinstance(looks, range) and len(looks) <= MAX_LOOKS else looks)
    )
    if (
        times.ndim > 1
        or not 1 <= len(times) <= MAX_LOOKS
        or np.any(times % 1 != 0)
        or np.any(np.diff(times, prepend=0) <= 0)
    ):
        raise InputError(f"looks must be 1 to {MAX_LOOKS:,} whole numbers of steps, from 1 on, in increasing order.")
    if times[-1] > max_time:
        raise InputError(f"The last look, {times[-1]:g}, is after max_time = {max_time}. Drop it, or allow more steps.")
    return Schedule(np.asarray(times[-1], np.int32), times.astype(np.int32))


def _as_plan(found: Found, search: Search, paths: Design, design: Any, stop_on: str, time_weights: np.ndarray) -> Plan:
    model = search.bench.model
    # A model that reads its own kind of H needs the design as it was given.
    kept = (
        design
        if callable(design) and (paths.is_random or not model._is_exact or getattr(model, "H_shape", None) is not None)
        else None
    )
    H = (
        None
        if kept
        else checks.as_numbers("design", design, allow_complex=True)
        if getattr(model, "H_shape", None) is not None
        else paths.H
    )
    return Plan(
        **vars(replace(found.tuned, weights=to_device(found.tuned.weights))),
        alpha=float(found.alpha),
        mean_time=float(found.times[0] if np.all(found.times == found.times[0]) else found.times @ time_weights),
        mean_time_stderr=float(found.mean_time_stderr),
        mean_time_by_hypothesis=found.times,
        mean_time_by_hypothesis_stderr=found.time_stderrs,
        stop_on=stop_on,
        max_time=paths.max_time,
        time_weights=time_weights,
        model=model,
        rule=to_device(found.rule),
        _H=rounded(H),
        _function=kept,
        _seed=search.bench.fresh_seed(),
    )
