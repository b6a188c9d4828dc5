"""Draws of sampled posteriors. They are costly, so one compiled sampler makes them all, and a search keeps them."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import namespace, quietly, rounded, take
from sjde_jax._core.compiling import compiled
from sjde_jax._core.devices import (
    block_floats,
    budget_floats,
    count_within,
    is_on_cpu,
    may_stay_on_host,
    on_each_device,
)
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.paths import sum_by
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, Seed
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.weights import Weights
from sjde_jax.models.general.diagnostics import review_draws
from sjde_jax.models.loss import loss_of
from sjde_jax.models.nested import NestedSource
from sjde_jax.models.posteriors import Draws
from sjde_jax.models.traits import traits_of

_MOST_WIDTH, _NUMPY_WIDTH = 2**12, 2**15
_NUMPY_WORK = 2**28  # floats over all steps, which take NumPy a fraction of the time that compiling would


class _Block(NamedTuple):
    draws: Draws  # on the first axis
    rows: Array  # the replicate of each; one more than the last for a spare place


class StoredDraws:
    """The same draws as the kernel would make. Those that fit the memory budget are kept, and the rest made again.

    They lie in blocks of one size: on the devices, or for a CPU in NumPy, which then scores them with no compiling.
    """

    def __init__(self, seed: Seed, source: NestedSource, sampling: Sampling, num_paths: int, warns: bool) -> None:
        self._seeds = fold(seed.reshape(-1, 1, 2), np.arange(sampling.replicates)).reshape(-1, 2)
        self._source, self._size, self._num_paths = rounded(source), sampling.size(source), num_paths
        self._mesh, self._warns, traits = sampling.mesh, warns, traits_of(source.model)
        one = replace(source, steps=take(source.steps, 0)) if num_paths else source
        self._count = len(self._seeds) * source.num_hypotheses * self._size
        work = self._count * one.floats_at_once * (float(np.max(source.steps.count)) if source.steps else 1)
        self._is_numpy = not source.model.__needs_jax__ and may_stay_on_host(self._mesh) and work < _NUMPY_WORK
        devices = self._mesh.size if self._mesh else 1
        self._width = count_within(block_floats(), one.floats_at_once, _MOST_WIDTH) * devices
        if self._is_numpy:
            self._width = min(count_within(budget_floats() / 8, one.floats_at_once, _NUMPY_WIDTH), self._count)
        self._most_kept = max(int(budget_floats() / 2 / traits.floats_per_belief / self._width), 1)
        self._is_on_host = (self._is_numpy or is_on_cpu(self._mesh)) and loss_of(source.model).is_squared

    def _made(self, first: int) -> _Block:
        numbers = first + np.arange(self._width)
        shape = len(self._seeds), self._source.num_hypotheses, self._size
        rows, hypotheses, points = (x.astype(np.int32) for x in np.unravel_index(numbers % self._count, shape))
        source, paths = self._source, None
        if self._num_paths:  # a block lies on a few neighbouring paths, and is given only those
            each = self._count // self._num_paths
            paths = (numbers // each - first // each).astype(np.int32)
            some = (first // each + np.arange(-(-self._width // each) + 1)) % self._num_paths
            source = replace(source, steps=take(source.steps, some))
        items = hypotheses, fold(self._seeds[rows], points), paths
        with quietly():
            draws = source.draws_on(*items) if self._is_numpy else _draw(source, items, mesh=self._mesh)
        return _Block(draws, np.where(numbers < self._count, rows, len(self._seeds)))

    def _reviewed(self, firsts: range) -> list[_Block]:
        blocks = [self._made(first) for first in firsts]
        review_draws(jax.device_get([(b.draws.posteriors.log_evidence, b.draws.truth) for b in blocks]), self._warns)
        if not self._is_on_host:
            return blocks
        return [jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(blocks))]

    def _batches(self) -> list[range]:
        firsts = range(0, self._count, self._width)
        return [firsts[k : k + self._most_kept] for k in range(0, len(firsts), self._most_kept)]

    @functools.cached_property
    def _kept(self) -> list[_Block]:
        return self._reviewed(self._batches()[0])

    def means(self, weights: Weights, scoring: Scoring, by_truth: bool) -> np.ndarray:
        rows, count = len(self._seeds), self._source.num_hypotheses
        total, score = np.zeros((2, rows, count, count)), _sums if self._is_on_host else _compiled_sums
        for blocks in itertools.chain([self._kept], map(self._reviewed, self._batches()[1:])):
            for draws, own_rows in blocks:
                draws = draws if by_truth else draws._replace(truth=None)
                with quietly():
                    total += np.asarray(score(_Block(draws, own_rows), rounded(weights), scoring=scoring, rows=rows))
        return total / self._size


@compiled
def _draw(source: NestedSource, items: tuple[Array, Seed, Array | None], *, mesh: Mesh | None) -> Draws:
    return on_each_device(lambda source, items: source.draws_on(*items), source, items, mesh)


def _sums(block: _Block, weights: Weights, *, scoring: Scoring, rows: int) -> Array:
    """[2, rows, true, decided]."""
    choice, probs, losses = map(stack, scoring.scores_by_row(block.draws, weights, None))
    count = len(probs)
    cells = (block.rows * count + np.arange(count, dtype=np.int32)[:, None]) * count + choice.argmax(0)
    parts = [sum_by(cells, values, (rows + 1) * count**2) for values in (probs, probs * losses)]
    return namespace(cells).stack(parts).reshape(2, rows + 1, count, count)[:, :rows]


_compiled_sums = compiled(_sums)
