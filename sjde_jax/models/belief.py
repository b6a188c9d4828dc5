"""What a model hands to the rule: the posterior under each hypothesis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sjde_jax._core.hypotheses import PerHypothesis, each, total
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.pytree import pytree, static


@pytree
class Posterior:
    """The posterior of x under each hypothesis.

    Attributes:
        means: [J, N], E_i[x | data].
        covs: [J, N, N]; for `IndependentGaussian` only the diagonals, [J, N].
        mmse: [J], the trace of each covariance.
        log_evidence: [J], log p_i(data), up to a constant that the hypotheses share.
        effective_sample_size: [J] for `GeneralModel`; None where the posterior is exact.
    """

    means: Array
    covs: Array
    mmse: Array
    log_evidence: Array
    effective_sample_size: Array | None = None


class Belief(Protocol):
    """One data set's posteriors, in any coordinates that keep the loss."""

    @property
    def log_evidence(self) -> PerHypothesis: ...

    def best_estimate(self, shares: PerHypothesis) -> Array:
        """Lemma 1: the estimate of least expected loss under the posteriors mixed in proportion to `shares`."""

    def expected_losses(self, estimate: Array) -> PerHypothesis:
        """The posterior expected loss of `estimate` under each hypothesis: one column of Δ."""


class Moments(NamedTuple):
    """A belief for the squared error, which needs only each posterior's mean and spread."""

    log_evidence: PerHypothesis
    means: PerHypothesis
    mmse: PerHypothesis

    def best_estimate(self, shares: PerHypothesis) -> Array:
        return total(each(jnp.multiply, shares, self.means)) / total(shares)

    def expected_losses(self, estimate: Array) -> PerHypothesis:
        return each(lambda mean, mmse: mmse + squared_norm(mean - estimate), self.means, self.mmse)


class Pinned(NamedTuple):
    """Fixed estimates, in the belief's coordinates."""

    mask: Array  # [J]
    values: Array  # [J, N]


@pytree
class Truth:
    hypothesis: Array
    x: Array
    loss: Callable[[Array, Array], Array] = static()


class Draw(NamedTuple):
    """One simulated data set, as the rule sees it."""

    belief: Belief
    pinned: Pinned | None = None
    # Where the belief is only approximate, the rule is scored against the truth instead.
    truth: Truth | None = None


class Source(Protocol):
    """Simulates data sets at given information, a block at a time."""

    @property
    def num_hypotheses(self) -> int: ...

    @property
    def num_normals(self) -> int:
        """Standard normals per draw, or 0 if the source takes one PRNG key per draw instead."""

    @property
    def signs(self) -> tuple[int, ...]:
        """Each block of normals is used once per sign."""

    @property
    def floats_per_draw(self) -> int:
        """Working memory, for sizing blocks."""

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        """A block of draws under one hypothesis, and the `vmap` axes that run over it."""
