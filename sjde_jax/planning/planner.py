"""The procedure that meets targets with the fewest samples."""

from typing import Annotated, cast

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.arrays import real_dtype, rounded, to_device, to_host
from sjde_jax._core.closures import values_of
from sjde_jax._core.derivatives import traced_leaves, without_derivatives
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import ArrayLike, DesignLike, Gains, Key
from sjde_jax.cost.draws import default_draws, for_paths
from sjde_jax.models.base import Model, check_model
from sjde_jax.models.loss import loss_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.traits import traits_of
from sjde_jax.models.variants import at_resolution, detached
from sjde_jax.planning.boundaries.gradient import Terms
from sjde_jax.planning.boundaries.prices import Fitted
from sjde_jax.planning.boundaries.route import fitted_boundary
from sjde_jax.planning.bounds import refuse_stated
from sjde_jax.planning.choosing import solve
from sjde_jax.planning.differentiating import detached_design, mean_times, terms_of
from sjde_jax.planning.fixed_sample import stopping_at
from sjde_jax.planning.plans import NO_GRADIENT, NO_STATED_GRADIENT, Plan, resolution_for_design, start_from
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.search import Search
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.tuner import most_growth, searching
from sjde_jax.planning.worst_case.evaluator import at_stated_values
from sjde_jax.planning.worst_case.figures import plain
from sjde_jax.sequential.designs import (
    MAX_TIME,
    Design,
    KnownDesign,
    MenuDesign,
    RandomDesign,
    StackedDesign,
    as_design,
    refuse_if_undetermined,
)
from sjde_jax.sequential.gains import PlannedGains
from sjde_jax.sequential.rules.base import Rule, Schedule
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.tabled import TabledRule

STOPPING = ("design", "readings")
MAX_LOOKS = 10_000
_WITHOUT_GRADIENT = ("mean_time_by_hypothesis", "weights", "achieved", "model", "rule", "_H")
_PATHS, _PATHS_EFFORT = 2048, 2**-6  # of a random design


