"""The simulated route: a boundary is fitted on training paths, and then calibrated and judged on one fresh set."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.errors import warn
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UNSEEN, UPPER_STDERRS, Cost
from sjde_jax.planning.boundaries.candidate import Candidate, ends_under
from sjde_jax.planning.boundaries.control import Control
from sjde_jax.planning.boundaries.counting import disagreement
from sjde_jax.planning.boundaries.fitting import Fit, Fitter
from sjde_jax.planning.boundaries.setting import Setting, setting_of
from sjde_jax.planning.calibration import calibrate_simulated
from sjde_jax.planning.certificate import Certificate, verdict_on
from sjde_jax.planning.dual import Ascent, Step, history_of, multipliers, simulated_step
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.worst_case.figures import StatedCost
from sjde_jax.planning.worst_case.tying import Tied
from sjde_jax.sequential.reports import BY_POSTERIOR, BY_TRUTH
from sjde_jax.sequential.tally import Tally

_TRIALS_EXPECTED = 4  # in a calibration, from which the driver is chosen
_UNSEEN_PATHS = 256  # of a random design, for a limit on the errors at the horizon
_NEGLIGIBLE_UNSEEN = 0.002  # of a bound
_STATED_JUMPS = 4  # times the usual, since dozens of figures must then land at once
_THRESHOLD = (
    "It stops on a plain threshold of the risk, since sampled posteriors are too few and too rough to fit a boundary."
)


class _Trial(NamedTuple):
    """A rule, and what it did on the fresh paths."""

    candidate: Candidate
    tally: Tally
    certificate: Certificate
    mean_time: float  # on a menu, the mean cost in the policy's unit


@quietly()
def fitted_boundary(problem: PlanningProblem, to_beat: float) -> Solution | None:
    if to_beat <= problem.schedule.next_look(1):
        return None
    fitter = Fitter(setting_of(problem), problem.start.boundary_theta)
    return certified(fitter, *fitter.refined())


def certified(fitter: Fitter, fit: Fit, start: Fit) -> Solution:
    """The very rule that users will run is what the fresh paths see. The fits are the fitter's `refined` ones."""
    fitter.drop_paths()
    setting, bounds = fitter.setting, fitter.setting.problem.search.bounds
    fresh, tied = _FreshPaths(setting, start), Tied(bounds, start.theta)

    def evaluate(theta: np.ndarray) -> Step:
        trial = fresh.trial(fitter.rule_near(fit, tied.theta(theta)))
        return simulated_step(theta, tied.largest(trial.certificate.uppers(setting.critical)), trial, sizes=tied.sizes)

    first = evaluate(tied.start)
    if doubt := disagreement(first.found.tally, bool(fit.candidate.weights.b.any())):
        warn(doubt)
        fresh = _FreshPaths(setting := dataclasses.replace(setting, doubts_posteriors=True, has_control=False), start)
        first = evaluate(tied.start)
    step, ascents = first, list[Ascent]()
    if fit.lumpy_time is None or first.ratios.max() > 1:
        stderrs = tied.largest(first.found.certificate.stderrs) * (_STATED_JUMPS if bounds.layout else 1)
        step, ascents = calibrate_simulated(evaluate, first, stderrs, tied.method(fitter.method))
    candidate, tally, certificate, _ = step.found
    outcome, reason = verdict_on(bounds, certificate, setting.critical)
    history = history_of(fitter.ascents + list(map(tied.of_bounds, ascents)))
    tuned = Tuned(outcome, reason, candidate.weights, certificate.cost, np.nan, np.nan, bounds.targets, history)
    (times, stderrs), mean_stderr = tally.time(), float(tally.time(setting.time_weights)[1])
    solution = Solution(tuned, candidate.rule, np.nan, times, stderrs, mean_stderr)
    if "spent" in tally.sums:
        mean_cost, stderr = tally.mean("spent", setting.time_weights)
        solution = solution._replace(mean_cost=(float(mean_cost), float(stderr)))
    solution = solution.with_note(doubt) if doubt else solution
    return solution if setting.problem.has_cheap_draws else solution.with_note(_THRESHOLD)


