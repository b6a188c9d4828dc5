"""The package's type names. A public signature gives an array's shape beside it: `Annotated[ArrayLike, "T M"]`.

J counts hypotheses, N parameters, M the readings of a step, T steps, and P paths.
"""

import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array
Scalar: TypeAlias = float | np.number | Array
# What users may pass for an array. Masked arrays, pandas tables and sparse matrices are taken too.
ArrayLike: TypeAlias = complex | np.number | Array | Sequence["ArrayLike | None"]
Key: TypeAlias = jax.Array
# One H for every step, H_1..H_T stacked, a function (key, num_steps) -> H_1..H_num_steps, or None if there is no H.
DesignLike: TypeAlias = ArrayLike | Callable[[Key, int], ArrayLike] | None
PathLike: TypeAlias = str | os.PathLike[str]

Seed: TypeAlias = Array  # two 32-bit words on the last axis
Namespace: TypeAlias = ModuleType  # numpy or jax.numpy
PyTree: TypeAlias = Any  # any nesting of arrays
