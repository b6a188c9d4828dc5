"""The model that `Binomial` and `Poisson` give for priors of two arms, and its parts."""

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Gains, Index, Key
from sjde_jax.models.counts.likelihood import CountValues
from sjde_jax.models.filtering import filter_of, simulator_of
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.loss import Loss, loss_of
from sjde_jax.models.sampling import Sampler, sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.sums import pair_law_of
from sjde_jax.models.traits import Traits, traits_of
from sjde_jax.models.two_arms.filtering import TwoArmFilter, TwoArmSimulator
from sjde_jax.models.two_arms.parameters import NORMALS_PER_PAIR, TwoArmParameters
from sjde_jax.models.two_arms.shapes import TwoArmShapes
from sjde_jax.models.two_arms.statistics import TwoArmLaw, TwoArmSummariser
from sjde_jax.models.two_arms.sums import TwoArmSums


@pytree
class TwoArms(TwoArmParameters):
    """Counts in two arms. x holds the two rates, and each step's y and H have two entries."""

    __init__ = TwoArmParameters.__init__

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        return jnp.asarray(self._drawn(hypothesis, jax.random.normal(key, (NORMALS_PER_PAIR, 1)))[:, 0])

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        H = jnp.asarray(shapes_of(self).as_H("H", H))
        return jnp.asarray(self._counts(H, jnp.asarray(x), jax.random.normal(key, (2,))))


class _TwoArmSampler(Sampler):
    def prior_centres(self) -> np.ndarray:
        apart = np.hstack([sampler_of(arm).prior_centres() for arm in self.model._arms])
        return np.where(np.array(self.model._are_segments)[:, None], to_host(self.model._ends).mean(1), apart)


@traits_of.register
def _traits(model: TwoArms) -> Traits:
    own = traits_of(model._arm)
    return own._replace(work_per_draw=8 * own.work_per_draw, floats_per_belief=4 * model.num_hypotheses)


@loss_of.register
def _loss(model: TwoArms) -> Loss:
    def of_an_error() -> float:
        return float((np.ptp(sampler_of(model).prior_centres(), 0) ** 2).sum())

    return Loss(fixed_estimates=model._pinned, of_an_error=of_an_error)


shapes_of.register(TwoArms, TwoArmShapes)
filter_of.register(TwoArms, TwoArmFilter.of)
summariser_of.register(TwoArms, TwoArmSummariser)
sampler_of.register(TwoArms, _TwoArmSampler)
simulator_of.register(TwoArms, lambda model, filter, H, most_steps: TwoArmSimulator(filter, most_steps > 1))
sample_law_of.register(TwoArms, TwoArmLaw)
fixed_values_of.register(TwoArms, CountValues)
pair_law_of.register(TwoArms, TwoArmSums)
