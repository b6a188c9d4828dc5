"""The filter of a general model on fixed nodes. Unlike one that keeps the steps, its work does not grow with time."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sjde_jax._core.arrays import select, take
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.belief import Evidence
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.general.observation import Past
from sjde_jax.models.history import GeneralStatistics
from sjde_jax.models.stepwise import HistoryFilter, Stack

if TYPE_CHECKING:
    from sjde_jax.models.general.model import GeneralModel


class OnNodes(NamedTuple):
    log_likelihood: Array  # [K]
    past: Past | None
    has_outlier: Array | None


@pytree
class NodeFilter(HistoryFilter):
    model: "GeneralModel"

    def start(self, H: Gains) -> FilterState:
        return self._blank(self.model._blank_memory(H))

    def resumed(self, stats: GeneralStatistics) -> FilterState:
        return self._blank(None) if stats._ys is None else self.start(stats._steps.at(0))

    def _blank(self, past: Past | None) -> FilterState:
        zeros, has_outlier = jnp.zeros(len(self.model._grid.log_weights)), jnp.asarray(False) if self.watches else None
        return FilterState(None, with_paths_axis(OnNodes(zeros, past, has_outlier)))

    def update(self, factors: Stack, of_readings: OnNodes, reading: Array) -> OnNodes:  # type: ignore[override]
        ys, (Hs, steps) = jax.tree.map(jnp.asarray, (reading, factors))
        state = of_readings._replace(past=of_readings.past or self._first_past(Hs))

        def add(k: Array | int, state: OnNodes) -> OnNodes:
            is_read = (k < steps) & ~jnp.isnan(ys[k]).reshape(-1, ys.shape[-1]).all(0)
            return select(is_read, self._after(state, ys[k], take(Hs, k)), state)

        first = add(0, state)  # which gives each path its own state
        return first if len(ys) == 1 else lax.fori_loop(jnp.int32(1), steps.max(), add, first)

    def _first_past(self, Hs: Gains) -> Past | None:
        return with_paths_axis(self.model._blank_memory(None if Hs is None else Hs[0, ..., 0]))

    def _after(self, state: OnNodes, y: jax.Array, H: Gains) -> OnNodes:
        (before, past, has_outlier), model, grid = state, self.model, self.model._grid
        nodes, y = jnp.asarray(grid.x, float), computed_once(y) if y.dtype.kind == "f" else y

        def at_node(x: jax.Array) -> jax.Array:
            return path_by_path(functools.partial(model._observation.of_step, x=x), y, H, past)

        def is_outlier(y: jax.Array, H: Gains, past: Past | None, fits: jax.Array) -> jax.Array:
            return model._is_outlier(model._observation.shortfall(model._key, H, past, nodes, fits), y)

        added = jax.vmap(at_node, 1)(nodes)
        if has_outlier is not None:
            logs = grid.log_posterior(before)
            has_outlier = has_outlier | path_by_path(is_outlier, y, H, past, added + logs - logs.max(0))
        return OnNodes(before + added, past and path_by_path(Past.after, past, y, H), has_outlier)

    def evidence(self, state: FilterState) -> Evidence:
        model, (log_likelihood, _, has_outlier) = self.model, state.of_readings
        posteriors = model._on_nodes(jnp.asarray(log_likelihood))
        return Evidence(posteriors, self.pinned, jnp.zeros(model.num_params), has_outlier=has_outlier)

    def draw(self, known: OnNodes, hypothesis: Array, levels: Array) -> Array:
        grid = self.model._grid
        return jnp.stack([grid.quantiles(known.log_likelihood, j, levels) for j in range(len(grid.parts))])[hypothesis]

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        return len(self.model._grid.log_weights) * (1 + self.model._reading(H).size)
