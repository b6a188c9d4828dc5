"""A table's cells, wherever they came from, and the numbers in them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.tables.cells import UNCOMPUTED, is_number, number_in

# With the mark, any further groups, and any fraction.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'’ \xa0\u202f])\d{3}((?:\1\d{3})*)((?!\1)[.,]\d+)?")

Column = Sequence[str] | np.ndarray  # text, or numbers that need no parsing


class Sheet(NamedTuple):
    source: str  # its name in messages
    names: list[str] | None  # None if there is no header
    header_line: int | None
    lines: Sequence[int]  # by which the user finds each row
    columns: list[Column]
    line_word: str = "line"

    def text(self, column: int) -> list[str]:
        cells = self.columns[column]
        if not isinstance(cells, np.ndarray):
            return list(cells)
        return ["" if value != value else str(value).removesuffix(".0") for value in cells.tolist()]

    def has_numbers(self, column: int) -> bool:
        cells = self.columns[column]
        return bool((cells == cells).any()) if isinstance(cells, np.ndarray) else any(map(is_number, cells))

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.source}, {self.line_word} {self.lines[row]}"
        return place if column is None else f"{place}, {self._column_name(column)}"

    def place_of_heading(self, column: int) -> str:
        line = "" if self.header_line is None else f", line {self.header_line}"
        return f"{self.source}{line}, {self._column_name(column)}"

    def _column_name(self, column: int) -> str:
        return f"column {self.names[column]!r}" if self.names and self.header_line is None else f"column {column + 1}"

    def with_rows(self, rows: np.ndarray) -> "Sheet":
        def chosen(cells: Column) -> Column:
            return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows]

        return self._replace(lines=[self.lines[row] for row in rows], columns=list(map(chosen, self.columns)))

    def refuse_uncomputed(self, column: int) -> None:
        cells = self.columns[column]
        if not isinstance(cells, np.ndarray) and UNCOMPUTED in cells:
            raise InputError(
                f"{self.place(cells.index(UNCOMPUTED), column)}: this formula was never computed, so the workbook does "
                "not hold its value. Open it in a spreadsheet, recalculate and save it again."
            )


def read_numbers(sheet: Sheet, columns: list[int], decimal: str | None, whole: Sequence[int] = ()) -> np.ndarray:
    """[rows, columns], with NaN for empty cells. Some of the columns may be known to hold `whole` numbers."""
    sheet = _without_thousands(sheet, columns, decimal, whole)
    decimal = decimal or _decimal_mark(sheet, columns)
    array = np.stack([_numbers_in(sheet, column, decimal) for column in columns], 1)
    return array if np.any(np.nan_to_num(array.imag)) else array.real


def _without_thousands(sheet: Sheet, columns: list[int], decimal: str | None, whole: Sequence[int]) -> Sheet:
    """A mark between groups of three digits goes wherever it cannot be the decimal mark."""
    texts = {k: cells for k in columns if not isinstance(cells := sheet.columns[k], np.ndarray)}
    has_plain_count = any(cell.isdigit() for k in whole if k in texts for cell in texts[k])

    def plain(k: int, cells: Sequence[str]) -> Sequence[str]:
        grouped = [match for match in map(_GROUPED.fullmatch, cells) if match]
        marks = {match[1] for match in grouped}
        if len(marks) != 1 or (mark := marks.pop()) == decimal:
            return cells
        # 1.000 is also how a program prints 1, but then it prints every count so.
        is_count = k in whole and (
            any(not match[0].endswith("000") for match in grouped)
            or (has_plain_count if mark == "," else any(map(str.isdigit, cells)))
        )
        is_clear = mark not in ".," or decimal or any(match[2] or match[3] for match in grouped)
        return (
            [cell.replace(mark, "") if _GROUPED.fullmatch(cell) else cell for cell in cells]
            if is_count or is_clear
            else cells
        )

    return sheet._replace(
        columns=[plain(k, texts[k]) if k in texts else cells for k, cells in enumerate(sheet.columns)]
    )


def _numbers_in(sheet: Sheet, column: int, decimal: str) -> np.ndarray:
    sheet.refuse_uncomputed(column)
    cells = sheet.columns[column]
    if isinstance(cells, np.ndarray):
        values = cells.astype(np.result_type(cells, float))
    else:
        parsed = (None if decimal == "," and "." in cell else number_in(cell, decimal) for cell in cells)
        values = np.array([math.inf if value is None else value for value in parsed])
    for row in np.flatnonzero(np.isinf(values)).tolist():
        raise InputError(
            f"{sheet.place(row, column)}: {str(cells[row])[:40]!r} is not a finite number with {decimal!r} as its "
            "decimal mark. Remove any units, and leave a missing reading empty."
        )
    return values


def _decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    texts = {column: cells for column in columns if not isinstance(cells := sheet.columns[column], np.ndarray)}
    with_comma = [(row, k, cell) for k, cells in texts.items() for row, cell in enumerate(cells) if "," in cell]
    if with_comma and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for _, _, cell in with_comma):
        row, column, cell = min(with_comma)
        raise InputError(
            f"{sheet.place(row, column)}: the comma in {cell!r} may mark decimals or thousands. For decimals, "
            "pass decimal=',' (--decimal ,), and for thousands decimal='.'."
        )
    return "," if with_comma else "."
