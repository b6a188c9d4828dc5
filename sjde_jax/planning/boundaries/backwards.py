"""The regression's pass backwards through a window of training paths, in NumPy or as one compiled program.

At each epoch, what the paths went on to pay is regressed on hat functions of the error risk e and on the estimation
risk s, in each cell. The paths that would have done better to stop are then stopped there.

A loss mostly falls as a power of 1 / t, and the fit is of what the paths paid beyond that. So where no training path
has been, a rule goes on for as long as such a fall would pay.

At stated values, time may be all but free, and the risk then thousands of steps. Its own noise would swamp the gain
of going on. So where it exceeds the horizon, the change in the present decision's risk, which is nothing on average, is
taken out of what was paid. At a small risk that change would add noise, since it is rare and large.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, repeat, select, with_row
from sjde_jax._core.devices import across_devices
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.linalg import solve_tridiagonal
from sjde_jax._core.paths import sum_by
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree, Scalar
from sjde_jax.planning.boundaries.candidate import Candidate, Stops, sums_at
from sjde_jax.planning.boundaries.training import Kept, Span, copied
from sjde_jax.sequential.drivers import snapshot_at
from sjde_jax.sequential.rules.boundary import Features
from sjde_jax.sequential.tally import Labels

_PRIOR_PATHS = 1.0  # that a knot's value from the last fit counts as
# Discrete readings bunch the paths at a few risks, and a line through two close bunches would be wild at its knots. So
# the line between two knots is flattened, until it is as well held as by paths of this variance; even ones have 1 / 12.
_LEAST_VARIANCE = 1 / 24
_SLOPE_SHRINKAGE = 0.01
_MOST_SLOPE = 30.0  # on a random design s also tells how much is left to learn, which can be worth far more than s
_SLOPE_PRIOR = 0.3  # in paths whose s is as far from the cell's mean as that is from 0; keeps a constant s harmless


class EpochFit(NamedTuple):
    """One epoch's fit in each cell. Going on costs values + slope (s - centre), and what a step leaves of s."""

    values: Any  # [cells, knots]
    slope: Any
    centre: Any
    mass: Any  # [cells, knots], in paths
    offsets: Any = 0.0  # [cells, knots], the mean of s - centre near each knot


class Paid(NamedTuple):
    total: Array
    risks: Array | None  # [J, P] at stated values: what each decision's errors would have cost at the stop


class Fitting(NamedTuple):
    candidate: Candidate
    span: Span
    priors: Array  # [epochs of the window, cells, knots], the last fit's values
    knots: Scalar  # how many of the table's are not padding
    decay: Array  # at each epoch, the power of 1 / t as which a loss falls


def backwards(fitting: Fitting, arrays: tuple[Any, Stops, Paid | None, Labels]) -> tuple[PyTree, PyTree]:
    """With each path goes what it pays from the last epoch handled on. The rows come stacked, beside a tally's sums."""
    (candidate, span, priors, *_), (window, stops, paid, labels) = fitting, arrays
    xp, count = namespace(stops), span.end - span.first
    paid = _on_stopping(candidate.features(stops)) if paid is None else paid

    def one_epoch(k: Array, carried: tuple[Stops, Paid, EpochFit]) -> tuple[Stops, Paid, EpochFit]:
        place, (stops, paid, rows) = count - 1 - k, carried
        stops, paid, row = _fitted(fitting, place, Kept(*snapshot_at(window, place)), stops, paid)
        return stops, paid, with_row(rows, place, row)

    table, column = xp.zeros_like(priors), xp.zeros_like(priors[..., 0])
    stops, paid, rows = repeat(
        count, one_epoch, copied((stops, paid, EpochFit(table, column, column, table, table))), xp
    )
    decisions, sums = sums_at(candidate, (stops, labels, None))
    return (stops, paid, decisions), (rows, sums)


