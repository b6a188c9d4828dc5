"""Lets the package's loops run inside a user's `shard_map`, and over a batch that the user has sharded.

In a `shard_map`, a value's type says along which mesh axes it varies, and a loop must not change its state's type.
Our loops start from constants. They do not communicate, so the types are hidden from them and put back afterwards.

JAX cannot batch every loop and gather along an explicitly sharded axis, so each device is handed its own items.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sjde_jax._core.arrays import stop_gradient
from sjde_jax._core.batching import sharding_of_batch, within_budget
from sjde_jax._core.pytree import with_leaves
from sjde_jax._core.types import Array, PyTree

T = TypeVar("T")
Axes = frozenset[str]
_HAS_MANUAL_TYPES = hasattr(jax.sharding, "ManualAxisType")  # older JAX has `vma` in their place


def wherever_sharded(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, for a call that comes straight from a user."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if not (traced and _has_sharded_batch(list(traced.values()))):
        return on_this_shard(function, *arguments)

    def of_traced(*values: Array) -> T:
        return function(*jax.tree.unflatten(structure, with_leaves(leaves, traced, values)))

    return within_budget(of_traced, tuple(traced.values()))


def _has_sharded_batch(leaves: list[jax.core.Tracer]) -> bool:
    """Whether a `vmap` around this call runs over an explicitly sharded axis. Only a batching rule can see that."""
    found = []
    look = jax.custom_batching.custom_vmap(lambda leaves: ())

    @look.def_vmap
    def batched(_: int, are_batched: list[list[bool]], leaves: list[jax.Array]) -> tuple[tuple[()], tuple[()]]:
        found.append(sharding_of_batch(itertools.compress(leaves, are_batched[0])))
        return look(leaves), ()

    look(stop_gradient(leaves))
    return any(found)


def on_this_shard(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, whose results vary along every axis that some argument does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    axes = Axes().union(*(_varying_axes(jax.typeof(leaf)) for leaf in traced))
    if not axes:
        return function(*arguments)

    def hidden(leaf: PyTree) -> PyTree:
        # First made to vary, so that the gradient in a shared value is summed over the shards.
        return _retype.bind(_varying(leaf, axes), axes=Axes()) if isinstance(leaf, jax.core.Tracer) else leaf

    def shown(leaf: PyTree) -> PyTree:
        return _retype.bind(leaf, axes=axes) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(shown, function(*jax.tree.map(hidden, arguments)))


def _varying_axes(aval: Any) -> Axes:
    return aval.manual_axis_type.varying if _HAS_MANUAL_TYPES else aval.vma


def _varying(leaf: jax.Array, axes: Axes) -> jax.Array:
    missing = tuple(axes - _varying_axes(jax.typeof(leaf)))
    if not missing:
        return leaf
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, missing, to="varying")
    return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]


def _retyped(aval: Any, *, axes: Axes) -> Any:
    aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))  # a constant has none
    if _HAS_MANUAL_TYPES:
        return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
    return aval.update(vma=axes)


_retype = Primitive("vary_along")  # changes a type, and no value
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, x, axes: [x])
ad.deflinear2(_retype, lambda cotangent, x, axes: [_retype.bind(cotangent, axes=_varying_axes(x.aval))])
batching.primitive_batchers[_retype] = lambda values, places, axes: (_retype.bind(*values, axes=axes), places[0])
