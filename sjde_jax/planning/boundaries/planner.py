"""Fits a boundary, corrects it on fresh paths, and has others certify the very rule that users will run."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from sjde_jax._core.arrays import quietly
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UNSEEN, UPPER_STDERRS, Cost
from sjde_jax.models import contract
from sjde_jax.planning.boundaries.fitting import Fit, Fitter, Setting
from sjde_jax.planning.certificate import Certificate, verdict_on
from sjde_jax.planning.dual import history_of
from sjde_jax.planning.on_the_design import Solution, Start, least_fixed_time
from sjde_jax.planning.results import PROOFS, Tuned
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design, KnownDesign, RandomDesign, path_seeds
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.tally import Tally, count_by_posterior, count_by_truth, num_groups
from sjde_jax.sequential.trials import Reporter, Simulation

FINENESS, _COSTLY_FINENESS = 100, 16  # epochs in the typical time
_VERDICTS, _FALSE_VERDICTS = 3, 0.01  # all of them together call a broken bound met at most this often
_SPARE_STDERRS = 1.7  # of the difference between two sets of paths, beyond a verdict's own limit
_TIGHT_SPARE_STDERRS = 0.7  # with little room, a margin costs more than a second verdict
_USUAL_MARGIN = 5.5  # standard errors that those come to
_PILOT_SHARE = 0.5  # of a verdict's trials, for correcting a boundary before it
_FRESH_GROWTH = 10  # the most fresh trials in one set, over those for training
_TIME_FOR_MARGINS = 0.011  # fresh paths are added until the margins cost no more than this share of the time
_FRESH_WORK = 2**31  # floats over all steps of one set of fresh paths
_TIGHT_GROWTH = 3  # of the fresh trials where there is little room
_DRIFT = 0.0003  # between the training paths and fresh ones, as the boundary is corrected
_LIFTS = (0.5, 1, 2, 4, 8, 16)  # of all the multipliers together, as multiples of the worst excess
_TYPICAL_PATHS = 15
_CLEARLY_FASTER = {True: 0.85, False: 0.7}  # than a fixed sample whose size is roughly known, by whether the design is
_ROUGHNESS = 8  # of the typical time, which only sets scales
_TIGHT = 0.85  # a typical time above this share of max_time leaves little room
_NEGLIGIBLE_UNSEEN = 0.002  # of a bound


class _Trial(NamedTuple):
    """A fit, measured on fresh paths."""

    fit: Fit
    certificate: Certificate
    tally: Tally
    margins: np.ndarray  # by which each ratio should be below 1, for a verdict to find it met

    @property
    def upper(self) -> np.ndarray:
        return np.nan_to_num(self.certificate.ratios + self.margins, nan=3)


def setting_of(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, start: Start
) -> tuple[Setting, float]:
    """With the scale of the bounds at the typical time. For a random design that is the time on a middling path."""
    model, known = search.evaluator.model, cast(KnownDesign, design)
    if isinstance(design, RandomDesign):
        paths = design.paths(model, path_seeds(search.evaluator.fresh_seed(), 0, _TYPICAL_PATHS))
        known = design.one_path(paths[np.argsort((abs(paths) ** 2).reshape(len(paths), -1).sum(1))[len(paths) // 2]])
    typical, optimum = least_fixed_time(search, known, start, _ROUGHNESS)
    is_cheap = contract.traits(model).has_cheap_draws
    has_control = is_cheap and known is design and typical > _TIGHT * design.max_time
    fineness = FINENESS if is_cheap else _COSTLY_FINENESS
    return Setting(search, design, schedule, time_weights, typical, fineness, has_control), optimum.searched_scale


@quietly()
def on_the_readings(
    search: Search,
    design: Design,
    schedule: Schedule,
    time_weights: np.ndarray,
    start: Start,
    on_the_design: Callable[[], Solution],
) -> Solution:
    """The paper's plan stands unless this one is shown to be faster. It is worked out only where it might stand."""
    paper, (setting, scale) = functools.cache(on_the_design), setting_of(search, design, schedule, time_weights, start)
    fixed_time = schedule.next_look(int(setting.typical))
    # No rule does better than the best one on all the data, or stops before the first look.
    if scale > 1 and paper().tuned.outcome in PROOFS:
        return paper()
    if fixed_time == schedule.next_look(1) and paper().tuned.met and paper().times.max() == fixed_time:
        return paper()
    boundary = _certified(setting, start)
    mean_time = boundary.times @ time_weights if boundary.tuned.met else np.inf
    if mean_time < _CLEARLY_FASTER[isinstance(design, KnownDesign)] * fixed_time:
        return boundary
    is_proof = not boundary.tuned.met and paper().tuned.outcome in PROOFS
    return paper() if is_proof or (paper().tuned.met and paper().times @ time_weights <= mean_time) else boundary


