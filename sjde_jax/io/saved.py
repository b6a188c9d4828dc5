"""Saved tables (.npz), and tuned results and monitors (JSON), each with a format version."""

import io
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks, files
from sjde_jax._core.arrays import to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.npy import read_npz
from sjde_jax._core.pytree import replace
from sjde_jax._core.text import read_text
from sjde_jax._core.types import PathLike
from sjde_jax.cost.operating_point import Cost, OperatingPoint
from sjde_jax.cost.table import LOOKUPS, CostTable, check_table
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.io.fields import array, checksum, figure, record_from, require
from sjde_jax.io.monitors import content_of, monitor_from
from sjde_jax.io.plain import to_json, to_plain
from sjde_jax.io.procedures import plan_from, procedure_of, with_model
from sjde_jax.io.stated import at_from
from sjde_jax.models.base import Model
from sjde_jax.models.storage import is_same_model
from sjde_jax.monitoring.monitors import Monitor
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.plans import Plan
from sjde_jax.planning.results import PROOFS, History, Tuned
from sjde_jax.planning.targets import FIGURES, Targets

TABLE_FORMAT, TABLE_VERSION = "sjde-table", 1
TUNED_FORMAT, TUNED_VERSION, PLAN_VERSION = "sjde-tuned", 1, 5
MONITOR_FORMAT, MONITOR_VERSION = "sjde-monitor", 1
_LOADERS = {TUNED_FORMAT: "load_tuned", MONITOR_FORMAT: "load_monitor"}
MAX_JSON_BYTES = 2**28


def save(path: PathLike, result: CostTable | Tuned | Monitor) -> None:
    """Writes a `CostTable` as .npz, or a `Tuned`, `Plan` or `Monitor` as JSON, atomically.

    Raises:
        InputError: if the file cannot be written. An earlier file at that path is then left as it was.

    Examples:
        >>> import pathlib, tempfile, jax, sjde_jax as sj
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "plan.json"
        >>> sj.save(path, plan)
        >>> print(path.exists())
        True
    """
    if isinstance(result, Tuned):
        return save_tuned(path, result)
    if isinstance(result, Monitor):
        content = {"format": MONITOR_FORMAT, "format_version": MONITOR_VERSION, **content_of(result)}
        return files.write_atomically(path, to_json(content | {"checksum": _checksum(content)}).encode())
    checks.as_instance("result", result, CostTable, "the result of sj.build_table, sj.tune, sj.plan or sj.monitor")
    arrays: dict[str, Any] = {f"axis_{k}": axis for k, axis in enumerate(result.axes)}
    arrays |= {"values": result.values, "stderrs": result.stderrs, "signature": result._signature}
    buffer, tied = io.BytesIO(), np.array(result.tied or (), int)
    np.savez(buffer, format=TABLE_FORMAT, format_version=TABLE_VERSION, lookup=result.lookup, tied=tied, **arrays)
    return files.write_atomically(path, buffer.getvalue())


def _check_format(path: PathLike, content: Any, name: str, version: int) -> None:
    if not isinstance(content, dict) or str(content.get("format")) != name:
        loader = _LOADERS.get(str(content.get("format"))) if isinstance(content, dict) else None
        advice = f"It is a {content['format']} file, for sj.{loader}." if loader else "Give one written by sj.save."
        raise InputError(f"{path} is not a {name} file. {advice}")
    if str(content.get("format_version")) not in map(str, range(1, version + 1)):
        raise InputError(
            f"{path} has format version {content.get('format_version')}, but this release reads up to {version}. "
            "Upgrade sjde-jax."
        )


def load_table(path: PathLike, model: Model, weights: Weights) -> CostTable:
    """Reads a table, and refuses one that was made for another model or other weights.

    Raises:
        InputError: if the file is missing, too large or damaged, or was made for another problem.

    Examples:
        >>> import pathlib, tempfile, jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> table = sj.build_table(jax.random.key(0), model, weights, axes=[[1, 10, 20]])
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "table.npz"
        >>> sj.save(path, table)
        >>> print(sj.load_table(path, model, weights).values.shape)
        (3,)
    """
    check_problem(model, weights)
    content = read_npz(path)
    _check_format(path, content, TABLE_FORMAT, TABLE_VERSION)
    try:
        values, stderrs, signature = (
            to_device(content[name].astype(float)) for name in ("values", "stderrs", "signature")
        )
        axes = tuple(to_device(content[f"axis_{k}"].astype(float)) for k in range(values.ndim))
        tied, lookup = (
            tuple(content["tied"].tolist()) or None,
            checks.as_choice("lookup", str(content["lookup"]), LOOKUPS),
        )
        if not values.shape == stderrs.shape == tuple(map(len, axes)):
            raise ValueError("its arrays do not fit its axes")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Build the table again.") from error
    table = CostTable(axes, values, stderrs, signature, tied, lookup)
    check_table(table, model, weights)
    return table


