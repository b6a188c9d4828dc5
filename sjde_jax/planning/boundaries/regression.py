"""A boundary's table for given weights, by regression backwards in time on training paths (Longstaff and Schwartz).

At each epoch, what the paths went on to pay is regressed on hat functions of the error risk e and on the estimation
risk s, in each cell. Only the normal equations leave the paths' device.

A loss mostly falls as 1 / t, and the fit is of what the paths paid beyond that. So where no training path has been, a
rule goes on for as long as such a fall would pay.
"""

from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, rounded
from sjde_jax._core.hypotheses import stack, total
from sjde_jax._core.paths import sum_by
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.planning.boundaries.shifting import loss_saved
from sjde_jax.planning.boundaries.training import Candidate, Kept, Stops, Training, copied
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, Boundary, Features

_PRIOR_PATHS = 1.0  # that a knot's value from the last fit counts as
_SMOOTHING_PATHS = 4.0  # that its value at the epoch before counts as
_LENT_PATHS = 16.0  # a knot that has fewer makes them up from other cells
# Discrete readings bunch the paths at a few risks, and a line through two close bunches would be wild at its knots. So
# the line between two knots is flattened, until it is as well held as by paths of this variance; even ones have 1 / 12.
_LEAST_VARIANCE = 1 / 24
_SLOPE_SHRINKAGE = 0.01
_MOST_SLOPE = 30.0  # on a random design s also tells how much is left to learn, which can be worth far more than s
_SLOPE_PRIOR = 0.3  # in paths whose s is as far from the cell's mean as that is from 0; keeps a constant s harmless


class EpochFit(NamedTuple):
    """One epoch's fit in each cell. Going on costs values + slope (s - centre), and what a step leaves of s."""

    values: np.ndarray  # [cells, knots]
    slope: np.ndarray
    centre: np.ndarray
    mass: np.ndarray  # [cells, knots], in paths
    offsets: np.ndarray | float = 0.0  # [cells, knots], the mean of s - centre near each knot


def knots_of(rule: Boundary) -> np.ndarray:
    return np.r_[0, float(rule.first_knot) * np.exp(KNOT_SPACING * np.arange(rule.table.shape[-1] - 1))]


def first_guess(rule: Boundary, typical: float) -> list[EpochFit]:
    """One more step where the risk is small, and a time that grows with its log where it is large."""
    (epochs, cells, _), knots = rule.table.shape, knots_of(rule)
    values = np.tile(np.minimum(knots + 1, typical / 4 * (1 + np.log1p(4 * knots / typical))), (cells, 1))
    return [EpochFit(values, np.zeros(cells), np.zeros(cells), 0 * values)] * epochs


def regress(
    training: Training, candidate: Candidate, priors: list[EpochFit], limit: Candidate | None
) -> tuple[list[EpochFit], list[Stops]]:
    """The rows, and where the paths stop under them. No path is followed beyond where `limit` would stop it."""
    driver, parts, gaps = training.driver, training.parts, np.diff(training.times).astype(np.float32)
    if limit is None:
        starts = [(driver.apply(copied, None, part.whole)[0], part.last) for part in parts]
    else:
        starts = [part.stops_under(limit) for part in parts]
    states = [driver.apply(_stopped, candidate, stops)[0] for stops, _ in starts]
    rows, left = [prior._replace(mass=0 * prior.mass) for prior in priors], rounded(1 - loss_saved(training.times))
    for epoch in reversed(range(min(max(last for _, last in starts) + 1, len(gaps)))):
        active, at = [k for k, part in enumerate(parts) if part.last >= epoch], np.int32(epoch)
        seen, sums = zip(
            *(driver.apply(_see, (candidate, at, gaps[epoch]), (parts[k].at(epoch), states[k])) for k in active),
            strict=True,
        )
        paths, weight, weighted_risk = _added(sums)
        if not paths:
            continue
        centre, unit = weighted_risk / weight.clip(1e-30), weight.sum() / paths
        sums = _added([driver.apply(_equations, (candidate, centre, left[epoch]), one)[1] for one in seen])
        rows[epoch] = _solved(sums / unit, centre, priors[epoch])
        one_row = with_rows(replace(candidate.rule, times=training.times[epoch : epoch + 2]), [rows[epoch]])
        for k, one in zip(active, seen, strict=True):
            states[k] = driver.apply(_choose, (one_row, at), (one, states[k]))[0]
    count = len(candidate.weights.a)
    return _smoothed([_shared_among_rivals(row, count) for row in rows]), [state.stops for state in states]


def with_rows(rule: Boundary, rows: list[EpochFit]) -> Boundary:
    values, slopes, centres = map(np.array, zip(*(row[:3] for row in rows), strict=True))
    table, saved = values - (slopes * centres)[..., None], loss_saved(rule.times)[: len(rows), None]
    return rounded(replace(rule, table=table, slopes=slopes - saved))


