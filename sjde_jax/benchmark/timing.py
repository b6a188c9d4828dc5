"""How the benchmark measures."""

import contextlib
import functools
import re
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

Rows = Iterator[tuple[str, dict[str, float]]]
KEY = jax.random.key(0)

_compiling: list[float] = []  # the seconds that XLA took for each program of this process
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration_secs, **_: _compiling.append(duration_secs) if "backend_compile" in event else None
)


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """Once the block has ended, the list holds the seconds that XLA took for each program compiled in it."""
    first, found = len(_compiling), list[float]()
    yield found
    found += _compiling[first:]


def seconds(*calls: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """Median times. The calls take turns, so that a busy machine slows them alike."""
    times = np.empty((repeats, len(calls)))
    for turn, k in np.ndindex(times.shape):
        time.sleep(0.1)  # the last call's BLAS threads go on spinning for a while
        start = time.perf_counter()
        jax.block_until_ready(calls[k]())
        times[turn, k] = time.perf_counter() - start
    return np.median(times, 0)


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], dict[str, float]]:
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    elapsed, memory = time.perf_counter() - start, program.memory_analysis()
    peak = np.nan if memory is None else memory.temp_size_in_bytes + memory.argument_size_in_bytes
    return functools.partial(program, *arguments), {"compile s": elapsed, "peak MiB": peak / 2**20}


def launches(function: Callable[..., Any], *arguments: Any) -> int:
    """The kernels that one call of the compiled program runs, outside its conditionals."""
    text = jax.jit(function).lower(*arguments).compile().as_text() or ""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)", text, re.MULTILINE))

    def count(name: str) -> int:
        total = len(re.findall(r" (?:fusion|dot|copy|custom-call)\(", bodies[name]))
        for line in bodies[name].splitlines():
            if inner := re.search(r" (?:while\(.*body|call\(.*to_apply)=%?([\w.-]+)", line):
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += (int(trips[1]) if trips else 1) * count(inner[1])
        return total

    return count(re.findall(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[0])
