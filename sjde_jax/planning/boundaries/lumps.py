"""A table for readings with few values, whose paths come in a few large lumps.

A change in the multipliers then moves a whole lump, so none may give a rule that just meets the bounds. The fastest one
that does is best for no multipliers. It is found by moving single rows of the table, on the training paths.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sjde_jax._core.pytree import replace
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.dual import Ascent

_NEAR, _JUMP = 0.03, 0.1  # in logs: multipliers so near to each other give ratios so far apart only where paths jump
_MOVES = np.array([0.15, 0.6, 4.0])  # of a row, in gaps between epochs
_EPOCHS = 4  # at which a move may begin. Later, the paths have parted into lumps that are small
_FIRST_STOPS = 2  # the epochs that are tried as the first with a stop. No single move crosses the largest lumps
_PENALTY = 10  # mean times for each unit by which a ratio exceeds 1, so that the bounds come first
_MOST_SWEEPS = 3

Measured = TypeVar("Measured", bound=Any)  # has the `candidate`, its `ratios` and its `mean_time`


def has_jumps(ascent: Ascent) -> bool:
    """Whether the search was stopped short by them."""
    pairs = itertools.combinations(ascent.steps, 2)
    return ascent.best.residual > _JUMP / 10 and any(
        abs(one.theta - other.theta).max() < _NEAR and abs(np.log(one.ratios / other.ratios)).max() > _JUMP
        for one, other in pairs
    )


def best_nearby(
    start: Measured, measure: Callable[[Candidate], Measured], margins: np.ndarray
) -> tuple[Measured, float]:
    """By coordinate descent from a few starts, with its time plus any penalty. `margins` are shares of the ratios."""
    rule = start.candidate.rule
    epochs, gaps = np.arange(len(rule.times)), np.diff(rule.times, append=rule.times[-1])
    rows = [some for k in range(_EPOCHS) for some in (epochs == k, epochs >= k)]

    def cost(fit: Measured) -> float:
        return fit.mean_time + _PENALTY * start.mean_time * (fit.ratios * (1 + margins) - 1).clip(0).sum()

    def moved(fit: Measured, some: np.ndarray, cell: int | slice, move: float) -> Measured:
        table = np.array(fit.candidate.rule.table)
        table[:, cell] = (table[:, cell].T + move * some * gaps).T
        return measure(replace(fit.candidate, rule=replace(fit.candidate.rule, table=table)))

    def descended(fit: Measured) -> Measured:
        for _ in range(_MOST_SWEEPS):
            before = fit
            for some, cell in itertools.product(rows, range(rule.table.shape[1])):
                tried = [moved(fit, some, cell, move) for move in np.r_[-_MOVES, _MOVES] if np.any(some * gaps)]
                fit = min([fit, *tried], key=cost)
            if fit is before:
                break
        return fit

    starts = (moved(start, epochs < k, slice(None), -_MOVES[-1]) for k in range(_FIRST_STOPS))
    return (best := min(map(descended, starts), key=cost)), cost(best)
