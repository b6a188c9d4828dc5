"""The search for weights on one evaluator. Its only state is the log of its ascents."""

import functools
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax._core.bracket import first_true
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.decision.weights import Weights, combined_cost, unchecked
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.certificate import PROOF_STDERRS, SPARE_STDERRS, Certificate, verdict_on
from sjde_jax.planning.dual import (
    DEFAULT_STEPS,
    TOLERANCE,
    Ascent,
    Goal,
    Method,
    ascend,
    bfgs,
    history_of,
    multipliers,
    step_on_draws,
)
from sjde_jax.planning.evaluator import Evaluator
from sjde_jax.planning.results import Tuned

_FAINT_BARRIER = 1e-4
_STRONG_BARRIERS = (0.003, 0.03, 0.3)
ESTIMATION_SLACKS = (0.1, 0.003, 3.0)  # relative to the slack sought on error bounds
_RUNG, _RUNGS = 0.002, 2**12  # a ladder of factors on the bounds, in logs
_REPEAT_GROWTH = 8  # of the draws, when a close call is searched again
REPEATED_VERDICT_GROWTH = _REPEAT_GROWTH // 2  # its verdict may then grow half as much as the first might
_MINIMISING_PASSES = 6
_NEGLIGIBLE_ERROR = 1e-18
_NOT_LEAST = (
    "the rule meets every bound, but another may cost less. The least cost may lie at a tie, where only a randomised "
    "rule would do (bound mse_if_correct, not estimation_costs), or max_steps may be too low."
)


class DualOptimum(NamedTuple):
    """The weights under which the bounds are hardest to meet, scaled so that their cost is the scale."""

    theta: np.ndarray
    weights: Weights
    searched_scale: float  # as the search's own draws saw it


