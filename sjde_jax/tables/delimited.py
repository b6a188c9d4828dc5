"""Tables in text files and workbooks, as people and their programs save them: finds the header and splits the rows."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from sjde_jax._core import checks, files
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.text import read_text
from sjde_jax._core.types import PathLike
from sjde_jax.tables.cells import EMPTY_TEXT, UNCOMPUTED, UNIT, is_number, number_in
from sjde_jax.tables.columns import Naming, as_heading
from sjde_jax.tables.sheet import Column, Sheet
from sjde_jax.tables.workbook import read_workbook

MAX_TEXT_BYTES = 2**27
TITLE_LINES = 50
COMMENT = re.compile(r"\s*(?:%|#(?!N/A|[A-Z/0]+[!?]))")  # a spreadsheet's errors, such as #N/A, are cells
_SPACED_DECIMALS = re.compile(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+[-+]?\d+(,\d+)?([eE][-+]?\d+)?)+\s*")


_Rows = list[tuple[int, list[str]]]  # each with its line


def _rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line, counted from 1."""
    reader = csv.reader(
        [" ".join(line.split()) for line in lines] if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def split(line: str, delimiter: str) -> list[str]:
    return next(_rows([line], delimiter), (0, []))[1]


def delimiter_of(line: str, decimal: str | None = None) -> str:
    """For a header or a first row. With one column it is a semicolon, which leaves decimal commas whole."""
    bare = re.sub(r'"[^"]*"', '""', line)
    commas_are_decimal = (
        decimal == "," and not re.search(r'[a-df-z"]', bare, re.IGNORECASE)
    ) or _SPACED_DECIMALS.fullmatch(bare)
    return next(
        (mark for mark in ("\t;|" if commas_are_decimal else "\t;,|") if mark in bare),
        " " if len(bare.split()) > 1 else ";",
    )


def named_sheet(
    path: PathLike, naming: Naming, decimal: str | None, header: bool | None = None, keys: Sequence[str] = ()
) -> Sheet:
    """The header is a line that names a reading or one of `keys`. Without one, every column is a reading."""
    if decimal is not None:
        checks.as_choice("decimal", decimal, (".", ","))
    is_workbook = files.suffix_of(path) in (".xlsx", ".xlsm")
    lines = read_workbook(path, MAX_TEXT_BYTES) if is_workbook else read_text(path, MAX_TEXT_BYTES).split("\n")
    lines = ["" if line.lstrip().startswith("sep=") else line for line in lines[:1]] + lines[1:]
    try:
        names, start, delimiter = find_header(path, lines, naming, keys, decimal, header)
        if names is None and naming.is_selection:
            raise InputError(f"{path} has no header, so its columns have no names. Add one, or leave out columns=.")
        body = ["" if line.lstrip().startswith(("%", "# ")) else line for line in lines[start:]]
        first = next((line for line in body if line.strip()), "")
        if names and len(split(first, delimiter)) == 1 < len(names) == len(split(first, delimiter_of(first))):
            delimiter = delimiter_of(first)  # NumPy's savetxt writes a header as it was typed
        every_row = [(start + line, row) for line, row in _rows(body, delimiter)]
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers: {error}. Look for a stray quotation mark.") from error
    header_line, rows = start, [(line, row) for line, row in every_row if any(row)]
    if (
        names
        and rows
        and len(rows[0][1]) == len(names) + 1
        and (first.lstrip().startswith('"') or delimiter == " ")
        and _are_row_names(rows, first)
    ):
        names = ["", *names]  # R gives its row names no heading
    if names and len(rows) > 1 and is_row_of_units(rows[0][1]):
        start, rows = rows[0][0], rows[1:]
    if not rows:
        raise InputError(f"{path} holds no readings. Add one row per step.")
    width = len(rows[0][1] if names is None else names)
    while width > 1 and not (
        names[width - 1] if names else any(any(row[width - 1 :]) for _, row in rows) or not is_workbook
    ):
        width -= 1
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {line}: there are {len(row)} cells, but {width} columns. Leave a missing reading's cell "
                "empty, and with decimal commas separate cells by semicolons."
            )
    names = names and names[:width]
    if not names or all(map(naming.is_reading, names)):
        blank = [line for line, row in every_row if row and not any(row) and line > start]
        missing = _steps_without_readings(path, blank, lines, rows[-1][0], width, is_workbook)
        rows = sorted(rows + [(line, [""] * width) for line in missing])
    rows = [(line, row[:width]) for line, row in rows]
    if not names:
        rows = _without_numbering(path, rows, header, delimiter == "," and decimal is None and not is_workbook)
    if not rows:
        raise InputError(f"{path} holds only a header. Add one row per step.")
    columns = list[Column](zip(*(row for _, row in rows), strict=True))
    return Sheet(str(path), names, header_line, [line for line, _ in rows], columns)


