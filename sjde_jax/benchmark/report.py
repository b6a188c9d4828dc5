"""What the benchmark has found. Each record is printed and saved as it comes, so that an interruption loses none."""

from pathlib import Path
from typing import Any

from sjde_jax._core.files import write_atomically
from sjde_jax.benchmark.names import ACCELERATOR_PATH, CPU, DEVICE, MAIN_JOBS
from sjde_jax.io.plain import to_json, write_csv

FORMAT, VERSION = "sjde-benchmark", 1
_TIMES = ("first call s", "compiling s", "second call s")
Row = dict[str, Any]


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.machine: Row = {}
        self._folder, self._is_finished, self._heading = folder, False, ("", "")
        self._checks, self._figures, self._failures = list[Row](), list[Row](), list[Row]()

    @property
    def has_accelerator(self) -> bool:
        return self.machine.get("platform", "cpu") != "cpu"

    @property
    def holds(self) -> bool:
        return self._is_finished and not self._failures and all(check["holds"] for check in self._checks)

    def add(self, job: str, on: str, record: Row) -> None:
        if "machine" in record:
            self.machine = record["machine"]
            lines = [", ".join(f"{name} {value}" for name, value in self.machine.items()), self._what_was_measured()]
        else:
            lines = [f"\n{job}, {self._place(on)}"] * (self._heading != (job, on))
            lines.append("  " + self._kept({"job": job, "on": on}, record))
            self._heading = job, on
        self._save()
        print(*lines, sep="\n", flush=True)

    def finish(self) -> None:
        self._is_finished = True
        self._save()
        wrong = [check for check in self._checks if not check["holds"]]
        print("", *self._table_of_times(), sep="\n")
        for row in wrong + self._failures:
            print(f"{row['job']}, {self._place(row['on'])}: {row.get('cause') or row['quantity'] + ' is wrong.'}")
        print(self._what_was_measured() if self.machine else "JAX did not start, so nothing was measured.")
        print(f"Saved {self._folder / 'benchmark.json'} and benchmark.csv beside it.")
        held = len(self._checks) - len(wrong)
        print(f"{held} of {len(self._checks)} checks hold. Jobs that did not finish: {len(self._failures)}.")

    def _kept(self, source: Row, record: Row) -> str:
        """Keeps the record, and gives its line."""
        if "failure" in record:
            self._failures.append(source | {"cause": record["failure"]})
            return f"FAILED {record['failure']}"
        if check := record.get("check"):
            self._checks.append(source | check)
            limits = "known {known:<11.7g} allowed {low:.7g} to {high:.7g}".format(**check)
            return f"{'ok' if check['holds'] else 'WRONG':6} {check['quantity']:48} {check['value']:<12.7g} {limits}"
        case, figures = record["case"], record["figures"]
        self._figures += [source | {"case": case, "quantity": name, "value": x} for name, x in figures.items()]
        return f"{case}: " * (case != source["job"]) + "; ".join(f"{name} {x:.3g}" for name, x in figures.items())

    def _place(self, on: str) -> str:
        device = f"on the {self.machine['device'] if self.has_accelerator else 'CPU'}"
        forced = device + " by an accelerator's path" * (not self.has_accelerator)
        return {ACCELERATOR_PATH: forced, CPU: "on the CPU", DEVICE: device if self.machine else "at the start"}[on]

    def _what_was_measured(self) -> str:
        if self.has_accelerator:
            return f"The device measured is the {self.machine['device']}, beside the CPU."
        return "The device measured is the CPU, as JAX found no accelerator. No figure here is a GPU's."

    def _table_of_times(self) -> list[str]:
        """In seconds. The last column is the CPU's second call over the other's."""
        known = {(row["job"], row["on"], row["quantity"]): row["value"] for row in self._figures}
        lines = []
        for job in filter({row["job"] for row in self._figures}.__contains__, MAIN_JOBS):
            times = [known.get((job, on, name)) for on in (ACCELERATOR_PATH, CPU) for name in _TIMES]
            cells = [*times, times[-1] / times[2] if times[-1] and times[2] else None]
            lines.append(f"{job:12}" + "".join(f"{'-' if x is None else format(x, '.3g'):>12}" for x in cells))
        places = f"{'Seconds':14}" + "".join(f"{self._place(on):36}" for on in (ACCELERATOR_PATH, CPU) if lines)
        names = [name.removesuffix(" s") for name in _TIMES] * 2 + ["speed-up"]
        return [places.rstrip(), " " * 12 + "".join(f"{name:>12}" for name in names), *lines, ""] if lines else []

    def _save(self) -> None:
        content = {"format": FORMAT, "format_version": VERSION, "finished": self._is_finished, "holds": self.holds}
        content |= {"machine": self.machine, "checks": self._checks, "figures": self._figures}
        write_atomically(self._folder / "benchmark.json", to_json(content | {"failures": self._failures}).encode())
        write_csv(self._folder / "benchmark.csv", [row | self.machine for row in self._figures + self._checks])
