"""What a model hands to the rule: the posterior under each hypothesis. Draws, if any, lie on the last axes."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, quietly
from sjde_jax._core.hypotheses import PerHypothesis, times, total
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, PyTree
from sjde_jax._core.unknown import nan_if_unknown


@pytree
class Posterior:
    """The posterior of x under each hypothesis.

    Attributes:
        means: [J, N], E_i[x | data].
        covs: [J, N, N]; for `IndependentGaussian` only the diagonals, [J, N].
        mmse: [J], the trace of each covariance.
        log_evidence: [J], log p_i(data), up to a constant that the hypotheses share.
        effective_sample_size: [J] for `GeneralModel`; None where the posterior is exact.
        noise_level: [J] for `UnknownNoise`, 1 / E_i[1 / σ | data], or NaN until it is determined. Its nuisance
            coordinates have their means here, but are left out of `covs` and `mmse`.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.LinearGaussian([0, 1], covs=0.1)
        >>> posterior = model.posterior(model.statistics([0.8, 1.4], 1.0))
        >>> print(f"{posterior.means[1, 0]:.3f} {posterior.mmse[1]:.3f}")
        1.017 0.083
    """

    means: Array
    covs: Array
    mmse: Array
    log_evidence: Array
    effective_sample_size: Array | None = None
    noise_level: Array | None = None


nan_if_unknown(Posterior, "noise_level")


class Posteriors(Protocol):
    """A data set's posteriors, in any coordinates that keep the loss."""

    @property
    def log_evidence(self) -> PerHypothesis: ...

    @property
    def means(self) -> PerHypothesis: ...

    @property
    def mmse(self) -> PerHypothesis: ...

    def best_estimate(self, shares: PerHypothesis) -> Array:
        """Lemma 1: the estimate of least expected loss under the posteriors mixed in proportion to `shares`."""

    def expected_losses(self, estimate: PyTree) -> PerHypothesis:
        """The posterior expected loss of `estimate` under each hypothesis: one column of Δ."""


class Moments(NamedTuple):
    """Posteriors for the squared error, which needs only each one's mean and spread."""

    log_evidence: PerHypothesis
    means: PerHypothesis  # None where only separated costs are wanted
    mmse: PerHypothesis

    def best_estimate(self, shares: PerHypothesis) -> Array:
        weighted = total(times(shares if len(shares) == 2 else shares[:, None], self.means))
        return weighted / total(shares) if namespace(weighted) is np else _ratio(weighted, total(shares))

    def compact(self) -> "Moments":
        """For two hypotheses, in the one coordinate that runs from the first mean to the second."""
        distance = squared_norm(self.means[1] - self.means[0]) ** 0.5
        return self._replace(means=namespace(distance).stack([0 * distance, distance])[:, None])

    def expected_losses(self, estimate: Array) -> PerHypothesis:
        if len(self.mmse) == 2:
            return [self.mmse[k] + squared_norm(self.means[k] - estimate) for k in (0, 1)]
        return self.mmse + squared_norm(self.means - estimate, 1)


@jax.custom_jvp
def _ratio(numerator: Array, denominator: Array) -> Array:
    """JAX's own gradient would square a tiny denominator."""
    return numerator / denominator


@_ratio.defjvp
@quietly()
def _ratio_gradient(primals: PyTree, tangents: PyTree) -> Any:
    ratio = _ratio(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


class Pinned(NamedTuple):
    """Fixed estimates, in the posteriors' coordinates."""

    mask: Array  # [J]
    values: Array  # [J, N]


class Nuisance(NamedTuple):
    """What the data show of things that stay out of the loss. No rule may stop before they are determined."""

    is_determined: Array
    noise_level: Array | None = None  # [J]
    means: Array | None = None  # [J, N], zero in the other coordinates


class Evidence(NamedTuple):
    """Observed data, as the rule sees them."""

    posteriors: Any
    pinned: Pinned | None
    origin: Any  # from which both are measured
    detail: PyTree = None  # the model's own
    has_outlier: Array | None = None  # whether no hypothesis explains some reading; None if nobody watched
    sums: PyTree = None  # the `Sums`, where they are sufficient and a rule may ask for them
    nuisance: PyTree = None  # the `Nuisance`, for a model that has any
    likelihood: PyTree = None  # the `Likelihood`, if the filter keeps it


class Draws(NamedTuple):
    """Simulated data sets, as the rule sees them."""

    posteriors: Any
    pinned: Pinned | None = None
    weight: Array | None = None  # of each draw, if they do not come from the hypotheses in equal shares
    # Where the posteriors may be approximate, the rule is scored against the truth instead.
    truth: Any = None


class Source(Protocol):
    """Simulates data sets at given information, a block at a time, from the hypotheses and perhaps other densities."""

    @property
    def num_hypotheses(self) -> int: ...

    @property
    def num_densities(self) -> int: ...

    @property
    def num_normals(self) -> int:
        """Standard normals per draw, or 0 if the source takes one seed per draw instead."""

    @property
    def signs(self) -> tuple[int, ...]:
        """Each block of normals is used once per sign."""

    @property
    def floats_per_draw(self) -> int:
        """Working memory, for sizing blocks."""

    def draws(self, density: Array, noise: Array, sign: int) -> Draws: ...


@runtime_checkable
class Countable(Protocol):
    """A source whose data sets can be listed."""

    def all_draws(self) -> Draws | None:
        """Each one once, with weights that sum to the number of hypotheses. None if there are too many."""
