"""Sweeps over targets, SNR or priors, which survive being killed."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax.io.plain import to_json, write_csv
from sjde_jax.io.saved import read_tuned, save_tuned
from sjde_jax.tuning.results import Plan, Tuned
from sjde_jax.tuning.sweeps import Task, solve

MAX_POINTS = 10_000
_PLAN_COLUMNS = ("alpha", "mean_time", "mean_time_stderr")
_RESERVED = {"point", "outcome", "scale", "scale_stderr", "bound", "target", "achieved", "stderr", "format_version"}


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The `settings` of each point of a sweep, and its `Tuned` or `Plan` in `results`."""

    settings: list[dict[str, Any]]
    results: list[Tuned]

    def table(self) -> list[dict[str, Any]]:
        """A tidy table, ready for `pandas.DataFrame`: a row for each point and bound, and each unbounded error."""
        rows = []
        for number, (setting, result) in enumerate(zip(self.settings, self.results, strict=True)):
            names = ("outcome", "scale", "scale_stderr", *(_PLAN_COLUMNS if isinstance(result, Plan) else ()))
            shared = {"point": number, **setting, **{name: getattr(result, name) for name in names}}
            bounds, point = {row["bound"]: row for row in result.table()}, result.achieved
            for i, (value, stderr) in enumerate(zip(point.error_probs, point.error_probs_stderr, strict=True)):
                row = {"bound": f"error[{i}]", "target": None, "achieved": float(value), "stderr": float(stderr)}
                bounds.setdefault(f"error[{i}]", row)
            rows += [shared | row for row in bounds.values()]
        return rows

    def to_csv(self, path: Any) -> None:
        write_csv(path, self.table())


def sweep(
    key: Array,
    problem: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Any],
    folder: Any = None,
    *,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Sweep:
    """Tunes or plans at every combination of the grid's values, on common draws.

    Args:
        key: a PRNG key.
        problem: takes one value for each of the grid's names, and returns a dict: `model`, `targets`, and then
            `information` (and `minimize`) for `tune`, or `design` (and `max_time`) for `plan`; `num_draws` for either.
        grid: the values for each name: numbers, text or lists.
        folder: each finished point is saved here, and the table as `table.csv`. The same call resumes from it.
        mesh: devices to share the `tune` points; see `device_mesh`.
        progress: whether long work shows a progress bar.
    """
    key, settings = checks.as_key(key), _combinations(grid)
    tasks = {number: Task.of(problem(**setting)) for number, setting in enumerate(settings)}
    marks = [_fingerprint(key, setting, task) for setting, task in zip(settings, tasks.values(), strict=True)]
    paths = [] if folder is None else [Path(folder) / f"point_{number:05d}.json" for number in tasks]
    results = {}
    for number, path in enumerate(paths):
        if path.exists():
            results[number], content = read_tuned(path)
            if content.get("fingerprint") != marks[number]:
                raise InputError(f"{path} belongs to a sweep with another key, grid or problem. Use a new folder.")
    remaining = {number: task for number, task in tasks.items() if number not in results}
    with progress_bar(len(remaining), "sweep", progress) as bar:
        for number, result in solve(key, remaining, as_mesh(mesh)):
            results[number] = result
            if paths and jax.process_index() == 0:
                save_tuned(paths[number], result, fingerprint=marks[number], setting=settings[number])
            bar.update()
    finished = Sweep(settings, [results[number] for number in tasks])
    if paths and jax.process_index() == 0:
        finished.to_csv(Path(folder) / "table.csv")
    return finished


def _combinations(grid: Any) -> list[dict[str, Any]]:
    checks.as_instance("grid", grid, Mapping, 'a dict such as {"snr": [1, 2, 4]}')
    for name, values in grid.items():
        if name in _RESERVED or name in _PLAN_COLUMNS:
            raise InputError(f"grid has the name {name!r}, which the table needs for a result. Rename it.")
        if isinstance(values, str) or not getattr(values, "shape", hasattr(values, "__len__")) or not len(values):
            raise InputError(f"grid[{name!r}] must be a list with at least one value.")
    count = math.prod(map(len, grid.values()))
    if count > MAX_POINTS:
        raise InputError(f"The grid has {count:,} points, above the limit of {MAX_POINTS:,}. Split it.")
    axes = [values.tolist() if hasattr(values, "tolist") else values for values in grid.values()]
    try:
        to_json([list(axis) for axis in axes])
    except TypeError as error:
        raise InputError(f"grid must hold numbers, text or lists ({error}). Build objects inside problem.") from error
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _fingerprint(key: Array, setting: dict[str, Any], task: Task) -> str:
    """Functions cannot be compared, so what they draw stands for them."""
    parts = [jax.random.key_data(key), task._replace(design=None), task.model._fingerprint()]
    parts.append(task.design(jax.random.key(0), task.max_time) if callable(task.design) else task.design)
    digest = hashlib.sha256(f"{to_json(setting)} {type(task.model).__name__}".encode())
    for leaf in jax.tree.leaves(parts):
        digest.update(np.asarray(leaf, complex).tobytes())
    return digest.hexdigest()
