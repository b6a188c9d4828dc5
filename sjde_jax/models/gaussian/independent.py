"""The independent LQG model: Proposition 2."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import safe_sqrt
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.models.gaussian import noise
from sjde_jax.models.gaussian.channel import Channel, diagonal_channel
from sjde_jax.models.gaussian.information import GaussianLaw
from sjde_jax.models.gaussian.limit import diagonal_limit
from sjde_jax.models.gaussian.model import GaussianModel, GaussianValues
from sjde_jax.models.gaussian.shapes import GaussianShapes, as_rows, as_vector, blank_missing, required
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.shapes import shapes_of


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

    Raises:
        InputError: if the shapes disagree, a variance is negative, or the noise is not positive.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.IndependentGaussian(means=[[0, 0], [1, 1]], variances=[0, 1])
        >>> stats = model.update(model.init(), y=[3.0, 1.0], H=[1.0, 1.0])
        >>> print(model.posterior(stats).means[1].round(2))
        [2. 1.]
    """

    variances: Array
    _is_diagonal = True

    def __init__(
        self,
        means: Annotated[ArrayLike, "J N"],
        variances: Annotated[ArrayLike, "J N"],
        noise_var: ArrayLike = 1.0,
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        is_complex: bool | None = None,
    ) -> None:
        self._set_means(means, fixed_estimates, is_complex)
        entries = enumerate(self._per_hypothesis("variances", variances))
        rows = [self._as_levels(f"variances[{j}]", entry) for j, entry in entries]
        noise_var = checks.as_numbers("noise_var", noise_var)
        noise_var = self._as_diagonal("noise_var", noise_var) if noise_var.ndim else noise_var
        variances = self._as_spread("variances", checks.namespace(rows).stack(rows))
        assign(self, variances=variances, noise_var=noise.as_noise(noise_var, False, self.num_params))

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

    def _as_levels(self, name: str, value: Any) -> Any:
        return checks.as_floats(checks.non_negative(name, self._as_diagonal(name, checks.as_numbers(name, value))))

    def _prior_roots(self, continuous: bool) -> Array:
        return safe_sqrt(self.variances)

    @property
    def _prior_covs(self) -> Array:
        return self.variances


@shapes_of.register(IndependentGaussian)
class _IndependentShapes(GaussianShapes):
    def as_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        H = checks.as_numbers(name, required(name, H), allow_complex=self.is_complex)
        return self.model._as_floats(self.model._as_diagonal(name, H, () if steps is None else (steps,)))

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        y = as_vector("y", self._as_numbers("y", y))
        checks.with_shape("y", y, (self.model.num_params,), "one reading per parameter, NaN where it is missing")
        H = self.model._as_diagonal("H", self._as_numbers("H", required("H", H)))
        return self.model._as_floats(y), self.as_H("H", blank_missing(H, y))

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys, size = as_rows("ys", self._as_numbers("ys", ys)), self.model.num_params
        checks.with_shape("ys", ys, (len(ys), size), "one reading per step and parameter, NaN where it is missing")
        Hs = self._as_numbers("Hs", required("Hs", Hs))
        if Hs.shape in ((), (size,), (size, size)) and Hs.shape != ys.shape:
            Hs = checks.namespace(Hs).broadcast_to(self.model._as_diagonal("Hs", Hs), ys.shape)
        Hs = self.model._as_diagonal("Hs", Hs, (len(ys),))
        return self.model._as_floats(ys), self.as_H("Hs", blank_missing(Hs, ys), len(ys))


@sample_law_of.register(IndependentGaussian)
class _IndependentLaw(GaussianLaw):
    model: IndependentGaussian

    def checked(self, information: ArrayLike) -> Any:
        return self.model._as_levels("information (u)", information)

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        return (diagonal_limit if noiseless else diagonal_channel)(G, self.model.variances, self.model._centred_means)

    @property
    def work_per_draw(self) -> float:
        return 16 * self.model.num_hypotheses**2 * self.model.num_params


fixed_values_of.register(IndependentGaussian, GaussianValues)
