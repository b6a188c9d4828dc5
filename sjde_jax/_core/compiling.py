"""The two ways into a formula: always compiled, or in NumPy where its values allow."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from sjde_jax._core.arrays import is_concrete, quietly, to_host
from sjde_jax._core.sharding import on_this_shard, wherever_sharded

LAUNCH_EVENT = "/sjde_jax/launch"  # for the listeners of `jax.monitoring`


def recording_launches(program: Callable[..., Any]) -> Callable[..., Any]:
    """Records each call that is a launch of its own, and not part of a trace."""

    def call(*arguments: Any, **named: Any) -> Any:
        result = program(*arguments, **named)
        if is_concrete(result):
            jax.monitoring.record_event(LAUNCH_EVENT)
        return result

    return call


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for the package's formulas, with its `lower`. Keyword-only parameters are static."""

    @functools.wraps(function)
    def on_a_shard(*arguments: Any, **named: Any) -> Any:
        return on_this_shard(functools.partial(function, **named), *arguments)

    parameters = inspect.signature(function).parameters.values()
    jitted = jax.jit(on_a_shard, static_argnames=[p.name for p in parameters if p.kind is p.KEYWORD_ONLY], **options)

    # JAX compiles again for each of the caller's settings, so ours are put in force outside the program.
    def call(*arguments: Any, **named: Any) -> Any:
        with quietly():
            return recording_launches(jitted)(*arguments, **named)

    call.lower = quietly()(jitted.lower)  # type: ignore[attr-defined]
    return call


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Runs `function` in float64 NumPy, unless an argument is traced or says that it `__needs_jax__`."""
    program = compiled(function)

    def call(*arguments: Any, **named: Any) -> Any:
        if not is_concrete(arguments) or any(getattr(argument, "__needs_jax__", False) for argument in arguments):
            result = wherever_sharded(functools.partial(program, **named), *arguments)
            return to_host(result) if is_concrete(result) else result
        with quietly():
            return function(*to_host(arguments), **named)

    return call
