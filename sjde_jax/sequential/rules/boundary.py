"""The rule of a plan that stops on the readings: stop when the risk is no more than the cost of going on.

Both are measured in steps. The risk is the error risk e plus the estimation risk s. The cost of going on, less s, is
read from a table over the time, the decision and e, plus a multiple of s.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.pytree import pytree, replace
from sjde_jax.models.base import Model
from sjde_jax.sequential.rules.base import Belief, Rule, Schedule, beside

KNOT_SPACING = 0.4  # in log e
_LEAST_PRICE = 1e-3  # of an error, in steps, so that e tells paths apart even where errors are free
_DITHER = 0.2  # of the time to the next stage
_MOST_CELLS = 16


class Place(NamedTuple):
    """Where paths stand in the table. Risks are in steps."""

    cell: Any
    knot: Any
    fraction: Any  # of the way to the next knot
    error_risk: Any
    estimation_risk: Any
    dither: Any
    unit: Any  # by which the risks were divided: the price of a step, and a little more
    price_share: Any  # of that unit


def num_cells(count: int) -> int:
    """One for each decision and its nearest rival, or for each decision, or one for all."""
    return count * count if 2 < count <= 4 else count if count <= _MOST_CELLS else 1


@pytree
class Boundary(Rule):
    """Stops on the readings, by a table that `plan` has fitted. It belongs with that plan's model and weights."""

    prices: Any  # [J], the weights' a
    time_weights: Any
    times: Any  # [stages], at which the table has a row
    first_knot: Any  # the knots are 0, and from here in even steps of log e
    table: Any  # [stages, cells, knots]
    slopes: Any  # [stages, cells], in s
    schedule: Schedule
    # Set by `calibrate`. A reading counts as exp(-caution) of one, in the evidence and on the table's clock alike.
    caution: Any = 0.0

    @property
    def _schedule(self) -> Schedule:
        return self.schedule

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        return beside(alpha, self.caution)

    def _at(self, level: Any) -> "Boundary":
        return replace(self, caution=level)

    @property
    def _slowing(self) -> Any:
        return namespace(self.caution).exp(self.caution)

    def place(self, log_evidence: Any, decision: Any, expense: Any) -> Place:
        """For one belief, or for many on a last axis."""
        xp, count, lanes = namespace(self, log_evidence), len(self.prices), decision.ndim
        relative = (log_evidence - log_evidence.max(0)) / self._slowing
        evidence = xp.exp(xp.maximum(relative, -60))
        # Where time is all but free, it is still the unit.
        unit = (trailing(self.time_weights + 0.01 / count, lanes) * evidence).sum(0)
        shifted = relative + trailing(xp.log(xp.maximum(self.prices, _LEAST_PRICE)), lanes)
        risks = xp.exp(xp.clip(shifted, -60, 60)) * (trailing(np.arange(count), lanes) != decision)
        cells, total = num_cells(count), evidence.sum(0)
        cell = decision * count + risks.argmax(0) if cells > count else decision * (cells > 1)
        share = 1 - 0.01 / count * total / unit
        place = Place(cell, None, None, None, expense * self._slowing * total / unit, None, unit / total, share)
        return self.at_risk(place, risks.sum(0) / unit)

    def at_risk(self, place: Place, error_risk: Any) -> Place:
        xp = namespace(self, error_risk)
        position = xp.log(error_risk / self.first_knot) * (1 / KNOT_SPACING)
        below = xp.clip(xp.floor(position), -1, self.table.shape[-1] - 3)
        upper = self.first_knot * xp.exp((below + 1) * KNOT_SPACING)
        lower = upper * (below >= 0) * math.exp(-KNOT_SPACING)
        return place._replace(
            knot=xp.where(below >= -1, below + 1, 0).astype(np.int32),
            fraction=xp.minimum((error_risk - lower) / (upper - lower), 1),
            error_risk=error_risk,
            # Paths that would all stop or all go on at a tie are parted, as a randomised rule would part them.
            dither=_DITHER * xp.arctan(position / 30 - 0.3),
        )

    def going_on(self, stage: Any, place: Place) -> Any:
        """The cost of going on, less s."""
        row, index = self.table[stage].reshape(-1), place.cell * self.table.shape[-1] + place.knot
        low = row[index]
        return low + place.fraction * (row[index + 1] - low) + self.slopes[stage][place.cell] * place.estimation_risk

    def stops(self, stage: Any, place: Place) -> Any:
        gap = self.times[namespace(self, stage).minimum(stage + 1, len(self.times) - 1)] - self.times[stage]
        return place.error_risk + place.dither * place.price_share * gap.astype(place.dither.dtype) <= self.going_on(
            stage, place
        )

    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        # The table is read by the readings seen, so that missing ones do not pass for evidence.
        clock = (belief.seen / self._slowing * (1 + 1e-6)) // 1
        stage = (self.times <= clock).sum() - 1
        place = self.place(stack(belief.log_evidence), belief._verdict.decision, belief._verdict.expense)
        is_due = (self.schedule.looks is not None) | (self.times[stage] == clock) | (self.caution != 0)
        return state, (stage >= 0) & is_due & self.stops(stage, place)
