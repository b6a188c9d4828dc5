"""Rules that take a number of steps chosen beforehand."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import diagonal, psd_root
from sjde_jax._core.pytree import pytree, replace
from sjde_jax.models.base import Model
from sjde_jax.sequential.rules.base import Belief, Rule, Schedule, as_levels, beside

_ROUNDING = 1e-4


@pytree
class FixedSample(Rule):
    """Takes `time` steps whatever the design turns out to be, then decides and estimates optimally."""

    time: Any

    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        return state, time >= self.time

    def _levels(self, model: Model, alpha: np.ndarray | None) -> np.ndarray:
        if not checks.is_concrete(self.time):
            return self.time
        times = as_levels("time", self.time)
        for time in times.flat:
            checks.as_count("time", time)
        return beside(alpha, times)

    def _at(self, level: Any) -> "FixedSample":
        return replace(self, time=level)


@pytree
class PlannedSample(FixedSample):
    """The rule of a plan for a known design. If readings go missing, it goes on until it has made up for them."""

    information: Any  # in `time` whole steps, as a Gaussian model's root; None for other models
    schedule: Schedule

    @property
    def _schedule(self) -> Schedule:
        return self.schedule

    def step(self, state: Any, time: Any, belief: Belief) -> tuple[Any, Any]:
        if self.information is None:
            return state, belief.seen >= self.time
        model: Any = belief._model
        gathered, xp = model._information_in(belief._stats), namespace(belief.probs)
        if model._is_diagonal:
            return state, (time >= self.time) & (gathered >= (1 - _ROUNDING) * self.information).all()
        wanted = model._squared(self.information)
        excess = model._squared(gathered) - wanted + _ROUNDING * xp.diag(diagonal(wanted))
        return state, (time >= self.time) & xp.isfinite(psd_root(excess)).all()
