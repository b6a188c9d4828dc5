"""A plan that chooses its measurements. A policy is tuned against a rough boundary, and then gets one of its own.

The verdict is that of any boundary. Known designs that come near to the policy are planned for too.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.pytree import replace
from sjde_jax.planning import screening
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.boundaries.fitting import Fit, Fitter
from sjde_jax.planning.boundaries.route import certified
from sjde_jax.planning.boundaries.setting import FINENESS, FIRST_HORIZON, Setting
from sjde_jax.planning.dual import multipliers
from sjde_jax.planning.menus.pricing import (
    TYPICAL_PER_MEAN,
    favourites,
    in_balance,
    limit_from,
    priced,
    started,
    usual_multipliers,
    with_policy,
)
from sjde_jax.planning.menus.tuning import MOST_BIASED, MOST_SUPPOSED, Tuner, restyled
from sjde_jax.planning.problem import PlanningProblem, Route, Solution
from sjde_jax.sequential.designs import Design, FixedDesign, MenuDesign
from sjde_jax.sequential.policy import Policy, Style

# The typical time is guessed at first, and corrected while it is off by the factor `_MISFIT`.
_FIRST_TYPICAL, _MISFIT, _SCALINGS = 40, 3.0, 5
_ROUNDING = 1e-6
_FEW_SUPPOSED = 4  # hypotheses; with fewer, an option that halves a long list of them looks no better than any other
_SURE = 1 / 400  # of the typical time: with a smaller error risk, no boundary would go on for the errors' sake
_RIVAL = 0.05  # of the mean cost: a known design whose Lagrangian is so near to the policy's gets a plan of its own
# Among lumps: the options that are each left out in turn, the bias that does so, and the ratio to the Lagrangian's time
# at which that ends.
_LEFT_OUT, _SHUNNED, _NEAR_ENOUGH = 4, 1e-3, 1.3
_UNMET = 1.2  # a ratio to a bound, after the rough search


class _KnownDesign(NamedTuple):
    design: Design
    follower: Policy  # the policy that chooses as the design does
    cost: float  # of a step
    habit: str  # in words


def menu_routes(problem: PlanningProblem, solve: Callable[[PlanningProblem], Solution]) -> Iterator[Route]:
    """The tuned policy's, and one for each known design that a policy could follow, which `solve` plans for."""
    with quietly():
        setting, fit = _rough(problem)
        proof = screening.proof(problem) if fit.ratios.max() > _UNMET else None
    if proof:
        yield lambda *_: proof
        return
    tuner = Tuner(setting, fit, problem.search.evaluator.fresh_seed())
    policy, lagrangian = tuner.tuned()
    setting = with_policy(setting, policy)
    known_designs = list(_known_designs(cast(MenuDesign, problem.design), setting.schedule.policy))

    @quietly()
    def choosing(*_: object) -> Solution:
        return certified(*_refined(setting, fit))

    @quietly()
    def following(known: _KnownDesign, _: PlanningProblem, to_beat: float) -> Solution | None:
        shortfall = max(to_beat / policy.unit - fit.mean_time, 0)  # against what the rough fit promised
        if tuner.lagrangian(known.follower).mean() >= lagrangian + shortfall + _RIVAL * fit.mean_time:
            return None
        false_rate = problem.false_rate_per_kind / len(known_designs)
        return _deployed(
            solve(dataclasses.replace(problem, design=known.design, false_rate=false_rate)), known, problem
        )

    yield choosing
    yield from (functools.partial(following, known) for known in known_designs)


def _refined(setting: Setting, rough: Fit) -> tuple[Fitter, Fit, Fit]:
    """With few outcomes, a policy's paths may come in lumps that no table can share out as the bounds need.

    Leaving out one of its favourite options makes other lumps.
    """

    def under(policy: Policy) -> tuple[Fitter, Fit, Fit]:
        own = with_policy(setting, policy)
        fitter = Fitter(own, rough.theta, limit=limit_from(own, rough))
        return fitter, *fitter.refined()

    def time_of(found: tuple[Fitter, Fit, Fit]) -> float:
        return found[2].lumpy_time or found[2].mean_time

    best = under(policy := setting.schedule.policy)
    least = rough.mean_time + multipliers(rough.theta) @ (rough.ratios - 1)
    for option in favourites(setting.problem.model, policy)[: min(_LEFT_OUT, len(policy.menu.costs) - 1)]:
        if best[2].lumpy_time is None or time_of(best) <= _NEAR_ENOUGH * least:
            break
        biases = np.where(np.arange(len(policy.menu.costs)) == option, _SHUNNED, 1) * policy.style.biases
        best = min(best, under(restyled(policy, biases=biases)), key=time_of)
    return best


