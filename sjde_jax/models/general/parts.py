"""A general model's shapes, its sampler and its fixed sample, where they differ from those of any other model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax._core.types import Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.general.inference import GeneralSummariser
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.nested import NestedLaw, NestedSource
from sjde_jax.models.posteriors import Draws
from sjde_jax.models.sampling import Sampler
from sjde_jax.models.shapes import Shapes
from sjde_jax.models.steps import Steps


class GeneralShapes(Shapes):
    def __init__(self, model: GeneralParameters) -> None:
        super().__init__(model, may_skip_steps=not model._observation._memory)

    def reading(self, H: Gains) -> Any:
        return self.model._observation.reading(H)

    def _can_trace(self, ys: Any, Hs: Gains) -> bool:
        steps, x = Steps(Hs, np.int32(0), len(ys)), jnp.zeros((self.model.num_params, 1))
        jax.eval_shape(self.model._observation.log_likelihood, ys, steps, x)
        return True


class GeneralSampler(Sampler):
    def first_memory(self, H: Gains) -> PyTree:
        return self.model._observation.blank_past(H)

    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Any, H: Gains, memory: PyTree) -> PyTree:
        return x, *self.model._observation.observe(key, x, H, memory)

    def likelihood_ratio(self, ys: Any, steps: Steps, x: Any) -> Array:
        return self.model._observation.likelihood_ratio(ys, steps, x)


class GeneralLaw(NestedLaw):
    def prepared(self, given: Steps) -> Steps:
        if self.model._closed_over(given.example):
            raise InputError(
                "The cost cannot be traced in a GeneralModel's priors, noise or functions. Pass what varies through H, "
                "or differentiate the mean_time of a plan that stops on the readings."
            )
        return given


@pytree
class GeneralLimit(NestedSource):
    """Unlimited data are taken to reveal x, so it has no steps."""

    @property
    def floats_per_draw(self) -> int:
        return 16 * self.model.num_hypotheses * (self.model.num_params + self.model.num_hypotheses)

    def draw(self, hypothesis: Any, seed: Any) -> Draws:
        x = self.model.sample_prior(as_keys(fold(seed, hypothesis)), hypothesis)
        return Draws(GeneralSummariser(self.model).revealed(x), self.model._pinned)
