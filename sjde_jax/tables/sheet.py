"""A table's cells, wherever they came from, and the numbers in them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.tables.cells import UNCOMPUTED, is_number, number_in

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


def read_numbers(sheet: Sheet, columns: list[int], decimal: str | None) -> np.ndarray:
    """[rows, columns], with NaN for empty cells."""
    decimal = decimal or _decimal_mark(sheet, columns)
    array = np.stack([_numbers_in(sheet, column, decimal) for column in columns], 1)
    return array if np.any(np.nan_to_num(array.imag)) else array.real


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
            "decimal mark. Remove units and thousands separators, and leave a missing reading empty."
        )
    return values


def _decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    texts = {column: cells for column in columns if not isinstance(cells := sheet.columns[column], np.ndarray)}
    with_comma = [(row, k, cell) for k, cells in texts.items() for row, cell in enumerate(cells) if "," in cell]
    if with_comma and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for _, _, cell in with_comma):
        row, column, cell = min(with_comma)
        raise InputError(
            f"{sheet.place(row, column)}: the comma in {cell!r} may mark decimals or thousands. For decimals, "
            "pass decimal=',' (--decimal ,); thousands separators must be removed."
        )
    return "," if with_comma else "."