def _steps_without_readings(
    path: PathLike, blank: list[int], lines: list[str], last: int, width: int, is_workbook: bool
) -> list[int]:
    """Which blank rows are steps, in a table that has only readings and so no other way to show such a step."""
    marked = [line for line in blank if EMPTY_TEXT in lines[line - 1] and (is_workbook or width == 1)]
    unmarked = sorted({line for line in blank if line < last} - set(marked))
    if not is_workbook:
        unmarked = [line for line in unmarked if lines[line - 1].strip(" ")]
    if unmarked and width > 1:
        taken = "taken as a step with no readings" if is_workbook else "skipped, though it may be a step"
        warn(
            f"{path}, line {unmarked[0]}: a row of empty cells is {taken}. Delete it if it is only a spacer, and "
            "write NA in it if it is a step."
        )
    return marked + unmarked if is_workbook else marked


def _are_row_names(rows: _Rows, first: str) -> bool:
    names = [row[0] for _, row in rows]
    is_quoted = re.match(r'\s*"[^"]*"', first) and len(set(names)) == len(names)
    return bool(is_quoted) or names == [str(k + 1) for k in range(len(rows))]


def is_row_of_units(row: list[str]) -> bool:
    return all(not cell or cell == "1" or UNIT.fullmatch(cell) for cell in row) and any(
        cell not in ("", "1") for cell in row
    )


def find_header(
    path: PathLike, lines: list[str], naming: Naming, keys: Sequence[str], decimal: str | None, header: bool | None
) -> tuple[list[str] | None, int, str]:
    def is_known(heading: str) -> bool:
        return naming.is_reading(heading) or as_heading(heading) in keys

    filled = list(itertools.islice(((k, line) for k, line in enumerate(lines) if line.strip(" \t,;")), TITLE_LINES))
    found, places = None, list[int]()
    for k, line in filled if header is not False else ():
        text = line.lstrip("#% ")  # NumPy writes its header as a comment
        delimiter = delimiter_of(text)
        if delimiter == " ":  # a unit belongs to the name before it
            text = re.sub(r" +([(\[][^\d)\]][^)\]]*[)\]])", r"\1", text)
        cells = [text.strip()] if naming.is_reading(text) and delimiter == " " else split(text, delimiter)
        is_blank_step = found and len(cells) == len(found[0]) and all(number_in(cells[n]) is not None for n in places)
        if found and (is_blank_step or any(map(is_number, cells))) and not COMMENT.match(line):
            break
        if any(map(naming.is_reading, cells)) or (
            len(cells) > 2 and any(map(is_known, cells))
        ):  # the last such line before the numbers wins, since a title may mention y
            found, places = (
                (cells, k + 1, delimiter if len(cells) > 1 else ";"),
                [n for n, cell in enumerate(cells) if is_known(cell)],
            )
    if found:
        return found
    k, line = next(((k, line) for k, line in filled if not COMMENT.match(line)), (0, ""))
    if any(number_in(cell) is None and cell != UNCOMPUTED for cell in split(line, delimiter_of(line, decimal))):
        if naming.is_selection and naming.readings:
            raise InputError(
                f"{path}, line {k + 1}: {line[:80]!r} has no column {naming.readings[0]!r}. Check its spelling."
            )
        raise InputError(
            f"{path}, line {k + 1}: {line[:80]!r} is not numbers, and no header names a reading. Head the columns y "
            "(or y1, y2, ...) and h1, h2, ..., or name the readings with columns= (--columns)."
        )
    return None, k, delimiter_of(line, decimal)


def _without_numbering(path: PathLike, rows: _Rows, header: bool | None, commas_are_unsure: bool) -> _Rows:
    """A table with no names may still begin with the column numbers, or the row numbers, that pandas writes."""
    lines, cells = [line for line, _ in rows], [row for _, row in rows]
    has_index = cells[0][0] == "" and len(cells[0]) > 1
    numbered = cells[0][has_index:] == [str(k) for k in range(len(cells[0]) - has_index)] and len(cells) > 1
    has_fractions = any(not re.fullmatch(r"[-+]?\d*", cell) for row in cells[1:] for cell in row[has_index:])
    if header or (numbered and header is None and (has_index or has_fractions)):
        if header is None and not has_index:
            warn(
                f"{path}, line {lines[0]}: 0, 1, ... is taken for the header that pandas writes. Pass header=True, or "
                "header=False if it is a step."
            )
        return [(line, row[has_index:]) for line, row in rows[1:]]
    if numbered and header is None:
        warn(
            f"{path}, line {lines[0]}: 0, 1, ... is taken for a step, but may be the header that pandas writes. Pass "
            "header=True or False."
        )
    elif (
        len(cells) > 2
        and len(cells[0]) > 1
        and any([row[0] for row in cells] == [str(k + n) for k in range(len(cells))] for n in (0, 1))
        and has_fractions
    ):
        warn(
            f"{path}: column 1 counts the rows, but is taken for a reading. If it is an index, add a header such as "
            "t,y1,y2."
        )
    elif (
        commas_are_unsure
        and len(cells[0]) == 2
        and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", ",".join(row)) for row in cells)
    ):
        advice = "Pass decimal=',' (--decimal ,) for one column, or decimal='.' for two."
        if any(row[0] == "-0" or re.fullmatch(r"0\d+", row[1]) for row in cells):
            raise InputError(
                f"{path}: its commas seem to mark decimals, as in {','.join(cells[0])!r}, but may part two columns. "
                f"{advice}"
            )
        if len(cells) > 2:
            warn(f"{path} is read as two columns of whole numbers, but its commas may mark decimals. {advice}")
    return rows
