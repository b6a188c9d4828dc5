"""Standard normal draws, made on the device a block at a time.

The draws form independent replicates, whose spread gives the standard error. A replicate is a Sobol net under a random
digital shift. A net is linear in its index, so each block is the first block XOR one word per coordinate.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.devices import floor_power_of_two
from sjde_jax.cost.quantile import to_normal
from sjde_jax.models.base import Model

SAMPLERS = ("sobol", "random")
REPLICATES = 16
MAX_DRAWS = 2**34
_MAX_NET = 2**20  # beyond this, more replicates are added, so the tables do not grow with the draws
_MAX_NET_WORDS = 2**26
_MAX_SOBOL_DIMENSION = 21201  # SciPy's


class Sampling(NamedTuple):
    """How a cost is sampled. It is static: each value compiles anew."""

    num_draws: int
    replicates: int = REPLICATES
    sampler: str = "sobol"
    block_size: int | None = None
    mesh: Any = None
    shares: int = 1  # the replicates are estimated in this many separate calls

    def nets(self, dimension: int, signs: int) -> tuple[int, int]:
        """The number of replicates and the points in each: at least `num_draws` draws in all."""
        points = math.ceil(self.num_draws / signs)
        size = floor_power_of_two(min(points / self.replicates, _MAX_NET, _MAX_NET_WORDS / max(dimension, 1)))
        return max(math.ceil(points / size), self.replicates), size


def default_draws(model: Model, most: int, effort: float = 1.0) -> int:
    """`most` draws, or fewer for a model so large that they would take over a few seconds times `effort`."""
    return min(most, max(floor_power_of_two(effort * 2**38 / model._work_per_draw()), 64))


def search_effort(model: Model) -> float:
    """For a cost that is one of many in a search. Sampled posteriors are too noisy to take less."""
    return 2**-4 if model._is_exact else 1


def as_draws(num_draws: Any, model: Model, most: int, effort: float = 1.0) -> int:
    if num_draws is None:
        return default_draws(model, most, effort)
    return checks.as_count("num_draws", num_draws, most=MAX_DRAWS)


@functools.lru_cache(maxsize=32)
def _sobol_tables(dimension: int, block: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first block of the net [dimension, block], and the first point of every block [blocks, dimension]."""
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(dimension, scramble=False, bits=32)
    first, starts = engine.random(block), [np.zeros(dimension)]
    for _ in range(1, blocks):
        starts.append(engine.random(1)[0])
        if block > 1:
            engine.fast_forward(block - 1)
    return np.ascontiguousarray((first.T * 2**32).astype(np.uint32)), (np.stack(starts) * 2**32).astype(np.uint32)


def noise_blocks(keys: Array, dimension: int, block: int, blocks: int, sampler: str) -> tuple[Array, Any]:
    """A label for each block, and a function from a label to the noise of these keys' replicates, side by side.

    The noise is [dimension, len(keys) * block] normals, or that many keys if the dimension is 0. Draws do not depend
    on the block size, except with the pseudo-random sampler.
    """

    def draw_keys(index: Array) -> Array:
        numbers = index * block + jnp.arange(block, dtype=index.dtype)
        return jax.vmap(lambda key: jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))(keys).reshape(-1)

    def pseudo_random(index: Array) -> Array:
        normals = jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, index), (dimension, block)))(keys)
        return normals.swapaxes(0, 1).reshape(dimension, -1)

    if dimension == 0:
        return jnp.arange(blocks), draw_keys
    if sampler == "random" or dimension > _MAX_SOBOL_DIMENSION:
        return jnp.arange(blocks), pseudo_random
    first, starts = _sobol_tables(dimension, block, blocks)
    shifts = jax.vmap(lambda key: jax.random.bits(key, (dimension,), jnp.uint32), out_axes=1)(keys)
    shifted = (jnp.asarray(first)[:, None] ^ shifts[:, :, None]).reshape(dimension, -1)
    return jnp.asarray(starts), lambda start: to_normal(shifted ^ start[:, None])
