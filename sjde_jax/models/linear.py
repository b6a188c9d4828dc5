"""The general LQG model: Proposition 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import adjoint, matmul, safe_divide, triangular_root
from sjde_jax._core.pytree import assign, pytree
from sjde_jax.models import noise, steps
from sjde_jax.models.channel import Channel, dense_channel
from sjde_jax.models.gaussian import GaussianModel, prior_roots, sample_prior
from sjde_jax.models.limit import dense_limit
from sjde_jax.models.statistics import LinearStatistics
from sjde_jax.models.steps import required


@pytree
class LinearGaussian(GaussianModel):
    """y_t = H_t x + w_t, with x ~ N(means[i], covs[i]) under H_i and white Gaussian noise.

    Its information is U = sum H_t'H_t [N, N]. Where `noise_var` is not a scalar, it is sum H_t' inv(noise_var) H_t;
    `information(Hs)` computes either.

    Args:
        means: [J, N].
        covs: one entry per hypothesis: a scalar, a diagonal [N] or a matrix [N, N]. Singular and zero are fine.
        noise_var: a scalar, one variance per reading [M], or a covariance [M, M].
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        is_complex: circular complex priors and noise, with complex H and y. By default, whether a parameter is complex.
    """

    covs: Array

    def __init__(
        self,
        means: Any,
        covs: Any,
        noise_var: Any = 1.0,
        fixed_estimates: Any = None,
        *,
        is_complex: bool | None = None,
    ) -> None:
        self._set_means(means, fixed_estimates, is_complex, covs, noise_var)
        assign(self, covs=self._as_covs(covs), noise_var=noise.as_noise(noise_var, self.is_complex))

    def init(self) -> LinearStatistics:
        return LinearStatistics._empty(self._origin)

    def information(self, Hs: Any) -> Array:
        Hs = self._check_H("Hs", Hs, steps.count("Hs", Hs))
        return self._information(Hs, len(Hs))

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Array:
        H = checks.as_numbers(name, required(name, H), allow_complex=self.is_complex)
        lead, size = () if steps is None else (steps,), self.num_params
        if H.shape == (*lead, size) or (H.shape == lead and size == 1):
            H = H.reshape(*lead, 1, size)
        rows = len(self.noise_var) if self.noise_var.ndim else max(H.shape[-2] if H.ndim > 1 else 1, 1)
        meaning = "one row per reading (as many as noise_var has) and one column per parameter"
        return self._to_device(checks.with_shape(name, H, (*lead, rows, size), meaning))

    def _check_step(self, y: Any, H: Any) -> tuple[Array, Array]:
        y = steps.as_vector("y", self._as_readings("y", y))
        H = self._as_readings("H", required("H", H))
        if self.num_params == 1 and H.shape == y.shape:
            H = H[:, None]
        H = self._check_H("H", steps.blank_missing(H, y))
        return self._to_device(checks.with_shape("y", y, H.shape[:1], "one reading per row of H")), H

    def _check_series(self, ys: Any, Hs: Any) -> tuple[Array, Array]:
        ys = steps.as_rows("ys", self._as_readings("ys", ys))
        Hs = self._as_readings("Hs", required("Hs", Hs))
        (count, rows), size = ys.shape, self.num_params
        if Hs.shape == (rows, size) or (rows == 1 and Hs.size == size and Hs.ndim < 2):
            Hs = checks.namespace(Hs).broadcast_to(Hs, (count, rows, size))
        elif Hs.shape in ((count, rows * size), (count,)) and Hs.size == count * rows * size and 1 in (rows, size):
            Hs = Hs.reshape(count, rows, size)
        if Hs.shape != (count, rows, size):
            raise InputError(
                f"Hs has shape {Hs.shape}, which does not fit ys {ys.shape} and {size} parameters. "
                f"Give one H per step, {(count, rows, size)}, or one for all, {(rows, size)}."
            )
        return self._to_device(ys), self._check_H("Hs", steps.blank_missing(Hs, ys), count)

    def _check_information(self, information: Any) -> Array:
        name, size = "information (U)", self.num_params
        return self._to_device(checks.as_psd_matrix(name, information, size, allow_complex=self.is_complex))

    def _rows(self, stats: LinearStatistics, y: Array, H: Array) -> Array:
        rows = jnp.concatenate([H, (y - matmul(H, stats._origin))[:, None]], 1)
        return noise.whiten(self.noise_var, ~jnp.isnan(y), rows)

    def _update(self, stats: LinearStatistics, y: Array, H: Array) -> LinearStatistics:
        return stats._add(self._rows(stats, y, H))

    def _statistics(self, ys: Array, Hs: Array, count: Any) -> LinearStatistics:
        stats = self.init()
        rows = jax.vmap(self._rows, (None, 0, 0))(stats, steps.first(ys, count, jnp.nan), Hs)
        return stats._add(rows.reshape(-1, self.num_params + 1), count)

    def _information(self, Hs: Array, count: Any) -> Array:
        everything = jnp.ones(Hs.shape[1], bool)
        rows = jax.vmap(lambda H: noise.whiten(self.noise_var, everything, H))(steps.first(Hs, count))
        rows = rows.reshape(-1, self.num_params)
        return matmul(adjoint(rows), rows)

    def _full_information(self) -> Array:
        spread = self.covs.diagonal(axis1=1, axis2=2).real.sum(0) + jnp.abs(self._centred_means).max(0) ** 2
        return jnp.diag(jax.lax.stop_gradient(safe_divide(jnp.ones_like(spread), spread))).astype(self.means.dtype)

    def _scaled_root(self, information: Array) -> Array:
        return triangular_root(information) / noise.remaining_deviation(self.noise_var)

    def _reduce(self, stats: LinearStatistics) -> tuple[Array, Array]:
        root, z = stats._reduced(self._origin)
        deviation = noise.remaining_deviation(self.noise_var)
        return root / deviation, z / deviation

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        factor = dense_limit if noiseless else dense_channel
        return factor(G[None], prior_roots(self.covs, noiseless), matmul(self._centred_means, G.T), self._centred_means)

    def _sample_x(self, key: Array, hypothesis: Any) -> Array:
        return sample_prior(key, self.means[hypothesis], prior_roots(self.covs, True)[hypothesis])

    def _observe(self, key: Array, hypothesis: Any, x: Array, H: Array, memory: None) -> tuple[Array, None]:
        return noise.add_noise(key, self.noise_var, matmul(H, x)), None

    def _sample_statistics(self, key: Array, hypothesis: Any, information: Array) -> tuple[Array, LinearStatistics]:
        x_key, noise_key = jax.random.split(key)
        x, root = self._sample_x(x_key, hypothesis), triangular_root(information)
        error = noise.remaining_deviation(self.noise_var) * self._standard_normal(noise_key, self.num_params)
        z = matmul(root, x - self._origin) + error
        return x, self.init()._add(jnp.concatenate([root, z[:, None]], 1), 0)

    def _work_per_draw(self) -> float:
        return 2 * self.num_hypotheses**2 * self.num_params**2
