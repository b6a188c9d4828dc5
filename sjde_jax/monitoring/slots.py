"""Which starts of a change are followed. Old ones are thinned, so that a step's work does not grow with time.

Step k = 2^l times an odd number goes to level l, which keeps its latest few. The top level takes all the rest. So the
latest starts are all kept, and then so many for each doubling of their age. A start that loses its slot hands its
weight to a slightly younger one, which keeps the statistic a martingale, and lets a slow change still add up.

These numbers are part of the stored monitor's format.
"""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.types import Array

PER_LEVEL = 4  # so a start is off by at most a quarter of its age
MOST_MEMORY = 2**20


def num_slots(levels: int) -> int:
    return PER_LEVEL * levels


def memory(levels: int) -> int:
    """The greatest age of a start, which is also the period of the schedule."""
    return PER_LEVEL * 2 ** (levels - 1)


def levels_for(steps: float) -> int:
    """The fewest that remember so many."""
    return max(int(np.ceil(np.log2(steps / PER_LEVEL))) + 1, 2)


def _place(step: Array, levels: int) -> tuple[Any, Any]:
    """The slot of a start, and the gap to its heir."""
    level = sum((step % 2**k == 0).astype(np.int32) for k in range(1, levels))
    return level * PER_LEVEL + (step >> (level + (level < levels - 1))) % PER_LEVEL, 1 << level


def turnover(step: Array, levels: int) -> tuple[Array, Array]:
    """The slot that this step's start takes, and that of the heir of the start which it held."""
    slot, gap = _place(step, levels)
    life = PER_LEVEL * gap * namespace(step).where(slot >= num_slots(levels - 1), 1, 2)
    return slot, _place((step - life + gap) % memory(levels), levels)[0]
