"""Labelled trials from a table, whose rows may be steps, single readings or whole trials."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError, suggestion, warn
from sjde_jax.tables.columns import SEPARATE_TRIALS, Columns, Naming, as_heading, is_indexed, is_time, read_columns
from sjde_jax.tables.labels import as_labels, counted, is_missing, spelling_key
from sjde_jax.tables.layout import GROUP, Layout, layout_of, rows_of
from sjde_jax.tables.sheet import Sheet

MAX_NUMBERS = 2**28  # in the readings, and in H, once the trials are padded to one length
TRIAL_HEADINGS = ("trial", "epoch", "trial_id", "trial id", "trial_number", "trial number", "trial_no")
LABEL_HEADINGS = ("label", "condition", "class")
_MARKER = re.compile(r"(?:sti|stim|stimulus|marker|trigger|status|event)s?[ _]?\d*")  # it would give the label away
_INSTANT = re.compile(r"(?:t|time|step|sample)?[ _]?(-?\d+(?:\.\d+)?(?:e-?\d+)?)(?: ?m?s)?")
_MOST_NAMED = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Trials:
    """Labelled trials, as `read_trials` found them. `fit`, `replay` and `calibrate` take this in place of `ys`.

    Attributes:
        ys: each trial's readings, [T, M].
        Hs: each trial's H_1..H_T; None if the table has none.
        labels: each trial's label as it was written, or "" if it has none.
        x: [trials, N], the true parameters; None if the table has none.
        names: each trial's name, such as "12", or "tue/12" where trial numbers restart.
        channels: the names of the M readings; None if they are only numbered.
        left_out: the columns and channels that were not read, in words.

    Examples:
        >>> import pathlib, tempfile, sjde_jax as sj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "trials.csv"
        >>> _ = path.write_text("trial,label,y\\n1,a,0.1\\n1,a,0.3\\n2,b,1.2\\n2,b,0.9")
        >>> trials = sj.read_trials(path)
        >>> print(trials.names, trials.ys[0].shape)
        ['1', '2'] (2, 1)
    """

    ys: list[np.ndarray]
    Hs: list[np.ndarray] | None
    labels: list[str]
    x: np.ndarray | None
    names: list[str]
    channels: tuple[str, ...] | None = None
    left_out: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Trials({self._size()})"

    def _size(self) -> str:
        least, most = min(map(len, self.ys)), max(map(len, self.ys))
        steps = f"{least:,} to " * (least < most) + counted(most, "step")
        names = f" ({named(self.channels)})" if self.channels else ""
        return f"{counted(len(self.ys), 'trial')} of {steps} and {counted(self.ys[0][0].size, 'channel')}{names}"

    def _some(self, chosen: np.ndarray) -> "Trials":
        """Of trials from a table, where every field has an entry for each."""
        lists = {name: getattr(self, name) for name in ("ys", "Hs", "labels", "names")}
        lists = {name: own and [own[k] for k in chosen] for name, own in lists.items()}
        return dataclasses.replace(self, **lists, x=None if self.x is None else self.x[chosen])

    def _with_channels(self, wanted: Sequence[str] | None) -> "Trials":
        """In the order in which a model was fitted to them."""
        if not wanted or not self.channels or self.channels == tuple(wanted):
            return self
        own, count = [as_heading(name) for name in self.channels], len(self.channels)
        absent = [name for name in wanted if as_heading(name) not in own]
        if len(absent) == len(wanted) == count:
            warn(f"The channels {named(self.channels)} are taken, in this order, for the model's {named(wanted)}.")
            return dataclasses.replace(self, channels=tuple(wanted))
        if absent:
            raise InputError(
                f"The model was fitted to the channel {absent[0]!r}, which these trials lack. Add it, with empty cells "
                "or NaN if it was not recorded, or fit again without it."
            )
        order = [own.index(as_heading(name)) for name in wanted]
        Hs = self.Hs and [H[:, order] if H.shape[1] == count else H for H in self.Hs]
        return dataclasses.replace(self, ys=[y[:, order] for y in self.ys], Hs=Hs, channels=tuple(wanted))


def named(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def check_size(name: str, numbers: int) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"{name} holds {numbers:,} numbers once padded; the limit is {MAX_NUMBERS:,}. Use fewer or shorter trials."
        )


class Roles(NamedTuple):
    """The user's headings for the columns that are not readings. Those that are not given are looked for."""

    trial: Sequence[str] = ()
    label: str | None = None
    channel: str | None = None


