"""A model whose x is known, to make the data for an operating curve."""

from typing import Any

import jax
import jax.numpy as jnp

from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains, Key
from sjde_jax.models.base import Model, Traits
from sjde_jax.models.belief import Posterior


@pytree
class KnownParameters(Model):
    """Its hypothesis j reads `xs[j]` as another model does under its `hypotheses[j]`."""

    model: Model
    xs: Array  # [J, N]
    hypotheses: Array

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    @property
    def num_params(self) -> int:
        return self.model.num_params

    @property
    def H_shape(self) -> tuple[int, ...] | None:
        return self.model.H_shape

    @property
    def _traits(self) -> Traits:
        return self.model._traits

    def sample_prior(self, key: Key, hypothesis: Any) -> jax.Array:
        return jnp.asarray(self.xs)[hypothesis]

    def sample_reading(self, key: Key, hypothesis: Any, x: jax.Array, H: Any) -> jax.Array:
        return self.model.sample_reading(key, jnp.asarray(self.hypotheses)[hypothesis], x, H)

    def _observe(self, key: Key, hypothesis: Any, x: jax.Array, H: Any, memory: Any) -> tuple[jax.Array, Any]:
        return self.model._observe(key, jnp.asarray(self.hypotheses)[hypothesis], x, H, memory)

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        return self.model.infer(ys, Hs, seen)

    def _blank_memory(self, H: Gains) -> Any:
        return self.model._blank_memory(H)

    def _reading(self, H: Gains) -> Any:
        return self.model._reading(H)

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        return self.model._check_H(name, H, steps)

    def _is_stacked(self, design: Array) -> bool:
        return self.model._is_stacked(design)
