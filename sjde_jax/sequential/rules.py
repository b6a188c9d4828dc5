"""The procedures that `simulate` can run: what they have in common, and the paper's optimal one."""

from typing import Any

import numpy as np
from jax import Array

from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.draws import REPLICATES, Sampling, as_draws, search_effort
from sjde_jax.cost.table import CostTable
from sjde_jax.models.base import Model
from sjde_jax.rule.decide import outcome_from
from sjde_jax.rule.weights import Weights
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design


class Rule:
    """When to stop and what to report. A simulation runs it at several levels at once, such as alphas.

    A rule stops by a `_criterion` on the design alone; or, without one, at the time that is its level; or, if it
    `_reads_data`, when `_watch` says so.
    """

    _reads_data = False

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        """The levels on the first axis, or one level alone."""
        if alpha is None:
            raise InputError(f"alpha is missing. {type(self).__name__} stops when the cost reaches it.")
        return alpha

    def _criterion(self, model: Model, weights: Weights, design: Design) -> Criterion | None:
        return None

    def _decide(
        self, model: Model, weights: Weights, stats: Any, believed: Any, separated: bool
    ) -> tuple[Array, Array]:
        outcome = outcome_from(model, weights, believed, separated)
        return outcome.decision, outcome.estimate

    def _watch(self, model: Model, weights: Weights, believed: Any, level: Array) -> tuple[Array, Array, Array]:
        """Whether to stop now, and the decision and estimate if the trial ends here."""
        raise NotImplementedError

    def _record(self, model: Model, stats: Any, decision: Array, estimate: Array, x: Array) -> Any:
        """Anything more that an application measures at the end of a trial."""
        return ()


@pytree
class SJDE(Rule):
    """Algorithm 1, the default rule of `simulate`.

    Attributes:
        num_draws: per estimate of C_t. By default 2**18 for a known design, where the search is done once, and 2**11
            for each trial of a random one (2**13 with `confidence`); fewer for a costly model.
        confidence, table: as for `run`.
    """

    num_draws: int | None = static(default=None)
    confidence: float | None = static(default=None)
    table: CostTable | None = None

    def _criterion(self, model: Model, weights: Weights, design: Design) -> Criterion:
        if design.known is not None:
            sampling = Sampling(as_draws(self.num_draws, model, 2**18, search_effort(model)))
        elif self.confidence is None:  # no standard error is needed, and one net is more accurate than many
            sampling = Sampling(as_draws(self.num_draws, model, 2**11, effort=2**-3), replicates=1)
        else:
            sampling = Sampling(as_draws(self.num_draws, model, 2**13, effort=2**-3), REPLICATES)
        return Criterion.of(model, weights, sampling, self.confidence, self.table)
