"""What the three Gaussian models share: priors, their checks, and everything that follows from a channel."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import adjoint, matmul, psd_root, triangular_root
from sjde_jax._core.pytree import assign, pytree, replace
from sjde_jax.models.base import Model, as_fixed_estimates, check_hypothesis_count
from sjde_jax.models.belief import Moments, Pinned, Posterior, Source
from sjde_jax.models.channel import Channel
from sjde_jax.models.sources import gaussian_source


@pytree
class GaussianModel(Model):
    """Gaussian priors, a linear model, Gaussian noise and the squared error."""

    means: Array
    noise_var: Array
    _pinned: Pinned | None
    _rounding: Array  # [2, J, N]: what float32 dropped from the means and the fixed estimates

    def _set_means(self, means: Any, fixed_estimates: Any, is_complex: bool | None, *others: Any) -> None:
        if is_complex is None:
            is_complex = any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves((means, others)) if _is_number(leaf))
        means = checks.as_numbers("means", means, allow_complex=is_complex)
        means = means.reshape(-1, 1) if means.ndim < 2 else means
        if means.ndim > 2 or means.shape[1] == 0:
            raise InputError(f"means has shape {means.shape}, but needs shape (J, N): give one row per hypothesis.")
        check_hypothesis_count("means", len(means))
        fixed = as_fixed_estimates(fixed_estimates, len(means), means.shape[1], is_complex)
        rounding = [_lost_in_rounding(means), _lost_in_rounding(fixed[1]) if fixed else np.zeros(means.shape)]
        assign(
            self,
            means=checks.to_device(means, is_complex),
            # The mask is floating point so that `grad` accepts the whole model.
            _pinned=fixed and Pinned(checks.to_device(fixed[0]), checks.to_device(fixed[1], is_complex)),
            _rounding=checks.to_device(np.stack(rounding), is_complex),
        )

    def _per_hypothesis(self, name: str, value: Any) -> list[Any]:
        """The J entries of an argument whose first axis is the hypothesis. One scalar serves all."""
        if not isinstance(value, list | tuple) and checks.as_numbers(name, value, allow_complex=True).ndim == 0:
            return [value] * self.num_hypotheses
        if len(value) != self.num_hypotheses:
            raise InputError(
                f"{name} has {len(value)} entries, but means has {self.num_hypotheses} hypotheses. "
                "Give one entry per hypothesis, or one scalar for all."
            )
        return list(value if isinstance(value, list | tuple) else checks.namespace(value).asarray(value))

    def _as_covs(self, covs: Any) -> Array:
        matrices = [
            checks.as_psd_matrix(f"covs[{j}]", cov, self.num_params, allow_complex=self.is_complex)
            for j, cov in enumerate(self._per_hypothesis("covs", covs))
        ]
        return self._to_device(checks.namespace(matrices).stack(matrices))

    @property
    def num_hypotheses(self) -> int:
        return self.means.shape[-2]

    @property
    def num_params(self) -> int:
        return self.means.shape[-1]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.means)

    def _to_device(self, value: Any) -> Array:
        return checks.to_device(value, self.is_complex)

    @property
    def _origin(self) -> Array:
        return lax.stop_gradient(self.means[0])

    @property
    def _centred_means(self) -> Array:
        """The means measured from the origin, right even when they share a large offset."""
        return (self.means - self._origin[None]) + lax.stop_gradient(self._rounding[0])

    def _as_readings(self, name: str, y: Any) -> Any:
        return checks.as_numbers(name, y, allow_complex=self.is_complex, allow_nan=True)

    @abc.abstractmethod
    def _scaled_root(self, information: Any) -> Array:
        """The map G that gives unit noise at this information."""

    @abc.abstractmethod
    def _reduce(self, stats: Any) -> tuple[Array, Array]:
        """G and z for these statistics."""

    @abc.abstractmethod
    def _factor(self, G: Array, noiseless: bool) -> Channel: ...

    @abc.abstractmethod
    def _full_information(self) -> Any:
        """Information that covers every direction that the model can observe."""

    def _channel(self, G: Array, noiseless: bool = False) -> Channel:
        channel = self._factor(G, noiseless)
        if self._pinned is None:
            return channel
        values = (self._pinned.values - self._origin[None]) + lax.stop_gradient(self._rounding[1])
        return replace(channel, pinned=Pinned(self._pinned.mask, values))

    def _posterior(self, stats: Any) -> Posterior:
        G, z = self._reduce(stats)
        channel = self._channel(G)
        belief = channel.belief(z)
        return Posterior(belief.means + self._origin[None], channel.covs, channel.mmse, belief.log_evidence)

    def _belief(self, stats: Any) -> tuple[Moments, Pinned | None, Array]:
        G, z = self._reduce(stats)
        channel = self._channel(G)
        return channel.belief(z), channel.pinned, self._origin

    def _best_fits(self, stats: Any, use_prior: bool) -> tuple[Array, Array]:
        """Minus the greatest log likelihood [J], penalised if `use_prior`, and its centred maximiser [J, N]."""
        G, z = self._reduce(stats)
        channel = self._channel(G)
        if use_prior:
            belief, log_det = channel.belief(z), channel.log_det * (2 if self.is_complex else 1)
            return -(belief.log_evidence + log_det), belief.means
        misfits, fits = channel.least_squares(z)
        return misfits * (1 if self.is_complex else 0.5), fits

    def _repeated_information(self, H: Any, count: Any, capacity: int) -> Array:
        return checks.to_device(count) * self._information(None if H is None else H[None], 1)

    def _source(self, information: Any) -> Source:
        return gaussian_source(self._channel(self._scaled_root(information)))

    def _limit_source(self, information: Any | None) -> Source:
        G = self._scaled_root(self._full_information() if information is None else information)
        return gaussian_source(self._channel(G, noiseless=True))

    def _standard_normal(self, key: Array, size: int) -> Array:
        return jax.random.normal(key, (size,), self.means.dtype)


def prior_roots(covs: Array, continuous: bool = False) -> Array:
    """A_i with A_i A_i' = covs_i. Ask for `continuous` ones where draws, not only results, are made from them."""
    return adjoint(jax.vmap(triangular_root if continuous else psd_root)(covs))


def sample_prior(key: Array, mean: Array, root: Array) -> Array:
    return mean + matmul(root, jax.random.normal(key, root.shape[1:], mean.dtype))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, complex | np.ndarray | np.generic | jax.Array)


def _lost_in_rounding(values: Any) -> np.ndarray:
    if not checks.is_concrete(values):
        return np.zeros(values.shape)
    return values - values.astype(jnp.result_type(complex if np.iscomplexobj(values) else float))
