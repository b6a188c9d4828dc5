"""What the rules that stop on the readings share: a table with one row for each epoch, and the clock that reads it.

The constants here are part of the stored plan's format: changing one moves where old plans stop.
"""

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.rules.base import PlannedRule, Schedule, at_level, beside, count_up_to, levels_of, look_times

_CLOCK_ROUNDING = 1e-6
_FORGIVEN_SHARE, _FORGIVEN_STEPS = 0.1, 0.5  # so few missing steps still count at a look


class TabledRule(PlannedRule):
    times: Array  # [epochs], at which the table has a row
    # Set by `calibrate`. A reading counts as exp(-caution) of one, in the evidence and on the table's clock alike.
    caution: Scalar
    looks: Array | None  # those of the schedule's looks at which the table is read

    def _clock_rate(self, belief: Belief) -> Array | float:
        return inference_in(belief).context.clock_rate

    def _epoch(self, time: Array, belief: Belief) -> tuple[Array, Array]:
        """The row, and whether it is to be read now.

        It is found by the information gathered, so that missing readings and low gains are no evidence.
        """
        xp, seen, rate = namespace(self, belief.log_evidence), belief.seen, self._clock_rate(belief)
        if self.looks is not None:
            seen = xp.where(time - seen <= _FORGIVEN_SHARE * time + _FORGIVEN_STEPS, time, seen).astype(seen.dtype)
        clock = seen * rate / xp.exp(self.caution) * (1 + _CLOCK_ROUNDING)
        epoch = computed_once(count_up_to(self.times, clock) - 1)
        if self.looks is None:
            has_just_begun = xp.asarray(self.times)[epoch] > clock - rate
            is_read = has_just_begun | (self.caution != 0)
        else:
            is_read = Schedule(looks=self.looks).allows(time)
        return epoch, computed_once((epoch >= 0) & is_read)


@levels_of.register
def _(rule: TabledRule, alpha: Array | None) -> Array:
    return beside(alpha, rule.caution)


@at_level.register
def _(rule: TabledRule, level: Array) -> TabledRule:
    return replace(rule, caution=level)


@look_times.register
def _(rule: TabledRule, max_time: int, is_on_plan: bool) -> np.ndarray:
    if rule.looks is not None:
        return np.asarray(rule.looks)
    keeps_time = is_on_plan or rule.schedule.planned_gains is None or not rule.schedule.planned_gains.sets_clock
    return np.asarray(rule.times) if keeps_time and not np.any(rule.caution) else np.arange(1, max_time + 1)
