"""What a rule on a lattice does, by the forward pass: with errors, and at fixed values of x."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly, real_dtype, to_host
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.sums import SumLaw
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import Achieved, achieved_by, shares_of, stops_of
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.tables import lattice_around

RESOLUTION = 1e-6  # of a mean time, which float32's rounding may move by so much
_TAIL = 1e-9
_POINTS_AT_ONCE = 16
_ROUNDINGS = 8  # of each figure, as the rule runs in JAX's precision

Figures = list[np.ndarray]  # the fields of an operating curve, from `decisions` to `mse_stderr`


class Looks(NamedTuple):
    """A plan's rule as rows of points."""

    law: SumLaw
    times: np.ndarray
    exposures: np.ndarray
    rows: list[Row]


def with_errors(achieved_on: Callable[[GridExtent], Achieved], extent: GridExtent) -> tuple[Achieved, Achieved]:
    """The errors are what a Gaussian's figures move by when its spacing is halved, and what leaves the grids."""
    rough = achieved = achieved_on(extent)
    if not extent.law.is_lattice:
        achieved = achieved_on(extent._replace(coarseness=extent.coarseness / 2))
    probs, costs, times = (abs(x - y) for x, y in zip(achieved, rough, strict=True))
    lost = abs(1 - achieved.decision_probs.sum(1))
    lost = np.where(lost > RESOLUTION**2 * len(extent.exposures), lost, extent.outer_tail * len(extent.exposures))
    achieved = achieved._replace(
        decision_probs=achieved.decision_probs.clip(0, 1), estimation_costs=achieved.estimation_costs.clip(0)
    )
    return achieved, Achieved(probs + lost[:, None], costs, times + lost * achieved.times)


@quietly()
def computed(model: Model, weights: Weights, looks: Looks, xs: np.ndarray, tail: float = _TAIL) -> Figures | None:
    """By the forward pass, for a few neighbouring x at a time. None if a lattice does not fit."""
    model, weights, order, parts = to_host(model), to_host(weights), np.argsort(xs), []
    waiting = np.array_split(order, -(-len(xs) // _POINTS_AT_ONCE))
    while waiting:  # each turn finishes a group or halves it
        some = xs[group := waiting.pop(0)]
        extent = GridExtent(looks.law, looks.exposures[: len(looks.rows)], tail, xs=(some[0], some[-1]))
        if lattice_around(model, looks.times, looks.rows, extent._replace(coarseness=0.5))[0].fits():
            parts.append(_figures(model, weights, looks, extent, some))
        elif len(group) > 1:
            waiting = np.array_split(group, 2) + waiting
        else:
            return None
    return [np.concatenate(figure)[np.argsort(order)] for figure in zip(*parts, strict=True)]


def _figures(model: Model, weights: Weights, looks: Looks, extent: GridExtent, xs: np.ndarray) -> Figures:
    def achieved_on(extent: GridExtent) -> Achieved:
        lattice, rows = lattice_around(model, looks.times, looks.rows, extent)
        stops, estimates = stops_of(lattice, shares_of(lattice, rows)), lattice.stopping(weights).estimates
        parts = []
        for x in xs:
            masses = np.exp(extent.law.log_density(lattice.points, lattice.exposures, x)) * lattice.widths
            parts.append(achieved_by(lattice, stops, masses[None], (estimates - (x - lattice.origin))[None] ** 2))
        return Achieved(*map(np.concatenate, zip(*parts, strict=True)))

    (probs, costs, times), errors = with_errors(achieved_on, extent)
    pairs = (probs, errors.decision_probs), (times, errors.times), (costs.sum(1), errors.estimation_costs.sum(1))
    rounding = _ROUNDINGS * np.finfo(real_dtype()).eps
    return [figure for value, error in pairs for figure in (value, np.maximum(error, rounding * value))]
