"""A count model in the engine: its filter, its simulator, and the terms of a plan's gradient."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace, trailing, vmap
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.seeds import fold, normals, stratified
from sjde_jax._core.summing import LONG_RUN, Total
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.counts import drawing
from sjde_jax.models.counts.formulas import total_deviance
from sjde_jax.models.counts.likelihood import CountHidden, CountLikelihood
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.filtering import FilterState, Strata
from sjde_jax.models.posteriors import Evidence, Moments, Pinned
from sjde_jax.models.score import Ended, frozen_estimate
from sjde_jax.models.sums import Sums

_OUTLIER_DEVIANCE = 200  # what 20 deviations would cost
_ROUNDING = 0.02  # of the failures' deviation, that a reading may lose
_SMOOTH_COUNT = 100  # from about which a count is as good as continuous
PRIOR_STEP = np.int32(-1)  # the steps' noise is numbered from 0


class Counted(NamedTuple):
    """The part of the state that depends on the readings."""

    total: Array
    has_outlier: Array | None
    lost: Array | None = None  # by rounding the total, in a long run


class Added(NamedTuple):
    """The factors of a step."""

    before: Array  # the exposure so far
    exposure: Array


@pytree
class CountFilter:
    """Its gains are the exposure of some steps together, and its reading is their sum."""

    model: CountParameters
    on_real_data: bool = static()
    is_compensated: bool = static()
    step_shape: ClassVar[tuple[int, ...]] = ()

    @classmethod
    def of(cls, model: CountParameters, max_time: int = 1, *, on_real_data: bool = False, **_: bool) -> "CountFilter":
        return cls(model, on_real_data, max_time > LONG_RUN)

    @property
    def _arm(self) -> CountParameters:
        return self.model

    @property
    def origin(self) -> Array:
        return self.model._zero[None]

    @property
    def pinned(self) -> Pinned | None:
        return self.model._centred_pinned

    def start(self, H: Gains) -> FilterState:
        xp = namespace(self)
        zero = xp.zeros((*self.step_shape, 1), self._arm.means.dtype)
        has_outlier = xp.zeros(1, bool) if self.on_real_data else None
        return FilterState(Total(zero, zero), Counted(zero, has_outlier, zero if self.is_compensated else None))

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> Array:
        xp = namespace(Hs, observed, count)
        if len(Hs) == 1:
            return (Hs[0] if observed is None else xp.where(observed[0], Hs[0], 0)) * count.astype(Hs.dtype)
        return xp.where(trailing(np.arange(len(Hs)), Hs.ndim - 1) < count, Hs, 0).sum(0)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Array:
        xp, origin = namespace(self, ys, Hs), self._arm._zero
        # The failures are the difference of two numbers, which the precision must hold whole.
        is_lost = origin * Hs[0] * np.finfo(ys.dtype).eps > 2 * xp.sqrt(xp.maximum((Hs[0] - ys[0]) * _ROUNDING**2, 1))
        count = xp.where(self._arm._is_possible(ys[0], Hs[0]) & ~is_lost, ys[0] - origin * Hs[0], np.nan)
        return count if observed is None else xp.where(observed[0], count, 0)

    def is_blank(self, Hs: Gains, observed: Array) -> Array:
        return (Hs[0] == 0) & ~observed[0]

    def strength(self, gains: Array) -> Array:
        return gains[None]

    def prepare(self, of_design: Total, gains: Array, for_many: bool) -> tuple[Total, Added]:
        return of_design.plus(gains), Added(of_design.value, gains)

    def update(self, factors: Added, of_readings: Counted, reading: Array) -> Counted:
        (total, lost), has_outlier = Total(of_readings.total, of_readings.lost).plus(reading), of_readings.has_outlier
        if has_outlier is not None:
            means = self.model._moments(total, factors.before + factors.exposure).means
            has_outlier = has_outlier | (self._misfits(reading, factors.exposure, means).min(0) > _OUTLIER_DEVIANCE)
        return Counted(total, has_outlier, lost)

    def _misfits(self, reading: Array, exposure: Array, means: Array) -> Array:
        """Under each hypothesis."""
        return total_deviance(self.model._outcomes(reading, exposure, means[:, 0]), exposure)

    def evidence(self, state: FilterState) -> Evidence:
        sums = Sums(state.of_readings.total, state.of_design.value, self.origin)
        moments = jax.tree.map(computed_once, self.model._moments(sums.total, sums.exposure))
        likelihood = CountLikelihood(sums.total[None], sums.exposure[None], self.origin, self.model._has_trials)
        has_outlier = state.of_readings.has_outlier
        return Evidence(moments, self.pinned, self.origin, has_outlier=has_outlier, sums=sums, likelihood=likelihood)

    def information(self, state: FilterState) -> Array:
        return state.of_design.value[..., None]

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        return 12 * self._arm.means.size + 16


@pytree
class CountSimulator:
    filter: CountFilter
    pools_steps: bool = static()

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> CountHidden:
        xp, model = namespace(self, seeds), self.filter.model
        seeds = xp.moveaxis(seeds, -1, 0)
        noise = normals(seeds, PRIOR_STEP, drawing.NORMALS_PER_X)
        xs = vmap(
            lambda j, own: drawing.from_prior(model, j, own),
            xp.arange(model.num_hypotheses),
            noise.swapaxes(0, 1),
            xp=xp,
        )
        return CountHidden(xs[None], seeds)

    def gains(self, Hs: Gains, count: Array) -> Array:
        return self.filter.gains(Hs, None, count)

    def read(
        self, hidden: CountHidden, gains: Array, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[CountHidden, Array]:
        return hidden, drawing.counts(self.filter.model, gains, hidden.x[0], normals(hidden.seeds, start, 1)[0])

    def predictor(
        self, hidden: CountHidden, factors: Added, known: Counted, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], Array]:
        """The draws are stratified in the count's own noise."""
        model, seeds = self.filter.model, fold(fold(hidden.seeds.T, -1 - start), hypothesis).T

        def draw(k: Array) -> Array:
            x = drawing.from_posterior(
                model, hypothesis, known.total, factors.before, normals(seeds, k, drawing.NORMALS_PER_X)
            )
            return drawing.counts(model, factors.exposure, x, to_normal(stratified(seeds, k, 2 * pairs)))

        return draw


