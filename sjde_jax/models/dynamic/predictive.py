"""The density of a dynamic model's next reading."""

from typing import Any

import numpy as np

from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.types import Array
from sjde_jax.models.dynamic.covariances import with_noise_of
from sjde_jax.models.dynamic.filtering import DesignPart, DynamicFilter, ReadingsPart, StepFactors
from sjde_jax.models.dynamic.system import joined
from sjde_jax.models.predictive import Predictive


class DynamicPredictive(Predictive):
    def updated(
        self, filter: DynamicFilter, factors: StepFactors, of_readings: ReadingsPart, reading: Array
    ) -> tuple[ReadingsPart, Array]:
        means, innovations = filter.innovations(factors, of_readings.means, reading)
        misfits = squared_norm(innovations, 1) + factors.kalman.log_det
        return of_readings._replace(means=means), -filter.model._half * misfits

    def after_a_change(self, fresh: Any, quiet: Any) -> Any:
        """The noise is as H0 has estimated it."""
        size = self.model.num_params // self.model._num_blocks
        if isinstance(fresh, DesignPart):
            uncertainty = with_noise_of(fresh.uncertainty, quiet.uncertainty, size)
            return fresh._replace(time=quiet.time, moves=np.zeros(1, bool), uncertainty=uncertainty)
        means = joined([fresh.means.value[:, :, :size], quiet.means.value[:1, :, size:]], -2)
        return fresh._replace(means=fresh.means._replace(value=means))
