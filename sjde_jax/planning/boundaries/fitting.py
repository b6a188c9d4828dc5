"""Boundaries that just meet their bounds on training paths. The multipliers are in steps: what each bound costs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.operating_point import Cost, Points, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.models import contract
from sjde_jax.planning.boundaries import regression
from sjde_jax.planning.boundaries.training import Candidate, Training
from sjde_jax.planning.dual import Ascent, Broyden, Step, ascend, multipliers
from sjde_jax.planning.on_the_design import on_paths
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design, KnownDesign, RandomDesign
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, Boundary, num_cells
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Tally
from sjde_jax.sequential.trials import Simulation, Trials, size_of

TYPICAL_PER_KNOT = 200  # the first knot lies this far below the typical time, where stopping is beyond doubt
_TRAINING_PATHS = 2**15
_TRAINING_WORK = 2**30  # floats over all epochs
_LEAST_TRIALS = 256
_ROUGH_PATHS = 2**12  # on which the search first comes near
_COSTLY_PATHS = 2**12  # the most for a model whose posteriors are sampled
_REPEATS = 4  # trials on each path of a random design, since drawing one costs as much as following several
_NUMPY_WORK = 2**33
_CONTROL_GROWTH = 16  # of the draws from which a verdict knows the fixed sample's figures
_NEVER = -1e30  # a continuation value below every risk
_LONGEST_PATHS = 256
_WASTE = 0.001  # the share of the time that may go on bounds that are slack
_JITTER, _MOST_JITTER = 0.25, 0.05  # of a standard error on the training paths: how far refitting alone moves a figure
_LATER_RADIUS = 0.3  # in log multipliers, once the search has come near
_MOST_CORRECTION = 2.0  # by which fresh paths may loosen an aim; they may tighten it far more
_STRICTNESS = 4  # a broken bound costs another verdict, and a slack one only a little time
_ROUGH, _NEAR, _FINE = 0.03, 0.025, 0.002  # tolerances, as shares of a bound
_MOST_STEPS, _REFITS = 20, 3
_DEEP_RISK, _DEEP_STEPS, _DEEP_TIME = (
    6.0,
    0.4,
    0.7,
)  # a path that would stop with such handicaps need not be followed further
_FIRST_SLOPES = {True: 0.8, False: 0.5}  # of the log of an error, and of a loss, against the log of its multiplier
_ESTIMATION_SHARE = 0.4  # of an error bound's first multiplier
_THRESHOLD_SHARE = 1 / 8  # of the typical time, over J; the multipliers' scale makes up for any other choice


class Fit(NamedTuple):
    """A boundary, and what it did on some paths."""

    theta: np.ndarray  # log multipliers
    candidate: Candidate
    ratios: np.ndarray  # achieved over target
    stderrs: np.ndarray
    mean_time: float
    losses: Array  # E_i[loss 1{d = i}]


def epoch_times(schedule: Schedule, typical: float, fineness: float) -> np.ndarray:
    """The allowed times, thinned to gaps of about typical / fineness, and to wider ones where few runs last."""
    last, times, most_widening = int(schedule.max_time), [0], 20
    while (t := times[-1]) < last:
        gap = max(typical, t * min(4 * (t / typical) ** 2, most_widening)) / fineness
        times.append(int(schedule.next_look(min(t + max(int(gap + (t > typical)), 1), last))))
    return np.array(times[1:], np.int32)


@dataclasses.dataclass(frozen=True)
class Setting:
    """The problem that boundaries are fitted for."""

    search: Search
    design: Design
    schedule: Schedule
    time_weights: np.ndarray
    typical: float  # about the time of a fixed sample, which sets the size of everything else
    fineness: float
    # With next to no time to spare, figures are measured against the fixed sample's, which are known far better.
    has_control: bool = False

    @functools.cached_property
    def times(self) -> np.ndarray:
        return epoch_times(self.schedule, self.typical, self.fineness)

    @functools.cached_property
    def _usual_weights(self) -> Weights:
        return self.weights(np.log(np.full(len(self.search.bounds.limits), self.typical)))

    @functools.cached_property
    def blank(self) -> Boundary:
        """A boundary that never stops. Its knots reach beyond any risk that the usual weights can give."""
        prices, count, first_knot = self._usual_weights.a, len(self.time_weights), self.typical / TYPICAL_PER_KNOT
        largest_risk = 4 * count * max(float(prices.max()), self.typical)
        shape = len(self.times), num_cells(count), int(np.log(largest_risk / first_knot) / KNOT_SPACING) + 3
        looks = None if self.schedule.looks is None else self.times
        arrays = np.array(first_knot), np.full(shape, _NEVER), np.zeros(shape[:2]), np.zeros(())
        return rounded(Boundary(self.schedule, prices, self.time_weights, self.times, *arrays, looks))

    @functools.cached_property
    def procedure(self) -> Procedure:
        return Procedure.of(self.search.evaluator.model, self._usual_weights, self.blank, self.design.max_time)

    @functools.cached_property
    def work(self) -> float:
        """Floats for one step of one trial."""
        return len(self.time_weights) * size_of(self.procedure, self.design, 0).working

    @property
    def typical_epochs(self) -> float:
        """That a path lasts: stopping on the readings takes about a third of a fixed sample."""
        return len(self.times) if self.has_control else int(np.searchsorted(self.times, self.typical / 3)) + 2

    @property
    def training_trials(self) -> int:
        evaluator, count = self.search.evaluator, len(self.time_weights)
        if not contract.traits(evaluator.model).has_cheap_draws:
            return min(evaluator.sampling.num_draws // 2, _COSTLY_PATHS // count)
        return max(int(min(_TRAINING_WORK / self.work / len(self.times), _TRAINING_PATHS / count)), _LEAST_TRIALS)

    def weights(self, theta: np.ndarray) -> Weights:
        return rounded(self.search.bounds.directions().weights(multipliers(theta)))

    def candidate(self, weights: Weights, rule: Boundary | None = None) -> Candidate:
        rule = replace(rule or self.blank, prices=weights.a)
        return Candidate(rule, weights, rounded(self.procedure.filter.pinned), self.procedure.form)

    def simulation(self, trial_steps: float, always_pools: bool = False) -> Simulation:
        """For so many steps of trials in all."""
        mesh, is_small = self.search.evaluator.sampling.mesh, trial_steps * self.work < _NUMPY_WORK
        repeats = _REPEATS if isinstance(self.design, RandomDesign) else 1
        options = {"mesh": mesh, "is_small": is_small, "repeats": repeats, "always_pools": always_pools}
        return Simulation(self.procedure, self.design, self.times, **options)

    def job(self, simulation: Simulation, candidate: Candidate | None) -> Trials:
        """On fresh paths."""
        changes = {} if candidate is None else {"rule": candidate.rule, "weights": candidate.weights}
        return simulation.job_for(self.search.evaluator.fresh_seed(), **changes)

    def cost(self, tally: Tally, weights: Weights, fixed_sample: Callable[[], Tally], is_fresh: bool) -> Cost:
        """`fixed_sample` gives the tally of the same paths at max_time."""
        model = self.search.evaluator.model
        points = tally.points(contract.traits(model).has_exact_posteriors)
        if self.has_control:
            longest, control = self.longest.evaluator, fixed_sample().points()
            known = longest.fresh_points(weights, _CONTROL_GROWTH) if is_fresh else longest.points(weights)
            groups = len(points.decision_probs)
            spread = np.sqrt((groups - 1) / (REPLICATES - 1))  # so that they keep their error among more groups
            probs, costs = [np.resize(x.mean(0) + spread * (x - x.mean(0)), points[0].shape) for x in known[:2]]
            points = Points(points[0] - control[0] + probs, points[1] - control[1] + costs, points.tilted)
        draws, cross_terms = round(tally.counts.mean()), is_fresh or self.procedure.needs_means
        return rounded(summarise(points, weights, draws, cross_terms, contract.error_loss(model)))

    @functools.cached_property
    def longest(self) -> Search:
        """On a fixed sample of max_time."""
        if isinstance(self.design, KnownDesign):
            return self.search.on(
                information=self.design.information(self.search.evaluator.model, self.design.max_time)
            )
        return on_paths(self.search, cast(RandomDesign, self.design), self.schedule, _LONGEST_PATHS).at(
            self.design.max_time
        )


def _wary(rule: Boundary, prices_estimates: bool) -> Boundary:
    """A rule that goes on wherever that of any nearby weights might."""
    table, gaps = rule.table, np.diff(rule.times, append=rule.times[-1])[:, None, None]
    if prices_estimates:  # which set a time, not a level of risk
        table = np.minimum(table, table[np.searchsorted(rule.times, _DEEP_TIME * rule.times - 1)])
    return rounded(replace(rule, prices=_DEEP_RISK * rule.prices, table=table - _DEEP_STEPS * gaps))


class Fitter:
    """Moves the multipliers of a family of boundaries, which gets simpler as the search closes in."""

    def __init__(self, setting: Setting, start: np.ndarray | None, keeps_values: bool = False) -> None:
        """With `keeps_values` the table is left as fitted, for the value function's sake, not the rule's."""
        self._setting, self._keeps_values, search = setting, keeps_values, setting.search
        is_error, traits = search.bounds.are("error"), contract.traits(search.evaluator.model)
        self._method = Broyden(-np.diag([_FIRST_SLOPES[flag] for flag in is_error]))
        self.ascents, self._is_pruned = list[Ascent](), False
        if start is None:
            start = np.log(setting.typical / len(is_error) * np.where(is_error, 1, _ESTIMATION_SHARE))
        count, hypotheses = setting.training_trials, len(setting.time_weights)
        rough = min(count, max(_ROUGH_PATHS // hypotheses, _LEAST_TRIALS))
        simulation = setting.simulation(0 if traits.has_cheap_draws else np.inf)
        self.training = Training(simulation, setting.job(simulation, None), rough, setting.times)
        self._rows = regression.first_guess(setting.blank, setting.typical)
        self._limit: Candidate | None = None
        self._family = self._regression if traits.has_cheap_draws else self._threshold
        self.fit = self.solve(lambda _: 0, _ROUGH, start)
        if count > rough:
            self._is_pruned = not setting.has_control
            job = setting.job(simulation, self._limit if self._is_pruned else None)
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
        ratios, stderrs = np.nan_to_num(ratios, nan=3).clip(1e-3, 1e30), np.nan_to_num(stderrs, nan=1)
        return Fit(
            theta,
            candidate,
            ratios,
            stderrs,
            float(tally.time(setting.time_weights)[0]),
            cost.estimation_costs.diagonal(),
        )

    def solve(
        self,
        spare: Callable[[Fit], Scalar],
        tolerance: float,
        start: np.ndarray,
        most_steps: int = _MOST_STEPS,
        known: Fit | None = None,
    ) -> Fit:
        """The fit whose ratios come nearest to 1 once they are raised by a share to `spare`."""

        share = _JITTER if tolerance <= _FINE else 1.0  # a figure that will be measured again need not be closer

        def evaluate(theta: np.ndarray) -> Step:
            fit = known if known is not None and theta is known.theta else self.at(theta)
            barrier, jitter = _WASTE * fit.mean_time / len(theta), (share * fit.stderrs).clip(0, _MOST_JITTER)
            ratios = fit.ratios * (1 + spare(fit))
            return Step(theta, -fit.mean_time - multipliers(theta) @ (ratios - 1), ratios, barrier, np.inf, jitter, fit)

        self._method.radius = 1.0 if tolerance >= _ROUGH else _LATER_RADIUS
        self.ascents.append(ascend(evaluate, start, self._method, most_steps, tolerance))
        strictness = _STRICTNESS * (tolerance <= _FINE)
        return min(self.ascents[-1].steps, key=lambda step: step.residual + strictness * max(step.violation, 0)).found

    def refitted(self, theta: np.ndarray) -> Fit:
        """With a new table, for multipliers that have moved far from those of the last."""
        self._family = self._regression
        self._family = functools.partial(self._shifted, self.at(theta))
        return self.at(theta)

    def refine(self, start: Fit, uppers: np.ndarray) -> Fit:
        """`uppers` are what the ratios of `start` have been found to be at most. They are brought to 1."""
        spare = (uppers / start.ratios).clip(1 / _MOST_CORRECTION, _MOST_CORRECTION**4) - 1

        def shrinking(fit: Fit) -> np.ndarray:
            """Against a control, all the errors of measurement vanish as the rule nears the fixed sample."""
            return spare * (fit.stderrs / start.stderrs).clip(0, 1)

        return self.solve(shrinking if self._setting.has_control else lambda _: spare, _FINE, start.theta, known=start)

    def _regression(self, weights: Weights) -> tuple[Candidate, Tally]:
        candidate, limit = self._setting.candidate(weights), None if self._is_pruned else self._limit
        self._rows, stops = regression.regress(self.training, candidate, self._rows, limit)
        rows = self._rows if self._keeps_values else regression.without_islands(candidate.rule, self._rows)
        candidate = replace(candidate, rule=regression.with_rows(candidate.rule, rows))
        self._limit = replace(candidate, rule=_wary(candidate.rule, bool(weights.b.any())))
        return candidate, self.training.tally(candidate, stops)

    def _threshold(self, weights: Weights) -> tuple[Candidate, Tally]:
        """Stops when the whole risk is below a fixed number of steps. It cannot overfit a few, rough posteriors."""
        blank, level = self._setting.blank, _THRESHOLD_SHARE * self._setting.typical / len(weights.a)
        rule = replace(blank, table=np.full_like(blank.table, level), slopes=blank.slopes - 1)
        candidate = self._setting.candidate(weights, rule)
        return candidate, self.training.tally(candidate)

    def _shifted(self, fitted: Fit, weights: Weights) -> tuple[Candidate, Tally]:
        """A fitted table for nearby weights, without the noise of a new fit. Errors' prices move it by themselves."""
        rule, count, times = fitted.candidate.rule, len(fitted.losses), self._setting.times
        old, new, cells = fitted.candidate.weights.b.diagonal(), weights.b.diagonal(), rule.table.shape[1]

        def by_cell(values: np.ndarray) -> np.ndarray:
            return np.repeat(values, cells // count) if cells >= count else values.mean(keepdims=True)

        saving = count * fitted.losses / fitted.mean_time * (new - old)  # by one more step, since a loss falls as 1 / t
        table = rule.table - (np.diff(times, append=times[-1])[:, None] * by_cell(saving))[..., None]
        slopes = rule.slopes * by_cell(np.where(new > 0, old / new, 1))  # s grows with b, which is no news
        candidate = self._setting.candidate(weights, rounded(replace(rule, table=table, slopes=slopes)))
        return candidate, self.training.tally(candidate)
