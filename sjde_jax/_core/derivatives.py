"""Derivatives that are supplied by hand, and those that are refused so that they cannot pass as zero."""

import functools
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from sjde_jax._core.arrays import is_concrete, quietly
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import with_leaves
from sjde_jax._core.types import Array, PyTree

T = TypeVar("T")


def traced_leaves(tree: PyTree) -> list[Array]:
    """Those of floats, which alone can have a derivative."""
    leaves = jax.tree.leaves(tree)
    return [leaf for leaf in leaves if not is_concrete(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)]


def first_order_only(value: T, inputs: PyTree, message: str) -> T:
    """`value`, whose second derivatives in these inputs raise this message."""
    return _first_order(message, value, leaves) if (leaves := traced_leaves(inputs)) else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(message: str, value: T, inputs: list[Array]) -> T:
    return value


@_first_order.defjvp
def _first_derivative(message: str, primals: PyTree, tangents: PyTree) -> PyTree:
    one = refusing_derivatives(message, jnp.ones(()), primals[1])
    return primals[0], jax.tree.map(lambda tangent: tangent * one.astype(tangent.dtype), tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(message: str, value: T, inputs: PyTree) -> T:
    """`value`. A derivative in it or in these inputs raises this message."""
    return value


@refusing_derivatives.defjvp
def _refuse(message: str, primals: PyTree, tangents: PyTree) -> NoReturn:
    raise InputError(message)


def differentiated_as(function: Callable[..., T], twin: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, with the derivatives of `twin(that result, *arguments)`, which must equal it."""
    leaves, structure = jax.tree.flatten(arguments)
    places = [k for k, leaf in enumerate(leaves) if not is_concrete(leaf)]

    def arguments_with(values: Sequence[Array]) -> PyTree:
        return jax.tree.unflatten(structure, with_leaves(leaves, places, values))

    call = jax.custom_jvp(lambda *values: function(*arguments_with(values)))

    def derivative(primals: PyTree, tangents: PyTree) -> PyTree:
        result = call(*primals)
        moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

        def smooth(values: dict[int, Array]) -> T:
            return twin(result, *arguments_with(with_leaves(primals, values, values.values())))

        return result, jax.jvp(smooth, ({k: primals[k] for k in moving},), (moving,))[1]

    call.defjvp(derivative, symbolic_zeros=True)
    if not places:
        return function(*arguments)
    # JAX enters this context for the derivative alone, and would then trace the function a second time.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return call(*(leaves[k] for k in places))


def differentiable_repeat(count: Array, room: int, step: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop` from 0 to a traced count of at most `room`. `grad` accepts it, and keeps only the states."""

    @jax.checkpoint
    def turn(state: T, k: jax.Array) -> tuple[T, None]:
        return jax.lax.cond(k < count, lambda: step(k, state), lambda: state), None

    return jax.lax.scan(turn, jax.tree.map(jnp.asarray, state), jnp.arange(room, dtype=np.int32))[0]


def with_gradients(values: Array, inputs: Sequence[Array], gradients: Sequence[Array]) -> Array:
    """`values` [K], with these gradients [K, ...] in the inputs, as `jax.jacrev` would give them."""
    with quietly():
        changes = (
            (jnp.asarray(gradient, one.dtype) * (one - jax.lax.stop_gradient(one))).real.reshape(len(values), -1).sum(1)
            for one, gradient in zip(inputs, gradients, strict=True)
        )
        return sum(changes, jnp.asarray(values))


_unknown = Primitive("unknown_derivative")


def without_derivatives(tree: T, inputs: Sequence[Array], message: str) -> T:
    """The same floats. A gradient that reaches one raises the message; in forward mode their derivatives are NaN."""
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if np.asarray(leaf).dtype.kind in "fc"]
    floats = [jnp.asarray(leaves[k]) for k in places]

    def derivatives(primals: PyTree, tangents: PyTree) -> PyTree:
        shapes = [jax.typeof(leaf) for leaf in floats]
        return floats, [_unknown.bind(tangents[0], like=shape, message=message) for shape in shapes]

    depending = jax.custom_jvp(lambda _: floats)
    depending.defjvp(derivatives)
    guarded = depending(sum(one.real.sum() for one in inputs))
    return jax.tree.unflatten(structure, with_leaves(leaves, places, guarded))


def _transposed(cotangent: PyTree, tangent: PyTree, *, like: PyTree, message: str) -> list[None]:
    if type(cotangent) is not ad.Zero:
        raise InputError(message)
    return [None]


def _batched(tangents: list[Array], axes: list[int], **parameters: PyTree) -> tuple[Array, None]:
    return _unknown.bind(tangents[0], **parameters), None


_unknown.def_impl(lambda _, like, message: jnp.full(like.shape, np.nan, like.dtype))
_unknown.def_abstract_eval(lambda _, like, message: like)
ad.primitive_transposes[_unknown] = _transposed
batching.primitive_batchers[_unknown] = _batched
