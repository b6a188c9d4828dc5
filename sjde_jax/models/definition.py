"""What every model states about itself. Its parts are made from this, or from its family's parameters."""

from typing import Any, Protocol

import jax

from sjde_jax._core.pytree import Extensible, pytree
from sjde_jax._core.types import Gains, Index, Key
from sjde_jax.models.posteriors import Posterior


class Definition(Protocol):
    """The members of `Model` that a subclass writes."""

    @property
    def num_hypotheses(self) -> int: ...

    @property
    def num_params(self) -> int: ...

    @property
    def H_shape(self) -> tuple[int, ...] | None: ...

    @property
    def max_steps(self) -> int: ...

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array: ...

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array: ...

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior: ...


@pytree
class Part(Extensible):
    """One side of a model. It is a pytree, so its methods can be compiled."""

    model: Any

    @property
    def __needs_jax__(self) -> bool:
        return self.model.__needs_jax__


def labels_of(model: Definition) -> tuple[str, ...] | None:
    """The names of the hypotheses, if `fit` or a problem file gave them any."""
    return getattr(model, "labels", None)


def hypothesis_names(model: Definition) -> tuple[str, ...]:
    return labels_of(model) or tuple(f"H{j}" for j in range(model.num_hypotheses))


def channels_of(model: Definition) -> tuple[str, ...] | None:
    """The names of a step's readings, if `fit` or a problem file gave them any."""
    names = getattr(model, "channels", None)
    return names if isinstance(names, tuple) and all(isinstance(name, str) for name in names) else None
