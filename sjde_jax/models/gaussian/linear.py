"""The general LQG model: Proposition 1."""

from collections.abc import Mapping
from typing import Annotated, Any

import jax

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, quietly, stop_gradient
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import diagonal, matmul, safe_divide
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models.gaussian import noise
from sjde_jax.models.gaussian.channel import Channel, dense_channel
from sjde_jax.models.gaussian.information import GaussianLaw
from sjde_jax.models.gaussian.limit import dense_limit
from sjde_jax.models.gaussian.model import GaussianModel, GaussianValues
from sjde_jax.models.gaussian.shapes import GaussianShapes, as_rows, as_vector, blank_missing, required
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.shapes import shapes_of


@pytree
class LinearGaussian(GaussianModel):
    """y_t = H_t x + w_t, with x ~ N(means[i], covs[i]) under H_i and white Gaussian noise.

    Its information is U = sum H_t'H_t [N, N]. Where `noise_var` is not a scalar, it is sum H_t' inv(noise_var) H_t;
    `information(Hs)` computes either.

    A subclass may describe a step by something else than its matrix, such as a time or a position. It sets `H_shape`
    to the shape of that description, and writes `matrix`.

    Args:
        means: [J, N].
        covs: one entry per hypothesis: a scalar, a diagonal [N] or a matrix [N, N]. Singular and zero are fine.
        noise_var: a scalar, one variance per reading [M], or a covariance [M, M].
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        is_complex: circular complex priors and noise, with complex H and y. By default, whether a parameter is complex.

    Raises:
        InputError: if the shapes disagree, a covariance is not positive semidefinite, or the noise is not positive.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[0, 0], [1, 1]], covs=[0, 1])
        >>> stats = model.statistics(ys=[[3.0], [1.0]], Hs=[[[1, 0]], [[0, 1]]])
        >>> print(model.posterior(stats).means[1].round(2))
        [2. 1.]
    """

    covs: Array
    _is_diagonal = False
    H_shape = None  # type: tuple[int, ...] | None

    def __init__(
        self,
        means: Annotated[ArrayLike, "J N"],
        covs: Annotated[ArrayLike, "J N N"],
        noise_var: ArrayLike = 1.0,
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        is_complex: bool | None = None,
    ) -> None:
        self._set_means(means, fixed_estimates, is_complex, covs, noise_var)
        assign(self, covs=self._as_covs(covs), noise_var=noise.as_noise(noise_var, self.is_complex))

    def matrix(self, H: Gains) -> Annotated[Array, "M N"]:
        """The [M, N] matrix of the step that H describes, written with `jax.numpy`."""
        return H


@shapes_of.register(LinearGaussian)
class _LinearShapes(GaussianShapes):
    def _matrices(self, name: str, H: ArrayLike | None) -> Any:
        if self.model.H_shape is None:
            return required(name, H)
        H, function = checks.as_numbers(name, required(name, H), allow_complex=True), self.model.matrix
        lead = H.shape[: max(H.ndim - len(self.model.H_shape), 0)]
        checks.with_shape(name, H, (*lead[:1], *self.model.H_shape), "one H of the model's H_shape for each step")
        with quietly():
            return (jax.vmap(function) if lead else function)(H)

    def as_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        return self._check_matrix(name, self._matrices(name, H), steps)

    def _check_matrix(self, name: str, H: ArrayLike | None, steps: int | None = None) -> Any:
        H = checks.as_numbers(name, H, allow_complex=self.is_complex)
        lead, size = () if steps is None else (steps,), self.model.num_params
        if H.shape == (*lead, size) or (H.shape == lead and size == 1):
            H = H.reshape(*lead, 1, size)
        rows = len(self.model.noise_var) if self.model.noise_var.ndim else max(H.shape[-2] if H.ndim > 1 else 1, 1)
        meaning = "one row per reading (as many as noise_var has) and one column per parameter"
        return self.model._as_floats(checks.with_shape(name, H, (*lead, rows, size), meaning))

    def as_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        y = as_vector("y", self._as_numbers("y", y))
        H = self._as_numbers("H", self._matrices("H", H))
        if self.model.num_params == 1 and H.shape == y.shape:
            H = H[:, None]
        H = self._check_matrix("H", blank_missing(H, y))
        return self.model._as_floats(checks.with_shape("y", y, H.shape[:1], "one reading per row of H")), H

    def as_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys = as_rows("ys", self._as_numbers("ys", ys))
        Hs = self._as_numbers("Hs", self._matrices("Hs", Hs))
        (count, rows), size = ys.shape, self.model.num_params
        if Hs.shape == (rows, size) or (rows == 1 and Hs.size == size and Hs.ndim < 2):
            Hs = checks.namespace(Hs).broadcast_to(Hs, (count, rows, size))
        elif Hs.shape in ((count, rows * size), (count,)) and Hs.size == count * rows * size and 1 in (rows, size):
            Hs = Hs.reshape(count, rows, size)
        if Hs.shape != (count, rows, size):
            raise InputError(
                f"Hs has shape {Hs.shape}, which does not fit ys {ys.shape} and {size} parameters. "
                f"Give one H per step, {(count, rows, size)}, or one for all, {(rows, size)}."
            )
        return self.model._as_floats(ys), self._check_matrix("Hs", blank_missing(Hs, ys), count)


@sample_law_of.register(LinearGaussian)
class _LinearLaw(GaussianLaw):
    model: LinearGaussian

    def checked(self, information: ArrayLike) -> Any:
        name, size = "information (U)", self.model.num_params
        return self.model._as_floats(checks.as_psd_matrix(name, information, size, allow_complex=self.model.is_complex))

    def _full_information(self) -> Array:
        spread = stop_gradient(diagonal(self.model.covs).real.sum(0) + abs(self.model._centred_means).max(0) ** 2)
        return self.model._as_floats(namespace(spread).diag(safe_divide(1, spread) ** 0.5))

    def _factor(self, G: Array, noiseless: bool) -> Channel:
        means = self.model._centred_means
        parts = G[..., None, :, :], self.model._prior_roots(noiseless), matmul(means, G.mT), means
        return dense_limit(*parts) if noiseless else dense_channel(*parts, self.model.covs)

    @property
    def work_per_draw(self) -> float:
        return 2 * self.model.num_hypotheses**2 * self.model.num_params**2


fixed_values_of.register(LinearGaussian, GaussianValues)
