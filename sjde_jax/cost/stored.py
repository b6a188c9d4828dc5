"""Draws of sampled posteriors. They are costly, so one compiled sampler makes them all, and a search keeps them."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import compiled, quietly, rounded, take
from sjde_jax._core.devices import block_floats, budget_floats, in_blocks, lanes_within, map_in_batches
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import fold
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.scores import Scoring, by_replicate, terms
from sjde_jax.decision.weights import Weights
from sjde_jax.models.belief import Draws, Moments
from sjde_jax.models.general.diagnostics import review_draws

_MOST_LANES, _PARTICLE_LANES = 2**12, 2**8


class StoredDraws:
    """The same draws as the kernel would make. Those that fit the memory budget are kept, and the rest made again."""

    def __init__(self, seed: Any, source: Any, sampling: Sampling, num_paths: int, warns: bool) -> None:
        self._seeds = fold(seed.reshape(-1, 1, 2), np.arange(sampling.replicates)).reshape(-1, 2)
        self._source, self._size, self._num_paths = rounded(source), sampling.size(source), num_paths
        model, self._warns = source.model, warns
        floats = model.num_hypotheses**2 * (model.num_params * getattr(model, "num_particles", 1) + 2)
        self._points = lanes_within(budget_floats() / 2, floats * len(self._seeds))

    def _made(self, first: int) -> Draws:
        """For some points of every replicate, as [replicate, hypothesis, point] on the first axis."""
        count, points = self._source.num_hypotheses, np.arange(first, min(first + self._points, self._size))
        rows, hypotheses, numbers = (
            x.ravel() for x in np.meshgrid(range(len(self._seeds)), range(count), points, indexing="ij")
        )
        paths = rows * self._num_paths // len(self._seeds) if self._num_paths else None
        return sample_draws(self._source, hypotheses, fold(self._seeds[rows], numbers), paths, self._warns)

    @functools.cached_property
    def _kept(self) -> Draws:
        return self._made(0)

    def _all(self) -> Iterator[Draws]:
        yield self._kept
        yield from map(self._made, range(self._points, self._size, self._points))

    def means(self, weights: Weights, scoring: Scoring, by_truth: bool) -> np.ndarray:
        total, count = np.zeros(()), len(self._seeds)
        for draws in self._all():
            draws = draws if by_truth else draws._replace(truth=None)
            with quietly():
                if isinstance(draws.posteriors, Moments):
                    scores = scoring.scores_by_row(draws, weights, None)
                else:
                    scores = jax.device_get(_scores(draws, rounded(weights), scoring=scoring, lanes=_PARTICLE_LANES))
                total = total + np.array([by_replicate(part, count) for part in terms(scores, count)], float)
        return total / self._size


def sample_draws(
    source: Any, hypotheses: np.ndarray, seeds: np.ndarray, paths: np.ndarray | None, warns: bool = True
) -> Draws:
    """One draw for each seed, on the first axis. `paths` says on which of the source's paths, if it has several."""
    one, count = source if paths is None else replace(source, steps=take(source.steps, 0)), len(seeds)
    lanes, items = (
        lanes_within(block_floats(), one.floats_per_draw, _MOST_LANES),
        (hypotheses.astype(np.int32), seeds, paths),
    )
    source = jax.device_put(rounded(source))
    parts = jax.device_get([_draw(source, *take(items, block)) for block in in_blocks(count, lanes)])
    draws = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
    review_draws(draws, warns)
    return draws


@compiled
def _draw(source: Any, hypotheses: Any, seeds: Any, paths: Any) -> Draws:
    def one(hypothesis: Any, seed: Any, path: Any) -> Draws:
        return (source if path is None else replace(source, steps=take(source.steps, path))).draw(hypothesis, seed)

    return jax.vmap(one)(hypotheses, seeds, paths)


@compiled
def _scores(draws: Draws, weights: Weights, *, scoring: Scoring, lanes: int) -> Any:
    return jax.tree.map(lambda x: x.T, map_in_batches(lambda draw: scoring.scores(draw, weights, None), draws, lanes))
