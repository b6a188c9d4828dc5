"""A model that a plan uses in place of the user's own: one that `grad` does not trace, or one on fixed nodes."""

import functools
from collections.abc import Callable
from typing import Any

from sjde_jax._core.closures import values_of
from sjde_jax._core.types import Gains
from sjde_jax.models.definition import Definition
from sjde_jax.models.information import Information

SAMPLED = -1  # the resolution of a model that takes particles in place of nodes


@functools.singledispatch
def detached(model: Definition, H: Gains) -> Any:
    """The very same model, unless `grad` is tracing it; then the values behind it. `H` is an example of one step's."""
    return values_of(model)


@functools.singledispatch
def resolution_for(model: Definition, information: Callable[[], Information], bounds_losses: bool) -> int | None:
    """Of fixed nodes that make the posteriors exact up to this information, or `SAMPLED`, with a warning, if none do.

    None if the model has no such choice. Unless a plan `bounds_losses`, its estimates in the far tails may be rough.
    """
    return None


@functools.singledispatch
def at_resolution(model: Definition, resolution: int | None) -> Any:
    return model
