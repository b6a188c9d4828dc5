"""What the columns of a table mean: readings, gains, the true x, times and remarks."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError, suggestion, warn
from sjde_jax.tables.cells import UNIT, exact_times, first_fall, is_dated
from sjde_jax.tables.exports import are_counts, is_size, refuse_groups, refuse_totals
from sjde_jax.tables.sheet import Sheet, read_numbers

_INDEXED = re.compile(r"([yhx])s?[ _\[(]?(\d*)(?:[ _,]+(\d+))?[\])]?")
_STEP_NAMES = ("t", "time", "step", "index")  # these number the steps, so they may not repeat
_TIME = re.compile(
    r"(?:t|(?:unix|utc|local|elapsed|sample|epoch|rel|abs|date)?[ _.-]?time(?:[ _]?stamp)?s?|ts|date|epoch|unix|utc|"
    r"elapsed|sec(?:ond)?s?|ms|millis|micros|steps?|index|idx|samples?|frame|n|k|no\.?|nr|row|unnamed: 0)"
    r"(?:[ _.-]?(?:[mnuµ]?s|sec(?:ond)?s?|min|utc|index|number|no\.?|id))?"
)
_SUMMARY = re.compile(
    r"(?i)(?:(?:grand )?total[es]?|sum(?:me|a)?|somm[ae]|soma|totaal|gesamt|razem|итого|合计|合計|mean|average|avg|"
    r"mittelwert|moyenne|promedio|std|min|max)[:.]?"
)
SEPARATE_TRIALS = "If trial numbers restart, add the column that tells them apart to trial_column= (--trial-column)."
_PERIOD = re.compile(r"(?:hour|day|week|month|quarter|year|period)(?:[ _](?:no\.?|number|start|index))?")
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s*(\(\D[^)]*\)|\[\D[^\]]*\])|(?:\s*/\s*| in |[_ ])(\S+))")


class Naming(NamedTuple):
    """The user's own headings for y1, y2, ... and h1, h2, ..."""

    readings: Sequence[str] = ()
    gains: Sequence[str] = ()
    is_selection: bool = False  # whether other columns are to be left alone
    whole: str = ""  # "y" or "yh", if those columns hold whole numbers, whose marks can only part thousands
    arms: Sequence[str] = ()  # their names, if the table is of two arms and the user has given any
    marks: re.Pattern[str] | None = None  # in a heading that is of a reading, although it is not yet known of which

    def standard(self, heading: str) -> str:
        """In lower case, without a unit, and under the package's name for it."""
        aliases = _aliases(tuple(self.readings), tuple(self.gains))
        name, parts = as_heading(heading), _TRAILING_UNIT.fullmatch(heading.strip())
        if name not in aliases and not _INDEXED.fullmatch(name) and parts and (parts[2] or UNIT.fullmatch(parts[3])):
            name = as_heading(parts[1])
        if name in aliases:
            return aliases[name]
        is_taken = (name[:1] == "y" and self.is_selection and self.readings) or (name[:1] == "h" and self.gains)
        return f"other {name}" if is_taken and _INDEXED.fullmatch(name) else name

    def is_reading(self, heading: str) -> bool:
        if self.marks and not self.is_selection and self.marks.search(as_heading(heading)):
            return True
        name = self.standard(heading)
        return (name[:1] == "y" and bool(_INDEXED.fullmatch(name))) or (heading == "V1" and not self.readings)


@functools.lru_cache(maxsize=4)  # a table may have thousands of columns
def _aliases(*names: tuple[str, ...]) -> dict[str, str]:
    return {
        as_heading(name): f"{letter}{k + 1}"
        for letter, own in zip("yh", names, strict=True)
        for k, name in enumerate(own)
    }


def as_heading(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).lower().split())


def is_time(name: str) -> bool:
    """Of a heading in its standard form, as are the next."""
    return bool(_TIME.fullmatch(name))


def is_period(name: str) -> bool:
    return bool(_PERIOD.fullmatch(name))


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def is_indexed(name: str) -> bool:
    return bool(_INDEXED.fullmatch(name))


