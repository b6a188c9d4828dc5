"""Stored draws for a search among many hypotheses where only errors have a price.

Each draw keeps its few likeliest hypotheses, so trying other weights costs a pass over those. This steers a search, and
never gives a figure that is reported.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.compiling import compiled
from sjde_jax._core.cores import in_threads, launching_threads
from sjde_jax._core.devices import budget_floats, is_on_cpu
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, Scalar, Seed
from sjde_jax.cost.draws import Sampling, noise_blocks
from sjde_jax.cost.experiment import suits_host
from sjde_jax.decision.optimal import normalise
from sjde_jax.decision.weights import Weights
from sjde_jax.models.posteriors import Source

LEAST_HYPOTHESES = 12
_KEPT = 6
_SETTLED = 25.0  # log odds that no weights of a search overturn


class Shortlist:
    def __init__(self, seed: Seed, source: Source, sampling: Sampling) -> None:
        self._count, self._replicates, self._size = source.num_hypotheses, sampling.replicates, sampling.size(source)
        block, seeds = sampling.block(source, sampling.width(source)), fold(seed, np.arange(sampling.replicates))
        shared = rounded((seeds, source))
        calls = [(*shared, np.int32(number)) for number in range(self._size // block)]
        parts = in_threads(_likeliest, calls, launching_threads(), block=block)
        logs, hypotheses = (np.stack(x).reshape(-1, _KEPT) for x in zip(*parts, strict=True))
        rows = np.resize(np.arange(self._replicates).repeat(block), len(logs))[:, None] * self._count + hypotheses
        is_open = logs[:, 0] - logs[:, 1] < _SETTLED
        self._settled = np.bincount(rows[~is_open, 0] * self._count + hypotheses[~is_open, 0], None, self._cells)
        self._logs, self._hypotheses, self._rows = logs[is_open], hypotheses[is_open], rows[is_open]
        self._probs = stack(normalise(self._logs.T)).T.ravel()

    @staticmethod
    def suits(source: Source, sampling: Sampling) -> bool:
        fits = 8 * _KEPT * sampling.num_draws * source.num_hypotheses < budget_floats()
        is_plain = source.num_normals > 0 and source.num_densities == source.num_hypotheses
        is_plain &= not hasattr(source, "is_weighted")
        is_on_host = is_on_cpu(sampling.mesh) or suits_host(source, sampling)
        return fits and is_plain and source.num_hypotheses >= LEAST_HYPOTHESES and is_on_host

    @property
    def _cells(self) -> int:
        return self._replicates * self._count**2

    def means(self, weights: Weights) -> np.ndarray:
        """[2, replicates, true, decided], with no estimation costs."""
        ranks = self._logs + np.log(np.maximum(weights.a, 1e-300)).astype(self._logs.dtype)[self._hypotheses]
        decisions = np.take_along_axis(self._hypotheses, ranks.argmax(1)[:, None], 1)
        sums = self._settled + np.bincount((self._rows * self._count + decisions).ravel(), self._probs, self._cells)
        return np.multiply.outer([1 / self._size, 0], sums.reshape(self._replicates, self._count, self._count))


@compiled
def _likeliest(seeds: Seed, source: Source, number: Scalar, *, block: int) -> Array:
    label_of, noise_of = noise_blocks(seeds, source.num_normals, block, "sobol")
    noise = noise_of(label_of(number))

    def under(density: Array) -> Any:
        return jax.lax.top_k(source.draws(density, noise, 1).posteriors.log_evidence.T, _KEPT)

    return jax.lax.map(under, jnp.arange(source.num_hypotheses))
