"""Sweeps over targets, SNR or priors, which survive being killed."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PathLike
from sjde_jax.io.fingerprints import Fingerprint
from sjde_jax.io.plain import to_json, write_csv
from sjde_jax.io.procedures import with_model
from sjde_jax.io.saved import read_tuned, save_tuned
from sjde_jax.models.base import check_model
from sjde_jax.models.information import sample_law_of
from sjde_jax.planning.planner import plan
from sjde_jax.planning.plans import Plan
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.tuner import tune

MAX_POINTS = 10_000
_PLAN_COLUMNS = ("alpha", "mean_time", "mean_time_stderr")
_MENU_COLUMNS = ("mean_cost", "mean_cost_stderr")
_TUNE_KEYS = {"information", "minimize", "num_draws"}
_PLAN_KEYS = {"design", "max_time", "num_draws", "num_paths", "stop_on", "looks", "time_weights"}
_RESERVED = {"point", "outcome", "scale", "scale_stderr", "bound", "target", "achieved", "stderr", "format_version"}


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The `settings` of each point of a sweep, and its `Tuned` or `Plan` in `results`.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> def problem(u):
        ...     return {"model": sj.LinearGaussian([0, 1], 0), "targets": sj.Targets(0.1), "information": u}
        >>> swept = sj.sweep(jax.random.key(0), problem, {"u": [4, 9]}, progress=False)
        >>> print(swept.settings, [result.met for result in swept.results])
        [{'u': 4}, {'u': 9}] [False, True]
    """

    settings: list[dict[str, Any]]
    results: list[Tuned]

    def table(self) -> list[dict[str, Any]]:
        """A tidy table, ready for `pandas.DataFrame`: a row for each point and bound, and each unbounded error."""
        rows = []
        for number, (setting, result) in enumerate(zip(self.settings, self.results, strict=True)):
            names = ("outcome", "scale", "scale_stderr", *(_PLAN_COLUMNS if isinstance(result, Plan) else ()))
            names += _MENU_COLUMNS if isinstance(result, Plan) and result.mean_cost is not None else ()
            shared = {"point": number, **setting, **{name: getattr(result, name) for name in names}}
            bounds, point = {row["bound"]: row for row in result.table()}, result.achieved
            for i, (value, stderr) in enumerate(zip(point.error_probs, point.error_probs_stderr, strict=True)):
                row = {"bound": f"error[{i}]", "target": None, "achieved": float(value), "stderr": float(stderr)}
                bounds.setdefault(f"error[{i}]", row)
            rows += [shared | row for row in bounds.values()]
        return rows

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, self.table())


def sweep(
    key: Array,
    problem: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Sequence[object]],
    folder: PathLike | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Sweep:
    """Tunes or plans at every combination of the grid's values, on common draws. A plan starts from the one before.

    Args:
        key: a PRNG key.
        problem: takes one value for each of the grid's names, and returns a dict: `model`, `targets`, and then
            `information` (and `minimize`) for `tune`, or `design` (and `max_time`, `stop_on`, `looks`,
            `time_weights`) for `plan`; `num_draws` for either.
        grid: the values for each name: numbers, text or lists.
        folder: each finished point is saved here, and the table as `table.csv`. The same call resumes from it.
        mesh: devices on which each point's draws and paths are made; see `device_mesh`.
        progress: whether long work shows a progress bar.

    Raises:
        InputError: for more than 10,000 points, or for a folder that holds another sweep.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> def problem(u):
        ...     return {"model": sj.LinearGaussian([0, 1], 0), "targets": sj.Targets(0.1), "information": u}
        >>> swept = sj.sweep(jax.random.key(0), problem, {"u": [4, 9]}, progress=False)
        >>> print([result.outcome for result in swept.results])
        ['impossible', 'met']
    """
    key, settings, mesh = checks.as_key(key), _combinations(grid), as_mesh(mesh)
    tasks = {number: _as_task(problem(**setting)) for number, setting in enumerate(settings)}
    fingerprints = [Fingerprint(key, setting, task) for setting, task in zip(settings, tasks.values(), strict=True)]
    paths = [] if folder is None else [Path(folder) / f"point_{number:05d}.json" for number in tasks]
    results = {}
    for number, path in enumerate(paths):
        if path.exists():
            results[number], content = read_tuned(path)
            if not fingerprints[number].matches(path, content):
                raise InputError(f"{path} belongs to a sweep with another key, grid or problem. Use a new folder.")
            if isinstance(result := results[number], Plan):  # its file may not hold its model, or its design
                design = tasks[number].get("design")
                result = with_model(result, tasks[number]["model"])
                results[number] = (
                    replace(result, _function=design) if callable(design) and result._H is None else result
                )
    remaining = {number: task for number, task in tasks.items() if number not in results}
    with progress_bar(len(remaining), "sweep", progress) as bar:
        for number, task in remaining.items():
            if "information" in task:
                result = tune(key, **task, mesh=mesh, progress=False)
            else:
                result = plan(key, **task, mesh=mesh, progress=False, start=_as_start(results.get(number - 1), task))
            results[number] = result
            if paths and jax.process_index() == 0:
                save_tuned(paths[number], result, **fingerprints[number].stored(), setting=settings[number])
            bar.update()
    finished = Sweep(settings, [results[number] for number in tasks])
    if paths and jax.process_index() == 0:
        finished.to_csv(paths[0].with_name("table.csv"))
    return finished


def _as_start(earlier: Tuned | None, task: dict[str, Any]) -> Plan | None:
    return earlier if isinstance(earlier, Plan) and len(earlier.weights.a) == task["model"].num_hypotheses else None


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


def _as_task(arguments: Any) -> dict[str, Any]:
    """The arguments of `tune` if there is information, else those of `plan`."""
    task = (
        {name: value for name, value in arguments.items() if value is not None}
        if isinstance(arguments, Mapping)
        else {}
    )
    if (
        not {"model", "targets"}
        <= set(task)
        <= {"model", "targets", *(_TUNE_KEYS if "information" in task else _PLAN_KEYS)}
    ):
        raise InputError(
            "problem must return a dict with model and targets, and then information (and minimize) for tune, or "
            "design (and max_time, stop_on, looks, time_weights) for plan. It gave "
            f"{sorted(task) or type(arguments).__name__}."
        )
    check_model(task["model"])
    if "information" in task:  # so that a bad point is refused before any other is solved
        sample_law_of(task["model"]).checked(task["information"])
    return task
