"""Times the package on whatever device is present, beside what one would write instead."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from sjde_jax.benchmark.cases import SECTIONS
from sjde_jax.io.plain import write_csv


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text("utf-8").splitlines() if cpuinfo.exists() else []
    cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    hardware = {"device": jax.devices()[0].device_kind, "cpu": cpu, "cores": os.cpu_count()}
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")}
    return hardware | {"python": platform.python_version()} | versions


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder (default results)")
    options, rows, hardware = parser.parse_args(arguments), [], machine()
    print(", ".join(f"{name} {value}" for name, value in hardware.items()))
    for section in options.only:
        for case, figures in SECTIONS[section]():
            print(f"{case}: " + "; ".join(f"{name} {value:.3g}" for name, value in figures.items()), flush=True)
            rows += [{"case": case, "quantity": name, "value": value, **hardware} for name, value in figures.items()]
            write_csv(options.output / "benchmark.csv", rows)


if __name__ == "__main__":
    main()
