"""Which trial, channel and step each row of a table belongs to."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError, warn
from sjde_jax.tables.cells import exact_times, is_number
from sjde_jax.tables.columns import SEPARATE_TRIALS, is_time
from sjde_jax.tables.labels import is_missing, spelling_key, tidy
from sjde_jax.tables.sheet import Sheet

_NUMBERED = r"(?:[ _.-]?(?:id|no\.?|nr|num|number|name|index|idx|label))?"
GROUP = re.compile(
    r"(?:sub|subj|subject|participant|person|patient|animal|mouse|user|ses|session|visit|day|date|run|block|batch|"
    rf"file|filename|recording|experiment|site|device){_NUMBERED}"
)
_CHANNEL = re.compile(rf"(?:ch|chan|channel|electrode|sensor|lead|axis|meter|variable|feature){_NUMBERED}")
_EVEN_STEP = 1.5  # a clock runs on if its gap is at most this many of its usual steps
_REMEDY = f"{SEPARATE_TRIALS} If each channel has a row, name its column with channel_column= (--channel-column)."


class Layout(NamedTuple):
    """The arrays have one entry for each row."""

    trials: np.ndarray
    trial_names: list[str]
    channels: np.ndarray
    channel_names: list[str] | None  # None if a row holds a whole step
    steps: np.ndarray  # within the trial
    used: list[int]  # the columns that said so

    @property
    def series(self) -> np.ndarray:
        """Numbers the runs of rows along which time must increase."""
        return _combined(self.trials, self.channels)


def layout_of(
    sheet: Sheet, headings: list[str], trial_columns: list[int], channel_column: int | None, others: Sequence[int]
) -> Layout:
    """`others` are the columns that hold neither readings nor labels. With no trial column, each row is a trial."""
    count = len(sheet.lines)
    keys = [_keys(sheet, column, "trial") for column in trial_columns] or [[str(line) for line in sheet.lines]]
    trials, used = _combined(*map(_codes, keys)), list(trial_columns)
    clocks = [clock for k in others if is_time(headings[k]) and (clock := _clock(sheet, k)) is not None]
    if channel_column is None:
        channel_column = _channel_column(sheet, headings, others, trials, clocks)
    channel_keys = None if channel_column is None else _one_spelling(_keys(sheet, channel_column, "channel"))
    channels = np.zeros(count, int) if channel_keys is None else _codes(channel_keys)
    used += [] if channel_column is None else [channel_column]
    if len(trial_columns) == 1:
        for column in (k for k in others if GROUP.fullmatch(headings[k]) and k not in used):
            group = _filled_down(sheet.text(column))
            if _restarts(_combined(trials, channels), _codes(group), clocks):
                if any(_even_joins(_combined(trials, channels), _codes(group), clock).any() for clock in clocks):
                    warn(f"{sheet.place_of_heading(column)} cuts in two a trial whose time runs on. Check its entries.")
                keys, trials = [*keys[:-1], group, keys[-1]], _combined(trials, _codes(group))
                used.append(column)
    series = _combined(trials, channels)
    clocks = [clock for clock in clocks if not _repeats(series, clock)]
    _check_series(sheet, headings, [k for k in others if k not in used], series, clocks)
    names = ["/".join(key[row] for key in keys) for row in np.unique(trials, return_index=True)[1]]
    steps = _ranks(trials) if channel_keys is None else _shared_steps(sheet, trials, series, clocks)
    return Layout(trials, names, channels, channel_keys and list(dict.fromkeys(channel_keys)), steps, used)


def _keys(sheet: Sheet, column: int, what: str) -> list[str]:
    sheet.refuse_uncomputed(column)
    cells = sheet.text(column)
    spellings = {cell: tidy(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell in spellings if is_missing(cell)):
        raise InputError(
            f"{sheet.place(cells.index(cell))}: the {what} is {repr(cell) if cell else 'empty'}. Give every row its "
            f"{what}, or remove the row."
        )
    return [spellings[cell] for cell in cells]


def _codes(cells: Sequence[object]) -> np.ndarray:
    """Numbered in order of first appearance."""
    numbers = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    return np.array([numbers[cell] for cell in cells])


def _combined(first: np.ndarray, *more: np.ndarray) -> np.ndarray:
    for codes in more:
        first = _codes((first * (codes.max() + 1) + codes).tolist()) if codes.any() else first
    return first


def _filled_down(cells: list[str]) -> list[str]:
    """People write a day or a name once, above the rows that it covers."""
    sources = np.maximum.accumulate([row if cell else 0 for row, cell in enumerate(cells)])
    return _one_spelling([cells[row] for row in sources])


def _one_spelling(cells: list[str]) -> list[str]:
    """Each name as it is most often written."""
    usual, spellings = dict[str, str](), {}
    for cell, _ in collections.Counter(cells).most_common():
        spellings[cell] = usual.setdefault(spelling_key(cell) if not is_number(cell) else tidy(cell), tidy(cell))
    return [spellings[cell] for cell in cells]


def rows_of(codes: np.ndarray) -> list[np.ndarray]:
    """For each code, in the table's order."""
    return np.split(np.argsort(codes, stable=True), np.cumsum(np.bincount(codes))[:-1])


def _ranks(codes: np.ndarray) -> np.ndarray:
    """How many earlier rows have the same code."""
    order, ranks = np.argsort(codes, stable=True), np.zeros(len(codes), int)
    ranks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return ranks


