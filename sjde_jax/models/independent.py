"""The independent LQG model: Proposition 2."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared, safe_sqrt
from sjde_jax._core.pytree import assign, pytree
from sjde_jax.models import noise, steps
from sjde_jax.models.channel import Channel, diagonal_channel
from sjde_jax.models.gaussian import GaussianModel
from sjde_jax.models.limit import diagonal_limit
from sjde_jax.models.statistics import IndependentStatistics
from sjde_jax.models.steps import required


@pytree
class IndependentGaussian(GaussianModel):
    """y_tn = h_tn x_n + w_tn for each coordinate n, with independent Gaussian priors and noise. O(N) per draw.

    H is the vector h [N] (or one gain for all, or a diagonal matrix). The information is u = sum h_t² [N].

    Args:
        means: [J, N].
        variances: one entry per hypothesis: a scalar or [N]. Zero is a point prior.
        noise_var: a scalar or [N].
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        is_complex: circular complex priors and noise, with complex h and y. By default, whether a mean is complex.
    """

    variances: Array

    def __init__(
        self,
        means: Any,
        variances: Any,
        noise_var: Any = 1.0,
        fixed_estimates: Any = None,
        *,
        is_complex: bool | None = None,
    ) -> None:
        self._set_means(means, fixed_estimates, is_complex)
        entries = enumerate(self._per_hypothesis("variances", variances))
        rows = [self._as_levels(f"variances[{j}]", entry) for j, entry in entries]
        noise_var = checks.as_numbers("noise_var", noise_var)
        noise_var = self._as_diagonal("noise_var", noise_var) if noise_var.ndim else noise_var
        assign(self, variances=jnp.stack(rows), noise_var=noise.as_noise(noise_var, False, self.num_params))

    def _as_diagonal(self, name: str, value: Any, lead: tuple[int, ...] = ()) -> Any:
        """[*lead, N] from scalars, vectors or diagonal matrices."""
        size, xp = self.num_params, checks.namespace(value)
        if value.shape == lead:
            return xp.broadcast_to(value[..., None], (*lead, size))
        if value.shape == (*lead, size, size):
            is_diagonal = xp.all(
                xp.where(np.eye(size, dtype=bool).reshape((1,) * len(lead) + (size, size)), 0, value) == 0
            )
            if checks.is_concrete(value) and not is_diagonal:
                raise InputError(f"{name} is not diagonal, so coordinates are not independent. Use sj.LinearGaussian.")
            return xp.where(is_diagonal, xp.diagonal(value, axis1=-2, axis2=-1), xp.nan)
        return checks.with_shape(name, value, (*lead, size), "one value per parameter")

    def _as_levels(self, name: str, value: Any) -> Array:
        return checks.to_device(checks.non_negative(name, self._as_diagonal(name, checks.as_numbers(name, value))))

    def init(self) -> IndependentStatistics:
        return IndependentStatistics._empty(self._origin)

    def information(self, Hs: Any) -> Array:
        Hs = self._check_H("Hs", Hs, steps.count("Hs", Hs))
        return self._information(Hs, len(Hs))

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Array:
        H = checks.as_numbers(name, required(name, H), allow_complex=self.is_complex)
        return self._to_device(self._as_diagonal(name, H, () if steps is None else (steps,)))

    def _check_step(self, y: Any, H: Any) -> tuple[Array, Array]:
        y = steps.as_vector("y", self._as_readings("y", y))
        checks.with_shape("y", y, (self.num_params,), "one reading per parameter, NaN where it is missing")
        H = self._as_diagonal("H", self._as_readings("H", required("H", H)))
        return self._to_device(y), self._check_H("H", steps.blank_missing(H, y))

    def _check_series(self, ys: Any, Hs: Any) -> tuple[Array, Array]:
        ys, size = steps.as_rows("ys", self._as_readings("ys", ys)), self.num_params
        checks.with_shape("ys", ys, (len(ys), size), "one reading per step and parameter, NaN where it is missing")
        Hs = self._as_readings("Hs", required("Hs", Hs))
        if Hs.shape in ((), (size,), (size, size)) and Hs.shape != ys.shape:
            Hs = checks.namespace(Hs).broadcast_to(self._as_diagonal("Hs", Hs), ys.shape)
        Hs = self._as_diagonal("Hs", Hs, (len(ys),))
        return self._to_device(ys), self._check_H("Hs", steps.blank_missing(Hs, ys), len(ys))

    def _check_information(self, information: Any) -> Array:
        return self._as_levels("information (u)", information)

    def _update(self, stats: IndependentStatistics, y: Array, H: Array) -> IndependentStatistics:
        return stats._add(y[None], H[None], 1)

    def _statistics(self, ys: Array, Hs: Array, count: Any) -> IndependentStatistics:
        return self.init()._add(steps.first(ys, count, jnp.nan), Hs, count)

    def _information(self, Hs: Array, count: Any) -> Array:
        return abs_squared(steps.first(Hs, count)).sum(0)

    def _full_information(self) -> Array:
        return jnp.ones_like(self.variances[0])

    def _scaled_root(self, information: Array) -> Array:
        return safe_sqrt(information) / jnp.sqrt(self.noise_var)

    def _reduce(self, stats: IndependentStatistics) -> tuple[Array, Array]:
        root, z = stats._reduced(self._origin)
        return root / jnp.sqrt(self.noise_var), z / jnp.sqrt(self.noise_var)

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        return (diagonal_limit if noiseless else diagonal_channel)(G, self.variances, self._centred_means)

    def _sample_x(self, key: Array, hypothesis: Any) -> Array:
        deviations = safe_sqrt(self.variances[hypothesis])
        return self.means[hypothesis] + deviations * self._standard_normal(key, self.num_params)

    def _observe(self, key: Array, hypothesis: Any, x: Array, H: Array, memory: None) -> tuple[Array, None]:
        return noise.add_noise(key, self.noise_var, H * x), None

    def _sample_statistics(self, key: Array, hypothesis: Any, information: Array) -> tuple[Array, Any]:
        x_key, noise_key = jax.random.split(key)
        x, h = self._sample_x(x_key, hypothesis), safe_sqrt(information).astype(self.means.dtype)
        return x, self.init()._add(self._observe(noise_key, hypothesis, x, h, None)[0][None], h[None], 0)

    def _work_per_draw(self) -> float:
        return 16 * self.num_hypotheses**2 * self.num_params
