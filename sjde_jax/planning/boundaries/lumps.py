"""A table for readings with few values, whose paths come in a few large lumps.

A change in the multipliers then moves a whole lump, so none may give a rule that just meets the bounds. The fastest one
that does is best for no multipliers. It is found by moving single rows of the table, on the training paths.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from sjde_jax._core.pytree import replace
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.dual import Ascent

_NEAR, _JUMP = 0.03, 0.1  # in logs: multipliers so near to each other give ratios so far apart only where paths jump
_MOVES = (0.1, 0.25, 0.6, 1.5, 4.0)  # in steps; the least that changes anything is taken
_MOST_EPOCHS = 6  # later, the paths have parted into lumps that are small
_PENALTY = 10  # mean times for each unit by which a ratio exceeds 1, so that the bounds come first
_PATIENCE, _MOST_TRIES = 3, 1500  # rules whose neighbours were no better than the best; and rules in all

Measured = TypeVar("Measured", bound=Any)  # has the `candidate`, its `ratios` and its `mean_time`


def has_jumps(ascent: Ascent) -> bool:
    """Whether the search was stopped short by them."""
    pairs = itertools.combinations(ascent.steps, 2)
    return ascent.best.residual > _JUMP / 10 and any(
        abs(one.theta - other.theta).max() < _NEAR and abs(np.log(one.ratios / other.ratios)).max() > _JUMP
        for one, other in pairs
    )


def best_nearby(start: Measured, measure: Callable[[Candidate], Measured], margins: np.ndarray) -> Measured:
    """A best-first search. The `margins` are relative to the ratios."""

    def cost(fit: Measured) -> float:
        return fit.mean_time + _PENALTY * start.mean_time * (fit.ratios * (1 + margins) - 1).clip(0).sum()

    def outcome(fit: Measured) -> tuple[float, ...]:
        return fit.mean_time, *fit.ratios

    def neighbours(fit: Measured) -> Iterator[Measured]:
        rule = fit.candidate.rule
        gaps = np.diff(rule.times)[:_MOST_EPOCHS]
        for epoch, cell, sign in itertools.product(range(len(gaps)), range(rule.table.shape[1]), (-1, 1)):
            for move in _MOVES:
                if next(tries) >= _MOST_TRIES:
                    return
                table = np.array(rule.table)
                table[epoch, cell] += sign * move * gaps[epoch]
                if outcome(found := measure(replace(fit.candidate, rule=replace(rule, table=table)))) != outcome(fit):
                    yield found
                    break

    best, waiting, seen, tries, stalled = start, [start], {outcome(start)}, itertools.count(), 0
    while waiting and stalled < _PATIENCE:
        for fit in neighbours(waiting.pop(0)):
            waiting += [fit] * (outcome(fit) not in seen)
            seen.add(outcome(fit))
        waiting.sort(key=cost)
        best, stalled = (waiting[0], 0) if waiting and cost(waiting[0]) < cost(best) else (best, stalled + 1)
    return best
