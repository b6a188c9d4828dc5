"""The probability of a count model's next reading, over that at the rate which suits the reading best."""

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.types import Array
from sjde_jax.models.counts.filtering import Added, Counted, CountFilter
from sjde_jax.models.counts.formulas import total_deviance
from sjde_jax.models.predictive import Predictive


class CountPredictive(Predictive):
    def are_memoryless(self) -> tuple[bool, ...]:
        has_one_value = np.exp(np.asarray(self.model.log_weights)[:, 0]) == 1
        return tuple(map(bool, has_one_value & (np.asarray(self.model.concentrations)[:, 0] == 0)))

    def _misfit(self, total: Array, exposure: Array, x: Array) -> Array:
        return total_deviance(self.model._outcomes(total, exposure, x), exposure)

    def without_memory(self, filter: CountFilter, gains: Array, reading: Array) -> Array:
        return -self._misfit(reading, gains, self.model._centred_means[:, :1])

    def updated(
        self, filter: CountFilter, factors: Added, of_readings: Counted, reading: Array
    ) -> tuple[Counted, Array]:
        """The log evidence is measured from the best rate's, which moves. Each of these terms is small."""
        after, exposure = filter.update(factors, of_readings, reading), factors.before + factors.exposure
        earlier, later = (
            self.model._moments(of_readings.total, factors.before),
            self.model._moments(after.total, exposure),
        )
        best = safe_divide(after.total, exposure)
        moved = self._misfit(of_readings.total, factors.before, best) + self._misfit(reading, factors.exposure, best)
        return after, namespace(best).where(factors.exposure > 0, later.log_evidence - earlier.log_evidence - moved, 0)
