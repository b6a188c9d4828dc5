"""A user's model that has a recursive filter of its own."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, padded, select, take
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import only_path, path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import FilterState, filter_of
from sjde_jax.models.nested import StepsSummariser
from sjde_jax.models.posteriors import Evidence, Moments, Posterior
from sjde_jax.models.sampling import Sampler, sampler_of
from sjde_jax.models.statistics import FilterSummariser, summariser_of
from sjde_jax.models.steps import Steps, capacity_for
from sjde_jax.models.stepwise import RecursiveFilter, Stack
from sjde_jax.models.traits import Traits, traits_of

_WORK_PER_FLOAT = 2**16  # of the state, in one draw of the cost, which takes a whole record through the filter
_COPIES = 8  # of the state, during a step


class RecursiveModel(Model):
    """A `Model` whose posterior follows from a state of fixed size, so that a step's work does not grow with time.

    A subclass writes `initial_state`, `condition` and `posterior_in` in place of `infer`. If x moves from step to step,
    it also writes `sample_transition` and `predict`. The first step's x comes from the prior, and the estimate is of x
    at the stop. The filter may be approximate, since a plan's verdict counts the errors against the true x.

    Examples:
        >>> import jax, jax.numpy as jnp, sjde_jax as sj
        >>> class Shift(sj.RecursiveModel):  # x is 0 or 1, and is read with unit noise
        ...     num_hypotheses, num_params = 2, 1
        ...     def sample_prior(self, key, hypothesis):
        ...         return jnp.ones(1) * hypothesis
        ...     def sample_reading(self, key, hypothesis, x, H):
        ...         return x[0] + jax.random.normal(key)
        ...     def initial_state(self):
        ...         return 0.0
        ...     def condition(self, log_ratio, y, H):
        ...         return log_ratio + y - 0.5
        ...     def posterior_in(self, log_ratio):
        ...         xs = jnp.arange(2.0)
        ...         return sj.Posterior(xs[:, None], 0 * xs[:, None, None], 0 * xs, xs * log_ratio)
        >>> print(sj.decide(Shift(), sj.Weights([1, 1]), Shift().statistics([0.9, 0.6])).decision)
        1
    """

    @abc.abstractmethod
    def initial_state(self) -> PyTree:
        """The filter's state before any data: a pytree of arrays, whose shapes and types each step must keep."""

    @abc.abstractmethod
    def condition(self, state: PyTree, y: jax.Array, H: Gains) -> PyTree:
        """The state once a step's reading is known. Its result is not used for a step that is missing."""

    @abc.abstractmethod
    def posterior_in(self, state: PyTree) -> Posterior:
        """The posterior of the latest x under each hypothesis, and the evidence."""

    def sample_transition(self, key: Key, hypothesis: Index, x: jax.Array) -> jax.Array:
        """The next step's x. By default it stays as it is."""
        return x

    def predict(self, state: PyTree) -> PyTree:
        """The state once x has moved, which it does before every step but the first."""
        return state

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        def step(stats: RecursiveStatistics, item: PyTree) -> tuple[RecursiveStatistics, None]:
            y, H, is_seen = item
            return select(is_seen, _stepped(self, stats, y, H, np.False_), stats), None

        return self.posterior_in(lax.scan(step, _initial(self, None), (ys, Hs, seen))[0]._state)


@pytree
class RecursiveStatistics:
    """The statistics of a `RecursiveModel`: the number of steps, `time`, and `information`."""

    time: Array
    _state: PyTree
    _steps: Any  # the H of the first steps that were not missing, where the cost may be asked for

    @property
    def information(self) -> Any:
        """H_1..H_t stacked, or t if there is no H. Only the first `max_steps` steps have it."""
        return _steps_in(self).as_given()


def _steps_in(stats: RecursiveStatistics) -> Steps:
    if is_concrete(steps := stats._steps) and np.any(steps.count > steps.capacity):
        raise InputError(f"The cost needs every step's H, but only {steps.capacity} are kept. Raise max_steps.")
    return steps


def _initial(model: RecursiveModel, steps: Steps | None) -> RecursiveStatistics:
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), model.initial_state())
    return RecursiveStatistics(np.zeros((), np.int32), state, steps)


def _stepped(model: RecursiveModel, stats: RecursiveStatistics, y: Any, H: Gains, is_missing: Any) -> Any:
    moved = select(stats.time > 0, _like(stats._state, "predict", model.predict(stats._state)), stats._state)
    # The stand-in for a missing reading keeps NaN out of the gradients.
    state = select(is_missing, moved, _like(moved, "condition", model.condition(moved, jnp.nan_to_num(y), H)))
    steps = stats._steps and stats._steps.after(None if H is None else H[None], ~is_missing[None])
    return RecursiveStatistics(stats.time + 1, state, steps)


def _like(old: PyTree, method: str, new: PyTree) -> PyTree:
    before, after = (jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(x))}", one) for one in (old, new))
    if before != after:
        raise InputError(f"{method} turned a state of {before} into one of {after}. Keep its shapes and types.")
    return new


