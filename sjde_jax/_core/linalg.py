"""Linear algebra that stays right, and differentiable, in float32 and on singular matrices.

Leading axes are batches. NumPy hands the work to LAPACK. JAX does not, because two batched LAPACK calls side by side
can deadlock its CPU thread pool, and the derivatives of `qr` and `eigh` are NaN on the usual priors.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.arrays import is_concrete, namespace, padded, real_dtype, repeat, stop_gradient
from sjde_jax._core.types import Array, Scalar

SHORT_AXIS = 8
_ROWS_PER_SUM = 512  # longer sums lose float32 digits


def matmul(a: Any, b: Any) -> Any:
    # Derivative rules are traced outside `quietly`, where a GPU would multiply in TF32.
    if namespace(a, b) is jnp:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return a * b if a.ndim > 1 and b.ndim > 1 and a.shape[-1] == 1 else a @ b


def rank_tolerance(size: int) -> float:
    """Pivots of a unit-diagonal matrix below this are rounding."""
    return 6 * math.sqrt(size) * float(np.finfo(real_dtype()).eps)


def asymmetry_tolerance(size: int) -> float:
    """How far from symmetric or definite a unit-diagonal matrix made in float32 may be."""
    return 2e-5 * math.sqrt(size)


def subspace_tolerance() -> float:
    """Relative sizes below this count as rounding when subspaces are compared."""
    return float(np.finfo(real_dtype()).eps) ** (2 / 3)


def adjoint(matrix: Array) -> Any:
    return matrix.mT.conj() if matrix.dtype.kind == "c" else matrix.mT


def diagonal(matrix: Any) -> Any:
    return matrix.diagonal(axis1=-2, axis2=-1)


def abs_squared(x: Array) -> Any:
    return x.real**2 + x.imag**2 if x.dtype.kind == "c" else x * x


def squared_norm(x: Any, axis: int = 0) -> Any:
    """The sum of |x|² over an axis. Short sums are written out, which XLA fuses and vectorises."""
    if x.shape[axis] <= SHORT_AXIS and namespace(x) is jnp:
        return functools.reduce(operator.add, map(abs_squared, jnp.unstack(x, axis=axis)))
    if namespace(x) is np and x.dtype.kind == "f":  # with no array of the squares
        terms = np.moveaxis(x, axis, 0)
        return np.einsum("k...,k...->...", terms, terms)
    return abs_squared(x).sum(axis)


def computed_once(x: Any) -> Any:
    """x itself. XLA repeats cheap arithmetic inside every kernel that uses it, but stores a quotient."""
    if namespace(x) is np or x.dtype.kind == "u":
        return x
    if x.dtype.kind in "bi":  # flags, and indices of up to 24 bits
        return computed_once(x.astype(np.float32)).astype(x.dtype)
    return x / lax.stop_gradient(jnp.where(jnp.isnan(x), x, 1))


def solve_tridiagonal(diagonal: Array, beside: Array, right: Array) -> Array:
    """Along the last axis, for a positive definite matrix. `beside` joins each unknown to the next, and ends in 0.

    Cyclic reduction takes log n steps, each on whole arrays, and calls no LAPACK, which can deadlock side by side.
    """
    xp, size, step = namespace(diagonal, right), diagonal.shape[-1], 1
    while step < size:  # each unknown is now joined to those `step` away
        onward, back = beside / xp.roll(diagonal, -step, -1), beside / diagonal
        right = right - onward * xp.roll(right, -step, -1) - xp.roll(back * right, step, -1)
        diagonal = diagonal - onward * beside - xp.roll(back * beside, step, -1)
        beside, step = -onward * xp.roll(beside, -step, -1), 2 * step
    return right / diagonal


def gradient_only(x: Array) -> Any:
    """Zero, with the derivative of x."""
    return x - stop_gradient(x)


def safe_sqrt(x: Any) -> Array:
    """A square root whose gradient at 0 is 0, not NaN. A negative argument still gives NaN."""
    return np.sqrt(x) if namespace(x) is np else jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_divide(numerator: Scalar, denominator: Array) -> Any:
    """The quotient, or 0 where the denominator is 0."""
    xp = namespace(numerator, denominator)
    return xp.where(denominator == 0, 0, numerator / xp.where(denominator == 0, 1, denominator))


def log_sum_exp(x: Array) -> Array:
    """Over the first axis."""
    xp, top = namespace(x), stop_gradient(x.max(0))
    return top + xp.log(xp.exp(x - top).sum(0))


def join(parts: Any, axis: int) -> Array:
    """Concatenates matrices whose batches broadcast."""
    xp, batch = namespace(*parts), np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, batch + part.shape[-2:]) for part in parts], axis)


def _over_batches(function: Callable[..., Any], *matrices: jax.Array) -> Any:
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    for _ in batch:
        function = jax.vmap(function)
    dtype = jnp.result_type(*matrices)
    return function(*(jnp.broadcast_to(matrix, batch + matrix.shape[-2:]).astype(dtype) for matrix in matrices))


def absorb(triangle: Any, rows: Any, top: Any = None, bottom: Any = None) -> tuple[Any, Any]:
    """With [triangle; rows] = QR, for a square upper triangle: R, and Q'[top; bottom]."""
    xp = namespace(triangle, rows, top, bottom)
    if top is None:
        top, bottom = triangle[..., :0], rows[..., :0]
    if not rows.shape[-2]:
        return triangle, top
    if xp is jnp:
        return _over_batches(_absorb, triangle, rows, top, bottom)
    both = join([triangle, rows], -2)
    q, r = np.linalg.qr(both) if top.size else (None, np.linalg.qr(both, "r"))
    signs = np.where(diagonal(r).real < 0, -1, 1).astype(np.result_type(r))[..., None]
    if q is None:
        return signs * r, top
    turn, size = signs * adjoint(q), triangle.shape[-1]
    return signs * r, matmul(turn[..., :size], top) + matmul(turn[..., size:], bottom)


