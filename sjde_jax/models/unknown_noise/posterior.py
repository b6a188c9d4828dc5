"""From a regression to the posteriors, with σ and the nuisance coordinates integrated out.

The regression's first columns are the nuisance coordinates, and its later ones read the signal. Those give
z = σ (R signal + noise). For a known λ = 1 / σ, a Kalman filter would find the innovations λ a - c and the mean
m + λ s, where a and s are linear in z. With ν readings beyond the nuisance and the residual sum ρ², the evidence is

    ∫ λ^(ν - 1) exp(-(|λ a - c|² + λ² ρ²) / 2) dλ / sqrt(det).
"""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient
from sjde_jax._core.linalg import computed_once, safe_sqrt, squared_norm
from sjde_jax._core.paths import inner, product
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, Index
from sjde_jax._core.unknown import UNKNOWN
from sjde_jax.models.gaussian.kalman import KalmanFilter
from sjde_jax.models.gaussian.potter import Block, Rows
from sjde_jax.models.posteriors import Moments, Nuisance
from sjde_jax.models.unknown_noise.precision import Precision
from sjde_jax.models.unknown_noise.regression import LeastSquares, Triangle


class View(NamedTuple):
    """What the gains alone say of the posteriors."""

    factors: Rows | Block  # from z to a and s
    expected: Array  # c [J, S, P]
    means: Array  # m [J, N, P]
    roots: Array  # of the covariances for a known σ, [J, N, K, P]
    mmse: Array
    log_det: Array


class Scaled(NamedTuple):
    """Given σ, the mean of x is m + u slopes, and 1 / σ is u / unit."""

    is_determined: Array
    log_evidence: Array
    precision: Precision
    slopes: Array
    unit: Array


@pytree
class Hypotheses:
    kalman: KalmanFilter  # of the signal, for priors that are zero in the nuisance coordinates
    nuisance: tuple[int, ...] = static()

    @property
    def half(self) -> float:
        return self.kalman.model._half

    def signal_root(self, triangle: Triangle) -> Array:
        return triangle.root[len(self.nuisance) :, len(self.nuisance) :]

    def view(self, triangle: Triangle, for_many: bool = False) -> View:
        kalman, root = self.kalman, self.signal_root(triangle)
        spread, location = kalman.start(None)
        spread, factors = kalman.prepare(spread, root, for_many)
        means, innovations = kalman.innovations(factors, location.means, 0 * root[:, 0])
        linear, roots = factors._replace(centres=0 * factors.centres), spread.roots.value
        return View(linear, -innovations, means.value, roots, kalman._mmse(roots), spread.log_det)

    def linear(self, view: View, z: Array) -> tuple[Array, Array]:
        """s and a."""
        slopes, innovations = self.kalman.innovations(view.factors, Total(0 * view.means, None), z)
        return slopes.value, innovations

    def is_determined(self, triangle: Triangle) -> Array:
        """Whether the gains can determine the nuisance coordinates, and leave a residual for σ."""
        return (triangle.weights.value[: len(self.nuisance)] > 0).all(0) & (triangle.freedom > 0.5)

    def scaled(self, triangle: Triangle, view: View, fit: LeastSquares) -> Scaled:
        xp, first, parts = namespace(self, triangle, fit), len(self.nuisance), 2 * self.half
        is_determined = (self.is_determined(triangle) & fit.shows_noise) | xp.isnan(fit.residual.value)
        # In units of ρ nothing overflows, whatever the units of the readings are.
        residual = xp.sqrt(xp.where(is_determined, fit.residual.value + 0 * fit.residual.value, 1))
        z = safe_sqrt(triangle.weights.value[first:]) * fit.coefficients.value[first:] / residual
        slopes, innovations = self.linear(view, computed_once(xp.where(is_determined, z, 0)))
        squares = computed_once(1 + squared_norm(innovations, 1))
        best = computed_once(inner(innovations.conj(), view.expected, -2).real / squares)
        misfit = squared_norm(view.expected - best[:, None] * innovations, 1) + best * best
        freedom, unit = parts * xp.maximum(triangle.readings.value - first, 1), xp.sqrt(parts * squares)
        precision = Precision.of(freedom, best * unit)
        modes = precision.mode / unit
        log_evidence = freedom * xp.log(modes / stop_gradient(modes[0])) + precision.log_integral
        log_evidence -= self.half * (misfit + view.log_det)
        return Scaled(is_determined, log_evidence, precision, slopes / unit[:, None], unit * residual)

    def moments(self, view: View, scaled: Scaled) -> Moments:
        """Until σ and the nuisance coordinates are determined, they are the priors'."""
        xp, (mean, variance) = namespace(view, scaled), map(computed_once, scaled.precision.moments())
        means, mmse = view.means + mean[:, None] * scaled.slopes, view.mmse + variance * squared_norm(scaled.slopes, 1)
        prior_mmse = self.kalman._mmse(self.kalman.prior_roots[..., None])
        pairs = (scaled.log_evidence, 0), (means, self.kalman.prior_means[..., None]), (mmse, prior_mmse)
        return Moments(*(computed_once(xp.where(scaled.is_determined, *pair)) for pair in pairs))

    def signal(self, xs: Array, hypothesis: Index | slice = slice(None)) -> Array:
        matrices, offsets = (
            namespace(self, xs).asarray(x)[hypothesis] for x in (self.kalman.matrices, self.kalman.offsets)
        )
        return product(matrices[..., None], xs) + offsets[..., None]

    def nuisance_given(self, triangle: Triangle, signal: Array, coefficients: Array) -> list[Array]:
        """Each nuisance coordinate, by back substitution. The coefficients θ [..., K, P] are in units of the noise."""
        upper, count, found = triangle.upper.value, len(self.nuisance), list[Array]()
        for k in reversed(range(count)):
            later = sum(upper[k, j] * value for j, value in enumerate(found, k + 1))
            found.insert(0, coefficients[..., k, :] - later - inner(upper[k, count:], signal, -2))
        return found

    def estimates(self, triangle: Triangle, fit: LeastSquares, scaled: Scaled, means: Array) -> Nuisance:
        xp, precision = namespace(self, fit), scaled.precision.moments()[0] / scaled.unit
        coefficients = precision[:, None] * fit.coefficients.value[: len(self.nuisance)]
        found = self.nuisance_given(triangle, self.signal(means), coefficients)
        placed = 0 * means
        for place, value in zip(self.nuisance, found, strict=True):
            placed = xp.where(np.arange(means.shape[1])[:, None] == place, value[:, None], placed)
        is_determined = scaled.is_determined
        return Nuisance(
            is_determined, xp.where(is_determined, 1 / precision, UNKNOWN), xp.where(is_determined, placed, 0)
        )
