"""Statistics and information that are the steps themselves, in buffers of a few fixed sizes."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, padded, to_device
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, ArrayLike, Gains, PyTree, Scalar

MAX_STEPS = 10**6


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


Information: TypeAlias = PyTree  # the model's own form, which only it reads: a root of U or u, or the steps


def capacity_for(steps: int) -> int:
    return max(256, ceil_power_of_two(steps))


@pytree
class GeneralStatistics:
    """The statistics of a model that keeps its steps: `information` and the number of steps, `time`."""

    time: Array
    _ys: Any  # None until the shapes are known
    _steps: Steps  # those that were not missing

    @property
    def information(self) -> Any:
        """H_1..H_t stacked, or t if there is no H. Under `jit`, a padded form that `optimal_cost` takes too."""
        steps = self._steps
        if not is_concrete(self) or steps.count.ndim:
            return steps
        return to_device(steps.count if steps.Hs is None else np.asarray(steps.Hs)[: int(steps.count)])

    def _after(self, ys: Array, Hs: Gains, count: Array) -> "GeneralStatistics":
        """With the first `count` of these stacked steps added, unless they are missing."""
        steps, is_kept = self._steps, jnp.asarray(_present(ys, count))
        places = jnp.where(is_kept, steps.count + jnp.cumsum(is_kept) - 1, steps.capacity)
        ys, Hs = jax.tree.map(
            lambda old, new: jnp.asarray(old).at[places].set(new, mode="drop"), (self._ys, steps.Hs), (ys, Hs)
        )
        total = steps.count + is_kept.sum(dtype=np.int32)
        return GeneralStatistics(self.time + count, ys, Steps(Hs, total, steps.capacity))


def _present(ys: Array, count: Array) -> Array:
    xp = namespace(ys, count)
    return ~xp.isnan(ys).all(tuple(range(1, ys.ndim))) & (xp.arange(len(ys)) < count)


def gathered(ys: Any, Hs: Gains, count: Any, least_room: int = 1) -> GeneralStatistics:
    """The statistics of the first `count` steps, with the missing ones moved out of the way."""
    xp, room = namespace(ys, Hs, count), capacity_for(max(len(ys), least_room))
    kept = _present(ys, count)
    order = xp.argsort(~kept, stable=True)
    ys, Hs = jax.tree.map(lambda x: padded(xp.asarray(x)[order], room), (ys, Hs))
    return GeneralStatistics(xp.asarray(count, np.int32), ys, Steps(Hs, kept.sum(dtype=np.int32), room))


def check_H(name: str, H: ArrayLike | None, steps: int | None = None) -> Any:
    if H is None:
        return None
    array = checks.as_numbers(name, H, allow_complex=True)
    if steps is not None:
        checks.with_shape(name, array, (steps, *array.shape[1:]), "one H per step, stacked on the first axis")
    return checks.as_floats(array, array.dtype.kind == "c")


def check_readings(name: str, ys: Any, reading: Any, lead: tuple[int, ...], may_skip: bool) -> Any:
    """`reading` has the shape and type of one step's."""
    ys = checks.as_numbers(name, ys, allow_complex=reading.dtype.kind == "c", allow_nan=True)
    if ys.shape[: len(lead)] == lead and math.prod(ys.shape[len(lead) :]) == reading.size == 1:
        ys = ys.reshape((*lead, *reading.shape))
    checks.with_shape(name, ys, (*lead, *reading.shape), "readings shaped as the model draws them")
    if is_concrete(ys):
        missing = np.isnan(ys).reshape(-1, reading.size)
        if np.any(missing.any(1) & ~(missing.all(1) & may_skip)):
            raise InputError(
                f"{name} holds NaN. This model can skip only whole steps, and only without memory. Pass the pattern "
                "of missing readings in H, and use it in the likelihood."
            )
    return checks.as_floats(ys, reading.dtype.kind == "c")