@pytree
class CountScore:
    model: CountParameters
    memory = 0
    is_by_posterior = True

    @property
    def floats_per_path(self) -> int:
        return 8 * self.model.means.size

    def posterior_in(self, state: FilterState) -> Sums:
        return Sums(state.of_readings.total, state.of_design.value, None)

    def _losses(self, ended: Ended, moments: Moments) -> Array:
        estimate = frozen_estimate(ended, self.model._pinned) - self.model._zero
        return (ended.on_loss * stack(moments.expected_losses(estimate))).sum()

    def of_step(self, ended: Ended, y: Array, Hs: Gains, memory: PyTree) -> tuple[Array, Array]:
        """In a Poisson's exposure. A large count moves along with it, or the score's noise would grow as its root.

        The log evidence has the slopes -E[x] in the exposure and E[log x] in the sum. Written out, their large parts
        cancel before they are rounded.
        """
        if self.model._has_trials:
            return 0 * y, 0 * y
        sums, H = ended.posterior[:2], jnp.maximum(jnp.asarray(Hs[0]), 1e-30)
        speed, spread = jax.value_and_grad(lambda y: y / H * (1 - 1 / (1 + (y / _SMOOTH_COUNT) ** 2)))(y)
        _, means, variances = self.model._moments(*sums)
        rates = jnp.maximum(means[:, 0], 1e-15)
        surplus = y - H * rates
        log_ratio = jnp.log1p((surplus + 0.5) / (H * rates)) + variances / rates**2 / 2  # ψ(y + 1) - E[log H x]
        in_total, in_exposure = jax.grad(lambda sums: self._losses(ended, self.model._moments(*sums)))(sums)
        scores = surplus / H - jnp.where(y > 0, speed * log_ratio, 0) + spread
        slope = jax.lax.stop_gradient((ended.on_density * scores).sum() + in_exposure + speed * in_total)
        return slope * Hs[0], 0 * slope

    def of_prior(self, ended: Ended, sums: Array) -> Array:
        moments = self.model._moments(*ended.posterior[:2])
        return (ended.on_density * moments.log_evidence).sum() + self._losses(ended, moments)
