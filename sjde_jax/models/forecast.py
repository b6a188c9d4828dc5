"""What a policy asks of a model: how much each of a menu's K options would tell. It steers, and so may be rough."""

import functools
from typing import NamedTuple, Protocol

from sjde_jax._core.arrays import namespace
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import total
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.definition import Definition
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.posteriors import Posteriors

NO_FORECAST = (
    "A menu needs a Gaussian model with a known noise level that takes an H, a count model, or a general model with "
    "one or two parameters whose posteriors quadrature resolves."
)


class Forecast(NamedTuple):
    laws: PyTree  # of each option's next reading. The leaves are [J, ..., K, P]
    drops: Array | None  # [J, K, P], the expected fall in each MMSE


class Forecaster(Protocol):
    """A pytree, made for some options."""

    @property
    def floats_per_path(self) -> int: ...

    def forecast(self, state: FilterState, posteriors: Posteriors, with_drops: bool) -> Forecast: ...

    def distance(self, first: PyTree, second: PyTree) -> Array:
        """[..., K, P]: Bhattacharyya's, between two hypotheses' laws."""


class Normals(NamedTuple):
    """A step's readings as independent Gaussians, [..., R, K, P]."""

    means: Array
    variances: Array | None  # None where they are all 1

    def distance(self, other: "Normals", half: float) -> Array:
        xp, terms = namespace(self, other), abs_squared(self.means - other.means) / 4
        if self.variances is not None and other.variances is not None:
            pooled, apart = (self.variances + other.variances) / 2, self.variances - other.variances
            terms = terms / pooled + xp.log1p(apart * apart / (4 * self.variances * other.variances)) / 2
        return half * (terms[..., 0, :, :] if terms.shape[-3] == 1 else total(xp.moveaxis(terms, -3, 0)))


@functools.singledispatch
def forecaster_of(model: Definition, options: Array) -> Forecaster:
    """For a menu's options, in the model's standard shape. Both are on the host."""
    raise InputError(NO_FORECAST)