def _clock(sheet: Sheet, column: int) -> np.ndarray | None:
    """Times as numbers from the first; None unless every row has one. Text of any other form keeps only its order."""
    cells = sheet.text(column)
    distinct = list(dict.fromkeys(cells))
    if "" in distinct:
        return None
    if (times := exact_times(distinct)) is None:
        return None if any(map(is_number, distinct)) else _codes(cells).astype(float)
    return np.array([float(time - times[0]) for time in times])[_codes(cells)]


def _repeats(series: np.ndarray, clock: np.ndarray) -> bool:
    return bool(_combined(series, np.unique(clock, return_inverse=True)[1]).max() + 1 < len(series))


def _splits(series: np.ndarray, codes: np.ndarray) -> bool:
    return bool(_combined(series, codes).max() > series.max())


def _channel_column(
    sheet: Sheet, headings: list[str], others: Sequence[int], trials: np.ndarray, clocks: list[np.ndarray]
) -> int | None:
    """A row with a time of its own is a step, if it has its own H or the channels do not take turns."""
    shares_times = any(_repeats(trials, clock) for clock in clocks)
    if not shares_times and any(re.fullmatch(r"h[\d_]*", heading) for heading in headings):
        return None
    for column in (k for k in others if _CHANNEL.fullmatch(headings[k])):
        if not _splits(trials, channels := _codes(sheet.text(column))):
            continue
        if shares_times or not clocks or _divides_evenly(trials, _combined(trials, channels)):
            return column
        warn(f"{sheet.place_of_heading(column)} changes within trials, but each row is taken for a step. {_REMEDY}")
    return None


def _restarts(series: np.ndarray, groups: np.ndarray, clocks: list[np.ndarray]) -> bool:
    """Whether one trial number stands for different trials in different groups, such as days."""
    if not _splits(series, groups):
        return False
    if any(_runs_on(series, groups, clock) for clock in clocks):
        return False
    is_one_per_step = _combined(series, groups).max() + 1 == len(series)
    return not is_one_per_step or any(_repeats(series, clock) for clock in clocks)


def _runs_on(series: np.ndarray, parts: np.ndarray, clock: np.ndarray) -> bool:
    return bool(_even_joins(series, parts, clock).all())


def _even_joins(series: np.ndarray, parts: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Wherever a trial passes from one part to the next, whether a clock passes as it does from step to step."""
    order = np.argsort(series, stable=True)
    is_inside = np.diff(series[order]) == 0
    gaps, is_join = np.diff(clock[order])[is_inside], np.diff(parts[order])[is_inside] != 0
    usual = np.median(gaps if is_join.all() else gaps[~is_join])
    is_even = (gaps[is_join] > 0) & (gaps[is_join] <= _EVEN_STEP * usual)
    counts_rows = np.all(np.diff(clock) == 1)  # as a saved index does, whatever the rows hold
    return is_even & ~counts_rows


def _check_series(
    sheet: Sheet, headings: list[str], others: Sequence[int], series: np.ndarray, clocks: list[np.ndarray]
) -> None:
    """Objects where the rows of one trial may be several trials, or several channels. `clocks` never repeat."""
    timed = [k for k in others if is_time(headings[k])]
    for column in (k for k in others if k not in timed):
        parts = _combined(series, codes := _codes(sheet.text(column)))
        if not _divides_evenly(series, parts) or any(_runs_on(series, codes, clock) for clock in clocks):
            continue
        problem = f"{sheet.source}: the column {headings[column]!r} divides each trial into parts of one length"
        if any(
            _repeats(series, times) and not _repeats(parts, times) for times in (_codes(sheet.text(k)) for k in timed)
        ):
            raise InputError(f"{problem}, in which the times repeat. {_REMEDY}")
        return warn(f"{problem}, which are joined. {_REMEDY}")
    for column in timed:
        times = _codes(sheet.text(column))
        if not clocks and _divides_evenly(series, _combined(series, times)):
            return warn(f"{sheet.place_of_heading(column)}: the times repeat, but each row is a step. {_REMEDY}")
    runs = np.cumsum(np.diff(series, prepend=series[0]) != 0)
    is_in_blocks = series.max() < runs[-1] < len(series) / 2
    if is_in_blocks and not any(_runs_on(series, runs, clock) for clock in clocks):
        row = int(np.flatnonzero(series < np.maximum.accumulate(series))[0])
        warn(f"{sheet.place(row)}: an earlier trial comes back here, and these rows are joined to it. {_REMEDY}")
    return None


def _divides_evenly(series: np.ndarray, parts: np.ndarray) -> bool:
    """Whether most rows lie in a series that falls into two or more parts, all as long and of several rows."""
    sizes, lengths = np.bincount(parts)[parts], np.bincount(series)[series]
    is_uneven = sizes != sizes[np.unique(series, return_index=True)[1]][series]
    is_even = np.bincount(series, is_uneven)[series] == 0
    return bool(np.mean(is_even & (sizes > 1) & (sizes < lengths)) > 0.5)


def _shared_steps(sheet: Sheet, trials: np.ndarray, series: np.ndarray, clocks: list[np.ndarray]) -> np.ndarray:
    """Rows of different channels are one step if they have one time; or with no such time, by their order."""
    shared = [clock for clock in clocks if _repeats(trials, clock)]
    if shared:
        steps = np.zeros(len(trials), int)
        for rows in rows_of(trials):
            steps[rows] = np.unique(shared[0][rows], return_inverse=True)[1]
        return steps
    steps, lengths = _ranks(series), np.bincount(series)[series]
    for row in np.flatnonzero(lengths != lengths[np.unique(trials, return_index=True)[1]][trials]).tolist():
        raise InputError(
            f"{sheet.place(row)}: this trial's channels have different numbers of rows. Add a column t that says "
            "which rows are one step."
        )
    return steps
