"""The exact plan for two arms' errors at stated values: its dual, its calibration and its verdict."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded, to_host
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.decision.weights import error_probs
from sjde_jax.models.sums import pair_law_of
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.calibration import calibrate
from sjde_jax.planning.dual import DEFAULT_STEPS, Ascent, Step, ascend, bfgs, multipliers
from sjde_jax.planning.exact.looks import FINENESSES, UsefulLooks
from sjde_jax.planning.exact.pairs import PairFigures, PairLattice
from sjde_jax.planning.exact.solver import until_beyond
from sjde_jax.planning.exact.tables import looks_read
from sjde_jax.planning.exact.verdict import computed_cost, computed_verdict
from sjde_jax.planning.problem import PlanningProblem, Solution
from sjde_jax.planning.worst_case.figures import at_peaks, with_stated
from sjde_jax.sequential.designs import KnownDesign
from sjde_jax.sequential.rules.on_two_sums import PairBoundary

# In deviations. Between atoms an error then rises by under 1%, and a parabola through the checks finds its peak.
_ATOM_SPACING, _CHECKS_PER_GAP = 0.8, 4
_DOUBT = 5e-5  # of each figure, for that parabola and for the priors' quadrature
_LEFT_OUT = 1e-5  # of the least bound
# In all. Where no prior goes, a rule should still stop once it is sure, and the multipliers there stay within reach.
_STATED_TIME_WEIGHT = 1e-3
_FIRST_MULTIPLIERS, _BARRIER, _ROUNDING = 0.3, 1e-5, 1e-8  # as shares of the fixed sample size
_TOLERANCE, _CALIBRATION_STEPS = 1e-3, 30  # one node of an early look can move an error by more than the first


class _Found(NamedTuple):
    figures: PairFigures
    mean_time: float
    worst: np.ndarray  # for each bound, the largest error that it answers for, over its limit


class PairSolver:
    """Making one finds the dual's maximum."""

    def __init__(self, problem: PlanningProblem, lattice: PairLattice, looks: UsefulLooks) -> None:
        self._problem, self._lattice, self._looks, layout = problem, lattice, looks, lattice.layout
        self._bounds = Bounds(problem.search.bounds.targets, layout.count, layout)
        self._prices, self._typical = self._bounds.directions().a, problem.guess.time
        atoms = len(layout.atoms)
        self._time_weights = np.r_[problem.time_weights, np.full(atoms, _STATED_TIME_WEIGHT / atoms)]
        self._longest = lattice.times[-1] * self._time_weights.sum() * (1 + _TOLERANCE)
        start = np.log(_FIRST_MULTIPLIERS * self._typical * self._bounds.sizes / layout.count)
        self._ascent = ascend(self._step, start, until_beyond(self._longest), DEFAULT_STEPS, _TOLERANCE)

    @classmethod
    def of(cls, problem: PlanningProblem) -> "PairSolver | None":
        """None for another kind of problem, or if no lattice fits."""
        law, bounds, design = pair_law_of(to_host(problem.model)), problem.search.bounds, problem.design
        if not (law and bounds.layout and bounds.are("error").all() and isinstance(design, KnownDesign)):
            return None
        looks = UsefulLooks.of(law.arm, design, problem.schedule)
        if not looks.exposures[-1].all():
            return None
        for fineness in FINENESSES:
            some = looks.thinned(np.inf, fineness, problem.guess.time / 2)
            lattice = PairLattice(law, some, bounds.layout, _LEFT_OUT * bounds.limits.min())
            if lattice.fits():
                layout = bounds.layout.with_atoms_for_hats(_ATOM_SPACING, _CHECKS_PER_GAP)
                return cls(problem, dataclasses.replace(lattice, layout=layout), looks)
        return None

    def _induced(self, theta: np.ndarray) -> tuple[list[np.ndarray], float]:
        return self._lattice.induct(multipliers(theta) @ self._prices, self._time_weights, self._lattice.times)

    def _step(self, theta: np.ndarray) -> Step:
        self._problem.search.evaluator.tick()
        lattice, bounds, (actions, value) = self._lattice, self._bounds, self._induced(theta)
        figures, barrier = lattice.figures(actions), _BARRIER * self._typical * bounds.sizes
        errors, peaks = error_probs(figures.decision_probs), at_peaks(lattice.layout, figures.errors)[1]
        ratios = self._prices @ np.r_[errors, figures.errors[: len(lattice.layout.atoms)]]
        worst = np.array([peaks[list(one.rows)].max() if one.rows else errors[one.truth] for one in bounds])
        found = _Found(figures, float(figures.times @ self._problem.time_weights), worst / bounds.limits)
        loss = multipliers(theta).sum() - value - barrier @ theta
        return Step(theta, loss, ratios, barrier, _ROUNDING * (self._typical + multipliers(theta).sum()), found=found)

    @property
    def is_infeasible(self) -> bool:
        return -self._ascent.highest.loss > self._longest

    def lower_bound(self) -> float:
        """A stop at a look that was left out gets the next one's data at its own price."""
        w = multipliers(self._ascent.highest.theta)
        earliest = self._looks.earliest(self._lattice.times)
        value = self._lattice.induct(w @ self._prices, self._problem.time_weights, earliest)[1]
        return float(max(value - w.sum(), earliest[0]))

    def _calibrated(self) -> tuple[Step, list[Ascent]]:
        """Each atom now answers for the peaks beside it, which were higher by about so much at the optimum."""
        optimum, allowed = self._ascent.best, 1 - 2 * UPPER_STDERRS * _DOUBT
        added = optimum.found.worst / allowed - optimum.ratios

        def with_peaks(step: Step) -> Step:
            return step._replace(ratios=step.found.worst / allowed, loss=step.loss - multipliers(step.theta) @ added)

        known = list(map(with_peaks, self._ascent.steps))
        return calibrate(lambda theta: with_peaks(self._step(theta)), known, _TOLERANCE, bfgs, _CALIBRATION_STEPS)

    def solution(self) -> Solution:
        """No simulated rule could do better, so it is the last word even if it is not met."""
        problem, lattice, (step, ascents) = self._problem, self._lattice, self._calibrated()
        actions, (probs, times, errors) = self._induced(step.theta)[0], step.found.figures
        weights = to_host(rounded(self._bounds.directions().weights(multipliers(step.theta))))
        losses, doubts = lattice.losses(to_host(problem.model), actions), _DOUBT * np.minimum(probs, 1 - probs)
        cost = computed_cost(weights, (probs, losses), (doubts + lattice.left_out, _DOUBT * losses))
        layout, peaks = at_peaks(lattice.layout, errors)
        cost = with_stated(cost, layout, peaks, _DOUBT * peaks + lattice.left_out)
        found = computed_verdict(self._bounds, weights, cost, [self._ascent, *ascents])[0]
        rule, stderrs = self._rule(actions), _DOUBT * times
        return Solution(found, rule, np.nan, times, stderrs, stderrs @ problem.time_weights, is_final=True)

    def _rule(self, actions: list[np.ndarray]) -> PairBoundary:
        lattice, schedule, flat = self._lattice, self._problem.schedule, np.concatenate(actions, None)
        starts = np.r_[0, np.flatnonzero(np.diff(flat)) + 1]
        table = (x.astype(np.int32) for x in (lattice.times, lattice.firsts, lattice.sizes, starts, flat[starts]))
        times, firsts, sizes, starts, of_runs = table
        looks = looks_read(times, schedule)
        return rounded(
            PairBoundary(schedule, times, lattice.exposures, firsts, sizes, starts, of_runs, np.zeros(()), looks)
        )
