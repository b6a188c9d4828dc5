"""One known measurement matrix per hypothesis: Proposition 3."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import absorb_rows, matmul, safe_sqrt, triangular_root
from sjde_jax._core.pytree import assign, pytree, replace
from sjde_jax.models import noise, steps
from sjde_jax.models.channel import Channel, dense_channel
from sjde_jax.models.gaussian import GaussianModel, prior_roots, sample_prior
from sjde_jax.models.limit import dense_limit
from sjde_jax.models.statistics import IndependentStatistics, LinearStatistics, MultiMatrixStatistics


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
    """

    covs: Array | None
    matrices: Array
    offsets: Array
    cov_roots: Array | None

    def __init__(
        self,
        matrices: Any,
        means: Any,
        covs: Any = None,
        noise_var: Any = 1.0,
        fixed_estimates: Any = None,
        *,
        is_complex: bool | None = None,
        offsets: Any = None,
        cov_roots: Any = None,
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
        assign(
            self,
            matrices=self._to_device(matrices),
            offsets=self._to_device(checks.with_shape("offsets", offsets, shape[:2], "one per hypothesis and reading")),
            covs=None if covs is None else self._as_covs(covs),
            cov_roots=None if cov_roots is None else self._to_device(cov_roots),
            noise_var=noise.as_noise(noise_var, self.is_complex, shape[1]),
        )

    @property
    def num_readings(self) -> int:
        return self.matrices.shape[-2]

    @property
    def _is_correlated(self) -> bool:
        return self.noise_var.ndim == 2

    @property
    def _signal_origin(self) -> Array:
        return lax.stop_gradient(matmul(self.matrices[0], self._origin) + self.offsets[0])

    def init(self) -> MultiMatrixStatistics:
        signal = (LinearStatistics if self._is_correlated else IndependentStatistics)._empty(self._signal_origin)
        precisions = 1 / self.noise_var if self.noise_var.ndim == 1 else jnp.ones(self.num_readings)
        return MultiMatrixStatistics(signal, jnp.array(True), self.matrices, precisions)

    def information(self, Hs: Any) -> Any:
        raise InputError("MultiMatrixGaussian takes no H. Its information is the number of steps, t.")

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> None:
        if H is not None:
            raise InputError(f"{name} was given, but MultiMatrixGaussian holds its own matrices. Pass None.")

    def _check_step(self, y: Any, H: Any) -> tuple[Array, None]:
        self._check_H("H", H)
        y = steps.as_vector("y", self._as_readings("y", y))
        return self._to_device(checks.with_shape("y", y, (self.num_readings,), "one reading per matrix row")), None

    def _check_series(self, ys: Any, Hs: Any) -> tuple[Array, None]:
        self._check_H("Hs", Hs)
        ys = steps.as_rows("ys", self._as_readings("ys", ys))
        checks.with_shape("ys", ys, (len(ys), self.num_readings), "one reading per step and matrix row")
        return self._to_device(ys), None

    def _check_information(self, information: Any) -> Array:
        name, size = "information (t)", self.num_readings
        value = checks.as_numbers(name, information, allow_complex=self.is_complex and self._is_correlated)
        if self._is_correlated and value.shape == (size, size):
            return self._to_device(checks.as_psd_matrix(name, value, size, allow_complex=self.is_complex))
        if self._is_correlated or value.shape != (size,):
            checks.with_shape(name, value, (), "the number of steps, or stats.information")
        return checks.to_device(checks.non_negative(name, value))

    def _update(self, stats: MultiMatrixStatistics, y: Array, H: None) -> MultiMatrixStatistics:
        return self._add(stats, y[None], 1)

    def _statistics(self, ys: Array, Hs: None, count: Any) -> MultiMatrixStatistics:
        return self._add(self.init(), ys, count)

    def _add(self, stats: MultiMatrixStatistics, ys: Array, count: Any) -> MultiMatrixStatistics:
        complete = stats._complete & ~jnp.isnan(steps.first(ys, count)).any()
        ys, signal = steps.first(ys, count, jnp.nan), stats._signal
        if not self._is_correlated:
            return replace(stats, _signal=signal._add(ys, jnp.ones_like(ys), count), _complete=complete)

        def rows(y: Array) -> Array:
            unweighted = jnp.concatenate([jnp.eye(len(y), dtype=y.dtype), (y - signal._origin)[:, None]], 1)
            return noise.whiten(self.noise_var, ~jnp.isnan(y), unweighted)

        stacked = jax.vmap(rows)(ys).reshape(-1, self.num_readings + 1)
        return replace(stats, _signal=signal._add(stacked, count), _complete=complete)

    def _information(self, Hs: None, count: Any) -> Array:
        return checks.to_device(count)

    def _information_in(self, stats: MultiMatrixStatistics) -> Array:
        return stats._signal.information

    def _full_information(self) -> Array:
        return jnp.ones(())

    def _scaled_root(self, information: Array) -> Array:
        """The map from the noiseless reading to z: [M, M] for correlated noise, else its diagonal."""
        size = self.num_readings
        if information.ndim == 2:
            return triangular_root(information)
        if self._is_correlated:
            identity = jnp.eye(size, dtype=self.means.dtype)
            return safe_sqrt(information) * noise.whiten(self.noise_var, jnp.ones(size, bool), identity)
        return jnp.broadcast_to(safe_sqrt(information) / jnp.sqrt(self.noise_var), (size,))

    def _reduce(self, stats: MultiMatrixStatistics) -> tuple[Array, Array]:
        root, z = stats._signal._reduced(self._signal_origin)
        return (root, z) if self._is_correlated else (root / jnp.sqrt(self.noise_var), z / jnp.sqrt(self.noise_var))

    def _believer(self, time: Any) -> Callable[[Any], Any]:
        G = self._scaled_root(checks.to_device(time))
        channel = self._channel(absorb_rows(jnp.zeros_like(G), G) if self._is_correlated else G)
        return lambda stats: (channel.belief(self._reduce(stats)[1]), channel.pinned, self._origin)

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        def scale(columns: Array) -> Array:
            return matmul(G[None], columns) if self._is_correlated else G[None, :, None] * columns

        changes, shifts = (x - lax.stop_gradient(x[:1]) for x in (self.matrices, self.offsets))
        signals = (
            matmul(self.matrices, self._centred_means[..., None]) + (matmul(changes, self._origin) + shifts)[..., None]
        )
        parts = scale(self.matrices), self._roots(noiseless), scale(signals)[..., 0], self._centred_means
        if not noiseless:
            return dense_channel(*parts)
        # Here the origin does not cancel, so its rounding counts.
        return dense_limit(*parts, matmul(jnp.abs(parts[0]), jnp.abs(self.means)[..., None]).max((0, 2)))

    def _roots(self, continuous: bool) -> Array:
        return prior_roots(self.covs, continuous) if self.covs is not None else self.cov_roots  # type: ignore[return-value]

    def _sample_x(self, key: Array, hypothesis: Any) -> Array:
        return sample_prior(key, self.means[hypothesis], self._roots(True)[hypothesis])

    def _signal(self, hypothesis: Any, x: Array) -> Array:
        return matmul(self.matrices[hypothesis], x) + self.offsets[hypothesis]

    def _observe(self, key: Array, hypothesis: Any, x: Array, H: None, memory: None) -> tuple[Array, None]:
        return noise.add_noise(key, self.noise_var, self._signal(hypothesis, x)), None

    def _sample_statistics(self, key: Array, hypothesis: Any, information: Array) -> tuple[Array, Any]:
        x_key, noise_key = jax.random.split(key)
        x, stats = self._sample_x(x_key, hypothesis), self.init()
        signal = self._signal(hypothesis, x)
        time = information.real.max().astype(jnp.int32) if information.ndim < 2 else 0
        if self._is_correlated:
            root = self._scaled_root(information)
            z = matmul(root, signal - self._signal_origin) + self._standard_normal(noise_key, self.num_readings)
            drawn = stats._signal._add(jnp.concatenate([root, z[:, None]], 1), time)
        else:
            h = jnp.broadcast_to(safe_sqrt(information), signal.shape).astype(signal.dtype)
            drawn = stats._signal._add(noise.add_noise(noise_key, self.noise_var, h * signal)[None], h[None], time)
        return x, replace(stats, _signal=drawn, _complete=jnp.all(information == time))

    def _work_per_draw(self) -> float:
        return self.num_hypotheses**2 * self.num_readings * (self.num_readings + self.num_params)