def _certified(setting: Setting, start: Start) -> Solution:
    traits, steps = contract.traits(setting.search.evaluator.model), setting.typical_epochs
    simulation = setting.simulation(2 * _FRESH_GROWTH * setting.training_trials * steps)
    report = count_by_posterior if traits.has_exact_posteriors else count_by_truth
    fitter = Fitter(setting, start.boundary_theta)
    first = fitter.at(fitter.fit.theta)
    count = _fresh_trials(setting, first)
    tried = functools.partial(_tried, setting, simulation, report)
    trial = tried(int(_PILOT_SHARE * count), first, _PILOT_SHARE)
    if setting.has_control:  # the margins are most of the room, and they are far smaller near the answer
        count *= _TIGHT_GROWTH
        trial = tried(count, fitter.refitted(fitter.refine(trial.fit, trial.upper).theta))
    tried = functools.partial(tried, count)
    limit = _verdict_stderrs(len(setting.time_weights))
    for attempt in range(_VERDICTS):
        if attempt < _VERDICTS - 1:
            fit = fitter.refine(trial.fit, trial.upper + attempt * trial.certificate.stderrs + _DRIFT)
        else:
            fit = _made_safe(trial, lambda theta: tried(fitter.at(theta)))
        trial = tried(fit)
        if trial.certificate.worst(limit) <= 1:
            break
    bounds, candidate = setting.search.bounds, trial.fit.candidate
    outcome, reason = verdict_on(bounds, trial.certificate, limit)
    history = history_of(fitter.ascents)
    tuned = Tuned(outcome, reason, candidate.weights, trial.certificate.cost, np.nan, np.nan, bounds.targets, history)
    return Solution(
        tuned, candidate.rule, np.nan, *trial.tally.time(), float(trial.tally.time(setting.time_weights)[1])
    )


def _made_safe(trial: _Trial, tried: Callable[[np.ndarray], _Trial]) -> Fit:
    """Where the search has failed, a slower rule is still far better than none. These trials are no verdicts."""
    for lift in _LIFTS:
        excess = np.log(trial.upper.clip(1, 3))
        trial = tried(trial.fit.theta + excess + lift * excess.max())
        if trial.upper.max() <= 1:
            break
    return trial.fit


def _verdict_stderrs(num_hypotheses: int) -> float:
    return float(special.stdtrit(num_groups(num_hypotheses) - 1, 1 - _FALSE_VERDICTS / _VERDICTS))


def _fresh_trials(setting: Setting, fit: Fit) -> int:
    evaluator, count = setting.search.evaluator, setting.training_trials
    steps = np.searchsorted(setting.times, fit.mean_time) + 2 + setting.has_control * len(setting.times)
    if not contract.traits(evaluator.model).has_cheap_draws:
        return 2 * evaluator.sampling.num_draws
    cost_of_margins = _USUAL_MARGIN * np.exp(fit.theta) @ fit.stderrs.clip(0, 0.3) / fit.mean_time
    wanted = count * (cost_of_margins / _TIME_FOR_MARGINS) ** 2
    return int(max(min(wanted, _FRESH_WORK / setting.work / steps, _FRESH_GROWTH * count), 2 * count))


def _tried(
    setting: Setting, simulation: Simulation, report: Reporter, count: int, fit: Fit, share: float = 1
) -> _Trial:
    """`share` is that of a verdict's trials which these are."""
    evaluator, weights = setting.search.evaluator, fit.candidate.weights
    job = replace(setting.job(simulation, fit.candidate), report=report)
    tally = simulation.tally(job, count, lambda _: evaluator.tick())

    def fixed_sample() -> Tally:
        never_stops = replace(job.procedure, rule=setting.candidate(weights).rule)
        return simulation.tally(replace(job, procedure=never_stops), count, lambda _: evaluator.tick())

    cost = _with_unseen_errors(setting, fit, setting.cost(tally, weights, fixed_sample, is_fresh=True))
    certificate = Certificate.of(setting.search.bounds, weights, cost)
    spare = _TIGHT_SPARE_STDERRS if setting.has_control else _SPARE_STDERRS
    stderrs = _verdict_stderrs(len(weights.a)) * share**0.5 + spare * (1 + share) ** 0.5
    return _Trial(fit, certificate, tally, stderrs * certificate.stderrs)


def _with_unseen_errors(setting: Setting, fit: Fit, cost: Cost) -> Cost:
    """A rare run that is cut off undecided may be missed by all the paths, and yet hold most of a rare error.

    Such runs err no more often than a fixed sample of max_time does, which is known however rare it is.
    """
    search, model = setting.search, setting.search.evaluator.model
    unseen, limits = UNSEEN / cost.num_draws, search.bounds.limits[search.bounds.are("error")]
    if not contract.traits(model).has_exact_posteriors or unseen < _NEGLIGIBLE_UNSEEN * limits.min(initial=1):
        return cost
    at_most = setting.longest.check(fit.candidate.weights, whole=True).cost.error_probs_upper / UPPER_STDERRS
    return replace(cost, error_probs_stderr=np.maximum(cost.error_probs_stderr, np.minimum(unseen, at_most)))
