"""Linear algebra that stays right, and differentiable, in float32 and on singular matrices."""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Without this a GPU multiplies float32 in TF32, which keeps three digits.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)

SHORT_AXIS = 8


def rank_tolerance(size: int, dtype: Any) -> float:
    """Pivots of a unit-diagonal matrix below this are rounding."""
    return 6 * math.sqrt(size) * float(np.finfo(dtype).eps)


def asymmetry_tolerance(size: int) -> float:
    """How far from symmetric or definite a unit-diagonal matrix made in float32 may be."""
    return 2e-5 * math.sqrt(size)


def adjoint(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -1, -2).conj()


def abs_squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def squared_norm(x: Array) -> Array:
    """The sum of |x|² over the first axis. Short sums are written out, which XLA fuses and vectorises."""
    if len(x) <= SHORT_AXIS:
        return functools.reduce(operator.add, (abs_squared(x[k]) for k in range(len(x))))
    return abs_squared(x).sum(0)


def computed_once(x: Array) -> Array:
    """x itself. XLA repeats cheap arithmetic inside every kernel that uses it, but stores a quotient."""
    return x / lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def safe_sqrt(x: Array) -> Array:
    """A square root whose slope at 0 is 0, not NaN. A negative argument still gives NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def absorb_rows(triangle: Array, rows: Array) -> Array:
    """The first N rows of the R factor of [triangle; rows], where triangle [N, K >= N] is upper triangular.

    Unlike `jnp.linalg.qr`, this has a finite derivative when the stack is rank deficient. It also stays out of
    batched LAPACK calls, two of which can deadlock JAX's CPU thread pool when they run side by side.
    """
    if not len(rows):
        return triangle
    columns = jnp.arange(triangle.shape[1])
    negligible = float(jnp.finfo(triangle.dtype).tiny) * 1e8

    def reflect(rest: Array, pivot: tuple[Array, Array]) -> tuple[Array, Array]:
        k, row = pivot
        # The row with the largest entry leads, or its rounding would swamp the small rows at high SNR.
        m = jnp.argmax(abs_squared(rest[:, k]))
        leads = abs_squared(rest[m, k]) > jnp.maximum(abs_squared(row[k]), negligible)
        lead = jnp.where(leads, rest[m, k], 1)
        row, other = jnp.where(leads, rest[m] * (lead.conj() / jnp.abs(lead)), row), jnp.where(leads, row, rest[m])
        rest = rest.at[m].set(other)
        # Stored first: XLA does not vectorise a loop into which it has fused a dynamic slice.
        row, column = computed_once(row), computed_once(rest[:, k])
        length_squared = abs_squared(row[k]) + abs_squared(column).sum()
        empty = length_squared < negligible
        length = jnp.sqrt(jnp.where(empty, 1, length_squared)).astype(row.dtype)
        cosine, sines = jnp.where(empty, 1, row[k]) / length, jnp.where(empty, 0, column) / length
        new_row = cosine * row + matmul(sines.conj(), rest)
        rest = rest - sines[:, None] * ((row + new_row) / (1 + cosine))[None]
        return jnp.where((columns > k)[None], rest, 0), new_row

    return lax.scan(reflect, rows, (jnp.arange(len(triangle)), triangle))[1]


def solve_lower(lower: Array, columns: Array) -> Array:
    """inv(lower) columns, by forward substitution; outside LAPACK for the same reason as `absorb_rows`."""

    def substitute(solved: Array, k: Array) -> tuple[Array, None]:
        return solved.at[k].set((columns[k] - matmul(lower[k], solved)) / lower[k, k]), None

    return lax.scan(substitute, jnp.zeros_like(columns), jnp.arange(len(lower)))[0]


def psd_root(matrix: Array) -> Array:
    """A square R with R'R = matrix, of any rank; NaN if the matrix is not positive semidefinite.

    Pivoted Cholesky of the matrix scaled to a unit diagonal, so that units do not decide the rank.
    """
    size, diagonal = len(matrix), lax.stop_gradient(matrix.diagonal().real)
    largest = lax.stop_gradient(jnp.abs(matrix).max())
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1))).astype(matrix.dtype)
    scaled = matrix / scale[:, None] / scale[None]

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        k = jnp.argmax(rest.diagonal().real)
        pivot = rest[k, k].real
        usable = pivot > rank_tolerance(size, matrix.dtype)
        row = jnp.where(usable, rest[k] / jnp.sqrt(jnp.where(usable, pivot, 1)).astype(rest.dtype), 0)
        return rest - row.conj()[:, None] * row[None], row

    rest, rows = lax.scan(eliminate, (scaled + adjoint(scaled)) / 2, None, length=size)
    defect = jnp.maximum(jnp.abs(rest).max() / size, jnp.abs(scaled - adjoint(scaled)).max())
    return jnp.where(defect <= 2 * asymmetry_tolerance(size), rows * scale[None], jnp.nan)


def triangular_root(matrix: Array) -> Array:
    """The upper-triangular `psd_root`. It does not jump when the pivot order does, so draws stay common."""
    return absorb_rows(jnp.zeros_like(matrix), psd_root(matrix))


def subspace_tolerance(dtype: Any) -> float:
    """Relative sizes below this count as rounding when subspaces are compared."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def pseudo_inverse(spread: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, the log pseudo-determinant and an orthonormal basis of the range, padded with zeros.

    The SVD only picks the bases, because its derivative is NaN at repeated singular values.
    """
    lengths = lax.stop_gradient(jnp.sqrt(abs_squared(spread).sum(0)))
    unit_columns = safe_divide(lax.stop_gradient(spread), lengths[None].astype(spread.dtype))
    left, values, _ = jnp.linalg.svd(unit_columns, full_matrices=False)
    kept = values > subspace_tolerance(spread.dtype) / 4
    left = jnp.where(kept[None], left, 0)
    reduced = matmul(adjoint(left), spread)
    r = absorb_rows(jnp.diag(~kept).astype(spread.dtype), adjoint(reduced))
    inverse = matmul(adjoint(solve_lower(adjoint(r), reduced)), solve_lower(adjoint(r), adjoint(left)))
    return inverse, jnp.log(jnp.abs(r.diagonal())).sum(), left
