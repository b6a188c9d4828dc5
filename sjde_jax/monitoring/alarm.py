"""The rule of a monitor, and the procedure that runs it."""

import numpy as np

from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.decision.weights import DETECTION, GENERAL, SHARED, Weights
from sjde_jax.models.base import Model
from sjde_jax.models.loss import loss_of
from sjde_jax.monitoring.statistic import ChangeFilter, log_statistic
from sjde_jax.sequential.belief import Belief
from sjde_jax.sequential.rules.base import Rule, for_many_paths
from sjde_jax.sequential.step import Procedure


@pytree
class AlarmRule(Rule):
    """Raises the alarm once R reaches the threshold, and the risk of a wrong diagnosis or estimate is at most 1.

    It belongs with a monitor's own filter and weights.
    """

    log_threshold: Array
    levels: int = static()  # of the slots for starts
    has_memory: bool = static()  # under H0
    has_targets: bool = static()
    bounds_losses: bool = static()

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        has_changed = log_statistic(belief.log_evidence) >= self.log_threshold
        return state, has_changed & (belief.risk <= 1) if self.has_targets else has_changed

    @for_many_paths
    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        return belief.decision.clip(1), belief.estimate


def procedure_for(
    model: Model, weights: Weights, rule: AlarmRule, example: Gains, true_start: int | None = None
) -> Procedure:
    """On real data, unless the `true_start` of a simulated change is given."""
    filter = ChangeFilter.of(model, example, rule.levels, rule.has_memory, true_start)
    form = DETECTION if not rule.bounds_losses else SHARED if loss_of(model).fixed_estimates is None else GENERAL
    seed, on_real_data = np.zeros(2, np.uint32), true_start is None
    return Procedure(model, weights, rule, filter, seed, None, None, form, 0, on_real_data)  # type: ignore[arg-type]
