"""The gradient of a Gaussian model's evidence and posterior loss, from the posterior N(m, C) at the stop.

A step has whitened rows F and the residual e at m. With U = sum F'F, v = sum F'e and K = I - C U,

    d log p = -d(|e|² + tr F C F' + log det noise) / 2 + v' dμ + tr((v v' - U K) dΣ) / 2,
    dC = -C dU C + K dΣ K',    dm = C dv + K (dμ + dΣ v),

where m and C are held fixed. No root or inverse is differentiated, so this holds at any rank of U and of Σ. A circular
complex Gaussian has twice the d log p. Independent coordinates are a batch of problems of size one.
"""

import jax.numpy as jnp
from jax import lax

from sjde_jax._core.arrays import take
from sjde_jax._core.linalg import abs_squared, adjoint, gradient_only, matmul
from sjde_jax._core.paths import inner
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian import noise
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.score import Ended


@pytree
class GaussianScore:
    """Arrays are [J, batch, rows, columns], and x is measured from the model's origin."""

    model: GaussianParameters
    is_by_posterior = True
    memory = 0

    @property
    def floats_per_path(self) -> int:
        count, size = self.model.num_hypotheses, self.model.num_params
        return count * (size + len(self.model._signal_origin)) * (1 if self.model._H_ndim == 1 else size)

    def posterior_in(self, state: FilterState) -> tuple[Array, Array]:
        roots = state.of_design.roots.value
        covs = roots if self.model._H_ndim == 1 else inner(roots[:, :, None], roots.conj()[:, None], -2)
        return covs, state.of_readings.means.value

    def _columns(self, vectors: Array) -> Array:
        return vectors[..., None, None] if self.model._H_ndim == 1 else vectors[..., None, :, None]

    def _matrices(self, covs: Array) -> Array:
        return covs[..., None, None] if self.model._H_ndim == 1 else covs[:, None]

    def _posterior(self, ended: Ended) -> tuple[Array, Array]:
        """C, and m less the estimate."""
        covs, means = ended.posterior
        return self._matrices(covs), self._columns(means - (ended.estimate - self.model._origin))

    def of_step(self, ended: Ended, y: Array, Hs: Gains, memory: None) -> tuple[Array, tuple[Array, Array]]:
        model, (covs, error), means = self.model, self._posterior(ended), ended.posterior[1]
        gains, matrices = jnp.asarray(model._gains(take(Hs, 0))), model._signal_map()[0]
        signals = model._signal(slice(None), means[..., None]) + model._signal_origin[:, None]
        # The readings move with what the priors' means have in common, which would add only noise to the score.
        common = lax.stop_gradient(
            model._signal(slice(None), model._centred_means[..., None]).mean(0) + model._signal_origin[:, None]
        )
        y = y[:, None] + gradient_only(model._read(gains, common))
        residuals = self._whitened(y - model._read(gains, signals))
        if model._H_ndim == 1:
            rows, residuals = self._whitened(gains[:, None])[None, ..., None], residuals[..., None]
        else:
            rows = gains[None] if matrices is None else model._read(gains, matrices)
            rows, residuals = self._whitened(rows)[:, None], residuals[:, None]
        spread, v = matmul(rows, covs), matmul(adjoint(rows), residuals)
        misfit = _dot(residuals, residuals) + _dot(rows, spread) + noise.log_det(model.noise_var, len(y))
        loss = 2 * _dot(matmul(covs, error), v) - _dot(spread, spread)
        return _weighted(ended, -self.model._half * misfit, loss), (matmul(adjoint(rows), rows), v)

    def _whitened(self, rows: Array) -> Array:
        variance = self.model.noise_var
        return noise.whiten(variance, None, rows) / (1 if variance.ndim else variance**0.5)

    def of_prior(self, ended: Ended, sums: tuple[Array, Array]) -> Array:
        model, (covs, error), (U, v) = self.model, self._posterior(ended), sums
        means, prior_covs = self._columns(model._centred_means), self._matrices(model._prior_covs)
        kept, pull = jnp.eye(covs.shape[-1], dtype=covs.dtype) - matmul(covs, U), matmul(prior_covs, v)
        log_evidence = self.model._half * (2 * _dot(v, means) + _dot(v, pull) - _dot(matmul(U, kept), prior_covs))
        loss = _dot(kept, matmul(kept, prior_covs)) + 2 * _dot(error, matmul(kept, means + pull))
        if (pinned := model._pinned) is not None:
            loss -= 2 * pinned.mask[ended.decision] * _dot(error, self._columns(pinned.values[ended.decision])[None])
        return _weighted(ended, log_evidence, loss)


def _dot(first: Array, second: Array) -> Array:
    """[J]: the real part of tr first' second."""
    return (abs_squared(first) if first is second else (first.conj() * second).real).sum((1, 2, 3))


def _weighted(ended: Ended, log_evidence: Array, loss: Array) -> Array:
    return (ended.on_density * log_evidence + ended.on_loss * loss).sum()
