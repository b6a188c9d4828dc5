"""How the benchmark measures."""

import contextlib
import dataclasses
import functools
import re
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sjde_jax._core.compiling import LAUNCH_EVENT

Rows = Iterator[tuple[str, dict[str, float]]]
KEY = jax.random.key(0)

_compiling: list[float] = []  # the seconds that XLA took for each program of this process
_events: list[str] = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration_secs, **_: _compiling.append(duration_secs) if "backend_compile" in event else None
)
jax.monitoring.register_event_listener(lambda event, **_: _events.append(event))


@dataclasses.dataclass
class HostWork:
    """What an accelerator would have waited for."""

    compilations: int = 0
    compiling: float = 0.0  # the seconds that XLA took
    launches: int = 0  # of the package's programs


@contextlib.contextmanager
def host_work() -> Iterator[HostWork]:
    """It is filled in once the block has ended."""
    programs, events, work = len(_compiling), len(_events), HostWork()
    yield work
    work.compilations, work.compiling = len(_compiling) - programs, sum(_compiling[programs:])
    work.launches = _events[events:].count(LAUNCH_EVENT)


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


def kernels_in(function: Callable[..., Any], *arguments: Any) -> int:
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
