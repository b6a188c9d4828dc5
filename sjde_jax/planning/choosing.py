"""The one place that tries the routes, and picks among their certified rules."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from sjde_jax.planning import screening
from sjde_jax.planning.boundaries.route import fitted_boundary
from sjde_jax.planning.exact.route import exact_boundary, exact_fixed_sample
from sjde_jax.planning.fixed_sample import fixed_sample
from sjde_jax.planning.menus.route import menu_routes
from sjde_jax.planning.on_the_cost import on_the_cost
from sjde_jax.planning.problem import PlanningProblem, Route, Solution
from sjde_jax.sequential.designs import KnownDesign, MenuDesign
from sjde_jax.sequential.rules.tabled import TabledRule

# The paper's rule is not worked out against a rule that takes less than this share of the guessed fixed sample. On a
# random design the guess is rougher, and the paper's rule is faster than a fixed sample.
_CLEARLY_FASTER_IF_KNOWN, _CLEARLY_FASTER_IF_RANDOM = 0.85, 0.7


def solve(problem: PlanningProblem) -> Solution:
    """The fastest rule that any route certifies. Failing that, a proof that there is none, or the first one tried."""
    if proof := screening.early_proof(problem):
        return proof

    def cost(solution: Solution) -> float:
        """With its error added, a simulated rule does not win a tie by rounding."""
        figure = solution.mean_cost or (solution.times @ problem.time_weights, solution.mean_time_stderr)
        return sum(figure) if solution.tuned.met else np.inf

    found = list[Solution]()
    for route in _routes(problem):
        if solution := route(problem, min(map(cost, found), default=np.inf)):
            found.append(solution)
            if solution.is_final:
                break
    best = min(found, key=lambda solution: (cost(solution), not solution.is_final))
    if best.tuned.met:
        return _explained(best, found, problem)
    return best if best.is_final else screening.proof(problem) or best


def _routes(problem: PlanningProblem) -> Iterable[Route]:
    """The most promising come first, so that the others can be spared."""
    if isinstance(problem.design, MenuDesign):
        return menu_routes(problem, solve)
    if problem.stop_on == "design":
        return screening.unresolvable, _papers_rule
    if problem.guess.time <= problem.schedule.next_look(1):
        return exact_boundary, screening.unresolvable, _papers_rule, fitted_boundary
    return exact_boundary, screening.unresolvable, fitted_boundary, _papers_rule


def _papers_rule(problem: PlanningProblem, to_beat: float) -> Solution | None:
    is_known = isinstance(problem.design, KnownDesign)
    share = _CLEARLY_FASTER_IF_KNOWN if is_known else _CLEARLY_FASTER_IF_RANDOM
    if to_beat < share * problem.schedule.next_look(problem.guess.time):
        return None
    if problem.search.bounds.layout:
        return (exact_fixed_sample(problem) or fixed_sample(problem)) if is_known else None
    if problem.stop_on != "design":
        problem = dataclasses.replace(problem, stop_on="design")
    return fixed_sample(problem) if is_known else on_the_cost(problem)


def _explained(best: Solution, found: list[Solution], problem: PlanningProblem) -> Solution:
    """A plan that was to stop on the readings, and does not, says why."""
    if problem.stop_on == "design" or isinstance(problem.design, MenuDesign) or isinstance(best.rule, TabledRule):
        return best
    kind = "is a fixed sample" if isinstance(problem.design, KnownDesign) else "follows the paper's rule"
    rivals = [solution for solution in found if isinstance(solution.rule, TabledRule)]
    if not rivals:
        return best.with_note(f"It {kind}, and does not stop on the readings, since its first look is enough.")
    time = rivals[-1].times @ problem.time_weights
    cause = "which is no faster." if rivals[-1].tuned.met else f"but was not certified: {rivals[-1].tuned.reason}"
    return best.with_note(
        f"It {kind}, and does not stop on the readings. A rule that does took {time:.3g} steps, {cause}"
    )