def _rough(problem: PlanningProblem) -> tuple[Setting, Fit]:
    """A plain policy with a boundary from a few paths, and the scales that suit them."""
    search, design = problem.search, cast(MenuDesign, problem.design)
    start, time_weights = problem.start, problem.time_weights
    count, theta = len(search.bounds.limits), start.boundary_theta
    typical = min(start.time if start.is_in_steps else _FIRST_TYPICAL, design.max_time)
    # With unequal costs, the hypothesis to check first may be a cheap one and not a likely one.
    supposed = MOST_SUPPOSED if np.ptp(design.menu.costs) else _FEW_SUPPOSED
    policy = Policy(
        design.menu,
        error_weights=np.ones(len(time_weights)),
        trade_off=None,
        style=Style.plain(len(design.menu.costs)),
        first=np.zeros((), np.int32),
        unit=np.median(design.menu.costs),
        max_time=np.asarray(design.max_time, np.int32),
        num_supposed=min(len(time_weights), supposed),
    ).for_model(search.evaluator.model)
    for _ in range(_SCALINGS):
        setting = Setting(
            problem, problem.schedule, typical, np.full(count, 1 / count), FINENESS, FIRST_HORIZON * typical
        )
        policy_theta = np.log(usual_multipliers(setting, typical / TYPICAL_PER_MEAN))
        setting = dataclasses.replace(with_policy(setting, priced(setting, policy, policy_theta)), repriced=None)
        fitter = Fitter(setting, theta, limit=_first_limit(setting))
        setting, fit = fitter.setting, fitter.rough
        steps = _mean_steps(setting, fit)
        wanted = TYPICAL_PER_MEAN * steps * (_MISFIT if fit.ratios.max() > _UNMET else 1)
        wanted, unit = min(max(wanted, 2), design.max_time), policy.unit * fit.mean_time / steps
        changes = np.array([wanted / typical, unit / policy.unit])
        if np.maximum(changes, 1 / changes).max() < _MISFIT - _ROUNDING:
            break
        typical, theta, policy = round(wanted), None, replace(policy, unit=unit)
    return (setting, fit) if fit.ratios.max() > _UNMET else in_balance(setting, fit, policy_theta)


def _mean_steps(setting: Setting, fit: Fit) -> float:
    """A fit's own mean time is its cost, in the policy's unit."""
    tuner = Tuner(setting, fit, setting.problem.search.evaluator.fresh_seed())
    if np.ptp(tuner.policy.menu.costs) == 0:
        return fit.mean_time
    return float(tuner.tally(tuner.policy).time(setting.time_weights)[0])


def _first_limit(setting: Setting) -> Candidate:
    """A rule beyond which no training path need be followed, before anything is known of the boundary."""
    blank, weights = setting.blank, setting.weights(setting.first_theta)
    may_stop = (blank.times >= _MISFIT * setting.typical) | (not weights.b.any())
    table = np.where(may_stop[:, None, None], _SURE * setting.typical, blank.table)
    return replace(setting.candidate(weights), rule=rounded(replace(blank, error_weights=weights.a, table=table)))


def _known_designs(design: MenuDesign, policy: Policy) -> Iterator[_KnownDesign]:
    """The likely single options, and taking turns."""
    costs, count = design.menu.costs, len(design.menu.costs)
    plain = replace(policy, style=Style.plain(count))
    if design.menu.repeat:
        for k in range(count) if count <= MOST_BIASED else [int(policy.first)]:
            single, follower = (
                FixedDesign(design.options[k], design.max_time),
                restyled(plain, biases=np.eye(1, count, k)[0]),
            )
            yield _KnownDesign(single, follower, float(costs[k]), f"always takes option {k}")
    if count > 1 and np.ptp(costs) == 0:
        follower = restyled(plain, takes_turns=np.ones(()))
        yield _KnownDesign(design.in_turn(), follower, float(costs[0]), "takes the options in turn")


def _deployed(solution: Solution, known: _KnownDesign, problem: PlanningProblem) -> Solution | None:
    """On the menu. A known design that fails proves nothing about the others."""
    if solution.rule is None or not solution.tuned.met:
        return None
    schedule = rounded(problem.schedule._replace(policy=started(problem.model, known.follower)))
    mean_cost = known.cost * float(solution.times @ problem.time_weights), known.cost * solution.mean_time_stderr
    solution = solution._replace(rule=replace(solution.rule, schedule=schedule), mean_cost=mean_cost, is_final=False)
    return solution.with_note(f"It {known.habit}, since no policy that chooses was shown to cost less.")
