"""A plan that chooses its measurements. A policy is tuned against a rough boundary, and then gets one of its own.

For given multipliers, the Lagrangian says which of two policies is better. The verdict is that of any boundary.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Seed
from sjde_jax.cost.operating_point import mean_and_stderr
from sjde_jax.decision.weights import combined_cost, unchecked
from sjde_jax.models import contract
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Filter
from sjde_jax.planning.boundaries.fitting import Fit, Fitter, wary
from sjde_jax.planning.boundaries.planner import FINENESS, certified
from sjde_jax.planning.boundaries.setting import Setting
from sjde_jax.planning.boundaries.training import Candidate
from sjde_jax.planning.menu_proofs import indistinguishable, out_of_reach
from sjde_jax.planning.on_the_design import Solution, Start
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design, FixedDesign, MenuDesign
from sjde_jax.sequential.policy import MOST_PAIRED, Policy, Style, best_of
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.tally import Tally, count_by_posterior

_FIRST_TYPICAL, _TYPICAL_PER_MEAN, _MISFIT, _SCALINGS = 40, 2.5, 3.0, 5  # the typical time only sets scales
_LEAST_PRICE_SHARE = 1e-3  # of the dearest error, for a hypothesis whose own is free
_LEAST_OF_USUAL = 0.3  # see `_priced`
_SURE = 1 / 400  # of the typical time: with a smaller error risk, no boundary would go on for the errors' sake
# The search's steps.
_FACTORS = {"focus": 1.6, "saturation": 6.0, "balance": 1.6, "patience": 2.0, "emphases": 1.8, "biases": 1.2}
_MOST_BIASED, _MOST_MOVES = 6, 3  # options that each get a bias; and steps in one direction
_TUNING_WORK, _TUNING_PATHS = 2**28, 2**15  # for one policy; the work is floats over all steps
_GAIN_STDERRS, _LEAST_GAIN = 1.0, 0.001  # a move must gain both; the second is a share of the Lagrangian
_LEAST_REFITTED_GAIN = 0.02  # rough boundaries differ by about so much by chance
_RIVAL = 0.05  # of the mean cost: a fixed design whose Lagrangian is so near to the policy's gets a plan of its own
_UNMET = 1.2  # a ratio to a bound, after the rough search

Planner = Callable[[Design], Solution]
Move = Callable[[Style], Style]
T = TypeVar("T")


@quietly()
def for_a_menu(
    search: Search, design: MenuDesign, schedule: Schedule, time_weights: np.ndarray, start: Start, fixed: Planner
) -> Solution:
    """`fixed` plans for a known design."""
    if proof := indistinguishable(search, design):
        return proof
    setting, fit = _rough(search, design, schedule, time_weights, start)
    if fit.ratios.max() > _UNMET and (proof := out_of_reach(search, design)):
        return proof
    tuner = _Tuner(setting, fit, search.evaluator.fresh_seed()).balanced()
    policy, lagrangian = tuner.tuned()
    setting, fit = _with_policy(setting, policy), tuner.fit
    found = [certified(setting, Start(theta=fit.theta, is_in_steps=True), _limit(setting, fit))]
    for known, style, cost in _fixed_designs(design, policy):
        rival = _styled(setting, policy, style)
        if tuner.lagrangian(rival).mean() < lagrangian + _RIVAL * fit.mean_time:
            found.append(_deployed(fixed(known), schedule._replace(policy=rival), cost, time_weights))
    best = min(found, key=lambda one: one.mean_cost[0] if one.tuned.met and one.mean_cost else np.inf)
    return best if best.tuned.met else out_of_reach(search, design) or best


def _rough(
    search: Search, design: MenuDesign, schedule: Schedule, time_weights: np.ndarray, start: Start
) -> tuple[Setting, Fit]:
    """A plain policy with a boundary from a few paths, and the scales that suit them."""
    model, count = search.evaluator.model, len(search.bounds.limits)
    typical, theta = min(start.time if start.is_in_steps else _FIRST_TYPICAL, design.max_time), start.boundary_theta
    costs, style = design.menu.costs, Style.plain(len(time_weights), len(design.menu.costs))
    policy = Policy(
        design.menu, np.ones(0), None, style, np.zeros((), np.int32), np.median(costs), design.max_time
    ).for_model(model)
    for _ in range(_SCALINGS):
        setting = Setting(search, design, schedule, time_weights, typical, np.full(count, 1 / count), FINENESS)
        policy = _priced(setting, policy, theta, typical / _TYPICAL_PER_MEAN)
        setting = _with_policy(setting, policy)
        fit = Fitter(setting, theta, limit=_first_limit(setting), is_rough=True).fit
        steps = _mean_steps(setting, fit)
        wanted = min(max(_TYPICAL_PER_MEAN * steps * (_MISFIT if fit.ratios.max() > _UNMET else 1), 2), design.max_time)
        unit = policy.unit * fit.mean_time / steps
        if max(wanted / typical, typical / wanted, unit / policy.unit, policy.unit / unit) < _MISFIT * 0.99:
            break
        typical, theta, policy = round(wanted), None, replace(policy, unit=unit)
    if len(time_weights) > MOST_PAIRED:  # new prices would change the order of a search, and so which bounds bind
        return setting, fit
    return _with_policy(setting, _priced(setting, policy, fit.theta, fit.mean_time)), fit


def _mean_steps(setting: Setting, fit: Fit) -> float:
    costs = setting.design.menu.costs  # type: ignore[attr-defined]
    if np.ptp(costs) == 0:
        return fit.mean_time
    tuner = _Tuner(setting, fit, setting.search.evaluator.fresh_seed())
    return float(tuner.tally(setting.schedule.policy).time(setting.time_weights)[0])


def _with_policy(setting: Setting, policy: Policy) -> Setting:
    return dataclasses.replace(setting, schedule=setting.schedule._replace(policy=rounded(policy)))


def _usual_multipliers(setting: Setting, mean_time: float) -> np.ndarray:
    """A time grows as the log of an error bound, and as the inverse of a bound on a loss."""
    bounds = setting.search.bounds
    is_error = bounds.are("error")
    return mean_time / np.where(is_error, is_error.sum() * np.log(1 + 1 / bounds.limits), 2 * (~is_error).sum())


def _priced(setting: Setting, policy: Policy, theta: np.ndarray | None, mean_time: float) -> Policy:
    """A bound that is slack under one policy may bind under the next, so no price falls far below the usual.

    A wrong decision also costs its estimate's loss.
    """
    usual, model = _usual_multipliers(setting, mean_time), setting.search.evaluator.model
    weights = to_host(
        setting.weights(np.log(usual) if theta is None else np.maximum(theta, np.log(_LEAST_OF_USUAL * usual)))
    )
    errors = weights.a + contract.error_loss(model) * (weights.b * (1 - np.eye(len(weights.a)))).max(1)
    errors = np.maximum(errors, _LEAST_PRICE_SHARE * max(errors.max(), 1))
    losses = weights.b.diagonal() if weights.b.any() else None
    return _styled(setting, replace(policy, error_prices=errors, loss_prices=losses), policy.style)


def _styled(setting: Setting, policy: Policy, style: Style) -> Policy:
    policy = rounded(replace(policy, style=style))
    model = setting.search.evaluator.model
    filter = contract.filter_of(model, 1, tracks_information=False, watches=False)
    return replace(policy, first=np.asarray(_first_choice(model, filter, policy)[0], np.int32))


@portable
def _first_choice(model: Model, filter: Filter, policy: Policy) -> Array:
    state = filter.start(policy.example)
    return best_of(policy.scores(np.full(1, -1, np.int32), state, filter.evidence(state).posteriors))


def _first_limit(setting: Setting) -> Candidate:
    """A rule beyond which no training path need be followed, before anything is known of the boundary."""
    blank, weights = setting.blank, setting.weights(setting.first_theta)
    may_stop = (blank.times >= _MISFIT * setting.typical) | (not weights.b.any())
    table = np.where(may_stop[:, None, None], _SURE * setting.typical, blank.table)
    return setting.candidate(weights, rounded(replace(blank, table=table)))


def _limit(setting: Setting, fit: Fit) -> Candidate:
    candidate = wary(fit.candidate)
    return replace(candidate, rule=replace(candidate.rule, schedule=setting.blank.schedule))


class _Tuner:
    """Tries policies under one boundary, on common paths."""

    def __init__(self, setting: Setting, fit: Fit, seed: Seed) -> None:
        self._setting, self.fit, self._seed = setting, fit, seed
        count, steps = len(setting.time_weights), setting.typical_epochs
        self._trials = int(np.clip(_TUNING_WORK / setting.work / steps, 2**11 / count, _TUNING_PATHS / count)) + 1
        self._ratios = np.maximum(fit.ratios, 1)
        self._simulation = setting.simulation(32 * self._trials * steps)

    def tally(self, policy: Policy) -> Tally:
        candidate, simulation = self.fit.candidate, self._simulation
        rule = replace(candidate.rule, schedule=candidate.rule.schedule._replace(policy=rounded(policy)))
        job = replace(simulation.job_for(self._seed, rule=rule, weights=candidate.weights), report=count_by_posterior)
        return simulation.tally(job, self._trials, lambda _: self._setting.search.evaluator.tick())

    def _figures(self, policy: Policy) -> tuple[np.ndarray, Array]:
        """For each group of paths, the mean cost in steps, and the ratios to the bounds."""
        tally, directions = self.tally(policy), unchecked(*self._setting.search.bounds.directions())
        spent = tally.replicates("spent").sum(-1) @ self._setting.time_weights / policy.unit
        return spent, combined_cost(directions, *(x[:, None] for x in tally.points()[:2]))

    def lagrangian(self, policy: Policy) -> np.ndarray:
        """For each group of paths, and without the multipliers' own term."""
        (spent, ratios), own = self._figures(policy), np.exp(self.fit.theta)
        # Mending a bound that has been broken would cost at least its usual price.
        mending = np.maximum(_usual_multipliers(self._setting, self.fit.mean_time) - own, 0)
        return spent + ratios @ own + (ratios - self._ratios) @ (mending * (ratios.mean(0) > self._ratios))

    def balanced(self) -> "_Tuner":
        """Weighs estimation against detection. That moves the stops, so each try needs a boundary of its own."""
        policy = self._setting.schedule.policy
        if policy.loss_prices is None or len(policy.menu.costs) == 1:
            return self
        moves = [_both_ways("balance"), _both_ways("patience")]
        start = self._refitted(lambda style: style)  # its prices have changed since the rough fit
        return _descended(start, moves, _Tuner._refitted, _Tuner._cost_on_target, _LEAST_REFITTED_GAIN)[0]

    def _refitted(self, move: Move) -> "_Tuner":
        policy = self._setting.schedule.policy
        setting = _with_policy(self._setting, _styled(self._setting, policy, move(policy.style)))
        fitter = Fitter(setting, self.fit.theta, limit=_limit(setting, self.fit), is_rough=True)
        return _Tuner(setting, fitter.fit, self._seed)

    def _cost_on_target(self) -> np.ndarray:
        """What the rule would cost once it just met its bounds. Rough multipliers earn no more than the usual."""
        spent, ratios = self._figures(self._setting.schedule.policy)
        usual = _usual_multipliers(self._setting, self.fit.mean_time)
        return spent + (ratios - 1) @ np.where(ratios.mean(0) > 1, usual, np.minimum(np.exp(self.fit.theta), usual))

    def tuned(self) -> tuple[Policy, float]:
        def moved(policy: Policy, move: Move) -> Policy:
            return _styled(self._setting, policy, move(policy.style))

        start = self._setting.schedule.policy
        return _descended(start, _moves(start), moved, self.lagrangian, _LEAST_GAIN)


