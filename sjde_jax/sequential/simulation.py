"""What a procedure really does, over many trials."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.arrays import double_precision, stacked, to_host
from sjde_jax._core.devices import as_mesh, ceil_power_of_two
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed, fold
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Key, Seed
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.models.base import Model, check_model
from sjde_jax.models.loss import loss_of
from sjde_jax.models.statistics import needs_double
from sjde_jax.models.stepwise import Truths
from sjde_jax.sequential.criterion import FIRST_GUESS, refuse_below_floor
from sjde_jax.sequential.designs import (
    MAX_TIME,
    Design,
    DrawnPaths,
    KnownDesign,
    RandomDesign,
    as_design,
    path_seeds,
    refuse_if_undetermined,
)
from sjde_jax.sequential.reports import BY_TRUTH
from sjde_jax.sequential.result import warn_if_errors_are_cheaper
from sjde_jax.sequential.rollout import Probe
from sjde_jax.sequential.rules.base import (
    Rule,
    as_levels,
    as_rule,
    at_level,
    check_rule,
    levels_of,
    look_times,
    needs_information,
    schedule_of,
    takes_many_paths,
    trusts_weights,
)
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.rules.sjde import SJDE, criterion_of, stops_on_cost
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.study import Study, study_fields
from sjde_jax.sequential.tally import Tally
from sjde_jax.sequential.trials import DataMaker, Simulation, is_menu, size_of

_TRIALS, _SEARCH = range(2)  # the seed's branches
_PILOT_PATHS, _SEARCHED_PATHS = 16, 2**12
# Floats over all steps: a few hundredths of a second. A larger study is likely to be repeated, which repays compiling.
_NUMPY_WORK = 2**25
_SEARCH_WORK = 2**7  # a search on each path costs far more than its steps, so compiling those gains little
_CHOICES_KEPT = 6  # mean times, for which a study on a menu says what was chosen
_GUESSED_TIME = 32  # of a rule that nothing is known of


def simulate(
    key: Key,
    model: Model,
    weights: Weights,
    alpha: ArrayLike | None,
    design: DesignLike = None,
    num_trials: int = 10_000,
    max_time: int = 1000,
    *,
    rule: Rule | None = None,
    truth: Model | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Study:
    """Runs whole trials from x and y and scores what happens. Memory does not grow with the trials.

    A trial draws one path H_1, H_2, ... and, on it, one x and its data under each hypothesis. The same key gives the
    same paths and the same x for every alpha and rule.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: one or several. None for a rule that needs none.
        design: one H for every step; H_1..H_T stacked; a JAX function (key, num_steps) ->
            H_1..H_num_steps; or None if there is no H.
        num_trials: trials per hypothesis.
        max_time: a trial that has not stopped by then decides there, and counts in `truncated_share`.
        rule: `SJDE()` by default, or any other `Rule`.
        truth: the model that makes the data, if it is not the one that the rule assumes.
        mesh: devices to share the trials; see `device_mesh`.
        progress: whether long work shows a progress bar.

    Raises:
        BelowFloorError: at once, if no amount of data brings the cost down to an alpha.
        InputError: if the design or the rule does not fit the model, or if a trial gives NaN.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> study = sj.simulate(jax.random.key(0), model, weights, 0.6, design=1.0, num_trials=500, max_time=30)
        >>> print(study.cost < 0.6 + 3 * study.cost_stderr)
        True
    """
    arguments = StudyArguments(
        key,
        model,
        weights,
        alpha,
        design,
        num_trials,
        max_time,
        SJDE() if rule is None else rule,
        truth,
        mesh,
        progress,
    )
    return run_study(arguments)[0]


class StudyArguments(NamedTuple):
    """The arguments of `simulate`, and what a plan adds to them."""

    key: Key
    model: Model
    weights: Weights
    alpha: ArrayLike | None
    design: DesignLike
    num_trials: int
    max_time: int
    rule: Rule
    truth: Model | None = None
    mesh: Mesh | None = None
    progress: bool = True
    time_weights: Array | None = None
    mean_time: float = _GUESSED_TIME
    is_on_plan: bool = False
    probe: Probe = BY_TRUTH  # another must report at least as much, and runs in JAX
    truths: Truths | None = None  # of `truth`, in place of its hypotheses. The study then has a row for each


def run_study(arguments: StudyArguments) -> tuple[Study, list[Tally]]:
    """With the tally at each level."""
    model, weights, alpha = arguments.model, arguments.weights, arguments.alpha
    check_problem(model, weights, may_be_stated=not stops_on_cost(as_rule(arguments.rule)))
    checks.untraced("simulate", arguments)
    rule = to_host(as_rule(arguments.rule))
    check_rule(rule, model)
    alphas = None if alpha is None else as_levels("alpha", alpha).astype(float)
    num_trials, levels = checks.as_count("num_trials", arguments.num_trials, most=2**30), levels_of(rule, alphas)
    max_time = min(checks.as_count("max_time", arguments.max_time, most=MAX_TIME), int(schedule_of(rule).max_time))
    design, arguments = (
        as_design(arguments.design, model, max_time),
        arguments._replace(rule=rule, num_trials=num_trials),
    )
    refuse_if_undetermined(design, model)
    all_alphas = np.broadcast_to(np.nan if alphas is None else alphas, levels.size)
    # Another model's x and readings are drawn as users see them, and not from the filter's origin.
    is_double = arguments.truth is not None and needs_double(_as_truth(arguments.truth, model), np.zeros((1, 1)))
    with progress_bar(num_trials, "trials", arguments.progress) as bar, double_precision(is_double):
        tallies = _tallies(arguments, design, np.atleast_1d(levels), all_alphas, bar.update)
    if trusts_weights(rule):
        warn_if_errors_are_cheaper(np.any([tally.mean("prefers_error")[0] > 1 / 2 for tally in tallies], 0))
    hypotheses = np.asarray(arguments.truths.hypotheses) if arguments.truths else np.arange(model.num_hypotheses)
    shares = np.ones(len(hypotheses)) if arguments.time_weights is None else to_host(arguments.time_weights)
    is_timed = stops_on_cost(rule) or (isinstance(rule, FixedSample) and takes_many_paths(rule.step))
    is_fixed = is_timed and (isinstance(design, KnownDesign) or not needs_information(rule))
    found = [
        study_fields(tally, weights, shares, design.max_time, loss_of(model).of_an_error(), is_fixed, hypotheses)
        for tally in tallies
    ]
    fields = stacked(found) | {"alpha": all_alphas} if levels.ndim else found[0] | {"alpha": all_alphas[0]}
    return Study(num_trials=num_trials, max_time=design.max_time, **fields), tallies


def _tallies(
    arguments: StudyArguments, design: Design, levels: np.ndarray, alphas: np.ndarray, tick: Callable[[float], object]
) -> list[Tally]:
    """Levels share a rollout where the rule allows, and else take one each, on the same random numbers."""
    seed, model, rule, max_time = as_seed(arguments.key), arguments.model, arguments.rule, design.max_time
    procedure = Procedure.of(model, arguments.weights, rule, max_time, seed=fold(seed, _SEARCH))
    if is_menu(design, procedure):
        kept = ceil_power_of_two(int(_CHOICES_KEPT * min(arguments.mean_time, max_time)))
        procedure = replace(procedure, choices_kept=min(kept, max_time))
    truth = None
    if arguments.truth is not None:
        truth = DataMaker(arguments.truth, as_design(arguments.design, arguments.truth, max_time), arguments.truths)

    def tally(
        procedure: Procedure, times: np.ndarray, stop_time: Array | None = None, search: Callable | None = None
    ) -> list[Tally]:
        times = np.union1d(times[times < max_time], max_time)
        steps = min(len(times), arguments.mean_time) if isinstance(design, KnownDesign) else arguments.mean_time
        work = arguments.num_trials * model.num_hypotheses * steps * size_of(procedure, design, 0).working
        simulation = Simulation(
            procedure,
            design,
            times,
            truth=truth,
            mesh=as_mesh(arguments.mesh),
            is_small=arguments.probe is BY_TRUTH and work < _NUMPY_WORK * (1 if search is None else _SEARCH_WORK),
        )
        job, share = (
            simulation.job_for(fold(seed, _TRIALS), arguments.probe, stop_time=stop_time),
            max(procedure.num_levels, 1) / len(levels),
        )
        return simulation.tally(job, arguments.num_trials, lambda trials: tick(int(share * trials)), search).levels()

    if stops_on_cost(rule):
        refuse_below_floor(procedure.seed, model, arguments.weights, design, levels)
        if isinstance(design, RandomDesign):
            searches = [_search_on_paths(procedure, design, level) for level in levels]
            return [tally(procedure, np.array([max_time]), search=search)[0] for search in searches]
        criterion, design = procedure.criterion(design), cast(KnownDesign, design)
        stop_times = [_stop_time(rule, *criterion.known_time(procedure.seed, design, level)) for level in levels]
        return [tally(procedure, stop_time, stop_time)[0] for stop_time in map(np.atleast_1d, stop_times)]
    if len(levels) > 1 and procedure.takes_many_paths:
        procedure = replace(procedure, rule=at_level(rule, levels[:, None]), num_levels=len(levels))
        return tally(procedure, look_times(procedure.rule, max_time, arguments.is_on_plan))
    each = [
        replace(procedure, rule=at_level(rule, level), alpha=None if np.isnan(alpha) else alpha)
        for level, alpha in zip(levels, alphas, strict=True)
    ]
    return [tally(one, look_times(one.rule, max_time, arguments.is_on_plan))[0] for one in each]


def _stop_time(rule: Rule, time: Array, reached: Array) -> Array:
    return np.where(reached, schedule_of(rule).next_look(time), MAX_TIME + 1).astype(np.int32)


def _search_on_paths(procedure: Procedure, design: RandomDesign, alpha: float) -> Callable[[Seed], Array]:
    """The stopping times on a random design's paths, each searched from the median of a few."""
    model, criterion = procedure.model, procedure.criterion(design)
    pilot = DrawnPaths(design, model, path_seeds(procedure.seed, 0, _PILOT_PATHS))
    guess = int(np.median(criterion.path_times(pilot, alpha, FIRST_GUESS)[0]))

    def search(seeds: Seed) -> Array:
        batches = (
            DrawnPaths(design, model, seeds[k : k + _SEARCHED_PATHS]) for k in range(0, len(seeds), _SEARCHED_PATHS)
        )
        times, reached = map(
            np.concatenate, zip(*(criterion.path_times(one, alpha, guess) for one in batches), strict=True)
        )
        if np.any(times < 0):
            raise InputError("The cost is NaN on some path of the design. Check that the design is finite.")
        return _stop_time(procedure.rule, times, reached)

    return search


