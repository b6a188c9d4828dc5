"""What the step knows of its paths. Each array has them on its last axes, and is worked out only if it is read."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.decision.decide import all_reported, is_valid, reported
from sjde_jax.decision.optimal import BayesDecision, judge
from sjde_jax.decision.stated import least_favourable, stated_evidence
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Filter, FilterState
from sjde_jax.models.information import Information
from sjde_jax.models.posteriors import Evidence


class Context(NamedTuple):
    """What the package's own rules need beside the posteriors."""

    filter: Filter
    seed: Seed  # of the draws of C_t
    alpha: Array | None
    clock_rate: Array | float = 1.0  # how many planned steps one step has been worth


class PerPath(NamedTuple):
    """The part of an `Inference` that differs from path to path."""

    posteriors: Any
    has_outlier: Array | None
    sums: PyTree
    nuisance: PyTree
    likelihood: PyTree
    seen: Array
    clock_rate: Array | float
    filter_state: FilterState | None


@dataclasses.dataclass
class Inference:
    model: Model
    weights: Weights
    form: str
    evidence: Evidence
    seen: Array
    filter_state: Any
    context: Context

    @property
    def per_path(self) -> PerPath:
        evidence = self.evidence
        own = evidence.posteriors, evidence.has_outlier, evidence.sums, evidence.nuisance, evidence.likelihood
        return PerPath(*own, self.seen, self.context.clock_rate, self.filter_state)

    def of_paths(self, own: PerPath) -> "Inference":
        evidence = self.evidence._replace(
            posteriors=own.posteriors,
            has_outlier=own.has_outlier,
            sums=own.sums,
            nuisance=own.nuisance,
            likelihood=own.likelihood,
        )
        context = self.context._replace(clock_rate=own.clock_rate)
        return Inference(self.model, self.weights, self.form, evidence, own.seen, own.filter_state, context)

    @property
    def log_evidence(self) -> Array:
        return self.evidence.posteriors.log_evidence

    @property
    def has_outlier(self) -> Array:
        return self.seen < 0 if self.evidence.has_outlier is None else self.evidence.has_outlier

    @property
    def is_determined(self) -> Array | bool:
        return True if self.evidence.nuisance is None else self.evidence.nuisance.is_determined

    @functools.cached_property
    def optimal(self) -> BayesDecision:
        posteriors, stated = self.evidence.posteriors, stated_evidence(self.weights, self.evidence.likelihood)
        mixed = least_favourable(self.weights, self.log_evidence, stated)
        return judge(posteriors, self.weights, self.evidence.pinned, self.form, mixed)

    @functools.cached_property
    def is_valid(self) -> Array:
        return is_valid(self.weights, self.evidence)

    @property
    def information(self) -> Information:
        return self.context.filter.information(self.filter_state)

    def reported(self, optimal: BayesDecision) -> tuple[Array, Array]:
        """The decision and the estimate in the user's coordinates; -1 and NaN if the input was invalid."""
        xp, estimate = namespace(optimal), reported(self.model, self.evidence, optimal.estimate, optimal.decision)
        return xp.where(self.is_valid, optimal.decision, -1), xp.where(self.is_valid, estimate, np.nan)

    @functools.cached_property
    def outcome(self) -> tuple[Array, Array]:
        return self.reported(self.optimal)

    @property
    def probs(self) -> Array:
        return stack(self.optimal.probs)

    @property
    def means(self) -> Array:
        means = self.evidence.posteriors.means
        return means + trailing(self.evidence.origin, means.ndim - 2)

    @property
    def estimates(self) -> Array:
        return all_reported(self.model, self.evidence, self.optimal)

    @property
    def risk(self) -> Array:
        return self.optimal.risk(self.weights)
