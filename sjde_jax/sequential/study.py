"""The summary of simulated trials, gathered block by block in float64."""

import collections
from typing import Any

import numpy as np

from sjde_jax._core.arrays import take, to_host
from sjde_jax._core.display import with_error
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.operating_point import UNSEEN, OperatingPoint
from sjde_jax.decision.weights import Weights
from sjde_jax.sequential.trials import Trials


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

    def _summary(self) -> list[list[str]]:
        names = ("mean_time", "cost", "truncated_share")
        return [
            ["alpha", *names, "num_trials"],
            [f"{self.alpha:g}", *(with_error(self, name) for name in names), f"{self.num_trials:,}"],
        ]

    def _tables(self, labels: Any = None) -> list[list[list[str]]]:
        if not np.ndim(self.alpha):
            return super()._tables(labels)
        rows = [take(self, k)._summary() for k in range(len(self.alpha))]
        return [[rows[0][0], *(row[1] for row in rows)]]


class RunningMean:
    """The mean and standard error over the first axis of the blocks it is given."""

    def __init__(self) -> None:
        self._count: Any = 0
        self._mean: Any = 0.0
        self._scatter: Any = 0.0

    def add(self, values: np.ndarray, where: Any = None) -> None:
        values = np.ascontiguousarray(np.moveaxis(values, 0, -1), float)
        where = np.ones(values.shape[-1]) if where is None else np.ascontiguousarray(np.moveaxis(where, 0, -1), float)
        count = where.sum(-1)
        mean = np.vecdot(values, where) / np.maximum(count, 1)
        shift, share = mean - self._mean, count / np.maximum(self._count + count, 1)
        self._scatter = (
            self._scatter + np.vecdot((values - mean[..., None]) ** 2, where) + shift**2 * self._count * share
        )
        self._count, self._mean = self._count + count, self._mean + shift * share

    def fields(self, name: str, is_probability: bool = False) -> dict[str, np.ndarray]:
        pairs = np.where(self._count > 1, self._count * (self._count - 1.0), np.nan)
        stderr = np.sqrt(self._scatter / pairs)
        if is_probability:
            stderr = np.maximum(stderr, UNSEEN / np.maximum(self._count, 1))
        return {name: np.where(self._count > 0, self._mean, np.nan), f"{name}_stderr": stderr}


class Tally:
    """Turns blocks of trials into a `Study`."""

    def __init__(self, weights: Weights, levels: int, max_time: int, time_weights: Any = None) -> None:
        self._weights, count = to_host(weights), len(weights.a)
        self._time_weights = np.full(count, 1 / count) if time_weights is None else np.asarray(time_weights, float)
        self._means: dict[str, RunningMean] = collections.defaultdict(RunningMean)
        self._times = np.zeros((levels, max_time + 1))
        self._moments = np.zeros((3, levels, count, count))  # of the loss, in each cell of true and decided

    def add(self, trials: Trials) -> None:
        (a, b), (_, levels, count), means = (self._weights.a, self._weights.b), trials.decision.shape, self._means
        true, loss = np.arange(count), trials.loss.astype(float)
        wrong = trials.decision != true
        means["cost"].add((a * wrong + b[true, trials.decision] * loss).sum(-1))
        means["error_probs"].add(wrong)
        means["mse"].add(loss)
        means["mse_if_correct"].add(loss, ~wrong)
        means["mean_time"].add(trials.time @ self._time_weights)
        means["mean_time_by_hypothesis"].add(trials.time)
        means["truncated_share"].add(~trials.reached @ np.full(count, 1 / count))
        cells = (np.arange(levels * count).reshape(levels, count) * count + trials.decision).ravel()
        for moments, values in zip(self._moments, (None, loss.ravel(), loss.ravel() ** 2), strict=True):
            moments += np.bincount(cells, values, moments.size).reshape(moments.shape)
        for counts, times in zip(self._times, trials.time.swapaxes(0, 1), strict=True):
            found = np.bincount(times.ravel(), np.broadcast_to(self._time_weights, times.shape).ravel())
            counts[: len(found)] += found

    def study(self, alpha: np.ndarray, num_trials: int) -> Study:
        fields: dict[str, Any] = {"alpha": alpha, "time_distribution": self._times / self._times.sum(1, keepdims=True)}
        for name, mean in self._means.items():
            fields |= mean.fields(name, is_probability=name == "error_probs")
        fields |= cell_fields(self._moments / num_trials, num_trials, fields["mse"])
        unseen = (self._weights.a * (fields["error_probs"] == 0)).max(-1) * UNSEEN / num_trials
        fields["cost_stderr"] = np.maximum(fields["cost_stderr"], unseen)
        unseen = UNSEEN / num_trials * (fields["mean_time_stderr"] > 0)  # unless the time is fixed
        fields["truncated_share_stderr"] = np.maximum(fields["truncated_share_stderr"], unseen)
        return Study(num_trials=num_trials, max_time=self._times.shape[1] - 1, **fields)


def cell_fields(moments: np.ndarray, count: Any, mse: np.ndarray) -> dict[str, np.ndarray]:
    """From the means of 1, the loss and its square in each cell. An event that was never seen is not impossible."""
    (probs, costs, squares), pairs = moments, np.where(count > 1, count - 1, np.nan)
    return {
        "decision_probs": probs,
        "decision_probs_stderr": np.maximum(np.sqrt(probs * (1 - probs) / pairs), UNSEEN / count),
        "estimation_costs": costs,
        "estimation_costs_stderr": np.where(
            probs > 0, np.sqrt(np.maximum(squares - costs**2, 0) / pairs), mse[..., None] * UNSEEN / count
        ),
    }
