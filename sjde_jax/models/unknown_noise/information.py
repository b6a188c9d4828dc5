"""The fixed sample of `UnknownNoise`, whose information holds U and then the number of readings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, stop_gradient, to_device, to_host, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.gamma import NORMALS_PER_GAMMA
from sjde_jax._core.linalg import adjoint, diagonal, matmul, psd_root, safe_divide, safe_sqrt, triangle_of
from sjde_jax._core.pytree import replace
from sjde_jax._core.roots import as_root_of, lifted
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.gaussian.limit import dense_limit
from sjde_jax.models.gaussian.shapes import count_steps
from sjde_jax.models.gaussian.sources import many_source
from sjde_jax.models.information import Information, SampleLaw
from sjde_jax.models.posteriors import Source
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.unknown_noise.drawing import UnknownNoiseSource, scatter_of
from sjde_jax.models.unknown_noise.filtering import Reading, Regressors
from sjde_jax.models.unknown_noise.parameters import UnknownNoiseParameters
from sjde_jax.models.unknown_noise.regression import with_count
from sjde_jax.models.unknown_noise.statistics import UnknownNoiseStatistics, UnknownNoiseSummariser


class UnknownNoiseLaw(SampleLaw):
    model: UnknownNoiseParameters

    def checked(self, information: ArrayLike) -> Any:
        given, size = checks.as_numbers("information", information, allow_complex=True), self.model._num_columns + 1
        checks.with_shape("information", given, (size, size), "model.information(Hs), or stats.information")
        return self.model.gaussian_model._as_floats(
            checks.as_psd_matrix("information", given, size, allow_complex=self.model.is_complex)
        )

    def given_for(self, Hs: ArrayLike | None) -> Array:
        if not self.model.gaussian_model._H_ndim:
            return to_device(self._summed(None, np.int32(checks.as_count("Hs (here t)", Hs, least=0))))
        Hs = shapes_of(self.model).as_H("Hs", Hs, count_steps("Hs", Hs))
        return to_device(self._summed(Hs, np.int32(len(Hs))))

    def _rows(self, Hs: Gains, count: Scalar) -> tuple[Array, Array]:
        """The whitened gains of the first `count` steps, one below another, and how many readings they stand for."""
        gaussian, count = self.model.gaussian_model, namespace(count).asarray(count)
        if Hs is None:
            one = self.model._columns(gaussian._whitened(gaussian._gains(None), None) / gaussian._deviation)
            return trailing(safe_sqrt(1.0 * count), 2) * one, count * len(one)
        rows = self.model._columns(gaussian._whitened(Hs, None) / gaussian._deviation)
        is_kept = np.arange(Hs.shape[count.ndim]) < count[..., None]
        kept = namespace(rows, count).where(trailing(is_kept, 2), rows, 0)
        return kept.reshape(*count.shape, -1, rows.shape[-1]), count * rows.shape[-2]

    def as_given(self, root: Array) -> Array:
        return matmul(adjoint(root), root)

    def prepared(self, information: Information) -> Array:
        root = psd_root(stop_gradient(information), triangular=True)
        return root if is_concrete(information) else as_root_of(information, root, _units_of(information))

    def lifted(self, information: Information) -> Array:
        root, units = psd_root(stop_gradient(information), triangular=True), _units_of(information)
        return as_root_of(information, lifted(root, units), units)

    def of_steps(self, Hs: Gains, count: Scalar) -> Array:
        rows, readings = self._rows(Hs, count)
        return with_count(triangle_of(rows), readings)

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Array:
        one = self.of_steps(None if H is None else H[None], 1)
        return trailing(safe_sqrt(1.0 * namespace(count).asarray(count)), 2) * one

    def why_undetermined(self, information: Callable[[], Information]) -> str | None:
        return self.model._lack_in(UnknownNoiseSource.of(to_host(self.model), information()).triangle)

    def source(self, information: Information, means: bool) -> UnknownNoiseSource:
        return UnknownNoiseSource.of(self.model, information)

    def limit(self, information: Information | None) -> Source:
        """Unlimited data reveal σ, and whatever part of the signal the nuisance coordinates cannot mimic."""
        hypotheses, first = self.model._hypotheses(), len(self.model.nuisance)
        kalman = hypotheses.kalman
        if information is None and not self.model.gaussian_model._H_ndim:
            information = self.of_steps(None, 1)
        if information is None:
            root = np.eye(self.model._num_columns - first, dtype=kalman._dtype)
        else:
            root = hypotheses.signal_root(UnknownNoiseSource.of(self.model, information).triangle)[..., 0]
        centres = matmul(root, hypotheses.signal(kalman.prior_means[..., None]))[..., 0]
        channel = dense_limit(matmul(root, kalman.matrices), self.model._prior_roots(True), centres, kalman.prior_means)
        return many_source(replace(channel, pinned=self.model._pinned).for_draws(), True)

    @portable
    def _summed(self, Hs: Gains, count: Array) -> Array:
        """From the rows themselves, so that it has a derivative at any rank."""
        rows, readings = self._rows(Hs, count)
        return with_count(matmul(adjoint(rows), rows), (1.0 * readings) ** 2)

    def in_statistics(self, stats: UnknownNoiseStatistics) -> Array:
        return stats._triangle.information

    def draw_statistics(self, key: Key, hypothesis: Index, given: Information) -> tuple[Array, UnknownNoiseStatistics]:
        source, summariser = UnknownNoiseSource.of(self.model, self.prepared(given)), UnknownNoiseSummariser(self.model)
        noise = jax.random.normal(key, (source.num_normals + NORMALS_PER_GAMMA, 1))
        residual = scatter_of(source.triangle.freedom, source.hypotheses.half, noise[-NORMALS_PER_GAMMA:])
        x, fit = source.drawn(hypothesis, noise, residual)
        triangle, ys = source.triangle, safe_sqrt(source.triangle.weights.value) * fit.coefficients.value
        gains = Regressors(triangle.root, triangle.readings.value)
        return x[:, 0], summariser.filtered(summariser.filter, summariser.blank(), gains, Reading(ys, residual), 0)


def _units_of(information: Array) -> Array:
    return safe_divide(1, stop_gradient(diagonal(information).real)) ** 0.5
