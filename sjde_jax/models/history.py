"""A model that has no recursion keeps its readings, and is asked for the posterior of them all."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, padded, take
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, Scalar
from sjde_jax.models.definition import Definition
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.nested import StepsSummariser, steps_summariser
from sjde_jax.models.posteriors import Evidence, Moments, Posterior, Posteriors
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.steps import Steps, are_present, capacity_for
from sjde_jax.models.stepwise import Stack, StepwiseFilter


@pytree
class GeneralStatistics:
    """The statistics of a model that keeps its steps: `information` and the number of steps, `time`."""

    time: Array
    _ys: Any  # None until the shapes are known
    _steps: Steps  # those that were not missing

    @property
    def information(self) -> Any:
        """H_1..H_t stacked, or t if there is no H. Under `jit`, a padded form that `optimal_cost` takes too."""
        return self._steps.as_given()


def _empty(model: Definition, H: Gains, capacity: int) -> GeneralStatistics:
    ys, Hs = shapes_of(model).blank_record(H, capacity)
    return GeneralStatistics(np.zeros((), np.int32), ys, Steps(Hs, np.zeros((), np.int32), capacity))


def _appended(model: Definition, stats: GeneralStatistics, ys: Array, Hs: Gains, count: Scalar) -> GeneralStatistics:
    """With the first `count` of these stacked steps, unless they are missing."""
    stats = _empty(model, take(Hs, 0), model.max_steps) if stats._ys is None else stats
    steps, is_kept = stats._steps, are_present(ys, count)
    return GeneralStatistics(stats.time + count, steps.appended(stats._ys, ys, is_kept), steps.after(Hs, is_kept))


class HistorySummariser(StepsSummariser):
    def blank(self, *H: Gains) -> GeneralStatistics:
        if H:
            return _empty(self.model, H[0], self.model.max_steps)
        return GeneralStatistics(np.zeros((), np.int32), None, Steps(None, np.int32(0), 0))

    def check(self, stats: GeneralStatistics) -> None:
        checks.as_instance("stats", stats, GeneralStatistics, "statistics that start from this model's init()")

    def after(self, stats: GeneralStatistics, y: Array, H: Gains) -> GeneralStatistics:
        if stats._ys is not None and is_concrete(stats._steps.count) and stats._steps.count >= stats._steps.capacity:
            raise InputError(f"The statistics are full at {stats._steps.capacity} steps. Raise the model's max_steps.")
        return self._after(stats, y, H)

    @portable
    def _after(self, stats: GeneralStatistics, y: Array, H: Gains) -> GeneralStatistics:
        return _appended(self.model, stats, y[None], None if H is None else H[None], 1)

    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> GeneralStatistics:
        """The missing steps are moved out of the way."""
        xp, room, is_kept = namespace(ys, Hs, count), capacity_for(max(len(ys), room)), are_present(ys, count)
        order = xp.argsort(~is_kept, stable=True)
        ys, Hs = jax.tree.map(lambda x: padded(xp.asarray(x)[order], room), (ys, Hs))
        return GeneralStatistics(xp.asarray(count, np.int32), ys, Steps(Hs, is_kept.sum(dtype=np.int32), room))

    def of_simulated(self, ys: Array, steps: Steps) -> GeneralStatistics:
        return GeneralStatistics(steps.count, ys, steps)

    def steps_in(self, stats: GeneralStatistics) -> Steps:
        return stats._steps

    def posterior(self, stats: GeneralStatistics) -> Posterior:
        if stats._ys is None:
            raise InputError("These statistics hold no step yet, so their shapes are unknown. Use model.init(H).")
        seen = jnp.arange(stats._steps.capacity) < stats._steps.count
        return self.model.infer(jnp.nan_to_num(stats._ys), stats._steps.Hs, seen)

    def evidence(self, stats: GeneralStatistics) -> Evidence:
        found = self.posterior(stats)
        return Evidence(Moments(found.log_evidence, found.means, found.mmse), None, jnp.zeros(self.model.num_params))


@pytree
class HistoryFilter(StepwiseFilter):
    """Its state is the model's statistics."""

    capacity: int = static()
    on_real_data: bool = static()

    @classmethod
    def of(cls, model: Definition, max_time: int = 1, *, on_real_data: bool = False, **_: bool) -> Self:
        return cls(model, capacity_for(max_time), on_real_data)

    def start(self, H: Gains) -> FilterState:
        return self.resumed(_empty(self.model, H, self.capacity))

    def resumed(self, stats: GeneralStatistics) -> FilterState:
        return FilterState(None, with_paths_axis(stats))

    def update(self, factors: Stack, of_readings: GeneralStatistics, reading: Array) -> GeneralStatistics:
        return path_by_path(lambda *own: _appended(self.model, *own), of_readings, reading, *factors)

    def evidence(self, state: FilterState) -> Evidence:
        def one(stats: GeneralStatistics) -> tuple[Posteriors, Array | None]:
            evidence = steps_summariser(self.model).evidence(stats)
            return evidence.posteriors, evidence.has_outlier if self.on_real_data else None

        posteriors, has_outlier = path_by_path(one, state.of_readings)
        return Evidence(posteriors, self.pinned, self.origin, has_outlier=has_outlier)

    def information(self, state: FilterState) -> Steps:
        return state.of_readings._steps

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        Hs = None if H is None else np.broadcast_to(H, (self.capacity, *H.shape))
        return steps_summariser(self.model).floats_per_posterior(Steps(Hs, 0, self.capacity))