@pytree
class _UsersFilter(RecursiveFilter):
    """Its state is the model's statistics."""

    capacity: int = static()  # for H; 0 if none is kept

    @classmethod
    def of(cls, model: Any, max_time: int = 1, *, tracks_information: bool = False, on_real_data: bool = False) -> Self:
        steps = max_time if tracks_information else model.max_steps * on_real_data
        return cls(model, steps and capacity_for(steps))

    def _no_steps(self, H: Gains) -> Steps | None:
        Hs = None if H is None else jnp.zeros((self.capacity, *H.shape), jnp.result_type(H))
        return Steps(Hs, np.zeros((), np.int32), self.capacity) if self.capacity else None

    def _turns(self, steps: jax.Array, room: int) -> jax.Array | int:
        """Statistics may be differentiated, which takes a loop of fixed length."""
        return room if self.capacity else steps.max()

    def start(self, H: Gains) -> FilterState:
        return self.resumed(_initial(self.model, self._no_steps(H)))

    def resumed(self, stats: RecursiveStatistics) -> FilterState:
        return FilterState(None, with_paths_axis(stats))

    def update(self, factors: Stack, of_readings: RecursiveStatistics, reading: Array) -> RecursiveStatistics:
        if self.capacity and of_readings._steps.Hs is None and factors.Hs is not None:  # its shape was not yet known
            of_readings = replace(of_readings, _steps=with_paths_axis(self._no_steps(factors.Hs[0, ..., 0])))
        return super().update(factors, of_readings, reading)

    def after(self, state: RecursiveStatistics, y: jax.Array, H: Gains, is_missing: jax.Array) -> RecursiveStatistics:
        return path_by_path(lambda *own: _stepped(self.model, *own), state, y, H, is_missing)

    def evidence(self, state: FilterState) -> Evidence:
        found = path_by_path(self.model.posterior_in, state.of_readings._state)
        return Evidence(Moments(found.log_evidence, found.means, found.mmse), None, self.origin)

    def information(self, state: FilterState) -> Steps:
        return state.of_readings._steps

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        return _COPIES * _state_size(self.model) + 2 * self.capacity * np.size(H)


def _state_size(model: RecursiveModel) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(model.initial_state)))


class _RecursiveSummariser(FilterSummariser, StepsSummariser):
    def statistics(self, time: Array, state: FilterState) -> RecursiveStatistics:
        return only_path(state.of_readings)

    def state(self, stats: RecursiveStatistics) -> FilterState:
        return FilterState(None, with_paths_axis(stats))

    def pooled(self, ys: Array, Hs: Gains, count: Scalar) -> tuple[Stack, Array]:
        return with_paths_axis((Stack(Hs, jnp.asarray(count, np.int32)), ys))

    def check(self, stats: RecursiveStatistics) -> None:
        checks.as_instance("stats", stats, RecursiveStatistics, "statistics that start from this model's init()")

    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> RecursiveStatistics:
        ys, Hs = (padded(x, capacity_for(len(ys))) for x in (ys, Hs))
        blank = only_path(_UsersFilter(self.model, capacity_for(max(len(ys), room))).start(take(Hs, 0)).of_readings)
        return self.after_record(blank, ys, Hs, count)

    def of_simulated(self, ys: Array, steps: Steps) -> RecursiveStatistics:
        filter, (stack, ys) = _UsersFilter(self.model, 0), self.pooled(ys, steps.Hs, steps.count)
        return replace(only_path(filter.update(stack, filter.start(None).of_readings, ys)), _steps=steps)

    def steps_in(self, stats: RecursiveStatistics) -> Steps:
        return _steps_in(stats)

    def posterior(self, stats: RecursiveStatistics) -> Posterior:
        return self.model.posterior_in(stats._state)

    def floats_per_posterior(self, steps: Steps) -> int:
        return _COPIES * _state_size(self.model) + 2 * max(steps.capacity, np.size(steps.Hs))


class _MovingSampler(Sampler):
    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Array, H: Gains, memory: None) -> PyTree:
        x_key, key = jax.random.split(key)
        x = jnp.where(jnp.asarray(time) > 0, self.model.sample_transition(x_key, hypothesis, x), jnp.asarray(x))
        return super().step(key, time, hypothesis, x, H, memory)


@traits_of.register
def _traits(model: RecursiveModel) -> Traits:
    count, size = model.num_hypotheses, model.num_params
    work = _WORK_PER_FLOAT * count * _state_size(model)
    x_moves = type(model).sample_transition is not RecursiveModel.sample_transition
    return Traits(work, count * (size + 2), has_cheap_draws=True, x_moves=x_moves)


filter_of.register(RecursiveModel, _UsersFilter.of)
summariser_of.register(RecursiveModel, _RecursiveSummariser)
sampler_of.register(RecursiveModel, _MovingSampler)
