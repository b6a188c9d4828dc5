"""The density of a Gaussian model's next reading."""

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import computed_once, matmul, squared_norm
from sjde_jax._core.paths import product
from sjde_jax._core.types import Array
from sjde_jax.models.gaussian.kalman import KalmanFilter, Location
from sjde_jax.models.gaussian.potter import Block, Rows
from sjde_jax.models.predictive import Predictive


class GaussianPredictive(Predictive):
    def are_memoryless(self) -> tuple[bool, ...]:
        return tuple(not np.any(cov) for cov in np.asarray(self.model._prior_covs))

    def without_memory(self, filter: KalmanFilter, gains: Array, reading: Array) -> Array:
        signals = filter.prior_means[..., None]
        if filter.matrices is not None and filter.offsets is not None:
            signals = matmul(filter.matrices, signals) + filter.offsets[..., None]
        centres = filter.signal_through(gains, signals)
        # Multiplied out, many hypotheses take one product.
        along = product(centres.conj(), reading).real
        return self.model._half * (2 * along - squared_norm(centres, 1) - squared_norm(reading))

    def updated(
        self, filter: KalmanFilter, factors: Rows | Block, of_readings: Location, reading: Array
    ) -> tuple[Location, Array]:
        xp, (means, innovations) = namespace(factors), filter.innovations(factors, of_readings.means, reading)
        if isinstance(factors, Block):
            log_scales = xp.log(factors.whiten.diagonal(0, 1, 2).real).sum(-1)
        else:
            log_scales = xp.log(factors.scales).sum(1 if self.model._H_ndim == 1 else 0)
        log_densities = self.model._half * (2 * log_scales - squared_norm(innovations, 1))
        return of_readings._replace(means=means._replace(value=computed_once(means.value))), log_densities
