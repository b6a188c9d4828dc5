"""An exact plan: the rule at the dual optimum, made to meet the bounds, and the verdict on the table that users run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import UPPER_STDERRS, Points, summarise
from sjde_jax.decision.weights import Weights, unchecked
from sjde_jax.planning.certificate import Certificate
from sjde_jax.planning.dual import Step, history_of, multipliers
from sjde_jax.planning.exact.grids import Cover
from sjde_jax.planning.exact.induction import Achieved, achieved_by, risks_of, shares_of, stops_of
from sjde_jax.planning.exact.nearby import Nearby
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.solver import AIM, TOLERANCE, Solved, Solver, law_for, tail_for
from sjde_jax.planning.exact.tables import as_rule, in_points, lattice_under
from sjde_jax.planning.on_the_design import Solution, Start, least_fixed_time
from sjde_jax.planning.results import PROOFS, Tuned
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary

_ROUGHNESS = 8  # of the fixed sample size, which only sets scales
_ALLOWED = 1 - 3e-6  # of a bound, which leaves room for float32's rounding
_RESOLUTION = 1e-6  # of a mean time, for the same
_MARGINS = (1e-4, 1e-3, 4e-3, 0.015, 0.06, 0.2, 0.5)  # below the bounds, tried in turn until some rule meets them
_VERDICTS = 3
_WORST_GAP = 0.02  # to the dual. A Gaussian rule that is slower is at a tie, where a fitted boundary may do better
_MET = "the rule meets every bound, as computed over all of its paths."


class Exact(NamedTuple):
    solution: Solution
    is_final: bool = True  # whether simulation could do no better


def _solver(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, start: Start
) -> tuple[Solver, np.ndarray, float] | None:
    """With the multipliers to start from, and the scale of the bounds at the typical time."""
    model = search.evaluator.model
    if (law := law_for(model, design)) is None:
        return None
    typical, optimum = least_fixed_time(search, design, start, _ROUGHNESS)  # type: ignore[arg-type]
    solver = Solver(to_host(model), law, design, schedule, search.bounds, time_weights, typical, search.evaluator.tick)
    theta = solver.first_theta(optimum.theta) if start.boundary_theta is None else start.boundary_theta
    return solver, theta, optimum.searched_scale


@quietly()
def exact_plan(
    search: Search,
    design: Design,
    schedule: Schedule,
    time_weights: np.ndarray,
    start: Start,
    paper: Callable[[], Solution],
) -> Exact | None:
    """None if the problem has no sufficient sum, or no lattice that fits."""
    if (found := _solver(search, design, schedule, time_weights, start)) is None:
        return None
    solver, theta, scale = found
    if scale > 1 and paper().tuned.outcome in PROOFS:
        return Exact(paper())
    if (solved := solver.solve(theta)) is None:
        return None
    if solved.is_infeasible:
        reason = f"no rule meets these bounds within max_time = {design.max_time}. Raise it, or relax them slightly."
        tuned = replace(paper().tuned, outcome="needs_more_time", reason=reason)
        return Exact(paper() if paper().tuned.outcome in (*PROOFS, "met") else paper()._replace(tuned=tuned))
    solution = _on_a_lattice(solver, solved) if solver.law.is_lattice else _on_a_line(solver, solved)
    if not solution.tuned.met and paper().tuned.met:
        return Exact(paper(), solver.law.is_lattice)
    is_near = solution.tuned.met and solution.times @ time_weights <= (1 + _WORST_GAP) * solved.dual
    return Exact(solution, solver.law.is_lattice or is_near)


@quietly()
def exact_lower_bound(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, start: Start
) -> tuple[float, float] | None:
    if (found := _solver(search, design, schedule, time_weights, start)) is None:
        return None
    solver, theta, _ = found
    if (solved := solver.solve(theta)) is None:
        return None
    value = np.inf if solved.is_infeasible else solver.lower_bound(solved)
    return value, 0.0 if solved.is_infeasible else _RESOLUTION * value


def _within_bounds(solver: Solver, solved: Solved) -> Step:
    """The fastest rule of the ascent that meets the bounds, or of one that aims lower. Failing that, the optimum's."""
    optimum = solved.ascent.best
    found = [step for step in solved.ascent.steps if step.found.worst_ratio <= _ALLOWED]
    for margin in (margin for margin in _MARGINS if margin > min(optimum.violation, _MARGINS[-2]) / 2):
        # A lower aim costs about this much time.
        if any(step.found.mean_time <= solved.dual + margin * multipliers(optimum.theta).sum() for step in found):
            break
        safer = solver.ascend(solved.lattice, optimum.theta, margin / 2, aims=1 - margin)
        found += [step for step in safer.ascent.steps if step.found.worst_ratio <= _ALLOWED]
        if safer.is_infeasible or (found and solver.law.is_lattice):
            break
    return min(found, key=lambda step: step.found.mean_time, default=optimum)


