"""Immutable pytrees whose constructors may check their arguments."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declares a field that is part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def assign(instance: T, **fields: Any) -> T:
    """Sets fields of a frozen instance; for constructors only."""
    vars(instance).update(fields)
    return instance


def replace(instance: T, **fields: Any) -> T:
    """A copy with some fields changed, without the constructor's checks."""
    return assign(object.__new__(type(instance)), **{**vars(instance), **fields})


class Opaque:
    """Holds a user's object in a static field. It is compared by identity, so it need not be hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.value is self.value


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that JAX rebuilds without calling `__init__`.

    `jax.tree_util.register_dataclass` calls it, which would run the checks on gradients and on batched leaves.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(instance: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(instance, name)) for name in leaves]
        return children, tuple(getattr(instance, name) for name in fixed)

    def unflatten(constants: Any, children: Any) -> T:
        return assign(object.__new__(cls), **dict(zip(fixed + leaves, (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
