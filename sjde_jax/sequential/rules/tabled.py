"""What the rules that stop on the readings share: a table with one row for each epoch, and the clock that reads it.

The constants here are part of the stored plan's format: changing one moves where old plans stop.
"""

from typing import Self

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.sequential.belief import Belief
from sjde_jax.sequential.rules.base import PlannedRule, Schedule, beside, count_up_to

_CLOCK_ROUNDING = 1e-6
_FORGIVEN_SHARE, _FORGIVEN_STEPS = 0.1, 0.5  # so few missing steps still count at a look


class TabledRule(PlannedRule):
    times: Array  # [epochs], at which the table has a row
    # Set by `calibrate`. A reading counts as exp(-caution) of one, in the evidence and on the table's clock alike.
    caution: Scalar
    looks: Array | None  # those of the schedule's looks at which the table is read

    def _levels(self, alpha: Array | None) -> Array:
        return beside(alpha, self.caution)

    def _at(self, level: Array) -> Self:
        return replace(self, caution=level)

    def _times(self, max_time: int, is_on_plan: bool) -> np.ndarray:
        if self.looks is not None:
            return np.asarray(self.looks)
        keeps_pace = is_on_plan or self.schedule.gains is None or not self.schedule.gains.sets_clock
        return np.asarray(self.times) if keeps_pace and not np.any(self.caution) else np.arange(1, max_time + 1)

    def _epoch(self, time: Array, belief: Belief) -> tuple[Array, Array]:
        """The row, and whether it is to be read now.

        It is found by the information gathered, so that missing readings and low gains are no evidence.
        """
        xp, seen, pace = namespace(self, belief.log_evidence), belief.seen, belief._context.pace
        if self.looks is not None:
            seen = xp.where(time - seen <= _FORGIVEN_SHARE * time + _FORGIVEN_STEPS, time, seen).astype(seen.dtype)
        clock = seen * pace / xp.exp(self.caution) * (1 + _CLOCK_ROUNDING)
        epoch = computed_once(count_up_to(self.times, clock) - 1)
        if self.looks is None:
            has_just_begun = xp.asarray(self.times)[epoch] > clock - pace
            is_due = has_just_begun | (self.caution != 0)
        else:
            is_due = Schedule(looks=self.looks).allows(time)
        return epoch, computed_once((epoch >= 0) & is_due)
