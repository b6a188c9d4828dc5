"""What an exact plan asks of a model whose readings matter only through one sum.

The *exposure* says how much has been observed: trials, time, or a Gaussian's information. A *point* is a value of the
statistic. On a lattice that is the sum itself. Otherwise it is the sum over the exposure, and given the points at a
later look, those at an earlier one differ from them by Gaussian noise of variance 1 / earlier - 1 / later exposure.
"""

import functools
from typing import Any, NamedTuple, Protocol

import numpy as np

from sjde_jax._core.types import Array, Scalar
from sjde_jax.models.definition import Definition
from sjde_jax.models.likelihood import Likelihood
from sjde_jax.models.posteriors import Evidence

Range = tuple[Any, Any]  # the least and the greatest, for all looks or for each


class Sums(NamedTuple):
    """Of the readings so far, as a filter holds them."""

    total: Array  # less the origin times the exposure
    exposure: Array
    origin: Any  # of a count model's x; None for any other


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

    @property
    def origin(self) -> float:
        """That of its `Sums`, or 0."""

    @property
    def unit(self) -> float:
        """Of x, in which a filter holds its `Sums`."""

    def exposures(self, Hs: Array) -> Array:
        """Of each of these steps."""

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        """With the log density of the points under each hypothesis, [J, P]."""

    def log_density(self, points: Array, exposure: Scalar, x: Scalar) -> Array:
        """For a given x."""

    def likelihood(self, points: Array, exposure: Array) -> Likelihood:
        """On the scale of the evidence in `posteriors`."""

    def x_at(self, points: Array, exposure: Scalar) -> Array:
        """The x that suits each point best."""

    def span(self, exposures: np.ndarray, tail: float, xs: Range | None) -> Range:
        """Of the points, but for this much probability, under every hypothesis; or else at every x in a range."""

    def added(self, exposure: float) -> Range:
        """All that so much more exposure can add to the sum."""

    def written(self, Hs: Array) -> Written: ...


class PairLaw(Protocol):
    """Of two arms of counts, whose sums are independent given x. Points and exposures are [2, P]."""

    @property
    def arm(self) -> SumLaw:
        """For what does not depend on the priors."""

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        """With the log probability of the points under each hypothesis, [J, P]."""

    def span(self, exposures: np.ndarray, tail: float) -> Range:
        """Of each arm's sum, but for this much probability, under every hypothesis."""


@functools.singledispatch
def sum_law_of(model: Definition) -> SumLaw | None:
    """If one sum of the readings is sufficient, so that a plan can be solved exactly."""
    return None


@functools.singledispatch
def pair_law_of(model: Definition) -> PairLaw | None:
    """If two sums of counts are sufficient, so that a plan can be solved exactly while they are small."""
    return None


def arm_law_of(model: Definition) -> SumLaw | None:
    """If each entry of x has a sufficient sum of its own, the law that they share."""
    return pair.arm if (pair := pair_law_of(model)) else sum_law_of(model)
