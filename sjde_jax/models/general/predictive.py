"""The density of a general model's next reading, on fixed nodes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sjde_jax._core.types import Array
from sjde_jax.models.general.filtering import NodeFilter, OnNodes
from sjde_jax.models.predictive import Predictive
from sjde_jax.models.stepwise import Stack


class NodePredictive(Predictive):
    def updated(
        self, filter: NodeFilter, factors: Stack, of_readings: OnNodes, reading: Array
    ) -> tuple[OnNodes, Array]:
        """Each hypothesis's evidence is put back to 1 after every step, so that the next step's is its density."""
        after, grid = filter.update(factors, of_readings, reading), self.model._grid
        log_densities = grid.moments(after.log_likelihood).log_evidence
        own = jnp.asarray(log_densities)[
            np.repeat(np.arange(len(grid.parts)), [part.stop - part.start for part in grid.parts])
        ]
        return after._replace(log_likelihood=jnp.where(own == -np.inf, 0, after.log_likelihood - own)), log_densities

    def after_a_change(self, fresh: Any, quiet: Any) -> Any:
        return fresh and fresh._replace(past=quiet.past)
