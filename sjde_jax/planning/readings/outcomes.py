"""What a boundary achieves: where lanes stop, summed into replicates of the operating point and the mean times."""

import functools
from typing import Any

import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.cores import side_by_side
from sjde_jax._core.seeds import fold
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.operating_point import Cost, Points, mean_and_stderr, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.models.belief import Draws
from sjde_jax.planning.readings.walks import Course, joined, judged, scored, some_of
from sjde_jax.sequential.rules.boundary import Boundary

_WORK_PER_WALK = 2**23  # keeps a walk's arrays in the caches
_LEAST_LANES = 2**12


class Outcomes:
    def __init__(self, count: int, is_exact: bool) -> None:
        self._sums = np.zeros((3, count, REPLICATES * count))  # probability, loss and time; true; replicate and decided
        self._is_exact, self.per_replicate = is_exact, 0

    def add(self, stopped: list[tuple[Draws, np.ndarray, int]], weights: Weights, form: str) -> None:
        """Lanes with their replicates and their time. They count by q, so an error need not be seen to be known."""
        parts, replicates, times = zip(*stopped, strict=True)
        decision, probs, losses = scored(joined(parts), weights, form)
        cells, size = np.concatenate(replicates) * len(probs) + decision, self._sums.shape[-1]
        factors = 1, losses, np.repeat(times, list(map(len, replicates)))
        self._sums += [[np.bincount(cells, row, size) for row in probs * factor] for factor in factors]

    def join(self, other: "Outcomes") -> "Outcomes":
        self._sums, self.per_replicate = self._sums + other._sums, self.per_replicate + other.per_replicate
        return self

    def _means(self) -> np.ndarray:
        count = self._sums.shape[1]
        sums = self._sums.reshape(3, count, REPLICATES, count).swapaxes(1, 2)
        return sums / self.per_replicate

    def cost(self, weights: Weights, cross_terms: bool) -> Cost:
        points = Points.of(self._means()[:2], np.full(len(weights.a), self._is_exact))
        return rounded(summarise(points, weights, REPLICATES * self.per_replicate, cross_terms))

    def times(self, time_weights: np.ndarray) -> tuple[Any, Any, float, float]:
        """The mean time under each hypothesis, then their weighted mean, each with its standard error."""
        probs, _, times = self._means().sum(-1)
        ratios = times.mean(0) / probs.mean(0)
        linearised = ratios + (times - ratios * probs) / probs.mean(0)
        return *mean_and_stderr(linearised), *map(float, mean_and_stderr(linearised @ time_weights))  # type: ignore[return-value]


def on_fresh_lanes(
    seed: Any, course: Course, rule: Boundary, weights: Weights, form: str, lanes: int, means: bool, tick: Any
) -> Outcomes:
    count, last = len(weights.a), len(course.times) - 1
    most = max(int(_WORK_PER_WALK / course.work(means, form)), _LEAST_LANES)
    most = min(most, course.design.paths_in_budget() * count // 4 + 1) if course.design.is_random else most
    walks = 2 * -(-lanes // most // 2) if course.model._is_exact else -(-lanes // most)

    @quietly()
    def follow(number: int) -> Outcomes:
        walk, outcomes = course.walk(fold(seed, number), lanes // walks, means), Outcomes(count, course.model._is_exact)
        replicates, going, outcomes.per_replicate = (
            walk.replicates,
            np.ones(len(walk.replicates), bool),
            walk.per_replicate,
        )
        stopped = []
        for k, time in enumerate(course.times):
            draws = walk.advance(k)
            stops = going & (
                k == last or rule.stops(k, rule.place(draws.posteriors.log_evidence, *judged(draws, weights, form)[:2]))
            )
            if stops.any():
                at = np.flatnonzero(stops)
                stopped.append((some_of(draws, at), replicates[at], time))
                if not (going := going & ~stops).any():
                    break
                kept = walk.keep(going)
                replicates, going = replicates[kept], going[kept]
        outcomes.add(stopped, weights, form)
        tick()
        return outcomes

    return functools.reduce(
        Outcomes.join, side_by_side(follow, range(walks), course.model._is_exact and not course.design.is_random)
    )
