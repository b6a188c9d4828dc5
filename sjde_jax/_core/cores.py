"""Gets more from a CPU than one XLA program does, when a call is not being traced."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_probe = jax.jit(lambda: 0)  # its result is a tracer inside `jit`, even if no argument is


def is_direct(*arguments: Any) -> bool:
    """Whether a jitted function of these arguments would run at once, as a program of its own."""
    leaves = jax.tree.leaves((arguments, _probe()))
    return not (jax.config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves))  # type: ignore[attr-defined]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def jit_with_wide_vectors(function: Callable[..., Any], static_argnames: tuple[str, ...]) -> Any:
    """For direct calls only: JAX refuses this option, which uses all of AVX-512, inside a trace."""
    return jax.jit(function, static_argnames=static_argnames, compiler_options={"xla_cpu_prefer_vector_width": 512})


def in_threads(jitted: Any, count: int, *arguments: Any, **static: Any) -> list[Any]:
    """`jitted(k, *arguments, **static)` for each k below `count`, side by side.

    XLA runs a loop of short kernels on one core, and one thread's calls in turn.
    """
    if count == 1:
        return [jitted(np.int32(0), *arguments, **static)]
    # Compiled here, because JAX's settings, float64 among them, belong to the calling thread.
    program = jitted.lower(np.int32(0), *arguments, **static).compile()

    def run(k: int) -> Any:
        return jax.block_until_ready(program(np.int32(k), *arguments))

    others = _helpers().map(run, range(1, count))
    return [run(0), *others]


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), thread_name_prefix="sjde")
