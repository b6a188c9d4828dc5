"""A boundary's table for given weights, by regression backwards in time on training paths (Longstaff and Schwartz).

The paths' driver fits the rows, and only those leave it. Here they are smoothed where few paths have been.
"""

import numpy as np

from sjde_jax._core.arrays import extended, rounded, take
from sjde_jax._core.pytree import replace
from sjde_jax.planning.boundaries.backwards import EpochFit, Fitting, as_table, backwards
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.boundaries.shifting import loss_saved
from sjde_jax.planning.boundaries.training import Training
from sjde_jax.sequential.drivers import NumpyDriver
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, Boundary
from sjde_jax.sequential.tally import Tally

_SMOOTHING_PATHS = 4.0  # that its value at the epoch before counts as
_LENT_PATHS = 16.0  # a knot that has fewer makes them up from other cells


def knots_of(rule: Boundary) -> np.ndarray:
    return np.r_[0, float(rule.first_knot) * np.exp(KNOT_SPACING * np.arange(rule.table.shape[-1] - 1))]


def first_guess(rule: Boundary, typical: float) -> list[EpochFit]:
    """One more step where the risk is small, and a time that grows with its log where it is large."""
    (epochs, cells, _), knots = rule.table.shape, knots_of(rule)
    values = np.tile(np.minimum(knots + 1, typical / 4 * (1 + np.log1p(4 * knots / typical))), (cells, 1))
    return [EpochFit(values, np.zeros(cells), np.zeros(cells), 0 * values)] * epochs


def regress(
    training: Training, candidate: Candidate, priors: list[EpochFit], limit: Candidate | None, decay: np.ndarray
) -> tuple[list[EpochFit], Tally]:
    """The rows, and the paths' tally under them. No path is followed beyond where `limit` would stop it."""
    (stops, last_time), paid = training.whole if limit is None else training.under_rule(limit)[0], None
    rows, knots = [prior._replace(mass=0 * prior.mass) for prior in priors], candidate.rule.table.shape[-1]
    placed = candidate.placed(training.driver)
    for span in reversed(training.spans(last_time)):
        values = np.array([prior.values for prior in priors[span.first : span.end + 1]])[: training.room]
        if not isinstance(training.driver, NumpyDriver):
            values = rounded(extended(values, training.room, *placed.rule.table.shape[1:]))
        fitting = Fitting(placed, span, values, np.int32(knots), rounded(extended(decay, len(placed.rule.times))))
        arrays = training.window(span), stops, paid, training.labels
        (stops, paid, decisions), (found, sums) = training.driver.apply(backwards, fitting, arrays)
        found = EpochFit(*(x[..., :knots] if x.ndim == 3 else x for x in found))
        rows[span.first : span.end] = (take(found, k) for k in range(span.end - span.first))
    count = len(candidate.weights.a)
    return _smoothed([_shared_among_rivals(row, count) for row in rows]), Tally(sums, (decisions,))


def with_rows(rule: Boundary, rows: list[EpochFit], decay: np.ndarray) -> Boundary:
    columns = EpochFit(*map(np.array, zip(*(row[:4] for row in rows), strict=True)))
    table, slopes = as_table(columns, loss_saved(rule.times, decay)[:, None])
    return rounded(replace(rule, table=table, slopes=slopes))


def without_islands(rule: Boundary, rows: list[EpochFit], is_design_known: bool, decay: np.ndarray) -> list[EpochFit]:
    """What stopping saves must not grow with e, so that in each cell the rule stops below one level of it.

    On a known design s moves with e, and the fit may give either the credit, so the term in s counts too. On any other,
    s also tells what has been measured, and the order holds only at a fixed s.
    """

    def mended(row: EpochFit, saved: float) -> EpochFit:
        stopping = knots_of(rule) - is_design_known * (row.slope - saved)[:, None] * row.offsets
        return row._replace(values=stopping + _decreasing(row.values - stopping, row.mass + 1e-3))

    return list(map(mended, rows, loss_saved(rule.times, decay)))


def _decreasing(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted isotonic regression of each row: the least over starts of the greatest mean over ends."""
    sums, masses = (np.cumsum(np.pad(x, ((0, 0), (1, 0))), 1) for x in (values * weights, weights))
    is_span = np.tri(values.shape[1], dtype=bool).T  # [start, end]
    means = (sums[:, None, 1:] - sums[:, :-1, None]) / np.where(is_span, masses[:, None, 1:] - masses[:, :-1, None], 1)
    greatest = np.maximum.accumulate(np.where(is_span, means, -np.inf)[..., ::-1], -1)[..., ::-1]
    return np.where(is_span, greatest, np.inf).min(1)


def _shared_among_rivals(row: EpochFit, count: int) -> EpochFit:
    """Knots that few paths reached take the values of the other cells with the same decision.

    Where two rivals tie on many paths, the least change in the prices moves them all into a cell that had none.
    """
    if len(row.values) <= count:
        return row
    values, mass = (x.reshape(count, count, -1) for x in (row.values, row.mass.clip(0)))
    others = mass.sum(1, keepdims=True) - mass
    lent = np.minimum(others, np.maximum(_LENT_PATHS - mass, 0))
    their_values = ((mass * values).sum(1, keepdims=True) - mass * values) / others.clip(1e-30)
    values = values + lent / (lent + mass).clip(1e-30) * np.where(lent > 0, their_values - values, 0)
    return row._replace(values=values.reshape(row.values.shape), mass=(mass + lent).reshape(row.mass.shape))


def _smoothed(rows: list[EpochFit]) -> list[EpochFit]:
    """Forwards, so that knots and epochs that few paths reached take the values of the epoch before."""
    smooth = rows[:1]
    for row in rows[1:]:
        last, share = smooth[-1], row.mass / (row.mass + _SMOOTHING_PATHS)
        is_seen = row.mass.any(1)
        slope, centre = np.where(is_seen, row.slope, last.slope), np.where(is_seen, row.centre, last.centre)
        smooth.append(row._replace(values=share * row.values + (1 - share) * last.values, slope=slope, centre=centre))
    return smooth
