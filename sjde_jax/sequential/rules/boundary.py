"""The rule of a plan that stops on the readings: stop when the risk is no more than the continuation value.

Both are measured in steps. The risk is the error risk e plus the estimation risk s. The continuation value, less s, is
read from a table over the epoch, the decision and e, plus a multiple of s.

The constants here, and `num_cells`, are part of the stored plan's format: changing one moves where old plans stop.
"""

import math
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import first_largest, largest, stack, total
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.quantile import arctan
from sjde_jax._core.types import Array, PyTree, Scalar
from sjde_jax.decision.optimal import MAX_LOG_ODDS, BayesDecision
from sjde_jax.decision.truths import is_error
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.rules.base import Schedule, for_many_paths
from sjde_jax.sequential.rules.tabled import TabledRule

KNOT_SPACING = 0.4  # in log e
_LEAST_PRICE = 1e-3  # of an error, in steps, so that e tells paths apart even where errors are free
LEAST_TIME_WEIGHT = 0.01  # in all, so that a step is still the unit where time is all but free
# Paths that would all stop or all go on at a tie are parted by e, as a randomised rule would part them.
_DITHER, _DITHER_KNOTS, _DITHER_CENTRE = 0.2, 30, 0.3
# Below this position e is about to be clipped, and parts nothing. A zigzag in the root of the log odds then does: that
# root varies by about 1 from path to path, however large it is. The last keeps it finite.
_SURE_DITHER, _SURE_POSITION, _MOST_LOG_ODDS = 0.3, -90, 1e30
_MOST_PAIRED, _MOST_CELLS = 4, 16  # hypotheses; beyond them, cells would hold too few paths to fit


class Features(NamedTuple):
    """Where paths stand in the table. Risks are in steps."""

    cell: Array
    knot: Array
    fraction: Array  # of the way to the next knot
    error_risk: Array
    estimation_risk: Array
    dither: Array  # a handicap on stopping, as a share of the time to the next epoch
    unit: Array  # by which the risks were divided: the price of a step, and a little more
    price_share: Array  # of that unit
    rivals: PyTree = None  # at stated values, for the regression: the decision, and each one's error risk [J, P]


def num_cells(count: int) -> int:
    """One for each decision and its nearest rival, or for each decision, or one for all."""
    return count * count if 2 < count <= _MOST_PAIRED else count if count <= _MOST_CELLS else 1


@pytree
class Boundary(TabledRule):
    """Stops on the readings, by a table that `plan` has fitted. It belongs with that plan's model and weights."""

    schedule: Schedule
    error_weights: Array  # [J], the weights' a
    time_weights: Array
    times: Array
    first_knot: Array  # the knots are 0, and from here in even steps of log e
    table: Array  # [epochs, cells, knots]
    slopes: Array  # [epochs, cells], in s
    caution: Scalar = 0.0
    looks: Array | None = None
    parts_sure_paths: bool = static(default=False)  # at a tie; plans of format version 5 on, where a loss is bounded

    def features(self, log_evidence: Array, optimal: BayesDecision) -> Features:
        xp, count, axes = namespace(self, log_evidence), len(self.error_weights), optimal.decision.ndim
        slowing, evidence, least_weight = xp.exp(self.caution), stack(optimal.probs), LEAST_TIME_WEIGHT / count
        if xp is not np or np.ndim(slowing) or self.caution:
            evidence = xp.exp(xp.maximum((log_evidence - largest(log_evidence)) / slowing, -MAX_LOG_ODDS))
        mass, unit = total(evidence), total(trailing(self.time_weights + least_weight, axes) * evidence)
        if optimal.mixed is not None:  # or a rule would dawdle at stated values that the priors hardly reach
            evidence = optimal.mixed * mass
            unit = unit + least_weight * total(evidence)
        risks = (
            trailing(xp.maximum(self.error_weights, _LEAST_PRICE), axes) * evidence * is_error(count, optimal.decision)
        )
        cells = num_cells(count)
        cell = optimal.decision * count + first_largest(risks) if cells > count else optimal.decision * (cells > 1)
        error_risk, scale = total(risks) / unit, mass / unit
        position = xp.log(xp.maximum(error_risk / self.first_knot, np.finfo(np.float32).tiny)) * (1 / KNOT_SPACING)
        below = computed_once(xp.clip(xp.floor(position), -1, self.table.shape[-1] - 3))
        upper = self.first_knot * xp.exp((below + 1) * KNOT_SPACING)
        lower = upper * (below >= 0) * math.exp(-KNOT_SPACING)
        dither = _DITHER * arctan(position * (1 / _DITHER_KNOTS) - _DITHER_CENTRE)
        if self.parts_sure_paths:
            deviations = xp.sqrt(xp.minimum(largest(log_evidence) + largest(-log_evidence), _MOST_LOG_ODDS))
            zigzag = deviations - 2 * xp.floor(deviations / 2)  # XLA does not vectorise a remainder
            dither = dither + _SURE_DITHER * (position < _SURE_POSITION) * abs(zigzag - 1)
        return Features(
            cell=computed_once(cell),
            knot=xp.where(below >= -1, below + 1, 0).astype(np.int32),
            fraction=xp.minimum((error_risk - lower) / (upper - lower), 1),
            error_risk=error_risk,
            estimation_risk=computed_once(optimal.estimation_risk * slowing * scale),
            dither=dither,
            unit=1 / scale,
            price_share=1 - least_weight * scale,
        )

    def continuation(self, epoch: Scalar, features: Features) -> Array:
        """The continuation value, less s."""
        xp, (_, cells, knots) = namespace(self, features), self.table.shape
        table, cell = xp.asarray(self.table).ravel(), xp.maximum(epoch, 0) * cells + features.cell
        index = cell * knots + features.knot
        entries = take_paths(table, index), take_paths(table, index + 1), take_paths(xp.ravel(self.slopes), cell)
        # Stacked, they get a kernel of their own, which leaves the arithmetic around them free to vectorise.
        low, high, slope = entries if xp is np else computed_once(xp.stack(entries))
        return low + features.fraction * (high - low) + slope * features.estimation_risk

    def stops(self, epoch: Scalar, features: Features) -> Array:
        xp = namespace(self, epoch)
        times = xp.asarray(self.times)
        gap = computed_once((times[xp.minimum(epoch + 1, len(times) - 1)] - times[epoch]).astype(features.dither.dtype))
        handicap = features.dither * features.price_share * gap
        return features.error_risk + handicap <= self.continuation(epoch, features)

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        epoch, is_read = self._epoch(time, belief)
        return state, is_read & self.stops(epoch, self.features(belief.log_evidence, inference_in(belief).optimal))
