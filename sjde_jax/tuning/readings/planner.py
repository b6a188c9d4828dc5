"""Fits boundaries, corrects them on fresh lanes, and keeps the fastest that a verdict finds within the bounds."""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UNSEEN, UPPER_STDERRS
from sjde_jax.rule.weights import SEPARATED
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.tuning.designed import Found, least_fixed_time, on_paths
from sjde_jax.tuning.readings.fitting import Training
from sjde_jax.tuning.readings.multipliers import JITTER, Fit, Solver, training_for
from sjde_jax.tuning.readings.outcomes import on_fresh_lanes
from sjde_jax.tuning.search import Search
from sjde_jax.tuning.verdict import Candidate, verdict_on

FINENESS = 100
_VERDICTS, _VERDICT_STDERRS = 3, 3.15  # so that all three together are wrong at most 1% of the time
_MARGIN = _VERDICT_STDERRS + 2  # standard errors inside each bound that a boundary is aimed
_TIME_FOR_MARGINS = 0.015  # fresh lanes are added until the margins cost no more than this share of the time
_FRESH_WORK = 2**31
_ROUGH_PATHS = 256


class _Trial(NamedTuple):
    solver: Solver
    fit: Fit
    candidate: Candidate
    times: Any

    @property
    def upper(self) -> np.ndarray:
        return np.nan_to_num(self.candidate.ratios + _MARGIN * self.candidate.stderrs, nan=3)


def typical_time(search: Search, design: Design, schedule: Schedule) -> int:
    """That of a fixed sample, which sets the scale of everything else."""
    if not design.is_random:
        return least_fixed_time(search, design)[0]
    paths = on_paths(search, design, schedule, _ROUGH_PATHS)
    return least_fixed_time(paths.search, design, paths.Hs)[0]


@quietly()
def on_the_readings(search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, paper: Found) -> Found:
    """`paper` is the plan that stops on the design. It stands if nothing here is shown to be faster."""
    model, bounds, tick = search.bench.model, search.bounds, search.bench.tick
    if paper.tuned.outcome == "needs_more_time" or (paper.tuned.met and paper.times.max() <= schedule.next_look(1)):
        return paper  # no rule does better than the best one on all the data, or stops before the first look
    typical = float(paper.times.mean() if paper.tuned.met and schedule.looks is None else typical_time(search, design, schedule))
    training = training_for(search, design, schedule, time_weights, typical, FINENESS)
    # With two hypotheses and a known design the table is complete. Elsewhere it may overfit, and the threshold cannot.
    fitters = [training.regression] * model._is_exact + [training.threshold] * (design.is_random or not model._is_exact or model.num_hypotheses > 2)
    solvers = [Solver(fitter, bounds, time_weights, typical, tick) for fitter in fitters]
    fits = [solver.solve(1 - solver.here.stderrs.clip(0.002, 0.05), roughness=6) for solver in solvers]
    first = fits[0]
    prices = np.exp(first.theta) * (1 if model._is_exact else first.mean_time / 2 / np.exp(first.theta).sum())
    lanes = _fresh_lanes(search, training, first, prices)

    def tried(solver: Solver, fit: Fit, whole: bool) -> _Trial:
        means = whole or training.form != SEPARATED
        outcomes = on_fresh_lanes(search.bench.fresh_seed(), training.course, fit.rule, fit.weights, training.form, lanes, means, tick)
        cost = _with_unseen_errors(search, design, schedule, fit, outcomes.cost(fit.weights, means))
        return _Trial(solver, fit, Candidate.of(bounds, fit.weights, cost), outcomes.times(time_weights))

    def corrected_time(trial: _Trial) -> float:
        return trial.times[2] + np.maximum(prices, 0.1 * prices.mean() * (trial.upper > 1)) @ np.log(trial.upper.clip(0.5))

    trials = [tried(solver, fit, False) for solver, fit in zip(solvers, fits, strict=True)]
    for attempt in range(_VERDICTS):
        last = min(trials, key=corrected_time)
        aims = last.fit.ratios / (last.upper + attempt * last.candidate.stderrs + JITTER * last.fit.stderrs.clip(0, 0.05)).clip(0.05)
        trial = tried(last.solver, last.solver.solve(np.clip(aims, 0.05, 2)), True)
        trials = [trial if one is last else one for one in trials]
        if is_met := trial.candidate.worst(_VERDICT_STDERRS) <= 1:
            break
    if paper.tuned.met and not (is_met and trial.times[2] < paper.times @ time_weights):
        return paper
    # The verdict is read at its own, stricter, limit.
    strict = trial.candidate._replace(stderrs=trial.candidate.stderrs * _VERDICT_STDERRS / UPPER_STDERRS)
    outcome, reason = verdict_on(bounds, strict)
    weights, rule = trial.fit.weights, replace(trial.fit.rule, bounds_losses=not bounds.are("error").all())
    tuned = replace(paper.tuned, outcome=outcome, reason=reason, weights=weights, achieved=trial.candidate.cost)
    return Found(tuned, rule, np.nan, *trial.times[:2], trial.times[3])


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
