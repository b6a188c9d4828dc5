"""The problem that boundaries are fitted for: its epochs, its numbers of paths, and how a tally of them is read."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.operating_point import Cost, Points, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.models import contract
from sjde_jax.planning.boundaries.training import Candidate
from sjde_jax.planning.dual import multipliers
from sjde_jax.planning.on_the_design import on_paths
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import Design, KnownDesign, MenuDesign, RandomDesign
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, Boundary, num_cells
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Tally
from sjde_jax.sequential.trials import Simulation, Trials, size_of

TYPICAL_PER_KNOT = 200  # the first knot lies this far below the typical time, where stopping is beyond doubt
LEAST_TRIALS = 256
_RISK_HEADROOM = 4  # the search may raise the usual weights, and the knots must still reach their risks
_WIDENING, _MOST_WIDENING = 4, 20  # of the gaps between epochs, with the square of the time
_TIME_SHARE = 1 / 3  # of a fixed sample's time, which stopping on the readings usually takes
_LEAST_SHARE, _ESTIMATION_SHARE = 0.1, 0.4  # the least first shares of an error and of a loss, over an even one
_TRAINING_PATHS = 2**15
_TRAINING_WORK = 2**30  # floats over all epochs
_COSTLY_PATHS = 2**12  # the most for a model whose posteriors are sampled
_REPEATS = 4  # trials on each path of a random design, since drawing one costs as much as following several
NUMPY_WORK = 2**33  # floats over all steps; NumPy does that much in about the time that compiling would take
_CONTROL_GROWTH = 16  # of the draws from which a verdict knows the fixed sample's figures
_LONGEST_PATHS = 256  # of a random design, for the figures of a fixed sample
_NEVER = -1e30  # a continuation value below every risk


def epoch_times(schedule: Schedule, typical: float, fineness: float, earliest: int) -> np.ndarray:
    """The allowed times, thinned to gaps of about typical / fineness, and to wider ones where few runs last."""
    last, times = int(schedule.max_time), [earliest - 1]
    while (t := times[-1]) < last:
        gap = max(typical, t * min(_WIDENING * (t / typical) ** 2, _MOST_WIDENING)) / fineness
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
    shares: np.ndarray  # of the bounds' multipliers in that fixed sample
    fineness: float
    # With next to no time to spare, figures are measured against the fixed sample's, which are known far better.
    has_control: bool = False
    earliest: int = 1  # at which the readings can have determined all that a stop needs
    # A menu's policy may follow the weights. This then gives a schedule's successor for some weights, or the very same
    # schedule if its prices are within a relative tolerance of them.
    repriced: Callable[[Schedule, Weights, float], Schedule] | None = None

    @functools.cached_property
    def times(self) -> np.ndarray:
        return epoch_times(self.schedule, self.typical, self.fineness, self.earliest)

    @functools.cached_property
    def _usual_weights(self) -> Weights:
        return self.weights(np.log(np.full(len(self.search.bounds.limits), self.typical)))

    @property
    def first_theta(self) -> np.ndarray:
        """With about the fixed sample's shares. Those of the errors come to about the mean time."""
        even, time = 1 / len(self.shares), self.typical * (1 if self.has_control else _TIME_SHARE)
        errors = time * (self.shares + _LEAST_SHARE * even)
        losses = self.typical * np.maximum(self.shares, _ESTIMATION_SHARE * even)
        return np.log(np.where(self.search.bounds.are("error"), errors, losses))

    @functools.cached_property
    def blank(self) -> Boundary:
        """A boundary that never stops. Its knots reach beyond any risk that the usual weights can give."""
        prices, count, first_knot = self._usual_weights.a, len(self.time_weights), self.typical / TYPICAL_PER_KNOT
        largest_risk = _RISK_HEADROOM * count * max(float(prices.max()), self.typical)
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
        """That a path lasts."""
        if self.has_control:
            return len(self.times)
        return int(np.searchsorted(self.times, _TIME_SHARE * self.typical)) + 2

    @property
    def training_trials(self) -> int:
        evaluator, count = self.search.evaluator, len(self.time_weights)
        if not contract.traits(evaluator.model).has_cheap_draws:
            return min(evaluator.sampling.num_draws // 2, _COSTLY_PATHS // count)
        return max(int(min(_TRAINING_WORK / self.work / len(self.times), _TRAINING_PATHS / count)), LEAST_TRIALS)

    def weights(self, theta: np.ndarray) -> Weights:
        return rounded(self.search.bounds.directions().weights(multipliers(theta)))

    def candidate(self, weights: Weights, rule: Boundary | None = None) -> Candidate:
        rule = replace(rule or self.blank, prices=weights.a)
        return Candidate(rule, weights, rounded(self.procedure.filter.pinned), self.procedure.form)

    def simulation(self, trial_steps: float, always_pools: bool = False) -> Simulation:
        """For so many steps of trials in all."""
        mesh, is_small = self.search.evaluator.sampling.mesh, trial_steps * self.work < NUMPY_WORK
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
        """On a fixed sample of max_time. A menu's options are taken in turn, which a policy should beat."""
        design = self.design.in_turn() if isinstance(self.design, MenuDesign) else self.design
        if isinstance(design, KnownDesign):
            information = design.information(self.search.evaluator.model, design.max_time)
            return self.search.on(information=information)
        paths = on_paths(self.search, cast(RandomDesign, self.design), self.schedule, _LONGEST_PATHS)
        return paths.at(self.design.max_time)

    def ratios(self, points: Points, weights: Weights) -> np.ndarray:
        """Achieved over target, for each bound."""
        return self.search.bounds.read(summarise(points, weights, 1, self.procedure.needs_means))[0]

    def longest_ratios(self, theta: np.ndarray) -> np.ndarray:
        """Those of a fixed sample of max_time, on draws that are the same every time."""
        weights = self.weights(theta)
        return self.ratios(self.longest.evaluator.points(weights), weights)