class StoppingTime(NamedTuple):
    """`time` is `max_time` where alpha is not `reached` by then."""

    time: np.ndarray
    reached: np.ndarray


def stopping_time(
    key: Key,
    model: Model,
    weights: Weights,
    alpha: ArrayLike,
    design: DesignLike = None,
    max_time: int = 1000,
    *,
    rule: SJDE | None = None,
) -> StoppingTime:
    """The stopping time of a known design, found offline before any data. Arguments are as for `simulate`.

    Raises:
        BelowFloorError: if no amount of data brings the cost down to alpha.
        InputError: if the design is random, or does not fit the model.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(sj.stopping_time(jax.random.key(0), model, weights, alpha=0.6, design=1.0).time)
        3
    """
    check_problem(model, weights)
    seed, alphas, known = fold(as_seed(key), _SEARCH), as_levels("alpha", alpha), as_design(design, model, max_time)
    rule = SJDE() if rule is None else rule
    checks.as_instance("rule", rule, SJDE, "a rule that stops on the cost, such as sj.SJDE() or sj.baselines.ML()")
    if not isinstance(known, KnownDesign):
        raise InputError("design is random, so the stopping time is too. Use sj.simulate for its distribution.")
    refuse_below_floor(seed, model, weights, known, alphas)
    criterion = criterion_of(rule, model, weights, known)
    found = zip(*(criterion.known_time(seed, known, level) for level in alphas.flat), strict=True)
    return StoppingTime(*(np.reshape(x, alphas.shape) for x in found))


def _as_truth(truth: Model, model: Model) -> Model:
    check_model(truth, "truth")
    sizes = [(one.num_hypotheses, one.num_params) for one in (truth, model)]
    if sizes[0] != sizes[1]:
        raise InputError(f"truth has (hypotheses, parameters) = {sizes[0]}, but model has {sizes[1]}. Make them equal.")
    return truth
