"""A Gaussian model as a regression, whose columns are the nuisance coordinates and then the signal."""

import jax
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import matmul
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, Index, Key
from sjde_jax.models.base import BuiltInModel
from sjde_jax.models.gaussian.kalman import KalmanFilter
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.models.posteriors import Pinned
from sjde_jax.models.unknown_noise.posterior import Hypotheses
from sjde_jax.models.unknown_noise.regression import Triangle


@pytree
class UnknownNoiseParameters(BuiltInModel):
    """The priors and the gains of `UnknownNoise`."""

    gaussian_model: GaussianModel
    nuisance: tuple[int, ...] = static()
    __needs_jax__ = False

    @property
    def num_hypotheses(self) -> int:
        return self.gaussian_model.num_hypotheses

    @property
    def num_params(self) -> int:
        return self.gaussian_model.num_params

    @property
    def is_complex(self) -> bool:
        return self.gaussian_model.is_complex

    @property
    def H_shape(self) -> tuple[int, ...] | None:
        return self.gaussian_model.H_shape

    @property
    def _of_interest(self) -> np.ndarray:
        return ~np.isin(np.arange(self.num_params), self.nuisance)

    @property
    def _num_columns(self) -> int:
        gaussian = self.gaussian_model
        return self.num_params if gaussian._H_ndim else len(self.nuisance) + gaussian.num_readings

    def _columns(self, gains: Array) -> Array:
        """[..., M, C], from the Gaussian model's whitened gains."""
        xp, gaussian, nuisance = namespace(self, gains), self.gaussian_model, np.array(self.nuisance, int)
        if gaussian._is_diagonal:
            gains = gains[..., None] * np.eye(gains.shape[-1], dtype=gains.real.dtype)
        gains = gains.astype(np.result_type(gains.dtype, gaussian.means.dtype))
        if gaussian._H_ndim:
            return gains[..., np.r_[nuisance, np.flatnonzero(self._of_interest)]]
        return xp.concatenate([matmul(gains, gaussian.matrices[0][:, nuisance]), gains], -1)

    @property
    def _prior_means(self) -> Array:
        return self._of_interest * (self.gaussian_model._centred_means + self.gaussian_model._origin)

    def _prior_roots(self, continuous: bool) -> Array:
        roots = self.gaussian_model._prior_roots(continuous)
        roots = roots[..., None] * np.eye(self.num_params, dtype=roots.dtype) if roots.ndim == 2 else roots
        return (self._of_interest[:, None] * roots).astype(self._prior_means.dtype)

    def _hypotheses(self) -> Hypotheses:
        gaussian, means = self.gaussian_model, self._prior_means
        if gaussian._H_ndim:
            selection = np.eye(self.num_params, dtype=means.dtype)[self._of_interest]
            matrices = namespace(self).broadcast_to(selection, (len(means), *selection.shape))
            offsets = 0 * matrices[..., 0]
        else:
            matrices, offsets = gaussian.matrices, gaussian.offsets
        unit = np.ones((), means.real.dtype)
        parts = gaussian, self._prior_roots(False), means, None, matrices, offsets, offsets.real, unit, None
        return Hypotheses(KalmanFilter(*parts, False, False, False), self.nuisance)

    @property
    def _pinned(self) -> Pinned | None:
        pinned = self.gaussian_model._pinned
        return pinned and pinned._replace(values=self._of_interest[None] * pinned.values)

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        return self._of_interest * self.gaussian_model.sample_prior(key, hypothesis)

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        return self.gaussian_model.sample_reading(key, hypothesis, x, H)

    def _lack_in(self, triangle: Triangle) -> str | None:
        for place, weight in zip(self.nuisance, triangle.weights.value, strict=False):
            if not weight > 0:
                return (
                    f"the nuisance coordinate {place}, whose column of H is zero or repeats the other nuisance columns"
                )
        return None if triangle.freedom > 0.5 else "the noise level, since x can fit every reading exactly"
