"""Tables of numbers in text files, as people and their programs save them."""

import csv
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import files
from sjde_jax._core.errors import InputError

MAX_TEXT_BYTES = 2**27
_TITLE_LINES = 50
_EMPTY_CELL = '""'  # a missing reading in a file of one column
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "<na>", "nan+nanj", "nan+nani"}
_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_DIGITS}(?:j|[-+]{_DIGITS}j)?", re.ASCII)


class Sheet(NamedTuple):
    names: list[str] | None  # None if there is no header
    header_line: int
    lines: list[int]
    cells: list[list[str]]


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line, counted from 1."""
    if delimiter == " ":
        yield from enumerate((line.split() for line in lines), 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _delimiter(line: str) -> str:
    """For a header or a first row. With one column it is a semicolon, which leaves decimal commas whole."""
    return next((mark for mark in "\t;,|" if mark in line), " " if len(line.split()) > 1 else ";")


def read_sheet(path: Any, is_reading: Callable[[str], bool]) -> Sheet:
    """Finds the header, which is the first line that names a reading, and splits the rows below it."""
    lines = files.read_text(path, MAX_TEXT_BYTES).split("\n")
    try:
        names, start, delimiter = _find_header(path, lines, is_reading)
        body = ["" if line.lstrip().startswith(("%", "# ")) else line for line in lines[start:]]
        rows = [
            (start + line, row) for line, row in _rows(body, delimiter) if any(row) or body[line - 1] == _EMPTY_CELL
        ]
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers: {error}. Look for a stray quotation mark.") from error
    if not rows:
        raise InputError(f"{path} holds no readings. Add one row per step.")
    width = len(rows[0][1] if names is None else names)
    while names and not names[width - 1]:
        width -= 1
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells, but {width} columns. Leave a missing reading's cell "
                "empty, and with decimal commas separate cells by semicolons."
            )
    return Sheet(names and names[:width], start, [line for line, _ in rows], [row[:width] for _, row in rows])


def _find_header(path: Any, lines: list[str], is_reading: Callable[[str], bool]) -> tuple[list[str] | None, int, str]:
    filled = list(itertools.islice(((k, line) for k, line in enumerate(lines) if line.strip(" \t,;")), _TITLE_LINES))
    found = None
    for k, line in filled:
        text = line.lstrip("#% ")  # NumPy writes its header as a comment
        cells = next(_rows([text], _delimiter(text)))[1]
        if any(map(is_reading, cells)):
            found = cells, k + 1, _delimiter(text)  # the last such line wins, since a title may mention y
        elif found and any(_parse(cell, ",") is not None for cell in cells if cell):
            break
    if found:
        return found
    k, line = next(((k, line) for k, line in filled if line.lstrip()[0] not in "#%"), (0, ""))
    if any(_parse(cell, ",") is None for cell in next(_rows([line], _delimiter(line)), (0, []))[1]):
        raise InputError(
            f"{path}, line {k + 1}: {line[:60]!r} is not numbers, and no header names a reading. Head the columns "
            "y (or y1, y2, ...) and h1, h2, ..."
        )
    return None, k, _delimiter(line)


def _parse(cell: str, decimal: str) -> complex | float | None:
    text = cell.lower().replace("\u2212", "-")
    if text.endswith(("j)", "i)")):  # only a complex number: in a spreadsheet, (1.5) is negative
        text = text.removeprefix("(")[:-1]
    text = re.sub(" ?([-+]) ?", r"\1", " ".join(text.split())).replace("+-", "-").replace(decimal, ".")
    if text in _MISSING:
        return math.nan
    text = text[:-1] + "j" if text.endswith("i") else text
    if not _NUMBER.fullmatch(text):
        return None
    return complex(text) if text.endswith("j") else float(text)


def holds_numbers(sheet: Sheet, column: int) -> bool:
    return any(row[column] and _parse(row[column], ",") is not None for row in sheet.cells)


def read_numbers(path: Any, sheet: Sheet, columns: list[int], decimal: str | None) -> np.ndarray:
    """[rows, columns], with NaN for empty cells."""
    located = [(line, k, row[k]) for line, row in zip(sheet.lines, sheet.cells, strict=True) for k in columns]
    decimal = decimal or _decimal_mark(path, located)
    values = []
    for line, k, cell in located:
        value = None if decimal == "," and "." in cell else _parse(cell, decimal)
        if value is None or math.isinf(abs(value)):
            raise InputError(
                f"{path}, line {line}, column {k + 1}: {cell[:40]!r} is not a finite number with {decimal!r} as its "
                "decimal mark. Remove units and thousands separators, and leave a missing reading empty."
            )
        values.append(value)
    array = np.array(values).reshape(len(sheet.cells), len(columns))
    return array if np.any(np.nan_to_num(array.imag)) else array.real


def _decimal_mark(path: Any, located: list[tuple[int, int, str]]) -> str:
    with_comma = [entry for entry in located if "," in entry[2]]
    if with_comma and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for _, _, cell in with_comma):
        line, k, cell = with_comma[0]
        raise InputError(
            f"{path}, line {line}, column {k + 1}: the comma in {cell!r} may mark decimals or thousands. For decimals, "
            "pass decimal=',' (--decimal ,); thousands separators must be removed."
        )
    return "," if with_comma else "."
