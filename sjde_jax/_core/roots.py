"""The derivative of a matrix's root, which stays bounded where the matrix loses rank.

R and Q R have the same square for any rotation Q. As the rank is lost, the triangular root turns ever faster, to no
effect on the square, and draws made from it would carry that turning into a gradient as noise.

`units` give the natural size of each coordinate: R is as well conditioned as R diag(units) is.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace, quietly, real_dtype, stop_gradient
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.linalg import adjoint, fixed_svd, gradient_only, matmul, safe_divide
from sjde_jax._core.types import Array

_MOST_TURNED_CONDITION = 10  # the noise in a gradient grows in proportion to it
_NULL_ROUNDINGS = 16  # a singular value within so many roundings of the largest counts as zero
_LIFT = 1e-3  # a gradient's bias grows with it, and its noise with its inverse root


def as_root_of(square: Array, root: Array, units: Array) -> Array:
    """The triangular `root`, differentiated as a root of `square`. This is exact to the second derivative."""
    return differentiated_as(lambda _, fixed, __: fixed, _moving, square, stop_gradient(root), stop_gradient(units))


@quietly()
def _moving(_: Array, square: Array, root: Array, units: Array) -> Array:
    units, size = _as_row(units), root.shape[-1]
    left, values, right = fixed_svd(root * units)
    values = jnp.where(_is_null(values), 0, values)[..., None]
    is_well_conditioned = values[..., -1:, :] * _MOST_TURNED_CONDITION > values[..., :1, :]
    inverse = safe_divide(left, values.mT)
    upper_half = jnp.tri(size).T - jnp.eye(size) / 2

    def change_for(change: Array) -> Array:
        """D with R'D + D'R = change: the triangular one, or else the least."""
        turned = matmul(matmul(right * units, change), adjoint(right * units))
        triangular = matmul(upper_half * matmul(matmul(inverse, turned), adjoint(inverse)), root)
        least = matmul(matmul(left, turned * safe_divide(values, values**2 + values.mT**2)), right / units)
        return jnp.where(is_well_conditioned, triangular, least)

    first = change_for(gradient_only(square + adjoint(square)) / 2)
    return root + first - change_for(matmul(adjoint(first), first))


def lifted(root: Array, units: Array) -> Array:
    """The root, with a little added in each direction where it has nothing, and so no derivative in its square."""
    units = _as_row(units)
    left, values, right = fixed_svd(root * units)
    return root + matmul(left * _lifts(values, _is_null(values)), right / units)


def lifted_vector(squares: Array, units: Array) -> Array:
    """The same for the root of a diagonal matrix, which keeps its derivative."""
    fixed, units = stop_gradient(squares), _as_row(stop_gradient(units))[0]
    return jnp.sqrt(squares + (_lifts(jnp.sqrt(fixed) * units, fixed == 0) / units) ** 2)


def _lifts(values: jax.Array, is_null: jax.Array) -> Array:
    """A share of the weakest direction that there is, or of one unit."""
    return is_null * _LIFT**0.5 * jnp.where(is_null, 1, jnp.minimum(values, 1)).min()


def _as_row(units: Array) -> Array:
    return namespace(units).where(units > 0, units, 1)[..., None, :]


def _is_null(values: jax.Array) -> jax.Array:
    return values <= _NULL_ROUNDINGS * np.finfo(real_dtype()).eps * values[..., :1]
