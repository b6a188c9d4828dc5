"""A call that keeps to the memory budget under `vmap`, by taking the batch in turns.

`jax.custom_vmap` has no reverse mode, and `jax.custom_vjp` around it would have no forward mode, so this is a
primitive. Each transformation of it is the same primitive around the transformed function. Derivatives therefore
recompute the call, and store nothing but its arguments.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import NamedSharding, PartitionSpec

from sjde_jax._core.arrays import quietly
from sjde_jax._core.devices import count_within, map_in_batches
from sjde_jax._core.pytree import with_leaves
from sjde_jax._core.types import Array, PyTree

Flat = Callable[..., Sequence[Array]]

_call = Primitive("within_budget")
_call.multiple_results = True


class _Work(NamedTuple):
    function: Flat
    used: float
    floats: float
    # Where these are known already, JAX need not work them out at length.
    results: tuple[Any, ...] = ()  # their types
    transpose: Flat | None = None  # of the first `num_fixed` leaves and the cotangents
    num_fixed: int = 0

    def of(self, function: Flat, **known: Any) -> "_Work":
        return _Work(jax.jit(function), self.used, self.floats)._replace(**known)


def within_budget(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    used: float = 1,
    floats: float = np.inf,
    like: PyTree = None,
) -> Any:
    """`function(*arguments)`, which works on `used` floats. Under `vmap`, as many run at once as fit in `floats`.

    The function must close over no traced value. If its results are shaped `like` these, it is traced only if needed.
    """
    leaves, structure = jax.tree.flatten(arguments)
    examples, shape = jax.tree.flatten(like)
    shapes = [] if like is None else [shape]

    def flat(*leaves: Array) -> list[Array]:
        with quietly():
            outputs, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        shapes.append(shape)
        return outputs

    work = _Work(jax.jit(flat), used, floats, tuple(map(jax.typeof, examples)))
    outputs = _call.bind(*map(jnp.asarray, leaves), work=work)
    return jax.tree.unflatten(shapes[0], outputs)


def _run(*leaves: Array, work: _Work) -> Sequence[Array]:
    return work.function(*leaves)


def _types(*avals: Any, work: _Work) -> Sequence[Any]:
    """Found without the arguments' mesh, on which some loops trace only once `_batched` has shared them out."""
    plain = (jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals)
    results = work.results or jax.make_jaxpr(work.function)(*plain).out_avals
    mesh = max((aval.sharding.mesh for aval in avals), key=lambda mesh: not mesh.empty)
    return [aval.update(sharding=NamedSharding(mesh, PartitionSpec())) for aval in results]


def _batched(leaves: list[jax.Array], axes: list[int | None], *, work: _Work) -> tuple[list[Array], list[int]]:
    items = {k: jnp.moveaxis(leaves[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    places = list(items)

    def on_one_device(*leaves: Array) -> list[Array]:
        count = len(leaves[places[0]])
        batch = count if count * work.used <= work.floats else count_within(work.floats, work.used)

        def in_turns(*leaves: Array) -> list[Array]:
            batched = [leaves[k] for k in places]
            return map_in_batches(lambda own: work.function(*with_leaves(leaves, places, own)), batched, batch)

        return _call.bind(*leaves, work=work.of(in_turns, used=batch * work.used))

    outputs = _shard_by_shard(on_one_device, with_leaves(leaves, places, items.values()), places)
    return outputs, [0] * len(outputs)


def sharding_of_batch(items: Iterable[Array]) -> NamedSharding | None:
    """Of their first axis, if it is explicitly sharded."""
    shardings = (jax.typeof(one).sharding for one in items)
    return next((NamedSharding(one.mesh, PartitionSpec(one.spec[0])) for one in shardings if one.spec[0]), None)


def _shard_by_shard(function: Callable[..., list[Array]], leaves: list[Array], places: list[int]) -> list[Array]:
    """`function(*leaves)`, where those in these places are batches. Each device takes its own part of them."""
    if (split := sharding_of_batch(leaves[k] for k in places)) is None:
        return function(*leaves)
    specs = tuple(split.spec if k in places else PartitionSpec() for k in range(len(leaves)))
    placed = jax.sharding.reshard(tuple(leaves), tuple(NamedSharding(split.mesh, spec) for spec in specs))
    return jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)(*placed)


def _jvp(leaves: list[Array], tangents: PyTree, *, work: _Work) -> tuple[list[Array], list[Array]]:
    places, count = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero], len(leaves)

    outputs = _call.bind(*leaves, work=work)
    floats = [k for k, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def at(both: Sequence[Array]) -> tuple[Flat, list[Array]]:
        def moved(*values: Array) -> list[Array]:
            results = work.function(*with_leaves(both[:count], places, values))
            return [results[k] for k in floats]

        return moved, [both[k] for k in places]

    def pushed(*both: Array) -> list[Array]:
        return jax.jvp(*at(both), list(both[count:]))[1]

    def pulled(*both: Array) -> list[Array]:
        moved, values = at(both)
        return list(jax.vjp(moved, *values)[1](list(both[count:])))

    types = [jax.typeof(output).to_tangent_aval() for output in outputs]
    derivative = work.of(pushed, results=tuple(types[k] for k in floats), transpose=pulled, num_fixed=count)
    changes = _call.bind(*leaves, *(tangents[k] for k in places), work=derivative)
    return outputs, with_leaves(map(ad.Zero, types), floats, changes)


def _transposed(cotangents: PyTree, *leaves: Any, work: _Work) -> list[Array | None]:
    places = [k for k, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]
    known, nothing = [k for k in range(len(leaves)) if k not in places], [None] * len(leaves)
    avals = [leaves[k].aval for k in places]

    def pulled(*both: Array) -> list[Array]:
        fixed = with_leaves(nothing, known, both[: len(known)])
        zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in avals]
        pull = jax.vjp(lambda *moving: work.function(*with_leaves(fixed, places, moving)), *zeros)[1]
        return list(pull(list(both[len(known) :])))

    transpose = work.transpose if work.transpose and known == list(range(work.num_fixed)) else pulled
    given = [*(leaves[k] for k in known), *map(ad.instantiate_zeros, cotangents)]
    return with_leaves(nothing, places, _call.bind(*given, work=work.of(_pruned(transpose))))


def _pruned(function: Flat) -> Flat:
    """Without the work that no result needs. JAX does not look inside a primitive for it, nor XLA inside a loop."""

    def run(*leaves: Array) -> Sequence[Array]:
        whole = jax.make_jaxpr(function)(*leaves)
        needed = partial_eval.dce_jaxpr(whole.jaxpr, [True] * len(whole.out_avals), instantiate=True)[0]
        return jaxpr_as_fun(ClosedJaxpr(needed, whole.consts))(*leaves)

    return run


_call.def_impl(_run)
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
