"""Simulated data, for trials and for the cost. The posteriors do not depend on σ or on the nuisance coordinates, so
these are drawn at 1 and at 0."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from sjde_jax._core.arrays import cond, namespace
from sjde_jax._core.gamma import NORMALS_PER_GAMMA, log_gamma, weighted_gamma
from sjde_jax._core.linalg import computed_once, matmul, safe_divide, safe_sqrt
from sjde_jax._core.paths import for_each_path, product, with_paths_axis
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.seeds import fold, normals, stratified
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, Gains, Index, Scalar, Seed
from sjde_jax.models.filtering import Strata
from sjde_jax.models.gaussian.simulator import GaussianHidden, GaussianSimulator
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.posteriors import Draws, Pinned
from sjde_jax.models.unknown_noise.filtering import Factors, Reading, Regressors, UnknownNoiseFilter
from sjde_jax.models.unknown_noise.parameters import UnknownNoiseParameters
from sjde_jax.models.unknown_noise.posterior import Hypotheses, View
from sjde_jax.models.unknown_noise.regression import LeastSquares, Triangle, parts_of


def scatter_of(freedom: Array, half: float, noise: Array) -> Array:
    """The sum of so many squares of unit noise, which may be none."""
    xp = namespace(freedom, noise)
    return xp.where(freedom > 0.5, xp.exp(log_gamma(half * xp.maximum(freedom, 1), noise)) / half, 0)


def _triangle_of(root: Array, count: Array) -> Triangle:
    """For a root [C, C, P] of any rank."""
    return Triangle.blank(len(root), root.dtype, namespace(root)).after(root, count)[0]


@pytree
class UnknownNoiseSimulator:
    filter: UnknownNoiseFilter
    of_priors: GaussianSimulator
    pools_steps: bool = static()

    @classmethod
    def of(cls, filter: UnknownNoiseFilter, pools_steps: bool) -> "UnknownNoiseSimulator":
        own = GaussianSimulator.of(filter.whitener, False)
        return cls(
            filter, replace(own, filter=filter.hypotheses.kalman, roots=filter.model._prior_roots(True)), pools_steps
        )

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> GaussianHidden:
        return self.of_priors.draw(seeds, strata, H)

    def gains(self, Hs: Gains, count: Array) -> Regressors:
        """The mean of repeated steps is one step, and other steps are factored."""
        xp, model = namespace(self, Hs, count), self.filter.model
        if Hs is None or len(Hs) == 1:
            rows, readings, _ = self.filter.gains(Hs, None, count)
            steps = count.astype(readings.dtype)
            return Regressors(rows * steps**0.5, readings * steps)
        information = sample_law_of(model).of_steps(xp.moveaxis(Hs, -1, 0), xp.broadcast_to(count, Hs.shape[-1:]))
        triangle = _triangle_of(*parts_of(information))
        return Regressors(triangle.root, triangle.readings.value, triangle.weights.value > 0)

    def read(
        self, hidden: GaussianHidden, gains: Regressors, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[GaussianHidden, Reading]:
        rows = gains.rows[:, len(self.filter.model.nuisance) :]
        return hidden, self._with_noise(product(rows, cast(Array, hidden.signal)), gains, hidden.seeds, start)

    def _with_noise(self, signal: Array, gains: Regressors, seeds: Array, step: Scalar, sign: Scalar = 1) -> Reading:
        model, xp = self.filter.model, namespace(signal, gains)
        is_read = np.ones((len(signal), 1), bool) if gains.is_read is None else gains.is_read
        ys = computed_once(xp.where(is_read, signal + sign * normals(seeds, step, len(signal), model.is_complex), 0))
        freedom = gains.readings - is_read.sum(0).astype(gains.readings.dtype)

        def scatter() -> Array:
            noise = normals(fold(seeds.T, 0).T, step, NORMALS_PER_GAMMA)
            return scatter_of(freedom, self.filter.hypotheses.half, noise).astype(freedom.dtype)

        if not self.pools_steps:
            return Reading(ys)
        return Reading(ys, cond((freedom > 0.5).any(), scatter, lambda: xp.zeros(ys.shape[1], freedom.dtype)))

    def predictor(
        self, hidden: GaussianHidden, factors: Factors, known: LeastSquares, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], Reading]:
        """Until the posterior is proper, the draws are from the path's own x, which keeps a bound true."""
        xp, hypotheses, (_, regressors, triangle) = namespace(hidden), self.filter.hypotheses, factors
        view, first, is_complex = hypotheses.view(triangle), len(hypotheses.nuisance), self.filter.model.is_complex
        scaled, seeds = hypotheses.scaled(triangle, view, known), fold(fold(hidden.seeds.T, -1 - start), hypothesis)
        precision, roots = jax.tree.map(lambda x: x[hypothesis], scaled.precision), xp.asarray(view.roots)[hypothesis]

        def draw(k: Array) -> Reading:
            sign, pair = 1 - 2 * (k % 2), fold(seeds, k // 2).T
            u = precision.quantile(stratified(seeds.T, k, 2 * pairs).astype(scaled.unit.dtype) * 2.0**-32)
            noise = sign * normals(pair, np.int32(-1), first + roots.shape[1], is_complex)
            x = xp.asarray(view.means)[hypothesis] + u * scaled.slopes[hypothesis] + product(roots, noise[first:])
            signal, deviation = hypotheses.signal(x, hypothesis), scaled.unit[hypothesis] / u
            blur = safe_divide(noise[:first], safe_sqrt(triangle.weights.value[:first]))
            nuisance = hypotheses.nuisance_given(triangle, signal, known.coefficients.value[:first] / deviation + blur)
            drawn = xp.concatenate([*(value[None] for value in nuisance), signal])
            columns = xp.where(scaled.is_determined, drawn, xp.concatenate([0 * drawn[:first], hidden.signal]))
            deviation = xp.where(scaled.is_determined, deviation, 1)
            ys, scatter = self._with_noise(product(regressors.rows, columns), regressors, pair, np.int32(0), sign)
            return Reading(deviation * ys, deviation**2 * scatter)

        return draw


@pytree
class UnknownNoiseSource:
    hypotheses: Hypotheses
    roots: Array  # of the priors
    pinned: Pinned | None
    triangle: Triangle
    view: View
    signs, is_weighted = (1,), True

    @classmethod
    def of(cls, model: UnknownNoiseParameters, information: Array) -> "UnknownNoiseSource":
        """Any first axis of the information runs over paths of H, and every leaf then has it."""
        xp, hypotheses, lead = namespace(model, information), model._hypotheses(), information.shape[:-2]
        triangle = _triangle_of(*parts_of(information.reshape(-1, *information.shape[-2:])))
        shared = hypotheses, model._prior_roots(True), model._pinned
        own = triangle, hypotheses.view(triangle, for_many=not lead)
        if lead:
            shared = jax.tree.map(lambda x: xp.broadcast_to(x, lead + x.shape), shared)
            own = with_paths_axis(jax.tree.map(lambda x: xp.moveaxis(x, -1, 0), for_each_path(own, *lead)))
        return cls(*shared, *own)

    @property
    def num_hypotheses(self) -> int:
        return self.roots.shape[-3]

    num_densities = num_hypotheses

    @property
    def _num_gaussians(self) -> int:
        """In x and in z."""
        return self.roots.shape[-1] + self.view.expected.shape[-2]

    @property
    def num_normals(self) -> int:
        return (1 + (self.roots.dtype.kind == "c")) * self._num_gaussians + 1

    @property
    def floats_per_draw(self) -> int:
        return 2 * self.num_normals + self.num_hypotheses * (4 * self._num_gaussians + 32)

    def drawn(self, density: Index, noise: Array, residual: Array) -> tuple[Array, LeastSquares]:
        """With the x behind it."""
        xp, hypotheses, triangle, size = namespace(self, noise), self.hypotheses, self.triangle, self._num_gaussians
        unit = 0.5**0.5 * (noise[:size] + 1j * noise[size : 2 * size]) if self.roots.dtype.kind == "c" else noise[:size]
        first, spread = len(hypotheses.nuisance), self.roots.shape[-1]
        x = xp.asarray(hypotheses.kalman.prior_means)[density][:, None]
        x = x + matmul(xp.asarray(self.roots)[density], unit[:spread])
        z = product(hypotheses.signal_root(triangle), hypotheses.signal(x, density)) + unit[spread:]
        coefficients = safe_divide(z, safe_sqrt(triangle.weights.value[first:]))
        coefficients = xp.concatenate([xp.zeros((first, z.shape[1]), z.dtype), coefficients])
        return x, LeastSquares(Total(coefficients, None), Total(residual, None), None, None)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        xp, hypotheses, freedom = namespace(self, noise), self.hypotheses, self.triangle.freedom
        gamma, weight = weighted_gamma(hypotheses.half * xp.maximum(freedom, 1), noise[-1])
        scaled = hypotheses.scaled(self.triangle, self.view, self.drawn(density, noise, gamma / hypotheses.half)[1])
        return Draws(
            hypotheses.moments(self.view, scaled), self.pinned, computed_once(xp.where(freedom > 0, weight, 1))
        )
