"""A table of two arms' counts, as dashboards export it: with the arms side by side, or with a row for each."""

import re
from collections.abc import Sequence

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.tables.columns import Naming, as_heading, is_indexed, is_period, is_summary, is_time, read_columns
from sjde_jax.tables.exports import ARM
from sjde_jax.tables.sheet import Sheet

_COUNTS = re.compile(r"(?:conversions?|converted|conv|success(?:es)?|events?|clicks?|purchases?|orders?|sign ?ups?)")
_SIZES = re.compile(r"(?:(?:unique )?(?:visitors?|users?)|visits?|sessions?|trials?|impressions?|exposures?|n)")
_FIRST = re.compile(
    r"(?:(?:variant|variation|arm|group|version) )?(?:a|0)|control|ctrl|baseline|original|default|old|placebo"
)
_SECOND = re.compile(r"(?:(?:variant|variation|arm|group|version) )?b|treatment|treated|test|new")
COUNTS_MARK = re.compile(rf"(?<![^\W_]){_COUNTS.pattern}(?![^\W_])")
_NAME_THEM = "Name the two in order, with the control first, as channels in the problem file (or --arms)."


def read_arms(sheet: Sheet, naming: Naming, decimal: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Each arm's counts [T, 2], and its trials or exposures if the table has them."""
    headings = [_words(name) for name in sheet.names or ()]
    column = _arm_column(sheet, headings, naming)
    if column is None:
        return read_columns(sheet, _side_by_side(sheet, headings, naming), decimal)[:2]
    if not naming.is_selection:
        counts, sizes = (_only(sheet, headings, pattern) for pattern in (_COUNTS, _SIZES))
        if not (counts or any(map(naming.is_reading, sheet.names or ()))):
            raise InputError(f"{sheet.source} has no column of counts, such as conversions. Name it with --columns.")
        naming = naming._replace(readings=counts, gains=sizes, is_selection=bool(counts))
    return _a_row_each(sheet, headings, column, naming, decimal)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", as_heading(name)))


def _in_order(place: str, found: list[str], given: Sequence[str]) -> list[str]:
    """Two arms' names, with the control first."""
    if given and set(map(_words, given)) <= set(found):
        return list(map(_words, given))
    listed = ", ".join(map(repr, found[:6]))
    if given or len(found) != 2:
        wanted = " and ".join(map(repr, given)) or "two"
        raise InputError(f"{place}: the arms are {listed}, but the problem has {wanted}. {_NAME_THEM}")
    ranks = [bool(_SECOND.fullmatch(name)) - 2 * bool(_FIRST.fullmatch(name)) for name in found]
    if ranks[0] == ranks[1] and not all(name.isdecimal() for name in found):
        raise InputError(f"{place}: it is not clear which of {listed} is the control. {_NAME_THEM}")
    return sorted(found, key=int) if ranks[0] == ranks[1] else found[:: 1 if ranks[0] < ranks[1] else -1]


def _arm_column(sheet: Sheet, headings: list[str], naming: Naming) -> int | None:
    """By its heading, or by the names in it."""
    given = set(map(_words, naming.arms))
    for k, heading in enumerate(headings):
        cells = set(map(_words, set(sheet.text(k)))) if ARM.fullmatch(heading) or not sheet.has_numbers(k) else set()
        is_known = any(map(_FIRST.fullmatch, cells)) and any(map(_SECOND.fullmatch, cells))
        if len(cells) > 1 and (ARM.fullmatch(heading) or is_known or (given and given <= cells)):
            return k
    return None


def _only(sheet: Sheet, headings: list[str], pattern: re.Pattern[str]) -> list[str]:
    found = [name for name, words in zip(sheet.names or (), headings, strict=True) if pattern.fullmatch(words)]
    if len(found) > 1:
        raise _ambiguous(sheet, *found[:2])
    return found


def _ambiguous(sheet: Sheet, first: str, second: str) -> InputError:
    return InputError(
        f"{sheet.source} has both {first!r} and {second!r}. Name the counts with columns= (--columns), and the trials "
        "with H_columns= (--h-columns)."
    )


def _side_by_side(sheet: Sheet, headings: list[str], naming: Naming) -> Naming:
    """From headings such as "control visitors" or "conversions (B)"."""
    if naming.is_selection or any(is_indexed(naming.standard(name)) for name in sheet.names or ()):
        return naming
    columns: list[dict[str, str]] = [{}, {}]
    for name, words in zip(sheet.names or (), headings, strict=True):
        for own, pattern in zip(columns, (_COUNTS, _SIZES), strict=True):
            match = re.fullmatch(rf"(?:(.+?) )??{pattern.pattern}(?: (.+))?", words)
            arm = match and (match[1] is None) != (match[2] is None) and (match[1] or match[2])
            if arm and not {"rate", "total"} & set(arm.split()) and own.setdefault(arm, name) != name:
                raise _ambiguous(sheet, own[arm], name)
    if not columns[0]:
        return naming
    arms = _in_order(sheet.source, list(columns[0]), naming.arms)
    if columns[1] and not set(arms) <= set(columns[1]):
        raise InputError(f"{sheet.source} has the trials of {', '.join(columns[1])} only. Give those of both arms.")
    readings, gains = ([own[arm] for arm in arms] if own else [] for own in columns)
    return naming._replace(readings=readings, gains=gains, is_selection=True)


def _a_row_each(
    sheet: Sheet, headings: list[str], column: int, naming: Naming, decimal: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """An arm that has no row at some time has no reading there."""
    cells = np.array([_words(cell) for cell in sheet.text(column)])
    for row in (row for row, cell in enumerate(cells) if not cell or is_summary(cell)):
        what = "is a total, not a step. Remove it" if cells[row] else "names no arm. Give it one, or remove it"
        raise InputError(f"{sheet.place(row, column)}: this row {what}.")
    arms = _in_order(sheet.place_of_heading(column), list(dict.fromkeys(cells.tolist())), naming.arms)
    rows = [np.flatnonzero(cells == arm) for arm in arms]
    parts = [read_columns(sheet.with_rows(own), naming, decimal, [column]) for own in rows]
    if parts[0].ys.shape[1] != 1 or (parts[0].Hs is not None and parts[0].Hs[0].size != 1):
        raise InputError(f"{sheet.source} has a row for each arm, so it needs one column of counts and one of trials.")
    clocks = [k for k, name in enumerate(headings) if name != "n" and (is_time(name) or is_period(name))]
    steps = _steps(sheet, rows, clocks)
    ys, Hs = np.full((2, max(own[-1] for own in steps) + 1, 2), np.nan)
    for arm, (own, part) in enumerate(zip(steps, parts, strict=True)):
        ys[own, arm], Hs[own, arm] = part.ys.ravel(), 0 if part.Hs is None else part.Hs.ravel()
    return ys, None if parts[0].Hs is None else Hs


def _steps(sheet: Sheet, rows: list[np.ndarray], clocks: list[int]) -> list[np.ndarray]:
    """Of each arm's rows: by the times that they share, or else by their order."""
    stamps = list(zip(*map(sheet.text, clocks), strict=True))
    own = [[stamps[row] for row in some] for some in rows] if clocks else [[], []]
    if not set(own[0]) & set(own[1]):
        if len(rows[0]) != len(rows[1]):
            raise InputError(
                f"{sheet.source}: the arms have {len(rows[0])} and {len(rows[1])} rows. Add a column of dates that "
                "says which rows are one step."
            )
        return [np.arange(len(some)) for some in rows]
    for some, times in zip(rows, own, strict=True):
        if len(set(times)) < len(times):
            row = some[next(k for k, time in enumerate(times) if time in times[:k])]
            raise InputError(f"{sheet.place(row)}: this arm has an earlier row for the same time. Add the two up.")
    order = max(own, key=len)
    if not set(own[0] + own[1]) <= set(order):
        order = list(dict.fromkeys(stamps[row] for row in np.sort(np.concatenate(rows))))
    numbers = {stamp: k for k, stamp in enumerate(order)}
    steps = [np.array([numbers[stamp] for stamp in times]) for times in own]
    if any(np.any(np.diff(one) < 0) for one in steps):
        raise InputError(f"{sheet.source}: each arm lacks some of the other's times. Sort the rows by time.")
    return steps
