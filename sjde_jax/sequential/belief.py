"""What a rule is told after each step."""

import functools
from typing import NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.decision.decide import all_reported, is_valid, reported
from sjde_jax.decision.optimal import Verdict, judge
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Evidence
from sjde_jax.models.filtering import Filter, FilterState
from sjde_jax.models.history import Information


class Context(NamedTuple):
    """What the package's own rules need beside the posteriors."""

    filter: Filter
    seed: Seed  # of the draws of C_t
    alpha: Array | None
    pace: Array | float = 1.0  # how many planned steps one step has been worth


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

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> class Sure(sj.Rule):
        ...     def step(self, state, time, belief):
        ...         return state, belief.probs.max() > 0.9
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(sj.run(jax.random.key(0), model, weights, None, np.full(20, 1.2), 1.0, rule=Sure()).time)
        5
    """

    # Inside the package each attribute has further axes, for the paths. Each is worked out only if it is read.

    def __init__(
        self,
        model: Model,
        weights: Weights,
        form: str,
        evidence: Evidence,
        seen: Array | None = None,
        stats: FilterState | None = None,
        context: Context | None = None,
    ) -> None:
        self._model, self._weights, self._form, self._evidence = model, weights, form, evidence
        self.seen, self._stats, self._context = cast(Array, seen), cast(FilterState, stats), cast(Context, context)
        self.log_evidence, self.mmse = evidence.posteriors.log_evidence, evidence.posteriors.mmse

    @property
    def _per_path(self) -> PyTree:
        evidence = self._evidence
        own = evidence.posteriors, evidence.has_outlier, evidence.sums, evidence.nuisance
        return *own, self.seen, self._context.pace, self._stats

    def _with(self, per_path: PyTree) -> "Belief":
        posteriors, has_outlier, sums, nuisance, seen, pace, stats = per_path
        evidence = self._evidence._replace(posteriors=posteriors, has_outlier=has_outlier, sums=sums, nuisance=nuisance)
        return Belief(self._model, self._weights, self._form, evidence, seen, stats, self._context._replace(pace=pace))

    @property
    def _has_outlier(self) -> Array:
        return self.seen < 0 if self._evidence.has_outlier is None else self._evidence.has_outlier

    @property
    def _is_determined(self) -> Array | bool:
        return True if self._evidence.nuisance is None else self._evidence.nuisance.is_determined

    @functools.cached_property
    def _verdict(self) -> Verdict:
        return judge(self._evidence.posteriors, self._weights, self._evidence.pinned, self._form)

    @functools.cached_property
    def _is_valid(self) -> Array:
        return is_valid(self._weights, self._evidence)

    @property
    def _information(self) -> Information:
        return self._context.filter.information(self._stats)

    def _reported(self, verdict: Verdict) -> tuple[Array, Array]:
        """The decision and the estimate in the user's coordinates; -1 and NaN if the input was invalid."""
        xp, estimate = namespace(verdict), reported(self._model, self._evidence, verdict.estimate, verdict.decision)
        return xp.where(self._is_valid, verdict.decision, -1), xp.where(self._is_valid, estimate, np.nan)

    @functools.cached_property
    def _outcome(self) -> tuple[Array, Array]:
        return self._reported(self._verdict)

    @property
    def probs(self) -> Array:
        return stack(self._verdict.probs)

    @property
    def means(self) -> Array:
        means = self._evidence.posteriors.means
        return means + trailing(self._evidence.origin, means.ndim - 2)

    @property
    def decision(self) -> Array:
        return self._outcome[0]

    @property
    def estimate(self) -> Array:
        return self._outcome[1]

    @property
    def estimates(self) -> Array:
        return all_reported(self._model, self._evidence, self._verdict)

    @property
    def risk(self) -> Array:
        return self._verdict.risk(self._weights)
