"""The exact route: the rule at the dual optimum, calibrated, and the verdict on the table that users run."""

from collections.abc import Callable

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UPPER_STDERRS, Points, summarise
from sjde_jax.decision.weights import Weights, unchecked
from sjde_jax.planning import screening
from sjde_jax.planning.calibration import calibrate
from sjde_jax.planning.certificate import Certificate, verdict_on
from sjde_jax.planning.dual import DEFAULT_STEPS, Step, history_of, multipliers
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import Achieved, achieved_by, risks_of, shares_of, stops_of
from sjde_jax.planning.exact.nearby import Nearby
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.solver import AIM, Solved, Solver, law_for, tail_for
from sjde_jax.planning.exact.tables import as_rule, in_points, lattice_under
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.results import Tuned
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary

_ALLOWED = 1 - 3e-6  # of a bound, which leaves room for float32's rounding
_RESOLUTION = 1e-6  # of a mean time, for the same
_LEAST_MARGIN = 1e-4  # of the calibration; well above the ascent's own tolerance
_WORST_GAP = 0.02  # to the dual. A Gaussian rule that is slower is at a tie, where a fitted boundary may do better
_MET = "the rule meets every bound, as computed over all of its paths."


def _solved(problem: PlanningProblem) -> tuple[Solver, Solved] | None:
    """None if the problem has no sufficient sum, or no lattice that fits."""
    if (law := law_for(problem.model, problem.design)) is None:
        return None
    solver, start = Solver(problem, law), problem.start.boundary_theta
    solved = solver.solve(solver.first_theta if start is None else start)
    return solved and (solver, solved)


@quietly()
def exact_boundary(problem: PlanningProblem, to_beat: float) -> Solution | None:
    if (found := _solved(problem)) is None:
        return None
    solver, solved = found
    if solved.is_infeasible:
        return screening.proof(problem) or _too_short(problem)
    solution = _on_a_lattice(solver, solved) if solver.law.is_lattice else _on_a_line(solver, solved)
    is_near = solution.times @ problem.time_weights <= (1 + _WORST_GAP) * solved.dual
    return solution._replace(is_final=solution.tuned.met and (solver.law.is_lattice or is_near))


def _too_short(problem: PlanningProblem) -> Solution:
    """The dual has proved it, where the draws of a fixed sample could not."""
    max_time, longest = problem.design.max_time, problem.fixed_sample(problem.design.max_time, 0)
    checked = longest.check(longest.dual_optimum(problem.guess.optimum.theta).weights, whole=True)
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them slightly."
    tuned = longest.result("needs_more_time", reason, checked, checked.value_and_stderr)
    return screening.at_max_time(problem, tuned, longest)


@quietly()
def exact_lower_bound(problem: PlanningProblem) -> tuple[float, float] | None:
    if (found := _solved(problem)) is None:
        return None
    solver, solved = found
    value = np.inf if solved.is_infeasible else solver.lower_bound(solved)
    return value, 0.0 if solved.is_infeasible else _RESOLUTION * value


def _calibrated(solver: Solver, solved: Solved, allowed: np.ndarray | float) -> Step:
    """A rule whose ratios on the lattice are at most those `allowed`."""
    known = [step._replace(ratios=step.ratios * AIM / allowed) for step in solved.ascent.steps]
    margin, lattice = max(_LEAST_MARGIN, solved.ascent.best.violation / 2), solved.lattice
    return calibrate(solver.evaluator(lattice, allowed), known, margin, solver.method(lattice), DEFAULT_STEPS)[0]


def _on_a_line(solver: Solver, solved: Solved) -> Solution:
    """A finer grid judges the rule, so the calibration allows for what that grid adds at the optimum."""
    optimum = solved.ascent.best
    solution, certificate = _judged(solver, solved, optimum.found.rows, optimum.found.weights)
    added = certificate.uppers(2 * UPPER_STDERRS) - optimum.ratios * AIM
    step = _calibrated(solver, solved, _ALLOWED - added.clip(0, _WORST_GAP))
    return solution if step.found is optimum.found else _judged(solver, solved, step.found.rows, step.found.weights)[0]


