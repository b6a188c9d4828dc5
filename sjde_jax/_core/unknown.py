"""Fields that read as NaN where they hold `UNKNOWN`. A NaN in a result's leaves would trip `jax_debug_nans`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import is_concrete, to_device
from sjde_jax._core.types import Array

UNKNOWN = -1.0


def nan_if_unknown(kind: type, *names: str) -> None:
    """For fields that are never negative."""
    for name in names:
        setattr(kind, name, _NaNIfUnknown(name))


class _NaNIfUnknown:
    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, result: object, value: Array) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: object, kind: type) -> Any:
        if result is None:
            return self
        value = vars(result)[self._name]
        if not isinstance(value, jax.Array | np.ndarray | np.floating):
            return value
        if not is_concrete(value):
            return jnp.where(value < 0, np.nan, value)
        return to_device(np.where(np.asarray(value) < 0, np.nan, value))
