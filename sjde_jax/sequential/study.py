"""The summary of simulated trials, gathered block by block in float64."""

from typing import Any

import numpy as np

from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.operating_point import OperatingPoint
from sjde_jax.rule.weights import Weights, combined_cost, error_probs
from sjde_jax.sequential.trials import Trials


@pytree
class Study(OperatingPoint):
    """What a procedure did over many trials, with the fields of an `OperatingPoint`, all realised.

    With several alphas, every array has one more axis in front. Standard errors are named `<field>_stderr`.

    Attributes:
        alpha: as given; NaN if the rule needs none.
        mean_time: the mean stopping time, with equal weight on each hypothesis.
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

    def __repr__(self) -> str:
        names = ("alpha", "mean_time", "mean_time_stderr", "cost", "cost_stderr", "truncated_share")
        return f"Study({', '.join(f'{name}={np.round(getattr(self, name), 5)}' for name in names)}, ...)"


class RunningMean:
    """The mean and standard error over the first axis of the blocks it is given."""

    def __init__(self) -> None:
        self._count: Any = 0
        self._mean: Any = 0.0
        self._scatter: Any = 0.0

    def add(self, values: np.ndarray, where: Any = True) -> None:
        values, where = np.broadcast_arrays(values.astype(float), where)
        count = where.sum(0)
        mean = np.where(where, values, 0).sum(0) / np.maximum(count, 1)
        shift, share = mean - self._mean, count / np.maximum(self._count + count, 1)
        self._scatter = self._scatter + np.where(where, (values - mean) ** 2, 0).sum(0) + shift**2 * self._count * share
        self._count, self._mean = self._count + count, self._mean + shift * share

    def fields(self, name: str) -> dict[str, np.ndarray]:
        pairs = np.where(self._count > 1, self._count * (self._count - 1.0), np.nan)
        return {name: np.where(self._count > 0, self._mean, np.nan), f"{name}_stderr": np.sqrt(self._scatter / pairs)}


class Tally:
    """Turns blocks of trials into a `Study`."""

    def __init__(self, weights: Weights, levels: int, max_time: int) -> None:
        self._weights = weights
        self._means: dict[str, RunningMean] = {}
        self._counts = np.zeros((levels, max_time + 1))

    def _add(self, name: str, values: np.ndarray, where: Any = True) -> None:
        self._means.setdefault(name, RunningMean()).add(values, where)

    def add(self, trials: Trials) -> None:
        size = trials.decision.shape[-1]
        hypotheses = np.arange(size)
        decided = trials.decision[..., None] == hypotheses
        losses = decided * trials.loss[..., None].astype(float)
        costs = combined_cost(self._weights, decided.reshape(-1, size, size), losses.reshape(-1, size, size))
        self._add("cost", np.reshape(costs, decided.shape[:2]))
        self._add("decision_probs", decided)
        self._add("estimation_costs", losses)
        self._add("error_probs", error_probs(decided))
        self._add("mse", trials.loss)
        self._add("mse_if_correct", trials.loss, trials.decision == hypotheses)
        self._add("mean_time", trials.time.mean(-1))
        self._add("mean_time_by_hypothesis", trials.time)
        self._add("truncated_share", 1 - trials.reached.mean(-1))
        np.add.at(self._counts, (np.arange(len(self._counts))[:, None], trials.time), 1)

    def study(self, alpha: np.ndarray, num_trials: int) -> Study:
        fields: dict[str, Any] = {
            "alpha": alpha,
            "time_distribution": self._counts / self._counts.sum(1, keepdims=True),
        }
        for name, mean in self._means.items():
            fields |= mean.fields(name)
        return Study(num_trials=num_trials, max_time=self._counts.shape[1] - 1, **fields)
