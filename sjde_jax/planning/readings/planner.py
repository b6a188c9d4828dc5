"""Fits boundaries, corrects them on fresh lanes, and keeps the fastest that a verdict finds within the bounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UNSEEN, UPPER_STDERRS
from sjde_jax.decision.weights import SEPARATED
from sjde_jax.planning.designed import Found, least_fixed_time, on_paths
from sjde_jax.planning.readings.fitting import Training
from sjde_jax.planning.readings.multipliers import Fit, Solver, training_for
from sjde_jax.planning.readings.outcomes import on_fresh_lanes
from sjde_jax.planning.results import History, Tuned
from sjde_jax.planning.search import Search
from sjde_jax.planning.verdict import Candidate, verdict_on
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.base import Schedule

FINENESS = 100
_VERDICTS, _VERDICT_STDERRS = 3, 3.15  # so that all three together are wrong at most 1% of the time
_MARGIN = _VERDICT_STDERRS + 2  # standard errors inside each bound that a boundary is aimed
_TIME_FOR_MARGINS = 0.011  # fresh lanes are added until the margins cost no more than this share of the time
_FRESH_WORK = 2**31
_DRIFT = 0.0005  # between the stored and the fresh lanes, as the boundary is corrected
_LIFTS = (0.5, 1, 2, 4, 8, 16)  # of all the multipliers together, as multiples of the worst excess
_ROUGH_PATHS = 256
_CLEARLY_FASTER = 0.85  # than a fixed sample whose size is only roughly known


class _Trial(NamedTuple):
    solver: Solver
    fit: Fit
    candidate: Candidate
    times: Any

    @property
    def upper(self) -> np.ndarray:
        return np.nan_to_num(self.candidate.ratios + _MARGIN * self.candidate.stderrs, nan=3)


def typical_time(search: Search, design: Design, schedule: Schedule) -> tuple[int, float]:
    """About that of a fixed sample, which sets the size of everything else, and the scale of the bounds there."""
    paths = on_paths(search, design, schedule, _ROUGH_PATHS) if design.is_random else None
    time, hardest = least_fixed_time(paths.search, design, paths.Hs) if paths else least_fixed_time(search, design)
    return time, hardest.searched_scale


@quietly()
def on_the_readings(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, on_the_design: Callable[[], Found]
) -> Found:
    """The paper's plan stands unless this one is shown to be faster. It is worked out only where it might stand."""
    paper, (typical, scale) = functools.cache(on_the_design), typical_time(search, design, schedule)
    fixed_time = schedule.next_look(typical)
    # No rule does better than the best one on all the data, or stops before the first look.
    if scale > 1 and paper().tuned.outcome in ("impossible", "needs_more_time"):
        return paper()
    if fixed_time == schedule.next_look(1) and paper().tuned.met and paper().times.max() == fixed_time:
        return paper()
    found = _fastest_boundary(search, design, schedule, time_weights, typical)
    mean_time = found.times @ time_weights if found.tuned.met else np.inf
    if mean_time < _CLEARLY_FASTER * fixed_time and not design.is_random:
        return found
    return paper() if paper().tuned.met and paper().times @ time_weights <= mean_time else found


