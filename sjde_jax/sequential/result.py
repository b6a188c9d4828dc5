"""Where a procedure stands."""

from typing import Any

import numpy as np
from jax import Array

from sjde_jax._core.display import Tabular, with_error
from sjde_jax._core.pytree import pytree


@pytree
class RunResult(Tabular):
    """Where the procedure stands. If it has not stopped, it holds the best decision for the data so far.

    Attributes:
        stopped: whether the rule has stopped, or was cut off at its plan's `max_time`.
        time: the stopping time, or the steps seen so far.
        decision: the hypothesis decided; -1 if traced input was invalid.
        estimate: [N].
        cost, cost_stderr: C_t at `time`. For a rule that does not stop on C_t, `Belief.risk` and 0.
        floor, floor_stderr: the cost with unlimited data; NaN for such a rule.
        below_floor: whether alpha is below that, so that more data cannot help.
        prefers_error: [J], whether under H_i the weights price some wrong decision below the right one.
        truncated: whether it was cut off. The decision is then final, and the plan's figures count it.
    """

    stopped: Array
    time: Array
    decision: Array
    estimate: Array
    cost: Array
    cost_stderr: Array
    floor: Array
    floor_stderr: Array
    below_floor: Array
    prefers_error: Array
    truncated: Any = False
    _memory: Any = ()  # the rule's state, and the steps seen

    @property
    def status(self) -> str:
        """ "stopped", "truncated", "needs_more_data", "below_floor" or "invalid". Not available under `jit`."""
        if int(self.decision) < 0 or np.isnan(self.cost):
            return "invalid"
        if self.stopped:
            return "truncated" if self.truncated else "stopped"
        return "below_floor" if self.below_floor else "needs_more_data"

    def _tables(self) -> list[list[list[str]]]:
        cells = (
            self.status,
            str(self.time),
            str(self.decision),
            np.array2string(np.asarray(self.estimate), precision=4, threshold=8),
        )
        return [[["status", "time", "decision", "estimate", "cost"], [*cells, with_error(self, "cost")]]]
