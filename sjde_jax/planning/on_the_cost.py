"""The route of the paper's rule on a random design: stop at the first t at which the cost C_t is at most alpha."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Scalar
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.calibration import calibrate_simulated
from sjde_jax.planning.certificate import Certificate, critical_value, verdict_on
from sjde_jax.planning.dual import Broyden, Step, multipliers, simulated_step
from sjde_jax.planning.problem import ROUGH_TOLERANCE, PlanningProblem, Solution, Start, guessed
from sjde_jax.planning.search import ESTIMATION_SLACKS, DualOptimum, Search
from sjde_jax.sequential.designs import DrawnPaths
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE, criterion_of

_ROUNDS = 6  # of stopping the paths and tuning the weights in turn
_TIE_EXCESS, _TIE_RELAXATION = 1.05, 1.02  # a rule that misses the scale by the first is at a tie
_MOST_OVERSHOOT = 4  # of alpha over the cost where paths stop
_VERDICT_PATHS = 2  # times those that are tuned on


class _Paths(NamedTuple):
    """Paths of the design, and the search on wherever they stop."""

    drawn: DrawnPaths
    search: Search
    schedule: Schedule

    def at(self, times: Scalar) -> Search:
        return self.search.on(information=self.drawn.information(times))

    def times(self, weights: Weights, alpha: float, guess: Scalar) -> np.ndarray:
        evaluator = self.search.evaluator
        evaluator.tick()
        criterion = criterion_of(SJDE(), evaluator.model, weights, self.drawn.design)
        criterion = replace(criterion, sampling=criterion.sampling._replace(mesh=evaluator.sampling.mesh))
        return np.asarray(self.schedule.next_look(criterion.path_times(self.drawn, alpha, guess)[0]))


class _Rule(NamedTuple):
    weights: Weights
    alpha: float
    times: np.ndarray  # at which it stops some paths


class _Attempt(NamedTuple):
    rule: _Rule
    certificate: Certificate

    @property
    def mean_time(self) -> float:
        return float(self.rule.times.mean())


def on_the_cost(problem: PlanningProblem) -> Solution:
    paths = _Paths(*problem.drawn_paths(problem.num_paths), problem.schedule)
    tuned_rule, optimum = _tuned(paths, problem)
    count, bounds = _VERDICT_PATHS * problem.num_paths, problem.search.bounds
    fresh = paths._replace(drawn=problem.drawn_paths(count)[0], search=paths.search.on(num_paths=count))
    limit = critical_value(problem.false_rate_per_kind / len(bounds.limits), count)
    (weights, first_alpha, first_times), guesses = tuned_rule, [np.median(tuned_rule.times).astype(int)]

    # The multipliers keep their shares and move together, which is to move alpha. Their sum is about the mean time.
    def evaluate(theta: np.ndarray) -> Step:
        alpha = float(first_alpha * first_times.mean() / multipliers(theta)[0])
        guesses[0] = times = fresh.times(weights, alpha, guesses[0])
        trial = _Attempt(_Rule(weights, alpha, times), fresh.at(times).judge(weights))
        return simulated_step(theta, trial.certificate.uppers(limit).max(keepdims=True), trial)

    first = evaluate(np.log([first_times.mean()]))
    worst = first.found.certificate.uppers(limit).argmax()
    (_, alpha, times), certificate = calibrate_simulated(
        evaluate, first, first.found.certificate.stderrs[[worst]], Broyden(-np.eye(1))
    )[0].found
    scale = fresh.at(times).check(optimum.weights).value_and_stderr
    tuned = problem.search.result(*verdict_on(bounds, certificate, limit), certificate, scale)
    stderr = times.std(ddof=1) / np.sqrt(len(times))
    return Solution.at(tuned, ScheduledSJDE(schedule=problem.schedule), alpha, times.mean(), stderr)


def _tuned(paths: _Paths, problem: PlanningProblem) -> tuple[_Rule, DualOptimum]:
    """Alternates between stopping the paths and tuning the weights on where they stopped."""
    start = Start(problem.guess.time, problem.guess.optimum.theta)
    time, optimum = guessed(paths.search, paths.drawn.information, problem.design.max_time, start)
    times, overshoot = np.full(problem.num_paths, time), 1.0
    for _ in range(_ROUNDS):
        here = paths.at(times)
        optimum = here.dual_optimum(optimum.theta, tolerance=ROUGH_TOLERANCE)
        best, scale = here.check(optimum.weights), optimum.searched_scale
        if best.worst() > _TIE_EXCESS * max(scale, 1):  # take the weights that suit bounds relaxed to feasibility
            centred = here.centred(optimum, ESTIMATION_SLACKS[0], max(_TIE_RELAXATION * scale, 1))
            best = min(best, here.check(centred), key=Certificate.worst)
        weights, alpha = best.weights, float(best.cost.value) * overshoot / max(scale, 1 / _MOST_OVERSHOOT)
        times = paths.times(weights, alpha, times)
        overshoot = np.clip(alpha / float(paths.at(times).check(weights).cost.value), 1, _MOST_OVERSHOOT)
    return _Rule(weights, alpha, times), optimum
