"""Arrays whose last axis runs over simulated or recorded paths. A last axis of length 1 is shared by all paths."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import SHORT_AXIS, matmul
from sjde_jax._core.types import Array, PyTree

T = TypeVar("T")


def with_paths_axis(tree: T) -> T:
    """One path's values as those of a batch of one."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[..., None], tree)


def only_path(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


def for_each_path(tree: T, count: int) -> T:
    """With the shared values repeated."""

    def repeated(leaf: Array) -> Array:
        return leaf if leaf.shape[-1] == count else namespace(leaf).broadcast_to(leaf, (*leaf.shape[:-1], count))

    return jax.tree.map(repeated, tree)


def take_paths(tree: T, index: Array) -> T:
    def take(leaf: Array) -> Array:
        if leaf.shape[-1] == 1:
            return leaf
        if namespace(leaf, index) is np:
            return leaf.take(index, -1, mode="clip")
        return jnp.asarray(leaf).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(take, tree)


def path_by_path(function: Callable[..., T], *arguments: PyTree) -> T:
    """Applies a function that is written for one path. A single path needs no `vmap`, so it may stay in NumPy."""
    leaves, structure = jax.tree.flatten(arguments)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]

    def on_one(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.vmap(on_one, axes, -1)(*leaves) if any(axes) else with_paths_axis(on_one(*leaves))


def inner(first: Array, second: Array, axis: int) -> Array:
    """The sum of products over an axis, counted from the end. Written out, a short one needs no temporary of it."""
    size, rest = first.shape[axis], (slice(None),) * (-axis - 1)
    if size > SHORT_AXIS:
        return (first * second).sum(axis)
    places: list[PyTree] = [(..., k, *rest) for k in range(size)]
    return functools.reduce(operator.add, (first[place] * second[place] for place in places))


def product(matrices: Array, columns: Array) -> Array:
    """[..., A, B, P] times [..., B, P], which gives [..., A, P]."""
    is_worth_blas = namespace(matrices, columns) is np or matrices.shape[-2] > SHORT_AXIS // 2
    if matrices.shape[-1] > 1 or not is_worth_blas:
        return inner(matrices, columns[..., None, :, :], -2)
    if columns.ndim == 2:  # one large product is faster than a batch of small ones
        return matmul(matrices.reshape(-1, len(columns)), columns).reshape(*matrices.shape[:-2], -1)
    return matmul(matrices[..., 0], columns)


def sum_by(index: Array, values: Array, length: int) -> Array:
    """The sum of the values that have each index."""
    xp = namespace(index, values)
    index, values = (x.ravel() for x in xp.broadcast_arrays(index, values))
    if xp is np:
        return np.bincount(index, values, length)
    index = jnp.where(values == 0, length, index)  # paths that have ended would all queue to add nothing in one place
    return jnp.zeros(length, values.dtype).at[index].add(values, mode="drop")
