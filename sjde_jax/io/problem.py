"""Problem files: a model, weights or targets, and a design, in TOML."""

import contextlib
import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import to_device
from sjde_jax._core.errors import InputError, suggestion
from sjde_jax._core.pytree import replace
from sjde_jax._core.text import read_text
from sjde_jax._core.types import ArrayLike, DesignLike, PathLike
from sjde_jax.applications import grid, radio
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.io.data import Recording, recording_in
from sjde_jax.io.examples import EXAMPLES, example_text
from sjde_jax.models.base import Model
from sjde_jax.models.definition import channels_of
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import needs_double
from sjde_jax.models.storage import COUNTS, DYNAMICS, GAUSSIAN, with_dynamics, with_segments
from sjde_jax.models.unknown_noise.model import UnknownNoise
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.planner import STOPPING, as_schedule, as_time_weights
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.worst_case.values import checked_values
from sjde_jax.sequential.designs import MAX_TIME
from sjde_jax.sequential.menu import Menu, as_options
from sjde_jax.sequential.rules.base import as_levels
from sjde_jax.tables.columns import Naming, as_matrices, as_naming

FORMAT_VERSION = 1
MAX_PROBLEM_BYTES = 2**24
MAX_PARAMETERS = 4096
_MAX_PATH_FLOATS = 2**28
_SETTINGS = ("format_version", "alpha", "max_time", "stop_on", "looks", "time_weights", "labels", "channels")
MONITOR_SETTINGS = ("run_length", "quiet_steps", "max_delay", "memory")
_SECTIONS = ("model", "weights", "targets", "design")
WHOLE_COLUMNS = {"binomial": "yh", "poisson": "y"}  # of a table, by the kind of model
_NUMERIC_KEYS = ("means", "covs", "noise_var", "matrices", "offsets", "cov_roots", "channel_mean", "H", "options")


@dataclasses.dataclass(frozen=True)
class Problem:
    """The content of a problem file. What the file leaves out is None.

    Attributes:
        kind: of the model, as in the file.
        design, max_time, alpha: as for `simulate`.
        outages: for a grid, its `OutageProblem`.
        stop_on, looks, time_weights: as for `plan`.
        labels: the names of the hypotheses.
        run_length, quiet_steps, max_delay, memory: as for `monitor`.

    Examples:
        >>> import sjde_jax as sj
        >>> problem = sj.read_problem("lqg")
        >>> print(problem.kind, problem.model.num_hypotheses, problem.stop_on)
        linear 2 design
    """

    kind: str
    model: Model
    weights: Weights | None
    targets: Targets | None
    design: DesignLike
    alpha: ArrayLike | None
    max_time: int
    outages: grid.OutageProblem | None
    stop_on: str = "design"
    looks: ArrayLike | None = None
    time_weights: ArrayLike | None = None
    labels: tuple[str, ...] | None = None
    run_length: float | None = None
    quiet_steps: int | None = None
    max_delay: int | None = None
    memory: int | None = None

    def read_data(self, path: PathLike, *, decimal: str | None = None, **options: Any) -> Recording:
        """`sj.read_data` for this problem: channels go by name, two pilots become H, and a fixed H is filled in."""
        naming = self._naming(options.pop("columns", None), options.pop("H_columns", None))
        return self._completed(path, *recording_in(path, naming, decimal, **options, has_arms=self._has_arms))

    @property
    def _has_arms(self) -> bool:
        return self.kind in COUNTS and self.model.num_params == 2

    def _naming(self, columns: Any, H_columns: Any) -> Naming:
        meters = self.outages.meters if self.outages else channels_of(self.model) or ()
        whole, arms = WHOLE_COLUMNS.get(self.kind, ""), meters if self._has_arms else ()
        return as_naming(meters, columns, H_columns)._replace(whole=whole, arms=arms)

    def _as_gains(self, path: PathLike, ys: np.ndarray, Hs: np.ndarray | None) -> np.ndarray | None:
        """A table's H in the model's shape."""
        if self.kind == "radio" and Hs is not None and Hs.shape[-1:] == (2,):
            Hs = np.repeat(Hs, self.model.num_params // 2, -1)
        is_gain_per_reading = Hs is not None and Hs.shape == ys.shape == (len(ys), self.model.num_params)
        if is_gain_per_reading and self.kind == "linear" and self.model.num_params > 1:
            Hs = as_matrices(np.asarray(Hs), ys.shape[1], ys.shape[1])
        if Hs is None and callable(self.design):
            raise InputError(f"{path} has no H, and the problem's is random. Add H, or the columns h1, h2, ...")
        return Hs

    def _completed(self, path: PathLike, ys: np.ndarray, Hs: np.ndarray | None) -> Recording:
        Hs = self._as_gains(path, ys, Hs)
        if Hs is None and isinstance(self.design, Menu):  # the readings are of the options that the plan asks for
            return Recording(ys, None)
        if Hs is None and self.design is not None:
            H, is_stacked = shapes_of(self.model).as_known_design(cast(ArrayLike, self.design), MAX_TIME)
            steps = H if is_stacked else H[None]
            ys = ys.T if steps.shape[1:2] in ((), (1,)) and len(ys) == 1 else ys  # a MATLAB row vector
            ys = ys[: len(steps)] if is_stacked else ys  # no procedure outlasts its design
            Hs = steps[: len(ys)] if is_stacked else np.broadcast_to(H, (len(ys), *H.shape))
        with _within(str(path)):
            shapes_of(self.model).as_series(ys, Hs)
        return Recording(ys, Hs)


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def read_problem(source: PathLike) -> Problem:
    """Reads a TOML file, or the packaged example "lqg", "radio" or "grid4".

    Raises:
        InputError: if the file is missing or too large, or holds an unknown key or a bad value.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.read_problem("grid4").model.num_hypotheses)
        5
    """
    if source not in EXAMPLES and not Path(source).suffix and not Path(source).exists():
        raise InputError(f"{source} is no file and no example. {suggestion(str(source), EXAMPLES)}")
    text = example_text(source) if source in EXAMPLES else read_text(source, MAX_PROBLEM_BYTES)
    with _within(str(source)):
        try:
            content = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"not valid TOML: {error}. `sjde example lqg` prints a valid file.") from error
        return _build(content, Path(source).parent)


