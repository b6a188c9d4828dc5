"""The hot loop: the scores of a source's draws, summed over blocks. It runs in NumPy or compiled, as its seed does."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import namespace, real_dtype, repeat
from sjde_jax._core.devices import on_each_device
from sjde_jax._core.seeds import fold
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, PyTree, Scalar, Seed
from sjde_jax.cost.draws import noise_blocks
from sjde_jax.cost.scores import Parameters, Scoring, by_replicate, terms
from sjde_jax.models.posteriors import Source

_BLOCKS_PER_RUN = 32  # longer running sums would lose float32 digits


class LoopShape(NamedTuple):
    """What is compiled into the loop. The number of blocks is not."""

    scoring: Scoring
    replicates: int
    block: int
    sampler: str


def runs_of(blocks: int, workers: int) -> tuple[int, int]:
    """The blocks as so many runs of one length, with enough runs to share out evenly."""
    length = math.gcd(blocks, _BLOCKS_PER_RUN)
    while length > 1 and (blocks // length) % workers and blocks // length < 8 * workers:
        length //= 2
    return blocks // length, length


class Share(NamedTuple):
    """Some runs of blocks. With `size`, the points of each replicate from that number on are left out."""

    first: Scalar
    runs: Scalar
    length: Scalar
    size: Scalar | None = None


def sums(seed: Seed, source: Source, parameters: Parameters, share: Share, *, layout: LoopShape) -> Array:
    """[2, replicates, true, decided]: the sums over a share. Memory does not grow with it, in `grad` either."""
    first, runs, length, size = share
    xp, (scoring, replicates, block, sampler), count = namespace(seed), layout, source.num_hypotheses
    label_of, noise_of = noise_blocks(fold(seed, np.arange(replicates)), source.num_normals, block, sampler)
    score = scoring.scores if source.num_normals else scoring.scores_by_row
    recomputed = (lambda f: f) if xp is np else functools.partial(jax.checkpoint, prevent_cse=False)
    blank = xp.zeros((2, replicates, count, count), float if xp is np else real_dtype())
    per_draw = [[xp.zeros(replicates * block, real_dtype())] * 2] * 2
    zeros = (per_draw, per_draw) if count == 2 and not scoring.is_soft else (blank[0], blank[1])

    @recomputed
    def under(density: Any, noise: Any, number: Any) -> Any:
        scores = [score(source.draws(density, noise, sign), *parameters) for sign in source.signs]
        if size is not None:
            is_kept = xp.tile(number * block + xp.arange(block) < size, replicates)
            scores = [one._replace(probs=jax.tree.map(lambda q: q * is_kept, one.probs)) for one in scores]
        return functools.reduce(_add, (terms(one, replicates) for one in scores))

    @recomputed
    def run_sums(run: Any) -> Any:
        def add_block(k: Array, state: PyTree) -> Any:
            # The label is carried because XLA would otherwise fuse its work into the loop over draws.
            noise, number = noise_of(state[1]), run * length + k
            added = repeat(source.num_densities, lambda c, so_far: _add(so_far, under(c, noise, number)), state[0], xp)
            return added, label_of(number + 1)

        found = repeat(length, add_block, (zeros, label_of(run * length)), xp)[0]
        return xp.stack([by_replicate(part, replicates) for part in found])

    return repeat(runs, lambda k, total: total.plus(run_sums(first + k)), Total(blank, blank), xp).value


def traced_sums(
    seed: Seed, source: Source, parameters: Parameters, *, blocks: int, layout: LoopShape, mesh: Mesh | None
) -> Any:
    """`sums` over all the blocks, in a form that `grad` accepts."""
    seed, source, parameters = jax.tree.map(jnp.asarray, (seed, source, parameters))
    runs, length = runs_of(blocks, 1 if mesh is None else mesh.size)
    if mesh is None:
        return sums(seed, source, parameters, Share(0, runs, length), layout=layout)

    def some_runs(shared: tuple[Any, Any, Any], numbers: Array) -> Any:
        def one(number: Scalar) -> Any:
            return sums(*shared, Share(number, 1, length), layout=layout) * (number < runs)

        return jax.lax.map(one, numbers).sum(0, keepdims=True)

    return on_each_device(
        some_runs, (seed, source, parameters), jnp.arange(-(-runs // mesh.size) * mesh.size), mesh
    ).sum(0)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: x + y, first, second)
