"""The filter and the simulator that serve any model, from its methods for one path. They need JAX."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.arrays import namespace, select, take, trailing
from sjde_jax._core.paths import path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import as_keys, fold, stratified
from sjde_jax._core.types import Array, Gains, Key, PyTree, Scalar, Seed
from sjde_jax.models.belief import Evidence, Pinned, Posteriors
from sjde_jax.models.filtering import Filter, FilterState, Strata
from sjde_jax.models.history import GeneralStatistics, Steps

if TYPE_CHECKING:
    from sjde_jax.models.base import Model
    from sjde_jax.models.general.filtering import NodeFilter


class Stack(NamedTuple):
    Hs: Gains
    steps: Array  # how many of them are real


@pytree
class HistoryFilter:
    """Keeps the steps, and asks the model for the posterior of them all."""

    model: "Model"
    capacity: int = static()
    watches: bool = static()

    @property
    def pinned(self) -> Pinned | None:
        return self.model._pinned

    def start(self, H: Gains) -> FilterState:
        return FilterState(None, with_paths_axis(self.model._start(H, self.capacity)))

    def resumed(self, stats: GeneralStatistics) -> FilterState:
        return FilterState(None, with_paths_axis(stats))

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> Stack:
        return Stack(Hs, count)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Array:
        return ys

    def is_blank(self, Hs: Gains, observed: Array) -> bool:
        return False

    def strength(self, gains: Stack) -> Array:
        """Nothing is known of what H means, so these are its own entries, with each sign apart."""
        Hs, xp = gains.Hs, namespace(gains)
        if Hs is None:
            return gains.steps[None] * np.float32(1)
        entries = Hs.reshape(len(Hs), -1, Hs.shape[-1])
        parts = xp.concatenate([entries.real, -entries.real, entries.imag, -entries.imag], 1)
        repeats = gains.steps if len(Hs) == 1 else trailing(np.arange(len(Hs)), 2) < gains.steps
        return (repeats * xp.maximum(parts, 0)).sum(0)

    def prepare(self, of_design: None, gains: Stack, for_many: bool) -> tuple[None, Stack]:
        return None, gains

    def update(self, factors: Stack, of_readings: GeneralStatistics, reading: Array) -> GeneralStatistics:
        def one(stats: GeneralStatistics, ys: Array, stack: Stack) -> GeneralStatistics:
            return self.model._with_room(stats, take(stack.Hs, 0))._after(ys, *stack)

        return path_by_path(one, of_readings, reading, factors)

    def evidence(self, state: FilterState) -> Evidence:
        def one(stats: GeneralStatistics) -> tuple[Posteriors, Array | None]:
            evidence = self.model._evidence(stats)
            return evidence.posteriors, evidence.has_outlier if self.watches else None

        posteriors, has_outlier = path_by_path(one, state.of_readings)
        return Evidence(posteriors, self.pinned, jnp.zeros(self.model.num_params), has_outlier=has_outlier)

    def information(self, state: FilterState) -> Steps:
        return state.of_readings._steps

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        Hs = None if H is None else np.broadcast_to(H, (self.capacity, *H.shape))
        return self.model._floats_per_posterior(Steps(Hs, 0, self.capacity))


class Hidden(NamedTuple):
    x: Array  # measured from the origin of the filter's model
    hypothesis: Array
    seeds: Array
    memory: PyTree


def prior_key(seed: Seed) -> Key:
    return as_keys(fold(seed, 0))


def first_memory(truth: "Model", H: Gains) -> PyTree:
    return truth._blank_memory(H)


def draw_step(
    truth: "Model", seed: Seed, time: Scalar, hypothesis: Array, x: Array, H: Gains, memory: PyTree
) -> tuple[Array, PyTree]:
    """One path's reading after `time` steps, and the memory that the next needs."""
    key = jax.random.fold_in(as_keys(fold(seed, 1)), jnp.asarray(time))
    return truth._observe(key, hypothesis, jnp.asarray(x if truth._traits.is_complex else x.real), H, memory)


@pytree
class StepwiseSimulator:
    """Draws each step with its own key, so longer runs extend shorter ones."""

    truth: "Model"
    filter: Filter
    origin: Array
    reading: jax.ShapeDtypeStruct = static()  # as the filter's model takes it
    steps: int = static()  # the most that one reading holds

    @property
    def pools_steps(self) -> bool:
        return self.steps > 1

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> Hidden:
        def one(hypothesis: Array, seed: Seed) -> Hidden:
            x = self.truth.sample_prior(prior_key(seed), hypothesis)
            return Hidden(x - self.origin, hypothesis, seed, first_memory(self.truth, H))

        hypotheses = jnp.arange(len(seeds), dtype=jnp.int32)
        return jax.vmap(jax.vmap(one, (0, 0), -1), (None, 1), -1)(hypotheses, seeds)

    def gains(self, Hs: Gains, count: Array) -> PyTree:
        return self.filter.gains(Hs, None, count)

    def read(
        self, hidden: Hidden, gains: PyTree, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[Hidden, Array]:
        def one(hidden: Hidden, true_Hs: Gains, own_count: Array) -> tuple[Hidden, Array]:
            x = jnp.asarray(hidden.x + self.origin)

            def step(k: jax.Array, state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
                H = take(true_Hs, k)
                y, memory = draw_step(self.truth, hidden.seeds, start + k, hidden.hypothesis, x, H, state[1])
                ys = jnp.asarray(state[0]).at[k].set(y.reshape(self.reading.shape).astype(self.reading.dtype))
                return ys, select(k < own_count, memory, state[1])

            blank = jnp.zeros((self.steps, *self.reading.shape), self.reading.dtype)
            ys, memory = lax.fori_loop(jnp.int32(0), count.max(), step, (blank, hidden.memory))
            return hidden._replace(memory=memory), ys

        hidden, ys = path_by_path(one, hidden, Hs[1], count)
        return hidden, self.filter.reading(ys, Hs[0], None)

    def predictor(
        self, hidden: Hidden, factors: Stack, known: PyTree, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], Array]:
        """For a filter on nodes. The draws are stratified in x."""
        seeds = fold(fold(hidden.seeds.T, -1 - start), hypothesis)

        def draw(k: Array) -> Array:
            x = cast("NodeFilter", self.filter).draw(known, hypothesis, stratified(seeds.T, k, 2 * pairs) * 2.0**-32)
            drawn = Hidden(x, hypothesis + 0 * hidden.hypothesis, fold(seeds, k).T, hidden.memory)
            return self.read(drawn, factors, (factors.Hs, factors.Hs), start, factors.steps)[1]

        return draw
