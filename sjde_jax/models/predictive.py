"""What a monitor asks of a model: how likely each reading was, given the earlier ones that a filter has seen.

Log densities are [J, P]. They may lack a term in the reading, but no term that depends on the filter's state.
"""

import abc
import functools

from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.definition import Definition, Part


class Predictive(Part, abc.ABC):
    def are_memoryless(self) -> tuple[bool, ...]:
        """Whether each hypothesis's readings are independent, as they are about a known x. The model is concrete."""
        return (False,) * self.model.num_hypotheses

    def without_memory(self, filter: PyTree, gains: PyTree, reading: Array) -> Array:
        """The log densities under those hypotheses, which need no state."""
        raise NotImplementedError

    @abc.abstractmethod
    def updated(self, filter: PyTree, factors: PyTree, of_readings: PyTree, reading: Array) -> tuple[PyTree, Array]:
        """`Filter.update`, and the log densities."""

    def after_a_change(self, fresh: PyTree, quiet: PyTree) -> PyTree:
        """One part of a filter's state, as x is drawn afresh. Noise that has memory goes on from the `quiet` part."""
        return fresh


@functools.singledispatch
def predictive_of(model: Definition) -> Predictive:
    raise InputError(
        "A monitor needs the probability of each reading given the earlier ones. A Gaussian model with a known noise "
        "level gives that, as do a count model and a general model that takes quadrature, but this model does not."
    )