def as_naming(reading_names: Sequence[str], columns: Any, H_columns: Any) -> Naming:
    readings, gains = (
        [names] if isinstance(names, str) else [] if names is None else list(names) for names in (columns, H_columns)
    )
    if not all(isinstance(name, str) for name in readings + gains) or len({*readings, *gains}) < len(readings + gains):
        raise InputError("columns and H_columns must be headings, each given once, such as columns=['left', 'right'].")
    return Naming(readings or reading_names, gains, bool(readings or gains))


def as_matrices(Hs: np.ndarray, readings: int, size: int) -> np.ndarray:
    """A table's h1, h2, ... as [T, M, N]: the one row of H, its one column, or one gain for each reading's own x."""
    if Hs.ndim == 2 and Hs.shape[1] == readings == size:
        return np.where(np.eye(size, dtype=bool), Hs[..., None], 0)
    if Hs.ndim == 2 and Hs.shape[1] == readings * size and 1 in (readings, size):
        return Hs.reshape(len(Hs), readings, size)
    if Hs.ndim == 2:
        raise InputError(
            f"A row holds {readings} readings, but H has {Hs.shape[1]} entries in it. Give one gain for each reading, "
            "or all of H as h1_1, h1_2, ..."
        )
    return Hs


class Columns(NamedTuple):
    ys: np.ndarray
    Hs: np.ndarray | None
    xs: np.ndarray | None


class ColumnRoles(NamedTuple):
    """Which columns hold what."""

    names: list[str]  # in their standard form
    y: list[int]
    h: list[int]
    x: list[int]
    h_shape: tuple[int, ...]
    clocks: list[int]
    unread: list[int]

    def whole(self, naming: Naming) -> list[int]:
        return self.y * ("y" in naming.whole) + self.h * ("h" in naming.whole)


def roles_of(sheet: Sheet, naming: Naming, skipped: Sequence[int | None] = (), has_trials: bool = False) -> ColumnRoles:
    headings = sheet.names or []
    is_from_r = all(re.fullmatch(r"V\d+|", name) for name in headings) and not naming.readings
    names = [name.replace("V", "y") if is_from_r else naming.standard(name) for name in headings]
    found: dict[str, dict[tuple[int, ...], int]] = {"y": {}, "h": {}, "x": {}}
    clocks, unread = list[int](), list[int]()
    for k, name in enumerate(names):
        place, match = sheet.place_of_heading(k), _INDEXED.fullmatch(name)
        if k in skipped:
            continue
        if match and (match[1] != "x" or has_trials) and (match[1] == "h" or match[3] is None):
            index = tuple(int(number or 1) for number in match.groups()[1:] if number is not None)
            if found[match[1]].setdefault(index, k) != k:
                raise InputError(f"{place}: {headings[k]!r} repeats an earlier column. Rename or remove one.")
        elif _TIME.fullmatch(name) or (_PERIOD.fullmatch(name) and not has_trials):
            clocks.append(k)
        elif not sheet.has_numbers(k) or naming.is_selection or not (name or k):  # remarks, or pandas' unnamed index
            unread.append(k)
        else:
            advice = suggestion(name, ["y", "y1", "h1", "h1_1", "t", *naming.readings])
            raise InputError(
                f"{place}: the column {name!r} is not known. {advice} Or choose columns with columns= (--columns)."
            )
    for letter, wanted in zip("yh", naming[:2] if naming.is_selection else (), strict=False):
        for name in (name for k, name in enumerate(wanted) if (k + 1,) not in found[letter]):
            raise InputError(f"{sheet.source} has no column {name!r}. {suggestion(name, headings)}")
    (y, _), (h, h_shape), (x, _) = (_arrange(sheet.source, letter, found[letter]) for letter in "yhx")
    return ColumnRoles(names, y, h, x, h_shape, clocks, unread)


