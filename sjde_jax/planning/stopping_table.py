"""A plan's boundary as a table that someone could follow on paper."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.display import Table, Tabular
from sjde_jax._core.pytree import pytree, static
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.definition import hypothesis_names
from sjde_jax.planning.exact.forward import Looks
from sjde_jax.planning.exact.lattice import posteriors_at, verdict_at
from sjde_jax.planning.exact.looks import exposures_at, steps_of
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.solver import law_for
from sjde_jax.planning.exact.tables import decision_rows, probed_rows, rows_of, up_to_its_end, whole_span, windows_of
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.rules.base import Rule, look_times
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary

_TAIL = 1e-15  # of the sums that are probed
_DIGITS = 3  # of a Gaussian sum's deviation


@pytree
class StoppingTable(Tabular):
    """The sums at which a plan stops, one entry for each range of them. At any other time or sum it goes on.

    It holds for the planned H, with no reading missing.

    Attributes:
        statistic: what is added up over all the steps so far, such as "successes" or "sum of y".
        labels: of the hypotheses.
        times: of each entry.
        lows, highs: the range's ends, which belong to it. They are infinite where it is open.
        decisions: the hypothesis that is then decided.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.Binomial([0.2, 0.6]), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 5, 4, stop_on="readings")
        >>> print(plan.boundary().table()[0])
        {'time': 1, 'low': -inf, 'high': 1.0, 'decision': 0}
    """

    statistic: str = static()
    labels: tuple[str, ...] = static()
    times: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    decisions: np.ndarray
    _decimals: int = static()

    def table(self) -> list[dict[str, Any]]:
        """One row for each entry, for `write_csv`."""
        columns = (np.asarray(x).tolist() for x in (self.times, self.lows, self.highs, self.decisions))
        return [dict(zip(("time", "low", "high", "decision"), row, strict=True)) for row in zip(*columns, strict=True)]

    def _range(self, low: float, high: float) -> str:
        first, last = (f"{round(end, self._decimals) + 0.0:.{self._decimals}f}" for end in (low, high))
        if np.isinf(low) or np.isinf(high):
            return "any" if low == -high else f"≤ {last}" if np.isinf(low) else f"≥ {first}"
        return first if first == last else f"{first} to {last}"

    def _tables(self) -> list[Table]:
        decided, lines = np.unique(self.decisions).tolist(), list[tuple[int, int, list[str]]]()
        for time, entries in itertools.groupby(self.table(), lambda entry: entry["time"]):
            ranges = [(entry["decision"], self._range(entry["low"], entry["high"])) for entry in entries]
            cells = [" or ".join(text for own, text in ranges if own == j) or "never" for j in decided]
            continues = lines and lines[-1][1:] == (time - 1, cells)
            lines.append((lines.pop()[0] if continues else time, time, cells))
        headings = ["after step", *(f"decide {self.labels[j]} if {self.statistic}" for j in decided)]
        return [[headings, *([f"{a}" if a == b else f"{a} to {b}", *cells] for a, b, cells in lines)]]

    def _short_tables(self) -> list[Table]:
        return self._tables()


@quietly()
def looks_of(model: Model, weights: Weights, rule: Rule, design: Design) -> Looks | None:
    """None unless one sum of the readings says what the rule does, at times that are known beforehand."""
    model, weights, rule = to_host((model, weights, rule))
    law = law_for(model, design)
    if law is None or not isinstance(rule, SumBoundary | Boundary | PlannedSample) or getattr(rule, "caution", False):
        return None
    last = min(design.max_time, int(rule.schedule.max_time))
    times = np.union1d(np.minimum(look_times(rule, last, True), last), np.zeros(0, int))
    exposures = exposures_at(law, steps_of(design), times)
    if isinstance(rule, SumBoundary):
        rows = rows_of(rule, law)
        return Looks(law, times[: len(rows)], exposures[: len(rows)], rows)
    if not exposures[0] > 0:
        return None
    span = whole_span(law, exposures, _TAIL)
    if isinstance(rule, PlannedSample):
        return Looks(law, times, exposures, decision_rows(model, law, weights, exposures, span))

    def actions(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        evidence = posteriors_at(law, points, exposures[which])[0]
        verdict, epochs = verdict_at(model, evidence, weights), np.searchsorted(rule.times, times[which], "right") - 1
        stops = (epochs >= 0) & rule.stops(epochs, rule.features(evidence.posteriors.log_evidence, verdict))
        return np.where(stops | (times[which] == last), verdict.decision, GO_ON)

    rows = probed_rows(actions, span, law.is_lattice, model.num_hypotheses + 1)
    return Looks(law, times, exposures, up_to_its_end(rows)) if times[-1] == last else None


def _reachable(looks: Looks) -> Iterator[Row]:
    """The rows without the ranges that only a path which has already stopped could be in."""
    low = high = 0.0
    for exposure, row in zip(np.diff(looks.exposures, prepend=0), looks.rows, strict=False):
        low, high = np.add((low, high), looks.law.added(exposure))
        first, last = np.searchsorted(row.cuts, (low, high))
        yield (row := Row(row.cuts[first:last], row.actions[first : last + 1]))
        (least,), (most,) = windows_of([row])
        if np.isnan(least):
            return
        low, high = max(low, np.ceil(least)), min(high, np.floor(most))


def stopping_table(model: Model, looks: Looks, design: Design) -> StoppingTable:
    law, entries = looks.law, []
    name, factor, offset = law.written(steps_of(design))
    for time, exposure, row in zip(looks.times, looks.exposures, _reachable(looks), strict=False):
        lows, highs = np.r_[-np.inf, row.cuts], np.r_[row.cuts, np.inf]
        if law.is_lattice:
            lows, highs = np.ceil(lows) + offset * exposure, np.floor(highs) + offset * exposure
        else:
            lows, highs = (exposure * (factor * end + offset) for end in (lows, highs))
        entries += [(time, *entry) for entry in zip(lows, highs, row.actions, strict=True) if entry[2] != GO_ON]
    times, lows, highs, decisions = map(np.array, zip(*entries, strict=True))
    decimals = 0 if law.is_lattice else max(_DIGITS - int(np.floor(np.log10(factor * looks.exposures[0] ** 0.5))), 0)
    labels = hypothesis_names(model)
    return StoppingTable(name, labels, times, lows, highs, decisions, decimals)
