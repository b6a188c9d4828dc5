"""One known measurement matrix per hypothesis: Proposition 3."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, stop_gradient, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared, adjoint, matmul, triangle_of
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.roots import lifted_vector
from sjde_jax._core.types import Array, ArrayLike, Gains, Scalar
from sjde_jax.models.gaussian import noise
from sjde_jax.models.gaussian.channel import Channel, dense_channel
from sjde_jax.models.gaussian.information import GaussianLaw
from sjde_jax.models.gaussian.limit import dense_limit
from sjde_jax.models.gaussian.low_rank import LEAST_HYPOTHESES, LEAST_READINGS, low_rank_source
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.models.gaussian.shapes import GaussianShapes, as_rows, as_vector
from sjde_jax.models.gaussian.statistics import MultiMatrixStatistics
from sjde_jax.models.information import Information, sample_law_of
from sjde_jax.models.posteriors import Source
from sjde_jax.models.shapes import shapes_of


@pytree
class MultiMatrixGaussian(GaussianModel):
    """y_t = matrices[j] x + w_t, with x ~ N(means[j], covs[j]) under H_j.

    Steps take no H, and the information is t.

    Args:
        matrices: [J, M, N].
        means: [J, N].
        covs: one entry per hypothesis: a scalar, a diagonal [N] or a matrix [N, N].
        noise_var: a scalar, one variance per reading [M], or a covariance [M, M].
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        is_complex: circular complex priors and noise. By default, whether a parameter is complex.
        offsets: [J, M], a known term in the readings under each hypothesis.
        cov_roots: [J, N, K], instead of `covs`: A_j with covariance A_j A_j'. Use it for a covariance too
            ill-conditioned for float32.

    Raises:
        InputError: if the shapes disagree, a covariance is not positive semidefinite, or the noise is not positive.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.MultiMatrixGaussian(matrices=[[[1], [1]], [[1], [-1]]], means=[2, 2], covs=0.5)
        >>> print(sj.decide(model, sj.Weights([1, 1]), model.statistics([[2.1, -1.8]])).decision)
        1
    """

    covs: Array | None
    matrices: Array
    offsets: Array
    cov_roots: Array | None
    _H_ndim = 0

    def __init__(
        self,
        matrices: Annotated[ArrayLike, "J M N"],
        means: Annotated[ArrayLike, "J N"],
        covs: Annotated[ArrayLike, "J N N"] | None = None,
        noise_var: ArrayLike = 1.0,
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        is_complex: bool | None = None,
        offsets: Annotated[ArrayLike, "J M"] | None = None,
        cov_roots: Annotated[ArrayLike, "J N K"] | None = None,
    ) -> None:
        self._set_means(means, fixed_estimates, is_complex, matrices, covs, noise_var, offsets, cov_roots)
        matrices = checks.as_numbers("matrices", matrices, allow_complex=self.is_complex)
        shape = (self.num_hypotheses, max(matrices.shape[-2], 1) if matrices.ndim > 1 else 1, self.num_params)
        checks.with_shape("matrices", matrices, shape, "one M x N matrix per hypothesis, with N as in means")
        if (covs is None) == (cov_roots is None):
            raise InputError("covs and cov_roots are two forms of the same thing. Give exactly one of them.")
        if cov_roots is not None:
            cov_roots = checks.as_numbers("cov_roots", cov_roots, allow_complex=self.is_complex)
            checks.with_shape(
                "cov_roots", cov_roots, (shape[0], shape[2], *cov_roots.shape[-1:]), "one N x K root each"
            )
        offsets = np.zeros(shape[:2]) if offsets is None else offsets
        offsets = checks.as_numbers("offsets", offsets, allow_complex=self.is_complex)
        checks.with_shape("offsets", offsets, shape[:2], "one per hypothesis and reading")
        assign(
            self,
            matrices=to_device(self._as_floats(matrices)),
            offsets=to_device(self._as_floats(offsets)),
            covs=None if covs is None else self._as_covs(covs),
            cov_roots=None if cov_roots is None else to_device(self._as_floats(cov_roots)),
            noise_var=noise.as_noise(noise_var, self.is_complex, shape[1]),
        )

    @property
    def num_readings(self) -> int:
        return self.matrices.shape[-2]

    @property
    def _is_diagonal(self) -> bool:
        return self.noise_var.ndim < 2

    @property
    def _signal_origin(self) -> Array:
        return stop_gradient(matmul(self.matrices[0], self._origin) + self.offsets[0])

    def _signal(self, hypothesis: Any, centred: Array) -> Array:
        matrices, offsets = self.matrices[hypothesis], self.offsets[hypothesis]
        changes, shifts = matrices - stop_gradient(self.matrices[0]), offsets - stop_gradient(self.offsets[0])
        return matmul(matrices, centred) + (matmul(changes, self._origin) + shifts)[..., None]

    def _signal_map(self) -> tuple[Array, Array]:
        return self.matrices, self._signal(slice(None), np.zeros((self.num_params, 1)))[..., 0]

    def _gains(self, H: Gains) -> Any:
        size = self.num_readings
        return np.ones(size) if self._is_diagonal else np.eye(size, dtype=self.means.dtype)

    def _prior_roots(self, continuous: bool) -> Any:
        return self.cov_roots if self.covs is None else super()._prior_roots(continuous)

    @property
    def _prior_covs(self) -> Array:
        return matmul(self.cov_roots, adjoint(self._prior_roots(False))) if self.covs is None else self.covs


@shapes_of.register(MultiMatrixGaussian)
class _MultiMatrixShapes(GaussianShapes):
    def as_H(self, name: str, H: Any, steps: int | None = None) -> None:
        if H is not None:
            raise InputError(f"{name} was given, but MultiMatrixGaussian holds its own matrices. Pass None.")

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, None]:
        self.as_H("H", H)
        y = as_vector("y", self._as_numbers("y", y))
        return self.model._as_floats(
            checks.with_shape("y", y, (self.model.num_readings,), "one reading per matrix row")
        ), None

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, None]:
        self.as_H("Hs", Hs)
        ys = as_rows("ys", self._as_numbers("ys", ys))
        checks.with_shape("ys", ys, (len(ys), self.model.num_readings), "one reading per step and matrix row")
        return self.model._as_floats(ys), None


@sample_law_of.register(MultiMatrixGaussian)
class _MultiMatrixLaw(GaussianLaw):
    model: MultiMatrixGaussian

    def given_for(self, Hs: ArrayLike | None) -> Information:
        raise InputError("MultiMatrixGaussian takes no H. Its information is the number of steps, t.")

    def checked(self, information: ArrayLike) -> Any:
        name, size = "information (t)", self.model.num_readings
        value = checks.as_numbers(
            name, information, allow_complex=self.model.is_complex and not self.model._is_diagonal
        )
        if not self.model._is_diagonal and value.shape == (size, size):
            return self.model._as_floats(checks.as_psd_matrix(name, value, size, allow_complex=self.model.is_complex))
        if not self.model._is_diagonal or value.shape != (size,):
            checks.with_shape(name, value, (), "the number of steps, or stats.information")
        return checks.as_floats(checks.non_negative(name, value))

    def of_steps(self, Hs: Gains, count: Scalar) -> Array:
        return self.of_repeats(None, count, 0)

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Array:
        one = self.model._whitened(self.model._gains(None), None)
        return self._scaled(one if self.model._is_diagonal else triangle_of(one), count)

    def prepared(self, information: Information) -> Array:
        return super().prepared(information) if information.ndim else self.of_steps(None, information)

    def lifted(self, information: Information) -> Array:
        if information.ndim:
            return super().lifted(information)
        one = self.of_steps(None, 1)
        per_step = (abs(one * self.model._signal_sizes())).max()
        return lifted_vector(information[None], per_step[None])[0] * one

    def _time_of(self, information: Information) -> Array:
        levels = information**2 if self.model._is_diagonal else abs_squared(information).sum(0)
        return namespace(levels).round((levels / self.no_statistics()._per_step).max())

    def no_statistics(self) -> MultiMatrixStatistics:
        one = self.model._whitened(self.model._gains(None), None)
        return MultiMatrixStatistics._empty(
            self.model._signal_origin,
            self.model._is_diagonal,
            has_gains=False,
            _matrices=self.model.matrices,
            _precisions=1 / self.model.noise_var
            if self.model.noise_var.ndim == 1
            else np.ones(self.model.num_readings),
            _per_step=one if self.model._is_diagonal else abs_squared(one).sum(0),
        )

    def _parts(self, G: Array, noiseless: bool) -> tuple[Array, Array, Array, Array]:
        means, G = self.model._centred_means, G[..., None, :] if self.model._is_diagonal else G[..., None, :, :]
        matrices, centres = (
            self.model._read(G, x) for x in (self.model.matrices, self.model._signal(slice(None), means[..., None]))
        )
        return matrices, self.model._prior_roots(noiseless), centres[..., 0], means

    def source(self, information: Information, means: bool) -> Source:
        is_large = self.model.num_hypotheses >= LEAST_HYPOTHESES and self.model.num_readings >= LEAST_READINGS
        is_plain = (
            not self.model.is_complex and self.model._pinned is None and information.ndim == 2 - self.model._is_diagonal
        )
        if is_large and is_plain and namespace(self, information) is np:
            matrices, roots, centres, prior_means = self._parts(information / self.model._deviation, False)
            if found := low_rank_source(matmul(matrices, roots), roots, centres, prior_means, means):
                return found
        return super().source(information, means)

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        parts = self._parts(G, noiseless)
        if not noiseless:
            return dense_channel(*parts, self.model._prior_covs)
        # Here the origin does not cancel, so its rounding counts.
        return dense_limit(*parts, matmul(abs(parts[0]), abs(self.model.means)[..., None]).max((0, 2)))

    @property
    def work_per_draw(self) -> float:
        return (
            self.model.num_hypotheses**2 * self.model.num_readings * (self.model.num_readings + self.model.num_params)
        )
