"""A Gaussian model as a regression, whose columns are the nuisance coordinates and then the signal."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, stop_gradient, to_device, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.linalg import adjoint, diagonal, matmul, psd_root, safe_divide, safe_sqrt, squared_norm, triangle_of
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.roots import as_root_of, lifted
from sjde_jax._core.types import Array, ArrayLike, Gains, Scalar
from sjde_jax.models.base import Model, Traits
from sjde_jax.models.belief import Pinned
from sjde_jax.models.gaussian import steps
from sjde_jax.models.gaussian.kalman import KalmanFilter
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.models.history import Information
from sjde_jax.models.unknown_noise.posterior import Hypotheses


@pytree
class Regression(Model):
    """The priors, the gains and the information of `UnknownNoise`."""

    gaussian_model: GaussianModel
    nuisance: tuple[int, ...] = static()
    __needs_jax__ = False

    @property
    def num_hypotheses(self) -> int:
        return self.gaussian_model.num_hypotheses

    @property
    def num_params(self) -> int:
        return self.gaussian_model.num_params

    @property
    def is_complex(self) -> bool:
        return self.gaussian_model.is_complex

    @property
    def H_shape(self) -> tuple[int, ...] | None:
        return self.gaussian_model.H_shape

    @property
    def _traits(self) -> Traits:
        traits, count, size = self.gaussian_model._traits, self.num_hypotheses, self._num_columns
        work = 4 * count**2 * (size * (size + self.num_params) + 2**7)
        return traits._replace(work_per_draw=work, has_linear_filter=False, nuisance=self.nuisance)

    @property
    def _of_interest(self) -> np.ndarray:
        return ~np.isin(np.arange(self.num_params), self.nuisance)

    @property
    def _num_columns(self) -> int:
        gaussian = self.gaussian_model
        return self.num_params if gaussian._H_ndim else len(self.nuisance) + gaussian.num_readings

    def _columns(self, gains: Array) -> Array:
        """[..., M, C], from the Gaussian model's whitened gains."""
        xp, gaussian, nuisance = namespace(self, gains), self.gaussian_model, np.array(self.nuisance, int)
        if gaussian._is_diagonal:
            gains = gains[..., None] * np.eye(gains.shape[-1], dtype=gains.real.dtype)
        gains = gains.astype(np.result_type(gains.dtype, gaussian.means.dtype))
        if gaussian._H_ndim:
            return gains[..., np.r_[nuisance, np.flatnonzero(self._of_interest)]]
        return xp.concatenate([matmul(gains, gaussian.matrices[0][:, nuisance]), gains], -1)

    @property
    def _prior_means(self) -> Array:
        return self._of_interest * (self.gaussian_model._centred_means + self.gaussian_model._origin)

    def _prior_roots(self, continuous: bool) -> Array:
        roots = self.gaussian_model._prior_roots(continuous)
        roots = roots[..., None] * np.eye(self.num_params, dtype=roots.dtype) if roots.ndim == 2 else roots
        return (self._of_interest[:, None] * roots).astype(self._prior_means.dtype)

    def _hypotheses(self) -> Hypotheses:
        gaussian, means = self.gaussian_model, self._prior_means
        if gaussian._H_ndim:
            selection = np.eye(self.num_params, dtype=means.dtype)[self._of_interest]
            matrices = namespace(self).broadcast_to(selection, (len(means), *selection.shape))
            offsets = 0 * matrices[..., 0]
        else:
            matrices, offsets = gaussian.matrices, gaussian.offsets
        parts = gaussian, self._prior_roots(False), means, None, matrices, offsets, offsets.real, None
        return Hypotheses(KalmanFilter(*parts, False, False, False), self.nuisance)

    @property
    def _pinned(self) -> Pinned | None:
        pinned = self.gaussian_model._pinned
        return pinned and pinned._replace(values=self._of_interest[None] * pinned.values)

    @property
    def _loss(self) -> Callable[[Array, Array], Array]:
        return lambda estimate, x: squared_norm((estimate - x)[self._of_interest])

    # Checking arguments

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        return self.gaussian_model._check_H(name, H, steps)

    def _is_stacked(self, design: Array) -> bool:
        return self.gaussian_model._is_stacked(design)

    def _check_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        return self.gaussian_model._check_step(y, H)

    def _check_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        return self.gaussian_model._check_series(ys, Hs)

    def _check_information(self, information: ArrayLike) -> Any:
        given, size = checks.as_numbers("information", information, allow_complex=True), self._num_columns + 1
        checks.with_shape("information", given, (size, size), "model.information(Hs), or stats.information")
        return self.gaussian_model._as_floats(
            checks.as_psd_matrix("information", given, size, allow_complex=self.is_complex)
        )

    # Information

    def information(self, Hs: Annotated[ArrayLike, "T M N"] | int | None) -> Array:
        """What `optimal_cost` needs to know of the steps H_1..H_t. For a model that takes no H, give t."""
        if not self.gaussian_model._H_ndim:
            return to_device(_summed_information(self, None, np.int32(checks.as_count("Hs (here t)", Hs, least=0))))
        Hs = self._check_H("Hs", Hs, steps.count("Hs", Hs))
        return to_device(_summed_information(self, Hs, np.int32(len(Hs))))

    def _rows(self, Hs: Gains, count: Scalar) -> tuple[Array, Array]:
        """The whitened gains of the first `count` steps, one below another, and how many readings they stand for."""
        gaussian, count = self.gaussian_model, namespace(count).asarray(count)
        if Hs is None:
            one = self._columns(gaussian._whitened(gaussian._gains(None), None) / gaussian._deviation)
            return trailing(safe_sqrt(1.0 * count), 2) * one, count * len(one)
        rows = self._columns(gaussian._whitened(Hs, None) / gaussian._deviation)
        is_kept = np.arange(Hs.shape[count.ndim]) < count[..., None]
        kept = namespace(rows, count).where(trailing(is_kept, 2), rows, 0)
        return kept.reshape(*count.shape, -1, rows.shape[-1]), count * rows.shape[-2]

    @staticmethod
    def _with_count(root: Array, count: Array) -> Array:
        """Inside the package the information is this root of what users give."""
        xp, size = namespace(root, count), root.shape[-1]
        corner = np.diag(np.arange(size + 1) == size)
        wider = xp.pad(root, [(0, 0)] * (root.ndim - 2) + [(0, 1)] * 2)
        return xp.where(corner, trailing(safe_sqrt(1.0 * count), 2), wider).astype(root.dtype)

    @staticmethod
    def _parts_of(information: Array) -> tuple[Array, Array]:
        """Of [P, C + 1, C + 1]: the root of U with the paths last, and the number of readings."""
        xp = namespace(information)
        return xp.moveaxis(information[:, :-1, :-1], 0, -1), xp.round(stop_gradient(information[:, -1, -1].real) ** 2)

    def _given(self, root: Array) -> Array:
        return matmul(adjoint(root), root)

    def _prepared(self, information: Information) -> Array:
        root = psd_root(stop_gradient(information), triangular=True)
        return root if is_concrete(information) else as_root_of(information, root, _units_of(information))

    def _lifted(self, information: Information) -> Array:
        root, units = psd_root(stop_gradient(information), triangular=True), _units_of(information)
        return as_root_of(information, lifted(root, units), units)

    def _information(self, Hs: Gains, count: Scalar) -> Array:
        rows, readings = self._rows(Hs, count)
        return self._with_count(triangle_of(rows), readings)

    def _repeated_information(self, H: Gains, count: Scalar, most: int) -> Array:
        one = self._information(None if H is None else H[None], 1)
        return trailing(safe_sqrt(1.0 * namespace(count).asarray(count)), 2) * one


def _units_of(information: Array) -> Array:
    return safe_divide(1, stop_gradient(diagonal(information).real)) ** 0.5


@portable
def _summed_information(model: Regression, Hs: Gains, count: Array) -> Array:
    """From the rows themselves, so that it has a derivative at any rank."""
    rows, readings = model._rows(Hs, count)
    return model._with_count(matmul(adjoint(rows), rows), (1.0 * readings) ** 2)
