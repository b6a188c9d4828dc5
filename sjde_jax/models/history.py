"""The statistics and information of a `GeneralModel`: the steps themselves, in buffers of fixed size."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sjde_jax._core.checks import is_concrete
from sjde_jax._core.pytree import pytree, static


@pytree
class Past:
    """The last `memory` steps, newest first. Only the first `count` are real; earlier readings are zero."""

    ys: Array
    Hs: Any
    count: Array

    def after(self, y: Array, H: Any) -> "Past":
        ys, Hs = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), (y, H), (self.ys, self.Hs))
        return Past(ys, Hs, jnp.minimum(self.count + 1, len(ys)))


@pytree
class Steps:
    """H_1..H_count at the front of a longer buffer, so that the count can change without compiling again."""

    Hs: Any  # None if the model takes no H
    count: Array
    capacity: int = static()

    def at(self, index: Any) -> Any:
        return None if self.Hs is None else self.Hs[index]


@pytree
class GeneralStatistics:
    """The statistics of `GeneralModel`: `information` and the number of steps, `time`."""

    time: Array
    _ys: Any  # None until the shapes are known
    _steps: Steps  # those that were not missing

    @property
    def information(self) -> Any:
        """H_1..H_t stacked, or t if there is no H. Under `jit`, a padded form that `optimal_cost` takes too."""
        steps = self._steps
        if not is_concrete(self) or steps.count.ndim:
            return steps
        return steps.count if steps.Hs is None else steps.Hs[: int(steps.count)]
