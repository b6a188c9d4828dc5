"""The dual of an exact plan: its horizon, and the ascent on coarse looks and then on all of them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.pytree import replace
from sjde_jax.decision.weights import Weights, error_probs
from sjde_jax.models.base import Model
from sjde_jax.models.sums import Range, SumLaw, sum_law_of
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.dual import DEFAULT_STEPS, Ascent, Evaluate, Method, Step, ascend, bfgs, multipliers
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import Achieved, Induced, achieved_by, induct, risks_of, stops_of, survival
from sjde_jax.planning.exact.lattice import Lattice
from sjde_jax.planning.exact.looks import FINENESSES, UsefulLooks
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.tables import in_points, windows_of
from sjde_jax.planning.problem import PlanningProblem
from sjde_jax.sequential.designs import Design, KnownDesign
from sjde_jax.sequential.rules.on_the_sum import GO_ON

AIM, TOLERANCE = 1 - 2e-5, 1e-5  # for each ratio, so that the ascent ends within every bound
_ROUGH_TOLERANCE = 5e-3
_COARSE_FINENESS = 6
_MOST_NODES = 2**20  # a search on more would take longer than one by simulation
_FIRST_HORIZON, _DOUBLINGS = 4, 12  # in fixed sample sizes
_LATE_RISK = 2e-5  # of the mean time, may be left to the paths that reach a horizon before max_time
_WINDOW_TAIL = 0.02  # a window reaches about two deviations beyond where the coarse rule goes on
_TAIL = 1e-9  # of the least bound on an error
# Where time or an error is free, the rule should still stop once it is sure, and decide sensibly.
_LEAST_TIME_WEIGHT, _LEAST_PRICE = 1e-7, 1e-9
_BARRIER, _ROUNDING = 1e-7, 1e-8  # in steps, as shares of the typical time
_FIRST_MULTIPLIERS = 0.3  # together, as a share of the fixed sample size
_DITHER = 0.01  # tilts the price of time across each look, to part the paths where all of them tie


def law_for(model: Model, design: Design) -> SumLaw | None:
    """On the host, if the problem can be solved exactly."""
    return sum_law_of(to_host(model)) if isinstance(design, KnownDesign) else None


def tail_for(bounds: Bounds) -> float:
    return _TAIL * max(bounds.limits[bounds.are("error")].min(initial=1), 1e-100)


def until_beyond(longest: float) -> Method:
    """BFGS, until the dual exceeds the time of the longest rule, which proves that none meets the bounds."""

    def method(evaluate: Evaluate, start: np.ndarray) -> Iterator[Step]:
        for step in bfgs(evaluate, start):
            yield step
            if -step.loss > longest:
                return

    return method


def _longest(lattice: Lattice) -> float:
    """Every rule on these looks takes no longer than the last of them."""
    return lattice.times[-1] * (1 + TOLERANCE)


class Found(NamedTuple):
    """The best rule at some multipliers."""

    weights: Weights
    rows: list[Row]
    mean_time: float
    least_time: float  # under any hypothesis whose time counts
    is_cramped: bool


class Solved(NamedTuple):
    lattice: Lattice
    ascent: Ascent

    @property
    def dual(self) -> float:
        return -self.ascent.highest.loss

    @property
    def is_infeasible(self) -> bool:
        return self.dual > _longest(self.lattice)


class Solver:
    def __init__(self, problem: PlanningProblem, law: SumLaw, bounds: Bounds) -> None:
        """`bounds` are the problem's, or at stated values, those of any atoms."""
        self.model, self.law, self.design, self.schedule = to_host(problem.model), law, problem.design, problem.schedule
        self.bounds, self.stated, self.tick = bounds, bounds.directions().stated, problem.search.evaluator.tick
        self.time_weights = np.r_[problem.time_weights, np.zeros(len(self.stated.points) if self.stated else 0)]
        self.typical, shares = problem.guess.time, problem.guess.optimum.theta  # of the fixed sample that would do
        if len(shares) != len(bounds):
            shares = np.log(bounds.sizes / bounds.sizes.sum())
        self.first_theta = np.maximum(shares, -5) + np.log(_FIRST_MULTIPLIERS * self.typical)
        self.dither, self.ascents = 0.0, list[Ascent]()
        self.useful_looks = UsefulLooks.of(law, self.design, self.schedule)

    def _lattice(self, horizon: float, fineness: int, mean_time: float, coarse: Solved | None = None) -> Lattice:
        times, exposures = self.useful_looks.thinned(horizon, fineness, mean_time)
        extent = GridExtent(self.law, exposures, tail_for(self.bounds), stated=self.stated)
        if coarse is not None:
            extent = extent._replace(windows=_windows_around(coarse, extent.exposures))
        return Lattice(self.model, times, extent)

    def weights_at(self, theta: np.ndarray) -> Weights:
        weights = self.bounds.directions().weights(multipliers(theta))
        return replace(weights, a=np.maximum(weights.a, _LEAST_PRICE * self.typical))

    def _step_costs(self, lattice: Lattice, times: np.ndarray, dither: float = 0) -> np.ndarray:
        """Of going on from each node, where the looks cost these times, and the one after the last comes last."""
        step_costs = (self.time_weights + _LEAST_TIME_WEIGHT) @ lattice.masses * lattice.at_nodes(np.diff(times))
        if dither:
            step_costs *= 1 + dither * np.concatenate([np.linspace(-1, 1, int(size)) for size in lattice.grids.sizes])
        return np.where(lattice.at_nodes(times[1:] < np.inf), step_costs, np.inf)

    def evaluator(self, lattice: Lattice, aims: np.ndarray | float) -> Evaluate:
        times, dither = np.r_[lattice.times, np.inf], self.dither
        step_costs, directions = self._step_costs(lattice, times, dither), self.bounds.directions()
        surcharge = (step_costs - self._step_costs(lattice, times))[: lattice.looks[-1].start]
        barrier = _BARRIER * self.typical

        def evaluate(theta: np.ndarray) -> Step:
            self.tick()
            weights = self.weights_at(theta)
            stopping = lattice.stopping(weights)
            induced = induct(lattice, stopping, weights, step_costs)
            achieved = achieved_by(lattice, stops_of(lattice, induced.shares), lattice.masses, stopping.losses)
            ratios, w = directions.costs(*self.split(achieved)) / aims, multipliers(theta)
            mean_time = float(achieved.times @ self.time_weights)
            priced = mean_time + _LEAST_TIME_WEIGHT * achieved.times.sum()
            if dither:
                goes_on = induced.shares[GO_ON]
                priced += (survival(lattice, goes_on) * goes_on)[: len(surcharge)] @ surcharge
            loss = w @ (aims * (1 - ratios)) - priced - barrier * theta.sum()
            noise = _ROUNDING * (self.typical + w.sum())
            least_time = achieved.times[self.time_weights > 0].min()
            found = Found(weights, induced.rows, mean_time, least_time, induced.is_cramped)
            return Step(theta, loss, ratios, barrier, noise, found=found)

        return evaluate

    def split(self, achieved: Achieved) -> tuple[np.ndarray, np.ndarray, Any]:
        """The priors' operating point, and the errors at any stated values."""
        count, (probs, costs, _) = self.model.num_hypotheses, achieved
        return probs[:count], costs, self.stated and error_probs(probs[count:], np.array(self.stated.hypotheses))

    def method(self, lattice: Lattice) -> Method:
        return until_beyond(_longest(lattice))

    def ascend(self, lattice: Lattice, theta: np.ndarray, tolerance: float) -> Solved:
        self.ascents.append(ascend(self.evaluator(lattice, AIM), theta, self.method(lattice), DEFAULT_STEPS, tolerance))
        return Solved(lattice, self.ascents[-1])

    def solve(self, theta: np.ndarray) -> Solved | None:
        """None if no lattice fits."""
        if not self.useful_looks.exposures[-1] > 0 or (coarse := self._coarse(theta)) is None:
            return None
        if coarse.is_infeasible:
            return coarse
        for guide in (coarse, None):
            if (lattice := self._finest(_horizon(coarse), coarse, guide)) is None:
                return None
            solved = self.ascend(lattice, coarse.ascent.best.theta, TOLERANCE)
            if not solved.ascent.best.found.is_cramped:
                break
        if solved.ascent.best.residual > TOLERANCE and not self.law.is_lattice and not solved.is_infeasible:
            self.dither = _DITHER
            return self.ascend(solved.lattice, solved.ascent.best.theta, TOLERANCE)
        return solved

    def _finest(self, horizon: float, known: Solved, guide: Solved | None) -> Lattice | None:
        mean_time = known.ascent.best.found.least_time
        lattices = (self._lattice(horizon, fineness, mean_time, guide) for fineness in FINENESSES)
        return next((one for one in lattices if one.fits(_MOST_NODES)), None)

    def _coarse(self, theta: np.ndarray) -> Solved | None:
        """With a horizon so late that hardly any risk is left to it."""
        for doubling in range(_DOUBLINGS + 1):
            horizon = _FIRST_HORIZON * self.typical * 2**doubling if doubling < _DOUBLINGS else np.inf
            lattice = self._lattice(horizon, _COARSE_FINENESS, self.typical / 4)
            if not lattice.fits(_MOST_NODES):
                return None
            solved = self.ascend(lattice, theta, _ROUGH_TOLERANCE)
            if lattice.times[-1] == self.useful_looks.times[-1]:
                break
            if not solved.is_infeasible:
                theta = solved.ascent.best.theta
                if self._late_risk(solved) <= _LATE_RISK * solved.ascent.best.found.mean_time:
                    break
        return solved

    def _induced(self, lattice: Lattice, weights: Weights, times: np.ndarray) -> Induced:
        return induct(lattice, lattice.stopping(weights), weights, self._step_costs(lattice, times))

    def _late_risk(self, solved: Solved) -> float:
        lattice, weights = solved.lattice, solved.ascent.best.found.weights
        stops = stops_of(lattice, self._induced(lattice, weights, np.r_[lattice.times, np.inf]).shares)
        return float((stops * risks_of(lattice, lattice.stopping(weights), weights))[:, lattice.looks[-1]].sum())

    def lower_bound(self, solved: Solved) -> float:
        """The horizon is put off until what lies beyond it no longer loosens the bound."""
        theta = solved.ascent.highest.theta
        lattice, best = solved.lattice, self._relaxed_dual(solved.lattice, theta)
        for _ in range(_DOUBLINGS):
            if best >= (1 - 2 * _LATE_RISK) * solved.dual or lattice.times[-1] == self.useful_looks.times[-1]:
                break
            if (later := self._finest(2 * lattice.times[-1], solved, solved)) is None:
                break
            if (value := self._relaxed_dual(lattice := later, theta)) <= (1 + _LATE_RISK) * best:
                break
            best = value
        return best

    def _relaxed_dual(self, lattice: Lattice, theta: np.ndarray) -> float:
        """A stop at a look that was left out gets the next one's data at its own price, and after the last no risk."""
        earliest = self.useful_looks.earliest(lattice.times)
        value = earliest[0] + self._induced(lattice, self.weights_at(theta), earliest).value
        floors = _LEAST_TIME_WEIGHT * len(self.time_weights) * lattice.times[-1]
        return float(max(value - multipliers(theta).sum() - floors, earliest[0]))


def _horizon(coarse: Solved) -> float:
    """Where the coarse rule always stops by some look, one that may go on in shorter steps stops not much later."""
    times, rows = coarse.lattice.times, coarse.ascent.best.found.rows
    last = max((k for k, row in enumerate(rows) if GO_ON in row.actions), default=-1)
    return times[min(last + _COARSE_FINENESS, len(times) - 1)]


def _windows_around(coarse: Solved, exposures: np.ndarray) -> Range:
    """From where the coarse rule goes on at the looks before and after, or else did last."""
    law, known = coarse.lattice.law, coarse.lattice.extent.exposures
    ends = windows_of(in_points(coarse.lattice, coarse.ascent.best.found.rows))
    is_open = ~np.isnan(ends[0])
    low, high = (
        np.r_[outer, law.x_at(end, known)[is_open]] for end, outer in zip(ends, (-np.inf, np.inf), strict=True)
    )
    before = np.searchsorted(known[is_open], exposures, "right")
    after = np.minimum(before + 1, len(low) - 1)
    xs = np.minimum(low[before], low[after]), np.maximum(high[before], high[after])
    return law.span(exposures, _WINDOW_TAIL, xs)
