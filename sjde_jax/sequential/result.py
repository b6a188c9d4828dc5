"""Where a procedure stands."""

import numpy as np

from sjde_jax._core.display import Tabular, with_error
from sjde_jax._core.errors import warn
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, PyTree
from sjde_jax._core.unknown import nan_if_unknown
from sjde_jax.decision.decide import in_raw_units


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
        off_plan: whether the H were not those that the plan was made for, so that its figures do not apply.
        outlier: whether some reading was far beyond what any hypothesis explains. It may have set the decision.
        noise_level: for `UnknownNoise`, the estimate of σ under the decision; NaN until it is determined.
        choices: [max_time], the option that each step measured, and then -1. It and the next two need a menu.
        next_choice: the option to measure next, if it has not stopped.
        spent: the sum of the costs of the options measured.
        incomplete: whether missing readings void the plan's figures, since they used up `max_time` or fell mostly on
            some of a step's readings.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> result = plan.run(np.full(20, 0.9))
        >>> print(result.status, result.time, result.decision)
        stopped 7 1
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
    truncated: Array | bool = False
    _memory: PyTree = ()  # of a stream: the step's state
    off_plan: Array | bool = False
    outlier: Array | bool = False
    noise_level: Array | None = None
    choices: Array | None = None
    next_choice: Array | None = None
    spent: Array | None = None
    incomplete: Array | bool = False
    _sums: PyTree = None  # the total and the exposure, where they are sufficient

    @property
    def raw_estimate(self) -> Array:
        """In the readings' own units. For `UnknownNoise` that is `estimate` times `noise_level`."""
        return in_raw_units(self.estimate, self.noise_level)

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
        table = [["status", "time", "decision", "estimate", "cost"], [*cells, with_error(self, "cost")]]
        return [table] if self.noise_level is None else [table, [["noise_level"], [f"{self.noise_level:.4g}"]]]


nan_if_unknown(RunResult, "floor", "floor_stderr", "noise_level")

OFF_PLAN = "The gains H are not those that the plan was made for, so its error rates and MSE may not hold."
INCOMPLETE = (
    "Missing readings used up max_time, or left some of a step's readings all but unseen, so the plan's bounds on its "
    "errors and MSE no longer hold."
)
OUTLIER = "A reading is far beyond what any hypothesis explains, and may have set the decision."


def warn_of(result: RunResult, checks_weights: bool) -> None:
    """Says aloud what a concrete result's flags say."""
    if result.outlier:
        warn(f"{OUTLIER} If it is a fill value, replace it with NaN; otherwise check the units and the priors.")
    if result.off_plan and result.choices is not None:
        warn("A step measured another option than the plan asked for, so the plan's figures may not hold.")
    elif result.off_plan:
        warn(f"{OFF_PLAN} Plan again for these gains, or measure them with plan.simulate(key, design=...).")
    if result.incomplete and result.stopped:
        warn(f"{INCOMPLETE} Plan with more time, or for the readings that you have.")
    if checks_weights:
        warn_if_errors_are_cheaper(np.asarray(result.prefers_error))


def warn_if_errors_are_cheaper(flags: np.ndarray) -> None:
    if np.any(flags):
        names = [f"H{i}" for i in np.flatnonzero(flags)]
        warn(
            f"Under {', '.join(names[:8])}{' and more' if names[8:] else ''}, these weights make a wrong decision "
            "cheaper than a right one at the stopping time (a_i < b_ii MMSE_i), so the optimal rule avoids deciding "
            "them. Raise a, lower alpha, or price the estimation loss of wrong decisions too."
        )
