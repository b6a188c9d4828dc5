"""The gradient of a general model's likelihood and loss at a path's own x, which moves with its prior."""

import functools

import jax
import jax.numpy as jnp

from sjde_jax._core.arrays import take
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.general.priors import OneOf
from sjde_jax.models.score import Ended, frozen_estimate
from sjde_jax.models.stepwise import prior_key

_NUDGE = 0.05  # of the way from x to another hypothesis's draw


@pytree
class GeneralScore:
    model: GeneralParameters
    is_by_posterior = False

    @property
    def memory(self) -> int:
        return self.model._observation._memory

    @property
    def floats_per_path(self) -> int:
        return self.model.num_hypotheses * self.model.num_params

    def posterior_in(self, state: FilterState) -> None:
        return None

    def of_step(self, ended: Ended, y: Array, Hs: Gains, memory: PyTree) -> tuple[Array, Array]:
        """With the log likelihood's gradient in x. NaN where the support moves with x, since no score shows that."""
        past = memory and replace(memory, Hs=take(Hs, slice(1, None)))
        log_likelihood = functools.partial(self.model._observation.of_step, jnp.asarray(y), take(Hs, 0), past)
        value, slope = jax.value_and_grad(log_likelihood)(ended.x)
        is_at_an_edge = jnp.isneginf(log_likelihood(ended.x + _NUDGE * (ended.other_x - ended.x)))
        weight = ended.on_density[ended.hypothesis]
        return weight * value + jnp.where(is_at_an_edge, jnp.nan, 0), weight * slope

    def of_prior(self, ended: Ended, sums: Array) -> Array:
        model = self.model
        x, log_prior = OneOf(model._priors, jnp.asarray(ended.hypothesis)).moving_draw(prior_key(ended.seed))
        term = (sums * x).sum() + ended.on_density[ended.hypothesis] * log_prior
        return term + ended.on_loss[ended.hypothesis] * model._loss(frozen_estimate(ended, model._pinned), x)
