"""What each exposure of a menu would tell. The root of a count, or the angle of a share, is nearly Gaussian."""

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.models.belief import Posteriors
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecast, Normals


@pytree
class CountForecaster:
    exposures: Array  # [K]
    floats_per_path: int = static()
    has_trials: bool = static()

    def forecast(self, state: FilterState, posteriors: Posteriors, with_drops: bool) -> Forecast:
        xp, exposures, rates, mmse = namespace(posteriors), self.exposures[:, None], posteriors.means, posteriors.mmse
        steadied = xp.arcsin(xp.sqrt(xp.minimum(rates, 1))) if self.has_trials else xp.sqrt(rates)
        snr = exposures * safe_divide(mmse[:, None], rates * (1 - rates * self.has_trials))
        laws = Normals((2 * exposures**0.5 * steadied)[:, None], 1 + snr[:, None])
        return Forecast(laws, mmse[:, None] * snr / (1 + snr))

    def distance(self, first: Normals, second: Normals) -> Array:
        return first.distance(second, 0.5)
