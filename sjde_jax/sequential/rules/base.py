"""The `Rule` contract: when to stop, and what to report then."""

import abc
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.pytree import Extensible
from sjde_jax.decision.decide import outcome_of
from sjde_jax.decision.optimal import judge
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Evidence

MAX_LEVELS = 256


class Belief:
    """What is known after some steps, and what the optimal detector and estimator make of it.

    Attributes:
        log_evidence: [J], log p_i(data), up to a constant that the hypotheses share.
        probs: [J], q: the evidence normalised, which is the posterior under equal prior probabilities.
        means: [J, N], E_i[x | data].
        mmse: [J], the trace of each posterior covariance.
        decision: the one of least risk under the weights.
        estimate: [N], the estimate that goes with it.
        estimates: [J, N], the estimate for each possible decision.
        risk: of stopping now with that decision: sum_i q_i (a_i 1{i != decision} + b_ij Δ_ij).
        seen: the number of steps, with each counted by the share of its readings that was not missing.
    """

    def __init__(
        self, model: Model, weights: Weights, form: str, evidence: Evidence, seen: Any = None, stats: Any = None
    ) -> None:
        self._model, self._weights, self._evidence, self._stats, self.seen = model, weights, evidence, stats, seen
        self._verdict = judge(evidence.posteriors, weights, evidence.pinned, form)
        self.log_evidence, self.probs = evidence.posteriors.log_evidence, stack(self._verdict.probs)
        self.means, self.mmse = evidence.posteriors.means + evidence.origin, evidence.posteriors.mmse
        outcome = outcome_of(model, weights, evidence, self._verdict)
        self.decision, self.estimate, self.estimates = outcome.decision, outcome.estimate, outcome.estimates
        is_wrong = np.arange(len(self.probs)) != self.decision
        self.risk = (weights.a * self.probs * is_wrong).sum() + self._verdict.expense


class Schedule(NamedTuple):
    """When a rule may stop, and when it must."""

    max_time: Any = np.int32(2**31 - 1)
    looks: Any = None  # increasing, and ending at max_time

    def allows(self, time: Any) -> Any:
        return True if self.looks is None else (self.looks == time).any()

    def next_look(self, time: Any) -> Any:
        if self.looks is None:
            return time
        xp = namespace(self.looks, time)
        return xp.asarray(self.looks)[xp.minimum(xp.searchsorted(self.looks, time), len(self.looks) - 1)]


class Rule(Extensible, abc.ABC):
    """When to stop and what to report. Pass one as `rule=` to `run`, `stream` or `simulate`.

    A subclass writes `step`, and perhaps `init` and `decide`, with `jax.numpy`. Attributes that hold floats or arrays
    may be traced and change without compiling again; the others are fixed.
    """

    def init(self) -> Any:
        """The state before any data: a pytree of arrays, whose shapes and types `step` must keep."""
        return ()

    @abc.abstractmethod
    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        """The next state and whether to stop, after the reading of step `time` = 1, 2, ..."""

    def decide(self, state: Any, belief: Belief) -> tuple[Any, Any]:
        """The decision and the estimate if the run ends now. By default they are the optimal ones."""
        return belief.decision, belief.estimate

    @property
    def _schedule(self) -> Schedule:
        return Schedule()

    @property
    def _trusts_weights(self) -> bool:
        """Whether it decides by weights that no plan's verdict has checked."""
        return type(self).decide is Rule.decide and not isinstance(getattr(self, "schedule", None), Schedule)

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        """One number for each setting that a simulation runs at once, or one number alone."""
        return np.zeros(() if alpha is None else alpha.shape)

    def _at(self, level: Any) -> "Rule":
        return self

    def _record(self, belief: Belief, x: Any) -> Any:
        """Anything more that an application measures at the end of a trial."""
        return ()


def as_rule(rule: Any) -> Rule:
    checks.as_instance("rule", rule, Rule, "sj.SJDE(), a plan's rule, one from sj.baselines, or your own sj.Rule")
    return rule


def as_levels(name: str, value: Any) -> np.ndarray:
    levels = checks.non_negative(name, checks.as_numbers(name, value))
    if levels.ndim > 1 or not 1 <= levels.size <= MAX_LEVELS:
        raise InputError(f"{name} has shape {levels.shape}. Give one number, or a list of up to {MAX_LEVELS}.")
    return levels


def beside(alpha: np.ndarray | None, levels: Any) -> np.ndarray:
    if alpha is None or alpha.ndim == 0:
        return namespace(levels).asarray(levels)
    if np.shape(levels) not in ((), alpha.shape):
        raise InputError(f"The rule has {len(levels)} settings, but there are {len(alpha)} alphas. Give one for each.")
    return np.broadcast_to(levels, alpha.shape)
