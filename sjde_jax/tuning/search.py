"""The search for weights on one experiment."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.pytree import Opaque
from sjde_jax.cost.operating_point import Cost
from sjde_jax.rule.weights import Weights, combined_cost
from sjde_jax.tuning.ascent import DEFAULT_OPTIMIZER, DEFAULT_STEPS, Ascent, Goal, ascend, multipliers
from sjde_jax.tuning.experiment import Experiment, measure
from sjde_jax.tuning.results import History, Tuned
from sjde_jax.tuning.targets import Bounds, Targets
from sjde_jax.tuning.verdict import PROOF_STDERRS, TOLERANCE, Candidate, is_close, verdict_on

_FAINT_BARRIER = 1e-4
_STRONG_BARRIERS = (0.003, 0.03, 0.3)
_ESTIMATION_SLACKS = (0.1, 0.003, 3.0)  # relative to the slack sought on error bounds
_BISECTIONS = 9
_MINIMISING_PASSES = 6
_NEGLIGIBLE_ERROR = 1e-15  # near the floor on posterior probabilities, below which nothing can be gained
_NOT_LEAST = (
    "the rule meets every bound, but another may cost less. The least cost may lie at a tie, where only a randomised "
    "rule would do (bound mse_if_correct, not estimation_costs), or max_steps may be too low."
)


class Search:
    """Runs ascents for one set of targets and keeps their history. A probe needs only the outcome."""

    def __init__(
        self,
        targets: Targets,
        experiment: Experiment,
        optimizer: Opaque = DEFAULT_OPTIMIZER,
        max_steps: int = DEFAULT_STEPS,
        is_probe: bool = False,
    ) -> None:
        self.targets, self.experiment = targets, experiment
        self.bounds = Bounds(targets, experiment.model.num_hypotheses)
        self.start = np.full(len(self.bounds.limits), -np.log(len(self.bounds.limits)))
        self._optimizer, self._max_steps, self._is_probe = optimizer, max_steps, is_probe
        self._ascents: list[Ascent] = []
        self._checks = 0

    def _goal(self, barrier: Any, use_log: bool = False, factors: Any = 1.0, base: Weights | None = None) -> Goal:
        base = Weights(np.zeros(self.experiment.model.num_hypotheses)) if base is None else base
        barrier = checks.to_device(np.broadcast_to(barrier, self.start.shape))
        return Goal(self.bounds.directions(factors), base, np.bool_(use_log), barrier, checks.to_device(TOLERANCE))

    def scale_goal(self, factors: Any = 1.0) -> Goal:
        return self._goal(_FAINT_BARRIER / len(self.start), True, factors)

    def _ascend(self, goal: Goal, start: np.ndarray, done: Ascent | None = None) -> np.ndarray:
        ascent = done or ascend(self.experiment, goal, checks.to_device(start), self._optimizer, self._max_steps)
        self._ascents.append(jax.device_get(ascent))
        return np.log(np.asarray(multipliers(self._ascents[-1].best), float))

    def maximise_scale(self, factors: Any = 1.0, done: Ascent | None = None) -> Weights:
        """The weights under which the bounds are hardest to meet, scaled so that their cost is the scale."""
        goal = self.scale_goal(factors)
        self.start = _normalised(self._ascend(goal, self.start, done))
        return goal.weights(checks.to_device(self.start))

    @property
    def searched_scale(self) -> float:
        """The scale that the last `maximise_scale` saw on its own draws."""
        return float(np.exp(self._ascents[-1].objective.max() + 1))

    def centre(self, scale: float, estimation_slack: float, factor: float = 1.0) -> Weights:
        """Weights that leave every bound some slack, mostly on the errors.

        This steers away from a_i = b_ii MMSE_i, where every decision ties and the rule need not meet any bound.
        """
        barrier = np.where(self.bounds.are("error"), 1, estimation_slack)
        goal = self._goal(barrier / barrier.sum(), factors=factor)
        start = np.log((np.exp(self.start) + barrier / barrier.sum()) / 2 / max(1 - scale / factor, 1e-3))
        return goal.weights(checks.to_device(_normalised(self._ascend(goal, start))))

    def minimise(self, wanted: Weights, known: Candidate, factors: Any, barrier: float = _FAINT_BARRIER) -> Weights:
        """Weights whose rule has the least cost `wanted` within the bounds times `factors`."""
        # The ascent's accuracy is relative to `unit`, so it repeats until that is the size of the least cost.
        start, best, unit = self.start, known, _cost_of(wanted, known)
        for _ in range(_MINIMISING_PASSES):
            if unit <= _NEGLIGIBLE_ERROR * float(np.sum(wanted.a)):
                break
            goal = self._goal(barrier, False, factors, Weights(wanted.a / unit, wanted.b / unit))
            start = self._ascend(goal, np.clip(start, -6, 6))
            weights = goal.weights(checks.to_device(start))
            best = self.check(Weights(weights.a * unit, weights.b * unit))
            previous, unit = unit, _cost_of(wanted, best)
            if unit > previous / 2:
                break
            start = start + np.log(previous / max(unit, 1e-30))
        return best.weights

    def least_within_bounds(self, wanted: Weights, known: Candidate) -> Candidate:
        factors = np.full(len(self.start), 1 - TOLERANCE)
        for _ in range(3):  # back off from the bounds that fresh draws find exceeded
            best = self.check(self.minimise(wanted, known, factors))
            if best.holds.all():
                break
            factors = factors / np.clip(np.nan_to_num(best.ratios + 3 * best.stderrs), 1, 1.25)
        return best

    def near_least(self, wanted: Weights, known: Candidate) -> Candidate | None:
        """The cheapest rule found within the bounds. A stronger barrier keeps the weights off a tie."""
        tried = [self.check(self.minimise(wanted, known, 1.0, barrier)) for barrier in _STRONG_BARRIERS]
        within = [c for c in (known, *tried) if verdict_on(self.bounds, c)[0] == "met"]
        return min(within, key=lambda c: _cost_of(wanted, c), default=None)

    def check(self, weights: Weights) -> Candidate:
        """The real rule on draws that nothing else has used."""
        self._checks += 1
        return self.read(weights, measure(self.experiment.afresh(self._checks), weights))

    def read(self, weights: Weights, cost: Cost) -> Candidate:
        cost = jax.device_get(cost)
        return Candidate(weights, cost, *self.bounds.read(cost))

    def is_proof(self, hardest: Candidate) -> bool:
        """For sampled posteriors the realised cost is only an upper bound, so the search's own must agree."""
        beyond_error = hardest.cost.value - PROOF_STDERRS * hardest.cost.stderr > 1
        return bool(beyond_error) and (self.experiment.model._is_exact or self.searched_scale > 1)

    def feasible(self, hardest: Candidate) -> Candidate:
        """The first candidate that meets the bounds, or else the one that comes closest."""
        candidates, scale = [hardest], float(hardest.cost.value)
        only_errors = self.bounds.are("error").all()
        for slack in _ESTIMATION_SLACKS[: 1 if only_errors else None] if scale < 1 else ():
            if candidates[-1].holds.all():
                break
            candidates.append(self.check(self.centre(scale, slack)))
        return candidates[-1] if candidates[-1].holds.all() else min(candidates, key=lambda c: c.worst)

    def relaxation(self, proof: Candidate) -> tuple[float, float]:
        """The factor by which bounds proved impossible must be relaxed, and its error."""
        low, stderr = proof.value_and_stderr
        if self._is_probe or not self.bounds.are("mse_if_correct").any():
            return low, stderr
        # A conditional bound enters the weights, so the factor is a root. It is at least the scale.
        high = np.inf
        for _ in range(_BISECTIONS + 3):
            factor = 2 * low if np.isinf(high) else np.sqrt(low * high)
            self.start = _normalised(np.maximum(self.start, -6))
            low, high = (factor, high) if self.is_proof(self.check(self.maximise_scale(factor))) else (low, factor)
        return low, float(np.hypot(stderr, high - low))

    def result(self, outcome: str, reason: str, candidate: Candidate, scale: tuple[float, float]) -> Tuned:
        def joined(field: str) -> np.ndarray:
            return np.concatenate([getattr(ascent, field)[: ascent.steps + 1] for ascent in self._ascents])

        history = History(
            np.repeat(np.arange(len(self._ascents)), [ascent.steps + 1 for ascent in self._ascents]),
            joined("objective"),
            joined("residual"),
            np.asarray(multipliers(joined("log_multipliers"))),  # type: ignore[arg-type]
            int(sum(ascent.evaluations for ascent in self._ascents)),
        )
        stderr = float(np.hypot(scale[1], TOLERANCE * scale[0]))  # the ascent stops a little short of the maximum
        return Tuned(outcome, reason, candidate.weights, candidate.cost, scale[0], stderr, self.targets, history)

    def conclude(self, minimize: Weights | None = None, first: Ascent | None = None) -> tuple[Tuned, Candidate]:
        hardest = self.check(self.maximise_scale(done=first))
        if self.is_proof(hardest):
            scale = self.relaxation(hardest)
            reason = f"no rule meets these bounds. Relax them all by a factor of at least {scale[0]:.4g}, or add data."
            return self.result("impossible", reason, hardest, scale), hardest
        best = self.feasible(hardest)
        scale = hardest.value_and_stderr
        if minimize is not None and (best.holds.all() or scale[0] < 1):  # its weights may also break a tie
            first_found, best = best, self.least_within_bounds(minimize, best)
            if not (best.holds.all() or is_close(best)) and (near := self.near_least(minimize, first_found)):
                return self.result("undecided", _NOT_LEAST, near, scale), best
        return self.result(*verdict_on(self.bounds, best), best, scale), best


def _cost_of(wanted: Weights, candidate: Candidate) -> float:
    point = (np.asarray(x)[None] for x in (candidate.cost.decision_probs, candidate.cost.estimation_costs))
    return float(combined_cost(wanted, *point)[0])


def _normalised(log_multipliers: np.ndarray) -> np.ndarray:
    return log_multipliers - np.logaddexp.reduce(log_multipliers)
