"""The filter: one regression that all hypotheses share. Its work and its memory do not grow with time."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.compiling import portable
from sjde_jax._core.linalg import abs_squared, safe_divide, squared_norm
from sjde_jax._core.paths import inner, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.summing import LONG_RUN
from sjde_jax._core.types import Array, Gains, Scalar
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian.kalman import (
    PROBE_FLOOR,
    KalmanFilter,
    generic_directions,
    kalman_filter,
    outlier_limit,
)
from sjde_jax.models.posteriors import Evidence, Nuisance, Pinned
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.unknown_noise.parameters import UnknownNoiseParameters
from sjde_jax.models.unknown_noise.posterior import Hypotheses, View
from sjde_jax.models.unknown_noise.regression import LeastSquares, Rotations, Triangle, with_count

_OUTLIER_LOG_ODDS = 20  # against a step's residuals, by Student's tail, since the noise level may still be rough


class Regressors(NamedTuple):
    """Whitened gains, which stand for some readings. If they are fewer than those, the rest is scatter."""

    rows: Array  # [R, C, P]
    readings: Array
    is_read: Array | None = None  # [R, P], where factoring has left rows that are no readings


class Reading(NamedTuple):
    ys: Array  # [R, P]
    scatter: Scalar = 0.0


class OfDesign(NamedTuple):
    triangle: Triangle
    view: View | None  # where many paths share it


class Factors(NamedTuple):
    rotations: Rotations
    regressors: Regressors
    before: Triangle


@pytree
class UnknownNoiseFilter:
    model: UnknownNoiseParameters
    whitener: KalmanFilter  # the Gaussian model's own
    hypotheses: Hypotheses
    is_compensated: bool = static()
    estimates_nuisance: bool = static()
    on_real_data: bool = static()

    @property
    def pinned(self) -> Pinned | None:
        return self.model._pinned

    @property
    def origin(self) -> Array:
        return np.zeros(self.model.num_params, self.whitener.probes.dtype)

    def start(self, H: Gains) -> FilterState:
        triangle = Triangle.blank(self.model._num_columns, self.whitener._dtype, namespace(self), self.is_compensated)
        return FilterState(OfDesign(triangle, None), LeastSquares.blank(triangle, self.on_real_data))

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> Regressors:
        gains = self.whitener.gains(Hs, observed, count)
        xp, real = namespace(self, gains), gains.real.dtype
        rows = xp.moveaxis(self.model._columns(xp.moveaxis(gains, -1, 0)), 0, -1)
        return Regressors(rows, xp.full(1, len(rows), real) if observed is None else observed[0].sum(0).astype(real))

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Reading:
        return Reading(self.whitener._whitened(ys[0], observed))

    def is_blank(self, Hs: Gains, observed: Array) -> Array | bool:
        return self.whitener.is_blank(Hs, observed)

    def strength(self, gains: Regressors) -> Array:
        """The number of readings, the diagonal of the information, and its size along a few directions."""
        rows, count, _ = gains
        xp, diagonal = namespace(rows), squared_norm(rows)
        probes = generic_directions(len(diagonal)).astype(diagonal.dtype)[..., None]
        along = squared_norm(inner(rows, probes[:, None], -2), 1) + PROBE_FLOOR * inner(
            abs_squared(probes), diagonal, -2
        )
        return xp.concatenate([count + 0 * diagonal[:1], diagonal, along])

    def prepare(self, of_design: OfDesign, gains: Regressors, for_many: bool) -> tuple[OfDesign, Factors]:
        triangle, rotations = of_design.triangle.after(gains.rows, gains.readings)
        view = self.hypotheses.view(triangle, True) if for_many else None
        return OfDesign(triangle, view), Factors(rotations, gains, of_design.triangle)

    def update(self, factors: Factors, of_readings: LeastSquares, reading: Reading) -> LeastSquares:
        fit = of_readings.after(factors.rotations, *reading)
        if fit.has_outlier is None:
            return fit
        xp, freedom, before = namespace(fit), factors.before.freedom, of_readings.residual.value
        growth = safe_divide(fit.residual.value - before, before)
        is_large = growth * freedom > outlier_limit(len(reading.ys)) ** 2
        is_outlier = is_large & (freedom * xp.log1p(growth) > 2 * _OUTLIER_LOG_ODDS) & of_readings.shows_noise
        return fit._replace(has_outlier=fit.has_outlier | is_outlier)

    def evidence(self, state: FilterState) -> Evidence:
        ((triangle, view), fit), hypotheses = state, self.hypotheses
        view = view or hypotheses.view(triangle)
        scaled = hypotheses.scaled(triangle, view, fit)
        moments, nuisance = hypotheses.moments(view, scaled), Nuisance(scaled.is_determined)
        if self.estimates_nuisance:
            nuisance = hypotheses.estimates(triangle, fit, scaled, moments.means)
        return Evidence(moments, self.pinned, self.origin, has_outlier=fit.has_outlier, nuisance=nuisance)

    def information(self, state: FilterState) -> Array:
        triangle = state.of_design.triangle
        if triangle.readings.value.ndim == 0:  # as a user's rule sees it
            return with_paths_axis(triangle).information
        return with_count(namespace(triangle).moveaxis(triangle.root, -1, 0), triangle.readings.value)

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        size, rows = self.model._num_columns, shapes_of(self.model).reading(H).size
        own = 0 if shares_design else 4 * size * (size + rows)
        return self.whitener.floats_per_path(H, shares_design) + own + 4 * size + 24 * self.model.num_hypotheses


def unknown_noise_filter(
    model: UnknownNoiseParameters, max_time: int = 1, *, tracks_information: bool = False, on_real_data: bool = False
) -> UnknownNoiseFilter:
    options = {"is_compensated": on_real_data or max_time > LONG_RUN, "on_real_data": on_real_data}
    return _made(model, estimates_nuisance=on_real_data or tracks_information, **options)


@portable
def _made(
    model: UnknownNoiseParameters, *, is_compensated: bool, estimates_nuisance: bool, on_real_data: bool
) -> UnknownNoiseFilter:
    whitener = kalman_filter(model.gaussian_model, tracks_information=True)
    return UnknownNoiseFilter(model, whitener, model._hypotheses(), is_compensated, estimates_nuisance, on_real_data)
