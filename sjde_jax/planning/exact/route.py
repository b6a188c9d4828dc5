"""The exact route: the rule at the dual optimum, calibrated, and the verdict on the table that users run."""

import dataclasses
import functools
from typing import Final, Literal

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.bracket import first_true
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.decision.weights import Weights
from sjde_jax.planning import screening
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.calibration import calibrate
from sjde_jax.planning.certificate import Certificate
from sjde_jax.planning.dual import DEFAULT_STEPS, Step, multipliers
from sjde_jax.planning.exact.forward import RESOLUTION, Looks, with_errors
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import Achieved, achieved_by, risks_of, shares_of, stops_of
from sjde_jax.planning.exact.looks import exposures_at, steps_of
from sjde_jax.planning.exact.nearby import Nearby
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.scanning import scanned
from sjde_jax.planning.exact.solver import AIM, Solved, Solver, law_for, tail_for
from sjde_jax.planning.exact.tables import as_rule, in_points, lattice_under, rows_of
from sjde_jax.planning.exact.two_arms import PairSolver
from sjde_jax.planning.exact.verdict import computed_cost, computed_verdict
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.worst_case.figures import StatedCost, with_stated
from sjde_jax.planning.worst_case.layout import Point, StatedLayout
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary

_ALLOWED = 1 - 3e-6  # of a bound, which leaves room for float32's rounding
_LEAST_MARGIN = 1e-4  # of the calibration; well above the ascent's own tolerance
_WORST_GAP = 0.02  # to the dual. A Gaussian rule that is slower is at a tie, where a fitted boundary may do better
_ROUNDING = 1e-6  # of an error at a stated value, by float32
_MOST_EXCHANGES = 6  # one or two are the most that has been seen
_ADDED_AIM = 0.999  # the peak moves a little once its value has a price, and must still be within the bound
_INFEASIBLE: Final = "infeasible"
_ELSEWHERE = "each rule that was found errs too often at some stated value. Relax the bound on that error slightly."


def _solved(problem: PlanningProblem, layout: StatedLayout | None) -> tuple[Solver, Solved] | None:
    """None if the problem has no sufficient sum, or no lattice that fits. Of a layout, only the atoms count."""
    if (law := law_for(problem.model, problem.design)) is None:
        return None
    atoms, bounds = layout and dataclasses.replace(layout, checks=[]), problem.search.bounds
    solver = Solver(problem, law, Bounds(bounds.targets, problem.model.num_hypotheses, atoms) if atoms else bounds)
    solved = solver.solve(solver.first_theta if (start := problem.start.boundary_theta) is None else start)
    return solved and (solver, solved)


@quietly()
def exact_boundary(problem: PlanningProblem, to_beat: float) -> Solution | None:
    found = _exactly(problem)
    return (screening.proof(problem) or _too_short(problem)) if found == _INFEASIBLE else found


def _exactly(problem: PlanningProblem) -> Solution | Literal["infeasible"] | None:
    """At stated values, it solves for the atoms, makes an atom of any value that then errs too often, and repeats."""
    if pair := PairSolver.of(problem):
        return _INFEASIBLE if pair.is_infeasible else pair.solution()
    layout = problem.search.bounds.layout
    for _ in range(_MOST_EXCHANGES):
        if (found := _solved(problem, layout)) is None:
            return None
        if found[1].is_infeasible:
            return _INFEASIBLE
        if (checked := _at_every_value(found[0], _solution_of(*found), layout)) is None:
            return None
        solution, broken = checked
        if not (layout and broken):
            break
        layout = dataclasses.replace(layout, atoms=layout.atoms + broken)
    return solution


def _solution_of(solver: Solver, solved: Solved) -> Solution:
    solution = _on_a_lattice(solver, solved) if solver.law.is_lattice else _on_a_line(solver, solved)
    is_near = solution.times @ solver.time_weights[: len(solution.times)] <= (1 + _WORST_GAP) * solved.dual
    return solution._replace(is_final=solution.tuned.met and (solver.law.is_lattice or is_near))


