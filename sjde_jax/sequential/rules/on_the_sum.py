"""The rule of an exact plan: at each look, the sum of the readings says whether to stop and what to decide."""

import abc

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, PyTree, Scalar
from sjde_jax.models.base import Model
from sjde_jax.models.sums import sum_law_of
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.rules.base import Schedule, check_rule, count_up_to, for_many_paths, needs_information
from sjde_jax.sequential.rules.tabled import TabledRule

GO_ON = -1  # the action that is no decision
NO_CUT = 1e30  # pads a row of cuts
SAME_EXPOSURE = 1e-4  # a relative difference that may be rounding. Looks are farther apart than this


class SolvedRule(TabledRule):
    """What the rules of exact plans share. Where the exposure is not that of a row, a sum is scaled to it."""

    exposures: Array  # [epochs], or [epochs, arms]

    @abc.abstractmethod
    def _action(self, epoch: Array, belief: Belief) -> Array:
        """The table's decision in this row. A negative number is none."""

    @abc.abstractmethod
    def _nearest(self, exposure: Array) -> tuple[Array, Array]:
        """The row for an exposure, and whether it was made for that very one."""

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        """At max_time a run is cut off, as under every plan."""
        epoch, is_read = self._epoch(time, belief)
        return state, is_read & (time < self.schedule.max_time) & (self._action(epoch, belief) != GO_ON)

    @for_many_paths
    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        """By the table where it has an answer for this very exposure, and else by the weights."""
        xp, inference = namespace(self, belief.log_evidence), inference_in(belief)
        epoch, is_planned = self._nearest(inference.evidence.sums.exposure)
        action = self._action(epoch, belief)
        decision = xp.where(is_planned & (action >= 0), action, belief.decision)
        return decision, xp.where(inference.is_valid, pick(belief.estimates, decision), np.nan)


@pytree
class SumBoundary(SolvedRule):
    """Stops on the readings, by a table that `plan` has solved for. It belongs with that plan's model and weights."""

    schedule: Schedule
    times: Array
    exposures: Array
    cuts: Array  # [epochs, C], increasing sums
    actions: Array  # [epochs, C + 1], before, between and after them: a decision, or GO_ON
    caution: Scalar = 0.0
    looks: Array | None = None
    origin: Scalar = 0.0  # the cuts are sums less this times the exposure

    def _action(self, epoch: Array, belief: Belief) -> Array:
        xp, (total, exposure, origin) = namespace(self, belief.log_evidence), inference_in(belief).evidence.sums
        total = total if origin is None else total + (origin - self.origin) * exposure
        epoch = xp.maximum(epoch, 0)
        scaled = scaled_to(xp.asarray(self.exposures)[epoch], total, exposure)
        place = sum((cuts[epoch] < scaled).astype(np.int32) for cuts in xp.asarray(self.cuts).T)
        return xp.asarray(self.actions)[epoch, place]

    def _nearest(self, exposure: Array) -> tuple[Array, Array]:
        planned = namespace(self, exposure).asarray(self.exposures)
        epoch = count_up_to((planned[:-1] + planned[1:]) / 2, exposure)
        return epoch, is_same(exposure, planned[epoch])


@needs_information.register
def _(rule: SolvedRule) -> bool:
    return True


@check_rule.register
def _(rule: SumBoundary, model: Model) -> None:
    if sum_law_of(model) is None:
        raise InputError("This rule reads one sum of the readings, which this model does not have. Plan again.")


def scaled_to(planned: Array, total: Array, exposure: Array) -> Array:
    xp = namespace(planned, total, exposure)
    return total * xp.where(is_same(exposure, planned), 1, planned / xp.where(exposure > 0, exposure, 1))


def is_same(exposure: Array, planned: Array) -> Array:
    return abs(exposure - planned) <= SAME_EXPOSURE * planned
