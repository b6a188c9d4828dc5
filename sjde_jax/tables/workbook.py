"""The cells of an .xlsx workbook. A workbook stores each formula's last value, and nothing here computes one."""

import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from sjde_jax._core import files
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.types import PathLike
from sjde_jax.tables.cells import EMPTY_TEXT, UNCOMPUTED

# How a program that computes no formulas asks the spreadsheet to. A spreadsheet clears it on saving.
_ASKS_FOR_COMPUTING = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcCompleted=["'](?:0|false)""")
_BYTES_PER_CELL = 4  # at the least, as text


class _Cell(NamedTuple):
    value: Any
    kind: str  # openpyxl's data type


_Rows = list[list[_Cell]]


def read_workbook(path: PathLike, limit: int) -> list[str]:
    """The one sheet that holds numbers, as lines of tab-separated text."""
    data = io.BytesIO(files.read_bytes(path, limit))
    with files.parsing(path, ".xlsx workbook"), zipfile.ZipFile(data) as archive:
        files.check_unpacked(path, sum(member.file_size for member in archive.infolist()), limit)
        books = (archive.read(name) for name in archive.namelist() if name.lower().endswith("workbook.xml"))
        is_pending = any(map(_ASKS_FOR_COMPUTING.search, books))
        stored, written = (_sheets(path, data, limit, with_values) for with_values in (True, False))
    filled = [name for name, rows in written.items() if any(cell.value is not None for row in rows for cell in row)]
    numeric = [name for name in filled if any(isinstance(x, int | float) for row in stored[name] for x, _ in row)]
    if len(numeric) > 1:
        raise InputError(f"{path} has numbers on several sheets: {', '.join(numeric)}. Save the one to read by itself.")
    name = next(iter(numeric or filled), "")
    rows = _as_text(path, stored.get(name, []), written.get(name, []), is_pending)
    width = max(map(len, rows), default=0)
    files.check_unpacked(path, width * len(rows), limit)
    return ["\t".join(row + [""] * (max(width, 2) - len(row))) for row in rows]


def _sheets(path: PathLike, data: io.BytesIO, limit: int, with_values: bool) -> dict[str, _Rows]:
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(f"{path} is a workbook. Install openpyxl (the excel extra), or save it as CSV.") from error
    sheets, size = dict[str, _Rows](), 0
    with warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(data, read_only=True, data_only=with_values).worksheets:
            sheet.reset_dimensions()  # programs write wrong ones
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows():
                files.check_unpacked(path, size := size + _BYTES_PER_CELL * (len(row) + 1), limit)
                rows.append([_Cell(cell.value, cell.data_type) for cell in row])
    return sheets


def _as_text(path: PathLike, stored: _Rows, written: _Rows, is_pending: bool) -> list[list[str]]:
    """A writer that computes nothing stores either no value for a formula, or 0."""
    rows = [["" if x is None else " ".join(str(x).replace('"', "").split()) for x, _ in row] for row in stored]
    formulas = [(line, k) for line, row in enumerate(written) for k, cell in enumerate(row) if cell.kind == "f"]
    zeros = [(line, k) for line, k in formulas if stored[line][k].value == 0]
    has_results = any(stored[line][k].value for line, k in formulas)
    for line, k in formulas:
        value, kind = stored[line][k]
        if (value is None and kind != "str") or (value == 0 and is_pending and not has_results):
            rows[line][k] = UNCOMPUTED
        elif not rows[line][k]:
            rows[line][k] = EMPTY_TEXT
    is_doubtful = has_results if is_pending else len(zeros) == len(formulas) > 1
    if zeros and is_doubtful:
        warn(
            f"{path}, line {zeros[0][0] + 1}: {len(zeros)} formulas hold 0, and may never have been computed. To be "
            "sure, open the workbook in a spreadsheet, recalculate and save it again."
        )
    return rows
