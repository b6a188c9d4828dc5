"""A boundary for given weights, by regression backwards in time on stored lanes (Longstaff and Schwartz)."""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.readings.outcomes import Outcomes
from sjde_jax.planning.readings.walks import Course, judged, some_of
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, Boundary, Place, num_cells

_PRIOR_LANES = 1.0  # how many lanes a knot's prior value counts as
_DEEP_RISK, _DEEP_STEPS = 4.0, 0.4  # a lane that would stop with such handicaps is deep in the stopping region


class _Seen(NamedTuple):
    """The lanes that are still followed at a stage."""

    lanes: np.ndarray
    place: Place
    price: np.ndarray  # of one step


class _Equations(NamedTuple):
    """Of one stage's regression, for each cell: on the knots' hat functions, and last on s less its `centre`."""

    gram: np.ndarray
    right: np.ndarray
    centre: np.ndarray

    def solved(self, prior: np.ndarray, weight: float) -> np.ndarray:
        ridge = np.full(prior.shape, weight)
        ridge[:, -1] = 0.01 * self.gram[:, -1, -1] + 30 * weight * (self.centre**2 * 1e-2 + 1e-9)
        pulled = self.right + ridge * np.c_[prior[:, :-1], np.zeros(len(prior))]
        found = np.linalg.solve(self.gram + ridge[..., None] * np.eye(prior.shape[1]), pulled[..., None])[..., 0]
        found[:, -1] = found[:, -1].clip(-1, 1)
        return found


