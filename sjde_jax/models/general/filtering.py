"""The filter of a general model on fixed nodes. Unlike one that keeps the steps, its work does not grow with time."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from sjde_jax._core.arrays import select
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import fold, stratified
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.general.inference import GeneralSummariser, is_outlier
from sjde_jax.models.general.observation import Past
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.history import GeneralStatistics
from sjde_jax.models.posteriors import Evidence
from sjde_jax.models.stepwise import RecursiveFilter, Stack, StepwiseHidden, StepwiseSimulator


class OnNodes(NamedTuple):
    log_likelihood: Array  # [K]
    past: Past | None
    has_outlier: Array | None


@pytree
class NodeFilter(RecursiveFilter):
    model: GeneralParameters
    on_real_data: bool = static()

    def start(self, H: Gains) -> FilterState:
        return self._blank(self.model._observation.blank_past(H))

    def resumed(self, stats: GeneralStatistics) -> FilterState:
        return self._blank(None) if stats._ys is None else self.start(stats._steps.at(0))

    def _blank(self, past: Past | None) -> FilterState:
        zeros, has_outlier = (
            jnp.zeros(len(self.model._grid.log_weights)),
            jnp.asarray(False) if self.on_real_data else None,
        )
        return FilterState(None, with_paths_axis(OnNodes(zeros, past, has_outlier)))

    def update(self, factors: Stack, of_readings: OnNodes, reading: Array) -> OnNodes:
        H = None if factors.Hs is None else jnp.asarray(factors.Hs)[0, ..., 0]
        past = of_readings.past or with_paths_axis(self.model._observation.blank_past(H))  # once its shape is known
        return super().update(factors, of_readings._replace(past=past), reading)

    def after(self, state: OnNodes, y: jax.Array, H: Gains, is_missing: jax.Array) -> OnNodes:
        (before, past, has_outlier), model, grid = state, self.model, self.model._grid
        nodes, y = jnp.asarray(grid.x, float), computed_once(y) if y.dtype.kind == "f" else y

        def at_node(x: jax.Array) -> jax.Array:
            return path_by_path(functools.partial(model._observation.of_step, x=x), y, H, past)

        def is_unexplained(y: jax.Array, H: Gains, past: Past | None, fits: jax.Array) -> jax.Array:
            return is_outlier(model._observation.shortfall(model._key, H, past, nodes, fits), y)

        added = jax.vmap(at_node, 1)(nodes)
        if has_outlier is not None:
            logs = grid.log_posterior(before)
            has_outlier = has_outlier | path_by_path(is_unexplained, y, H, past, added + logs - logs.max(0))
        return select(
            is_missing, state, OnNodes(before + added, past and path_by_path(Past.after, past, y, H), has_outlier)
        )

    def evidence(self, state: FilterState) -> Evidence:
        posteriors = GeneralSummariser(self.model).on_nodes(jnp.asarray(state.of_readings.log_likelihood))
        return Evidence(posteriors, self.pinned, self.origin, has_outlier=state.of_readings.has_outlier)

    def information(self, state: FilterState) -> None:
        """A rule that asks for it is given a filter that keeps the steps."""

    def draw(self, known: OnNodes, hypothesis: Array, probs: Array) -> Array:
        grid = self.model._grid
        return jnp.stack([grid.quantiles(known.log_likelihood, j, probs) for j in range(len(grid.parts))])[hypothesis]

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        return len(self.model._grid.log_weights) * (1 + self.model._observation.reading(H).size)


@pytree
class NodeSimulator(StepwiseSimulator):
    def predictor(
        self, hidden: StepwiseHidden, factors: Stack, known: OnNodes, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], Array]:
        """The draws are stratified in x."""
        seeds = fold(fold(hidden.seeds.T, -1 - start), hypothesis)

        def draw(k: Array) -> Array:
            x = cast(NodeFilter, self.filter).draw(known, hypothesis, stratified(seeds.T, k, 2 * pairs) * 2.0**-32)
            drawn = StepwiseHidden(x, hypothesis + 0 * hidden.hypothesis, fold(seeds, k).T, hidden.memory)
            return self.read(drawn, factors, (factors.Hs, factors.Hs), start, factors.steps)[1]

        return draw
