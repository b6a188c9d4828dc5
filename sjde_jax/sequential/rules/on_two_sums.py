"""The rule of an exact plan for two arms: at each look, the two sums say whether to stop and what to decide.

Each look has a *box* of pairs of sums. The pairs are numbered box after box, with the second arm's sum running fastest.
"""

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Scalar
from sjde_jax.models.base import Model
from sjde_jax.models.sums import pair_law_of
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.gains import GAINS_TOLERANCE
from sjde_jax.sequential.rules.base import Schedule, check_rule, count_up_to
from sjde_jax.sequential.rules.on_the_sum import SolvedRule, is_same, scaled_to

BY_WEIGHTS = -2  # the action where no truth was expected to go: stop, and let the weights decide


@pytree
class PairBoundary(SolvedRule):
    """Stops on two arms' sums, by a table that `plan` has solved for. It belongs with that plan's model and weights."""

    schedule: Schedule
    times: Array
    exposures: Array
    firsts: Array  # [epochs, arms], the least sums of each box
    sizes: Array
    starts: Array  # [runs], the increasing numbers of the pairs at which the action changes, from 0
    actions: Array  # [runs]
    caution: Scalar = 0.0
    looks: Array | None = None

    def _clock_rate(self, belief: Belief) -> Array:
        """Visitors never come in the very numbers that were planned, and a few too few must not put off every look."""
        rate = super()._clock_rate(belief)
        return namespace(self, rate).where(abs(rate - 1) <= GAINS_TOLERANCE, 1, rate)

    def _action(self, epoch: Array, belief: Belief) -> Array:
        xp, sums = namespace(self, belief.log_evidence), inference_in(belief).evidence.sums
        epoch, (planned, firsts, sizes) = (
            xp.maximum(epoch, 0),
            map(xp.asarray, (self.exposures, self.firsts, self.sizes)),
        )
        number, is_inside = 0, True
        for arm, (total, exposure) in enumerate(zip(sums.total, sums.exposure, strict=True)):
            place = xp.round(scaled_to(planned[epoch, arm], total, exposure)) - firsts[epoch, arm]
            is_inside = is_inside & (place >= 0) & (place < sizes[epoch, arm])
            number = number * sizes[epoch, arm] + xp.where(is_inside, place, 0).astype(np.int32)
        is_followed = xp.diff(xp.asarray(self.times)) > 0  # by another box, and not by padding that repeats it
        before = xp.pad(xp.cumsum(sizes[:-1].prod(1) * is_followed), (1, 0))[epoch]
        run = xp.searchsorted(xp.asarray(self.starts), before + number, "right") - 1
        return xp.where(is_inside, xp.asarray(self.actions)[run], BY_WEIGHTS)

    def _nearest(self, exposure: Array) -> tuple[Array, Array]:
        planned = namespace(self, exposure).asarray(self.exposures)
        epoch = count_up_to((planned[:-1] + planned[1:]).sum(1) / 2, exposure.sum(0))
        return epoch, is_same(exposure[0], planned[epoch, 0]) & is_same(exposure[1], planned[epoch, 1])


@check_rule.register
def _(rule: PairBoundary, model: Model) -> None:
    if pair_law_of(model) is None:
        raise InputError("This rule reads the sums of two arms, which this model does not have. Plan again.")
