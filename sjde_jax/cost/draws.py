"""How many draws there are, and their noise, a block at a time.

The draws form independent replicates, whose spread gives the standard error. A replicate is a Sobol net under a random
digital shift. A block holds the same run of points from every replicate.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, real_dtype
from sjde_jax._core.devices import block_floats, count_within, floor_power_of_two, is_on_cpu
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax._core.types import Array, Scalar, Seed
from sjde_jax.cost import sobol
from sjde_jax.models.base import Model
from sjde_jax.models.posteriors import Source
from sjde_jax.models.traits import traits_of

SAMPLERS = ("sobol", "random")
REPLICATES = 16
MAX_DRAWS = 2**34
_MAX_CPU_WIDTH = 2**12  # a longer loop is split among threads, which then wait on each other and on memory
_MAX_WIDTH = 2**18  # enough to fill an accelerator; a search's few draws take one such block, partly masked
_MIN_CPU_WIDTH = 2**8  # below this a large model's products wait on memory
_FEWER_BY_STEPS = 4  # both are cut, so the work falls sixteenfold
_TABLE_POINTS = 256  # larger tables would swell the compiled program


class Sampling(NamedTuple):
    """How a cost is sampled."""

    num_draws: int
    replicates: int = REPLICATES
    sampler: str = "sobol"
    block_size: int | None = None
    mesh: Any = None
    compiles: bool = False  # even where NumPy would answer sooner, because the call is likely to be repeated
    may_tilt: bool = True

    def size(self, source: Source) -> int:
        """The points in each replicate: at least `num_draws` draws in all, and at most 1/16 more."""
        points = math.ceil(self.num_draws / len(source.signs) / self.replicates)
        grain = floor_power_of_two(points / 16)
        return -(-points // grain) * grain

    def draws_used(self, source: Source) -> int:
        return self.replicates * self.size(source) * len(source.signs)

    def width(self, source: Source, floats: int | None = None) -> int:
        """How many draws to evaluate at once."""
        fitting = count_within(floats or block_floats(), source.floats_per_draw)
        if source.num_normals:
            fitting = min(max(fitting, _MIN_CPU_WIDTH), _MAX_CPU_WIDTH) if is_on_cpu() else min(fitting, _MAX_WIDTH)
        return floor_power_of_two(self.block_size or fitting)

    def block(self, source: Source, width: int) -> int:
        """The points from each replicate in a block of at most so many draws."""
        return math.gcd(self.size(source), floor_power_of_two(width / self.replicates))


def default_draws(model: Model, most: int, effort: float = 1.0) -> int:
    """`most` draws, or fewer for a model so large that they would take over a few seconds times `effort`."""
    return min(most, max(floor_power_of_two(effort * 2**38 / traits_of(model).work_per_draw), 64))


def search_effort(model: Model) -> float:
    """For a cost that is one of many in a search. Sampled posteriors are too noisy to take less."""
    return 2**-4 if traits_of(model).has_cheap_draws else 1


def for_paths(model: Model, count: int) -> int:
    """Of a random design's paths, or of their draws. They are fewer where each draw goes through a filter step by
    step."""
    traits = traits_of(model)
    return max(count // _FEWER_BY_STEPS, 1) if traits.keeps_steps and traits.has_cheap_draws else count


def as_draws(num_draws: int | None, model: Model, most: int, effort: float = 1.0) -> int:
    if num_draws is None:
        return default_draws(model, most, effort)
    return checks.as_count("num_draws", num_draws, most=MAX_DRAWS)


def draw_seeds(seeds: Seed, numbers: Array) -> Array:
    """One seed for each replicate and each of these points."""
    return fold(seeds[:, None], numbers[None]).reshape(-1, 2)


def noise_blocks(seeds: Any, dimension: int, block: int, sampler: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Functions from a block's number to its label, and from that to the noise of these replicates, side by side.

    The noise is [dimension, replicates x block] normals, or that many seeds if the dimension is 0. Draws do not depend
    on the block size, except with the pseudo-random sampler.
    """
    xp = namespace(seeds)

    def pseudo_random(number: Scalar) -> Array:
        normals = jax.vmap(lambda key: jax.random.normal(key, (dimension, block)))(as_keys(fold(seeds, number)))
        return normals.swapaxes(0, 1).reshape(dimension, -1)

    if dimension == 0:
        return xp.asarray, lambda number: draw_seeds(seeds, number * block + xp.arange(block))
    if sampler == "random" or dimension > sobol.MAX_DIMENSION:
        return xp.asarray, pseudo_random
    if xp is np:
        return int, functools.partial(_kept_normals, seeds.tobytes(), dimension, block, real_dtype())
    words = _first_block(seeds, dimension, block)
    return lambda number: sobol.points(dimension, xp.asarray(number)[None] * block), lambda start: to_normal(
        words ^ start
    )


def _first_block(seeds: Seed, dimension: int, block: int) -> Array:
    shifts, fine = fold(seeds[None], np.arange(dimension)[:, None])[..., 1], min(block, _TABLE_POINTS)
    coarse = shifts[:, :, None] ^ sobol.first_points(dimension, block // fine, fine)[:, None]
    return (coarse[..., None] ^ sobol.first_points(dimension, fine)[:, None, None]).reshape(dimension, -1)


@functools.lru_cache(maxsize=64)
def _kept_normals(seeds: bytes, dimension: int, block: int, dtype: np.dtype, number: int) -> np.ndarray:
    """A search asks for the same blocks many times."""
    words = _first_block(np.frombuffer(seeds, np.uint32).reshape(-1, 2), dimension, block)
    return to_normal(words ^ sobol.points(dimension, np.array([number * block])))
