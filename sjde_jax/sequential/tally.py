"""The one tally: errors, losses and times with their standard errors, from the reports of a rollout.

Paths are summed in independent groups, whose spread gives the errors. A path counts towards its own truth, or
towards each hypothesis in proportion to q at its stop, in which case an error need not be seen to be known.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, quietly, trailing
from sjde_jax._core.devices import count_within
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import sum_by
from sjde_jax._core.types import Array, PyTree
from sjde_jax.cost.operating_point import UNSEEN, Points, mean_and_stderr

# With 256 groups a standard error is good to 4%. Many hypotheses get fewer, since each group has J² cells.
_MOST_GROUPS, LEAST_GROUPS, _MOST_CELLS = 256, 16, 2**17


def num_groups(num_hypotheses: int) -> int:
    return max(count_within(_MOST_CELLS, num_hypotheses**2, _MOST_GROUPS), LEAST_GROUPS)


class Report(NamedTuple):
    """Of paths as they end: [P], or [L, P] at several levels."""

    decision: Array
    figures: dict[str, Array]  # "time", "loss" and any others. With `probs`, the loss is under each hypothesis
    probs: Array | None = None  # [J, ...]
    choices: PyTree = None  # on a menu: how often each option was taken [K, P], and the first ones [steps, P]
    true_loss: Array | None = None  # beside `probs`, so that the paths are counted by their truth as well
    stated: Array | None = None  # [rows, P], as `probs` for the truths at stated values


class Labels(NamedTuple):
    truth: Array
    group: Array
    is_wanted: Array


def sums_of(report: Report, labels: Labels, shape: tuple[int, int, int], times: int = 0) -> dict[str, PyTree]:
    """Each figure's sums, and how many paths ended at each time, [L, truths, times].

    `shape` is that of the sums at one of the rule's L levels: [groups, truths, decisions].
    """
    groups, count, decisions = shape = shape if report.probs is None else (shape[0], len(report.probs), shape[2])
    xp, decision = namespace(report, labels), report.decision.reshape(-1, len(labels.group))
    levels, real = np.arange(len(decision), dtype=np.int32)[:, None], report.figures.get("loss", report.probs).dtype  # type: ignore[union-attr]
    true, mass = labels.truth, labels.is_wanted.astype(real)
    if report.probs is not None:
        true, mass = trailing(np.arange(count, dtype=np.int32), 2), mass * report.probs.reshape(count, *decision.shape)
    cells = ((levels * groups + labels.group) * count + true) * decisions + xp.maximum(decision, 0)

    def summed(values: Array) -> Array:
        values = values.reshape(mass.shape) if values.size == mass.size else values
        terms = xp.where(labels.is_wanted, mass * values, 0)
        return sum_by(cells, terms, len(levels) * math.prod(shape)).reshape(-1, *shape)

    sums: dict[str, Any] = {name: summed(values) for name, values in report.figures.items()} | {
        "mass": summed(xp.ones((), real))
    }
    sums["invalid"] = ((decision < 0) & labels.is_wanted).sum()
    if times and "time" in report.figures:
        slots = (levels * count + true) * times + report.figures["time"]
        sums["times"] = sum_by(slots, labels.is_wanted.astype(np.int32), len(levels) * count * times).reshape(
            -1, count, times
        )
    if report.true_loss is not None:
        sums["counted"] = sums_of(Report(report.decision, {"loss": report.true_loss}), labels, shape)
    if report.stated is not None:
        sums["stated"] = sums_of(Report(report.decision, {}, report.stated), labels, shape)
    return sums | (_choice_sums(report.choices, labels, count) if report.choices else {})


def _choice_sums(made: PyTree, labels: Labels, count: int) -> dict[str, Array]:
    """Of the counts and their squares, [J, K]; and of the paths that took each option at each step, [J, steps, K]."""
    counts, history = made
    size, steps, wanted = len(counts), len(history), labels.is_wanted.astype(counts.dtype)
    cells = labels.truth * size + np.arange(size, dtype=np.int32)[:, None]
    uses = [sum_by(cells, wanted * values, count * size).reshape(count, size) for values in (counts, counts * counts)]
    slots = (labels.truth * steps + np.arange(steps, dtype=np.int32)[:, None]) * size + history.clip(0)
    choices = sum_by(slots, wanted * (history >= 0), count * steps * size).reshape(count, steps, size)
    return {"uses": uses[0][None], "squared_uses": uses[1][None], "choices": choices[None]}


class Tally:
    def __init__(self, sums: dict[str, np.ndarray], decisions: tuple[Array, ...] = ()) -> None:
        """`decisions` are those of each pool's paths, if they were kept."""
        if sums["invalid"]:
            raise InputError(
                "A trial gave NaN, or data that are impossible under every hypothesis. Check that the design is "
                "finite, and that the likelihood is finite and fits the model that makes the data."
            )
        self.sums, self.decisions = sums, decisions

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(jax.tree.map(np.add, self.sums, other.sums), self.decisions + other.decisions)

    def levels(self) -> list["Tally"]:
        """One tally for each level. The methods below read the first."""
        count = len(self.sums["mass"])
        return [Tally(jax.tree.map(lambda x, k=k: x[k : k + 1] if np.ndim(x) else x, self.sums)) for k in range(count)]

    @property
    def counted(self) -> "Tally | None":
        """The same paths by their truth, where they were counted both ways."""
        return Tally(cast(Any, self.sums["counted"])) if "counted" in self.sums else None

    @property
    def counts(self) -> np.ndarray:
        """[J]: how many paths count towards each hypothesis."""
        return self.sums["mass"][0].sum((0, 2))

    @quietly()
    def replicates(self, name: str, given: int | None = None) -> np.ndarray:
        """[groups, true, decided]: a figure's mean on the paths of each cell, over all those of its hypothesis or over
        those that decided `given`. These are linearised, so their mean is the ratio and their spread gives its error.
        """
        sums, mass = self.sums[name][0], self.sums["mass"][0]
        mass = mass.sum(-1, keepdims=True) if given is None else mass[..., given, None]
        mean, groups, used = sums.sum(0) / mass.sum(0), len(mass), np.count_nonzero(mass, 0)
        unbiased = np.sqrt(used / np.maximum(used - 1, 1) * (groups - 1) / groups)
        return mean + (sums - mean * mass) / mass.mean(0) * unbiased

    def mean(self, name: str, shares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Under each hypothesis, or averaged over them with these shares; and its standard error."""
        replicates = self.replicates(name).sum(-1)
        return mean_and_stderr(replicates if shares is None else replicates[:, shares > 0] @ shares[shares > 0])

    def time(self, shares: np.ndarray | None = None, is_fixed: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Unless it `is_fixed`, paths that all stopped together do not show that every path would."""
        mean, stderr = self.mean("time", shares)
        return (mean.round(), 0 * stderr) if is_fixed else (mean, np.maximum(stderr, UNSEEN / self.counts.max()))

    def points(self, is_by_posterior: bool = False) -> Points:
        return Points(self.replicates("mass"), self.replicates("loss"), np.full(len(self.counts), is_by_posterior))