def _build(content: dict[str, Any], folder: Path) -> Problem:
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"format_version is {content['format_version']!r}, but must be the number {FORMAT_VERSION}.")
    _check_keys(content, _SETTINGS + MONITOR_SETTINGS + _SECTIONS, ["model"])
    for name in _SECTIONS:
        checks.as_instance(name, content.get(name, {}), dict, f"a section headed [{name}]")
    max_time = checks.as_count("max_time", content.get("max_time", 1000), most=MAX_TIME)
    with _within("[model]"):
        kind, model, outages = _model(content["model"], folder)
    weights = targets = design = None
    if "weights" in content:
        with _within("[weights]"):
            is_paper_form = kind == "radio" and "a" not in content["weights"]
            weights = _call(radio.weights if is_paper_form else Weights, content["weights"])
            check_problem(model, weights)
    if "targets" in content:
        with _within("[targets]"):
            targets = _targets(content["targets"], model)
    if "design" in content:
        with _within("[design]"):
            design = _design(content["design"], model, max_time)
    elif kind in COUNTS:
        design = shapes_of(model).as_H("design", None)
    alpha = as_levels("alpha", content["alpha"]) if "alpha" in content else None
    usual_stop = "readings" if isinstance(design, Menu) else "design"
    stop_on, labels = (
        checks.as_choice("stop_on", _lowered(content.get("stop_on", usual_stop)), STOPPING),
        content.get("labels"),
    )
    as_schedule(content.get("looks"), max_time), as_time_weights(content.get("time_weights"), model)
    if labels is not None and not (
        isinstance(labels, list) and len(set(map(str, labels))) == len(labels) == model.num_hypotheses
    ):
        raise InputError(f"labels must be a list of {model.num_hypotheses} different names, one for each hypothesis.")
    names = tuple(map(str, labels)) if labels else None
    model = replace(model, labels=names) if names else model
    if (channels := content.get("channels")) is not None:
        if not (isinstance(channels, list) and channels and all(isinstance(name, str) for name in channels)):
            raise InputError("channels must be a list of names, one for each reading of a step.")
        model = replace(model, channels=tuple(channels))
    choices = {name: content.get(name) for name in ("looks", "time_weights", *MONITOR_SETTINGS)}
    return Problem(kind, model, weights, targets, design, alpha, max_time, outages, stop_on, labels=names, **choices)


def _targets(table: dict[str, Any], model: Model) -> Targets:
    """TOML has no None, so the average over a prior is written "prior"."""
    if isinstance(at := table.get("at"), list):
        table = table | {"at": [None if _lowered(x) == "prior" else with_segments(_complex(x)) for x in at]}
    Bounds(targets := _call(Targets, table), model.num_hypotheses)
    checked_values(targets.at or (), model)
    return targets


def _lowered(value: Any) -> Any:
    """A choice, however it was typed."""
    return value.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value


def _check_keys(table: dict[str, Any], known: Any, required: Any) -> None:
    for name in table:
        if name not in known:
            is_setting = name in _SETTINGS + MONITOR_SETTINGS
            advice = "Move it above the first section." if is_setting else suggestion(name, known)
            raise InputError(f"the key {name!r} is not known here. {advice}")
    for name in required:
        if name not in table:
            raise InputError(f"the key {name!r} is missing. Add it.")


def _call(function: Callable[..., Any], table: dict[str, Any], *leading: Any) -> Any:
    """Keys are the function's own parameters, so the file format and the library cannot drift apart."""
    parameters = list(inspect.signature(function).parameters.values())[len(leading) :]
    _check_keys(table, [p.name for p in parameters], [p.name for p in parameters if p.default is p.empty])
    if not isinstance(table.get("is_complex", True), bool):
        raise InputError("is_complex must be true or false, without quotation marks.")
    return function(*leading, **{name: _complex(x) if name in _NUMERIC_KEYS else x for name, x in table.items()})


