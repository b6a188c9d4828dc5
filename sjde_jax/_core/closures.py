"""Users' functions that close over the values being differentiated, such as a design's gain or a prior's scale."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.tree_util import Partial

from sjde_jax._core.arrays import is_concrete, known_values, quietly
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import PyTree

T = TypeVar("T")


def values_of(tree: T) -> T:
    """The values behind a tree that `grad` is tracing."""
    if is_concrete(tree):
        return tree
    if (values := known_values(tree)) is None:
        raise InputError(
            "A plan is found by a search, so it cannot run under jit or vmap. Call it directly or under jax.grad "
            "alone; for many problems, use sj.sweep."
        )
    return values


def hoisted(function: Partial, *examples: PyTree) -> Partial:
    """With any traced values that it closes over among its leaves. It then takes only arguments like these."""
    with quietly():
        traced, shapes = jax.make_jaxpr(lambda own, *rest: own(*rest), return_shape=True)(function, *examples)
    if is_concrete(traced.consts):
        return function
    program = traced.jaxpr

    def evaluate(constants: list[PyTree], *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return Partial(evaluate, list(traced.consts), function)


def closes_over_tracers(function: Callable[..., PyTree], *examples: PyTree) -> bool:
    return not is_concrete(hoisted(Partial(function), *examples))


def frozen(function: Callable[..., T]) -> Callable[..., T]:
    """With the values behind whatever `grad` is tracing in its closure. Python's own integers stay static."""
    known = dict[object, Partial]()

    def call(*arguments: PyTree) -> T:
        counts = {k: argument for k, argument in enumerate(arguments) if isinstance(argument, int)}
        arrays = [None if k in counts else argument for k, argument in enumerate(arguments)]

        def with_counts(*arrays: PyTree) -> T:
            return function(*(counts.get(k, array) for k, array in enumerate(arrays)))

        types = tuple((leaf.shape, leaf.dtype) for leaf in map(jax.typeof, jax.tree.leaves(arrays)))
        signature = tuple(counts.items()), jax.tree.structure(arrays), types
        if signature not in known:
            try:
                known[signature] = values_of(hoisted(Partial(with_counts), *arrays))
            except jax.errors.UnexpectedTracerError as error:
                raise InputError(
                    "This plan was made under jax.grad, and its functions cannot take new shapes outside it. Plan "
                    "again directly, with start= this plan."
                ) from error
        return known[signature](*arrays)

    return call
