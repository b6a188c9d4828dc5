"""The simulator that serves any model, and what the filters that take raw steps share. They need JAX."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.arrays import namespace, real_dtype, select, take, trailing
from sjde_jax._core.errors import InputError
from sjde_jax._core.paths import path_by_path
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax._core.types import Array, Gains, Key, PyTree, Seed
from sjde_jax.models.definition import Definition
from sjde_jax.models.filtering import Filter, Strata
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Pinned
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.steps import Steps


class Stack(NamedTuple):
    Hs: Gains
    steps: Array  # how many of them are real


@pytree
class StepwiseFilter(abc.ABC):
    """Nothing is known of what H means, so its gains and its readings are the steps as they come."""

    model: Any

    @property
    def pinned(self) -> Pinned | None:
        return loss_of(self.model).fixed_estimates

    @property
    def origin(self) -> Array:
        return np.zeros(self.model.num_params, real_dtype())

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> Stack:
        return Stack(Hs, count)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Array:
        return ys

    def is_blank(self, Hs: Gains, observed: Array) -> bool:
        return False

    def strength(self, gains: Stack) -> Array:
        """The entries of H, with each sign apart."""
        Hs, xp = gains.Hs, namespace(gains)
        if Hs is None:
            return gains.steps[None] * np.float32(1)
        entries = Hs.reshape(len(Hs), -1, Hs.shape[-1])
        parts = xp.concatenate([entries.real, -entries.real, entries.imag, -entries.imag], 1)
        repeats = gains.steps if len(Hs) == 1 else trailing(np.arange(len(Hs)), 2) < gains.steps
        return (repeats * xp.maximum(parts, 0)).sum(0)

    def prepare(self, of_design: None, gains: Stack, for_many: bool) -> tuple[None, Stack]:
        return None, gains


class RecursiveFilter(StepwiseFilter):
    """Takes a stack in one step after another."""

    @abc.abstractmethod
    def after(self, state: PyTree, y: jax.Array, H: Gains, is_missing: jax.Array) -> PyTree:
        """The readings' part after one step of all the paths."""

    def _turns(self, steps: jax.Array, room: int) -> jax.Array | int:
        """Of the loop over a stack."""
        return steps.max()

    def update(self, factors: Stack, of_readings: PyTree, reading: Array) -> PyTree:
        ys, (Hs, steps) = jax.tree.map(jnp.asarray, (reading, factors))

        def add(k: Array | int, state: PyTree) -> PyTree:
            is_missing = jnp.isnan(ys[k]).reshape(-1, ys.shape[-1]).all(0)
            return select(k < steps, self.after(state, ys[k], take(Hs, k), is_missing), state)

        first = add(0, of_readings)  # which gives each path its own state
        return first if len(ys) == 1 else lax.fori_loop(1, self._turns(steps, len(ys)), add, first)


class Truths(NamedTuple):
    """The cases that a simulation runs side by side."""

    hypotheses: Array  # [K], under which each is read
    xs: Array | None = None  # [K, N]; by default x is drawn from that hypothesis's prior


class StepwiseHidden(NamedTuple):
    x: Array  # measured from the filter's origin
    hypothesis: Array
    seeds: Array
    memory: PyTree


def prior_key(seed: Seed) -> Key:
    return as_keys(fold(seed, 0))


def readings_key(seed: Seed) -> Key:
    return as_keys(fold(seed, 1))


@pytree
class StepwiseSimulator:
    model: Any  # that makes the data, which need not be the filter's
    truths: Truths
    filter: Filter
    reading: jax.ShapeDtypeStruct = static()  # as the filter's model takes it
    steps: int = static()  # the most that one reading holds

    @classmethod
    def of(
        cls,
        model: Definition,
        filter: Filter,
        H: Gains,
        most_steps: int,
        truth: tuple[Definition, Gains] | None = None,
        truths: Truths | None = None,
    ) -> Self:
        """`truth` is another model to make the data, with an example of H as it takes it."""
        true_model, true_H = truth or (model, H)
        reading, true_reading = shapes_of(model).reading(H), shapes_of(true_model).reading(true_H)
        if true_reading.size != reading.size or (true_reading.dtype.kind == "c" and reading.dtype.kind != "c"):
            raise InputError(
                f"truth gives {true_reading.dtype} readings of shape {true_reading.shape}, which model cannot take."
            )
        reading = jax.ShapeDtypeStruct(reading.shape, jnp.result_type(reading.dtype, float))
        truths = truths or Truths(np.arange(model.num_hypotheses, dtype=np.int32))
        return cls(true_model, truths, filter, reading, most_steps if isinstance(filter, StepwiseFilter) else 1)

    @property
    def pools_steps(self) -> bool:
        return self.steps > 1

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> StepwiseHidden:
        def one(truth: Truths, seed: Seed) -> StepwiseHidden:
            x = self.model.sample_prior(prior_key(seed), truth.hypotheses) if truth.xs is None else truth.xs
            memory = sampler_of(self.model).first_memory(H)
            return StepwiseHidden(x - self.filter.origin, truth.hypotheses, seed, memory)

        return jax.vmap(jax.vmap(one, (0, 0), -1), (None, 1), -1)(self.truths, seeds)

    def gains(self, Hs: Gains, count: Array) -> PyTree:
        return self.filter.gains(Hs, None, count)

    def read(
        self, hidden: StepwiseHidden, gains: PyTree, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[StepwiseHidden, Array]:
        def one(hidden: StepwiseHidden, true_Hs: Gains, own_count: Array) -> tuple[StepwiseHidden, Array]:
            x, steps = jnp.asarray(hidden.x + self.filter.origin), Steps(true_Hs, own_count, self.steps)
            x, key = x if shapes_of(self.model).is_complex else x.real, readings_key(hidden.seeds)
            moved, ys, memory = sampler_of(self.model).steps(
                key, hidden.hypothesis, x, hidden.memory, steps, start, count.max()
            )
            ys = ys.reshape(-1, *self.reading.shape).astype(self.reading.dtype)
            return hidden._replace(x=hidden.x + (moved - x), memory=memory), ys

        hidden, ys = path_by_path(one, hidden, Hs[1], count)
        return hidden, self.filter.reading(ys, Hs[0], None)