def _complex(value: Any) -> Any:
    """TOML has no complex numbers, so they are written as text: "1+2j"."""
    if isinstance(value, list):
        return [_complex(item) for item in value]
    if isinstance(value, dict):
        return {name: _complex(item) for name, item in value.items()}
    if isinstance(value, str) and value.endswith(("i", "j")):
        with contextlib.suppress(ValueError):
            return complex(value[:-1].replace(" ", "") + "j")
    return value


def _kind(table: dict[str, Any], choices: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
    if "kind" not in table:
        raise InputError(f"the key 'kind' is missing. Set it to one of {', '.join(choices)}.")
    if _lowered(table["kind"]) not in choices:
        raise InputError(f"kind = {table['kind']!r} is not known. {suggestion(str(table['kind']), choices)}")
    return _lowered(table["kind"]), {name: value for name, value in table.items() if name != "kind"}


def _model(table: dict[str, Any], folder: Path) -> tuple[str, Any, grid.OutageProblem | None]:
    table = dict(table)
    nuisance = table.pop("nuisance", None)
    is_unknown = table.pop("unknown_noise", nuisance is not None)
    if not isinstance(is_unknown, bool) or (nuisance is not None and not is_unknown):
        raise InputError("unknown_noise must be true or false, without quotation marks, and true if nuisance is given.")
    dynamics = {name: _complex(table.pop(name)) for name in DYNAMICS if name in table}
    kind, model, outages = _with_known_noise(table, folder)
    model = with_dynamics(model, **dynamics)
    if is_unknown and kind == "grid":
        raise InputError("a grid's state is in radians, not in units of the noise. Remove unknown_noise.")
    return kind, UnknownNoise(model, () if nuisance is None else nuisance) if is_unknown else model, outages


def _with_known_noise(table: dict[str, Any], folder: Path) -> tuple[str, Any, grid.OutageProblem | None]:
    kind, table = _kind(table, (*GAUSSIAN, *COUNTS, "radio", "grid"))
    if kind == "radio":
        return kind, _call(radio.model, table), None
    if kind == "grid":
        checks.as_instance("case", case := table.pop("case", None), str, 'the path of a MATPOWER file, or "four_bus"')
        if _lowered(case) == "four_bus":
            outages = _call(grid.four_bus, table)
        else:
            outages = _call(grid.outage_problem, table, grid.read_case(folder / case))
        return kind, outages.model, outages
    means = checks.as_numbers("means", _complex(table.get("means", 0)), allow_complex=True)
    if kind != "independent" and means.ndim == 2 and means.size * means.shape[1] > 2 * MAX_PARAMETERS**2:
        raise InputError(
            f"means has shape {means.shape}; the limit is that of two hypotheses with {MAX_PARAMETERS} each."
        )
    if isinstance(fixed := table.get("fixed_estimates"), dict):
        table["fixed_estimates"] = {int(j) if j.isdecimal() else j: _complex(x) for j, x in fixed.items()}
    if "priors" in table:
        table["priors"] = with_segments(table["priors"])
    return kind, _call((GAUSSIAN | COUNTS)[kind], table), None


def _design(table: dict[str, Any], model: Any, max_time: int) -> Any:
    shapes = shapes_of(model)

    def fixed(H: Any) -> Any:
        H = shapes_of(model).as_known_design(H, MAX_TIME)[0]
        largest_reading = np.abs(H).max() * np.abs(sampler_of(model).prior_centres()).max()
        return H if needs_double(model, largest_reading) else to_device(H)

    def gaussian(rows: int = 1, std: float = 1.0) -> Any:
        most = max(_MAX_PATH_FLOATS // (max_time * model.num_params), 1)
        shape = (checks.as_count("rows", rows, most=most if shapes.H_ndim == 2 else 1), model.num_params)
        scale = float(checks.positive("std", checks.as_scalar("std", std)))
        shape = shape if shapes.H_ndim == 2 else shape[1:]  # type: ignore[assignment]
        return lambda key, num_steps: (
            scale * jax.random.normal(key, (num_steps, *shape), complex if shapes.is_complex else float)
        )

    def pilots(power: Any = 1.0) -> Any:
        return radio.random_pilots(getattr(model, "gaussian_model", model), power)

    def menu(options: Any, costs: Any = None, repeat: bool = True) -> Menu:
        as_options(found := Menu(options, costs, repeat), model)
        return found

    if shapes.H_ndim == 0:
        raise InputError("this model holds its own matrices. Remove the section.")
    kinds: dict[str, Callable[..., Any]] = {"fixed": fixed, "menu": menu}
    kinds |= {"gaussian": gaussian, "pilots": pilots} if shapes.H_ndim else {}
    kind, table = _kind(table, tuple(kinds))
    return _call(kinds[kind], table)
