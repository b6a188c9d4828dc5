"""What an estimate loses."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.paths import path_by_path
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.definition import Definition
from sjde_jax.models.posteriors import Pinned


def squared_error(estimate: PyTree, x: PyTree) -> jax.Array:
    return squared_norm(estimate - x)


class Loss(NamedTuple):
    function: Callable[[Array, Array], Array] = squared_error  # of one estimate and its x
    fixed_estimates: Pinned | None = None  # as the user gave them
    nuisance: tuple[int, ...] = ()  # the coordinates of x that stay out of the squared error
    # About what a wrong decision loses, where even the priors' means say so. An unseen error may cost this much.
    of_an_error: Callable[[], float] = lambda: 0.0

    @property
    def is_squared(self) -> bool:
        return self.function is squared_error

    def of_paths(self, estimates: Array, xs: Array) -> Array:
        """For estimates [N, P], or [N, L, P] where a rule runs at several levels."""
        if not self.is_squared:
            return path_by_path(
                jax.vmap(self.function, (1, None)) if estimates.ndim == 3 else self.function, estimates, xs
            )
        errors = estimates - xs.reshape(len(xs), *(1,) * (estimates.ndim - 2), -1)
        return squared_norm(errors[np.delete(np.arange(len(xs)), self.nuisance)] if self.nuisance else errors)


@functools.singledispatch
def loss_of(model: Definition) -> Loss:
    return Loss()


def as_fixed_estimates(fixed: Any, hypotheses: int, size: int, is_complex: bool = False) -> Pinned | None:
    """`fixed_estimates` in double precision, or None if there are none. The mask is float so that `grad` takes it."""
    if fixed is None:
        return None
    checks.as_instance("fixed_estimates", fixed, Mapping, "a dict from hypothesis to estimate, such as {0: zeros}")
    mask, rows = np.zeros(hypotheses), [np.zeros(size)] * hypotheses
    for index, value in fixed.items():
        j = checks.as_count("a key of fixed_estimates", index, least=0, most=hypotheses - 1)
        row = checks.as_numbers(f"fixed_estimates[{j}]", value, allow_complex=is_complex)
        row = row if row.ndim else checks.namespace(row).full(size, row)
        mask[j], rows[j] = 1, checks.with_shape(f"fixed_estimates[{j}]", row, (size,), "one value per parameter")
    return Pinned(mask, checks.as_floats(checks.namespace(rows).stack(rows), is_complex)) if fixed else None
