"""Gets more from a CPU than one XLA program does, when a call is not being traced."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh
from threadpoolctl import ThreadpoolController

from sjde_jax._core.arrays import is_concrete, real_dtype
from sjde_jax._core.compiling import compiled, recording_launches
from sjde_jax._core.devices import is_on_cpu

S = TypeVar("S")
T = TypeVar("T")
_MOST_THREADS = 32
_blas_lock, _blas_limits = threading.Lock(), dict[int, Any]()


def is_direct(*arguments: Any) -> bool:
    """Whether a jitted function of these arguments would run at once, as a program of its own."""
    # Inside `jit` even a new array is a tracer.
    return not jax.config.jax_disable_jit and is_concrete(arguments, jax.device_put(0))  # type: ignore[attr-defined]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launching_threads(mesh: Mesh | None = None) -> int:
    """How many threads should share the calls of a compiled program. An accelerator or a mesh needs one."""
    return usable_cores() if is_on_cpu(mesh) else 1


def with_wide_vectors(function: Callable[..., Any], **options: Any) -> Any:
    """For direct calls only: JAX refuses this option, which uses all of AVX-512, inside a trace."""
    return compiled(function, compiler_options={"xla_cpu_prefer_vector_width": 512}, **options)


def in_threads(jitted: Any, calls: Sequence[tuple[Any, ...]], threads: int, **static: Any) -> list[Any]:
    """The results of `jitted(*arguments, **static)` for each call, fetched together after all have been sent.

    XLA runs a loop of short kernels on one core, and one thread's calls in turn.
    """
    if min(threads, len(calls)) == 1:
        return jax.device_get([jitted(*arguments, **static) for arguments in calls])
    # Compiled here, because JAX's settings, float64 among them, belong to the calling thread.
    program = recording_launches(jitted.lower(*calls[0], **static).compile())
    leaves, structure = jax.tree.flatten(list(calls))
    moved = jax.device_put({id(leaf): leaf for leaf in leaves})  # what the calls share is moved once
    calls = jax.tree.unflatten(structure, [moved[id(leaf)] for leaf in leaves])
    return side_by_side(lambda arguments: jax.device_get(program(*arguments)), calls, keeps_precision=True)


def side_by_side(function: Callable[[S], T], items: Sequence[S], keeps_precision: bool = False) -> list[T]:
    """`map` on every core, for work that lets other threads run meanwhile.

    A precision that the caller has set for itself alone does not reach other threads. Unless the function
    `keeps_precision` by itself, the work then stays on this one.
    """
    helpers = min(usable_cores(), len(items), _MOST_THREADS) - 1
    if helpers < 1 or not (keeps_precision or _precision_reaches_threads()):
        return list(map(function, items))
    waiting, results = iter(range(len(items))), dict[int, T]()

    def work() -> None:
        try:
            for k in waiting:
                results[k] = function(items[k])
        finally:
            list(waiting)  # after an error or an interrupt, the other threads start nothing more

    futures = [_helpers().submit(work) for _ in range(helpers)]
    work()  # a thread that is already awake starts sooner
    for future in futures:
        future.result()
    return [results[k] for k in range(len(items))]


def _precision_reaches_threads() -> bool:
    return _helpers().submit(real_dtype).result() == real_dtype()


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool = True) -> Iterator[None]:
    """After a small product, BLAS's threads spin on the cores that other work needs.

    Some builds keep one limit for the process, and some one for each thread. So each thread that leaves restores what
    the first to come found.
    """
    thread = threading.get_ident()
    if not is_wanted or thread in _blas_limits:
        yield
        return
    with _blas_lock:
        own = _blas().limit(limits=1)
        _blas_limits[thread] = next(iter(_blas_limits.values()), own)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop(thread).restore_original_limits()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS), thread_name_prefix="sjde")
