"""The hot loop: the scores of a source's draws, summed over blocks. It runs in NumPy or compiled, as its seed does."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace, real_dtype, repeat
from sjde_jax._core.devices import on_each_device
from sjde_jax._core.seeds import fold
from sjde_jax.cost.draws import noise_blocks
from sjde_jax.cost.scores import Scoring, by_replicate, terms
from sjde_jax.models.belief import Source

_BLOCKS_PER_RUN = 32  # longer running sums would lose float32 digits


class Layout(NamedTuple):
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


def sums(seed: Any, source: Source, parameters: Any, first: Any, runs: Any, length: Any, *, layout: Layout) -> Any:
    """[2, replicates, true, decided]: the sums over some runs. Memory does not grow with them, in `grad` either."""
    xp, (scoring, replicates, block, sampler), count = namespace(seed), layout, source.num_hypotheses
    label_of, noise_of = noise_blocks(fold(seed, np.arange(replicates)), source.num_normals, block, sampler)
    score = scoring.scores if source.num_normals else scoring.scores_by_row
    recomputed = (lambda f: f) if xp is np else functools.partial(jax.checkpoint, prevent_cse=False)
    blank = xp.zeros((2, replicates, count, count), float if xp is np else real_dtype())
    per_lane = [[xp.zeros(replicates * block, real_dtype())] * 2] * 2
    zeros = (per_lane, per_lane) if count == 2 and not scoring.is_soft else (blank[0], blank[1])

    @recomputed
    def under(density: Any, noise: Any) -> Any:
        parts = (terms(score(source.draws(density, noise, sign), *parameters), replicates) for sign in source.signs)
        return functools.reduce(_add, parts)

    @recomputed
    def run_sums(run: Any) -> Any:
        def add_block(k: Any, state: Any) -> Any:
            # The label is carried because XLA would otherwise fuse its work into the loop over lanes.
            noise = noise_of(state[1])
            added = repeat(source.num_densities, lambda c, so_far: _add(so_far, under(c, noise)), state[0], xp)
            return added, label_of(run * length + k + 1)

        found = repeat(length, add_block, (zeros, label_of(run * length)), xp)[0]
        return xp.stack([by_replicate(part, replicates) for part in found])

    def add_run(k: Any, state: Any) -> Any:
        """Kahan's summation."""
        term = run_sums(first + k) + state[1]
        total = state[0] + term
        return total, term - (total - state[0])

    return repeat(runs, add_run, (blank, blank), xp)[0]


def traced_sums(seed: Any, source: Source, parameters: Any, *, blocks: int, layout: Layout, mesh: Any) -> Any:
    """`sums` over all the blocks, in a form that `grad` accepts."""
    seed, source, parameters = jax.tree.map(jnp.asarray, (seed, source, parameters))
    runs, length = runs_of(blocks, 1 if mesh is None else mesh.size)
    if mesh is None:
        return sums(seed, source, parameters, 0, runs, length, layout=layout)

    def some_runs(shared: tuple[Any, Any, Any], numbers: Any) -> Any:
        def one(number: Any) -> Any:
            return sums(*shared, number, 1, length, layout=layout) * (number < runs)

        return jax.lax.map(one, numbers).sum(0, keepdims=True)

    return on_each_device(
        some_runs, (seed, source, parameters), jnp.arange(-(-runs // mesh.size) * mesh.size), mesh
    ).sum(0)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: x + y, first, second)
