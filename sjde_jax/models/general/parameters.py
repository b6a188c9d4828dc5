"""What a general model holds: its priors, its observation, its loss, and how its posteriors are found."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from sjde_jax._core.closures import hoisted
from sjde_jax._core.derivatives import traced_leaves
from sjde_jax._core.pytree import Opaque, pytree, static
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import Gains, Index, PyTree
from sjde_jax.models.base import BuiltInModel
from sjde_jax.models.general.observation import Observation
from sjde_jax.models.general.priors import OneOf, Prior
from sjde_jax.models.general.quadrature import USUAL_RESOLUTION, Grid, PriorGrids
from sjde_jax.models.posteriors import Pinned
from sjde_jax.models.variants import SAMPLED

# A loss other than the squared error is averaged over quantiles. Evenly spread ones do the work of many more random
# particles.
_QUANTILES = {1: 32, 2: 128}


@pytree
class GeneralParameters(BuiltInModel):
    _pinned: Pinned | None
    _parts: Opaque = static()  # the priors, the observation, the loss and the grids
    _resolution: int | None = static()  # of fixed nodes; SAMPLED; or None for nodes, with particles where they fail
    num_particles: int = static()
    num_moves: int = static()
    max_steps: int = static()
    seed: int = static()
    H_shape: tuple[int, ...] | None = static()

    @property
    def _priors(self) -> list[Prior]:
        return self._parts.value[0]

    @property
    def _observation(self) -> Observation:
        return self._parts.value[1]

    @property
    def _loss(self) -> Callable[[Array, Array], Array]:
        return self._parts.value[2]

    @property
    def _grids(self) -> PriorGrids:
        return self._parts.value[3]

    @property
    def _grid(self) -> Grid:
        return self._grids.at(USUAL_RESOLUTION if self._resolution is None else self._resolution)

    @property
    def _has_fixed_nodes(self) -> bool:
        return self._resolution not in (None, SAMPLED)

    @property
    def _cloud_size(self) -> int:
        return _QUANTILES[self.num_params] if self._has_fixed_nodes else self.num_particles

    @property
    def _key(self) -> Array:
        """The same whatever JAX's default generator is, since the rule must not change with it."""
        return jax.random.key(self.seed, impl="threefry2x32")

    @property
    def num_hypotheses(self) -> int:
        return len(self._priors)

    @property
    def num_params(self) -> int:
        return self._priors[0].size

    def sample_prior(self, key: Array, hypothesis: Index) -> Array:
        return OneOf(self._priors, jnp.asarray(hypothesis)).sample(key, 1)[0]

    def sample_reading(self, key: Array, hypothesis: Index, x: Array, H: Gains) -> Array:
        return self._observation.observe(key, x, H, self._observation.blank_past(H))[0]

    def _closed_over(self, H: Gains) -> list[PyTree]:
        priors, observation, loss, _ = self._parts.value

        def everything(key: Array, H: Gains) -> PyTree:
            x, past = self.sample_prior(key, 0), observation.blank_past(H)
            log_likelihood = observation.of_step(observation.observe(key, x, H, past)[0], H, past, x)
            return log_likelihood, [prior.log_prob(x) for prior in priors], loss(x, x)

        return traced_leaves(hoisted(Partial(everything), ANY_KEY, H))