def _descended(
    best: T,
    ways: Iterable[list[Move]],
    moved: Callable[[T, Move], T],
    values_of: Callable[[T], np.ndarray],
    least_gain: float,
) -> tuple[T, float]:
    """Each parameter in turn moves for as long as that clearly helps. The values are of common groups of paths."""
    least = values_of(best)
    for moves in ways:
        start = best
        for move in moves:
            for _ in range(_MOST_MOVES):
                values = values_of(tried := moved(best, move))
                gain, stderr = mean_and_stderr(least - values)
                if not gain > max(_GAIN_STDERRS * stderr, least_gain * least.mean()):
                    break
                best, least = tried, values
            if best is not start:
                break
    return best, float(least.mean())


def _both_ways(name: str, powers: Array | float = 1.0) -> list[Move]:
    def scaled(factor: Array | float, style: Style) -> Style:
        return style._replace(**{name: getattr(style, name) * factor})

    return [functools.partial(scaled, _FACTORS[name] ** (sign * powers)) for sign in (1, -1)]


def _moves(policy: Policy) -> Iterator[list[Move]]:
    """Up and down, for each parameter of detection that matters."""
    count = len(policy.menu.costs)
    if count == 1:
        return
    if len(policy.error_prices) > 2:
        yield _both_ways("focus")
    if 2 < len(policy.error_prices) <= MOST_PAIRED:
        yield from (_both_ways("emphases", unit) for unit in np.eye(len(policy.error_prices)))
    yield _both_ways("saturation")
    if count <= _MOST_BIASED:
        yield from (_both_ways("biases", unit) for unit in np.eye(count)[count == 2 :])
    yield [lambda style: style._replace(takes_turns=np.ones(()))]


def _fixed_designs(design: MenuDesign, policy: Policy) -> Iterator[tuple[Design, Style, float]]:
    """The likely single options, and taking turns; each with the style that follows it, and its cost for a step."""
    costs, plain = design.menu.costs, Style.plain(len(policy.error_prices), len(design.menu.costs))
    singles = range(len(costs)) if len(costs) <= _MOST_BIASED else [int(policy.first)]
    for k in singles if design.menu.repeat else ():
        style = plain._replace(biases=np.where(np.arange(len(costs)) == k, 1.0, 0.0))
        yield FixedDesign(design.options[k], design.max_time), style, float(costs[k])
    if len(costs) > 1 and np.ptp(costs) == 0:
        yield design.in_turn(), plain._replace(takes_turns=np.ones(())), float(costs[0])


def _deployed(solution: Solution, schedule: Schedule, cost: float, time_weights: np.ndarray) -> Solution:
    if solution.rule is None:
        return solution
    mean_cost = cost * float(solution.times @ time_weights), cost * solution.mean_time_stderr
    return solution._replace(rule=replace(solution.rule, schedule=rounded(schedule)), mean_cost=mean_cost)
