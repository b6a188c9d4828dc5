"""The priors, the signal and the noise of a Gaussian model, and how users give them."""

import abc
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, real_dtype, rounded, stop_gradient, to_device, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared, adjoint, diagonal, matmul, psd_root, safe_divide
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.roots import as_root_of
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key
from sjde_jax.models.base import BuiltInModel, check_hypothesis_count
from sjde_jax.models.gaussian import noise
from sjde_jax.models.loss import as_fixed_estimates
from sjde_jax.models.posteriors import Pinned
from sjde_jax.models.shapes import shapes_of

_NEGLIGIBLE_SPREAD = 1e-8  # a variance, over the squared distance between the means
_SMALLEST_PLAIN, _SMALL_UNIT = 2.0**-58, 2.0**-64  # part of the plan format


@pytree
class GaussianParameters(BuiltInModel):
    """Each Gaussian model reads a signal, which is linear in x, through gains and Gaussian noise."""

    means: Array
    noise_var: Array
    _pinned: Pinned | None
    _rounding: Array  # [2, J, N]: what float32 dropped from the means and the fixed estimates
    __needs_jax__ = False

    def _set_means(
        self,
        means: ArrayLike,
        fixed_estimates: Mapping[int, ArrayLike] | None,
        is_complex: bool | None,
        *others: ArrayLike | None,
    ) -> None:
        if is_complex is None:
            is_complex = any(map(_is_complex, jax.tree.leaves((means, others))))
        means = checks.as_floats(checks.as_numbers("means", means, allow_complex=is_complex), is_complex)
        means = means.reshape(-1, 1) if means.ndim < 2 else means
        if means.ndim > 2 or means.shape[1] == 0:
            raise InputError(f"means has shape {means.shape}, but needs shape (J, N): give one row per hypothesis.")
        check_hypothesis_count("means", len(means))
        fixed = as_fixed_estimates(fixed_estimates, len(means), means.shape[1], is_complex)
        lost = [
            x - rounded(x) if x is not None and is_concrete(x) else np.zeros(means.shape, means.dtype)
            for x in (means, fixed and fixed.values)
        ]
        assign(self, **to_device({"means": means, "_pinned": fixed, "_rounding": np.stack(lost)}))

    def _per_hypothesis(self, name: str, value: Any) -> list[Any]:
        """The J entries of an argument whose first axis is the hypothesis. One scalar serves all."""
        if not isinstance(value, list | tuple):
            value = checks.as_numbers(name, value, allow_complex=True)
            value = value if value.ndim else [value] * self.num_hypotheses
        if len(value) != self.num_hypotheses:
            raise InputError(
                f"{name} has {len(value)} entries, but means has {self.num_hypotheses} hypotheses. "
                "Give one entry per hypothesis, or one scalar for all."
            )
        return list(value)

    def _as_covs(self, covs: ArrayLike) -> Array:
        matrices = [
            checks.as_psd_matrix(f"covs[{j}]", cov, self.num_params, allow_complex=self.is_complex)
            for j, cov in enumerate(self._per_hypothesis("covs", covs))
        ]
        return self._as_spread("covs", self._as_floats(checks.namespace(matrices).stack(matrices)))

    def _as_spread(self, name: str, covs: Array) -> Array:
        """On the device. Variances that underflow there count as 0, which is harmless only beside far larger means."""
        if is_concrete(covs, self.means) and 0 < (largest := abs(covs).max()) < np.finfo(real_dtype()).tiny:
            gaps = to_host(self.means) - to_host(self.means)[0]
            if largest > _NEGLIGIBLE_SPREAD * abs(gaps).max() ** 2:
                raise InputError(
                    f"{name} underflow {real_dtype()}. Measure x in smaller units, or enable jax_enable_x64."
                )
        return to_device(covs)

    @property
    def num_hypotheses(self) -> int:
        return self.means.shape[-2]

    @property
    def num_params(self) -> int:
        return self.means.shape[-1]

    @property
    def is_complex(self) -> bool:
        return self.means.dtype.kind == "c"

    @property
    def _half(self) -> float:
        """The factor in a log density, which a circular complex Gaussian lacks."""
        return 1.0 if self.is_complex else 0.5

    def _as_floats(self, value: Any) -> Any:
        return checks.as_floats(value, self.is_complex)

    @property
    def _H_ndim(self) -> int:
        return 1 if self._is_diagonal else 2

    def _signal_map(self) -> tuple[Array | None, Array | None]:
        """The matrices and offsets of `_signal`, unless the signal is x itself."""
        return None, None

    @property
    @abc.abstractmethod
    def _is_diagonal(self) -> bool:
        """Whether each reading is of one coordinate of the signal, with noise of its own."""

    def _prior_roots(self, continuous: bool) -> Array:
        """A_i with A_i A_i' = covs_i. Ask for `continuous` ones where draws, not only results, are made from them."""
        roots = psd_root(self.covs, continuous)
        if continuous and not is_concrete(roots):
            roots = as_root_of(self.covs, roots, safe_divide(1, diagonal(self.covs).real) ** 0.5)
        return adjoint(roots)

    @property
    def _prior_covs(self) -> Array:
        """For independent coordinates, only the diagonals."""
        return self.covs

    def _gains(self, H: Gains) -> Any:
        """The map from the signal to a step's readings."""
        return H

    def _signal(self, hypothesis: Any, centred: Array) -> Array:
        """The signal of the columns x, with both measured from their origins."""
        return centred

    @property
    def _origin(self) -> Any:
        return stop_gradient(self.means[0])

    @property
    def _signal_origin(self) -> Array:
        return self._origin

    @property
    def _centred_means(self) -> Array:
        """The means measured from the origin, right even when they share a large offset."""
        return (self.means - self._origin) + stop_gradient(self._rounding[0])

    @property
    def _centred_pinned(self) -> Pinned | None:
        pinned = self._pinned
        return pinned and Pinned(pinned.mask, (pinned.values - self._origin) + stop_gradient(self._rounding[1]))

    @property
    def _deviation(self) -> Any:
        """Of the noise that whitening leaves."""
        return self.noise_var**0.5 if self._is_diagonal or self.noise_var.ndim == 0 else 1.0

    def _signal_sizes(self) -> Array:
        """About how far each coordinate of the signal varies, within and between hypotheses, in noise deviations."""
        covs, means, (matrices, _) = self._prior_covs, self._centred_means, self._signal_map()
        if matrices is None:
            variances = covs if covs.ndim == 2 else diagonal(covs)
        else:
            variances = (matmul(matrices, covs) * matrices.conj()).sum(-1)
        squares = variances.real + abs_squared(self._signal(slice(None), means[..., None])[..., 0])
        return stop_gradient(squares.max(0) ** 0.5 / self._deviation)

    @property
    def _unit(self) -> Any:
        """Of x, for sums of squared gains. It is 1 unless x is so small that those would leave float32."""
        xp, (means, covs) = namespace(self), stop_gradient((self._centred_means, self._prior_covs))
        size = abs(means).max() + abs(covs).max() ** 0.5
        return xp.where((size > 0) & (size < _SMALLEST_PLAIN), _SMALL_UNIT, 1).astype(size.dtype)

    @property
    def _is_scalar(self) -> bool:
        """Whether one sum of the readings is sufficient."""
        return self.num_params == 1 and not self.is_complex and self._H_ndim > 0

    def _whitened(self, values: Any, observed: Array | None) -> Array:
        """Gains or readings with the missing ones zeroed, and independent noise of size `_deviation`."""
        if self._is_diagonal:
            return values if observed is None else namespace(observed, values).where(observed, values, 0)
        return noise.whiten(self.noise_var, observed, values)

    def _read(self, gains: Array, columns: Array) -> Any:
        return gains[..., None] * columns if self._is_diagonal else matmul(gains, columns)

    def _centred_prior(self, hypothesis: Index, roots: Array, normals: Array) -> Any:
        """Draws of x as columns, measured from the origin. Roots with two axes are diagonal."""
        spread = roots[hypothesis][:, None] * normals if roots.ndim == 2 else matmul(roots[hypothesis], normals)
        return self._centred_means[hypothesis][:, None] + spread

    def _normals(self, key: Key, size: int) -> Array:
        return jax.random.normal(key, (size, 1), self.means.dtype)

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        roots = self._prior_roots(True)
        return self._origin + self._centred_prior(hypothesis, roots, self._normals(key, roots.shape[-1]))[:, 0]

    def _sample_reading(self, key: Key, hypothesis: Index, x: Array, H: Gains) -> jax.Array:
        """For an H in its standard shape."""
        signal = self._signal(hypothesis, (x - self._origin)[:, None]) + self._signal_origin[:, None]
        return jax.numpy.asarray(noise.add_noise(key, self.noise_var, self._read(self._gains(H), signal)[:, 0]))

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        return self._sample_reading(key, hypothesis, x, shapes_of(self).as_H("H", H))


def _is_complex(leaf: Array) -> bool:
    kinds = np.ravel(getattr(leaf, "dtypes", getattr(leaf, "dtype", ())))
    return isinstance(leaf, complex) or any(getattr(kind, "kind", "") == "c" for kind in kinds)
