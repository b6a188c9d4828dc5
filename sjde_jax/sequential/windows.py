"""The H that a random design gives a pool of trials.

Most paths end long before max_time, so a compiled rollout holds a window of steps, and draws the next window only for
the paths that reach it. The design is always asked for a whole path, so the window changes no number. XLA works out
only the steps that are kept, if they do not depend on the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.arrays import namespace, rounded
from sjde_jax._core.devices import block_floats, ceil_power_of_two, count_within
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.types import Array, Seed
from sjde_jax.models.base import Model
from sjde_jax.sequential.designs import RandomDesign

_LEAST_WINDOW = 16
_MOST_WINDOWS = 16  # in a path, since a design whose steps depend on each other is drawn whole for each
_LEAST_BLOCKS = 64  # in a pool, since its last few paths take a whole block

Sources = Sequence[tuple[RandomDesign, Model]]  # the design as the model takes it, and as any truth does


def window_for(max_time: int) -> int:
    return min(max(ceil_power_of_two(-(-max_time // _MOST_WINDOWS)), _LEAST_WINDOW), max_time)


class DesignWindow(NamedTuple):
    seeds: Seed  # of each path of H
    Hs: list[Array]  # [paths, window, ...], for each source

    @classmethod
    def of(cls, sources: Sources, seeds: Seed, wanted: Array, window: int) -> "DesignWindow":
        """With the first window, for at least the first `wanted` paths."""
        if window == sources[0][0].max_time:
            return cls(seeds, [rounded(design.paths(model, seeds)) for design, model in sources])
        shapes = jax.eval_shape(lambda: [design.paths(model, seeds, slice(window)) for design, model in sources])
        blank = cls(seeds, [jnp.zeros(Hs.shape, Hs.dtype) for Hs in shapes])
        return blank._drawn(sources, jnp.arange(len(seeds)), wanted, slice(window))

    def moved_on(self, sources: Sources, start: Array, going: Array) -> "DesignWindow":
        """With the window from `start` on, for the paths with these numbers. Negative ones stand for none."""
        count, window = self.Hs[0].shape[:2]
        is_needed = jnp.zeros(count, bool).at[going].set(True, mode="drop", wrap_negative_indices=False)
        steps = jnp.minimum(start + np.arange(window), sources[0][0].max_time - 1)
        return self._drawn(sources, jnp.flatnonzero(is_needed, size=count), is_needed.sum(), steps)

    def _drawn(self, sources: Sources, paths: jax.Array, count: Array, steps: slice | Array) -> "DesignWindow":
        """For the first `count` of these paths, a block at a time."""
        width = count_within(block_floats(), sources[0][0].floats_per_path, len(paths) / _LEAST_BLOCKS)

        def draw(k: jax.Array, windows: list[jax.Array]) -> list[jax.Array]:
            some = lax.dynamic_slice_in_dim(paths, k * width, width)
            drawn = (design.paths(model, self.seeds[some], steps) for design, model in sources)
            return [window.at[some].set(Hs) for window, Hs in zip(windows, drawn, strict=True)]

        return self._replace(Hs=lax.fori_loop(0, -(-jnp.int32(count) // width), draw, self.Hs))

    def read(self, paths: Array, start: Array, room: int) -> list[Array]:
        """[room, ..., P] for each source."""
        xp, window = namespace(self.Hs), self.Hs[0].shape[1]
        steps = xp.minimum(start % window + np.arange(room), window - 1)[:, None]
        return [computed_once(xp.moveaxis(Hs[paths, steps], 1, -1).copy()) for Hs in self.Hs]
