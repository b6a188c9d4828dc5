"""A count model's priors and likelihood. The sum of the readings and the sum of H are sufficient."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import (
    is_concrete,
    namespace,
    padded,
    quietly,
    rounded,
    stop_gradient,
    to_device,
    to_host,
    trailing,
)
from sjde_jax._core.errors import warn
from sjde_jax._core.gamma import stirling_rest
from sjde_jax._core.linalg import computed_once, log_sum_exp
from sjde_jax._core.pytree import assign, pytree, replace
from sjde_jax._core.types import Array, ArrayLike, Distribution
from sjde_jax.models.base import BuiltInModel, check_hypothesis_count
from sjde_jax.models.counts.formulas import deviance, log_peak, total_deviance
from sjde_jax.models.counts.priors import Mixture, as_mixture
from sjde_jax.models.loss import as_fixed_estimates
from sjde_jax.models.posteriors import Moments, Pinned
from sjde_jax.models.segment import Segment

_ABSENT = -1e30  # the log weight of a component that only pads a mixture
_MOST_NODES = 2**12
_NEAR_ONE = 0.75  # well clear of 1 / 2, about which many problems are symmetric
_STUCK_AT_AN_END, _STUCK = 0.05, 0.6  # of a posterior on the outermost node, or on any one


CountPrior: TypeAlias = float | Distribution | Segment | Sequence[Any]  # the last is such as ["beta", 2, 3], or a pair


@pytree
class CountParameters(BuiltInModel):
    """Each prior is a mixture, of one component unless it is taken by quadrature.

    Inside, x is measured from an origin, and a sum from the origin times its exposure. The origin is 1 for chances near
    1, which float32 would blur: x is then minus the chance of a failure, and a sum is minus the failures.
    """

    means: Array
    concentrations: Array
    log_weights: Array
    _pinned: Pinned | None
    _most_exposure: Array  # [J]
    _origin: Array
    _rounding: Array  # [J, K]: what float32 dropped from the means, if the origin is 1
    _conjugate: ClassVar[str]
    _has_trials: ClassVar[bool]
    __needs_jax__ = False
    num_params = 1

    def __init__(
        self,
        priors: Sequence[CountPrior],
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        num_nodes: int = 512,
    ) -> None:
        priors = list(priors) if getattr(priors, "ndim", 0) else priors
        checks.as_instance("priors", priors, list | tuple, "a list with one prior per hypothesis")  # type: ignore[arg-type]
        check_hypothesis_count("priors", len(priors))
        num_nodes = checks.as_count("num_nodes", num_nodes, least=8, most=_MOST_NODES)
        mixtures = [as_mixture(f"priors[{j}]", prior, self._conjugate, num_nodes) for j, prior in enumerate(priors)]
        xp, size = checks.namespace(mixtures), max(len(mixture.means) for mixture in mixtures)
        fields = {
            "means": xp.stack(
                [mixture.means[np.minimum(np.arange(size), len(mixture.means) - 1)] for mixture in mixtures]
            ),
            "concentrations": xp.stack([padded(mixture.concentrations, size) for mixture in mixtures]),
            "log_weights": xp.stack([padded(mixture.log_weights, size, _ABSENT) for mixture in mixtures]),
            "_pinned": as_fixed_estimates(fixed_estimates, len(priors), 1),
            "_most_exposure": np.array([min(mixture.most_exposure, -_ABSENT) for mixture in mixtures]),
        }
        means = fields["means"]
        origin = ((xp.exp(fields["log_weights"]) * means).sum(1).mean() > _NEAR_ONE) * float(self._has_trials)
        lost = origin * (means - rounded(means)) if is_concrete(means) else np.zeros(means.shape)
        assign(self, **to_device(fields | {"_origin": origin, "_rounding": lost}))

    @property
    def num_hypotheses(self) -> int:
        return self.means.shape[-2]

    @property
    def _mixtures(self) -> list[Mixture]:
        rows = zip(self.means + self._rounding, self.concentrations, self.log_weights, strict=True)
        return [Mixture(*(x[row[2] > _ABSENT / 2] for x in row)) for row in rows]

    @property
    def _centred_means(self) -> Array:
        # Or XLA would add the rounding to the origin first, and so lose it.
        return computed_once(self.means - self._zero) + stop_gradient(self._rounding)

    @property
    def _centred_pinned(self) -> Pinned | None:
        return self._pinned and self._pinned._replace(values=self._pinned.values - self._zero)

    @property
    def _zero(self) -> Any:
        """The origin, which a gradient does not move."""
        return stop_gradient(self._origin)

    @property
    def _from_zero(self) -> Self:
        """For formulas in plain counts and rates."""
        return replace(self, _origin=0 * self._zero)

    @abc.abstractmethod
    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        """The count and the rate of each kind of outcome."""

    def _log_peak(self, total: Array, exposure: Array) -> Array:
        """The log probability of a sum, at the x that suits it best."""
        peaks: Any = sum(log_peak(count) for count, _ in self._outcomes(total, exposure, total))
        return peaks - log_peak(exposure) if self._has_trials else peaks

    def _log_probability(self, total: Array, exposure: Array, x: Array) -> Array:
        return self._log_peak(total, exposure) - total_deviance(self._outcomes(total, exposure, x), exposure)

    def _moments(self, total: Array, exposure: Array) -> Moments:
        """Of sums with any axes. The evidence is over that at `_log_peak`, by Bayes's rule at the posterior mean."""
        logs, means, variances = self._components(total, exposure)
        if len(logs) == 1:
            return Moments(logs[0], means[0][:, None], variances[0])
        log_evidence, first = log_sum_exp(logs), trailing(self._centred_means[:, 0], logs.ndim - 2)
        shares, shifts = namespace(logs).exp(logs - log_evidence), means - first  # exact for a known value
        shift = (shares * shifts).sum(0)
        return Moments(log_evidence, (first + shift)[:, None], (shares * (variances + (shifts - shift) ** 2)).sum(0))

    def _components(self, total: Array, exposure: Array) -> tuple[Array, Array, Array]:
        """The log evidence, the mean and the variance of each, [K, J, ...]."""
        xp, axes = namespace(self, total, exposure), max(total.ndim, exposure.ndim)
        means, strength, logs = (
            trailing(x.T, axes) for x in (self._centred_means, self.concentrations, self.log_weights)
        )
        is_known, strength = strength == 0, xp.where(strength == 0, 1, strength)
        may_move = not (xp is np and is_known.all())
        pull, rates = xp.where(is_known, 0, 1 / (strength + exposure)), []
        for count, prior in self._outcomes(total, exposure, means):
            rates.append(prior + (count - exposure * prior) * pull)
            logs = logs - deviance(count, exposure * rates[-1])
            if may_move:
                shape = xp.where(is_known, 1, strength * prior)
                of_prior = stirling_rest(shape + count) - stirling_rest(shape) - deviance(shape, strength * rates[-1])
                logs = logs + xp.where(is_known, 0, of_prior)
        variances = rates[0] * pull
        if self._has_trials and may_move:
            logs = logs - xp.where(is_known, 0, stirling_rest(strength + exposure) - stirling_rest(strength))
            variances = variances * rates[1] / (1 + pull)
        return logs, xp.where(self._zero > 0, -rates[-1], rates[0]), variances

    def _is_possible(self, ys: Array, Hs: Array) -> Array:
        return (ys >= 0) & (ys % 1 == 0) & (ys <= Hs if self._has_trials else (Hs > 0) | (ys == 0))

    def _review_exposure(self, exposure: Array) -> None:
        if is_concrete(self, exposure) and np.max(exposure) > (limits := np.asarray(self._most_exposure)).min():
            warn(
                f"The nodes of priors[{limits.argmin()}] resolve its posterior only up to a sum of H of "
                f"{limits.min():,.0f}, and this is {np.max(exposure):,.0f}. Raise num_nodes, lower max_time, or use a "
                f"{self._conjugate} prior, which is exact."
            )

    def _review_posterior(self, total: Array, exposure: Array) -> None:
        """The nodes thin out in a prior's tails, where a posterior can stick to one however little data there are."""
        limits = to_host(self._most_exposure) if is_concrete(self, total, exposure) else None
        if limits is None or np.ndim(total) or not exposure <= limits.min() < -_ABSENT / 2:
            return
        with quietly():
            logs = to_host(self)._components(*to_host((total, exposure)))[0]
            shares = np.exp(logs - log_sum_exp(logs))
        for j in np.flatnonzero(limits < -_ABSENT / 2):
            own = shares[to_host(self.log_weights)[j] > _ABSENT / 2, j]
            if own.max() > _STUCK or max(own[0], own[-1]) > _STUCK_AT_AN_END:
                warn(
                    f"The data lie far in the tail of priors[{j}], beyond what its nodes resolve, so its evidence and "
                    f"its estimate are wrong. Widen it, or use a {self._conjugate} prior, which is exact."
                )

    @property
    def _normalised(self) -> Self:
        """The same model, whose gradient in the log weights keeps each prior's mass at 1."""
        if is_concrete(self.log_weights):
            return self
        return replace(self, log_weights=jax.nn.log_softmax(jnp.asarray(self.log_weights)))
