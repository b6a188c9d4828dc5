"""The looks of an exact plan, and the exposure at each."""

from typing import NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.types import Array
from sjde_jax.models.sums import SumLaw
from sjde_jax.sequential.designs import Design, StackedDesign
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.on_the_sum import SAME_EXPOSURE

# A look comes when the time has grown by one part in so many, of itself or of the mean time. The first that fits holds.
FINENESSES = (256, 128, 64, 32)


def steps_of(design: Design) -> np.ndarray:
    """The H of every step, or of one that stands for all."""
    return to_host(design.Hs if isinstance(design, StackedDesign) else cast(np.ndarray, design.example)[None])


def exposures_at(law: SumLaw, Hs: Array, times: np.ndarray) -> np.ndarray:
    """[looks], or [looks, arms]."""
    each = np.asarray(law.exposures(Hs))
    return np.multiply.outer(times, each[0]) if len(each) == 1 else np.cumsum(each, 0)[times - 1]


class UsefulLooks(NamedTuple):
    """Those that have more data than the one before."""

    times: np.ndarray
    exposures: np.ndarray

    @classmethod
    def of(cls, law: SumLaw, design: Design, schedule: Schedule) -> "UsefulLooks":
        times = schedule.all_times(design.max_time)
        every = cls(times, exposures_at(law, steps_of(design), times))
        return every._at(np.diff(every._totals, prepend=-1) > 0)

    @property
    def _totals(self) -> np.ndarray:
        return self.exposures.reshape(len(self.times), -1).sum(1)

    def _at(self, which: Array) -> "UsefulLooks":
        return UsefulLooks(self.times[which], self.exposures[which])

    def thinned(self, horizon: float, fineness: int, mean_time: float) -> "UsefulLooks":
        """They are chosen backwards from the horizon, since the last may be needed to meet the bounds at all."""
        times, exposures = self.times, self._totals
        chosen = [min(int(np.searchsorted(times, horizon)), len(times) - 1)]
        while True:  # each turn moves back by at least one look
            time, exposure = times[chosen[-1]], exposures[chosen[-1]]
            by_time = np.searchsorted(times, time - max(time, mean_time) // fineness, "right")
            by_exposure = np.searchsorted(exposures, exposure * (1 - 3 * SAME_EXPOSURE), "right")
            if (earlier := min(by_time, by_exposure, chosen[-1]) - 1) < 0 or not np.all(self.exposures[earlier]):
                return self._at(np.array(chosen[::-1]))
            chosen.append(int(earlier))

    def earliest(self, times: np.ndarray) -> np.ndarray:
        """For each of these looks and for one after the last, the first useful look since the one before it."""
        return np.r_[self.times, np.inf][np.searchsorted(self.times, np.r_[0, times], "right")]