def plan(
    key: Key,
    model: Model,
    targets: Targets,
    design: DesignLike = None,
    max_time: int = 1000,
    *,
    stop_on: str = "design",
    looks: Annotated[ArrayLike, "looks"] | None = None,
    time_weights: Annotated[ArrayLike, "J"] | None = None,
    num_draws: int | None = None,
    num_paths: int | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    start: Plan | None = None,
) -> Plan:
    """Finds the procedure that meets the targets with the fewest samples on average.

    With stop_on="readings", `jax.grad` of the plan's `mean_time` works in the model, the targets and the design, and in
    whatever their functions close over. It does not work under `jit` or `vmap`.

    Args:
        key, model, targets: as for `tune`. With `at`, the targets hold each error at every value that they state.
        design, max_time: as for `simulate`. With a `Menu`, the plan also chooses each H, for the least mean cost.
        stop_on: "design" is the paper's rule, whose time depends on the H_t alone and which holds its cost on every
            path of H. "readings" stops as soon as the data allow, and holds the targets on average over the paths.
        looks: the only times at which it may stop. `max_time` is then at most the last of them.
        time_weights: [J], how much the mean time under each hypothesis counts; equally by default.
        num_draws: per evaluation, as for `tune`; a random design shares them among its paths.
        num_paths: of a random design; 2048 by default, or fewer for a costly model.
        progress: whether long work shows its progress.
        mesh: devices on which the draws and paths are made, judged and summed; see `device_mesh`.
        start: an earlier plan of a nearby problem, from whose multipliers and time the search begins.

    Raises:
        InputError: if the targets, the design or the looks do not fit the model, or for a gradient that it cannot give.
            Unmet targets do not raise; `outcome` says what became of them.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[-0.5], [0.5]], covs=0)
        >>> sj.plan(jax.random.key(0), model, sj.Targets(error=0.01), design=1.0).mean_time
        22.0
    """
    check_model(model)
    stop_on, time_weights = checks.as_choice("stop_on", stop_on, STOPPING), as_time_weights(time_weights, model)
    given_model, given_targets, given_design = model, targets, design
    model, targets, start = values_of(model), values_of(targets), values_of(start)
    design = detached_design(design, checks.as_count("max_time", max_time, most=MAX_TIME))
    checked = as_design(design, model, max_time)
    model = detached(given_model, checked.example)
    schedule = as_schedule(looks, checked.max_time)
    if looks is not None:
        checked = (
            as_design(design, model, int(schedule.max_time))
            if callable(design) or isinstance(checked, MenuDesign)
            else checked.until(int(schedule.max_time))
        )
    refuse_if_undetermined(checked, model)
    is_moving = model is not given_model or design is not given_design
    is_traced = is_moving or targets is not given_targets
    if is_traced and stop_on == "design":
        raise InputError(f"This plan would follow the paper's rule. {NO_GRADIENT}")
    if isinstance(checked, MenuDesign) and (is_traced or stop_on == "design"):
        raise InputError("A menu is chosen from by the readings, so pass stop_on='readings'. Its plan has no gradient.")
    if getattr(targets, "at", None) is not None:
        _check_stated(is_traced, stop_on == "design" and isinstance(checked, RandomDesign))
    terms = terms_of(given_model, given_design, model, checked) if is_moving else None
    resolution = resolution_for_design(model, checked, targets) if stop_on == "readings" else None
    own_model, model = model, at_resolution(model, resolution)
    count = (
        default_draws(model, for_paths(model, _PATHS), _PATHS_EFFORT)
        if num_paths is None
        else checks.as_count("num_paths", num_paths, least=16)
    )
    with searching(key, model, targets, None, num_draws, mesh, "plan", progress) as search:
        search = at_stated_values(search, checked)
        schedule, first = with_gains(schedule, model, checked), start_from(start, search.bounds, model)
        _check_scale(schedule, model, checked)
        problem = PlanningProblem(search, checked, schedule, time_weights, stop_on, first, count, num_draws is None)

        def as_plan(solution: Solution) -> Plan:
            return replace(_as_plan(solution, problem, design), model=own_model, _level=resolution)

        found = basis = as_plan(solve(problem))
        if not is_traced:
            return found
        if found.met and not isinstance(found.rule, TabledRule):  # a boundary is then as fast, and has the gradient
            basis = as_plan(cast(Solution, fitted_boundary(problem, np.inf)))
        return _with_gradient(found, basis._fitted(None, mesh), given_targets, terms, search)


def _check_stated(is_traced: bool, is_papers_rule: bool) -> None:
    if is_traced:
        raise InputError(NO_STATED_GRADIENT)
    if is_papers_rule:
        raise InputError("The paper's rule holds only averages over the priors. For at=, pass stop_on='readings'.")


def _with_gradient(found: Plan, fitted: Fitted, targets: Targets, terms: Terms | None, search: Search) -> Plan:
    evaluator, fitted = search.evaluator, fitted._replace(mean_time=found.mean_time)
    times = mean_times(evaluator.fresh_seed(), fitted, targets, terms, fitted.trials(), evaluator.tick)[0]
    others = {name: getattr(found, name) for name in _WITHOUT_GRADIENT}
    message = "Of a plan's fields, only mean_time has a gradient. To weigh the hypotheses, give time_weights."
    others = without_derivatives(others, traced_leaves((targets, terms)), message)
    return replace(found, mean_time=times.mean(), **others)


def plan_for_time(
    key: Key, model: Model, targets: Targets, design: DesignLike, time: int, num_draws: int | None
) -> Plan:
    """`tune` at the information of `time` steps, with the procedure that stops there."""
    known = as_design(design, model, checks.as_count("time", time, most=MAX_TIME))
    if not isinstance(known, KnownDesign) or known.max_time < time:
        raise InputError("A fixed time needs a known design of at least that many steps. Let plan choose the time.")
    refuse_if_undetermined(known, model)
    refuse_stated(targets, "A fixed time")
    with searching(key, model, targets, None, num_draws, None, "tune", True) as search:
        search = search.on(information=known.information(model, time))
        tuned = search.conclude(search.dual_optimum(), None, most_growth(model, num_draws is None), num_draws is None)
        problem = PlanningProblem(search, known, Schedule(), as_time_weights(None, model), "design")
        return _as_plan(stopping_at(time, tuned, search, known, problem.schedule), problem, design)