def trials_in(sheet: Sheet, naming: Naming, roles: Roles, decimal: str | None, labels: Any = None) -> Trials:
    """`labels`, one for each trial or each row, stand in for a column of them."""
    names = sheet.names or []
    standard, instants = [naming.standard(name) for name in names], _instants(names, naming)
    trial_columns, label_column, channel_column = _role_columns(sheet, naming, roles, bool(instants), labels is None)
    others = [k for k, name in enumerate(standard) if k not in (*trial_columns, label_column) and not is_indexed(name)]
    layout = layout_of(sheet, standard, trial_columns, channel_column, [k for k in others if k not in instants])
    others = [k for k in others if k not in layout.used]
    is_one_row_each = len(instants) > 1 and not layout.steps.any()
    if not any(map(naming.is_reading, names)) and not (naming.is_selection and naming.readings):
        chosen = instants if is_one_row_each else _signals(sheet, standard, others, layout)
        naming = naming._replace(readings=[names[k] for k in chosen], is_selection=True)
    unread = [k for k in others if names[k] and not is_time(standard[k]) and not naming.is_reading(names[k])]
    skipped = [*layout.used, label_column, *(k for k in unread if GROUP.fullmatch(standard[k]))]
    table = read_columns(sheet, naming, decimal, skipped, layout.series)
    (ys, Hs), channels = _by_trial(table, layout), _channel_names(naming, layout, table.ys.shape[1])
    if is_one_row_each:
        ys, channels = [y.reshape(-1, len(instants)).T for y in ys], layout.channel_names
    left_out = [f"the column{'s' * (len(unread) > 1)} {named([names[k] for k in unread])}"] * bool(unread)
    labels, x = _labels(sheet, layout, label_column, labels), _truths(sheet, layout, table.xs)
    trials = Trials(ys, Hs, labels, x, layout.trial_names, tuple(channels) if channels else None, tuple(left_out))
    return trials if layout.channel_names is None else _without_markers(trials)


def _role_columns(
    sheet: Sheet, naming: Naming, roles: Roles, has_instants: bool, needs_labels: bool
) -> tuple[list[int], int | None, int | None]:
    """Those of the trial, the label and the channel. A table whose headings are times needs none for the trial."""
    headings = [as_heading(name) * (not naming.is_reading(name)) for name in sheet.names or ()]

    def column(role: str, wanted: str | None, usual: Sequence[str] = ()) -> int:
        name = next((name for name in usual if name in headings), usual[0]) if wanted is None else as_heading(wanted)
        if headings.count(name) != 1:
            raise InputError(
                f"{sheet.source} needs one column headed {wanted or name!r}. "
                f"{suggestion(name, filter(None, headings))} Or name it with {role}_column= (--{role}-column)."
            )
        return headings.index(name)

    trial_columns = [column("trial", name) for name in roles.trial]
    if not trial_columns and (set(headings) & set(TRIAL_HEADINGS) or not has_instants):
        trial_columns = [column("trial", None, TRIAL_HEADINGS)]
    has_labels = needs_labels or set(headings) & set(LABEL_HEADINGS)
    return (
        trial_columns,
        column("label", roles.label, LABEL_HEADINGS) if has_labels else None,
        None if roles.channel is None else column("channel", roles.channel),
    )


def _without_markers(trials: Trials) -> Trials:
    markers = [name for name in trials.channels or () if _MARKER.fullmatch(as_heading(name))]
    signals = [name for name in trials.channels or () if name not in markers]
    if not markers or not signals:
        return trials
    left_out = (*trials.left_out, f"the stimulus channels {named(markers)}")
    return dataclasses.replace(trials._with_channels(signals), left_out=left_out)


def _instants(names: list[str], naming: Naming) -> list[int]:
    """The columns that are headed by times, such as 0, 0.5, ... or t1, t2, ..., in their order in time."""
    times = {k: float(match[1]) for k, name in enumerate(names) if (match := _INSTANT.fullmatch(as_heading(name)))}
    has_readings = naming.readings or any(map(naming.is_reading, names))
    return [] if has_readings else sorted(times, key=times.__getitem__)


