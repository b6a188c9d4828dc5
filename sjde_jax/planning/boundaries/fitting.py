"""Boundaries that just meet their bounds on training paths. The multipliers are in steps: what each bound costs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.devices import is_on_cpu
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.decision.weights import Weights
from sjde_jax.models import contract
from sjde_jax.planning.boundaries import regression
from sjde_jax.planning.boundaries.setting import LEAST_TRIALS, Setting
from sjde_jax.planning.boundaries.shifting import shifted
from sjde_jax.planning.boundaries.training import Candidate, Training
from sjde_jax.planning.dual import Ascent, Broyden, Step, ascend, multipliers
from sjde_jax.sequential.tally import Tally

UNDEFINED_RATIO = 3  # stands for the ratio of a bound on a hypothesis that is never decided, so that its weight rises
_LEAST_RATIO, _MOST_RATIO = 1e-3, 1e30  # the search takes their logs
_ROUGH_PATHS = 2**12  # on which the search first comes near
_WASTE = 0.001  # the share of the time that may go on bounds that are slack
_JITTER, _MOST_JITTER = 0.25, 0.05  # of a standard error on the training paths: how far refitting alone moves a figure
_LATER_RADIUS = 0.3  # in log multipliers, once the search has come near
_MOST_LOOSENING, _MOST_TIGHTENING = 2, 16  # of an aim, by what fresh paths show
_STRICTNESS = 4  # a broken bound costs another verdict, and a slack one only a little time
_ROUGH, _NEAR, FINE, _FORECAST = 0.03, 0.025, 0.002, 0.0002  # tolerances, as shares of a bound
_MOST_STEPS, _REFITS = 20, 3
# A path need not be followed beyond where it would stop with its risk so many times as high, with so many steps
# against stopping, and on the table of this share of its time.
_DEEP_RISK, _DEEP_STEPS, _DEEP_TIME = 6.0, 0.4, 0.7
_NEAR_FACTOR = 1.3  # on the prices of estimates; beyond it, runs may need more time than that leaves them
_SAME_PRICES = 0.1  # a policy whose prices change by a smaller share keeps its training paths
_STALLED = 0.015  # a correction that costs this share more than its multipliers promise has stalled
_FIRST_SLOPES = {True: 0.8, False: 0.5}  # of the log of an error, and of a loss, against the log of its multiplier
_THRESHOLD_SHARE = 1 / 8  # of the typical time, over J; the multipliers' scale makes up for any other choice
# What early stops add to a fixed sample's figures falls as these powers of the multipliers, as measured. A table that
# is not fitted again takes no account of the dearer errors ahead, so it waits longer than it need.
_REFITTED_POWER, _SHIFTED_POWER = 1.0, 1.6
_RESOLVED_STDERRS = 20  # the training paths can follow the fall of an excess of so many of their standard errors


class Fit(NamedTuple):
    """A boundary, and what it did on some paths."""

    theta: np.ndarray  # log multipliers
    candidate: Candidate
    ratios: np.ndarray  # achieved over target
    stderrs: np.ndarray
    mean_time: float
    losses: Array  # E_i[loss 1{d = i}]


class Fresh(NamedTuple):
    """What fresh paths have shown of a fit, for each bound."""

    ratios: np.ndarray
    margins: np.ndarray  # by which each ratio should be below 1, for a verdict to find it met
    excess: np.ndarray | None  # of the ratios over the fixed sample's on the same paths, where that is the control


def wary(candidate: Candidate) -> Candidate:
    """A rule that goes on wherever that of any nearby weights might."""
    rule = candidate.rule
    table, gaps = rule.table, np.diff(rule.times, append=rule.times[-1])[:, None, None]
    if candidate.weights.b.any():  # estimates set a time, not a level of risk
        table = np.minimum(table, table[np.searchsorted(rule.times, _DEEP_TIME * rule.times - 1)])
    rule = replace(rule, prices=_DEEP_RISK * rule.prices, table=table - _DEEP_STEPS * gaps)
    return replace(candidate, rule=rounded(rule))


def _price_of_excess(theta: np.ndarray, mean_time: float) -> float:
    """In steps, for each unit by which the worst ratio exceeds 1."""
    return _STRICTNESS * max(multipliers(theta).sum(), mean_time)


class Fitter:
    """Moves the multipliers of a family of boundaries, which gets simpler as the search closes in."""

    def __init__(
        self,
        setting: Setting,
        start: np.ndarray | None,
        keeps_values: bool = False,
        *,
        limit: Candidate | None = None,
        is_rough: bool = False,
    ) -> None:
        """With `keeps_values` the table is left as fitted, for the value function's sake, not the rule's.

        The first, few paths are followed only until `limit` stops them. If it `is_rough`, there are no others.
        """
        self._setting, self._keeps_values, search = setting, keeps_values, setting.search
        is_error, traits = search.bounds.are("error"), contract.traits(search.evaluator.model)
        self._method = Broyden(-np.diag([_FIRST_SLOPES[flag] for flag in is_error]))
        self.ascents, self._is_pruned = list[Ascent](), False
        start = setting.first_theta if start is None else start
        count, hypotheses = setting.training_trials, len(setting.time_weights)
        rough = min(count, max(_ROUGH_PATHS // hypotheses, LEAST_TRIALS))
        # A CPU fits its tables in NumPy, so it gains nothing from compiling the paths, however many there are.
        steps = 0 if is_on_cpu() else count * len(setting.times)
        simulation = setting.simulation(steps if traits.has_cheap_draws else np.inf)
        self.training = Training(simulation, setting.job(simulation, limit), rough, setting.times)
        self._rows = regression.first_guess(setting.blank, setting.typical)
        self._last: Candidate | None = None
        self._family = self._regression if traits.has_cheap_draws else self._threshold
        self.fit = self.solve(lambda _: 0, _ROUGH, start)
        if count > rough and not is_rough:
            self._is_pruned = not (setting.has_control or keeps_values)
            job = setting.job(simulation, wary(self.fit.candidate) if self._is_pruned else None)
            self.training = Training(simulation, job, count, setting.times)
            self.fit = self.solve(lambda fit: fit.stderrs.clip(0, _NEAR), _NEAR, self.fit.theta, _REFITS)
        if traits.has_cheap_draws:
            self._family = functools.partial(self._shifted, self.fit)

    def at(self, theta: np.ndarray) -> Fit:
        setting, training = self._setting, self.training
        setting.search.evaluator.tick()
        candidate, tally = self._family(weights := setting.weights(theta))

        def fixed_sample() -> Tally:
            return training.tally(candidate, [part.whole for part in training.parts])

        cost = setting.cost(tally, weights, fixed_sample, is_fresh=False)
        ratios, stderrs = setting.search.bounds.read(cost)
        ratios = np.nan_to_num(ratios, nan=UNDEFINED_RATIO).clip(_LEAST_RATIO, _MOST_RATIO)
        mean_time, losses = float(tally.time(setting.time_weights)[0]), cost.estimation_costs.diagonal()
        return Fit(theta, candidate, ratios, np.nan_to_num(stderrs, nan=1), mean_time, losses)

    def solve(
        self,
        spare: Callable[[Fit], Scalar],
        tolerance: float,
        start: np.ndarray,
        most_steps: int = _MOST_STEPS,
        known: Fit | None = None,
    ) -> Fit:
        """The fit whose ratios come nearest to 1 once they are raised by a share to `spare`."""

        share = _JITTER if tolerance <= FINE else 1.0  # a figure that will be measured again need not be closer

        def evaluate(theta: np.ndarray) -> Step:
            fit = known if known is not None and theta is known.theta else self.at(theta)
            barrier, jitter = _WASTE * fit.mean_time / len(theta), (share * fit.stderrs).clip(0, _MOST_JITTER)
            ratios = fit.ratios * (1 + spare(fit))
            return Step(theta, -fit.mean_time - multipliers(theta) @ (ratios - 1), ratios, barrier, np.inf, jitter, fit)

        self._method.radius = 1.0 if tolerance >= _ROUGH else _LATER_RADIUS
        self.ascents.append(ascend(evaluate, start, self._method, most_steps, tolerance))
        steps = self.ascents[-1].steps
        if tolerance > FINE:
            return min(steps, key=lambda step: step.residual).found
        # A table that is shifted far is no longer the best for its multipliers, so the time itself decides.
        price = _price_of_excess(start, steps[0].found.mean_time)
        return min(steps, key=lambda step: step.found.mean_time + price * max(step.violation, 0)).found

    def refine(self, start: Fit, fresh: Fresh, refits: bool = False) -> Fit:
        """Brings the ratios that fresh paths have found for `start` to 1, less their margins.

        With `refits`, multipliers that a forecast has moved get a new table.
        """
        shares = multipliers(start.theta) / multipliers(start.theta).sum()
        if fresh.excess is None or shares @ fresh.excess > _RESOLVED_STDERRS * shares @ start.stderrs:
            spare = ((fresh.ratios + fresh.margins) / start.ratios).clip(1 / _MOST_LOOSENING, _MOST_TIGHTENING) - 1
            if self._setting.repriced is not None:
                return self._refined_past_cliffs(start, spare)
            return self.solve(lambda _: spare, FINE, start.theta, known=start)
        theta = self._forecast(start, fresh, shares * (_REFITTED_POWER if refits else _SHIFTED_POWER))
        if refits:
            self._refit(theta)
        return self.at(theta)

    def _refit(self, theta: np.ndarray) -> None:
        self._family = self._regression
        self._family = functools.partial(self._shifted, self.at(theta))

    def _refined_past_cliffs(self, start: Fit, spare: np.ndarray) -> Fit:
        """Discrete readings bunch a policy's paths, so shifting a table can move a whole bunch and stall the search.

        A table that is fitted again, where the search has stalled, puts that bunch on its better side.
        """
        price = _price_of_excess(start.theta, start.mean_time)
        promised = start.mean_time + multipliers(start.theta) @ (start.ratios * (1 + spare) - 1)
        theta, found = start.theta, []
        for attempt in range(_REFITS):
            if attempt:
                self._refit(theta)
            fit = self.solve(lambda _: spare, FINE, theta, _MOST_STEPS // 2)
            excess = np.max(fit.ratios * (1 + spare) - _JITTER / 2 * fit.stderrs) - 1
            found.append((fit.mean_time + price * max(excess, 0), fit, self._family))
            if found[-1][0] <= (1 + _STALLED) * promised:
                break
            theta = self.ascents[-1].steps[-1].theta
        _, fit, self._family = min(found, key=lambda one: one[0])
        return fit

    def _forecast(self, start: Fit, fresh: Fresh, powers: np.ndarray) -> np.ndarray:
        """The multipliers for `refine` where there is less room than the training paths can resolve.

        A ratio is the fixed sample's plus an excess that early stops add. A margin falls as the root of that excess.

        A bound that the fixed sample meets with ease is mostly excess, and answers to its own multiplier. That one is
        small, so cutting it would save next to no time, and could raise the ratio far more steeply than any power.
        """
        longest_ratios, barrier = self._setting.longest_ratios, _WASTE * start.mean_time / len(powers)
        offset = fresh.ratios - fresh.excess - longest_ratios(start.theta)
        is_easy = fresh.excess > fresh.ratios / 2

        def evaluate(theta: np.ndarray) -> Step:
            moves = theta - start.theta
            fall = np.exp(-np.where(is_easy, powers.sum() * moves, (powers * ~is_easy) @ moves))
            uppers = longest_ratios(theta) + offset + fall * fresh.excess + fall**0.5 * fresh.margins
            uppers = np.nan_to_num(uppers, nan=UNDEFINED_RATIO).clip(_LEAST_RATIO, _MOST_RATIO)
            return Step(theta, -start.mean_time - multipliers(theta) @ (uppers - 1), uppers, barrier, np.inf)

        self._method.radius = _LATER_RADIUS
        self.ascents.append(ascend(evaluate, start.theta, self._method, 2 * _MOST_STEPS, _FORECAST))
        theta = min(self.ascents[-1].steps, key=lambda step: step.residual).theta
        return np.where(is_easy, np.maximum(theta, start.theta), theta)

    def _regression(self, weights: Weights) -> tuple[Candidate, Tally]:
        candidate, last, limit = self._following(self._setting.candidate(weights)), self._last, None
        is_near = last is not None and np.all(weights.b <= _NEAR_FACTOR * last.weights.b)
        if last is not None and is_near and not (self._is_pruned or self._keeps_values):
            limit = wary(last)
        self._rows, stops = regression.regress(self.training, candidate, self._rows, limit)
        rows = self._rows if self._keeps_values else regression.without_islands(candidate.rule, self._rows)
        candidate = replace(candidate, rule=regression.with_rows(candidate.rule, rows))
        self._last = candidate
        return candidate, self.training.tally(candidate, stops)

    def _following(self, candidate: Candidate) -> Candidate:
        """With the policy for its weights. Another policy takes other paths, so the training paths are made again."""
        if (repriced := self._setting.repriced) is None:
            return candidate
        schedule = repriced(self.training.schedule, candidate.weights, _SAME_PRICES)
        if schedule is not self.training.schedule:
            self.training = self.training.under(schedule)
        return replace(candidate, rule=replace(candidate.rule, schedule=rounded(schedule)))

    def _threshold(self, weights: Weights) -> tuple[Candidate, Tally]:
        """Stops when the whole risk is below a fixed number of steps. It cannot overfit a few, rough posteriors."""
        blank, level = self._setting.blank, _THRESHOLD_SHARE * self._setting.typical / len(weights.a)
        rule = replace(blank, table=np.full_like(blank.table, level), slopes=blank.slopes - 1)
        candidate = self._setting.candidate(weights, rule)
        return candidate, self.training.tally(candidate)

    def _shifted(self, fitted: Fit, weights: Weights) -> tuple[Candidate, Tally]:
        old = fitted.candidate
        rule = shifted(old.rule, old.weights, weights, fitted.losses, fitted.mean_time)
        if (repriced := self._setting.repriced) is None:
            candidate = self._setting.candidate(weights, rule)
            return candidate, self.training.tally(candidate)
        candidate = self._setting.candidate(weights, replace(rule, schedule=repriced(rule.schedule, weights, 0)))
        return candidate, self.training.rolled_out(candidate)
