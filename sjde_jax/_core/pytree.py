"""Immutable pytrees whose constructors may check their arguments."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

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


def with_leaves(leaves: Iterable[Any], places: Iterable[int], values: Iterable[Any]) -> list[Any]:
    """A copy of the leaves, with these values in these places."""
    changed = dict(zip(places, values, strict=True))
    return [changed.get(k, leaf) for k, leaf in enumerate(leaves)]


class Opaque:
    """Holds a user's object in a static field. It is compared by identity, so it need not be hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.value is self.value


class Extensible:
    """Makes users' subclasses pytrees. Attributes that hold floats or arrays are leaves, and the rest are static."""

    def __init_subclass__(cls) -> None:
        _register(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that JAX rebuilds without calling `__init__`.

    `jax.tree_util.register_dataclass` calls it, which would run the checks on gradients and on batched leaves.
    """
    cls = dataclasses.dataclass(
        frozen=True, eq=False, repr=not hasattr(cls, "_tables"), init="__init__" not in vars(cls)
    )(cls)
    cls._is_static = {f.name: "static" in f.metadata for f in dataclasses.fields(cls)}  # type: ignore[attr-defined,arg-type]
    if not issubclass(cls, Extensible):
        _register(cls)
    return cls


def as_leaf(instance: T, name: str, value: Any) -> T:
    """A copy in which a static field holds an array, and so is a leaf."""
    return replace(instance, **{name: value}, _is_static=instance._is_static | {name: False})  # type: ignore[attr-defined]


def _register(cls: type) -> None:
    """A class with `_packed` and `_unpacked` shows JAX other leaves than its fields, and gets those back."""
    is_packable = hasattr(cls, "_packed")

    def flatten(instance: Any) -> tuple[list[tuple[Any, Any]], Any]:
        values = vars(instance._packed() if is_packable else instance)
        layout = getattr(instance, "_is_static", {})
        added = [name for name in values if name not in layout and name != "_is_static"]
        if added:
            layout = layout | {name: not _holds_arrays(values[name]) for name in added}
        children = [(jax.tree_util.GetAttrKey(name), values[name]) for name, fixed in layout.items() if not fixed]
        return children, tuple(
            (name, fixed, _hashable(values[name]) if fixed else None) for name, fixed in layout.items()
        )

    def unflatten(structure: Any, children: Any) -> Any:
        leaves = iter(children)
        values = {name: _unboxed(value) if fixed else next(leaves) for name, fixed, value in structure}
        if (layout := {name: fixed for name, fixed, _ in structure}) != getattr(cls, "_is_static", {}):
            values["_is_static"] = layout  # JAX may have put placeholders in the leaves
        instance: Any = assign(object.__new__(cls), **values)
        return instance._unpacked() if is_packable else instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _holds_arrays(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(isinstance(x, float | complex | np.ndarray | np.number | jax.Array) for x in leaves)


class _Boxed(Opaque):
    pass


def _hashable(value: Any) -> Any:
    return _Boxed(value) if type(value).__hash__ is None else value


def _unboxed(value: Any) -> Any:
    return value.value if isinstance(value, _Boxed) else value
