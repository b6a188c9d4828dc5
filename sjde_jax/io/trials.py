"""Tables of labelled trials, and the problem file of a model fitted to them."""

import json
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import files
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import DesignLike, PathLike
from sjde_jax.io.data import named_sheet
from sjde_jax.io.problem import FORMAT_VERSION
from sjde_jax.models.base import Model
from sjde_jax.models.storage import arguments_of
from sjde_jax.tables.columns import Naming, read_columns


class Trials(NamedTuple):
    """The arguments of `fit`, with the true x and each trial's name if the table has them."""

    ys: list[np.ndarray]
    Hs: list[np.ndarray] | None
    labels: list[str]
    x: np.ndarray | None
    names: list[str]


def read_trials(path: PathLike, naming: Naming, decimal: str | None, trial_column: str, label_column: str) -> Trials:
    """One row per step. A trial's rows need not be adjacent, and its label need stand in only one of them."""
    sheet = named_sheet(path, naming, decimal)
    headings = [" ".join(name.lower().split()) for name in sheet.names or ()]
    places = []
    for wanted, flag in ((trial_column, "--trial-column"), (label_column, "--label-column")):
        if headings.count(wanted.lower()) != 1:
            raise InputError(
                f"{path} needs one column headed {wanted!r}. {files.suggestion(wanted, headings)} Or name it with "
                f"{flag}."
            )
        places.append(headings.index(wanted.lower()))
    ids, marks = (sheet.text(k) for k in places)
    if "" in ids:
        raise InputError(f"{path}, line {sheet.lines[ids.index('')]}: the trial is empty. Give every row its trial.")
    numbers = {name: k for k, name in enumerate(dict.fromkeys(ids))}
    trials = np.array([numbers[name] for name in ids])
    table = read_columns(sheet, naming, decimal, places, trials)
    groups, labels = np.split(np.argsort(trials, stable=True), np.cumsum(np.bincount(trials))[:-1]), []
    for name, rows in zip(numbers, groups, strict=True):
        given = sorted({marks[row] for row in rows} - {""})
        if len(given) != 1:
            raise InputError(
                f"{path}, line {sheet.lines[rows[0]]}: trial {name} has the labels {given}. Give it exactly one, and a "
                "name of its own."
            )
        if table.xs is not None and not np.all(np.isnan(own := table.xs[rows]) | (own == own[0])):
            raise InputError(
                f"{path}, line {sheet.lines[rows[0]]}: x changes within trial {name}. Give its true x in its first row."
            )
        labels += given
    Hs, xs = (
        None if table.Hs is None else [table.Hs[rows] for rows in groups],
        None if table.xs is None else table.xs[[rows[0] for rows in groups]],
    )
    return Trials([table.ys[rows] for rows in groups], Hs, labels, xs, list(numbers))


def problem_text(model: Model, design: DesignLike, max_time: int, error: float) -> str:
    """`design` is H, or H_1..H_T stacked, or None if the trials do not share one."""
    arguments = arguments_of(model) or {}
    lines = [
        f"format_version = {FORMAT_VERSION}",
        f"labels = {_toml(arguments.pop('labels'))}",
        f"max_time = {max_time}",
        'stop_on = "readings"',
    ]
    lines += ["", "[model]", *(f"{name} = {_toml(value)}" for name, value in arguments.items())]
    lines += ["", "[targets]  # yours to set", f"error = {error}", ""]
    if design is None:
        return "\n".join(
            [*lines, "# The trials do not share their H. Add a [design] that describes those to come.", ""]
        )
    return "\n".join([*lines, "[design]", 'kind = "fixed"', f"H = {_toml(design)}", ""])


def _toml(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return "[" + (",\n  " if isinstance(value[0], list) else ", ").join(map(_toml, value)) + "]"
    text = json.dumps(f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")