def triangle_of(rows: Array) -> Array:
    """The square upper-triangular R with R'R = rows' rows."""
    return absorb(namespace(rows).zeros((rows.shape[-1],) * 2, rows.dtype), rows)[0]


def _absorb(triangle: jax.Array, rows: jax.Array, top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Householder reflections. The carried columns stay apart, so that R is not batched when only they are."""
    size, chunk = len(triangle), max(_ROWS_PER_SUM, 4 * len(triangle))
    if len(rows) > chunk:
        count = -(-len(rows) // chunk)
        chunks = (padded(x, count * chunk).reshape(count, chunk, x.shape[1]) for x in (rows, bottom))
        parts = jax.vmap(lambda x, y: _absorb(jnp.zeros_like(triangle), x, jnp.zeros_like(top), y))(*chunks)
        rows, bottom = (part.reshape(count * size, part.shape[2]) for part in parts)
        return _absorb(triangle, rows, top, bottom)
    negligible = float(jnp.finfo(triangle.dtype).tiny) * 1e8

    def reflect(rests: tuple[jax.Array, jax.Array], pivot: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[Any, Any]:
        k, row, carried = pivot
        # The row with the largest entry leads, or its rounding would swamp the small rows at high SNR.
        candidates = _entry(rests[0], k, 1)
        m = jnp.argmax(abs_squared(candidates))
        leads = abs_squared(_entry(candidates, m)) > jnp.maximum(abs_squared(_entry(row, k)), negligible)
        lead, is_swapped = jnp.where(leads, _entry(candidates, m), 1), (leads & (jnp.arange(len(rows)) == m))[:, None]

        def swap(row: jax.Array, rest: jax.Array) -> tuple[jax.Array, jax.Array]:
            if not row.size:
                return row, rest
            # Stored first: XLA does not vectorise a loop into which it has fused a dynamic slice.
            first = computed_once(jnp.where(leads, _entry(rest, m) * (lead.conj() / jnp.abs(lead)), row))
            return first, jnp.where(is_swapped, row[None], rest)

        (row, rest), carrying = swap(row, rests[0]), swap(carried, rests[1])
        if row.dtype.kind == "c":  # the pivot is real, and rounding in its imaginary part would grow at every step
            row = jnp.where(jnp.arange(size) == k, row.real, row)
        corner, column = _entry(row, k), computed_once(_entry(rest, k, 1))
        length_squared = abs_squared(corner) + abs_squared(column).sum()
        empty = length_squared < negligible
        length = jnp.sqrt(jnp.where(empty, 1, length_squared)).astype(row.dtype)
        cosine, sines = jnp.where(empty, 1, corner) / length, jnp.where(empty, 0, column) / length

        def turn(row: jax.Array, rest: jax.Array) -> tuple[jax.Array, jax.Array]:
            if not row.size:
                return row, rest
            new = cosine * row + matmul(sines.conj(), rest)
            return new, rest - sines[:, None] * ((row + new) / (1 + cosine))[None]

        (row, rest), (carried, left) = turn(row, rest), turn(*carrying)
        return (jnp.where((jnp.arange(size) > k)[None], rest, 0), left), (row, carried)

    return lax.scan(reflect, (rows, bottom), (jnp.arange(size), triangle, top))[1]


def _entry(x: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """Plain indexing would allow for a negative index, which takes time to trace and to compile."""
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def solve_lower(lower: Any, columns: Any) -> Any:
    """inv(lower) columns."""
    if namespace(lower, columns) is np:
        # Reversed, it is upper triangular, so LAPACK's pivoting leaves the rows alone.
        return np.linalg.solve(lower[..., ::-1, ::-1], columns[..., ::-1, :])[..., ::-1, :]

    def solve(lower: jax.Array, columns: jax.Array) -> jax.Array:
        def substitute(k: jax.Array, solved: jax.Array) -> jax.Array:
            row = _entry(lower, k)
            found = (_entry(columns, k) - matmul(row, solved)) / _entry(row, k)
            return jnp.where((jnp.arange(len(lower)) == k)[:, None], found[None], solved)

        return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(columns))

    return _over_batches(solve, lower, columns)


def psd_root(matrix: Array, triangular: bool = False, levels: Array | None = None) -> Array:
    """A square R with R'R = matrix, of any rank; NaN if the matrix is not positive semidefinite.

    Pivoted Cholesky of the matrix scaled to a unit diagonal, so that units do not decide the rank. The `triangular`
    root does not jump when the pivot order does, so draws made from it stay common. `levels` stand in for the
    diagonal of a matrix that is a difference of larger ones.
    """
    xp, size, fixed = namespace(matrix), matrix.shape[-1], stop_gradient(matrix)
    levels = diagonal(fixed).real if levels is None else levels
    largest = xp.maximum(xp.abs(fixed).max((-2, -1)), levels.max(-1))[..., None]
    scale = xp.sqrt(xp.where(levels > 0, levels, xp.where(largest > 0, largest, 1))).astype(matrix.dtype)[..., None, :]
    scaled = matrix / scale / scale.mT
    symmetric = (scaled + adjoint(scaled)) / 2
    if xp is np:
        with contextlib.suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(symmetric, upper=True)
            if diagonal(root).real.min() ** 2 > 100 * rank_tolerance(size):
                return root * scale

    def eliminate(k: Array, state: tuple[Any, Any]) -> tuple[Array, Array]:
        rest, rows = state
        pivots = diagonal(rest).real
        best = xp.argmax(pivots, -1)[..., None, None]
        pivot = xp.take_along_axis(pivots[..., None], best, -2)
        usable = pivot > rank_tolerance(size)
        row = xp.where(usable, xp.take_along_axis(rest, best, -2) / xp.sqrt(xp.where(usable, pivot, 1)), 0)
        return rest - adjoint(row) * row, xp.where(xp.arange(size)[:, None] == k, row, rows)

    rest, rows = repeat(size, eliminate, (symmetric, xp.zeros_like(symmetric)), xp)
    defect = xp.maximum(xp.abs(rest) / size, xp.abs(scaled - adjoint(scaled))).max((-2, -1), keepdims=True)
    root = xp.where(defect <= 2 * asymmetry_tolerance(size), rows * scale, xp.nan)
    return triangle_of(root) if triangular else root


def fixed_svd(matrix: Any) -> tuple[Any, Any, Any]:
    """The thin SVD, without a derivative, which would be NaN at repeated singular values."""
    if is_concrete(matrix):
        return np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)
    one_at_a_time = jax.custom_batching.sequential_vmap(lambda one: tuple(jnp.linalg.svd(one, full_matrices=False)))
    return _over_batches(one_at_a_time, lax.stop_gradient(matrix))


def pseudo_inverse(spread: Array) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, the log pseudo-determinant and an orthonormal basis of the range, padded with zeros."""
    xp, fixed = namespace(spread), stop_gradient(spread)
    left, values, _ = fixed_svd(safe_divide(fixed, xp.sqrt(abs_squared(fixed).sum(-2, keepdims=True))))
    kept = (values > subspace_tolerance() / 4)[..., None, :]
    left = xp.where(kept, left, 0)
    reduced = matmul(adjoint(left), spread)
    lower = adjoint(absorb((xp.eye(kept.shape[-1]) * ~kept).astype(spread.dtype), adjoint(reduced))[0])
    inverse = matmul(adjoint(solve_lower(lower, reduced)), solve_lower(lower, adjoint(left)))
    return inverse, xp.log(xp.abs(diagonal(lower))).sum(-1), left
