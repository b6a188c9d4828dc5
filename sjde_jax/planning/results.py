"""What `tune` returns."""

from typing import Any

import numpy as np

from sjde_jax._core.display import Tabular, plus_minus
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.operating_point import Cost
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.worst_case.values import shown

PROOFS = ("impossible", "needs_more_time")  # the outcomes under which no rule meets the targets


@pytree
class History:
    """The optimiser's path, one row per step.

    Attributes:
        stage: which ascent the step belongs to. The first maximises `scale`.
        objective: what that ascent maximises; in the first, log(scale) - 1 near the end.
        residual: how far the step is from stationary, relative to the bounds.
        multipliers: [steps, bounds], in the order of `table()`.
        num_evaluations: of the cost, line searches included.
    """

    stage: np.ndarray
    objective: np.ndarray
    residual: np.ndarray
    multipliers: np.ndarray
    num_evaluations: int = static()


@pytree
class Tuned(Tabular):
    """Tuned weights and what they achieve.

    Attributes:
        outcome: "met"; "impossible", in which case `weights` are the proof; or "undecided".
        reason: the outcome in a sentence, with the remedy.
        weights: for `decide`, `run` and `simulate`.
        achieved: the real rule's cost and operating point, on draws that took no part in choosing it.
        scale, scale_stderr: the factor on all bounds at which they are just feasible. Above 1, no rule meets them.
        targets: as given.
        history: the optimiser's path.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> tuned = sj.tune(jax.random.key(0), sj.LinearGaussian([0, 1], 0), sj.Targets(0.1), information=4)
        >>> print(tuned.outcome, f"{tuned.scale:.2f}")
        impossible 1.59
    """

    outcome: str = static()
    reason: str = static()
    weights: Weights
    achieved: Cost
    scale: float
    scale_stderr: float
    targets: Targets
    history: History

    @property
    def met(self) -> bool:
        return self.outcome == "met"

    def table(self) -> list[dict[str, Any]]:
        """One row per bound: its name, target, achieved value and standard error."""
        return Bounds(self.targets, len(self.weights.a)).table(self.achieved)

    def _tables(self) -> list[list[list[str]]]:
        rows, table = [["bound", "target", "achieved"]], self.table()
        rows[0] += ["at x"] * ("at" in table[0])
        for row in table:
            rows.append([row["bound"], f"{row['target']:.4g}", plus_minus(row["achieved"], row["stderr"])])
            rows[-1] += [shown(row["at"]) if row["at"] else "the prior"] if "at" in row else []
        return [[[f"{self.outcome}: {self.reason}"]], rows]