def _at_every_value(
    solver: Solver, solution: Solution, layout: StatedLayout | None
) -> tuple[Solution, list[Point]] | None:
    """With the worst value of each hypothesis whose bound is broken there. None if a lattice does not fit."""
    cost, rule = solution.tuned.achieved, to_host(solution.rule)
    if layout is None or not (isinstance(cost, StatedCost) and solution.tuned.met):
        return solution, []
    times, known = np.asarray(rule.times), np.stack([cost.stated_probs, cost.stated_probs_stderr])
    looks = Looks(
        solver.law, times, exposures_at(solver.law, steps_of(solver.design), times), rows_of(rule, solver.law)
    )
    weights, limits = to_host(solution.tuned.weights), np.broadcast_to(solver.bounds.targets.error, layout.count)
    if (found := scanned(solver.model, weights, looks, layout, known, tail_for(solver.bounds))) is None:
        return None
    layout, (probs, stderrs) = found
    excess = np.where(np.arange(len(probs)) < len(layout.atoms), 0, probs + stderrs - limits[layout.hypotheses])
    rows = {int(np.where(layout.hypotheses == j, excess, 0).argmax()) for j in layout.hypotheses[excess > 0]}
    tuned = replace(solution.tuned, achieved=with_stated(cost, layout, probs, stderrs))
    if rows:
        tuned = replace(tuned, outcome="undecided", reason=_ELSEWHERE)
    broken = [layout.points[row]._replace(aim=_ADDED_AIM) for row in sorted(rows)]
    return solution._replace(tuned=tuned, is_final=solution.is_final and not rows), broken


@quietly()
def exact_fixed_sample(problem: PlanningProblem) -> Solution | None:
    """The least one that meets bounds at stated values, as an exact plan with one look."""
    schedule, guess = problem.schedule, problem.guess
    looks = schedule.all_times(problem.design.max_time)

    @functools.cache
    def found_at(number: int) -> Solution | None:
        shorter = dataclasses.replace(problem, schedule=schedule._replace(looks=looks[number - 1 : number]))
        vars(shorter)["guess"] = guess
        found = _exactly(shorter)
        return found if isinstance(found, Solution) and found.tuned.met else None

    number = first_true(lambda k: found_at(k) is not None, len(looks), int(np.searchsorted(looks, guess.time)) + 1)[0]
    if (solution := found_at(number)) is None:
        return None
    own = None if schedule.looks is None else looks[number - 1 :]
    return solution._replace(rule=replace(solution.rule, schedule=rounded(schedule), looks=own))


def _too_short(problem: PlanningProblem) -> Solution:
    """The dual has proved it, where the draws of a fixed sample could not."""
    max_time, longest = problem.design.max_time, problem.fixed_sample(problem.design.max_time, 0)
    checked = longest.check(longest.dual_optimum(problem.guess.optimum.theta).weights, whole=True)
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them slightly."
    tuned = longest.result("needs_more_time", reason, checked, checked.value_and_stderr)
    return screening.at_max_time(problem, tuned, longest)


@quietly()
def exact_lower_bound(problem: PlanningProblem) -> tuple[float, float] | None:
    if pair := PairSolver.of(problem):
        value = np.inf if pair.is_infeasible else pair.lower_bound()
    elif found := _solved(problem, problem.search.bounds.layout):
        value = np.inf if found[1].is_infeasible else found[0].lower_bound(found[1])
    else:
        return None
    return value, RESOLUTION * value if value < np.inf else 0.0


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
    lattice, optimum = solved.lattice, solved.ascent.highest
    weights, safe = optimum.found.weights, _calibrated(solver, solved, _ALLOWED)
    stopping = lattice.stopping(weights)
    ratios = [
        risks_of(lattice, stopping, solver.bounds.directions().weights(one)) for one in np.eye(len(solver.bounds))
    ]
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
    extent = GridExtent(
        solver.law, solved.lattice.extent.exposures[: len(rule.times)], tail_for(bounds), stated=solver.stated
    )
    achieved, errors = with_errors(lambda extent: _achieved(solver, rule, weights, extent), extent)
    count, figures, doubts = len(weights.a), solver.split(achieved), solver.split(errors)
    cost = computed_cost(weights, figures[:2], doubts[:2])
    if bounds.layout:
        cost = with_stated(cost, bounds.layout, figures[2], np.maximum(doubts[2], _ROUNDING * figures[2]))
    tuned, certificate = computed_verdict(bounds, weights, cost, solver.ascents)
    stderrs = np.maximum(errors.times, RESOLUTION * achieved.times)
    mean_stderr = float(stderrs @ solver.time_weights)
    return Solution(tuned, rule, np.nan, achieved.times[:count], stderrs[:count], mean_stderr), certificate


def _achieved(solver: Solver, rule: SumBoundary, weights: Weights, extent: GridExtent) -> Achieved:
    lattice, rows = lattice_under(solver.model, rule, extent)
    stops = stops_of(lattice, shares_of(lattice, rows))
    return achieved_by(lattice, stops, lattice.masses, lattice.stopping(weights).losses)
