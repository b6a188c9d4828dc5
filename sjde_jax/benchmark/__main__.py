"""Checks the main job against known values on JAX's device, and times it there and on the CPU.

It exits with 1 if a value is wrong or a job does not finish. Without an accelerator, the CPU takes an accelerator's
code path at small sizes.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sjde_jax._core.errors import InputError
from sjde_jax.benchmark.names import ACCELERATOR_PATH, CPU, DEVICE, MAIN_JOBS, SECTIONS
from sjde_jax.benchmark.report import Ledger
from sjde_jax.cli import BAD_INPUT, INTERRUPTED

FAILED = 1
_MINUTES = 7.5  # whoever has a GPU for ten minutes also has to start it, and to fetch the results
_MOST_SHARE = 1 / 3  # of that time for one job, so that one which hangs leaves time for the others


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m sjde_jax.benchmark", description=__doc__)
    names = [*MAIN_JOBS, *SECTIONS]
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--only", nargs="+", choices=names, metavar="NAME", help=f"run only these: {', '.join(names)}")
    which.add_argument("--all", action="store_true", help="also compare with rivals, which has no time limit")
    parser.add_argument("--no-cpu", action="store_true", help="do not run the main job again on the CPU")
    parser.add_argument("--minutes", type=float, default=_MINUTES, help=f"for the main job (default {_MINUTES})")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder (default results)")
    return parser


def _records(job: str, on: str, is_large: bool, seconds: float | None) -> Iterator[dict[str, Any]]:
    """Each job has a process of its own, so that it starts cold, and so that a crash or a hang ends only that job."""
    if seconds is not None and seconds <= 0:
        yield {"failure": "not run, as the time was up. Raise --minutes."}
        return
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # a notebook that started this may hold most of the GPU's memory
    }
    environment |= {"JAX_PLATFORMS": "cpu"} if on == CPU else {}
    command = [sys.executable, "-m", "sjde_jax.benchmark.worker", job, on, "large" if is_large else "small"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, encoding="utf-8") as worker:
        timer, start = threading.Timer(threading.TIMEOUT_MAX if seconds is None else seconds, worker.kill), time.time()
        timer.start()
        try:
            for line in worker.stdout or ():
                with contextlib.suppress(json.JSONDecodeError):  # a driver may print there too
                    yield json.loads(line)
            worker.wait()
        finally:
            timer.cancel()
            worker.kill()
    if worker.returncode and seconds is not None and time.time() - start >= seconds:
        yield {"failure": f"stopped after {seconds:.0f} s. Raise --minutes."}
    elif worker.returncode:
        yield {"failure": f"its process ended with code {worker.returncode}."}


def _run(report: Ledger, names: list[str], seconds: float, with_cpu: bool) -> None:
    deadline = time.monotonic() + seconds

    def run(job: str, on: str) -> None:
        allowed = None if job in SECTIONS else min(deadline - time.monotonic(), _MOST_SHARE * seconds)
        for record in _records(job, on, report.has_accelerator, allowed):
            report.add(job, on, record)

    run("machine", DEVICE)
    if report.machine:
        # The accelerator's checks come first, since they are what a run that is cut short should have.
        for on, jobs in ((ACCELERATOR_PATH, MAIN_JOBS), (CPU, MAIN_JOBS * with_cpu), (DEVICE, SECTIONS)):
            for job in filter(names.__contains__, jobs):
                run(job, on)
    report.finish()


def main(arguments: list[str] | None = None) -> int:
    options = (parser := _parser()).parse_args(arguments)
    if not 0 < options.minutes < 10**6:
        parser.error("--minutes must be a positive number")
    try:
        report = Ledger(options.output)
        names = options.only or [*MAIN_JOBS, *SECTIONS * options.all]
        _run(report, names, 60 * options.minutes, not options.no_cpu)
    except InputError as error:
        print(error, file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print(f"Interrupted. What was measured is in {options.output}.", file=sys.stderr)
        return INTERRUPTED
    return 0 if report.holds else FAILED


if __name__ == "__main__":
    sys.exit(main())
