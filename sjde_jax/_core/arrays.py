"""One formula, two ways to run it: at once in NumPy for concrete values, or compiled by JAX for traced ones.

Compiling takes seconds, and most of the algebra here takes microseconds. So formulas take their array functions from
`namespace`, and their loops from this module.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core.types import Array, Namespace, PyTree

T = TypeVar("T")
_UNROLLED_STEPS = 1  # more would lengthen the compiling
_IS_ALL_NUMPY = contextvars.ContextVar("is_all_numpy", default=False)
_HOST_TYPES = (np.ndarray, np.generic, float, int, complex)


def is_concrete(*trees: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known_values(tree: PyTree) -> Any:
    """The values behind a tree, which `grad` alone leaves known; None under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf if is_concrete(leaf) else leaf.to_concrete_value() for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any value is JAX's, else NumPy."""
    for tree in () if _IS_ALL_NUMPY.get() else trees:
        if not isinstance(tree, _HOST_TYPES) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
            return jnp
    return np


def special(xp: Namespace) -> Namespace:
    """The special functions that go with a namespace. They are loaded when first needed, since that takes time."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def real_dtype() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def double_precision(is_needed: bool) -> contextlib.AbstractContextManager[Any]:
    """As if the user had enabled float64."""
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore[attr-defined]
    return enable_x64(True) if is_needed else contextlib.nullcontext()


def _with_precision(tree: PyTree, real: Any) -> Any:
    types = {"f": real, "c": np.result_type(real, np.complex64)}

    def convert(leaf: Array) -> Any:
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        if is_key or isinstance(leaf, jax.core.Tracer | int):
            return leaf
        array = np.asarray(leaf)
        return array.astype(types.get(array.dtype.kind, array.dtype), copy=False)

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def to_host(tree: PyTree) -> Any:
    """Concrete values as NumPy arrays in double precision."""
    return _with_precision(tree, np.float64)


def rounded(tree: PyTree) -> Any:
    """Concrete values as NumPy arrays in JAX's precision."""
    return _with_precision(tree, real_dtype())


def to_device(tree: PyTree) -> Any:
    """JAX arrays, without compiling a conversion."""
    if is_concrete(tree):
        with jax.ensure_compile_time_eval():  # so that a model which is made inside `jit` from constants stays known
            return jax.device_put(rounded(tree))
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_concrete(leaf) else leaf, rounded(tree))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Broadcasting, mixed types and NaN are all meant in the package's formulas, whatever the user's settings.

    The users' functions that they call get whole float32 products. A GPU would use TF32, which keeps three digits.
    """
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def all_numpy() -> Iterator[None]:
    """Promises that no value is JAX's, which spares `namespace` a search through every tree."""
    token = _IS_ALL_NUMPY.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IS_ALL_NUMPY.reset(token)


def stop_gradient(tree: PyTree) -> Any:
    return tree if is_concrete(tree) else lax.stop_gradient(tree)


def repeat(count: Any, step: Callable[[Any, Any], Any], state: PyTree, xp: Namespace) -> Any:
    """`lax.fori_loop` from 0."""
    if xp is jnp:
        return lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def scan(step: Callable[[T, PyTree], tuple[T, PyTree]], state: T, items: PyTree, xp: Namespace) -> tuple[T, PyTree]:
    """`lax.scan`, except that the first step may broadcast the state."""
    count, outputs = len(jax.tree.leaves(items)[0]), []
    if xp is jnp and count > _UNROLLED_STEPS:
        shapes = jax.eval_shape(step, state, take(items, 0))[0]
        start = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape).astype(like.dtype), state, shapes)
        return lax.scan(step, start, items)
    for k in range(count):
        state, output = step(state, take(items, k))
        outputs.append(output)
    return state, stacked(outputs)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: PyTree, xp: Namespace) -> Any:
    if xp is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def cond(flag: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if is_concrete(flag):
        return if_true() if flag else if_false()
    return lax.cond(flag, if_true, if_false)


def select(flag: Array | bool, if_true: PyTree, if_false: PyTree) -> Any:
    """`where` over whole trees."""
    return jax.tree.map(functools.partial(namespace(flag, if_true, if_false).where, flag), if_true, if_false)


def vmap(function: Callable[..., Any], *columns: Array, xp: Namespace) -> Any:
    """`function` over the first axis of its arguments."""
    if xp is jnp:
        return jax.vmap(function)(*columns)
    count = len(jax.tree.leaves(columns)[0])
    return stacked([function(*take(columns, k)) for k in range(count)])


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(*leaves).stack(leaves), *trees)


def take(tree: PyTree, index: Any) -> Any:
    """Indexes the first axis of every leaf."""
    is_traced = isinstance(index, jax.core.Tracer)
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced else leaf)[index], tree)


def with_row(tree: PyTree, index: Any, row: PyTree) -> Any:
    """Sets one entry of the first axis of every leaf. NumPy does it in place."""

    def put(leaf: Any, value: Array) -> Array:
        if namespace(leaf, index, value) is jnp:
            return jnp.asarray(leaf).at[index].set(jnp.asarray(value, leaf.dtype))
        leaf[index] = value
        return leaf

    return jax.tree.map(put, tree, row)


def extended(array: Any, *shape: int) -> Any:
    """A host array with its last entries repeated, until its first axes have these lengths."""
    widths = [(0, new - old) for new, old in zip((*shape, *array.shape[len(shape) :]), array.shape, strict=True)]
    return np.pad(array, widths, "edge" if array.size else "constant")


def padded(series: Any, length: int, fill: Any = 0, axis: int = 0) -> Any:
    """`series` lengthened, so that a compiled program sees few shapes. None stays None."""
    if series is None:
        return None
    xp, widths = np if is_concrete(series) else jnp, [(0, 0)] * series.ndim
    widths[axis] = (0, length - series.shape[axis])
    return xp.pad(xp.asarray(series), widths, constant_values=fill)


def trailing(x: Array, count: int) -> Any:
    """x with `count` more axes of length 1 at the end."""
    return x.reshape(x.shape + (1,) * count)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Any:
    """The flag; under `vmap`, whether any is set. A loop on it keeps what the batch shares unbatched."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_batched(axis_size: int, in_batched: list[bool], flags: Array) -> tuple[Any, bool]:
    return any_in_batch(flags.any()), False