def _signals(sheet: Sheet, headings: list[str], columns: list[int], layout: Layout) -> list[int]:
    """Where no heading names a reading: the numbers that neither describe a whole trial nor count its steps."""
    order = np.argsort(layout.series, stable=True)
    is_inside = np.diff(layout.series[order]) == 0

    def is_signal(column: int) -> bool:
        if is_time(name := headings[column]) or not name or GROUP.fullmatch(name) or _MARKER.fullmatch(name):
            return False
        if not sheet.has_numbers(column):
            return False
        cells = np.array(sheet.text(column))[order]
        is_steady = is_inside.any() and np.all((cells[1:] == cells[:-1])[is_inside])
        steps = layout.steps[order]
        is_count = is_inside.any() and any(np.array_equal(cells, (steps + first).astype(str)) for first in (0, 1))
        return not is_count and not (is_steady and np.any(cells != cells[0]))

    if not (signals := list(filter(is_signal, columns))):
        raise InputError(
            f"{sheet.source} has no column of readings. Head them y (or y1, y2, ...), or name them with columns= "
            "(--columns)."
        )
    return signals


def _by_trial(table: Columns, layout: Layout) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    trials = rows_of(layout.trials)
    if layout.channel_names is None:
        return [table.ys[rows] for rows in trials], None if table.Hs is None else [table.Hs[rows] for rows in trials]
    count, width = len(layout.channel_names), table.ys.shape[1]
    lengths = [int(layout.steps[rows].max()) + 1 for rows in trials]

    def spread(name: str, values: np.ndarray) -> list[np.ndarray]:
        """A channel that has no row in a step is missing there."""
        check_size(name, sum(lengths) * count * values[0].size)
        series = [np.full((length, count, *values.shape[1:]), np.nan, values.dtype) for length in lengths]
        for own, rows in zip(series, trials, strict=True):
            own[layout.steps[rows], layout.channels[rows]] = values[rows]
        return [own.reshape(len(own), count * width, *values.shape[2:]) for own in series]

    if table.Hs is not None and table.Hs.ndim == 2 and width > 1:
        raise InputError("A table with a row for each channel needs one column of readings, or H as h1_1, h1_2, ...")
    return spread("ys", table.ys), None if table.Hs is None else spread(
        "Hs", table.Hs.reshape(len(table.Hs), width, -1)
    )


def _channel_names(naming: Naming, layout: Layout, width: int) -> Sequence[str] | None:
    own = naming.readings if naming.is_selection and naming.readings else None
    if layout.channel_names is None or width == 1:
        return layout.channel_names or own
    return [f"{channel} {name}" for channel in layout.channel_names for name in own or range(1, width + 1)]


def _labels(sheet: Sheet, layout: Layout, column: int | None, given: Any) -> list[str]:
    """A trial's label need stand in only one of its rows."""
    if given is None and column is not None:
        sheet.refuse_uncomputed(column)
        cells = sheet.text(column)
    elif np.shape(given) == layout.trials.shape:
        cells = as_labels(given, len(layout.trials))
    else:
        return as_labels(given, len(layout.trial_names))
    labels = []
    for name, rows in zip(layout.trial_names, rows_of(layout.trials), strict=True):
        written = list(dict.fromkeys(cells[row] for row in rows))
        present = [label for label in written if not is_missing(label)]
        if len(set(map(spelling_key, present))) > 1:
            raise InputError(
                f"{sheet.place(rows[0])}: trial {name} has the labels {present[:_MOST_NAMED]}. Give it exactly one. "
                f"{SEPARATE_TRIALS}"
            )
        labels.append(present[0] if present else max(written))
    return labels


def _truths(sheet: Sheet, layout: Layout, xs: np.ndarray | None) -> np.ndarray | None:
    if xs is None:
        return None
    trials = rows_of(layout.trials)
    for name, rows in zip(layout.trial_names, trials, strict=True):
        if not np.all(np.isnan(xs[rows]) | (xs[rows] == xs[rows[0]])):
            raise InputError(
                f"{sheet.place(rows[0])}: x changes within trial {name}. Give its true x in its first row."
            )
    return xs[[rows[0] for rows in trials]]
