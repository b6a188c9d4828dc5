"""A call that keeps to the memory budget under `vmap`, by taking the batch in turns.

`jax.custom_vmap` has no reverse mode, and `jax.custom_vjp` around it would have no forward mode, so this is a
primitive. Each transformation of it is the same primitive around the transformed function. Derivatives therefore
recompute the call, and store nothing but its arguments.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sjde_jax._core.arrays import quietly
from sjde_jax._core.devices import count_within, map_in_batches
from sjde_jax._core.pytree import with_leaves
from sjde_jax._core.types import PyTree

_call = Primitive("within_budget")
_call.multiple_results = True


def within_budget(function: Callable[..., Any], arguments: tuple[Any, ...], used: float, floats: float) -> Any:
    """`function(*arguments)`, which works on `used` floats. Under `vmap`, as many run at once as fit in `floats`.

    The function must return floats, and close over no traced value.
    """
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        with quietly():
            outputs, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(shape)
        return outputs

    outputs = _bind(flat, map(jnp.asarray, leaves), used, floats)
    return jax.tree.unflatten(results[0], outputs)


def _bind(function: Callable[..., Any], leaves: Any, used: float, floats: float) -> list[Any]:
    return _call.bind(*leaves, function=jax.jit(function), used=used, floats=floats)


def _run(*leaves: Any, function: Any, **_: Any) -> list[Any]:
    return function(*leaves)


def _shapes(*avals: Any, function: Any, **_: Any) -> list[Any]:
    return jax.make_jaxpr(function)(*avals).out_avals


def _batched(leaves: Any, axes: Any, *, function: Any, used: float, floats: float) -> tuple[list[Any], list[int]]:
    places = [k for k, axis in enumerate(axes) if axis is not None]
    leaves = with_leaves(leaves, places, [jnp.moveaxis(leaves[k], axes[k], 0) for k in places])
    batch = count_within(floats, used, len(leaves[places[0]]))

    def in_turns(*leaves: Any) -> list[Any]:
        return map_in_batches(
            lambda items: function(*with_leaves(leaves, places, items)), [leaves[k] for k in places], batch
        )

    outputs = _bind(in_turns, leaves, batch * used, floats)
    return outputs, [0] * len(outputs)


def _jvp(leaves: Any, tangents: PyTree, *, function: Any, used: float, floats: float) -> tuple[list[Any], list[Any]]:
    places, count = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero], len(leaves)

    def gradients(*both: Any) -> list[Any]:
        moving = [both[k] for k in places]
        return jax.jvp(
            lambda *values: function(*with_leaves(both[:count], places, values)), moving, list(both[count:])
        )[1]

    outputs = _call.bind(*leaves, function=function, used=used, floats=floats)
    return outputs, _bind(gradients, [*leaves, *(tangents[k] for k in places)], used, floats)


def _transposed(cotangents: Any, *leaves: Any, function: Any, used: float, floats: float) -> list[Any]:
    places = [k for k, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    known, count = [k for k in range(len(leaves)) if k not in places], len(leaves)
    avals = [leaves[k].aval for k in places]

    def pulled(*both: Any) -> list[Any]:
        fixed = with_leaves([None] * count, known, both[: len(known)])
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in avals]
        return list(jax.vjp(lambda *x: function(*with_leaves(fixed, places, x)), *zeros)[1](list(both[len(known) :])))

    given = [*(leaves[k] for k in known), *map(ad.instantiate_zeros, cotangents)]
    return with_leaves([None] * count, places, _bind(pulled, given, used, floats))


_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