def save_tuned(path: PathLike, result: Tuned, **extras: Any) -> None:
    content = {"format": TUNED_FORMAT, "format_version": TUNED_VERSION, **extras, **to_plain(result)}
    if isinstance(result, Plan) and result.rule is not None:
        content |= {"format_version": PLAN_VERSION, "procedure": to_plain(procedure_of(result))}
        content["checksum"] = _checksum(content)
    files.write_atomically(path, to_json(content).encode())


def load_tuned(path: PathLike, model: Model | None = None) -> Tuned:
    """Reads the result of `tune` or `plan`.

    Args:
        path: a file that `save` wrote.
        model: for a plan whose file holds none: one of format version 1, or one for a model that has functions.

    Raises:
        InputError: if the file is missing, too large or damaged, or has a newer format version.

    Examples:
        >>> import pathlib, tempfile, jax, numpy as np, sjde_jax as sj
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "plan.json"
        >>> sj.save(path, plan)
        >>> print(sj.load_tuned(path).run(np.ones(20)).time)
        7
    """
    return read_tuned(path, model)[0]


def load_monitor(path: PathLike, model: Model | None = None) -> Monitor:
    """Reads the result of `monitor`. The `model` is needed only if it has functions, which a file cannot hold.

    Raises:
        InputError: if the file is missing, too large or damaged, has a newer format version, or is for another model.

    Examples:
        >>> import pathlib, tempfile, jax, numpy as np, sjde_jax as sj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "monitor.json"
        >>> sj.save(path, sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0))
        >>> print(sj.load_monitor(path).run(np.r_[np.zeros(50), np.full(50, 1.5)]).time)
        55
    """
    monitor = _read_json(path, MONITOR_FORMAT, MONITOR_VERSION, monitor_from)[0]
    if model is None and monitor.model is None:
        raise InputError(f"The monitor in {path} is for a model that has functions. Pass that model too.")
    if model is None:
        return monitor
    check_problem(model, monitor._weights, f"The monitor in {path}")
    if monitor.model is not None and not is_same_model(monitor.model, model):
        raise InputError(f"{path} holds a monitor for another model. Make one for this model.")
    return replace(monitor, model=model)


def _read_json(path: PathLike, name: str, version: int, build: Callable[[dict[str, Any]], Any]) -> tuple[Any, Any]:
    try:
        content = json.loads(read_text(path, MAX_JSON_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Give a file written by sj.save.") from error
    _check_format(path, content, name, version)
    try:
        found, is_as_saved = build(content), content.get("checksum") in (None, _checksum(content))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"for format version {content['format_version']}, {type(error).__name__}: {error}"
        raise InputError(f"{path} is damaged ({cause}). Tune again.") from error
    if not is_as_saved:
        raise InputError(
            f"{path} has been changed since it was saved, so its verdict is not of its rule. Tune again. If you meant "
            "the change, delete the file's checksum."
        )
    return found, content


def read_tuned(path: PathLike, model: Model | None = None) -> tuple[Tuned, dict[str, Any]]:
    """The result, and the file's whole content."""

    def build(content: dict[str, Any]) -> tuple[Tuned, Plan | None]:
        tuned = _tuned_from(content)
        return tuned, plan_from(tuned, content) if "alpha" in content or "procedure" in content else None

    (tuned, plan), content = _read_json(path, TUNED_FORMAT, PLAN_VERSION, build)
    if plan is None or model is None:
        return plan or tuned, content
    check_problem(model, plan.weights, f"The plan in {path}", may_be_stated=True)
    if plan.model is not None and not is_same_model(plan.model, model):
        raise InputError(f"{path} holds a plan for another model. Plan again for this one.")
    return with_model(plan, model), content


def _checksum(content: dict[str, Any]) -> str:
    """Of all that sets what a plan does."""
    return checksum({name: content.get(name) for name in ("weights", "alpha", "max_time", "procedure")})


def _tuned_from(content: dict[str, Any]) -> Tuned:
    weights = Weights(*(array(content["weights"], name) for name in "ab"))
    limits, count = {name: figure(content["targets"], name) for name in FIGURES}, len(weights.a)
    targets = Targets(**limits, at=at_from(content["targets"].get("at")))
    Bounds(targets, count)
    achieved = record_from(Cost, content["achieved"])
    for name in OperatingPoint.__annotations__:
        shape = (count,) * (1 + name.startswith(("decision_probs", "estimation_costs")))
        checks.with_shape(name, checks.non_negative(name, getattr(achieved, name)), shape, "the hypotheses' figures")
    history = record_from(History, content["history"])
    require(len({len(column) for column in jax.tree.leaves(history)}) == 1, "its history's columns differ in length")
    outcome = checks.as_choice("outcome", content["outcome"], ("met", "undecided", *PROOFS))
    reason = checks.as_instance("reason", content["reason"], str, "text")
    scale, stderr = (float(figure(content, name)) for name in ("scale", "scale_stderr"))
    return Tuned(outcome, reason, weights, achieved, scale, stderr, targets, history)