class Training:
    """Stored lanes, on which boundaries are fitted and tried."""

    def __init__(
        self,
        walk: Any,
        course: Course,
        form: str,
        schedule: Schedule,
        time_weights: np.ndarray,
        typical: float,
        largest_price: float,
    ) -> None:
        self.course, self.form, self._walk, self._typical = course, form, walk, typical
        self.size = self._whole_size = len(walk.replicates)
        self._draws = [walk.advance(k)._replace(truth=None) for k in range(len(course.times))]
        count, first = len(time_weights), typical / 200
        knots = np.r_[
            0, first * np.exp(KNOT_SPACING * np.arange(int(np.log(max(largest_price / first, 100)) / KNOT_SPACING) + 2))
        ]
        # Before any data: one more step where the risk is small, and a time that grows with its log where it is large.
        guess = np.minimum(knots + 1, typical / 4 * (1 + np.log1p(4 * knots / typical)))
        self._guess = np.tile(np.r_[guess, 0], (num_cells(count), 1))
        shape = (len(course.times), num_cells(count))
        self._blank = rounded(
            Boundary(
                np.zeros(count),
                time_weights,
                course.times,
                np.array(first),
                np.zeros((*shape, len(knots))),
                np.zeros(shape),
                schedule,
                np.zeros(()),
            )
        )
        self._last: tuple[Boundary, list[np.ndarray]] | None = None

    def use_share(self, share: float) -> None:
        """Of the lanes, so that the first, rough steps of a search are quick."""
        each = REPLICATES * int(np.sum(self._walk.units == 0))
        self.size = max(int(share * self._whole_size / each), 1) * each

    def _follow(self, rule: Boundary, weights: Weights, leaves: Any) -> list[_Seen]:
        """`leaves(stage, place, lanes)` says which lanes need not be followed further."""
        lanes, found = np.arange(self.size), []
        for k, stored in enumerate(self._draws):
            draws = stored if len(lanes) == self._whole_size else some_of(stored, lanes)
            decision, expense, probs = judged(draws, weights, self.form)
            found.append(
                _Seen(lanes, rule.place(draws.posteriors.log_evidence, decision, expense), rule.time_weights @ probs)
            )
            if not len(lanes := lanes[~leaves(k, found[-1].place, lanes)]):
                break
        return found

    def _outcomes(self, ends: np.ndarray, weights: Weights) -> Outcomes:
        outcomes = Outcomes(len(weights.a), True)
        outcomes.per_replicate = self._walk.per_replicate * self.size // self._whole_size
        order, counts = np.argsort(ends, stable=True), np.bincount(ends)
        stopped = [(k, lanes) for k, lanes in enumerate(np.split(order, np.cumsum(counts)[:-1])) if len(lanes)]
        outcomes.add(
            [(some_of(self._draws[k], at), self._walk.replicates[at], self.course.times[k]) for k, at in stopped],
            weights,
            self.form,
        )
        return outcomes

    def _tried(self, rule: Boundary, weights: Weights) -> tuple[Boundary, Outcomes]:
        ends = np.zeros(self.size, np.int16)
        for k, seen in enumerate(self._follow(rule, weights, lambda k, place, lanes: rule.stops(k, place))):
            ends[seen.lanes] = k
        return rule, self._outcomes(ends, weights)

    def threshold(self, weights: Weights) -> tuple[Boundary, Outcomes]:
        """Stops when the whole risk is below a fixed number of steps. Scaling the weights moves that number."""
        blank, level = self._blank, self._typical / len(weights.a) / 8
        return self._tried(
            replace(blank, prices=weights.a, table=blank.table + level, slopes=blank.slopes - 1), weights
        )

    def shifted(
        self, rule: Boundary, fitted: Weights, gains: np.ndarray, weights: Weights
    ) -> tuple[Boundary, Outcomes]:
        """A regression's table for weights near those that it was fitted to, without the noise of a new fit.

        The prices of errors move the boundary by themselves. `gains` [J] is what a step saves per unit of b_jj.
        """
        count, cells = len(gains), rule.table.shape[1]
        old, new = fitted.b.diagonal(), weights.b.diagonal()

        def by_cell(values: np.ndarray) -> np.ndarray:
            return np.repeat(values, cells // count) if cells >= count else values.mean(keepdims=True)

        table = rule.table - (np.r_[self.course.gaps[1:], 0][:, None] * by_cell(gains * (new - old)))[..., None]
        slopes = rule.slopes * by_cell(np.where(new > 0, old / new, 1))  # s grows with b, which is no news
        return self._tried(rounded(replace(rule, prices=weights.a, table=table, slopes=slopes)), weights)

    def regression(self, weights: Weights) -> tuple[Boundary, Outcomes]:
        """Lanes that the last fit found deep in the stopping region twice in a row are not followed further."""
        size, stages, gaps = self.size, len(self._draws), self.course.gaps
        rule, was_deep = (
            replace(self._blank, prices=weights.a, table=self._blank.table.copy(), slopes=self._blank.slopes.copy()),
            np.zeros(size, bool),
        )
        last, priors = self._last or (None, [self._guess] * stages)

        def leaves(k: int, place: Place, lanes: np.ndarray) -> np.ndarray:
            if last is None or k == stages - 1:
                return np.zeros(len(lanes), bool)
            riskier = rule.at_risk(place, _DEEP_RISK * place.error_risk)
            is_deep = last.stops(k, riskier) & (
                place.error_risk + _DEEP_STEPS * gaps[k + 1] * place.price_share <= last.going_on(k, place)
            )
            leaving, was_deep[lanes] = is_deep & was_deep[lanes], is_deep
            return leaving

        def set_row(k: int, fit: np.ndarray, centre: np.ndarray) -> None:
            rule.table[k], rule.slopes[k] = fit[:, :-1] - (fit[:, -1] * centre)[:, None], fit[:, -1]

        seen, realised, ends, equations = (
            self._follow(rule, weights, leaves),
            np.full(size, np.nan),
            np.zeros(size, np.int16),
            {},
        )
        for k, (lanes, place, price) in reversed(list(enumerate(seen))):
            risk, onward = place.unit * (place.error_risk + place.estimation_risk), realised[lanes]
            stops = np.isnan(onward)
            if not stops.all():
                onward = onward + gaps[k + 1] * price
                equations[k] = _equations(place, onward, ~stops, rule.table.shape[1:])
                set_row(k, equations[k].solved(priors[k], _PRIOR_LANES * float(place.unit.mean())), equations[k].centre)
                stops |= rule.stops(k, place)
            realised[lanes], ends[lanes[stops]] = np.where(stops, risk, onward), k
        # Forwards, so that knots and stages that no lane reached take the values of the stage before.
        fits, centre = [self._guess], np.zeros(len(self._guess))
        for k in range(stages):
            known = equations.get(k)
            fits.append(
                fits[-1] if known is None else known.solved(fits[-1], _PRIOR_LANES * float(seen[k].place.unit.mean()))
            )
            set_row(k, fits[-1], centre := centre if known is None else known.centre)
        self._last = rule, fits[1:]
        return rule, self._outcomes(ends, weights)


def _equations(place: Place, onward: np.ndarray, used: np.ndarray, shape: tuple[int, ...]) -> _Equations:
    (cells, knots), weight = shape, place.unit * used
    centre = np.bincount(place.cell, weight * place.estimation_risk, cells) / np.bincount(
        place.cell, weight, cells
    ).clip(1e-30)
    target = np.where(used, onward - place.unit * place.estimation_risk, 0)
    index, upper, s = (
        (place.cell * knots + place.knot).astype(np.intp),
        place.fraction.astype(float),
        place.estimation_risk - centre[place.cell],
    )

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values, cells * knots).reshape(cells, knots)

    def on_hats(whole: np.ndarray, above: np.ndarray) -> np.ndarray:
        return whole - above + np.roll(above, 1, 1)

    ones, firsts, seconds = summed(weight), summed(weight * upper), summed(weight * upper * upper)
    gram, right, at = np.zeros((cells, knots + 1, knots + 1)), np.zeros((cells, knots + 1)), np.arange(knots)
    gram[:, at, at] = ones - 2 * firsts + seconds + np.roll(seconds, 1, 1)
    gram[:, at[:-1], at[1:]] = gram[:, at[1:], at[:-1]] = (firsts - seconds)[:, :-1]
    right[:, :-1] = on_hats(summed(target), summed(target * upper))
    if s.any():
        gram[:, -1, :-1] = gram[:, :-1, -1] = on_hats(summed(weight * s), summed(weight * s * upper))
        gram[:, -1, -1], right[:, -1] = summed(weight * s * s).sum(1), summed(target * s).sum(1)
    return _Equations(gram, right, centre)
