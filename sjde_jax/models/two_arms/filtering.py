"""Two arms in the engine. The gains are each arm's exposure, [2, P], and the reading is each arm's sum."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, vmap
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.pytree import pytree
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.seeds import evenly_spread, fold, normals, stratified
from sjde_jax._core.types import Array, Gains, Seed
from sjde_jax.models.counts.filtering import PRIOR_STEP, Added, Counted, CountFilter, CountSimulator
from sjde_jax.models.counts.likelihood import CountHidden
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.filtering import FilterState, Strata
from sjde_jax.models.posteriors import Evidence, Pinned
from sjde_jax.models.sums import Sums
from sjde_jax.models.two_arms.parameters import NORMALS_PER_PAIR

_FLOATS_PER_SEGMENT = 160  # for the nodes of its quadrature


@pytree
class TwoArmFilter(CountFilter):
    model: Any
    step_shape = (2,)

    @property
    def _arm(self) -> CountParameters:
        return self.model._arm

    @property
    def origin(self) -> Array:
        return np.zeros(2, self._arm.means.dtype)

    @property
    def pinned(self) -> Pinned | None:
        return self.model._pinned

    def is_blank(self, Hs: Gains, observed: Array) -> Any:
        return super().is_blank(Hs, observed).any(0)

    def strength(self, gains: Array) -> Array:
        return gains

    def _misfits(self, reading: Array, exposure: Array, means: Array) -> Array:
        return -self.model._likelihood(reading, exposure).at(means.swapaxes(0, 1))

    def evidence(self, state: FilterState) -> Evidence:
        sums = Sums(state.of_readings.total, state.of_design.value, None)
        return Evidence(
            jax.tree.map(computed_once, self.model._moments(sums.total, sums.exposure)),
            self.pinned,
            self.origin,
            has_outlier=state.of_readings.has_outlier,
            sums=sums,
            likelihood=self.model._likelihood(sums.total, sums.exposure),
        )

    def information(self, state: FilterState) -> Array:
        return state.of_design.value.T

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        return _FLOATS_PER_SEGMENT * sum(self.model._are_segments) + 2 * super().floats_per_path(H, shares_design)


@pytree
class TwoArmSimulator(CountSimulator):
    filter: TwoArmFilter

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> CountHidden:
        xp, model = namespace(self, seeds), self.filter.model
        seeds = xp.moveaxis(seeds, -1, 0)
        noise = xp.concatenate([to_normal(evenly_spread(*strata, 1)), normals(seeds, PRIOR_STEP, NORMALS_PER_PAIR - 1)])
        xs = vmap(model._drawn, xp.arange(model.num_hypotheses), noise.swapaxes(0, 1), xp=xp)
        return CountHidden(xs.swapaxes(0, 1), seeds)

    def read(
        self, hidden: CountHidden, gains: Array, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[CountHidden, Array]:
        return hidden, self.filter.model._counts(gains, hidden.x, normals(hidden.seeds, start, 2))

    def predictor(
        self, hidden: CountHidden, factors: Added, known: Counted, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], Array]:
        """The draws are stratified in the difference of the counts' own noise."""
        model, seeds = self.filter.model, fold(fold(hidden.seeds.T, -1 - start), hypothesis).T

        def draw(k: Array) -> Array:
            noise, apart = normals(seeds, k, NORMALS_PER_PAIR + 1), to_normal(stratified(seeds, k, 2 * pairs))
            x = model._drawn(hypothesis, noise[1:], (known.total, factors.before))
            own = 0.5**0.5 * namespace(noise).stack([noise[0] - apart, noise[0] + apart])
            return model._counts(factors.exposure, x, own)

        return draw
