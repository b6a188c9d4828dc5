"""The fixed sample of any model: simulate x and the data, then compute the posteriors from the data alone."""

import abc
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, take, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.definition import Definition
from sjde_jax.models.information import SampleLaw
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Draws
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import Statistics, Summariser, summariser_of
from sjde_jax.models.steps import MAX_STEPS, Steps, capacity_for


class StepsSummariser(Summariser):
    """Of a model whose information is its steps."""

    @abc.abstractmethod
    def steps_in(self, stats: Statistics) -> Steps:
        """Those that were not missing."""

    @abc.abstractmethod
    def of_simulated(self, ys: Array, steps: Steps) -> Statistics:
        """`of_record`, where no reading is missing."""

    def floats_per_posterior(self, steps: Steps) -> int:
        step = self.model.num_params + (0 if steps.Hs is None else steps.Hs.size // steps.capacity)
        return 2 * steps.capacity * self.model.num_hypotheses * step


def steps_summariser(model: Definition) -> StepsSummariser:
    return cast(StepsSummariser, summariser_of(model))


@pytree
class Truth:
    hypothesis: Array
    x: Array
    effective_size: Array | None  # of the sampled posteriors that contend
    loss: Callable[[Array, Array], Array] = static()


@pytree
class NestedSource:
    """Unlike other sources, it has its draws on axis 0."""

    model: Any
    steps: Any
    num_normals = 0
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    num_densities = num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        return steps_summariser(self.model).floats_per_posterior(self.steps)

    @property
    def floats_at_once(self) -> int:
        """For one draw, where no gradient is taken."""
        return self.floats_per_draw

    def draw(self, hypothesis: Array, seed: Array) -> Draws:
        # The rule is held fixed, so a gradient in H comes only from how likely H makes the data.
        sampler, summariser = sampler_of(self.model), steps_summariser(self.model)
        steps = lax.stop_gradient(self.steps)
        x, ys = sampler.record(as_keys(fold(seed, hypothesis)), hypothesis, steps)
        evidence = summariser.evidence(summariser.of_simulated(ys, steps))
        weight = jnp.where(steps.count > steps.capacity, np.nan, sampler.likelihood_ratio(ys, self.steps, x))
        truth = Truth(hypothesis, x, evidence.detail, loss_of(self.model).function)
        return Draws(evidence.posteriors, evidence.pinned, weight, truth)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        return jax.vmap(self.draw, (None, 0))(density, noise)

    def draws_on(self, hypotheses: Array, seeds: Array, paths: Array | None) -> Draws:
        """One for each hypothesis and seed, on that path of the steps if they have a first axis of paths."""

        def one(hypothesis: Array, seed: Array, path: Array | None) -> Draws:
            return (self if path is None else replace(self, steps=take(self.steps, path))).draw(hypothesis, seed)

        return jax.vmap(one)(hypotheses, seeds, paths)


class NestedLaw(SampleLaw):
    """Its information is the steps themselves."""

    def checked(self, information: ArrayLike) -> Steps:
        if isinstance(information, Steps):
            return information
        Hs = shapes_of(self.model).as_H("information", information)
        if Hs is None or (Hs.ndim == 0 and not is_concrete(information)):
            raise InputError("information must be H_1..H_t stacked, or, for a model without H, a plain number t.")
        count = len(Hs) if Hs.ndim else checks.as_count("information", information, least=0, most=MAX_STEPS)
        return Steps.of(Hs if Hs.ndim else None, count, count)

    def given_for(self, Hs: ArrayLike | None) -> Gains:
        return to_device(shapes_of(self.model).as_H("Hs", Hs))

    def prepared(self, given: Steps) -> Steps:
        return given

    def of_steps(self, Hs: Gains, count: Scalar) -> Steps:
        return Steps.of(Hs, count, Hs.shape[np.ndim(count)])

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Steps:
        room = capacity_for(most)
        return Steps.of(None if H is None else checks.namespace(H).broadcast_to(H, (room, *H.shape)), count, room)

    def in_statistics(self, stats: Statistics) -> Steps:
        return steps_summariser(self.model).steps_in(stats)

    def draw_statistics(self, key: Key, hypothesis: Index, given: Steps) -> tuple[Array, Statistics]:
        x, ys = sampler_of(self.model).record(key, hypothesis, given)
        return x, steps_summariser(self.model).of_simulated(ys, given)

    def source(self, information: Steps, means: bool) -> NestedSource:
        return NestedSource(self.model, information)
