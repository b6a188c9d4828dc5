"""Boundaries that just meet their bounds on training paths. The multipliers are in steps: what each bound costs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.devices import is_on_cpu
from sjde_jax._core.pytree import replace
from sjde_jax.decision.weights import Weights
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries import regression
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.boundaries.control import Control
from sjde_jax.planning.boundaries.lumps import best_nearby, has_jumps
from sjde_jax.planning.boundaries.setting import LEAST_TRIALS, Setting
from sjde_jax.planning.boundaries.shifting import shifted
from sjde_jax.planning.boundaries.training import Training
from sjde_jax.planning.dual import UNDEFINED_RATIO, Ascent, Broyden, Step, ascend, multipliers, simulated_step
from sjde_jax.sequential.designs import KnownDesign
from sjde_jax.sequential.drivers import NumpyDriver
from sjde_jax.sequential.tally import Tally

_ROUGH_PATHS = 2**12  # on which the search first comes near
_MOST_JITTER = 0.05  # the search gets no closer to a bound than its standard error, or this
_LATER_RADIUS = 0.3  # in log multipliers, once the search has come near
_ROUGH, _ROUGH_STEPS = 0.03, 20  # a tolerance, as a share of a bound, and the most steps to reach it
_FINE, _FINE_STEPS, _FINE_JITTER = 0.001, 16, 0.25  # the same under one table, which adds no noise of its own
# A table that is used so far from its own multipliers, in logs, costs well under 1% of the time. With little room each
# new table asks for higher multipliers again, and a third gains nothing.
_SAME_TABLE, _MOST_TABLES = 0.15, 2
_LATE_RISK = 0.02  # of the mean time; if the paths that reach the horizon still carry so much, it is put off
_HORIZON_GROWTH = 4
_AMPLE_ROOM = 0.15  # with this share of the bounds to spare, control variates no longer narrow the margins
# A path need not be followed beyond where it would stop with its risk so many times as high, with so many steps
# against stopping, and on the table of this share of its time.
_DEEP_RISK, _DEEP_STEPS, _DEEP_TIME = 6.0, 0.4, 0.7
_SAME_PRICES = 0.1  # a policy whose prices change by a smaller share keeps its training paths
_FIRST_SLOPES = {True: 0.8, False: 0.5}  # of the log of an error, and of a loss, against the log of its multiplier
_THRESHOLD_SHARE = 1 / 8  # of the typical time, over J; the multipliers' scale makes up for any other choice

# For log multipliers, a rule and its tally on the training paths.
_Rules = Callable[[np.ndarray], tuple[Candidate, Tally]]


class Fit(NamedTuple):
    """A boundary, and what it did on the training paths."""

    theta: np.ndarray  # log multipliers
    candidate: Candidate
    ratios: np.ndarray  # achieved over target
    stderrs: np.ndarray
    mean_time: float
    late_risk: float  # that the paths which reach the horizon still carry, as a share of the mean time
    # If its paths come in lumps, so that other multipliers would not help: the mean time, with a penalty if it fails.
    lumpy_time: float | None = None


def cautious(candidate: Candidate) -> Candidate:
    """A rule that goes on wherever that of any nearby weights might."""
    rule = candidate.rule
    table, gaps = rule.table, np.diff(rule.times, append=rule.times[-1])[:, None, None]
    if candidate.weights.b.any():  # estimates set a time, not a level of risk
        table = np.minimum(table, table[np.searchsorted(rule.times, _DEEP_TIME * rule.times - 1)])
    rule = replace(rule, error_weights=_DEEP_RISK * rule.error_weights, table=table - _DEEP_STEPS * gaps)
    return replace(candidate, rule=rounded(rule))


class Fitter:
    """Searches for the multipliers, with a new table for each. A few paths give `rough`, and set the horizon."""

    def __init__(
        self, setting: Setting, start: np.ndarray | None, keeps_values: bool = False, *, limit: Candidate | None = None
    ) -> None:
        """With `keeps_values` the table is left as fitted, for the value function's sake, not the rule's.

        The first paths are followed only until `limit` stops them.
        """
        self.setting, self._keeps_values, bounds = setting, keeps_values, setting.problem.search.bounds
        self.method = Broyden(-np.diag([_FIRST_SLOPES[flag] for flag in bounds.are("error")]))
        self.ascents, self._rows = list[Ascent](), regression.first_guess(setting.blank, setting.typical)
        self._last: Candidate | None = None
        self._control: Control | None = None
        self._is_pruned, theta = False, setting.first_theta if start is None else start
        count = min(setting.training_trials, max(_ROUGH_PATHS // setting.paths_per_trial, LEAST_TRIALS))
        while True:  # each turn puts the horizon off, until it is max_time
            # A CPU fits its tables in NumPy, so it gains nothing from compiling the paths, however many there are.
            steps = 0 if is_on_cpu() else setting.training_trials * setting.epochs_until(self.setting.horizon)
            self._simulation = self.setting.simulation(steps if setting.problem.has_cheap_draws else np.inf)
            self._train(count, limit)
            self.method.radius = 1.0
            self.rough = self._solved(self._fitted, theta, _ROUGH, _ROUGH_STEPS, has_margins=False)
            if self.rough.late_risk < _LATE_RISK or self.setting.reaches_max_time:
                break
            self.setting = dataclasses.replace(self.setting, horizon=_HORIZON_GROWTH * self.setting.horizon)
            self._last = None

    def refined(self) -> tuple[Fit, Fit]:
        """A table from all the training paths, and that table moved until it just keeps the verdict's margins.

        A table serves only near the multipliers that it was fitted for, so the two are found in turn.
        """
        self.setting = setting = dataclasses.replace(self.setting, has_control=self._has_little_room())
        if setting.training_trials > self._training.count:
            # Near its floor a loss hardly moves with the time, so a rough rule may stop far too soon to prune by.
            self._is_pruned = not (setting.has_control or self._keeps_values or setting.losses_level_off)
            limit = cautious(self.rough.candidate) if self._is_pruned else None
            self._train(setting.training_trials, limit, self._lifetime(limit) if limit else np.inf)
        if setting.has_control:
            self._control = Control(setting.problem, self._training.ends, setting.procedure.needs_means)
        self.method.radius, moved = _LATER_RADIUS, self.rough
        for _ in range(_MOST_TABLES):
            fit = self.fit_at(moved.theta)
            near = functools.partial(self._near, fit)
            moved = self._solved(near, fit.theta, _FINE, _FINE_STEPS, not self._keeps_values, _FINE_JITTER)
            if np.average((moved.theta - fit.theta) ** 2, weights=multipliers(moved.theta)) < _SAME_TABLE**2:
                break
        is_tabled = setting.repriced is None and setting.problem.has_cheap_draws and not self._keeps_values
        if is_tabled and not setting.procedure.mixture and has_jumps(self.ascents[-1]):
            fit = moved = self._among_lumps(moved)
        return fit, moved

    def _among_lumps(self, fit: Fit) -> Fit:
        def measure(candidate: Candidate) -> Fit:
            return self._measured(fit.theta, candidate, self._training.tally(candidate))

        # A limit may have cut off the very lump that must go on. A control's paths are whole already.
        if self._control is None:
            self._train(self._training.count, None)
        self._last = None
        fit = self.fit_at(fit.theta)
        margins = self.setting.expected_margins(fit.theta, fit.stderrs, fit.mean_time)
        best, cost = best_nearby(fit, measure, margins)
        return best._replace(lumpy_time=cost)

    def fit_at(self, theta: np.ndarray) -> Fit:
        return self._measured(theta, *self._fitted(theta))

    def drop_paths(self) -> None:
        """They are most of a plan's memory."""
        del self._training, self._control

    def _has_little_room(self) -> bool:
        """Whether the fixed sample of max_time may come near the bounds, and so be worth its cost as a control variate.

        A policy has no fixed sample. With rough posteriors or stated values, it is known no better than the paths are.
        """
        setting, problem = self.setting, self.setting.problem
        is_exact = traits_of(problem.model).has_exact_posteriors
        if (
            self._keeps_values
            or setting.schedule.policy
            or setting.procedure.mixture
            or not (setting.reaches_max_time and is_exact)
        ):
            return False
        return problem.scale_at_max_time > 1 - _AMPLE_ROOM

    def _near(self, fit: Fit, theta: np.ndarray) -> tuple[Candidate, Tally]:
        candidate = self.rule_near(fit, theta)
        is_on_kept_paths = self.setting.repriced is None
        return candidate, (self._training.tally if is_on_kept_paths else self._training.rolled_out)(candidate)

    def rule_near(self, fit: Fit, theta: np.ndarray) -> Candidate:
        """For other multipliers, without the noise of a new table."""
        setting, old, weights = self.setting, fit.candidate, self.setting.weights(theta)
        if not setting.problem.has_cheap_draws:
            return setting.candidate(weights, old.rule)
        rule = shifted(old.rule, old.weights, weights, setting.decay)
        if setting.repriced is not None:
            rule = replace(rule, schedule=setting.repriced(rule.schedule, weights, 0))
        return setting.candidate(weights, rule)

    def _train(self, count: int, limit: Candidate | None, lifetime: float = np.inf) -> None:
        setting, seed = self.setting, self.setting.problem.search.evaluator.fresh_seed()
        self._training = Training(
            self._simulation,
            setting.until_horizon(limit),
            seed,
            count,
            setting.training_trials,
            setting.floats_kept,
            lifetime,
        )

    def _lifetime(self, limit: Candidate) -> float:
        """Of the present paths, in epochs, if NumPy holds them."""
        if not isinstance(self._simulation.driver, NumpyDriver):
            return np.inf
        return float(self.setting.times.searchsorted(self._training.under_rule(limit)[0].stops.time, "right").mean())

    def _solved(
        self,
        rule_at: _Rules,
        start: np.ndarray,
        tolerance: float,
        most_steps: int,
        has_margins: bool,
        jitter: float = 1,
    ) -> Fit:
        """The search comes no closer to a bound than `jitter` times its standard error."""

        def evaluate(theta: np.ndarray) -> Step:
            fit = self._measured(theta, *rule_at(theta))
            margins = self.setting.expected_margins(theta, fit.stderrs, fit.mean_time) if has_margins else 0
            jitters, sizes = (jitter * fit.stderrs).clip(0, _MOST_JITTER), self.setting.problem.search.bounds.sizes
            return simulated_step(theta, fit.ratios * (1 + margins), fit, jitters, sizes)

        self.ascents.append(ascend(evaluate, start, self.method, most_steps, tolerance))
        return self.ascents[-1].best.found

    def _measured(self, theta: np.ndarray, candidate: Candidate, tally: Tally) -> Fit:
        setting, search = self.setting, self.setting.problem.search
        search.evaluator.tick()
        ratios, stderrs = search.bounds.read(
            setting.cost(tally, candidate, self._control, setting.procedure.needs_means)
        )
        ratios, stderrs = np.nan_to_num(ratios, nan=UNDEFINED_RATIO), np.nan_to_num(stderrs, nan=1)
        mean_time = float(tally.time(setting.time_weights)[0])
        return Fit(theta, candidate, ratios, stderrs, mean_time, float(tally.mean("late_risk")[0].sum()) / mean_time)

    def _fitted(self, theta: np.ndarray) -> tuple[Candidate, Tally]:
        fit = self._regression if self.setting.problem.has_cheap_draws else self._threshold
        return fit(self.setting.weights(theta))

    def _regression(self, weights: Weights) -> tuple[Candidate, Tally]:
        candidate, last, limit = self._following(self.setting.candidate(weights)), self._last, None
        decay = self.setting.decay
        if last is not None and not (self._is_pruned or self._keeps_values):
            # Paths far inside the stopping region would only bend the fit away from the boundary.
            limit = cautious(self.setting.candidate(weights, shifted(last.rule, last.weights, weights, decay)))
        self._rows, tally = regression.regress(self._training, candidate, self._rows, limit, decay)
        is_known = isinstance(self.setting.problem.design, KnownDesign)
        rows = (
            self._rows
            if self._keeps_values
            else regression.without_islands(candidate.rule, self._rows, is_known, decay)
        )
        self._last = candidate = self.setting.candidate(weights, regression.with_rows(candidate.rule, rows, decay))
        return candidate, tally

    def _following(self, candidate: Candidate) -> Candidate:
        """With the policy for its weights. Another policy takes other paths, so the training paths are made again."""
        if (repriced := self.setting.repriced) is None:
            return candidate
        schedule = repriced(self._training.schedule, candidate.weights, _SAME_PRICES)
        if schedule is not self._training.schedule:
            self._training = self._training.under(schedule)
        return replace(candidate, rule=replace(candidate.rule, schedule=rounded(schedule)))

    def _threshold(self, weights: Weights) -> tuple[Candidate, Tally]:
        """Stops when the whole risk is below a fixed number of steps. It cannot overfit a few, rough posteriors."""
        blank, level = self.setting.blank, _THRESHOLD_SHARE * self.setting.typical / len(weights.a)
        rule = replace(blank, table=np.full_like(blank.table, level), slopes=blank.slopes - 1)
        candidate = self.setting.candidate(weights, rule)
        return candidate, self._training.tally(candidate)
