"""Draws for the cost of any model: simulate x and the data, then compute the posteriors from the data alone."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax._core.types import Array
from sjde_jax.models.belief import Draws
from sjde_jax.models.history import Steps


@pytree
class Truth:
    hypothesis: Array
    x: Array
    effective_size: Array | None  # of the sampled posteriors that contend
    loss: Callable[[Array, Array], Array] = static()


@pytree
class NestedSource:
    """With `steps` of None, the data are unlimited and taken to reveal x. Unlike others', its draws lie on axis 0."""

    model: Any
    steps: Steps | None
    num_normals = 0
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    num_densities = num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        model = self.model
        if self.steps is None:
            return 16 * model.num_hypotheses * (model.num_params + model.num_hypotheses)
        return model._floats_per_posterior(self.steps)

    def draw(self, hypothesis: Array, seed: Array) -> Draws:
        model, key = self.model, as_keys(fold(seed, hypothesis))
        if self.steps is None:
            return Draws(model._revealed(model.sample_prior(key, hypothesis)), model._pinned)
        # The rule is held fixed, so a gradient in H comes only from how likely H makes the data.
        x, stats = model._sample_statistics(key, hypothesis, lax.stop_gradient(self.steps))
        evidence, weight = model._evidence(stats), model._likelihood_ratio(stats._ys, self.steps, x)
        return Draws(evidence.posteriors, evidence.pinned, weight, Truth(hypothesis, x, evidence.detail, model._loss))

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        return jax.vmap(self.draw, (None, 0))(density, noise)