def _on_a_line(solver: Solver, solved: Solved) -> Solution:
    """A finer grid judges the rule. If that finds a bound broken, the aim is lowered by as much."""
    aims = np.full(len(solver.bounds.limits), AIM)
    for _ in range(_VERDICTS):
        step = _within_bounds(solver, solved)
        solution, certificate = _judged(solver, solved, step.found.rows, step.found.weights)
        if certificate.holds or not certificate.worst() < 1 + _WORST_GAP:
            break
        aims = aims / np.maximum(certificate.ratios + 2 * UPPER_STDERRS * certificate.stderrs + TOLERANCE, 1)
        solved = solver.ascend(solved.lattice, step.theta, TOLERANCE, aims=aims)
    return solution


def _on_a_lattice(solver: Solver, solved: Solved) -> Solution:
    lattice, optimum = solved.lattice, min(solved.ascent.steps, key=lambda step: step.loss)
    weights, safe = optimum.found.weights, _within_bounds(solver, solved)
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
    cover = Cover(solver.law, solved.lattice.cover.exposures[: len(rule.times)], tail_for(bounds))
    achieved, errors = with_errors(lambda cover: _achieved(solver, rule, weights, cover), cover)
    replicates = (np.stack([x - error, x + error]) for x, error in zip(achieved[:2], errors[:2], strict=True))
    cost = summarise(Points(*replicates, np.ones(len(weights.a), bool)), weights, np.inf)  # type: ignore[arg-type, call-arg]
    certificate = Certificate.of(bounds, weights, rounded(replace(cost, num_draws=0)))
    outcome, reason = ("met", _MET) if certificate.holds else ("undecided", _why_not(solver, certificate))
    history = history_of(solver.ascents[: [id(one) for one in solver.ascents].index(id(solved.ascent)) + 1])
    tuned = Tuned(outcome, reason, rounded(weights), certificate.cost, np.nan, np.nan, bounds.targets, history)
    stderrs = np.maximum(errors.times, _RESOLUTION * achieved.times)
    return Solution(tuned, rule, np.nan, achieved.times, stderrs, float(stderrs @ solver.time_weights)), certificate


def _achieved(solver: Solver, rule: SumBoundary, weights: Weights, cover: Cover) -> Achieved:
    lattice, rows = lattice_under(solver.model, rule, cover)
    stops = stops_of(lattice, shares_of(lattice, rows))
    return achieved_by(lattice, stops, lattice.masses, lattice.stopping(weights).losses)


def with_errors(achieved_on: Callable[[Cover], Achieved], cover: Cover) -> tuple[Achieved, Achieved]:
    """The errors are what a Gaussian's figures move by when its spacing is halved, and what leaves the grids."""
    rough = achieved = achieved_on(cover)
    if not cover.law.is_lattice:
        achieved = achieved_on(cover._replace(coarseness=cover.coarseness / 2))
    probs, costs, times = (abs(x - y) for x, y in zip(achieved, rough, strict=True))
    lost = abs(1 - achieved.decision_probs.sum(1))
    lost = np.where(lost > _RESOLUTION**2 * len(cover.exposures), lost, cover.outer_tail * len(cover.exposures))
    achieved = achieved._replace(
        decision_probs=achieved.decision_probs.clip(0, 1), estimation_costs=achieved.estimation_costs.clip(0)
    )
    return achieved, Achieved(probs + lost[:, None], costs, times + lost * achieved.times)


def _why_not(solver: Solver, certificate: Certificate) -> str:
    k = int(np.nan_to_num(certificate.ratios, nan=np.inf).argmax())
    found = f"{solver.bounds.names[k]} is {certificate.ratios[k]:.5g} times its bound"
    return f"{found}, and only a randomised rule was found to meet them all. Raise max_time, or relax a bound slightly."
