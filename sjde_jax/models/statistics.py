"""The statistics that users see, behind `init`, `update`, `statistics` and `posterior`."""

import abc
import functools
from typing import TypeAlias

import jax
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, real_dtype, rounded, take
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import warn
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.types import Array, Gains, PyTree, Scalar
from sjde_jax.models.definition import Definition, Part
from sjde_jax.models.filtering import Filter, FilterState, filter_of
from sjde_jax.models.posteriors import Evidence, Posterior

Statistics: TypeAlias = PyTree  # the model's own, which only it reads

_TOLERATED_ROUNDING = 0.05  # of a reading, as a share of the readings' range


class Summariser(Part, abc.ABC):
    """Makes and reads one model's statistics. Readings and H are in their standard shapes."""

    @abc.abstractmethod
    def blank(self, *H: Gains) -> Statistics:
        """Of no data. With an example of one step's H, they keep their shape as steps are added."""

    @abc.abstractmethod
    def check(self, stats: Statistics) -> None:
        """Raises unless they are of this kind of model."""

    @abc.abstractmethod
    def after(self, stats: Statistics, y: Array, H: Gains) -> Statistics:
        """With one more step."""

    @abc.abstractmethod
    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> Statistics:
        """Of the first `count` steps. Where the steps are kept, there is `room` for at least so many."""

    @abc.abstractmethod
    def evidence(self, stats: Statistics) -> Evidence: ...

    @abc.abstractmethod
    def posterior(self, stats: Statistics) -> Posterior: ...

    def in_step_with(self, state: FilterState, stats: Statistics, y: Array, H: Gains) -> Statistics:
        """`after`, for a stream whose filter has taken the same step and reached this state."""
        return self.after(stats, y, H)

    def review(self, stats: Statistics) -> None:
        """Raises or warns if concrete statistics give a posterior that cannot be trusted."""
        self.check(stats)

    def residuals(self, ys: np.ndarray, Hs: Gains) -> np.ndarray | None:
        """[steps, M], which the model takes to be white, with NaN for missing readings. None if it has no such
        thing."""
        return None

    def needs_double(self, ys: np.ndarray) -> bool:
        """A user's own functions keep the precision that the user chose, so they can only be warned about."""
        ys = ys[~np.isnan(ys).reshape(len(ys), -1).any(1)]
        rounding, spread = (abs(ys - other).max(0, initial=0) for other in (rounded(ys), ys[:1]))
        if np.any((spread > 0) & (rounding > _TOLERATED_ROUNDING * spread)):
            warn("float32 loses much of these readings' spread. Subtract their offset, or enable jax_enable_x64.")
        return False


class FilterSummariser(Summariser):
    """For statistics that are the state of the model's filter, so that it has the only recursion."""

    @abc.abstractmethod
    def statistics(self, time: Array, state: FilterState) -> Statistics:
        """After so many steps."""

    @abc.abstractmethod
    def state(self, stats: Statistics) -> FilterState: ...

    @abc.abstractmethod
    def pooled(self, ys: Array, Hs: Gains, count: Scalar) -> tuple[PyTree, PyTree]:
        """The first `count` steps as the gains and the reading of one step of the filter."""

    @property
    def filter(self) -> Filter:
        return filter_of(self.model, self.model.max_steps, tracks_information=True, on_real_data=True)

    @portable
    def blank(self, *H: Gains) -> Statistics:
        return self.statistics(np.zeros((), np.int32), self.filter.start(*H or [None]))

    @portable
    def after(self, stats: Statistics, y: Array, H: Gains) -> Statistics:
        filter, (ys, Hs) = self.filter, with_paths_axis(jax.tree.map(lambda x: x[None], (y, H)))
        observed = ~namespace(ys).isnan(ys)
        gains = filter.gains(Hs, observed, np.ones(1, np.int32))
        return self.filtered(filter, stats, gains, filter.reading(ys, Hs, observed), 1)

    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> Statistics:
        ys, Hs = take((ys, Hs), slice(int(count))) if is_concrete(count) else (ys, Hs)
        return self.after_record(self.blank(), ys, Hs, count) if len(ys) else self.blank()

    @portable
    def after_record(self, stats: Statistics, ys: Array, Hs: Gains, count: Scalar) -> Statistics:
        return self.filtered(self.filter, stats, *self.pooled(ys, Hs, count), count)

    def in_step_with(self, state: FilterState, stats: Statistics, y: Array, H: Gains) -> Statistics:
        return self.statistics(stats.time + np.int32(1), state)

    def evidence(self, stats: Statistics) -> Evidence:
        found = self.filter.evidence(self.state(stats))
        return Evidence(only_path(found.posteriors), found.pinned, found.origin, nuisance=only_path(found.nuisance))

    def filtered(self, filter: Filter, stats: Statistics, gains: PyTree, reading: PyTree, count: Scalar) -> Statistics:
        """After one step of the filter, which stands for `count`."""
        of_design, of_readings = self.state(stats)
        of_design, factors = filter.prepare(of_design, gains, False)
        state = FilterState(of_design, filter.update(factors, of_readings, reading))
        return self.statistics(namespace(stats, count).asarray(stats.time + count, np.int32), state)

    def side_by_side(self, ys: Array, Hs: Gains, count: Scalar) -> tuple[PyTree, PyTree]:
        """The gains and the reading of each step, as if it were a path. Those after `count` are missing."""
        xp, filter = namespace(self, ys, Hs, count), self.filter
        ys, Hs = jax.tree.map(lambda x: xp.moveaxis(x, 0, -1)[None], (ys, Hs))
        observed = ~xp.isnan(ys) & (np.arange(ys.shape[-1]) < count)
        return filter.gains(Hs, observed, np.ones(1, np.int32)), filter.reading(ys, Hs, observed)


@functools.singledispatch
def summariser_of(model: Definition) -> Summariser:
    raise NotImplementedError


@portable
def posterior_of(model: Definition, stats: Statistics) -> Posterior:
    return summariser_of(model).posterior(stats)


def needs_double(model: Definition, ys: Array) -> bool:
    """Whether readings [steps, ...] would lose their signal in JAX's precision, and the model can run in double."""
    return real_dtype() == np.float32 and is_concrete(model, ys) and summariser_of(model).needs_double(np.asarray(ys))
