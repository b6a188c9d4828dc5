"""The paper's offline scheme: C over a grid of information, looked up instead of estimated."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, real_dtype, to_device, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import Array, ArrayLike, Key
from sjde_jax.cost.draws import Sampling, as_draws
from sjde_jax.cost.experiment import Experiment
from sjde_jax.cost.operating_point import LEAST_RESOLVED, mean_and_stderr
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.weights import Weights, check_problem, combined_cost, form_of
from sjde_jax.models import storage
from sjde_jax.models.base import Model
from sjde_jax.models.information import prepared, source_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.traits import traits_of

LOOKUPS = ("nearest", "interpolate", "conservative")
MAX_ENTRIES = 2**22
MAX_AXES = 10
_CONSERVATIVE_MARGIN = 4  # standard errors
_STEEP = 1.5  # the ratio of costs across a cell from which their logs are interpolated
_ENTRIES_PER_CALL = 2048


@pytree
class CostTable:
    """C on a grid, from `build_table`. Pass it as `table=` to `run`, `stream` or `SJDE`.

    Attributes:
        axes: the grid points of each axis.
        values: C at each grid point; NaN where the point is no positive semidefinite U.
        stderrs: their standard errors.
        tied: for u, the axis of each coordinate; None for a table over U.
        lookup: "nearest", "interpolate" or "conservative".

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> table = sj.build_table(jax.random.key(0), model, weights, axes=[[1, 10, 20]])
        >>> print(f"{table.cost([[10]])[0]:.2f}")
        0.35
    """

    axes: tuple[Array, ...]
    values: Array
    stderrs: Array
    _signature: Array  # the parameters of the model and the weights
    tied: tuple[int, ...] | None = static()
    lookup: str = static()

    def with_lookup(self, lookup: str) -> "CostTable":
        """The same table, read another way."""
        return replace(self, lookup=checks.as_choice("lookup", lookup, LOOKUPS))

    def cost(self, information: ArrayLike) -> tuple[Array, Array]:
        """C and its standard error, without the grid's own error. Both are NaN where the table has no answer."""
        size = len(self.tied) if self.tied else math.isqrt(2 * len(self.axes))
        information = checks.as_numbers("information", information)
        checks.with_shape("information", information, (size,) if self.tied else (size, size), "what the table is over")
        return to_device(read_table(self, information))

    def _matches(self, model: Model, weights: Weights) -> Array:
        signature = _signature(model, weights)
        return signature.shape == self._signature.shape and checks.namespace((signature, self._signature)).allclose(
            signature, self._signature, 1e-6, 0
        )


def check_table(table: CostTable, model: Model, weights: Weights) -> None:
    checks.as_instance("table", table, CostTable, "a table from sj.build_table or sj.load_table")
    same_kind = traits_of(model).has_linear_filter and shapes_of(model).H_ndim == (1 if table.tied else 2)
    matches = same_kind and table._matches(model, weights)
    if is_concrete(matches) and not matches:
        raise InputError("table was made for another model or other weights. Make a new one with sj.build_table.")


@portable
def _signature(model: Model, weights: Weights) -> Array:
    """Stored tables hold these numbers in this order."""
    xp, parts = namespace(model, weights), storage.table_fingerprint(model)
    parameters = xp.concatenate([xp.ravel(part) for part in parts])
    return xp.concatenate([parameters.real, parameters.imag, weights.a, weights.b.ravel()])


