"""Problems that no route can solve: bounds that no rule meets, and bounds that no draws could show to hold."""

import numpy as np

from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.operating_point import UNSEEN
from sjde_jax.models.definition import hypothesis_names
from sjde_jax.models.information import information_of, limit_of, sample_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries.setting import MOST_FRESH_TRIALS
from sjde_jax.planning.certificate import critical_value, margin, unresolved
from sjde_jax.planning.fixed_sample import stopping_at, too_short
from sjde_jax.planning.menus.twins import indistinguishable
from sjde_jax.planning.problem import ROUGH_TOLERANCE, PlanningProblem, Solution
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.search import REPEATED_VERDICT_GROWTH, Search
from sjde_jax.planning.tuner import most_growth
from sjde_jax.sequential.designs import KnownDesign, MenuDesign
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.sjde import ScheduledSJDE

_REVEALED_GROWTH = 16  # of a costly model's draws where x is revealed, since they then need no sampled posterior
_NEAR_GUESS = 4  # near the errors' floor, a guessed time can be off by half this factor
_NEAR_SCALE = 1 - 2 * ROUGH_TOLERANCE
_MOST_STEPS = 2**18  # of a menu's options, whose information is added up for a proof


def early_proof(problem: PlanningProblem) -> Solution | None:
    """A proof is sought before any route only if something cheap suggests one."""
    if isinstance(problem.design, MenuDesign):
        return indistinguishable(problem.search, problem.design)
    return proof(problem) if _may_lack_time(problem) else None


def _may_lack_time(problem: PlanningProblem) -> bool:
    is_near = problem.has_cheap_draws and problem.design.max_time <= _NEAR_GUESS * problem.guess.time
    return problem.scale_at_max_time > _NEAR_SCALE if is_near else problem.guess.optimum.searched_scale > 1


def proof(problem: PlanningProblem) -> Solution | None:
    """No rule does better than the best one that sees all the data: unlimited data, or those up to max_time."""
    if found := _without_limit(problem):
        return found
    if isinstance(design := problem.design, MenuDesign):
        return _with_every_option(problem, design)
    traits, longest = traits_of(problem.model), problem.longest_sample
    if traits.x_moves and not traits.has_exact_posteriors:  # an earlier stop may have a smaller loss, by who knows what
        return None
    best_case = longest.on(information=sample_law_of(problem.model).at_best(longest.evaluator.information, 0))
    if not (tuned := _proved(best_case, problem.guess.optimum.theta)):
        return None
    return at_max_time(problem, _with_floors(too_short(tuned, design.max_time), problem), longest)


def _proved(search: Search, theta: np.ndarray | None = None) -> Tuned | None:
    checked = search.check((optimum := search.dual_optimum(theta)).weights)
    return search.impossible(optimum, checked) if search.is_proof(optimum, checked) else None


def _without_limit(problem: PlanningProblem) -> Solution | None:
    if limit_of(problem.model) is None or problem.search.bounds.layout:
        return None
    evaluator = problem.search.evaluator.grown(1 if problem.has_cheap_draws else _REVEALED_GROWTH)
    search = problem.search._replace(evaluator=evaluator, ascents=[])
    if not (tuned := _proved(search.on(information=problem.design.span(problem.model), unlimited=True))):
        return None
    reason = f"no amount of data meets these bounds. Relax them all by a factor of more than {tuned.scale:.4g}."
    return Solution.at(_with_floors(replace(tuned, reason=reason), problem), None, np.nan, np.inf)


def _with_floors(proof: Tuned, problem: PlanningProblem) -> Tuned:
    if not traits_of(problem.model).x_moves or problem.search.bounds.are("error").all():
        return proof
    floors = zip(hypothesis_names(problem.model), proof.achieved.mse, strict=True)
    listed = ", ".join(f"{floor:.4g} under {name}" for name, floor in floors)
    return replace(proof, reason=f"{proof.reason} Since x moves, the MSE has a floor: {listed}.")


def _with_every_option(problem: PlanningProblem, design: MenuDesign) -> Solution | None:
    """At every step; or all of them once, where none may be repeated."""
    repeats = design.max_time if design.menu.repeat else 1
    steps = repeats * len(design.options)
    if steps > _MOST_STEPS or (repeats > 1 and traits_of(problem.model).keeps_steps):
        return None
    gathered = information_of(problem.model, np.repeat(design.options, repeats, 0), steps)
    if not (tuned := _proved(problem.search._replace(ascents=[]).on(information=gathered))):
        return None
    reason = f"even all of the options together do not meet these bounds. Relax them by at least {tuned.scale:.4g}."
    tuned = too_short(tuned, design.max_time) if design.menu.repeat else replace(tuned, reason=reason)
    return Solution.at(tuned, None, np.nan, np.inf)


def at_max_time(problem: PlanningProblem, tuned: Tuned, longest: Search) -> Solution:
    """The last word on a problem that is not solved, with the rule that takes every step."""
    design, schedule = problem.design, problem.schedule
    if isinstance(design, KnownDesign):
        solution = stopping_at(design.max_time, tuned, longest, design, schedule)
    else:
        solution = Solution.at(tuned, ScheduledSJDE(schedule=schedule), 0.0, design.max_time)
    if problem.search.bounds.layout:
        rule = PlannedSample(np.asarray(design.max_time), None, schedule)
        return solution._replace(rule=rule, alpha=np.nan, is_final=True)
    return solution._replace(alpha=float(np.nan_to_num(solution.alpha)), is_final=True)


def unresolvable(problem: PlanningProblem, to_beat: float) -> Solution | None:
    """Unless a model's draws seek out rare errors, n of them cannot show an error to be much below 1 / n."""
    bounds, draws = problem.search.bounds, problem.search.evaluator.sampling.num_draws
    most_draws = draws * most_growth(problem.model, problem.may_add_draws)
    if problem.has_cheap_draws:
        most_draws *= REPEATED_VERDICT_GROWTH if problem.may_add_draws else 1
        most_draws = max(most_draws, MOST_FRESH_TRIALS if problem.stop_on == "readings" else 0)
    limit = critical_value(problem.false_rate_per_kind, REPLICATES)
    if margin(limit * UNSEEN / most_draws) < bounds.limits[bounds.are("error")].min(initial=np.inf):
        return None
    longest = problem.longest_sample
    checked = longest.check(problem.guess.optimum.weights, whole=True)
    if not (reason := unresolved(bounds, checked, limit, most_draws / checked.cost.num_draws)):
        return None
    return at_max_time(problem, longest.result("undecided", reason, checked, (np.nan, np.nan)), longest)
