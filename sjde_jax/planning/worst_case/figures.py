"""The errors at stated values: beside an operating point while a plan is made, and as the plan reports them."""

import dataclasses

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array
from sjde_jax.cost.operating_point import UNSEEN, Cost, Points, mean_and_stderr, summarise
from sjde_jax.decision.stated import error_prices
from sjde_jax.decision.weights import Weights, combined_cost, error_probs, unchecked
from sjde_jax.planning.worst_case.layout import StatedLayout
from sjde_jax.sequential.tally import Tally

_ROUGH = 0.25  # an estimate with a larger relative error rests on a handful of paths


@pytree
class WorstCase:
    """For each hypothesis, the stated value at which a plan errs most. Rows with none stated are NaN.

    Attributes:
        values: [J, N].
        error_probs, error_probs_stderr: [J], the error there. The largest of several simulated figures tends to be a
            little too large.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> targets = sj.Targets(error=0.1, at=[sj.Segment(0.1, 0.25), sj.Segment(0.55, 0.7)])
        >>> plan = sj.plan(jax.random.key(0), sj.Binomial([0.2, 0.6]), targets, 5, 8, stop_on="readings")
        >>> print(plan.worst.values.ravel())
        [0.25 0.55]
    """

    values: np.ndarray
    error_probs: np.ndarray
    error_probs_stderr: np.ndarray


@pytree
class StatedCost(Cost):
    """With the error in each row of a layout."""

    stated_probs: Array
    stated_probs_stderr: Array
    worst: WorstCase


def stated_errors(tally: Tally, layout: StatedLayout) -> Array:
    """[groups, rows]."""
    return error_probs(Tally(tally.sums["stated"]).replicates("mass"), layout.hypotheses)  # type: ignore[arg-type]


def cost_at(weights: Weights, points: Points) -> Array:
    """`combined_cost` for each replicate, with any stated truths."""
    if points.stated is None:
        return combined_cost(weights, *points[:2])
    prices, count = error_prices(weights)[0], len(weights.a)
    of_priors = combined_cost(unchecked(prices[:count], weights.b), *points[:2])
    return of_priors + points.stated[..., : len(prices) - count] @ prices[count:]


def with_stated(cost: Cost, layout: StatedLayout, probs: Array, stderrs: Array) -> StatedCost:
    rows = np.arange(len(probs) - len(layout.points), len(probs))
    worst = WorstCase(
        np.full((layout.count, len(layout.origin)), np.nan, layout.origin.dtype), *np.full((2, layout.count), np.nan)
    )
    for row, point in zip(rows, layout.points, strict=True):
        if not probs[row] <= worst.error_probs[j := point.hypothesis]:
            worst.values[j], worst.error_probs[j], worst.error_probs_stderr[j] = point.x, probs[row], stderrs[row]
    return StatedCost(**vars(plain(cost)), stated_probs=probs, stated_probs_stderr=stderrs, worst=worst)


def summarised(
    points: Points, weights: Weights, layout: StatedLayout, trials: int, error_loss: float = 0.0
) -> StatedCost:
    """Of simulated paths. An error that rests on a handful of them may be as large as one that none has shown."""
    cost = summarise(points, weights, trials * layout.mixture().repeats, True, error_loss)
    value, stderr = mean_and_stderr(cost_at(weights, points))
    probs, stderrs = mean_and_stderr(points.stated)
    unseen = np.where(stderrs > _ROUGH * probs, np.minimum(UNSEEN / trials, probs / _ROUGH**2), 0)
    cost = rounded(dataclasses.replace(cost, value=value, stderr=stderr))
    return with_stated(cost, *at_peaks(layout, probs), np.maximum(stderrs, unseen))


def at_peaks(layout: StatedLayout, probs: np.ndarray) -> tuple[StatedLayout, np.ndarray]:
    """An error may peak between two checks. So each is moved to the top of the parabola through it and its neighbours.

    It moves no farther than the nearer of them, since a short gap's noise would grow across a long one.
    """
    points, found, first = layout.points, probs.copy(), len(probs) - len(layout.points)
    for number, line in enumerate(layout.lines):
        rows, places = layout.along(number)
        lengths, errors = np.interp(places, line.places, line.lengths), probs[first + rows]
        gaps = np.diff(lengths).clip(1e-9)
        slopes, reach = np.diff(errors) / gaps, np.minimum(gaps[:-1], gaps[1:])
        bends = np.diff(slopes) / (gaps[:-1] + gaps[1:])
        slopes = slopes[:-1] + bends * gaps[:-1]
        moves = np.where(bends < 0, -slopes / np.minimum(2 * bends, -1e-300), np.inf)
        for k in np.flatnonzero(abs(moves) < reach):
            found[first + rows[k + 1]] += slopes[k] * moves[k] / 2
            points[rows[k + 1]] = line.point(number, lengths[k + 1] + moves[k])
    count = len(layout.atoms)
    return dataclasses.replace(layout, atoms=points[:count], checks=points[count:]), found


def plain(cost: Cost) -> Cost:
    return Cost(**{field.name: getattr(cost, field.name) for field in dataclasses.fields(Cost)})
