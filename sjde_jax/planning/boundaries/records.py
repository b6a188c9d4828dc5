"""The terms of a plan's gradient for a model that scores whole records, and not one step at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.base import Model
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.score import Ended
from sjde_jax.models.steps import Steps
from sjde_jax.models.stepwise import prior_key, readings_key


def of_records(
    model: Model,
    terms_at: Callable[[PyTree], PyTree],
    moving: PyTree,
    ended: Ended,
    times: Array,
    seeds: Seed,
    room: int,
) -> tuple[Array, PyTree]:
    """The sum of the terms of some paths, which lie on the first axis and end within `room` steps, and its gradient."""

    def gains(moving: PyTree) -> Gains:
        Hs = jax.vmap(terms_at(moving).Hs_of)(seeds)
        return None if Hs is None else Hs[:, np.minimum(np.arange(room), Hs.shape[1] - 1)]

    def drawn_again(seed: Seed, hypothesis: Array, time: Array, Hs: Gains) -> Any:
        sampler, steps = sampler_of(model), Steps(Hs, time, room)
        x, memory = model.sample_prior(prior_key(seed), hypothesis), sampler.first_memory(steps.at(0))
        return sampler.steps(readings_key(seed), hypothesis, x, memory, steps, 0, times.max())[1]

    Hs = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), *x.shape[1:])), gains(moving))
    ys = jnp.moveaxis(jax.vmap(drawn_again)(ended.seed, ended.hypothesis, times, Hs), 0, -1)

    def total(moving: PyTree) -> Array:
        Hs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), gains(moving))
        return terms_at(moving).of_records(ended, ys, Hs, times)

    return jax.value_and_grad(total)(moving)