def without_islands(rule: Boundary, rows: list[EpochFit], is_design_known: bool) -> list[EpochFit]:
    """What stopping saves must not grow with e, so that in each cell the rule stops below one level of it.

    On a known design s moves with e, and the fit may give either the credit, so the term in s counts too. On any other,
    s also tells what has been measured, and the order holds only at a fixed s.
    """

    def mended(row: EpochFit, saved: float) -> EpochFit:
        stopping = knots_of(rule) - is_design_known * (row.slope - saved)[:, None] * row.offsets
        return row._replace(values=stopping + _decreasing(row.values - stopping, row.mass + 1e-3))

    return list(map(mended, rows, loss_saved(rule.times)))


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


def _added(parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *x: sum(x), *parts)


def _solved(sums: np.ndarray, centre: np.ndarray, prior: EpochFit) -> EpochFit:
    """`sums` are those of `_equations`, in paths."""
    (cells, knots), at = prior.values.shape, np.arange(prior.values.shape[1])
    ones, firsts, seconds, targets, upper_targets, *with_s = sums

    def on_hats(whole: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return whole - upper + np.roll(upper, 1, 1)

    gram, right = np.zeros((cells, knots + 1, knots + 1)), np.zeros((cells, knots + 1))
    seconds = np.maximum(seconds, firsts**2 / ones.clip(1e-30) + _LEAST_VARIANCE * ones)
    gram[:, at, at] = ones - 2 * firsts + seconds + np.roll(seconds, 1, 1) + _PRIOR_PATHS
    gram[:, at[:-1], at[1:]] = gram[:, at[1:], at[:-1]] = (firsts - seconds)[:, :-1]
    right[:, :-1] = on_hats(targets, upper_targets) + _PRIOR_PATHS * prior.values
    gram[:, -1, -1] = _SLOPE_PRIOR * centre**2 + 1e-8
    if with_s:
        gram[:, -1, :-1] = gram[:, :-1, -1] = on_hats(*with_s[:2])
        gram[:, -1, -1] += (1 + _SLOPE_SHRINKAGE) * with_s[2].sum(1)
        right[:, -1] = with_s[3].sum(1)
    fit, mass = np.linalg.solve(gram, right[..., None])[..., 0], on_hats(ones, firsts)
    return EpochFit(
        fit[:, :-1], fit[:, -1].clip(-_MOST_SLOPE, _MOST_SLOPE), centre, mass, gram[:, -1, :-1] / mass.clip(1e-3)
    )


class _State(NamedTuple):
    """For each path: the earliest stop so far, and what it pays from the epoch last handled on."""

    stops: Stops
    paid: Array


class _Seen(NamedTuple):
    kept: Kept
    features: Features
    onward: Array  # what going on paid
    goes_on: Array  # whether the path is known beyond this epoch


def _risk(features: Features) -> Array:
    return features.unit * (features.error_risk + features.estimation_risk)


def _stopped(candidate: Candidate, stops: Stops) -> tuple[_State, None]:
    return _State(stops, _risk(candidate.judged(stops.posteriors)[1])), None


def _see(shared: tuple[Candidate, Array, Array], arrays: tuple[Kept, _State]) -> tuple[_Seen, PyTree]:
    (candidate, epoch, gap), (kept, state) = shared, arrays
    kept, rule = kept.narrowed(state.stops.epoch, epoch), candidate.rule
    optimal, features = candidate.judged(kept.posteriors)
    xp, goes_on = namespace(features), kept.of(state.stops.epoch) > epoch
    features = jax.tree.map(lambda x: xp.where(goes_on, x, 0) if kept.numbers is None else x, features)
    price = gap if kept.spending is None else gap * kept.spending[1]
    onward = kept.of(state.paid) + price * total(rule.time_weights[:, None] * stack(optimal.probs))
    weight, cells = features.unit, rule.table.shape[1]
    by_cell = [sum_by(features.cell, x, cells) for x in (weight, weight * features.estimation_risk)]
    return _Seen(kept, features, xp.where(goes_on, onward, 0), goes_on), (goes_on.sum(), *by_cell)


def _equations(shared: tuple[Candidate, Array, Array], seen: _Seen) -> tuple[None, Array]:
    (candidate, centre, left), features = shared, seen.features
    xp, (_, cells, knots) = namespace(features), candidate.rule.table.shape
    weight, upper = features.unit, features.fraction
    target = seen.onward - weight * left * features.estimation_risk
    terms = [weight, weight * upper, weight * upper * upper, target, target * upper]
    if xp is not np or centre.any():
        s = features.estimation_risk - centre[features.cell]
        terms += [weight * s, weight * s * upper, weight * s * s, target * s]
    index = (features.cell * knots + features.knot).astype(int)
    return None, xp.stack([sum_by(index, term, cells * knots) for term in terms]).reshape(-1, cells, knots)


def _choose(shared: tuple[Boundary, Array], arrays: tuple[_Seen, _State]) -> tuple[_State, None]:
    (one_row, epoch), ((kept, features, onward, goes_on), state) = shared, arrays
    stops = one_row.stops(0, features) & goes_on
    paid = kept.put(state.paid, goes_on, namespace(features).where(stops, _risk(features), onward))
    return _State(kept.put(state.stops, stops, kept.stops_at(epoch)), paid), None
