"""Models as plain values, and what tells one model from another. The keys and orders are part of the files' formats."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.pytree import assign, replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.base import Model
from sjde_jax.models.gaussian.independent import IndependentGaussian
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.models.gaussian.multi_matrix import MultiMatrixGaussian
from sjde_jax.models.general.model import GeneralModel

GAUSSIAN = {"linear": LinearGaussian, "independent": IndependentGaussian, "multi_matrix": MultiMatrixGaussian}
ARRAYS = ("means", "covs", "variances", "noise_var", "matrices", "offsets", "cov_roots")
NAMES = ("labels", "channels")  # of the hypotheses and of the readings, where a fit gave any
_SAME = 1e-6  # a relative difference that is only float32's rounding


def arguments_of(model: Model | None) -> dict[str, Any] | None:
    """The kind and the constructor's arguments; None for a model that has functions of its own."""
    kind = next((name for name, known in GAUSSIAN.items() if type(model) is known), None)
    if kind is None:
        return None
    exact = to_host(model)
    found = {"kind": kind, "means": exact.means + exact._rounding[0], "is_complex": exact.is_complex}
    found |= {name: getattr(exact, name) for name in NAMES if hasattr(exact, name)}
    if exact._pinned is not None:
        values = exact._pinned.values + exact._rounding[1]
        found["fixed_estimates"] = {str(j): values[j] for j in np.flatnonzero(exact._pinned.mask)}
    return found | {name: getattr(exact, name) for name in ARRAYS[1:] if getattr(exact, name, None) is not None}


def from_arguments(stored: Mapping[str, Any]) -> Model:
    arrays = {name: stored[name] for name in ARRAYS if name in stored}
    fixed = {int(j): x for j, x in stored.get("fixed_estimates", {}).items()}
    model = GAUSSIAN[stored["kind"]](**arrays, fixed_estimates=fixed, is_complex=bool(stored["is_complex"]))
    return assign(model, **{name: tuple(map(str, stored[name])) for name in NAMES if name in stored})


def is_same_model(first: Model, second: Model) -> bool:
    one, other = (jax.tree.leaves(to_host(model._fingerprint())) for model in (first, second))
    if type(first) is not type(second) or [x.shape for x in one] != [x.shape for x in other]:
        return False
    return all(
        np.allclose(x, y, _SAME, _SAME * abs(one[0]).max() * (x.shape == (2, *one[0].shape)))
        for x, y in zip(one, other, strict=True)
    )


def table_fingerprint(model: Model) -> list[Array]:
    """What float32 dropped is left out, so that a table serves in any precision."""
    return jax.tree.leaves(replace(model, _rounding=None)._fingerprint())


def sweep_fingerprint(model: Model) -> tuple[PyTree, PyTree]:
    """The model's own numbers, and what its functions draw."""
    return (model._pinned, model._fingerprint()) if isinstance(model, GeneralModel) else (model._fingerprint(), None)
