"""H_1..H_t in a buffer of one of a few sizes, which is the information of a model that keeps its steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, padded, to_device
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, Scalar

MAX_STEPS = 10**6


def capacity_for(steps: int) -> int:
    return max(256, ceil_power_of_two(steps))


@pytree
class Steps:
    """H_1..H_count at the front of a longer buffer, so that the count can change without compiling again."""

    Hs: Any  # None if the model takes no H
    count: Any
    capacity: int = static()

    @classmethod
    def of(cls, Hs: Gains, count: Scalar, length: int) -> "Steps":
        room = capacity_for(length)
        return cls(padded(Hs, room, axis=np.ndim(count)), namespace(count).asarray(count, np.int32), room)

    @property
    def example(self) -> jax.ShapeDtypeStruct | None:
        """Of one step's H."""
        return None if self.Hs is None else jax.ShapeDtypeStruct(self.Hs.shape[1:], jnp.result_type(self.Hs))

    def at(self, index: Any) -> Any:
        return None if self.Hs is None else self.Hs[index]

    def as_given(self) -> Any:
        """H_1..H_t stacked, or t if there is no H. Traced steps stay padded."""
        if not is_concrete(self) or self.count.ndim:
            return self
        return to_device(self.count if self.Hs is None else np.asarray(self.Hs)[: int(self.count)])

    def appended(self, buffer: Gains, rows: Gains, is_kept: Array) -> Gains:
        """A buffer like `Hs`, with the rows that are kept after its first `count`."""
        is_kept = jnp.asarray(is_kept)
        places = jnp.where(is_kept, self.count + jnp.cumsum(is_kept) - 1, self.capacity)
        return None if buffer is None else jnp.asarray(buffer).at[places].set(rows, mode="drop")

    def after(self, Hs: Gains, is_kept: Array) -> "Steps":
        return Steps(self.appended(self.Hs, Hs, is_kept), self.count + is_kept.sum(dtype=np.int32), self.capacity)


def are_present(ys: Array, count: Scalar) -> Array:
    """Which of the stacked steps are among the first `count`, and not missing."""
    xp = namespace(ys, count)
    return ~xp.isnan(ys).all(tuple(range(1, ys.ndim))) & (xp.arange(len(ys)) < count)
