"""Least squares, one reading at a time, by Gentleman's rotations. Paths lie on the last axis.

The gains' information is held as (I + V)' D (I + V), with D diagonal and V strictly upper triangular, and the readings
as θ = (I + V) β for the fitted β. Each reading changes these by small increments, and is measured from the fit so far
before anything is squared. So float32 keeps its digits on a long record, and on a large baseline.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, real_dtype, scan, stop_gradient, trailing
from sjde_jax._core.linalg import SHORT_AXIS, abs_squared, computed_once, safe_divide, safe_sqrt
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, Namespace, PyTree, Scalar

_COLLINEAR_ROUNDINGS = 64  # a gain that differs by less from what earlier columns explain opens no new direction
_RESIDUAL_ROUNDINGS = 16  # residuals that are smaller, beside the readings, are no noise


class Triangle(NamedTuple):
    """The part that depends on the gains alone."""

    weights: Total  # D [C, P]
    upper: Total  # V [C, C, P]
    norms: Array  # [C, P], each column's sum of squares
    readings: Total  # [P], how many there were

    @classmethod
    def blank(cls, size: int, dtype: np.dtype, xp: Namespace, is_compensated: bool = False) -> "Triangle":
        upper = xp.zeros((size, size, 1), dtype)
        weights, count = upper[0].real, upper[0, 0].real
        return cls(
            _total(weights, is_compensated), _total(upper, is_compensated), weights, _total(count, is_compensated)
        )

    @property
    def root(self) -> Array:
        """[C, C, P], whose rows are zero in the directions that were never read."""
        unit = np.eye(self.norms.shape[-2], dtype=self.norms.dtype)[..., None]
        return safe_sqrt(self.weights.value)[..., None, :] * (unit + self.upper.value)

    @property
    def information(self) -> Array:
        """Of one path."""
        return with_count(self.root[..., 0], self.readings.value[..., 0])

    @property
    def freedom(self) -> Array:
        """Of the residuals."""
        return self.readings.value - (self.weights.value > 0).sum(0).astype(self.norms.dtype)

    def after(self, rows: Array, count: Array) -> tuple["Triangle", "Rotations"]:
        """Rows [R, C, P] stand for `count` readings."""
        triangle, rotations = scan(_absorb_row, self, rows, namespace(self, rows))
        return triangle._replace(readings=self.readings.plus(count)), rotations


class Rotations(NamedTuple):
    rows: Array  # [R, C, P]: what the earlier columns leave of each gain
    kalman_gains: Array  # [R, C, P]: how θ moves with a residual
    shares: Array  # [R, P]: how much of the last residual's square is noise


class LeastSquares(NamedTuple):
    """The part that depends on the readings."""

    coefficients: Total  # θ [C, P]
    residual: Total  # [P], the sum of squares
    size: Array | None  # that of the readings themselves, if they are real ones
    has_outlier: Array | None

    @classmethod
    def blank(cls, like: Triangle, on_real_data: bool) -> "LeastSquares":
        is_compensated, zero = like.readings.lost is not None, like.readings.value
        watched = (zero, zero > 0) if on_real_data else (None, None)
        return cls(_total(like.upper.value[0], is_compensated), _total(zero, is_compensated), *watched)

    def after(self, rotations: Rotations, ys: Array, scatter: Scalar) -> "LeastSquares":
        """`scatter` is the sum of squares that pooling has already taken out of these readings [R, P]."""
        fit = scan(_absorb_reading, self, (rotations, ys), namespace(self, rotations, ys))[0]
        return fit._replace(residual=fit.residual.plus(scatter + 0 * fit.residual.value))

    @property
    def shows_noise(self) -> Array:
        """True for NaN too, which must not pass for readings that are merely constant."""
        residual = self.residual.value
        rounding = 0 if self.size is None else (_RESIDUAL_ROUNDINGS * np.finfo(residual.dtype).eps) ** 2 * self.size
        return ~(residual - rounding <= 0)


def _total(zeros: Array, is_compensated: bool) -> Total:
    return Total(zeros, zeros if is_compensated else None)


def _over_columns(step: PyTree, state: PyTree, items: PyTree, size: int) -> tuple[PyTree, PyTree]:
    """A few are written out, which XLA fuses."""
    return scan(step, state, items, np if size <= SHORT_AXIS else namespace(state, items))


def _absorb_row(triangle: Triangle, row: Array) -> tuple[Triangle, Rotations]:
    xp, size, norms = namespace(triangle, row), len(row), triangle.norms + abs_squared(row)
    tolerance = (_COLLINEAR_ROUNDINGS * np.finfo(real_dtype()).eps) ** 2

    def eliminate(state: tuple[Array, Array], column: PyTree) -> tuple[tuple[Array, Array], PyTree]:
        (rest, share), (k, weight, upper, norm) = state, column
        gain = xp.where((weight == 0) & (abs_squared(rest[k]) <= tolerance * norm), 0, rest[k])
        added = share * abs_squared(gain)
        pull = safe_divide(share * gain.conj(), weight + added)
        rest = xp.where(np.arange(size)[:, None] > k, rest - gain * upper, 0)
        share = xp.where(added > 0, share * safe_divide(weight, weight + added), share)
        return (computed_once(rest), computed_once(share)), (gain, pull, added, pull * rest)

    columns = np.arange(size), triangle.weights.value, triangle.upper.value, norms
    (_, share), (gains, pulls, added, changes) = _over_columns(eliminate, (row, 1 + 0 * norms[0]), columns, size)
    after = triangle._replace(weights=triangle.weights.plus(added), upper=triangle.upper.plus(changes), norms=norms)
    return after, Rotations(gains, pulls, share)


def _absorb_reading(fit: LeastSquares, item: tuple[Rotations, Array]) -> tuple[LeastSquares, None]:
    (row, kalman_gains, share), y = item

    def subtract(left: Array, explained: Array) -> tuple[Array, Array]:
        return left - explained, left - explained

    last, residuals = _over_columns(subtract, y, row * fit.coefficients.value, len(row))
    coefficients, residual = (
        fit.coefficients.plus(kalman_gains * residuals),
        fit.residual.plus(share * abs_squared(last)),
    )
    return LeastSquares(
        coefficients, residual, None if fit.size is None else fit.size + abs_squared(y), fit.has_outlier
    ), None


def with_count(root: Array, count: Array) -> Array:
    """Prepared information: a root of U, and beside it that of the number of readings."""
    xp, size = namespace(root, count), root.shape[-1]
    corner = np.diag(np.arange(size + 1) == size)
    wider = xp.pad(root, [(0, 0)] * (root.ndim - 2) + [(0, 1)] * 2)
    return xp.where(corner, trailing(safe_sqrt(1.0 * count), 2), wider).astype(root.dtype)


def parts_of(information: Array) -> tuple[Array, Array]:
    """Of [P, C + 1, C + 1]: the root of U with the paths last, and the number of readings."""
    xp = namespace(information)
    return xp.moveaxis(information[:, :-1, :-1], 0, -1), xp.round(stop_gradient(information[:, -1, -1].real) ** 2)
