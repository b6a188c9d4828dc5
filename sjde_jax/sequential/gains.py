"""The gains that a plan was made for, against which each run measures its own."""

import numpy as np

from sjde_jax._core.arrays import namespace, quietly, to_host
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import filter_of
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.designs import Design, KnownDesign, MenuDesign, RandomDesign, StackedDesign, path_seeds

GAINS_TOLERANCE = 0.02  # in information; that moves an error rate by about as much as a verdict's own margin
_HUGE = 1e30  # stands for no limit, within float32
_SAME_RATE = 1e-4  # closer than this, the difference is rounding
_PILOT_PATHS, _PILOT_STEPS = 2048, 128
# The pilot paths' range is widened by a factor and by a power of itself, so that few paths of the design leave it.
_WIDENING, _WIDENING_POWER = 1.05, 0.06


@pytree
class PlannedGains:
    """The range of a filter's `strength` per step, averaged up to each time: [times, D]. The last row holds on."""

    least: Array
    most: Array
    sets_clock: bool = static()  # whether the rule counts time in information, not in steps
    is_binding: bool = static(default=True)  # whether other gains void the plan's figures

    @classmethod
    @quietly()
    def of(cls, model: Model, design: Design, sets_clock: bool) -> "PlannedGains | None":
        if design.example is None or isinstance(design, MenuDesign):
            return None
        if isinstance(design, RandomDesign):
            pilot = replace(design, max_time=min(design.max_time, _PILOT_STEPS))
            paths = pilot.paths(model, path_seeds(np.zeros(2, np.uint32), 0, _PILOT_PATHS))
        else:
            paths = (design.Hs if isinstance(design, StackedDesign) else design.example[None])[None]
        filter = filter_of(model)
        steps = np.moveaxis(to_host(paths).reshape(-1, *design.example.shape), 0, -1)[None]
        strengths = filter.strength(filter.gains(steps, None, np.ones(1))).reshape(-1, *paths.shape[:2])
        means = (strengths.cumsum(-1) / np.arange(1, paths.shape[1] + 1)).T
        if isinstance(design, KnownDesign):
            return cls(means[..., 0, :], means[..., 0, :], sets_clock and not traits_of(model).keeps_steps)
        least, most = means.min(1), means.max(1)
        widening = np.where(least < most, _WIDENING * np.minimum(most / least, _HUGE) ** _WIDENING_POWER, 1)
        return cls(least / widening, np.minimum(most * widening, _HUGE), False)

    def _at(self, time: Array) -> tuple[Array, Array]:
        xp = namespace(self, time)
        row = xp.clip(time - 1, 0, len(self.least) - 1)
        return xp.asarray(self.least).T[:, row], xp.asarray(self.most).T[:, row]

    def usual(self, time: Array) -> Array:
        """A strength for step `time` that keeps a run inside the range, in place of one whose readings are missing."""
        now, before = (
            namespace(self, time).minimum(2 * least, most) for least, most in map(self._at, (time, time - 1))
        )
        return before + time * (now - before)

    def is_off(self, time: Array, strength: Array) -> Array:
        least, most = self._at(time)
        is_outside = (strength < (1 - GAINS_TOLERANCE) * least) | (strength > (1 + GAINS_TOLERANCE) * most)
        return (time > 0) & is_outside.any(0) & self.is_binding

    def clock_rate(self, time: Array, strength: Array) -> Array:
        """How many planned steps one step has been worth, in the direction where that is least."""
        xp, planned = namespace(self, strength), self._at(time)[0]
        if not self.sets_clock:
            return xp.ones(1, strength.dtype)
        clock_rate = xp.where(planned > 0, strength / planned, np.inf).min(0)
        return xp.where((abs(clock_rate - 1) < _SAME_RATE) | (clock_rate == np.inf), 1, clock_rate)
