"""Draws for the cost of a `GeneralModel`: simulate x and the data, then compute the posteriors from the data alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sjde_jax._core.devices import lanes_in_budget, map_in_batches
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree
from sjde_jax.models.belief import Draw, Truth
from sjde_jax.models.history import Steps

MAX_STORED_BYTES = 2**32
_PER_DIMENSION = 1e3  # log odds that stand in for an atom's infinite density


@pytree
class NestedSource:
    """With `steps` of None, the data are unlimited and taken to reveal x."""

    model: Any
    steps: Steps | None
    num_normals = 0
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        model = self.model
        if self.steps is None:
            return 16 * model.num_hypotheses * (model.num_params + model.num_hypotheses)
        return model.num_particles * (8 * model.num_params + 16) + self.steps.capacity

    def _draw(self, hypothesis: Array, key: Array) -> Draw:
        model = self.model
        if self.steps is not None:
            x, stats = model._sample_statistics(key, hypothesis, self.steps)
            belief, pinned, _ = model._belief(stats)
            return Draw(belief, pinned, Truth(hypothesis, x, model._loss_function))
        x, priors = model._sample_x(key, hypothesis), model._priors
        log_densities = jnp.stack([prior.log_prob(x) for prior in priors])
        dimensions = jnp.stack([prior.dimension(jax.random.key(0)) for prior in priors])
        excess = dimensions - jnp.where(log_densities > -jnp.inf, dimensions, len(x)).min()
        particles = jnp.broadcast_to(x[None, :, None], (len(priors), len(x), 1))
        return Draw(model._belief_from(particles, log_densities - _PER_DIMENSION * excess), model._pinned)

    def draws(self, hypothesis: Any, noise: Array, sign: int) -> tuple[Draw, Any]:
        keys = jax.vmap(jax.random.fold_in, (0, None))(noise, hypothesis)
        return jax.vmap(self._draw, (None, 0))(hypothesis, keys), 0

    def stored(self, key: Array, count: int) -> Draw:
        """`count` draws under each hypothesis, without the truth."""

        def draw(item: tuple[Array, Array]) -> Draw:
            return self._draw(*item)._replace(truth=None)

        total = count * self.num_hypotheses
        items = jnp.arange(total, dtype=jnp.int32) // count, jax.random.split(key, total)
        one = jax.tree.leaves(jax.eval_shape(draw, (items[0][0], items[1][0])))
        size = total * sum(leaf.size * leaf.dtype.itemsize for leaf in one)
        if size > MAX_STORED_BYTES:
            raise InputError(
                f"Tuning would keep {size / 2**30:.0f} GiB of particles. Lower num_draws or num_particles."
            )
        return map_in_batches(draw, items, lanes_in_budget(self.floats_per_draw))
