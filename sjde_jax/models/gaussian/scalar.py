"""The sum of a Gaussian model with one real parameter: that of the whitened readings, each times its gain."""

import numpy as np
from scipy import special

from sjde_jax._core.arrays import namespace
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Scalar
from sjde_jax.models.gaussian.likelihood import GaussianLikelihood
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.posteriors import Evidence, Moments
from sjde_jax.models.sums import Range, Written


@pytree
class GaussianSum:
    """A point is x, measured from the model's origin, plus noise of variance 1 / exposure."""

    model: GaussianParameters
    is_lattice, origin = False, 0.0

    @property
    def unit(self) -> float:
        return float(self.model._unit)

    @property
    def work_per_point(self) -> int:
        return self.model.num_hypotheses

    @property
    def _priors(self) -> tuple[Array, Array]:
        """The means and the variances, each [J, 1]."""
        return self.model._centred_means, self.model._prior_covs.reshape(-1, 1)

    def exposures(self, Hs: Array) -> Array:
        gains = self.model._whitened(Hs, None) / self.model._deviation
        return (gains * gains).reshape(len(Hs), -1).sum(1)

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        means, variances = self._priors
        spread = variances + 1 / exposure
        log_densities, gain = _log_normal(points - means, spread), variances / spread
        moments = Moments(log_densities, (means + gain * (points - means))[:, None], gain / exposure)
        return Evidence(moments, self.model._centred_pinned, self.model._origin), log_densities

    def log_density(self, points: Array, exposure: Scalar, x: Scalar) -> Array:
        return _log_normal(points - (x - self.model._origin[0]), np.asarray(1 / exposure))

    def likelihood(self, points: Array, exposure: Array) -> GaussianLikelihood:
        return GaussianLikelihood((points * exposure)[None], exposure[None], _log_normal(points, 1 / exposure), 0.5)

    def x_at(self, points: Array, exposure: Scalar) -> Array:
        return points + self.model._origin[0]

    def span(self, exposures: np.ndarray, tail: float, xs: Range | None) -> Range:
        (means, variances), deviations = self._priors, -special.ndtri(tail)
        if xs is None:
            reach = deviations * np.sqrt(variances + 1 / exposures)
            return np.min(means - reach, 0), np.max(means + reach, 0)
        reach, origin = deviations / np.sqrt(exposures), self.model._origin[0]
        return xs[0] - origin - reach, xs[1] - origin + reach

    def added(self, exposure: float) -> Range:
        return -np.inf, np.inf

    def written(self, Hs: Array) -> Written:
        noise_var, origin = np.ravel(self.model.noise_var), float(self.model._origin[0])
        if noise_var.size > 1:
            return Written("sum of H' inv(noise_var) y", 1.0, origin)
        gains = np.unique(Hs)
        gain = float(gains[0]) if len(gains) == 1 and gains[0] > 0 else None
        factor = float(noise_var[0]) / (gain or 1)
        return Written("sum of y" if gain else "sum of H y", factor, factor * origin)


def _log_normal(deviations: Array, variance: Array) -> Array:
    return -(deviations**2 / variance + namespace(variance).log(2 * np.pi * variance)) / 2
