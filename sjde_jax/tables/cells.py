"""What one cell of a table says: a number, a missing reading, a unit or a time."""

import contextlib
import math
import re
import warnings
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

# What a workbook's formula stands for if it has no stored value, and if its value is empty text.
UNCOMPUTED, EMPTY_TEXT = "=uncomputed", '""'
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "<na>", "none", "missing"}
_DIGITS = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan)"
_NUMBER = re.compile(rf"[-+]?{_DIGITS}(?:j|[-+]{_DIGITS}j)?", re.ASCII)
_PLAIN = re.compile(r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_BASE_UNIT = (
    r"[pnuµμmckMG]?(?:s|V|A|W|Pa|Hz|m|g|N|K|T|J|F|VA|var|bar|rad|Ω|[Oo]hms?)|°\s?[CF]?|dB\w*|[hC%-]|min|p\.?u\.?|"
    r"a\.?u\.?|MVAr"
)
_UNIT_WORDS = (
    r"(?i:(?:milli|micro|nano|kilo)?(?:volts?|amp(?:ere)?s?|watts?|sec(?:ond)?s?|met(?:er|re)s?)|deg\w*|counts?|"
    r"samples?|units?|rpm|ppm|lsb)"
)
_ONE_UNIT = rf"(?:{_BASE_UNIT}|{_UNIT_WORDS})(?:\^?-?[23²³])?"
UNIT = re.compile(rf"\[[^\]\d][^\]]*\]|\([^)\d][^)]*\)|(?:1|{_ONE_UNIT})(?:[/*·]{_ONE_UNIT})+|{_ONE_UNIT}|[-–—]+")
_LOOKS_DATED = re.compile(r"\d[-/.:]\d+[-/.: ]\d|\d:\d\d|\d[- ][a-z]{3}|[a-z]{3} \d+,? \d", re.IGNORECASE)
_DATES_PARSED = 2000
_HALF_A_DAY = 12 * 3600


def number_in(cell: str, decimal: str = ",") -> complex | float | None:
    """NaN for a missing reading, and None for text. Unless `decimal` is ".", either mark is taken."""
    if _PLAIN.fullmatch(cell):
        return float(cell)
    text = cell.lower().replace("\u2212", "-")
    if text.endswith(("j)", "i)")):  # only a complex number: in a spreadsheet, (1.5) is negative
        text = text.removeprefix("(")[:-1]
    text = re.sub(" ?([-+]) ?", r"\1", " ".join(text.split())).replace("+-", "-").replace(decimal, ".")
    if text in _MISSING:
        return math.nan
    text = text[:-1] + "j" if text.endswith("i") else text
    if not _NUMBER.fullmatch(text):
        return None
    return math.nan if "nan" in text else complex(text) if text.endswith("j") else float(text)


def is_number(cell: str) -> bool:
    value = number_in(cell)
    return value is not None and value == value


def exact_times(cells: list[str]) -> list[Any] | None:
    """Numbers without rounding, since nanoseconds since 1970 have more digits than a float. None if any is not one."""
    with contextlib.suppress(InvalidOperation):
        times = [Decimal(cell.replace(",", ".")) for cell in cells]
        return times if all(time.is_finite() for time in times) else None
    return None


def is_dated(cell: str) -> bool:
    return bool(_LOOKS_DATED.search(cell))


def _numbered(cells: list[str]) -> list[list[int]] | None:
    """The numbers in names that differ by those alone, such as "Week 3" or "2026-W03", if they sort as they stand."""
    if (
        not re.fullmatch(r"(?:\d{4}[^\d:]+|\D*)\d+\D*", cells[0])
        or len({re.sub(r"\d+", "0", cell) for cell in cells}) > 1
    ):
        return None
    return [list(map(int, re.findall(r"\d+", cell))) for cell in cells]


def first_fall(cells: list[str], is_clock: bool) -> int | None:
    """The first row whose date comes before the last one's, however days and months are read; None if there is none.

    A column that `is_clock` by its heading may hold dates in any form, or numbered names such as "Week 3".
    """
    if not cells or not (is_clock or is_dated(cells[0])):
        return None
    if (numbers := _numbered(cells)) is not None:
        return next((k for k in range(1, len(cells)) if numbers[k] < numbers[k - 1]), None)
    with contextlib.suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        return next(
            (int(k) + 1 for k in np.flatnonzero(np.diff(np.array(cells, "datetime64[ns]")).astype(np.int64) < 0)), None
        )
    from dateutil import parser

    rows, falls = np.unique(np.linspace(0, len(cells) - 1, _DATES_PARSED).astype(int)), []
    is_time_of_day = re.fullmatch(r"[\d:.,]+( ?[ap]m)?", cells[0], re.IGNORECASE) and ":" in cells[0]
    for day_first in (False, True):
        with contextlib.suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings(action="ignore"):
            texts = ["0:" * bool(is_time_of_day and re.fullmatch(r"\d+:\d+[.,]\d+", cells[k])) + cells[k] for k in rows]
            dates = [parser.parse(text, dayfirst=day_first and not re.match(r"\d{4}", text)) for text in texts]
            gaps = np.diff([(date - dates[0]).total_seconds() for date in dates])
            passes_midnight = bool(is_time_of_day) & (gaps < -_HALF_A_DAY)
            falls.append(rows[1:][(gaps < 0) & ~passes_midnight])
    return int(max(found[0] for found in falls)) if falls and all(map(len, falls)) else None