def build_table(
    key: Key,
    model: Model,
    weights: Weights,
    axes: Sequence[ArrayLike],
    *,
    tied: Annotated[ArrayLike, "N"] | None = None,
    lookup: str = "interpolate",
    num_draws: int | None = None,
    progress: bool = True,
) -> CostTable:
    """Estimates C at every point of a grid, with common draws.

    Args:
        key, model, weights: as for `optimal_cost`. The model is an `IndependentGaussian` or a real `LinearGaussian`.
        axes: a list with the increasing grid points of each axis: one per coordinate of u, or one per entry of U's
            upper triangle, row by row.
        tied: for u, the axis of each coordinate, where several always have equal information: [0, 0, 1, 1].
        lookup: "nearest"; "interpolate" (multilinear); or "conservative", which reads a grid point with less
            information and adds four standard errors, so it never stops early.
        num_draws: per grid point and hypothesis; 2**14 by default.
        progress: whether long work shows a progress bar.

    Raises:
        InputError: for any other model, for axes that do not increase, or for more than 2**22 entries.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> table = sj.build_table(jax.random.key(0), model, weights, axes=[[1, 10, 20]])
        >>> print(table.values.shape)
        (3,)
    """
    check_problem(model, weights)
    checks.untraced("build_table", key, model, weights, axes)
    seed, lookup = as_seed(key), checks.as_choice("lookup", lookup, LOOKUPS)
    tied = _as_tied(model, tied)
    size = model.num_params
    grids = _as_axes(axes, max(tied) + 1 if tied else size * (size + 1) // 2, non_negative=bool(tied))
    shape = tuple(map(len, grids))
    sampling, entries, results = Sampling(as_draws(num_draws, model, 2**14)), math.prod(shape), []
    scoring, host_weights = Scoring.for_cost(form_of(model, weights.b)), to_host(weights)
    with progress_bar(entries, "table", progress) as bar:
        for start in range(0, entries, _ENTRIES_PER_CALL):
            indices = np.unravel_index(np.arange(start, min(start + _ENTRIES_PER_CALL, entries)), shape)
            points = np.stack([grid[index] for grid, index in zip(grids, indices, strict=True)], 1)
            roots = prepared(model, points[:, np.array(tied) if tied else _entry_axes(size)])
            valid = np.isfinite(roots).reshape(len(points), -1).all(1)
            source = source_of(model, np.nan_to_num(roots), means=scoring.cross_terms)
            found = Experiment(np.tile(seed, (len(points), 1)), source, sampling, len(points)).points(weights, scoring)
            value, stderr = mean_and_stderr(combined_cost(host_weights, *found[:2]).reshape(len(points), -1).T)
            results.append(np.where(valid, [value, np.maximum(stderr, LEAST_RESOLVED * host_weights.a.max())], np.nan))
            bar.update(len(points))
    values, stderrs = np.concatenate(results, 1).reshape(2, *shape)
    return to_device(CostTable(to_device(tuple(grids)), values, stderrs, _signature(model, weights), tied, lookup))


def _as_tied(model: Model, tied: ArrayLike | None) -> tuple[int, ...] | None:
    size, shapes, is_gaussian = model.num_params, shapes_of(model), traits_of(model).has_linear_filter
    if is_gaussian and shapes.H_ndim == 2 and not shapes.is_complex and tied is None:
        return None
    if not is_gaussian or shapes.H_ndim != 1:
        raise InputError(
            "Tables cover IndependentGaussian, and real LinearGaussian without tied=. "
            "For other models, use the online estimate."
        )
    given = np.arange(size) if tied is None else checks.as_numbers("tied", tied)
    checks.with_shape("tied", given, (size,), "the axis of each coordinate")
    if not np.array_equal(np.unique(given), np.arange(len(np.unique(given)))):
        raise InputError(f"tied = {tied} skips an axis. Number the axes 0, 1, 2 and so on.")
    return tuple(int(axis) for axis in given)


def _as_axes(axes: Any, count: int, non_negative: bool) -> list[np.ndarray]:
    if not hasattr(axes, "__len__") or len(axes) != count:
        raise InputError(f"axes must be a list of {count} arrays of grid points, one for each axis.")
    grids = [checks.as_numbers(f"axes[{k}]", axis) for k, axis in enumerate(axes)]
    entries = math.prod(grid.size for grid in grids)
    if entries > MAX_ENTRIES or count > MAX_AXES:
        raise InputError(
            f"The table would have {entries:,} entries ({entries // 2**17:,} MiB) on {count} axes; the limits are "
            f"{MAX_ENTRIES:,} and {MAX_AXES}. Use fewer points, tie coordinates, or use the online estimate."
        )
    for k, grid in enumerate(grids):
        if grid.ndim != 1 or len(grid) < 2 or np.any(np.diff(grid.astype(real_dtype())) <= 0):
            raise InputError(f"axes[{k}] must hold at least two points in increasing order.")
        if non_negative:
            checks.non_negative(f"axes[{k}]", grid)
    return grids


def _entry_axes(size: int) -> np.ndarray:
    """[N, N]: the axis that holds each entry of U."""
    axes = np.zeros((size, size), int)
    axes[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(axes, axes.T)


def _locate(axes: tuple[Array, ...], point: Array) -> tuple[Array, Array]:
    """The cell on each axis and the position within it, which lies outside [0, 1] beyond the grid."""
    xp, cells, fractions = namespace(axes, point), [], []
    for axis, value in zip(axes, point, strict=True):
        cell = xp.clip((axis <= value).sum() - 1, 0, len(axis) - 2)
        cells.append(cell)
        fractions.append((value - axis[cell]) / (axis[cell + 1] - axis[cell]))
    return xp.stack(cells), xp.stack(fractions)


def _coordinates(table: CostTable, information: Array) -> Array:
    """Where to read. For the conservative look-up, rounding the diagonal down then gives less information."""
    xp, conservative = namespace(table, information), table.lookup == "conservative"
    if table.tied:
        groups = [information[np.flatnonzero(np.array(table.tied) == k)] for k in range(len(table.axes))]
        least, most = xp.stack([g.min() for g in groups]), xp.stack([g.max() for g in groups])
        return least if conservative else xp.where(most <= least * (1 + 1e-5), least, xp.nan)
    upper = np.triu_indices(len(information))
    point = information[upper]
    if not conservative:
        return point
    cells, fractions = _locate(table.axes, point)
    rounded = xp.stack([axis[k] for axis, k in zip(table.axes, cells + (fractions > 0.5), strict=True)])
    rounded = xp.where(xp.eye(len(information), dtype=bool), information, rounded[_entry_axes(len(information))])
    # Lowering each diagonal entry by its row's rounding leaves a diagonally dominant, so semidefinite, remainder.
    return (rounded - xp.diag(xp.abs(information - rounded).sum(1)))[upper]


@portable
def read_table(table: CostTable, information: Array) -> tuple[Array, Array]:
    xp = namespace(table, information)
    cells, fractions = _locate(table.axes, _coordinates(table, information))
    inside = xp.all((fractions >= 0) & (fractions <= 1))
    if table.lookup == "interpolate":
        corners = np.array(list(itertools.product((0, 1), repeat=len(table.axes))), np.int32)
        shares = xp.where(corners == 1, fractions[None], 1 - fractions[None]).prod(1)
        index = tuple((cells[None] + corners).T)
        value, stderr = (xp.where(shares > 0, shares * part[index], 0).sum() for part in (table.values, table.stderrs))
        # Where the cost falls steeply, as rare errors do, a straight line would overstate it many times over.
        heights = xp.where(shares > 0, table.values[index], value)
        geometric = xp.exp((shares * xp.log(xp.maximum(heights, 1e-37))).sum())
        is_steep = heights.max() > _STEEP * heights.min()
        value, stderr = (
            xp.where(is_steep, geometric, value),
            xp.where(is_steep, stderr * safe_divide(geometric, value), stderr),
        )
    else:
        index = tuple(cells + (fractions > 0.5 if table.lookup == "nearest" else fractions >= 1))
        value, stderr = table.values[index], table.stderrs[index]
        value = value + _CONSERVATIVE_MARGIN * stderr if table.lookup == "conservative" else value
    return xp.where(inside, value, xp.nan), xp.where(inside, stderr, xp.nan)
