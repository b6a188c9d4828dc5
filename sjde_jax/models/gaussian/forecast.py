"""What each option of a menu would tell a Gaussian model. The readings of one step are taken to be independent."""

import numpy as np

from sjde_jax._core.linalg import abs_squared, matmul, squared_norm, subspace_tolerance
from sjde_jax._core.paths import inner
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecast, Normals
from sjde_jax.models.gaussian.kalman import kalman_filter
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.posteriors import Posteriors


@pytree
class GaussianForecaster:
    gains: Array  # whitened, [R, K, N]; or for independent coordinates [R, K], with the coordinates that they read
    coordinates: Array | None
    points: Array | None  # [J, N, 1], where every prior is a point, so that all paths share one forecast
    floats_per_path: int = static()
    half: float = static()

    @classmethod
    def of(cls, model: GaussianParameters, options: np.ndarray) -> "GaussianForecaster":
        gains, coordinates = model._whitened(options, None) / model._deviation, None
        if model._is_diagonal:
            coordinates = np.argsort(gains == 0, 1, kind="stable")[:, : max(np.count_nonzero(gains, 1).max(), 1)].T
            gains, rank = np.take_along_axis(gains.T, coordinates, 0), 1
        else:  # orthogonal rows are nearer to independent, and may be fewer
            _, values, rows = np.linalg.svd(gains, full_matrices=False)
            kept = max((values > subspace_tolerance() * values[:, :1]).sum(1).max(), 1)
            gains, rank = (values[..., None] * rows)[:, :kept].swapaxes(0, 1), kalman_filter(model).rank
        floats = model.num_hypotheses * len(gains) * len(options) * (2 + rank)
        points = None if np.any(model._prior_covs) else model._centred_means[..., None]
        return cls(gains, coordinates, points, floats, model._half)

    def forecast(self, state: FilterState, posteriors: Posteriors, with_drops: bool) -> Forecast:
        roots, means, drops = state.of_design.roots.value, state.of_readings.means.value, None
        if self.coordinates is not None:
            spreads, gains = roots[:, self.coordinates], self.gains[..., None]
            snr = abs_squared(gains) * spreads
            drops = (spreads * snr / (1 + snr)).sum(1) if with_drops else None
            return Forecast(Normals(gains * means[:, self.coordinates], 1 + snr), drops)
        if self.points is not None:
            return Forecast(Normals(self._read(self.points), None), None)
        seen = self._read(roots)  # [J, R, K, rank, P]
        variances = 1 + squared_norm(seen, 3)
        if with_drops:
            gram = inner(roots.conj()[:, :, :, None], roots[:, :, None], -4)[:, None, None]
            pulled = inner(gram, seen.conj()[:, :, :, None], -2)
            drops = (inner(seen, pulled, -2).real / variances).sum(1)
        return Forecast(Normals(self._read(means), variances), drops)

    def _read(self, columns: Array) -> Array:
        """[J, N, ...] becomes [J, R, K, ...]."""
        count, size, *rest = columns.shape
        read = matmul(self.gains.reshape(-1, size), columns.reshape(count, size, -1))
        return read.reshape(count, *self.gains.shape[:2], *rest)

    def distance(self, first: Normals, second: Normals) -> Array:
        return first.distance(second, self.half)
