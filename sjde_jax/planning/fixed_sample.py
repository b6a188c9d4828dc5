"""The route of the paper's rule on a known design: the least fixed sample that meets the bounds."""

import functools
from typing import cast

import numpy as np

from sjde_jax._core.arrays import to_device
from sjde_jax._core.bracket import first_true
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.certificate import SPARE_STDERRS, critical_value
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.results import PROOFS, Tuned
from sjde_jax.planning.search import DualOptimum, Search
from sjde_jax.planning.tuner import most_growth
from sjde_jax.sequential.designs import KnownDesign
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.sjde import SJDE, criterion_of

_DOUBT = 1e-4  # a scale this close to 1 may be on either side
_NO_FIXED_SAMPLE = (
    "no fixed sample that was tried meets these bounds. Since x moves, that does not rule out a rule which picks its "
    "moment. Relax the bounds, or try stop_on='readings'."
)


def fixed_sample(problem: PlanningProblem) -> Solution:
    """Here it is the time that is calibrated. Every look is judged on the same draws."""
    model, design, schedule = problem.model, cast(KnownDesign, problem.design), problem.schedule
    looks, (guess, optimum), may_grow = schedule.all_times(design.max_time), problem.guess, problem.may_add_draws
    critical, is_stated = critical_value(problem.false_rate_per_kind, REPLICATES), bool(problem.search.bounds.layout)

    @functools.cache
    def found_at(index: int) -> Solution | None:
        """None where the bounds are not met, unless time has run out."""
        time, is_last = int(looks[index]), index == len(looks) - 1
        here = problem.fixed_sample(time, 0)._replace(critical=critical)
        if sample_law_of(model).why_undetermined(lambda: here.evaluator.information):
            return None
        best = here.dual_optimum(optimum.theta)
        if not is_last and best.searched_scale > 1 - _DOUBT * is_doubtful(here, best):
            return None
        tuned = here.conclude(best, None, most_growth(model, may_grow), may_grow and problem.has_cheap_draws)
        found = stopping_at(time, tuned, here, design, schedule) if tuned.met or is_last else None
        return found if is_last or found is None or np.isfinite(found.alpha) or is_stated else None

    def is_doubtful(here: Search, best: DualOptimum) -> bool:
        """At a scale of just 1, no number of draws would settle it."""
        return best.searched_scale > 1 - _DOUBT and here.check(best.weights).worst(SPARE_STDERRS) > 1

    def is_met(number: int) -> bool:
        return (found := found_at(number - 1)) is not None and found.tuned.met

    found = cast(Solution, found_at(first_true(is_met, len(looks), int(np.searchsorted(looks, guess)) + 1)[0] - 1))
    # A proof at max_time is not the last word, since unlimited data may not do either.
    tuned = too_short(found.tuned, design.max_time)
    if traits_of(model).x_moves and tuned.outcome in PROOFS:
        tuned = replace(tuned, outcome="undecided", reason=_NO_FIXED_SAMPLE)
    return found._replace(tuned=tuned, alpha=np.nan if is_stated else np.nan_to_num(found.alpha), is_final=False)


def stopping_at(time: int, tuned: Tuned, search: Search, design: KnownDesign, schedule: Schedule) -> Solution:
    """With the alpha that makes `sj.run` stop then too: halfway through the step, so that its sampling error does not
    move the stop. NaN if a sampled cost does not fall there."""
    model, seed = search.evaluator.model, search.evaluator.fresh_seed()
    information = None if traits_of(model).keeps_steps else design.information(model, time)
    rule, is_cheap = to_device(PlannedSample(np.asarray(time), information, schedule)), traits_of(model).has_cheap_draws
    if search.bounds.layout:  # no cost of the priors stands for its errors
        return Solution.at(tuned, rule, np.nan, time)
    criterion = criterion_of(SJDE(), model, tuned.weights, design)
    then, *earlier = (
        criterion.cost(seed, design.information(model, t))[0]
        for t in range(time, max(time - (2 if is_cheap else 4), -1), -1)
    )
    alpha = (then + min(earlier)) / 2 if is_cheap or then < min(earlier) else np.nan
    return Solution.at(tuned, rule, float(alpha), time)


def too_short(tuned: Tuned, max_time: int) -> Tuned:
    if tuned.outcome != "impossible":
        return tuned
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them by {tuned.scale:.4g}."
    return replace(tuned, outcome="needs_more_time", reason=reason)
