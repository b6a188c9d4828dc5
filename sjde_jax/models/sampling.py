"""How data come about, for one path: x is drawn, and then one reading after another. On the way x may move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.arrays import select
from sjde_jax._core.compiling import compiled
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.types import Array, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.definition import Definition, Part
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.steps import Steps

_CENTRE_DRAWS = 255


class Sampler(Part):
    """By the model's own `sample_prior` and `sample_reading`."""

    def first_memory(self, H: Gains) -> PyTree:
        """What a reading needs to know of the earlier ones, before there are any. `H` is an example of one step's."""
        return None

    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Array, H: Gains, memory: PyTree) -> PyTree:
        """The x, the y and the memory of the step that follows `time` others. H is in its standard shape."""
        return x, self.model.sample_reading(key, hypothesis, x, H), None

    def steps(
        self, key: Key, hypothesis: Index, x: Array, memory: PyTree, steps: Steps, start: Scalar, most: Scalar
    ) -> tuple[Array, Array, PyTree]:
        """The same for the `steps` after `start`, with the ys stacked. `most` is at least their count.

        Each step has its own key, so longer runs extend shorter ones. Under `vmap` the loop stays unbatched if the
        paths share `most`.
        """

        def step(k: jax.Array, state: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            x, ys, memory = state
            H = None if steps.Hs is None else jnp.asarray(steps.Hs)[k]
            moved, y, later = self.step(jax.random.fold_in(key, start + k), start + k, hypothesis, x, H, memory)
            x, memory = select(k < steps.count, (moved, later), (x, memory))
            return x, jnp.asarray(ys).at[k].set(y), memory

        ys = shapes_of(self.model).blank_record(steps.at(0), steps.capacity)[0]
        return lax.fori_loop(jnp.int32(0), most, step, (x, jnp.zeros(ys.shape, ys.dtype), memory))

    def record(self, key: Key, hypothesis: Index, steps: Steps) -> tuple[Array, Array]:
        """The last x of one path from the prior, and its ys."""
        x_key, key = jax.random.split(key)
        x, memory = self.model.sample_prior(x_key, hypothesis), self.first_memory(steps.at(0))
        return self.steps(key, hypothesis, x, memory, steps, 0, steps.count)[:2]

    def likelihood_ratio(self, ys: Array, steps: Steps, x: Array) -> jax.Array:
        """1, with the gradient in H of the log likelihood."""
        message = (
            "This model has no likelihood, so its cost has no gradient in H or in the model. Use a GeneralModel, or a "
            "subclass of LinearGaussian."
        )
        return refusing_derivatives(message, jnp.ones(()), (self.model, steps.Hs))

    def prior_centres(self) -> np.ndarray:
        """[J, N], roughly."""
        return np.median(_prior_draws(self.model, jax.random.split(jax.random.key(0), _CENTRE_DRAWS)), 1)


@functools.singledispatch
def sampler_of(model: Definition) -> Sampler:
    return Sampler(model)


@compiled
def _prior_draws(model: Definition, keys: Key) -> jax.Array:
    return jax.vmap(jax.vmap(model.sample_prior, (0, None)), (None, 0))(keys, jnp.arange(model.num_hypotheses))
