"""A user's optax optimiser as a method of the dual search."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from sjde_jax._core.arrays import to_device
from sjde_jax._core.types import Array, PyTree
from sjde_jax.planning.dual import Evaluate, Step

if TYPE_CHECKING:
    import optax


def with_optax(optimizer: "optax.GradientTransformation", evaluate: Evaluate, start: np.ndarray) -> Iterator[Step]:
    """An optimiser with a line search is not compiled, so that it can ask for the draws directly.

    A callback from a compiled one would need a CPU among JAX's platforms, and would make its draws there.
    """
    import optax

    method = optax.with_extra_args_support(optimizer)

    def update(loss: Callable[[Array], Array], state: PyTree, theta: Array, value: Array, gradient: Array) -> PyTree:
        return method.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)

    theta, state, has_line_search = start, method.init(to_device(start)), False

    def probe(theta: Array) -> Array:
        nonlocal has_line_search
        has_line_search = True
        return theta.sum()

    jax.eval_shape(functools.partial(update, probe), state, *to_device((start, np.zeros(()), start)))
    updated = jax.jit(functools.partial(update, _as_loss(evaluate)))
    while True:  # `ascend` bounds the steps
        yield (step := evaluate(theta))
        with jax.disable_jit(has_line_search):
            updates, state = updated(state, *to_device((theta, np.asarray(step.loss), step.gradient)))
        theta = theta + np.asarray(updates)


def _as_loss(evaluate: Evaluate) -> Callable[[Array], Array]:
    """Of concrete log multipliers, with the gradient that the draws give."""

    def value_and_gradient(theta: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            step = evaluate(np.asarray(theta, float))
        return to_device((np.asarray(step.loss), step.gradient))

    @jax.custom_jvp
    def loss(theta: Array) -> Array:
        return value_and_gradient(theta)[0]

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return value, (gradient * tangents[0]).sum()

    return loss