def _on_a_lattice(solver: Solver, solved: Solved) -> Solution:
    lattice, optimum = solved.lattice, min(solved.ascent.steps, key=lambda step: step.loss)
    weights, safe = optimum.found.weights, _calibrated(solver, solved, _ALLOWED)
    stopping = lattice.stopping(weights)
    ratios = [risks_of(lattice, stopping, unchecked(a, b)) for a, b in zip(*solver.bounds.directions(), strict=True)]
    times = solver.time_weights @ lattice.masses * lattice.at_nodes(lattice.times)
    on_stopping = np.stack(np.broadcast_arrays(times, *np.divide(ratios, _ALLOWED))).T.copy()
    starts = [_actions(shares_of(lattice, step.found.rows)) for step in (optimum, safe)]
    actions = Nearby(lattice, on_stopping, multipliers(optimum.theta), solved.dual).best(starts)
    if actions is None:  # the estimates, which differ with the multipliers, may be what meets the bounds
        return _judged(solver, solved, safe.found.rows, safe.found.weights)[0]
    return _judged(solver, solved, [Row.of_nodes(actions[nodes]) for nodes in lattice.looks], weights)[0]


def _actions(shares: np.ndarray) -> np.ndarray:
    return np.where(shares[GO_ON] > 0, GO_ON, shares.argmax(0)).astype(np.int16)


def _judged(solver: Solver, solved: Solved, rows: list[Row], weights: Weights) -> tuple[Solution, Certificate]:
    weights, bounds = to_host(rounded(weights)), solver.bounds
    rule = as_rule(solved.lattice, in_points(solved.lattice, rows), weights, solver.schedule)
    extent = GridExtent(solver.law, solved.lattice.extent.exposures[: len(rule.times)], tail_for(bounds))
    achieved, errors = with_errors(lambda extent: _achieved(solver, rule, weights, extent), extent)
    replicates = (np.stack([x - error, x + error]) for x, error in zip(achieved[:2], errors[:2], strict=True))
    cost = summarise(Points(*replicates, np.ones(len(weights.a), bool)), weights, np.inf)  # type: ignore[arg-type, call-arg]
    certificate = Certificate.of(bounds, weights, rounded(replace(cost, num_draws=0)))
    outcome = verdict_on(bounds, certificate, UPPER_STDERRS)[0]
    reason, history = _MET if outcome == "met" else _why_not(solver, certificate), history_of(solver.ascents)
    tuned = Tuned(outcome, reason, rounded(weights), certificate.cost, np.nan, np.nan, bounds.targets, history)
    stderrs = np.maximum(errors.times, _RESOLUTION * achieved.times)
    return Solution(tuned, rule, np.nan, achieved.times, stderrs, float(stderrs @ solver.time_weights)), certificate


def _achieved(solver: Solver, rule: SumBoundary, weights: Weights, extent: GridExtent) -> Achieved:
    lattice, rows = lattice_under(solver.model, rule, extent)
    stops = stops_of(lattice, shares_of(lattice, rows))
    return achieved_by(lattice, stops, lattice.masses, lattice.stopping(weights).losses)


def with_errors(achieved_on: Callable[[GridExtent], Achieved], extent: GridExtent) -> tuple[Achieved, Achieved]:
    """The errors are what a Gaussian's figures move by when its spacing is halved, and what leaves the grids."""
    rough = achieved = achieved_on(extent)
    if not extent.law.is_lattice:
        achieved = achieved_on(extent._replace(coarseness=extent.coarseness / 2))
    probs, costs, times = (abs(x - y) for x, y in zip(achieved, rough, strict=True))
    lost = abs(1 - achieved.decision_probs.sum(1))
    lost = np.where(lost > _RESOLUTION**2 * len(extent.exposures), lost, extent.outer_tail * len(extent.exposures))
    achieved = achieved._replace(
        decision_probs=achieved.decision_probs.clip(0, 1), estimation_costs=achieved.estimation_costs.clip(0)
    )
    return achieved, Achieved(probs + lost[:, None], costs, times + lost * achieved.times)


def _why_not(solver: Solver, certificate: Certificate) -> str:
    k = int(np.nan_to_num(certificate.ratios, nan=np.inf).argmax())
    found = f"{solver.bounds.names[k]} is {certificate.ratios[k]:.5g} times its bound"
    return f"{found}, and only a randomised rule was found to meet them all. Raise max_time, or relax a bound slightly."
