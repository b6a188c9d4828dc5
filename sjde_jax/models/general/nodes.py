"""Quadrature over a prior of one or two parameters, which is known only by its draws and its log density.

The prior is first laid on a fine grid that follows it to its edges and into its tails. The grid is then cut into cells,
and each cell gets the two nodes of Gauss's rule for its own mass. So a density that jumps or is infinite at an edge
does no harm, and only the likelihood has to be smooth.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from sjde_jax._core.arrays import double_precision, padded, quietly
from sjde_jax._core.errors import warn
from sjde_jax.models.general.priors import Prior

MOST_PARAMETERS = 2
_DRAWS = 2**14  # also the points in one call of the density
_FINE_CELLS, _POINTS_PER_FINE_CELL = {1: 6144, 2: 240}, {1: 3, 2: 2}  # by the number of continuous coordinates
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}  # these programs run far shorter than they compile
_MOST_ATOMS = 2**11
_PROBES = 2.0 ** np.arange(-24, 64)  # distances beyond the farthest draw, in units of the draws' spread
_NEGLIGIBLE_LOG_MASS = -42.0
_EDGE_ROUNDS, _EDGE_POINTS = 9, 64  # find an edge to 64^-9, which is double precision
_CLOSEST = 2.0**-40  # the grid comes this much nearer to an edge than any draw did
_MISFIT = 0.03  # between the grid's distribution function and that of the draws; chance alone stays below 0.02
_ROUNDED_TO_AN_EDGE = 5e-4  # the share of its draws that a sound prior may call impossible
# Cells are even in a blend of x itself, its distribution function and its normal score. These keep nodes across the
# prior's range, where its mass is, and in its tails.
_BLEND, _BODY, _LINEAR_SPREADS, _FARTHEST_SCORE = (0.5, 0.2, 0.3), 1e-4, 4.0, 7.0

LogDensity = Callable[[np.ndarray], np.ndarray]


class Nodes(NamedTuple):
    x: np.ndarray  # [N, K]
    log_weights: np.ndarray  # [K]
    places: np.ndarray  # [N, K]: each node's number along each coordinate, with the continuous ones first
    dimension: int  # how many those are


class _Axis(NamedTuple):
    points: np.ndarray
    widths: np.ndarray | None  # None where the points are atoms


class Measure(NamedTuple):
    """A prior on a fine grid."""

    axes: list[_Axis]
    masses: np.ndarray  # one axis for each coordinate

    @property
    def dimension(self) -> int:
        return sum(axis.widths is not None for axis in self.axes)

    @quietly()
    def nodes(self, cells: int) -> Nodes:
        """With up to twice so many along each continuous coordinate."""
        weights, positions = self.masses, []
        for k, axis in enumerate(self.axes):
            if axis.widths is None:
                positions.append(axis.points)
                continue
            marginal = np.moveaxis(self.masses, k, 0).reshape(len(axis.points), -1).sum(1)
            points, starts, shares = _gauss_pairs(axis.points, marginal, cells)
            along = np.moveaxis(weights, k, -1)
            pairs = np.stack([np.add.reduceat(along * share, starts, -1) for share in shares], -1)
            weights = np.moveaxis(pairs.reshape(*along.shape[:-1], -1), -1, k)
            positions.append(points)
        kept = np.nonzero(weights > 0)
        x = np.stack([points[index] for points, index in zip(positions, kept, strict=True)])
        places = np.array(kept)[np.argsort([axis.widths is None for axis in self.axes], kind="stable")]
        return Nodes(x, np.log(weights[kept] / weights[kept].sum()), places, self.dimension)


@quietly()
def measure_of(prior: Prior) -> Measure | None:
    """None if no grid reproduces the prior's draws. It warns where the fault is the prior's own."""
    try:
        draws, log_density = _compiled(prior)
    except TypeError:  # its own arrays are single, and its code does not mix precisions
        return None
    if not np.isfinite(draws).all():
        return None
    if (impossible := np.mean(log_density(draws) == -np.inf)) > _ROUNDED_TO_AN_EDGE:
        warn(
            f"{prior.name} calls {impossible:.1%} of its own draws impossible, so the posteriors leave that part out. "
            "Correct its support or its log_prob."
        )
    if prior.size > MOST_PARAMETERS:
        return None
    is_continuous = [len(np.unique(column)) > _DRAWS / 2 for column in draws.T]
    axes = [
        _fine_axis(draws, k, log_density, sum(is_continuous)) if flag else _atoms(draws[:, k])
        for k, flag in enumerate(is_continuous)
    ]
    if np.prod([len(axis.points) for axis in axes if axis.widths is None]) > _MOST_ATOMS / 64 ** any(is_continuous):
        return None
    grid = np.stack(np.meshgrid(*(axis.points for axis in axes), indexing="ij"), -1)
    widths = (np.ones(len(axis.points)) if axis.widths is None else axis.widths for axis in axes)
    logs = log_density(grid.reshape(-1, len(axes))).reshape(grid.shape[:-1])
    logs = np.where(logs < np.inf, logs, -np.inf) + np.log(functools.reduce(np.multiply.outer, widths))
    masses = np.exp(logs - special.logsumexp(logs))
    if _reproduces(grid.reshape(-1, len(axes)), masses.ravel(), draws):
        return Measure(axes, masses)
    if sum(is_continuous) < 2 and impossible <= _ROUNDED_TO_AN_EDGE:  # two may lie on a line, which no grid follows
        warn(
            f"The log_prob of {prior.name} does not describe its draws, so the posteriors are wrong. Correct it. If "
            "the prior has both a point mass and a density, make those two hypotheses."
        )
    return None


def _compiled(prior: Prior) -> tuple[np.ndarray, LogDensity]:
    """In double precision, and ahead of time, so that it runs even while a user's function is being traced."""
    is_double = prior.size <= MOST_PARAMETERS  # any other is only checked
    with double_precision(is_double):
        sample = jax.jit(lambda: prior.sample(jax.random.key(0, impl="threefry2x32"), _DRAWS)).lower().compile(_QUICKLY)
        draws = np.asarray(sample(), float)
        program = jax.jit(jax.vmap(prior.log_prob)).lower(draws).compile(_QUICKLY)

    def log_density(points: np.ndarray) -> np.ndarray:
        blocks = padded(points, -(-len(points) // _DRAWS) * _DRAWS).reshape(-1, *draws.shape)
        with double_precision(is_double):
            return np.concatenate([np.asarray(program(block)) for block in blocks])[: len(points)]

    return draws, log_density


def _atoms(column: np.ndarray) -> _Axis:
    """Whole numbers that no draw reached are offered too, and the density says which of them exist."""
    points = np.unique(column)
    if np.all(points % 1 == 0) and (span := np.ptp(points)) < _MOST_ATOMS / 4 and len(points) > span / 2 + 2:
        points = np.arange(points[0] - span, points[-1] + span + 1)
    return _Axis(points, None)


def _fine_axis(draws: np.ndarray, k: int, log_density: LogDensity, dimension: int) -> _Axis:
    column, count = draws[:, k], _FINE_CELLS[dimension] // 3
    low, middle, high = np.quantile(column, [0.25, 0.5, 0.75])
    first, last = np.arcsinh((np.array([column.min(), column.max()]) - middle) / (high - low))
    even = np.linspace(first, last, count)
    edges = [np.quantile(column, np.linspace(0, 1, count)), middle + (high - low) * np.sinh(even)]
    for sign in (-1, 1):
        farthest = draws[np.argmax(sign * column)]
        end, is_edge = _end(log_density, farthest, k, sign * (high - low))
        reach = abs(end - middle)
        if is_edge:
            closest = max(_CLOSEST * min(abs(end - farthest[k]) or reach, reach), 1e-300, 4 * np.spacing(abs(end)))
            edges += [np.array([end]), end - sign * np.geomspace(closest, reach, count // 2)]
        else:
            edges.append(middle + sign * np.geomspace(high - low, 2 * reach, count // 2))
    ends = np.unique(np.concatenate(edges))
    offsets, weights = np.polynomial.legendre.leggauss(_POINTS_PER_FINE_CELL[dimension])
    halves = np.diff(ends)[:, None] / 2
    return _Axis((ends[:-1, None] + halves * (1 + offsets)).ravel(), (halves * weights).ravel())


def _end(log_density: LogDensity, start: np.ndarray, k: int, stride: float) -> tuple[float, bool]:
    """Where the prior ends along coordinate k, beyond a draw; and whether that is an edge rather than a tail."""

    def at(positions: np.ndarray) -> np.ndarray:
        return log_density(np.where(np.arange(len(start)) == k, positions[:, None], start))

    positions = np.r_[start[k], start[k] + stride * _PROBES]
    logs = at(positions)
    has_ended = ~(logs + np.log(np.r_[1, np.maximum(_PROBES, 1)]) > logs[0] + _NEGLIGIBLE_LOG_MASS)
    first = int(has_ended.argmax()) if has_ended.any() else -1
    if logs[first] > -np.inf:
        return positions[first], False
    inside, outside = positions[first - 1], positions[first]
    if (
        inside * outside <= 0
        and at(np.array([np.sign(stride) * 1e-300]))[0] == -np.inf < at(np.array([-np.sign(stride) * 1e-300]))[0]
    ):
        return 0.0, True  # exactly, since a density that is infinite there may hold its mass within 1e-20
    for _ in range(_EDGE_ROUNDS):
        positions = np.linspace(inside, outside, _EDGE_POINTS + 1)
        first = max(int(np.argmax(at(positions) == -np.inf)), 1)
        inside, outside = positions[first - 1], positions[first]
    return inside, True


def _reproduces(points: np.ndarray, masses: np.ndarray, draws: np.ndarray) -> bool:
    """Along each coordinate, and along a line between them."""
    directions = np.r_[
        np.eye(draws.shape[1]), [np.cos(np.arange(draws.shape[1])) / (draws.std(0) + (np.ptp(draws, axis=0) == 0))]
    ]
    for direction in directions:
        along, drawn = (points * direction).sum(1), np.sort((draws * direction).sum(1))
        order = np.argsort(along)
        expected = np.r_[0, np.cumsum(masses[order])][np.searchsorted(along[order], drawn, "right")]
        if not abs(expected - np.searchsorted(drawn, drawn, "right") / len(drawn)).max() < _MISFIT:
            return False
    return True


def _gauss_pairs(points: np.ndarray, masses: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in order; the first point of each cell; and how each point is shared between its cell's two nodes."""
    below = np.cumsum(masses) - masses / 2
    least, low, middle, high, most = np.interp([_BODY, 0.25, 0.5, 0.75, 1 - _BODY], below, points)
    linear = np.arcsinh((points.clip(least, most) - middle) / (_LINEAR_SPREADS * (high - low)))
    scores = special.ndtri(below.clip(0, 1)).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE) / (2 * _FARTHEST_SCORE) + 0.5
    blend = np.dot(_BLEND, [(linear - linear[0]) / (linear[-1] - linear[0]), below, scores])
    numbers = np.maximum.accumulate(np.minimum((blend * cells).astype(int), cells - 1))
    _, starts, cell = np.unique(numbers, return_index=True, return_inverse=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.add.reduceat(masses * values, starts) / np.add.reduceat(masses, starts))

    centres = points[starts] + mean(points - points[starts][cell])
    deviations = np.sqrt(mean((points - centres[cell]) ** 2))
    standard = np.nan_to_num((points - centres[cell]) / deviations[cell], posinf=0, neginf=0)
    half_skew = mean(standard**3)[:, None] / 2
    roots = half_skew + np.array([-1, 1]) * np.sqrt(1 + half_skew**2)
    upper = (standard - roots[cell, 0]) / np.ptp(roots, axis=1)[cell]
    return (centres[:, None] + deviations[:, None] * roots).ravel(), starts, np.stack([1 - upper, upper])
