"""The summary of many trials."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sjde_jax._core.arrays import quietly, take, to_host
from sjde_jax._core.display import Table, with_error
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.cost.operating_point import UNSEEN, OperatingPoint, mean_and_stderr, point_fields
from sjde_jax.decision.weights import Weights, combined_cost, unchecked
from sjde_jax.sequential.tally import Tally

_MOST_OPTIONS, _MOST_COLUMNS = 16, 6  # that are shown


@pytree
class Study(OperatingPoint):
    """What a procedure did over many trials, with the fields of an `OperatingPoint`, all realised.

    With several alphas, every array has one more axis in front. Standard errors are named `<field>_stderr`.

    Attributes:
        alpha: as given; NaN if the rule needs none.
        mean_time: the mean stopping time, with equal weight on each hypothesis, or with a plan's `time_weights`.
        mean_time_by_hypothesis: [J].
        time_distribution: [max_time + 1], P(T = t).
        cost: the combined cost.
        truncated_share: the share of trials cut off at `max_time`. They count as deciding there.
        mean_cost: the mean of the options' costs, weighted like `mean_time`. It and the next two need a menu.
        choice_counts: [J, K], how often a trial took each option, on average.
        choice_shares: [steps, K], the share of trials that took each option at each step, up to about eight mean times.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> study = sj.simulate(jax.random.key(0), model, weights, 0.6, design=1.0, num_trials=500, max_time=30)
        >>> print(study.mean_time, study.error_probs.shape)
        3.0 (2,)
    """

    alpha: np.ndarray
    mean_time: np.ndarray
    mean_time_stderr: np.ndarray
    mean_time_by_hypothesis: np.ndarray
    mean_time_by_hypothesis_stderr: np.ndarray
    time_distribution: np.ndarray
    cost: np.ndarray
    cost_stderr: np.ndarray
    truncated_share: np.ndarray
    truncated_share_stderr: np.ndarray
    num_trials: int = static()
    max_time: int = static()
    _: dataclasses.KW_ONLY
    mean_cost: np.ndarray | None = None
    mean_cost_stderr: np.ndarray | None = None
    choice_counts: np.ndarray | None = None
    choice_counts_stderr: np.ndarray | None = None
    choice_shares: np.ndarray | None = None

    def _summary(self) -> list[list[str]]:
        names = ("mean_time", *("mean_cost",) * (self.mean_cost is not None), "cost", "truncated_share")
        columns = {} if np.isnan(self.alpha) else {"alpha": f"{self.alpha:g}"}
        columns |= {name: with_error(self, name) for name in names} | {"num_trials": f"{self.num_trials:,}"}
        return [list(columns), list(columns.values())]

    def _choice_tables(self, labels: Sequence[str] | None) -> list[Table]:
        """The options that were taken most."""
        if self.choice_counts is None:
            return []
        count, order = len(self.choice_counts), np.argsort(-self.choice_counts.sum(0), kind="stable")[:_MOST_OPTIONS]
        headings = ["option", *(f"uses under {label}" for label in labels or [f"H{j}" for j in range(count)])]
        rows = [[str(k), *(f"{uses:.3g}" for uses in self.choice_counts[:, k])] for k in np.sort(order)]
        return [[row[: 1 + _MOST_COLUMNS] for row in (headings, *rows)]]

    def _tables(self, labels: Sequence[str] | None = None) -> list[Table]:
        if not np.ndim(self.alpha):
            return super()._tables(labels) + self._choice_tables(labels)
        rows = [take(self, k)._summary() for k in range(len(self.alpha))]
        return [[rows[0][0], *(row[1] for row in rows)]]


@quietly()
def study_fields(
    tally: Tally,
    weights: Weights,
    time_weights: np.ndarray,
    max_time: int,
    error_loss: float,
    is_fixed: bool = False,
    hypotheses: np.ndarray | None = None,
) -> dict[str, Array]:
    """The figures of a `Study`. Truths may have unequal numbers of trials; the figures of one with none are NaN.

    `hypotheses` are those that the truths belong to.
    """
    counts, points = tally.counts, tally.points()
    weights = unchecked(weights.a, weights.b)  # any shares of stated values do not apply to these truths
    weights = to_host(weights) if hypotheses is None else take(to_host(weights), hypotheses)
    present = (counts > 0) / np.count_nonzero(counts)
    shares = time_weights * present if time_weights @ present else present
    fields, missed = point_fields(points, counts, error_loss, hypotheses)
    priced = np.where(weights.b > 0, points.estimation_costs, 0)  # an unknown loss does not matter where it is free
    cost, cost_stderr = mean_and_stderr(combined_cost(weights, points.decision_probs, priced, hypotheses))
    truncated, truncated_stderr = tally.mean("truncated", present)
    figures = {
        "cost": (cost, np.maximum(cost_stderr, (weights.a * missed).max())),
        "mean_time": tally.time(shares / shares.sum(), is_fixed),
        "mean_time_by_hypothesis": tally.time(None, is_fixed),
        "truncated_share": (truncated.round(), 0.0)
        if is_fixed
        else (truncated, np.maximum(truncated_stderr, UNSEEN / counts.max())),
    }
    if "uses" in tally.sums:
        uses, squares = (tally.sums[name][0] / counts[:, None] for name in ("uses", "squared_uses"))
        figures["mean_cost"] = tally.mean("spent", shares / shares.sum())
        figures["choice_counts"] = uses, np.sqrt(np.maximum(squares - uses**2, 0) / counts[:, None])
        fields["choice_shares"] = np.tensordot(shares / shares.sum() / counts, tally.sums["choices"][0], 1)
    for name, (value, stderr) in figures.items():
        fields |= {name: np.asarray(value), f"{name}_stderr": np.asarray(stderr)}
    for name in (name for name in fields if name.endswith("_stderr")):  # one trial shows no spread
        is_lone = (counts == 1).reshape(-1, *(1,) * (fields[name].ndim - 1))
        fields[name] = np.where(is_lone if fields[name].ndim else is_lone.any(), np.nan, fields[name])
    distribution = (shares / shares.sum() / np.maximum(counts, 1)) @ tally.sums["times"][0, :, : max_time + 1]
    return fields | {"time_distribution": distribution}