def read_columns(
    sheet: Sheet, naming: Naming, decimal: str | None, skipped: Sequence[int | None] = (), trials: Any = None
) -> Columns:
    """With `trials`, the number of each row's trial, time restarts in each and the true x may be given."""
    roles = roles_of(sheet, naming, skipped, trials is not None)
    names, y_columns, h_columns, x_columns, h_shape, clocks, unread = roles
    watched = sorted(clocks + [k for k in unread if not sheet.has_numbers(k)])  # remarks may be dated
    for k in watched:
        _refuse_summary(sheet, k, names[k])
    if trials is None:
        refuse_groups(sheet, names, clocks or [k for k in watched if is_dated(sheet.text(k)[-1])][:1], unread)
    values = read_numbers(sheet, y_columns + h_columns + x_columns, decimal, roles.whole(naming))
    ys, Hs, xs = np.split(values, np.cumsum([len(y_columns), len(h_columns)]), 1)
    needed = ~np.isnan(ys) if h_shape[0] == len(y_columns) else ~np.isnan(ys).all(1, keepdims=True)
    for row, k in np.argwhere(np.isnan(Hs) & np.repeat(needed, len(h_columns) // needed.shape[1], 1)):
        raise InputError(f"{sheet.place(row, h_columns[k])}: H is empty, but its reading is not.")
    refuse_totals(sheet, ys, Hs)
    lacks_sizes = trials is None and not h_columns and are_counts(ys)
    for k in watched:
        if lacks_sizes and is_size(names[k], exact_times(sheet.text(k))):
            warn(
                f"{sheet.place_of_heading(k)}: {names[k]!r} is taken for a clock, and is not read. If it holds each "
                "step's trials or exposure, head it h, or name it with H_columns= (--h-columns)."
            )
        else:
            _check_order(sheet, k, names[k], trials, naming.is_selection)
    return Columns(ys, Hs.reshape(len(ys), *h_shape) if h_columns else None, xs if x_columns else None)


def _arrange(source: str, letter: str, columns: dict[tuple[int, ...], int]) -> tuple[list[int], tuple[int, ...]]:
    """The columns in row-major order, and the shape they fill. Numbering starts from 0 or 1."""
    if not columns:
        return [], (0,)
    if len({len(index) for index in columns}) == 1:
        first, last = np.min(list(columns), 0), np.max(list(columns), 0)
        shape = tuple((last - np.minimum(first, 1) + 1).tolist())
        if np.prod(shape, dtype=float) == len(columns):
            return [columns[index] for index in sorted(columns)], shape
    shown = ", ".join(letter + "_".join(map(str, index)) for index in sorted(columns)[:12])
    raise InputError(f"{source}: the columns {shown} leave gaps in their numbering. Add the missing ones.")


def _refuse_summary(sheet: Sheet, column: int, name: str) -> None:
    """A row that a spreadsheet or its user has added to the steps, known by its label."""
    cells = sheet.text(column)
    for label in filter(_SUMMARY.fullmatch, dict.fromkeys(cells)):
        if (column == 0 and cells.count(label) == 1) or _TIME.fullmatch(name) or _PERIOD.fullmatch(name):
            raise InputError(
                f"{sheet.place(cells.index(label))}: {label!r} heads a summary or a total, not a step. Remove that row."
            )


def _check_order(sheet: Sheet, column: int, name: str, trials: Any, is_selection: bool) -> None:
    texts = sheet.text(column)
    filled = np.array([row for row, cell in enumerate(texts) if cell], int)
    groups = (
        [filled]
        if trials is None
        else np.split(filled[np.argsort(trials[filled], stable=True)], np.cumsum(np.bincount(trials[filled]))[:-1])
    )
    for rows in groups:
        cells = [texts[row] for row in rows]
        if (times := exact_times(cells)) is None:
            is_clock = bool(_TIME.fullmatch(name) or _PERIOD.fullmatch(name))
            fall = first_fall(cells, is_clock) if column == 0 or is_clock or trials is None else None
        else:
            gaps = np.diff(np.array(times, object))
            falls = np.flatnonzero(gaps <= 0 if name in _STEP_NAMES and not is_selection else gaps < 0)
            fall = int(falls[0]) + 1 if len(falls) else None
        if fall is None:
            continue
        problem = f"{sheet.place(rows[fall], column)}: time does not increase here."
        if trials is not None and fall > 1 and cells[fall] == cells[0]:
            raise InputError(f"{problem} It starts again within one trial. {SEPARATE_TRIALS}")
        if times is None or (name in _STEP_NAMES and not is_selection) or np.mean(gaps < 0) > 0.25:
            raise InputError(f"{problem} Sort the rows, oldest first, and give each step one row.")
        return warn(f"{problem} That may be a clock's jitter; the rows are taken in the order of the file.")
