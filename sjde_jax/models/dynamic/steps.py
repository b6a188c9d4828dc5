"""The information of a dynamic model. The order of the steps matters, and so do the gaps, in which x moves on."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.steps import Steps


@pytree
class StepsWithGaps(Steps):
    """A count beyond the capacity says that some steps could not be kept."""

    observed: Any = None  # [capacity, M], unless no reading is missing
    since: Any = None  # the first step whose MMSE counts, if the least is wanted; see `SampleLaw.at_best`

    @classmethod
    def none(cls, H: Gains, readings: int, capacity: int) -> "StepsWithGaps":
        Hs = None if H is None else np.zeros((capacity, *H.shape), H.dtype)
        return cls(Hs, np.zeros((), np.int32), capacity, np.ones((capacity, readings), bool))

    def with_step(self, H: Gains, observed: Array) -> "StepsWithGaps":
        """All of them have the paths last."""
        if len(observed) != self.observed.shape[1]:  # the first step is not like the example, or a later one is not
            if not is_concrete(self.count) or self.count.any():
                return replace(self, count=0 * self.count + self.capacity + 1)
            Hs: Gains = np.zeros((self.capacity, *H.shape), H.dtype)
            return replace(self, Hs=Hs, observed=np.ones((self.capacity, *observed.shape), bool)).with_step(H, observed)
        Hs = None if H is None else self._with_row(self.Hs, H)
        return replace(self, Hs=Hs, observed=self._with_row(self.observed, observed), count=self.count + 1)

    def _with_row(self, buffer: Any, row: Array) -> Array:
        place, shape = self.count.max(), np.broadcast_shapes(buffer.shape, row.shape)
        if namespace(buffer, row, place) is jnp:
            return jnp.broadcast_to(buffer, shape).at[place].set(row.astype(buffer.dtype), mode="drop")
        buffer = np.broadcast_to(buffer, shape).copy()
        buffer[place : place + 1] = row
        return buffer
