"""The statistics of a dynamic model: the state of its filter, and the steps that the cost needs."""

from typing import Any, cast

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import double_precision, is_concrete, namespace, padded, rounded, scan, select, take, to_host
from sjde_jax._core.compiling import compiled, portable
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains, PyTree, Scalar
from sjde_jax.models.dynamic.filtering import DynamicFilter
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.dynamic.steps import StepsWithGaps
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.posteriors import Evidence, Posterior
from sjde_jax.models.statistics import Summariser, summariser_of
from sjde_jax.models.steps import capacity_for

_HOST_STEPS = 4096  # after so many, compiling is sooner
_EXAMINED_STEPS = 128  # for whiteness; each costs a step of the filter


@pytree
class DynamicStatistics:
    """The statistics of `Drifting` and `CorrelatedNoise`: the steps `time`, and `information` for `optimal_cost`."""

    time: Array
    _state: FilterState
    _steps: StepsWithGaps

    @property
    def information(self) -> StepsWithGaps:
        if is_concrete(steps := self._steps) and np.any(steps.count > steps.capacity):
            raise InputError(
                f"The cost needs every step's H, but only {steps.capacity} steps of one shape are kept. Use a plan "
                "that stops on the readings. Under jit or scan, pass an example H to init."
            )
        return steps


class DynamicSummariser(Summariser):
    model: DynamicParameters

    @property
    def _filter(self) -> DynamicFilter:
        return DynamicFilter.of(self.model, on_real_data=True)

    @portable
    def blank(self, *H: Gains) -> DynamicStatistics:
        example = self._filter.example(*H or [None])
        steps = StepsWithGaps.none(example, len(self.model.gaussian_model._gains(example)), self.model.max_steps)
        return DynamicStatistics(np.zeros((), np.int32), self._filter.start(example), steps)

    def check(self, stats: DynamicStatistics) -> None:
        checks.as_instance("stats", stats, DynamicStatistics, "statistics that start from this model's init()")

    @portable
    def after(self, stats: DynamicStatistics, y: Array, H: Gains) -> DynamicStatistics:
        return self.in_step_with(_stepped(self._filter, stats._state, y, H)[0], stats, y, H)

    @portable
    def in_step_with(self, state: FilterState, stats: DynamicStatistics, y: Array, H: Gains) -> DynamicStatistics:
        steps = with_paths_axis(stats._steps).with_step(*with_paths_axis((H, ~namespace(y).isnan(y))))
        state = state._replace(of_design=state.of_design._replace(steps=None))
        return DynamicStatistics(stats.time + np.int32(1), state, only_path(steps))

    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> DynamicStatistics:
        ys, Hs = take((ys, Hs), slice(int(count))) if is_concrete(count) else (ys, Hs)
        if not len(ys):
            return self.blank(None if Hs is None else np.zeros(Hs.shape[1:], Hs.dtype))
        capacity, count = capacity_for(max(len(ys), room)), namespace(count).asarray(count, np.int32)
        if len(ys) <= _HOST_STEPS or not is_concrete(self, ys, Hs, count):
            state = _filtered(self.model, ys, Hs, count)[0]
        else:
            with double_precision(True):
                state = to_host(_compiled(*rounded((self.model, padded(ys, capacity), padded(Hs, capacity), count))))
        observed = padded(~namespace(ys).isnan(ys), capacity, True)
        return DynamicStatistics(count, state, StepsWithGaps(padded(Hs, capacity), count, capacity, observed))

    def evidence(self, stats: DynamicStatistics) -> Evidence:
        filter = self._filter
        pinned = self.model.gaussian_model._centred_pinned
        return Evidence(only_path(filter.evidence(stats._state).posteriors), pinned, filter.origin)

    def posterior(self, stats: DynamicStatistics) -> Posterior:
        (log_evidence, means, mmse), _, origin, *_ = self.evidence(stats)
        size, blocks = self.model.num_params, self.model._num_blocks
        covs = stats._state.of_design.uncertainty.covs[: size // blocks, :, :, : size // blocks, 0]
        covs = covs[0, :, :, 0].real if blocks > 1 else namespace(covs).moveaxis(covs[:, :, 0], 0, -1)
        return Posterior(means + origin, covs, mmse, log_evidence)

    def residuals(self, ys: np.ndarray, Hs: Gains) -> np.ndarray:
        ys, Hs = take((ys, Hs), slice(_EXAMINED_STEPS))
        state, innovations = _filtered(self.model, ys, Hs, len(ys))
        return np.where(np.isnan(ys), np.nan, innovations[:, state.of_readings.misfit.value.argmin(), :, 0])

    def needs_double(self, ys: np.ndarray) -> bool:
        return summariser_of(self.model.gaussian_model).needs_double(ys)


def _stepped(filter: DynamicFilter, state: FilterState, y: Array, H: Gains) -> tuple[FilterState, Array]:
    """With the step's innovations."""
    ys, Hs = with_paths_axis(jax.tree.map(lambda x: x[None], (y, H)))
    observed = ~namespace(ys).isnan(ys)
    of_design, factors = filter.prepare(state.of_design, filter.gains(Hs, observed, np.ones(1)), False)
    reading = filter.reading(ys, Hs, observed)
    innovations = filter.innovations(factors, state.of_readings.means, reading)[1]
    return FilterState(of_design, filter.update(factors, state.of_readings, reading)), innovations


def _through(model: DynamicParameters, ys: Array, Hs: Gains, count: Scalar) -> tuple[FilterState, Array]:
    filter = DynamicFilter.of(model, on_real_data=True)

    def step(state: FilterState, item: PyTree) -> tuple[FilterState, Any]:
        after, innovations = _stepped(filter, state, *item[1:])
        return select(item[0] < count, after, state), innovations

    xp = namespace(filter, ys, Hs, count)
    return scan(step, filter.start(take(Hs, 0)), (xp.arange(len(ys)), ys, Hs), xp)


_filtered = portable(_through)
_compiled = compiled(lambda *arguments: cast(Any, _through)(*arguments)[0])
