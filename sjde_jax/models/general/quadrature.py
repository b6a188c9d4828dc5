"""Posteriors on fixed nodes. Each is a vector of log weights, to which a step adds its log likelihood."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.closures import closes_over_tracers
from sjde_jax._core.linalg import matmul
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import Array, Key
from sjde_jax.models.general.nodes import MOST_PARAMETERS, Measure, Nodes, measure_of
from sjde_jax.models.general.priors import Prior
from sjde_jax.models.posteriors import Moments

# The cells along each continuous coordinate, by the number of those. Stored plans depend on these.
RESOLUTIONS = {
    1: (24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024),
    2: (6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 40, 48),
}
NUM_RESOLUTIONS, USUAL_RESOLUTION = 12, 6
_FARTHEST = 1e18  # a heavy tail has nodes beyond, which weigh nothing, but whose squares would overflow
_STEEPEST = 1.5  # a fall in log likelihood from the best node to the next, where their gap is at most 1.7 deviations


class Grid(NamedTuple):
    """The nodes of all the priors, one prior after another. Log likelihoods are [K, ...], with any axes of paths."""

    x: np.ndarray  # [N, K]
    log_weights: np.ndarray
    neighbours: np.ndarray  # [directions, K]; a node stands in for one that it lacks
    parts: list[slice]

    @classmethod
    def of(cls, each: list[Nodes]) -> "Grid":
        ends = np.cumsum([0] + [len(nodes.log_weights) for nodes in each]).tolist()
        neighbours = [
            first + _neighbours(nodes.places, nodes.dimension) for first, nodes in zip(ends, each, strict=False)
        ]
        x, log_weights = (np.concatenate(column, -1) for column in zip(*(nodes[:2] for nodes in each), strict=True))
        parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
        return cls(x, log_weights, np.concatenate(neighbours, -1), parts)

    def log_posterior(self, log_likelihood: Array) -> Array:
        return log_likelihood + trailing(self.log_weights.astype(log_likelihood.dtype), log_likelihood.ndim - 1)

    def weights(self, log_likelihood: Array, j: int) -> tuple[Array, Array]:
        """Of hypothesis j's nodes, in a unit whose log comes second. If the data rule it out they are all 1."""
        xp, logs = namespace(log_likelihood), self.log_posterior(log_likelihood)[self.parts[j]]
        top = logs.max(0)
        return xp.exp(xp.where(top == -np.inf, 0, logs - top)), top

    def moments(self, log_likelihood: Array) -> Moments:
        xp, found = namespace(log_likelihood), []
        for j, part in enumerate(self.parts):
            weights, top = self.weights(log_likelihood, j)
            x, ones = (
                self.x[:, part].clip(-_FARTHEST, _FARTHEST).astype(weights.dtype),
                np.ones((1, len(weights)), weights.dtype),
            )
            sums = matmul(np.r_[ones, x], weights)
            total, mean = sums[0], sums[1:] / sums[0]
            squares = sum((trailing(row, weights.ndim - 1) - centre) ** 2 for row, centre in zip(x, mean, strict=True))
            found.append((top + xp.log(total), mean, matmul(ones, weights * squares)[0] / total))
        return Moments(*map(xp.stack, zip(*found, strict=True)))

    def covariances(self, log_likelihood: Array, means: Array) -> Array:
        """[J, N, N], for one path."""
        xp, found = namespace(log_likelihood), []
        for j, part in enumerate(self.parts):
            weights, centred = self.weights(log_likelihood, j)[0], self.x[:, part] - means[j][:, None]
            found.append((weights * centred * centred[:, None]).sum(-1) / weights.sum())
        return xp.stack(found)

    def quantiles(self, log_likelihood: Array, j: int, probs: Array) -> Any:
        """[N, ...]: the nodes at these quantiles of hypothesis j's posterior. Each path has one, or one path many."""
        xp, below = namespace(log_likelihood, probs), self.weights(log_likelihood, j)[0].cumsum(0)  # type: ignore[union-attr]
        if below.ndim == 1:
            places = xp.searchsorted(below[:-1], probs * below[-1])
        else:
            places = (below[:-1] < probs * below[-1]).sum(0)
        return xp.asarray(self.x[:, self.parts[j]], below.dtype)[:, places]

    def resolves(self, log_likelihood: Array) -> Array:
        """[J], for one path: whether the likelihood varies slowly around each posterior's best node."""
        xp, logs = namespace(log_likelihood), self.log_posterior(log_likelihood)
        best = xp.stack([part.start + logs[part].argmax() for part in self.parts])
        around = log_likelihood[xp.asarray(self.neighbours)[:, best]]
        is_known = np.array([part.stop - part.start == 1 for part in self.parts])
        return is_known | (abs(around - log_likelihood[best]) <= _STEEPEST).all(0)


def _neighbours(places: np.ndarray, size: int) -> np.ndarray:
    """[2 MOST_PARAMETERS, K]: the next node each way along each continuous coordinate."""
    own = np.arange(places.shape[1])
    found = np.tile(own, (2 * MOST_PARAMETERS, 1))
    for k, along in enumerate(places[:size]):
        order = np.lexsort((along, *np.delete(places, k, 0)))
        is_next = np.diff(along[order]) == 1
        found[2 * k, order[:-1][is_next]], found[2 * k + 1, order[1:][is_next]] = (
            order[1:][is_next],
            order[:-1][is_next],
        )
    return found


class PriorGrids:
    """Of some priors, at each resolution. They are made when first asked for, since that compiles the priors."""

    def __init__(self, priors: list[Prior]) -> None:
        self._priors, self._made = priors, dict[int, Grid]()
        self._measures: list[Measure | None] | None = None

    @property
    def exist(self) -> bool:
        """Not while the priors are being traced, or if one of them cannot be laid on a grid."""
        self.review()
        return self._measures is not None and all(measure is not None for measure in self._measures)

    def review(self) -> None:
        """Warns, once, of a prior whose density disagrees with its draws."""
        if self._measures is None and not any(closes_over_tracers(_uses(prior), ANY_KEY) for prior in self._priors):
            self._measures = [measure_of(prior) for prior in self._priors]

    def at(self, resolution: int) -> Grid:
        if resolution not in self._made:
            self._made[resolution] = self.with_cells(
                {dimension: cells[resolution] for dimension, cells in RESOLUTIONS.items()}
            )
        return self._made[resolution]

    def with_cells(self, cells: dict[int, int]) -> Grid:
        measures = [measure for measure in (self._measures if self.exist else None) or () if measure]
        return Grid.of([measure.nodes(cells.get(measure.dimension, 1)) for measure in measures])


def _uses(prior: Prior) -> Callable[[Key], Array]:
    return lambda key: prior.log_prob(prior.sample(key, 1)[0])