class Search(NamedTuple):
    bounds: Bounds
    evaluator: Evaluator
    ascents: list[Ascent]
    method: Method = bfgs
    max_steps: int = DEFAULT_STEPS
    critical: float = UPPER_STDERRS  # the standard errors that its verdict adds

    def on(self, **changes: Any) -> "Search":
        return self._replace(evaluator=self.evaluator.changed(**changes))

    def _goal(self, barrier: Any, use_log: bool = False, factors: Any = 1.0, base: Weights | None = None) -> Goal:
        count = self.evaluator.model.num_hypotheses
        base = unchecked(np.zeros(count), np.zeros((count, count))) if base is None else base
        return Goal(self.bounds.directions(factors), base, use_log, np.broadcast_to(barrier, self.bounds.limits.shape))

    def _ascend(self, goal: Goal, start: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        self.ascents.append(
            ascend(
                functools.partial(step_on_draws, self.evaluator.points, goal),
                start,
                self.method,
                self.max_steps,
                tolerance,
            )
        )
        return np.log(multipliers(self.ascents[-1].best.theta))

    def dual_optimum(
        self, start: np.ndarray | None = None, factors: Any = 1.0, tolerance: float = TOLERANCE
    ) -> DualOptimum:
        count = len(self.bounds.limits)
        goal = self._goal(_FAINT_BARRIER / count, True, factors)
        start = _normalised(np.zeros(count) if start is None else np.maximum(start, -5))
        theta, best = _normalised(self._ascend(goal, start, tolerance)), self.ascents[-1].best
        total = multipliers(best.theta).sum()
        return DualOptimum(
            theta, goal.weights(theta), float(np.exp(total - best.loss - goal.barrier @ best.theta) / total)
        )

    def check(self, weights: Weights, growth: float = 1, whole: bool = False) -> Certificate:
        return Certificate.of(self.bounds, weights, self.evaluator.measure(weights, growth, whole))

    def judge(self, weights: Weights, growth: float = 1) -> Certificate:
        """On the verdict's draws, which are the same every time, and which no search for weights has seen."""
        evaluator = self.evaluator
        return Certificate.of(self.bounds, weights, evaluator.measure(weights, growth, True, evaluator.verdict_seed))

    def is_proof(self, optimum: DualOptimum, checked: Certificate) -> bool:
        """For sampled posteriors the realised cost is only an upper bound, so the search's own must agree."""
        beyond_error = checked.cost.value - PROOF_STDERRS * checked.cost.stderr > 1
        return bool(beyond_error) and (
            traits_of(self.evaluator.model).has_exact_posteriors or optimum.searched_scale > 1
        )

    def centred(self, optimum: DualOptimum, estimation_slack: float, factor: float = 1.0) -> Weights:
        """Weights that leave every bound some slack, mostly on the errors.

        This steers away from a_i = b_ii MMSE_i, where every decision ties and the rule need not meet any bound.
        """
        barrier = np.where(self.bounds.are("error"), 1, estimation_slack)
        goal = self._goal(barrier / barrier.sum(), factors=factor)
        start = np.log((np.exp(optimum.theta) + goal.barrier) / 2 / max(1 - optimum.searched_scale / factor, 1e-3))
        return goal.weights(_normalised(self._ascend(goal, start)))

    def feasible(self, optimum: DualOptimum, checked: Certificate, growth: float) -> Certificate:
        """The first candidate that is sure to meet the bounds, or else the one that comes closest."""
        candidates, only_errors = [checked], self.bounds.are("error").all()
        for slack in ESTIMATION_SLACKS[: 1 if only_errors else None] if optimum.searched_scale < 1 else ():
            if not candidates[-1].would_hold(growth):
                candidates.append(self.check(self.centred(optimum, slack)))
        return min(candidates, key=lambda c: (not c.would_hold(growth), c.worst(SPARE_STDERRS)))

    def _minimise(
        self, wanted: Weights, optimum: DualOptimum, known: Certificate, factors: Any, barrier: float
    ) -> Weights:
        """Weights whose rule has the least cost `wanted` within the bounds times `factors`."""
        # The ascent's accuracy is relative to `unit`, so it repeats until that is the size of the least cost.
        theta, weights, unit = optimum.theta, known.weights, self._cost_of(wanted, known.weights)
        for _ in range(_MINIMISING_PASSES):
            if unit <= _NEGLIGIBLE_ERROR * wanted.a.sum():
                break
            goal = self._goal(barrier, False, factors, unchecked(wanted.a / unit, wanted.b / unit))
            theta = self._ascend(goal, np.clip(theta, -6, 6))
            weights = unchecked(goal.weights(theta).a * unit, goal.weights(theta).b * unit)
            previous, unit = unit, self._cost_of(wanted, weights)
            if unit > previous / 2:
                break
            theta = theta + np.log(previous / max(unit, 1e-30))
        return weights

    def _cost_of(self, wanted: Weights, weights: Weights) -> float:
        cost = self.evaluator.measure(weights, whole=True)
        return float(combined_cost(wanted, cost.decision_probs, cost.estimation_costs))

    def least(
        self, wanted: Weights, optimum: DualOptimum, known: Certificate, growth: float
    ) -> tuple[Certificate, bool]:
        """A rule just inside the bounds, measured on `growth` times the draws, and whether its cost is the least."""
        wanted, factors = to_host(wanted), np.full(len(self.bounds.limits), 1 - 2 * TOLERANCE)
        for _ in range(4):  # back off from the bounds that fresh draws find too near
            best = self.check(self._minimise(wanted, optimum, known, factors, _FAINT_BARRIER), growth, whole=True)
            if best.worst(UPPER_STDERRS + SPARE_STDERRS) <= 1:
                return best, True
            upper = np.nan_to_num(best.ratios + (UPPER_STDERRS + 2 * SPARE_STDERRS) * best.stderrs + TOLERANCE)
            factors = factors / np.clip(upper, 1, 1.25)
        # A stronger barrier keeps the weights off a tie.
        tried = [self.check(self._minimise(wanted, optimum, known, 1.0, barrier)) for barrier in _STRONG_BARRIERS]
        within = [c for c in (known, *tried) if c.would_hold(growth)]
        return min(within, key=lambda c: self._cost_of(wanted, c.weights), default=best), not within

    def relaxation(self, optimum: DualOptimum, proof: Certificate) -> tuple[float, float]:
        """The factor by which bounds proved impossible must be relaxed, and its error."""
        scale, stderr = proof.value_and_stderr
        if not self.bounds.are("mse_if_correct").any():
            return scale, stderr
        # A conditional bound enters the weights, so the factor is a root. It is at least the scale.

        def is_enough(rung: int) -> bool:
            relaxed = self.dual_optimum(optimum.theta, scale * np.exp(_RUNG * rung))
            return not self.is_proof(relaxed, self.check(relaxed.weights))

        factor = scale * np.exp(_RUNG * (first_true(is_enough, _RUNGS, _RUNGS // 32)[0] - 1))
        return factor, float(np.hypot(stderr, _RUNG * factor))

    def result(self, outcome: str, reason: str, candidate: Certificate, scale: tuple[float, float]) -> Tuned:
        stderr = float(np.hypot(scale[1], TOLERANCE * scale[0]))  # the ascent stops a little short of the maximum
        weights, cost = to_device(candidate.weights), rounded(candidate.cost)
        return Tuned(
            outcome, reason, weights, cost, float(scale[0]), stderr, self.bounds.targets, history_of(self.ascents)
        )

    def impossible(self, optimum: DualOptimum, proof: Certificate) -> Tuned:
        scale = self.relaxation(optimum, proof)
        reason = f"no rule meets these bounds. Relax them all by a factor of at least {scale[0]:.4g}, or add data."
        return self.result("impossible", reason, self.check(proof.weights, whole=True), scale)

    def conclude(self, optimum: DualOptimum, minimize: Weights | None, most_growth: int, may_repeat: bool) -> Tuned:
        """Chooses one candidate and the number of draws to judge it on, and only then judges it, once."""
        checked = self.check(optimum.weights)
        if self.is_proof(optimum, checked):
            return self.impossible(optimum, checked)
        best, is_least = self.feasible(optimum, checked, most_growth), True
        if may_repeat and best.is_close and not best.would_hold(most_growth):
            finer = self._replace(evaluator=self.evaluator.grown(min(_REPEAT_GROWTH, most_growth)))
            return finer.conclude(finer.dual_optimum(optimum.theta), minimize, max(most_growth // 2, 1), False)
        growth = next(
            (g for g in (1, 2, 4, 8) if g < most_growth and best.would_hold(g)), most_growth if best.is_close else 1
        )
        if minimize is not None and (best.is_close or optimum.searched_scale < 1):  # its weights may also break a tie
            growth = min(most_growth, 8)
            best, is_least = self.least(minimize, optimum, best, growth)
        judged = self.judge(best.weights, growth)
        outcome, reason = verdict_on(self.bounds, judged, self.critical)
        if outcome == "met" and not is_least:
            outcome, reason = "undecided", _NOT_LEAST
        return self.result(outcome, reason, judged, checked.value_and_stderr)


def _normalised(theta: np.ndarray) -> np.ndarray:
    return theta - np.logaddexp.reduce(theta)
