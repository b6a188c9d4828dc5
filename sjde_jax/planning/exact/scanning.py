"""The error of an exact plan at all of its stated values, where only the atoms among them had a price."""

import dataclasses

import numpy as np

from sjde_jax.decision.weights import Weights, error_probs
from sjde_jax.models.base import Model
from sjde_jax.planning.exact.forward import Looks, computed
from sjde_jax.planning.worst_case.layout import Point, StatedLayout

_FINER = 6  # places between a peak and each of its neighbours
_ZOOMS = 3  # each brings the places six times closer, so a smooth peak is then known to about 1e-5 of itself
_NEARLY_WORST = 0.8  # a lower peak could not pass the highest one between two checks


def scanned(
    model: Model, weights: Weights, looks: Looks, layout: StatedLayout, known: np.ndarray, tail: float
) -> tuple[StatedLayout, np.ndarray] | None:
    """The layout with more checks around its peaks, and the error and its own error in each row, [2, rows].

    `known` are those of the atoms. None if some value's lattice does not fit.
    """
    layout, waiting = dataclasses.replace(layout, checks=[]), layout.checks
    for _ in range(_ZOOMS + 1):
        if not waiting:
            break
        if (figures := computed(model, weights, looks, np.array([point.x[0] for point in waiting]), tail)) is None:
            return None
        hypotheses = np.array([point.hypothesis for point in waiting])
        known = np.c_[known, np.stack([error_probs(figure, hypotheses) for figure in figures[:2]])]
        layout = dataclasses.replace(layout, checks=layout.checks + waiting)
        waiting = _around_peaks(layout, known[0])
    return layout, known


def _around_peaks(layout: StatedLayout, probs: np.ndarray) -> list[Point]:
    found = list[Point]()
    for number, line in enumerate(layout.lines):
        rows, places = layout.along(number)
        errors = probs[rows]
        padded, worst = np.pad(errors, 1), probs[layout.hypotheses == line.hypothesis].max()
        for k in np.flatnonzero((errors > padded[:-2]) & (errors >= padded[2:]) & (errors > _NEARLY_WORST * worst)):
            for other in places[[side for side in (k - 1, k + 1) if 0 <= side < len(places)]]:
                between = np.linspace(places[k], other, _FINER + 1)[1:-1]
                found += [line.point(number, x) for x in np.interp(between, line.places, line.lengths)]
    return found
