"""What each option of a menu would tell a general model on fixed nodes.

Each option gets a few outcomes: all that it has, or else quantiles of what it reads under the priors. The user's
likelihood gives their chances at every node, once. A forecast is then a product of that table with the posteriors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from sjde_jax._core.arrays import namespace, rounded
from sjde_jax._core.compiling import compiled
from sjde_jax._core.linalg import computed_once, matmul
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecast
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.posteriors import Posteriors

# Stored plans depend on these.
_DRAWS, _MOST_OUTCOMES = 256, 12
_LEAST_CHANCE = 1e-12


@pytree
class NodeForecaster:
    model: GeneralParameters
    chances: Array  # [outcomes, K, nodes]

    @classmethod
    def of(cls, model: GeneralParameters, options: np.ndarray) -> "NodeForecaster":
        grid, options = model._grid, rounded(options)
        weights = np.exp(grid.log_weights) / len(grid.parts)
        xs = grid.x[:, np.searchsorted(weights.cumsum()[:-1], (np.arange(_DRAWS) + 0.5) / _DRAWS)]
        outcomes, is_real, is_listed = map(
            np.array, zip(*map(_outcomes, _draws(model, options, rounded(xs))), strict=True)
        )
        outcomes, is_real = (x[:, : is_real.sum(1).max()] for x in (outcomes, is_real))
        logs = np.array(_log_likelihoods(model, options, outcomes, rounded(grid.x)), float).swapaxes(0, 1)
        logs = np.where(is_real.T[..., None] & ~np.isnan(logs), logs, -np.inf)
        # A quantile stands for all the readings around it, which are many where they are unlikely.
        logs -= np.where(is_listed[:, None], 0, special.logsumexp(logs, -1, weights, keepdims=True))
        return cls(model, special.softmax(np.nan_to_num(logs, nan=-1e30, neginf=-1e30), 0).clip(_LEAST_CHANCE))

    @property
    def floats_per_path(self) -> int:
        return self.chances[..., 0].size * self.model.num_hypotheses * (1 + self.model.num_params)

    def forecast(self, state: FilterState, posteriors: Posteriors, with_drops: bool) -> Forecast:
        grid, log_likelihood, xp = self.model._grid, state.of_readings.log_likelihood, namespace(self, state)
        roots, drops = [], []
        for j, part in enumerate(grid.parts):
            weights, table = grid.weights(log_likelihood, j)[0], self.chances[..., part]
            weights = computed_once(weights / weights.sum(0))

            def averaged(values: Array, table: Array = table) -> Array:
                return matmul(table.reshape(-1, len(values)), values).reshape(*table.shape[:2], -1)

            roots.append(xp.sqrt(chances := averaged(weights)))
            if with_drops:
                nodes = grid.x[:, part, None].astype(weights.dtype)
                shifts = [averaged(weights * (x - mean)) for x, mean in zip(nodes, posteriors.means[j], strict=True)]
                drops.append(sum(xp.unstack(sum(shift * shift for shift in shifts) / chances)))
        return Forecast(xp.stack(roots), xp.stack(drops) if with_drops else None)

    def distance(self, first: Array, second: Array) -> Array:
        """From Hellinger's, which keeps its digits when they are close."""
        xp = namespace(first, second)
        squares = sum(xp.unstack((first - second) ** 2, axis=-3))
        return -xp.log1p(-xp.minimum(squares / 2, 0.999))


def _outcomes(draws: Array) -> tuple[np.ndarray, np.ndarray, bool]:
    """Padded, with which are real; and whether they are all that was drawn."""
    draws = np.asarray(draws)
    flat = draws.reshape(len(draws), -1)
    distinct = np.unique(flat, axis=0, return_index=True)[1]
    if len(distinct) <= _MOST_OUTCOMES:
        return draws[np.resize(distinct, _MOST_OUTCOMES)], np.arange(_MOST_OUTCOMES) < len(distinct), True
    ranks = ((np.arange(_MOST_OUTCOMES) + 0.5) * len(draws) / _MOST_OUTCOMES).astype(int)
    return draws[np.argsort(flat.real.sum(1))[ranks]], np.ones(_MOST_OUTCOMES, bool), False


@compiled
def _draws(model: GeneralParameters, options: jax.Array, xs: jax.Array) -> jax.Array:
    """[K, draws, ...]."""
    keys = jax.random.split(model._key, xs.shape[1])
    return jax.vmap(lambda H: jax.vmap(lambda key, x: model.sample_reading(key, 0, x, H), (0, 1))(keys, xs))(options)


@compiled
def _log_likelihoods(model: GeneralParameters, options: jax.Array, outcomes: jax.Array, nodes: jax.Array) -> jax.Array:
    """[K, outcomes, nodes]."""

    def of_option(H: jax.Array, ys: jax.Array) -> jax.Array:
        return jax.vmap(
            lambda y: model._observation.of_particles(jnp.asarray(y), H, model._observation.blank_past(H), nodes)
        )(ys)

    return jax.vmap(of_option)(options, outcomes)
