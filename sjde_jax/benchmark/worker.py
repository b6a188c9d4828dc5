"""Runs one job of the benchmark, and prints each record as a line of JSON as soon as it is known."""

import contextlib
import json
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

import sjde_jax as sj
from sjde_jax._core.cores import usable_cores
from sjde_jax._core.devices import as_on_an_accelerator
from sjde_jax.benchmark import main_job
from sjde_jax.benchmark.names import ACCELERATOR_PATH, SECTIONS
from sjde_jax.benchmark.timing import HostWork, host_work

Record = dict[str, Any]


def machine() -> Record:
    cpuinfo, device = Path("/proc/cpuinfo"), jax.devices()[0]
    lines = cpuinfo.read_text("utf-8").splitlines() if cpuinfo.exists() else []
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "runtime": " ".join(device.client.platform_version.split()),
        "cpu": next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor()),
        "cores": usable_cores(),
        "python": platform.python_version(),
    } | {module.__name__: module.__version__ for module in (sj, jax, jaxlib, np)}


def _timed(work: Callable[[], Any], is_forced: bool) -> tuple[Any, float, HostWork]:
    with as_on_an_accelerator() if is_forced else contextlib.nullcontext(), host_work() as counts:
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        return result, time.perf_counter() - start, counts


def _checked_and_timed(name: str, is_forced: bool, is_large: bool) -> Iterator[Record]:
    job = getattr(main_job, name)(main_job.Scale(is_large, sj.device_mesh(jax.devices()[:1]) if is_forced else None))
    result, seconds, counts = _timed(job.work, is_forced)
    figures = {"first call s": seconds, "compiling s": counts.compiling, "compilations": counts.compilations}
    figures["launches"] = counts.launches
    yield {"case": name, "figures": job.size | figures}
    for check in job.checks(result):
        yield {"check": check.record()}
    _, seconds, counts = _timed(job.work, is_forced)
    figures = {"compilations in the second": counts.compilations, "launches in the second": counts.launches}
    yield {"case": name, "figures": {"second call s": seconds} | figures}


def records(name: str, on: str, is_large: bool) -> Iterator[Record]:
    try:
        if name == "machine":
            yield {"machine": machine()}
        elif name in SECTIONS:
            from sjde_jax.benchmark import sections

            for case, figures in getattr(sections, name)():
                yield {"case": case, "figures": {quantity: float(value) for quantity, value in figures.items()}}
        else:
            yield from _checked_and_timed(name, on == ACCELERATOR_PATH, is_large)
    except Exception as error:
        traceback.print_exc()
        yield {"failure": f"{type(error).__name__}: {error}"}


if __name__ == "__main__":
    output, sys.stdout = sys.stdout, sys.stderr
    for record in records(sys.argv[1], sys.argv[2], sys.argv[3] == "large"):
        print(json.dumps(record), file=output, flush=True)