def _fitted(fitting: Fitting, place: Array, kept: Kept, stops: Stops, paid: Paid) -> tuple[Stops, Paid, EpochFit]:
    xp, rule, epoch = namespace(stops), fitting.candidate.rule, fitting.span.first + place
    time, next_time, cells = rule.times[epoch], rule.times[epoch + 1], rule.table.shape[1]
    kept = kept.narrowed(stops.time, time)
    features, goes_on = fitting.candidate.features(kept.stops), kept.of(stops.time) > time
    if kept.numbers is None:
        features = jax.tree.map(lambda x: xp.where(goes_on, x, 0), _within(features, fitting.knots))
    gap = (next_time - time).astype(paid.total.dtype)
    price, saved = (
        gap if kept.stops.spending is None else gap * kept.stops.spending[1],
        fitting.decay[epoch] * gap / next_time.astype(paid.total.dtype),
    )
    onward = xp.where(goes_on, kept.of(paid.total) + price * features.unit * features.price_share, 0)

    by_cell = (sum_by(features.cell, x, cells) for x in (features.unit, features.unit * features.estimation_risk))
    paths, weight, weighted_risk = across_devices((goes_on.sum(), *by_cell))
    centre, target = weighted_risk / weight.clip(1e-30), onward - features.unit * (1 - saved) * features.estimation_risk
    risks = None
    if features.rivals is not None:
        (decision, now), risks = features.rivals, kept.of(paid.risks)
        is_vast = goes_on & (features.error_risk > fitting.candidate.horizon)
        target = target - xp.where(is_vast, pick(risks - features.unit * now, decision), 0)
    sums = across_devices(_equations(features, target, centre, rule.table.shape[2]))
    row = solved(sums / (weight.sum() / paths), centre, fitting.priors[place])

    table, slopes = (x[None].astype(paid.total.dtype) for x in as_table(row, saved))
    ends = replace(rule, times=xp.stack([time, next_time]), table=table, slopes=slopes).stops(0, features) & goes_on
    found = select(ends, _on_stopping(features), Paid(onward, risks))
    return kept.put(stops, ends, kept.stops), kept.put(paid, goes_on, found), row


def as_table(row: EpochFit, saved: Array) -> tuple[Array, Array]:
    """A boundary's table and slopes, where going on saves this share of a loss. Rows may be stacked."""
    return row.values - (row.slope * row.centre)[..., None], row.slope - saved


def _on_stopping(features: Features) -> Paid:
    risks = features.rivals and features.unit * features.rivals[1]
    return Paid(features.unit * (features.error_risk + features.estimation_risk), risks)


def _within(features: Features, knots: Scalar) -> Features:
    """Paths in a table's padding are put at its last real knot."""
    xp, is_beyond = namespace(features), features.knot > knots - 2
    return features._replace(
        knot=xp.minimum(features.knot, knots - 2), fraction=xp.where(is_beyond, 1, features.fraction)
    )


def _equations(features: Features, target: Array, centre: Array, knots: int) -> Array:
    """The sums that make the normal equations, [terms, cells, knots]."""
    xp, weight, upper = namespace(features), features.unit, features.fraction
    terms = [weight, weight * upper, weight * upper * upper, target, target * upper]
    if xp is not np or centre.any():
        s = features.estimation_risk - centre[features.cell]
        terms += [weight * s, weight * s * upper, weight * s * s, target * s]
    index = (features.cell * knots + features.knot).astype(int)
    return xp.stack([sum_by(index, term, len(centre) * knots) for term in terms]).reshape(len(terms), -1, knots)


def solved(sums: Array, centre: Array, prior: Array) -> EpochFit:
    """`sums` are those of `_equations`, in paths. The hats' equations are tridiagonal, and s adds one row to them."""
    xp, (ones, firsts, seconds, targets, upper_targets, *with_s) = namespace(sums), sums
    s, upper_s, squared_s, target_s = with_s or [0 * ones] * 4

    def on_hats(whole: Array, upper: Array) -> Array:
        return whole - upper + xp.roll(upper, 1, 1)

    seconds = xp.maximum(seconds, firsts**2 / ones.clip(1e-30) + _LEAST_VARIANCE * ones)
    diagonal, mass = ones - 2 * firsts + seconds + xp.roll(seconds, 1, 1) + _PRIOR_PATHS, on_hats(ones, firsts)
    right, column = on_hats(targets, upper_targets) + _PRIOR_PATHS * prior, on_hats(s, upper_s)
    plain, per_slope = solve_tridiagonal(diagonal, firsts - seconds, xp.stack([right, column]))
    corner = _SLOPE_PRIOR * centre**2 + 1e-8 + (1 + _SLOPE_SHRINKAGE) * squared_s.sum(1)
    slope = (target_s - column * plain).sum(1) / (corner - (column * per_slope).sum(1))
    values = plain - slope[:, None] * per_slope
    return EpochFit(values, slope.clip(-_MOST_SLOPE, _MOST_SLOPE), centre, mass, column / mass.clip(1e-3))
