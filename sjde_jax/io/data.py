"""Recorded readings from CSV, .npz and .mat files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks, files
from sjde_jax._core.errors import InputError
from sjde_jax.io.delimited import Sheet, holds_numbers, read_numbers, read_sheet

_READING = re.compile(r"ys?[ _\[(]?(\d*)[\])]?")
_GAIN = re.compile(r"hs?[ _\[(]?(\d*)(?:[ _,]+(\d+))?[\])]?")
_ORDER_NAMES = ("t", "time", "step", "index")


class Recording(NamedTuple):
    """The arguments of `run`. `Hs` is None if the file has no H."""

    ys: np.ndarray
    Hs: np.ndarray | None


def read_data(path: Any, *, reading_names: Sequence[str] = (), decimal: str | None = None) -> Recording:
    """Reads steps from a text table, a .npz file or a .mat file. Empty cells and NaN are missing readings.

    Args:
        path: the suffixes .npz and .mat select those formats, which hold `y` and perhaps `H`, with steps first.
            Anything else is text with columns y1, y2, ... and h1, h2, ... (or h1_1, h1_2, ... for a matrix).
        reading_names: other headings for y1, y2, ..., such as a grid's meters.
        decimal: "." or ","; by default it is detected.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".npz", ".mat"):
        return _from_arrays(path, files.read_npz(path) if suffix == ".npz" else files.read_mat(path))
    if decimal is not None:
        checks.as_choice("decimal", decimal, (".", ","))
    aliases = {name.lower(): f"y{k + 1}" for k, name in enumerate(reading_names)}

    def standard(name: str) -> str:
        name = " ".join(name.lower().split())
        return aliases.get(name, name)

    sheet = read_sheet(path, lambda name: bool(_READING.fullmatch(standard(name))))
    if sheet.names is None:
        return Recording(read_numbers(path, sheet, list(range(len(sheet.cells[0]))), decimal), None)
    return _from_columns(path, sheet, [standard(name) for name in sheet.names], [*reading_names], decimal)


def _from_columns(path: Any, sheet: Sheet, names: list[str], aliases: list[str], decimal: str | None) -> Recording:
    found: dict[str, dict[tuple[int, ...], int]] = {"y": {}, "h": {}}
    for k, name in enumerate(names):
        place = f"{path}, line {sheet.header_line}, column {k + 1}"
        if match := _READING.fullmatch(name) or _GAIN.fullmatch(name):
            index = tuple(int(number or 1) for number in match.groups() if number is not None)
            if found[name[0]].setdefault(index, k) != k:
                raise InputError(f"{place}: {name!r} repeats an earlier column. Rename or remove one.")
        elif name in _ORDER_NAMES:
            _check_order(path, sheet, k)
        elif (name or k > 0) and holds_numbers(sheet, k):  # remarks are harmless, as is pandas' unnamed index
            advice = files.suggestion(name, ["y", "y1", "h1", "h1_1", "t", *aliases])
            raise InputError(f"{place}: the column {name!r} is not known. {advice} Or remove the column.")
    (y_columns, y_shape), (h_columns, h_shape) = (_arrange(path, letter, found[letter]) for letter in "yh")
    values = read_numbers(path, sheet, y_columns + h_columns, decimal)
    ys, Hs = values[:, : len(y_columns)], values[:, len(y_columns) :].reshape(len(values), *h_shape)
    if not h_columns:
        return Recording(ys, None)
    needed = ~np.isnan(ys) if h_shape[0] == y_shape[0] else ~np.isnan(ys).all(1, keepdims=True)
    for row, k in np.argwhere(
        (np.isnan(Hs) & needed.reshape(needed.shape + (1,) * (Hs.ndim - 2))).reshape(len(ys), -1)
    ):
        raise InputError(
            f"{path}, line {sheet.lines[row]}, column {h_columns[k] + 1}: H is empty, but its reading is not."
        )
    return Recording(ys, Hs)


def _arrange(path: Any, letter: str, columns: dict[tuple[int, ...], int]) -> tuple[list[int], tuple[int, ...]]:
    """The columns in row-major order, and the shape they fill. Numbering starts from 0 or 1."""
    if not columns:
        return [], (0,)
    if len({len(index) for index in columns}) == 1:
        first, last = np.min(list(columns), 0), np.max(list(columns), 0)
        shape = tuple((last - np.minimum(first, 1) + 1).tolist())
        if np.prod(shape, dtype=float) == len(columns):
            return [columns[index] for index in sorted(columns)], shape
    shown = ", ".join(letter + "_".join(map(str, index)) for index in sorted(columns)[:12])
    raise InputError(f"{path}: the columns {shown} leave gaps in their numbering. Add the missing ones.")


def _check_order(path: Any, sheet: Sheet, column: int) -> None:
    try:
        times = np.array([float(row[column].replace(",", ".")) for row in sheet.cells])
    except ValueError:
        return  # dates and labels are not ours to interpret
    for row in np.flatnonzero(np.diff(times) <= 0):
        raise InputError(
            f"{path}, line {sheet.lines[row + 1]}, column {column + 1}: time does not increase here. Sort the rows, "
            "and give each step one row."
        )


def _from_arrays(path: Any, variables: dict[str, Any]) -> Recording:
    if len(variables) == 1 and isinstance(only := next(iter(variables.values())), dict):
        variables = only  # a MATLAB struct

    def find(letter: str) -> Any:
        names = [name for name in variables if name.lower() in (letter, letter + "s")]
        if len(names) > 1:
            raise InputError(f"{path} holds both {names[0]} and {names[1]}. Keep one.")
        label = f"{path}: {letter}"
        return checks.as_numbers(label, variables[names[0]], allow_complex=True, allow_nan=True) if names else None

    ys, Hs = find("y"), find("h")
    if ys is None:
        raise InputError(
            f"{path} has no variable y; it holds {', '.join(variables) or 'nothing'}. Name the readings y."
        )
    # MATLAB has no vectors. A row of readings is a series if H has as many steps.
    if ys.ndim == 2 and len(ys) == 1 and Hs is not None and Hs.ndim >= 2:
        if len(Hs) == ys.size:
            ys = ys.T
        elif Hs.shape == ys.shape:
            ys, Hs = ys.T, Hs.T
    return Recording(ys.reshape(-1, 1) if ys.ndim < 2 else ys, Hs)
