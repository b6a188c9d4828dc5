"""The dynamics of a Gaussian model, and how users give them."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, padded, quietly, rounded, stop_gradient, to_device, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import adjoint, diagonal, matmul, psd_root
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key
from sjde_jax.models.autoregression import check_stationary
from sjde_jax.models.base import BuiltInModel, Model
from sjde_jax.models.gaussian.model import GaussianModel

MOST_ORDER = 64  # each lag adds a step's readings to the filter's state, whose cube is the work of a step


@pytree
class DynamicParameters(BuiltInModel):
    """The dynamics keep the shapes that the user gave, so that gradients have those too.

    The filter takes x as B *blocks* of n coordinates. Independent coordinates that move on their own are a block each.
    """

    gaussian_model: GaussianModel
    transition: Array | None
    process_cov: Array | None
    ar: Array | None
    __needs_jax__ = False

    def _wrap(self, model: Model, new: str) -> None:
        """Takes over the model and any dynamics that it has, of which `new` must not be one."""
        inner = {"gaussian_model": model, "transition": None, "process_cov": None, "ar": None}
        if isinstance(model, DynamicParameters):
            inner = {name: getattr(model, name) for name in inner}
        expected = "a Gaussian model with a known noise level, such as sj.LinearGaussian(means, covs)"
        checks.as_instance("model", inner["gaussian_model"], GaussianModel, expected)
        if inner[new] is not None:
            raise InputError(f"model already has its {new}. Give one {new} that holds both effects.")
        names = {name: getattr(model, name) for name in ("labels", "channels") if hasattr(model, name)}
        assign(self, **inner, **names)

    def _set_drift(self, transition: ArrayLike, process_cov: ArrayLike | None) -> None:
        assign(self, transition=to_device(self._as_matrices("transition", transition)))
        if process_cov is not None:
            covs = self._as_matrices("process_cov", process_cov)
            for j, cov in enumerate(each := self._per_hypothesis(covs)):
                name = "process_cov" + f"[{j}]" * (len(each) > 1)
                if cov.ndim == 1:
                    checks.non_negative(name, checks.as_numbers(name, cov))
                else:
                    checks.as_psd_matrix(name, cov, self.num_params, allow_complex=True)
            assign(self, process_cov=to_device(covs))
        elif is_concrete(self):
            with quietly():
                is_lost = np.isnan(to_host(self)._process_roots()).any((1, 2, 3))
            if is_lost.any():
                raise InputError(
                    f"transition cannot keep the prior of H{is_lost.argmax()}: it spreads x beyond that prior's "
                    "covariance, even with no noise added. Use a transition that contracts, or give process_cov."
                )

    def _set_ar(self, ar: ArrayLike) -> None:
        if isinstance(ar, list | tuple) and any(np.ndim(row) for row in ar if is_concrete(row)):  # orders may differ
            rows = [checks.as_numbers("ar", row, allow_complex=self.is_complex).reshape(-1) for row in ar]
            ar = [padded(row, max(map(len, rows))) for row in rows]
        ar = checks.as_numbers("ar", ar, allow_complex=self.is_complex)
        if ar.shape[:-1] not in ((), (self.num_hypotheses,)) or not ar.size:
            raise InputError(
                f"ar has shape {ar.shape}. Give its p coefficients, or a row of them for each of the "
                f"{self.num_hypotheses} hypotheses."
            )
        rows = ar.reshape(-1, (1, *ar.shape)[-1])
        checks.as_count("The order of ar", rows.shape[1], most=MOST_ORDER)
        for j, row in enumerate(rows if is_concrete(rows) else ()):
            check_stationary("ar" + f"[{j}]" * (ar.ndim == 2), rounded(row))
        assign(self, ar=to_device(checks.as_floats(ar, ar.dtype.kind == "c")))

    def _as_matrices(self, name: str, value: ArrayLike) -> Array:
        count, size = self.num_hypotheses, self.num_params
        if isinstance(value, list | tuple) and len(value) == count:
            entries = [checks.as_numbers(name, entry, allow_complex=self.is_complex) for entry in value]
            if {entry.shape for entry in entries} == {(), (size, size)}:  # such as [0, matrix]
                value = [entry if entry.ndim else entry * np.eye(size) for entry in entries]
        array = checks.as_numbers(name, value, allow_complex=self.is_complex)
        if array.shape == (size,) == (count,):
            raise InputError(
                f"{name} has {size} entries, which may be one for each hypothesis or for each coordinate of x. Give "
                "a matrix, or one for each hypothesis."
            )
        if array.shape not in ((), (size,), (size, size), (count,), (count, size), (count, size, size)):
            raise InputError(
                f"{name} has shape {array.shape}. Give a scalar, a diagonal [{size}] or a matrix [{size}, {size}]; or "
                f"one of those for each of the {count} hypotheses."
            )
        return checks.as_floats(array, array.dtype.kind == "c")

    def _per_hypothesis(self, given: Any) -> Array:
        """Diagonals [J or 1, N], or matrices [J or 1, N, N]."""
        size = self.num_params
        if given.shape[-2:] == (size, size):
            return given.reshape(-1, size, size)
        rows = given.reshape(-1, size if given.shape[-1:] == (size,) else 1)
        return namespace(rows).broadcast_to(rows, (len(rows), size))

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
    def _num_blocks(self) -> int:
        given = [x for x in (self.transition, self.process_cov) if x is not None]
        is_apart = self.gaussian_model._H_ndim == 1 and all(x.shape[-2:] != (self.num_params,) * 2 for x in given)
        return self.num_params if is_apart else 1

    def _in_blocks(self, matrices: Array) -> Array:
        """[J or 1, B, n, n], from diagonals or matrices."""
        matrices = matrices.astype(np.result_type(matrices.dtype, self.gaussian_model.means.dtype))
        if self._num_blocks > 1:
            return matrices[..., None, None]
        unit = np.eye(self.num_params, dtype=matrices.dtype)
        return (matrices if matrices.ndim == 3 else matrices[..., None] * unit)[:, None]

    @property
    def _ar(self) -> Array:
        """[J or 1, p]."""
        if self.ar is None:
            return np.zeros((1, 0), self.gaussian_model.means.real.dtype)
        return self.ar.reshape(-1, (1, *self.ar.shape)[-1])

    def _transitions(self) -> Array:
        return self._in_blocks(self._per_hypothesis(self.transition))

    def _shifts(self) -> Array:
        """[J, B, n]: what a step adds to the transition's product, where x is measured from the model's origin."""
        gaussian, transitions = self.gaussian_model, self._transitions()
        centres = gaussian._centred_means if self.process_cov is None else -gaussian._origin[None]
        centres = centres.reshape(len(centres), self._num_blocks, -1, 1)
        return matmul(np.eye(transitions.shape[-1], dtype=transitions.dtype) - transitions, centres)[..., 0]

    def _process_covs(self) -> Array:
        if self.process_cov is not None:
            return self._in_blocks(self._per_hypothesis(self.process_cov))
        covs, transitions = self._in_blocks(self.gaussian_model._prior_covs), self._transitions()
        return covs - matmul(transitions, matmul(covs, adjoint(transitions)))

    def _process_roots(self) -> Array:
        """With no derivative. Where they make up what the transition took from the priors, rounding is on that
        scale."""
        model = stop_gradient(self)
        covs = model._process_covs()
        scale = covs if self.process_cov is not None else model._in_blocks(model.gaussian_model._prior_covs)
        return adjoint(psd_root(covs, triangular=True, levels=diagonal(scale).real))

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        return self.gaussian_model.sample_prior(key, hypothesis)

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> Any:
        return self.gaussian_model.sample_reading(key, hypothesis, x, H)
