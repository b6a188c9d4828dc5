"""A plan that chooses its measurements. A policy is tuned against a rough boundary, and then gets one of its own.

The verdict is that of any boundary. Known designs that come near to the policy are planned for too.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.pytree import replace
from sjde_jax.planning.boundaries.fitting import Fit, Fitter
from sjde_jax.planning.boundaries.planner import FINENESS, certified
from sjde_jax.planning.boundaries.setting import Setting
from sjde_jax.planning.boundaries.training import Candidate
from sjde_jax.planning.menus.pricing import (
    TYPICAL_PER_MEAN,
    in_balance,
    limit_from,
    priced,
    started,
    usual_multipliers,
    with_policy,
)
from sjde_jax.planning.menus.proofs import indistinguishable, out_of_reach
from sjde_jax.planning.menus.tuning import MOST_BIASED, MOST_SUPPOSED, Tuner, restyled
from sjde_jax.planning.on_the_design import Solution, Start
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design, FixedDesign, MenuDesign
from sjde_jax.sequential.policy import Policy, Style
from sjde_jax.sequential.rules.base import Schedule

# The typical time is guessed at first, and corrected while it is off by the factor `_MISFIT`.
_FIRST_TYPICAL, _MISFIT, _SCALINGS = 40, 3.0, 5
_ROUNDING = 1e-6
_FEW_SUPPOSED = 4  # hypotheses; with fewer, an option that halves a long list of them looks no better than any other
_SURE = 1 / 400  # of the typical time: with a smaller error risk, no boundary would go on for the errors' sake
_RIVAL = 0.05  # of the mean cost: a known design whose Lagrangian is so near to the policy's gets a plan of its own
_UNMET = 1.2  # a ratio to a bound, after the rough search


@quietly()
def for_a_menu(
    search: Search,
    design: MenuDesign,
    schedule: Schedule,
    time_weights: np.ndarray,
    start: Start,
    for_known_design: Callable[[Design], Solution],
) -> Solution:
    if proof := indistinguishable(search, design):
        return proof
    setting, fit = _rough(search, design, schedule, time_weights, start)
    if fit.ratios.max() > _UNMET and (proof := out_of_reach(search, design)):
        return proof
    tuner = Tuner(setting, fit, search.evaluator.fresh_seed())
    policy, lagrangian = tuner.tuned()
    setting = with_policy(setting, policy)
    found = [certified(setting, Start(theta=fit.theta, is_in_steps=True), limit_from(setting, fit))]
    shortfall = max(_cost_if_met(found[0]) / policy.unit - fit.mean_time, 0)  # against what the rough fit promised
    for known, follower, cost in _known_designs(design, setting.schedule.policy):
        if tuner.lagrangian(follower).mean() < lagrangian + shortfall + _RIVAL * fit.mean_time:
            on_the_menu = schedule._replace(policy=started(search.evaluator.model, follower))
            found.append(_deployed(for_known_design(known), on_the_menu, cost, time_weights))
    best = min(found, key=_cost_if_met)
    return best if best.tuned.met else out_of_reach(search, design) or best


def _cost_if_met(solution: Solution) -> float:
    return solution.mean_cost[0] if solution.tuned.met and solution.mean_cost else np.inf


def _rough(
    search: Search, design: MenuDesign, schedule: Schedule, time_weights: np.ndarray, start: Start
) -> tuple[Setting, Fit]:
    """A plain policy with a boundary from a few paths, and the scales that suit them."""
    count, theta = len(search.bounds.limits), start.boundary_theta
    typical = min(start.time if start.is_in_steps else _FIRST_TYPICAL, design.max_time)
    # With unequal costs, the hypothesis to check first may be a cheap one and not a likely one.
    supposed = MOST_SUPPOSED if np.ptp(design.menu.costs) else _FEW_SUPPOSED
    policy = Policy(
        design.menu,
        error_prices=np.ones(len(time_weights)),
        trade_off=None,
        style=Style.plain(len(design.menu.costs)),
        first=np.zeros((), np.int32),
        unit=np.median(design.menu.costs),
        max_time=design.max_time,
        num_supposed=min(len(time_weights), supposed),
    ).for_model(search.evaluator.model)
    for _ in range(_SCALINGS):
        setting = Setting(search, design, schedule, time_weights, typical, np.full(count, 1 / count), FINENESS)
        prices = np.log(usual_multipliers(setting, typical / TYPICAL_PER_MEAN))
        setting = dataclasses.replace(with_policy(setting, priced(setting, policy, prices)), repriced=None)
        fit = Fitter(setting, theta, limit=_first_limit(setting), is_rough=True).fit
        steps = _mean_steps(setting, fit)
        wanted = TYPICAL_PER_MEAN * steps * (_MISFIT if fit.ratios.max() > _UNMET else 1)
        wanted, unit = min(max(wanted, 2), design.max_time), policy.unit * fit.mean_time / steps
        changes = np.array([wanted / typical, unit / policy.unit])
        if np.maximum(changes, 1 / changes).max() < _MISFIT - _ROUNDING:
            break
        typical, theta, policy = round(wanted), None, replace(policy, unit=unit)
    return (setting, fit) if fit.ratios.max() > _UNMET else in_balance(setting, fit, prices)


def _mean_steps(setting: Setting, fit: Fit) -> float:
    """A fit's own mean time is its cost, in the policy's unit."""
    tuner = Tuner(setting, fit, setting.search.evaluator.fresh_seed())
    if np.ptp(tuner.policy.menu.costs) == 0:
        return fit.mean_time
    return float(tuner.tally(tuner.policy).time(setting.time_weights)[0])


def _first_limit(setting: Setting) -> Candidate:
    """A rule beyond which no training path need be followed, before anything is known of the boundary."""
    blank, weights = setting.blank, setting.weights(setting.first_theta)
    may_stop = (blank.times >= _MISFIT * setting.typical) | (not weights.b.any())
    table = np.where(may_stop[:, None, None], _SURE * setting.typical, blank.table)
    return setting.candidate(weights, rounded(replace(blank, table=table)))


def _known_designs(design: MenuDesign, policy: Policy) -> Iterator[tuple[Design, Policy, float]]:
    """The likely single options, and taking turns; each with the policy that follows it, and its cost for a step."""
    costs, count = design.menu.costs, len(design.menu.costs)
    plain = replace(policy, style=Style.plain(count))
    if design.menu.repeat:
        for k in range(count) if count <= MOST_BIASED else [int(policy.first)]:
            only_this = np.where(np.arange(count) == k, 1.0, 0.0)
            yield FixedDesign(design.options[k], design.max_time), restyled(plain, biases=only_this), float(costs[k])
    if count > 1 and np.ptp(costs) == 0:
        yield design.in_turn(), restyled(plain, takes_turns=np.ones(())), float(costs[0])


def _deployed(solution: Solution, schedule: Schedule, cost: float, time_weights: np.ndarray) -> Solution:
    if solution.rule is None:
        return solution
    mean_cost = cost * float(solution.times @ time_weights), cost * solution.mean_time_stderr
    return solution._replace(rule=replace(solution.rule, schedule=rounded(schedule)), mean_cost=mean_cost)