class _FreshPaths:
    """One set of paths that took no part in the fit. Each trial draws them again from their seed."""

    def __init__(self, setting: Setting, fit: Fit) -> None:
        self._setting, self._weights, problem = setting, fit.candidate.weights, setting.problem
        self._seed, self._count = problem.search.evaluator.verdict_seed, self._number_for(fit)
        epochs = _TRIALS_EXPECTED * setting.epochs_until(fit.mean_time) + setting.has_control * len(setting.times)
        self._simulation, self._control = setting.simulation(self._count * epochs), None
        if setting.has_control:
            ends = ends_under(setting.until_horizon(None), self._simulation, self._seed, self._count)
            self._control = Control(problem, ends, setting.procedure.needs_means)

    def trial(self, candidate: Candidate) -> _Trial:
        setting, problem = self._setting, self._setting.problem
        probe = BY_POSTERIOR if setting.counts_by_posterior else BY_TRUTH
        job = candidate.job(self._simulation, self._seed, probe)
        tick = problem.search.evaluator.tick
        tally = self._simulation.tally(job, self._count, lambda _: tick(), keeps_decisions=setting.has_control)
        cost = self._with_unseen_errors(setting.cost(tally, candidate, self._control, cross_terms=True))
        spent = tally.mean("spent" if "spent" in tally.sums else "time", setting.time_weights)[0]
        unit = float(policy.unit) if (policy := setting.schedule.policy) else 1
        return _Trial(
            candidate, tally, Certificate.of(problem.search.bounds, candidate.weights, cost), float(spent) / unit
        )

    def _number_for(self, fit: Fit) -> int:
        """The margin for errors that no path has shown falls as 1 / trials, and not as its root."""
        setting, bounds = self._setting, self._setting.problem.search.bounds
        count = setting.fresh_trials(fit.theta, fit.stderrs, fit.mean_time)
        error_weights = bounds.directions().weights(multipliers(fit.theta) * bounds.are("error")).a
        unseen = self._unseen(count)
        return setting.fresh_trials(fit.theta, fit.stderrs, fit.mean_time, count * float(error_weights @ unseen))

    def _with_unseen_errors(self, cost: Cost) -> Cost:
        layout = self._setting.problem.search.bounds.layout
        if isinstance(cost, StatedCost) and layout:
            unseen = self._unseen(self._count)[layout.hypotheses]
            cost = replace(cost, stated_probs_stderr=np.maximum(cost.stated_probs_stderr, unseen))
        return replace(cost, error_probs_stderr=np.maximum(cost.error_probs_stderr, self._unseen(cost.num_draws)))

    def _unseen(self, count: int) -> np.ndarray:
        """[J], as standard errors. A rare run that is cut off undecided may be missed by all the paths, and yet hold
        most of a rare error. Paths that count by their truth already allow for what they have not seen."""
        problem, unseen = self._setting.problem, np.full(len(self._weights.a), UNSEEN / count)
        least_bound = problem.search.bounds.limits[problem.search.bounds.are("error")].min(initial=1)
        if not self._setting.counts_by_posterior or unseen[0] < _NEGLIGIBLE_UNSEEN * least_bound:
            return 0 * unseen
        return np.minimum(unseen, self._most_unseen)

    @functools.cached_property
    def _most_unseen(self) -> np.ndarray:
        """Runs that are cut off err no more often than a fixed sample of that length. A menu's is taken in turn."""
        longest = self._setting.problem.fixed_sample(self._setting.last_time, _UNSEEN_PATHS)
        cost = longest.check(self._weights, whole=True).cost
        worst = (
            cost.worst.error_probs + UPPER_STDERRS * cost.worst.error_probs_stderr
            if isinstance(cost, StatedCost)
            else 0
        )
        return np.fmax(cost.error_probs_upper, worst) / UPPER_STDERRS