def _fastest_boundary(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, typical: int
) -> Found:
    model, bounds, tick = search.bench.model, search.bounds, search.bench.tick
    training = training_for(search, design, schedule, time_weights, typical, FINENESS)
    # With two hypotheses and a known design the table is complete. Elsewhere it may overfit, and the threshold cannot.
    fitters = [training.regression] * model._is_exact + [training.threshold] * (
        design.is_random or not model._is_exact or model.num_hypotheses > 2
    )
    solvers = [Solver(training, fitter, search, time_weights, typical) for fitter in fitters]
    fits = [solver.solve(1 - solver.here.stderrs.clip(0.002, 0.05), roughness=12, most_steps=6) for solver in solvers]
    if model._is_exact:
        solvers[0].freeze()
        fits[0] = solvers[0].solve(1 - fits[0].stderrs.clip(0.002, 0.05), roughness=10)
    first = fits[0]
    prices = np.exp(first.theta) * (1 if model._is_exact else first.mean_time / 2 / np.exp(first.theta).sum())
    lanes = _fresh_lanes(search, training, first, prices)

    def tried(solver: Solver, fit: Fit, whole: bool) -> _Trial:
        means = whole or training.form != SEPARATED
        outcomes = on_fresh_lanes(
            search.bench.fresh_seed(), training.course, fit.rule, fit.weights, training.form, lanes, means, tick
        )
        cost = _with_unseen_errors(search, design, schedule, fit, outcomes.cost(fit.weights, means))
        return _Trial(solver, fit, Candidate.of(bounds, fit.weights, cost), outcomes.times(time_weights))

    def corrected_time(trial: _Trial) -> float:
        return trial.times[2] + np.maximum(prices, 0.1 * prices.mean() * (trial.upper > 1)) @ np.log(
            trial.upper.clip(0.5)
        )

    def made_safe(trial: _Trial) -> Fit:
        """Where the solver has failed, a slower rule is still far better than none. These trials are no verdicts."""
        for lift in _LIFTS:
            excess = np.log(trial.upper.clip(1, 3))
            trial = tried(trial.solver, trial.solver.at(trial.fit.theta + excess + lift * excess.max()), False)
            if trial.upper.max() <= 1:
                break
        return trial.fit

    trials = [tried(solver, fit, False) for solver, fit in zip(solvers, fits, strict=True)]
    for attempt in range(_VERDICTS):
        last = min(trials, key=corrected_time)
        aims = last.fit.ratios / (last.upper + attempt * last.candidate.stderrs + _DRIFT).clip(0.05)
        is_last = attempt == _VERDICTS - 1
        trial = tried(last.solver, made_safe(last) if is_last else last.solver.solve(np.clip(aims, 0.05, 2)), True)
        trials = [trial if one is last else one for one in trials]
        if trial.candidate.worst(_VERDICT_STDERRS) <= 1:
            break
    # The verdict is read at its own, stricter, limit.
    strict = trial.candidate._replace(stderrs=trial.candidate.stderrs * _VERDICT_STDERRS / UPPER_STDERRS)
    outcome, reason = verdict_on(bounds, strict)
    weights, rule = trial.fit.weights, trial.fit.rule
    path = [[fit.theta, fit.mean_time, np.log(fit.ratios).max()] for fit in trial.solver.path]
    thetas, times, excesses = map(np.array, zip(*path, strict=True))
    history = History(np.zeros(len(path), int), times, excesses, np.exp(thetas), len(path))
    tuned = Tuned(outcome, reason, weights, trial.candidate.cost, np.nan, np.nan, bounds.targets, history)
    return Found(tuned, rule, np.nan, trial.times[0], trial.times[1], trial.times[3])


def _fresh_lanes(search: Search, training: Training, fit: Fit, prices: np.ndarray) -> int:
    course, count = training.course, search.bench.model.num_hypotheses
    if not course.model._is_exact:
        return 2 * search.bench.sampling.num_draws * count
    wanted = training.size * (_MARGIN * prices @ fit.stderrs.clip(0, 0.3) / (_TIME_FOR_MARGINS * fit.mean_time)) ** 2
    stages = np.searchsorted(course.times, fit.mean_time) * (2 if course.design.is_random else 1) + 2
    return int(max(min(wanted, _FRESH_WORK / course.work(True, training.form) / stages), 2 * training.size))


def _with_unseen_errors(search: Search, design: Design, schedule: Schedule, fit: Fit, cost: Any) -> Any:
    """A rare run that is cut off undecided may be missed by all the lanes, and yet hold most of a rare error.

    Such runs err no more often than a fixed sample of max_time does, which is known however rare it is.
    """
    unseen, limits = UNSEEN / cost.num_draws, search.bounds.limits[search.bounds.are("error")]
    if not search.bench.model._is_exact or unseen < 0.002 * limits.min(initial=1):
        return cost
    if design.is_random:
        longest = on_paths(search, design, schedule, _ROUGH_PATHS).at(design.max_time)
    else:
        longest = search.on(information=design.information(search.bench.model, design.max_time))
    at_most = longest.check(fit.weights, whole=True).cost.error_probs_upper / UPPER_STDERRS
    return replace(cost, error_probs_stderr=np.maximum(cost.error_probs_stderr, np.minimum(unseen, at_most)))
