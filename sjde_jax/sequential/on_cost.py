"""When one path of real readings brings C_t down to alpha."""

import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.bracket import Estimate
from sjde_jax._core.cores import is_direct
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, Gains, Scalar
from sjde_jax.models.information import information_in
from sjde_jax.models.statistics import Statistics, summariser_of
from sjde_jax.sequential.criterion import Criterion, is_below_floor, quick_floor
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import schedule_of
from sjde_jax.sequential.step import Procedure

NEVER = np.int32(2**31 - 1)


@pytree
class OnCost:
    """C_t for a rule that stops on it. This stays outside the compiled step, so that direct calls share its kernel."""

    procedure: Procedure
    criterion: Criterion
    floor: Estimate

    @classmethod
    def of(cls, procedure: Procedure) -> "OnCost":
        return cls(procedure, procedure.criterion(), quick_floor(procedure.seed, procedure.model, procedure.weights))

    def cost(self, stats: Statistics) -> Estimate:
        return self.criterion.cost(self.procedure.seed, information_in(self.procedure.model, stats))

    def search(self, ys: Array, Hs: Gains) -> tuple[Scalar, Estimate]:
        """When the rule stops on this record, and the cost there or at the record's end."""
        procedure, criterion, schedule = self.procedure, self.criterion, schedule_of(self.procedure.rule)
        xp = np if is_direct(procedure, ys, Hs) else jnp
        last = namespace(schedule).minimum(len(ys), schedule.max_time)

        def cost_at(time: Scalar, since: Scalar | None = None, _: object = None) -> Estimate:
            information = information_in(procedure.model, summariser_of(procedure.model).of_record(ys, Hs, time))
            return criterion.cost(procedure.seed, criterion.at_best(information, time if since is None else since))

        if not len(ys):
            return NEVER, cost_at(0)
        last = last if xp is jnp else int(last)
        time, passes, cost = criterion.search(cost_at, procedure.alpha, last, xp=xp)
        look = schedule.next_look(time)
        return xp.where(passes, look, NEVER), cost if schedule.looks is None else cost_at(xp.minimum(look, last))

    def reported(self, result: RunResult, cost: Estimate) -> RunResult:
        xp = namespace(result, cost, self.floor)
        figures = {"cost": cost[0], "cost_stderr": cost[1], "floor": self.floor[0], "floor_stderr": self.floor[1]}
        figures = {name: xp.asarray(value, result.cost.dtype) for name, value in figures.items()}
        below_floor = ~result.stopped & is_below_floor(self.procedure.alpha, self.floor)
        return replace(result, below_floor=below_floor, **figures)
