"""What an exported table may hold in place of one row for each step: totals, running totals, or several groups."""

import collections
import re
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError, warn
from sjde_jax.tables.sheet import Sheet

ARM = re.compile(r"(?:arm|variant|variation|group|bucket|treatment|cohort|segment|version)(?:[ _]?(?:id|name))?")
_NUMBERS = re.compile(r"n|k|samples?")  # as a clock, these count the steps
_DURATIONS = re.compile(r"sec(?:ond)?s?|ms|millis|micros|elapsed|time")
# A total of few small counts, or one that agrees only roughly, may be a reading that matches by chance.
_LEAST_SUMMED, _LEAST_TOTAL, _SUM_ROUNDING = 4, 20, 1e-9
_LEAST_ROWS, _TELLING_ROWS, _TELLING_COUNT = 3, 8, 12  # small counts often rise a few times in a row by chance
_JITTER = 0.1  # of a clock's steps
_STEADIER = 0.6  # the rises of a running total vary less than this share of its own spread


def are_counts(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    return bool(values.dtype.kind != "c" and seen.size and np.all((seen >= 0) & (seen % 1 == 0)))


def refuse_totals(sheet: Sheet, ys: np.ndarray, Hs: np.ndarray) -> None:
    """In any language or with no label: a first or a last row that is the sum of all the others."""
    for row in (0, -1):
        others, own_Hs = np.delete(ys, row, 0), np.nansum(np.delete(Hs, row, 0), 0)
        totals, sums_Hs = (
            np.nansum(others, 0),
            Hs.size and own_Hs.any() and np.allclose(Hs[row], own_Hs, _SUM_ROUNDING, 0),
        )
        is_large = are_counts(ys) and totals.max() >= _LEAST_TOTAL and np.count_nonzero(np.nansum(others, 1)) > 2
        has_fractions = len(others) >= _LEAST_SUMMED and np.any(others.real % 1 > 0) and totals.any()
        is_telling = has_fractions or is_large or (sums_Hs and len(others) > 1 and totals.any())
        if is_telling and np.allclose(ys[row], totals, _SUM_ROUNDING, 0):
            raise InputError(f"{sheet.place(row)}: this row is the total of the other rows, not a step. Remove it.")


def warn_if_cumulative(source: str, ys: np.ndarray, Hs: np.ndarray | None) -> None:
    def rises_steadily(column: np.ndarray) -> bool:
        rises = np.diff(column := column[~np.isnan(column)], prepend=0)
        is_telling = len(column) >= _TELLING_ROWS or (len(column) >= _LEAST_ROWS and column[-1] >= _TELLING_COUNT)
        return bool(is_telling and np.all(rises >= 0) and rises.std() < _STEADIER * column.std())

    never_falls = are_counts(ys) and all(np.all(np.diff(y[~np.isnan(y)]) >= 0) for y in ys.T)
    if never_falls and any(map(rises_steadily, (ys if Hs is None else np.c_[ys, Hs.real.reshape(len(ys), -1)]).T)):
        warn(
            f"{source} seems to hold running totals, but each row is read as one step's own. If it does, pass "
            "cumulative=True (--cumulative), and else cumulative=False (--no-cumulative)."
        )


def increments(source: str, name: str, totals: np.ndarray) -> np.ndarray:
    """Of running totals. What was added across a missing row cannot be shared out, so the next row is missing too."""
    rises = np.diff(totals.real, axis=0, prepend=0)
    is_steady = name == "H" and len(rises) > 1 and not np.nan_to_num(rises[1:]).any()
    if is_steady or np.any(rises < 0):
        raise InputError(
            f"{source}: {name} does not grow at step {2 if is_steady else np.argwhere(rises < 0)[0, 0] + 1}, as a "
            "running total would. With cumulative, give both the readings and H as running totals."
        )
    return rises


def is_size(name: str, values: list[Any] | None) -> bool:
    """Whether a column that is named like a clock may hold trials or exposures. A true clock rises evenly."""
    if not values:
        return False
    gaps = np.diff(np.array(values, object)).astype(float)
    is_even = np.all(gaps > 0) and np.all(abs(gaps - gaps[:1]) < _JITTER * gaps[:1])
    return bool(np.any(gaps != 1) if _NUMBERS.fullmatch(name) else _DURATIONS.fullmatch(name) and not is_even)


def refuse_groups(sheet: Sheet, names: list[str], clocks: list[int], others: list[int]) -> None:
    """A column that is not read may tell apart two series, whose rows would be taken for the steps of one."""
    stamps = list(zip(*map(sheet.text, clocks), strict=True))
    repeats = collections.Counter(stamps)
    is_shared = bool(stamps) and 2 * len(repeats) <= len(stamps) + 1 and len(repeats) < len(stamps)
    for column in others:
        cells = sheet.text(column)
        groups = list(dict.fromkeys(filter(None, cells)))
        parts_the_times = (
            is_shared
            and len(groups) <= max(repeats.values())
            and len(set(zip(stamps, cells, strict=True))) == len(cells)
        )
        if len(groups) > 1 and (parts_the_times or ARM.fullmatch(names[column])):
            raise InputError(
                f"{sheet.place_of_heading(column)}: {names[column]!r} divides the rows into groups, such as "
                f"{groups[0]!r} and {groups[1]!r}, but a run is of one series. Keep one group's rows, or give each "
                "group a column."
            )
    if is_shared and len(repeats) > 1 and set(repeats.values()) == {2} and not sheet.has_numbers(clocks[0]):
        warn(f"{sheet.place_of_heading(clocks[0])}: each time comes twice, as with two groups, but each row is a step.")
