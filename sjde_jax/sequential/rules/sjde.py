"""The paper's rule, which stops on the design alone."""

from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.draws import REPLICATES, Sampling, as_draws, search_effort
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.base import Belief, Rule, Schedule


@pytree
class SJDE(Rule):
    """Algorithm 1, the default rule: stop at the first t with C_t <= alpha.

    Attributes:
        num_draws: per estimate of C_t. By default 2**16 in a run, 2**18 for a known design, where the search is done
            once, and 2**11 for each trial of a random one (2**13 with `confidence`); fewer for a costly model.
        confidence, table: as for `run`.
    """

    num_draws: int | None = static(default=None)
    confidence: float | None = static(default=None)
    table: CostTable | None = None

    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        raise InputError(f"{type(self).__name__} stops on the cost, which needs a key and alpha. Use sj.stream.")

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        if alpha is None:
            raise InputError(f"alpha is missing. {type(self).__name__} stops when the cost reaches it.")
        return alpha

    def _criterion(self, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
        if design is None or not design.is_random:
            most = 2**14 if not model._is_exact else 2**16 if design is None else 2**18
            sampling = Sampling(as_draws(self.num_draws, model, most, search_effort(model)))
        elif self.confidence is None:  # no standard error is needed, and one net is more accurate than many
            sampling = Sampling(as_draws(self.num_draws, model, 2**11, effort=2**-3), replicates=1)
        else:
            sampling = Sampling(as_draws(self.num_draws, model, 2**13, effort=2**-3), REPLICATES)
        return Criterion.of(model, weights, sampling, self.confidence, self.table)


@pytree
class ScheduledSJDE(SJDE):
    """The rule of a plan for a random design: `SJDE`, at the plan's looks and cut off at its max_time."""

    schedule: Schedule = Schedule()

    @property
    def _schedule(self) -> Schedule:
        return self.schedule
