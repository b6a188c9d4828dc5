"""What each exposure of a menu would tell. The root of a count, or the angle of a share, is nearly Gaussian."""

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecast, Normals
from sjde_jax.models.posteriors import Posteriors


@pytree
class CountForecaster:
    exposures: Array  # [K]
    floats_per_path: int = static()
    has_trials: bool = static()

    @classmethod
    def of(cls, model: CountParameters, options: Array) -> "CountForecaster":
        return cls(options, 4 * model.num_hypotheses * len(options), model._has_trials)

    def forecast(self, state: FilterState, posteriors: Posteriors, with_drops: bool) -> Forecast:
        xp, exposures, mmse = namespace(posteriors), self.exposures[:, None], posteriors.mmse
        rates = abs(posteriors.means)  # of failures, if x is measured from 1
        steadied = xp.arcsin(xp.sqrt(xp.minimum(rates, 1))) if self.has_trials else xp.sqrt(rates)
        snr = exposures * safe_divide(mmse[:, None], rates * (1 - rates * self.has_trials))
        laws = Normals((2 * exposures**0.5 * steadied)[:, None], 1 + snr[:, None])
        return Forecast(laws, mmse[:, None] * snr / (1 + snr))

    def distance(self, first: Normals, second: Normals) -> Array:
        return first.distance(second, 0.5)
