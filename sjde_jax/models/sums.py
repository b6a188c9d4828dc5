"""What an exact plan asks of a model whose readings matter only through one sum.

The *exposure* says how much has been observed: trials, time, or a Gaussian's information. A *point* is a value of the
statistic. On a lattice that is the sum itself. Otherwise it is the sum over the exposure, and given the points at a
later look, those at an earlier one differ from them by Gaussian noise of variance 1 / earlier - 1 / later exposure.
"""

from typing import NamedTuple, Protocol

import numpy as np

from sjde_jax._core.types import Array
from sjde_jax.models.belief import Evidence


class Sums(NamedTuple):
    """Of the readings so far, as a filter holds them."""

    total: Array
    exposure: Array


class Written(NamedTuple):
    """How a person would add up the readings: factor * sum + offset * exposure."""

    name: str
    factor: float
    offset: float


class SumLaw(Protocol):
    """A pytree that holds the model. Points and exposures are [P]."""

    @property
    def is_lattice(self) -> bool: ...

    @property
    def work_per_point(self) -> int:
        """Floats for one posterior."""

    def exposures(self, Hs: Array) -> Array:
        """Of each of these steps."""

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        """With the log density of the points under each hypothesis, [J, P]."""

    def log_density(self, points: Array, exposure: Array, x: float) -> Array:
        """For a given x."""

    def span(self, exposure: float, tail: float, xs: np.ndarray | None) -> tuple[float, float]:
        """Of the points, but for this much probability, under every hypothesis; or else at each of these x."""

    def most_added(self, exposure: float) -> float:
        """To the sum."""

    def written(self, Hs: Array) -> Written: ...
