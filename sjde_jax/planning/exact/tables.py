"""Between a rule on a lattice and the table that users run."""

from collections.abc import Callable

import numpy as np

from sjde_jax._core.arrays import rounded, to_host
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.sums import Range, SumLaw
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.lattice import Lattice, posteriors_at, verdict_at
from sjde_jax.planning.exact.rows import Row
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.on_the_sum import GO_ON, NO_CUT, SumBoundary

_PROBES, _BISECTIONS = 64, 40  # to find where an action changes
_WIDER_SPAN = 1.0  # decisions are also looked for this many spans beyond each end of a Gaussian's


def in_points(lattice: Lattice, rows: list[Row]) -> list[Row]:
    """With the cuts as points, not as numbers of nodes."""
    firsts, spacings = lattice.grids.firsts, lattice.grids.spacings
    return [row._replace(cuts=(row.cuts + firsts[k]) * spacings[k]) for k, row in enumerate(rows)]


def in_nodes(lattice: Lattice, rows: list[Row]) -> list[Row]:
    firsts, spacings = lattice.grids.firsts, lattice.grids.spacings
    return [row._replace(cuts=row.cuts / spacings[k] - firsts[k]) for k, row in enumerate(rows)]


def windows_of(rows: list[Row]) -> Range:
    """Of the points at which each look goes on; NaN where it never does."""
    ends = np.full((2, len(rows)), np.nan)
    for k, row in enumerate(rows):
        if len(places := np.flatnonzero(row.actions == GO_ON)):
            ends[:, k] = np.r_[-np.inf, row.cuts, np.inf][[places[0], places[-1] + 1]]
    return ends[0], ends[1]


def up_to_its_end(rows: list[Row]) -> list[Row]:
    return rows[: next(k for k, row in enumerate(rows) if GO_ON not in row.actions) + 1]


def decision_rows(model: Model, law: SumLaw, weights: Weights, exposures: np.ndarray, ends: Range) -> list[Row]:
    """The weights' decisions between these points, for each exposure."""

    def decisions(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.asarray(verdict_at(model, posteriors_at(law, points, exposures[which])[0], weights).decision)

    return probed_rows(decisions, ends, law.is_lattice, model.num_hypotheses)


def probed_rows(
    actions_at: Callable[[np.ndarray, np.ndarray], np.ndarray], ends: Range, is_lattice: bool, count: int
) -> list[Row]:
    """Of a function from points, and the numbers of their rows, to one of `count` actions."""

    def snapped(points: np.ndarray) -> np.ndarray:
        return np.floor(points) if is_lattice else points

    probes = snapped(np.linspace(*ends, _PROBES, axis=-1))
    found = actions_at(probes.ravel(), np.arange(probes.size) // _PROBES).reshape(probes.shape)
    which, step = np.nonzero(found[:, 1:] != found[:, :-1])
    low, high, last = probes[which, step], probes[which, step + 1], found[which, step + 1]
    action, changes = found[which, step], [list[tuple[float, int]]() for _ in probes]
    for _ in range(count):  # narrow regions may lie between two probes
        if not len(which):
            break
        upper = high
        for _ in range(_BISECTIONS):
            is_same = actions_at(middle := snapped((low + upper) / 2), which) == action
            low, upper = np.where(is_same, middle, low), np.where(is_same, upper, middle)
        action = actions_at(upper, which)
        for k, cut, after in zip(which, (low + upper) / 2, action, strict=True):
            changes[k].append((cut, after))
        which, low, high, last, action = (x[action != last] for x in (which, upper, high, last, action))
    cuts = [np.reshape(sorted(own), (-1, 2)) for own in changes]
    return [Row(own[:, 0], np.r_[first, own[:, 1]].astype(int)) for first, own in zip(found[:, 0], cuts, strict=True)]


def whole_span(law: SumLaw, exposures: np.ndarray, tail: float) -> Range:
    """Of the points for which a table gives decisions. Beyond it, the outermost hold on."""
    low, high = law.span(exposures, tail, None)
    margin = 0 if law.is_lattice else _WIDER_SPAN * (high - low)
    return low - margin, high + margin


def as_rule(lattice: Lattice, rows: list[Row], weights: Weights, schedule: Schedule) -> SumBoundary:
    """For rows in points. Beyond the grids, which only an outlier leaves, the table decides as the weights do."""
    law, rows, grids = lattice.law, up_to_its_end(rows), lattice.grids
    times, exposures = lattice.times[: len(rows)], lattice.extent.exposures[: len(rows)]
    firsts, lasts = ((x * grids.spacings)[: len(rows)] for x in (grids.firsts, grids.firsts + grids.sizes - 1))
    low, high = whole_span(law, exposures, lattice.extent.outer_tail)
    ends = np.r_[np.minimum(low, firsts), lasts], np.r_[firsts, np.maximum(high, lasts)]
    outer = decision_rows(lattice.model, law, weights, np.tile(exposures, 2), ends)
    rows = [_joined(below, row, above) for below, row, above in zip(outer, rows, outer[len(rows) :], strict=False)]
    width = max(1, *(len(row.cuts) for row in rows))
    cuts, actions = np.full((len(rows), width), NO_CUT), np.zeros((len(rows), width + 1), np.int32)
    for k, row in enumerate(rows):
        cuts[k, : len(row.cuts)] = row.cuts * (1 if law.is_lattice else exposures[k] * law.unit)
        actions[k] = row.actions[np.minimum(np.arange(width + 1), len(row.cuts))]
    times = times.astype(np.int32)
    looks = looks_read(times, schedule)
    return rounded(
        SumBoundary(schedule, times, exposures * law.unit**2, cuts, actions, np.zeros(()), looks, law.origin)
    )


def looks_read(times: np.ndarray, schedule: Schedule) -> np.ndarray | None:
    """Of any stated looks, those at which a table with rows for these times is read."""
    return None if schedule.looks is None else np.union1d(times, schedule.looks[schedule.looks > times[-1]])


def _joined(below: Row, row: Row, above: Row) -> Row:
    if row.actions[0] == below.actions[-1]:
        row = Row(np.r_[below.cuts, row.cuts], np.r_[below.actions[:-1], row.actions])
    if row.actions[-1] == above.actions[0]:
        row = Row(np.r_[row.cuts, above.cuts], np.r_[row.actions, above.actions[1:]])
    return row


def rows_of(rule: SumBoundary, law: SumLaw) -> list[Row]:
    """In points."""
    rule = to_host(rule)
    counts, units = (
        (rule.cuts < NO_CUT / 2).sum(1),
        np.ones(len(rule.times)) if law.is_lattice else rule.exposures / law.unit,
    )
    cuts = rule.cuts + (rule.origin - law.origin) * rule.exposures[:, None]
    return [Row(cuts[k, :count] / units[k], rule.actions[k, : count + 1]) for k, count in enumerate(counts)]


def lattice_under(model: Model, rule: SumBoundary, extent: GridExtent) -> tuple[Lattice, list[Row]]:
    return lattice_around(model, np.asarray(rule.times), rows_of(rule, extent.law), extent)


def lattice_around(model: Model, times: np.ndarray, rows: list[Row], extent: GridExtent) -> tuple[Lattice, list[Row]]:
    """That holds whatever the paths reach under these rows of points, with the rows in its nodes."""
    low, high = (np.r_[end[:-1], end[-2] if len(rows) > 1 else 0] for end in windows_of(rows))
    windows = (np.floor(low), np.ceil(high)) if extent.law.is_lattice else (low, high)
    lattice = Lattice(model, times[: len(rows)], extent._replace(windows=windows))
    return lattice, in_nodes(lattice, rows)