def with_gains(schedule: Schedule, model: Model, design: Design, sets_clock: bool = True) -> Schedule:
    return schedule._replace(planned_gains=rounded(PlannedGains.of(model, design, sets_clock)))


def _check_scale(schedule: Schedule, model: Model, design: Design) -> None:
    """A rule adds up the squares of its gains, and a loss is the square of a distance between values of x."""
    limits, gains = np.finfo(real_dtype()), schedule.planned_gains
    information = 0.0 if gains is None else float(gains.least.max()) * design.max_time
    if max(information, loss_of(model).of_an_error()) > float(limits.max):
        raise InputError(
            f"The squares of H or of x overflow {limits.dtype}. Measure x in units that bring both nearer to 1, or "
            "enable jax_enable_x64."
        )


def as_time_weights(time_weights: ArrayLike | None, model: Model) -> np.ndarray:
    count = model.num_hypotheses
    given = (
        np.ones(count)
        if time_weights is None
        else checks.non_negative("time_weights", checks.as_numbers("time_weights", time_weights))
    )
    if not checks.with_shape("time_weights", given, (count,), "one weight per hypothesis").any():
        raise InputError("time_weights are all zero. Let the time count under at least one hypothesis.")
    return given.astype(float) / given.sum()


def as_schedule(looks: ArrayLike | None, max_time: int) -> Schedule:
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


def _with_mmse_limits(solution: Solution, problem: PlanningProblem) -> Rule | None:
    """A gap in the readings leaves a moving x less well known than planned, which a rule's clock cannot tell.

    The limit is the plan's own loss after a right decision, plus what its bounds have to spare.
    """
    rule, achieved = solution.rule, to_host(solution.tuned.achieved)
    losses = [bound for bound in problem.search.bounds if bound.figure != "error"]
    if not (traits_of(problem.model).x_moves and losses and isinstance(rule, TabledRule | PlannedSample)):
        return rule
    limits = np.full(problem.model.num_hypotheses, np.finfo(np.float32).max / 2)
    for bound in losses:
        spare = max(bound.limit - bound.found_in(vars(achieved))[0], 0)
        limits[bound.truth] = np.fmin(limits[bound.truth], achieved.mse_if_correct[bound.truth] + spare)
    return replace(rule, schedule=rule.schedule._replace(mmse_limits=limits))


def kept_design(model: Model, checked: Design, given: DesignLike) -> tuple[Gains, DesignLike]:
    """The known H or the function, whichever a result keeps. H is not rounded, or it would misread a large x."""
    shapes = shapes_of(model)
    if isinstance(checked, MenuDesign):
        return None, None
    if callable(given) and (isinstance(checked, RandomDesign) or not shapes.H_ndim or shapes.rewrites_H):
        return None, given
    if shapes.rewrites_H:  # it needs the design as it was given
        return to_host(checks.as_numbers("design", given, allow_complex=True)), None
    return to_host(checked.Hs if isinstance(checked, StackedDesign) else checked.example), None


def _as_plan(solution: Solution, problem: PlanningProblem, design: DesignLike) -> Plan:
    """`design` is as the user gave it."""
    model, paths, time_weights = problem.model, problem.design, problem.time_weights
    (H, function), tuned = kept_design(model, paths, design), solution.tuned
    return Plan(
        **vars(replace(tuned, weights=to_device(tuned.weights), achieved=plain(tuned.achieved))),
        worst=getattr(tuned.achieved, "worst", None),
        alpha=float(solution.alpha),
        mean_time=float(
            solution.times[0] if np.all(solution.times == solution.times[0]) else solution.times @ time_weights
        ),
        mean_time_stderr=float(solution.mean_time_stderr),
        mean_time_by_hypothesis=solution.times,
        mean_time_by_hypothesis_stderr=solution.time_stderrs,
        stop_on=problem.stop_on,
        max_time=paths.max_time,
        time_weights=time_weights,
        model=model,
        rule=to_device(_with_mmse_limits(solution, problem)),
        _H=H,
        _function=function,
        _seed=problem.search.evaluator.fresh_seed(),
        mean_cost=solution.mean_cost[0] if solution.mean_cost else None,
        mean_cost_stderr=solution.mean_cost[1] if solution.mean_cost else None,
    )
