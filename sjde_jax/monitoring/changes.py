"""The simulator of a change: H0 holds for some steps, and then another hypothesis, with x drawn afresh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.pytree import pytree
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.filtering import Simulator, Strata, with_new_truth
from sjde_jax.monitoring.statistic import ChangeGains

EARLY_EVERY = 8  # one trial in so many has its change at a random earlier step, which the run length needs


class ChangeHidden(NamedTuple):
    now: PyTree  # the model's own
    changed: PyTree
    start: Array  # the first changed step
    is_early: Array

    @property
    def x(self) -> Array:
        return self.now.x


@pytree
class ChangeSimulator:
    """Its truths are the changes, from H1 on."""

    own: Simulator
    start: Array
    pools_steps = False

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> ChangeHidden:
        def under_every_hypothesis(seeds: Seed) -> Seed:
            return namespace(seeds).concatenate([fold(seeds[:1], 0), seeds])

        drawn = self.own.draw(
            under_every_hypothesis(seeds), strata._replace(seeds=under_every_hypothesis(strata.seeds)), H
        )
        changed = jax.tree.map(lambda x: x[..., 1:, :], drawn)
        quiet = jax.tree.map(lambda x, like: jnp.broadcast_to(x[..., :1, :], like.shape), drawn, changed)
        is_early = jnp.broadcast_to(strata.ranks % EARLY_EVERY == EARLY_EVERY - 1, seeds.shape[:2])
        earlier = 1 + (fold(seeds, 1)[..., 0] % jnp.maximum(self.start - 1, 1).astype(np.uint32)).astype(np.int32)
        return ChangeHidden(
            with_new_truth(changed, quiet, 0, True),
            changed,
            namespace(is_early).where(is_early, earlier, self.start),
            is_early,
        )

    def gains(self, Hs: Gains, count: Array) -> ChangeGains:
        return ChangeGains(self.own.gains(Hs, count), np.ones(1, bool))

    def read(
        self, hidden: ChangeHidden, gains: ChangeGains, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[ChangeHidden, PyTree]:
        now = with_new_truth(hidden.now, hidden.changed, start, start + 1 == hidden.start)
        now, reading = self.own.read(now, gains.own, Hs, start, count)
        return hidden._replace(now=now), reading
