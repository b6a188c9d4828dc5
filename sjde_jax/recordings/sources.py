"""Labelled trials from whatever holds them: arrays, lists, files, data frames and MNE's epochs."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError, suggestion, warn
from sjde_jax._core.types import TrialSource
from sjde_jax.tables.columns import Naming, as_heading, as_naming
from sjde_jax.tables.delimited import named_sheet
from sjde_jax.tables.frames import is_frame, sheet_of
from sjde_jax.tables.labels import as_labels
from sjde_jax.tables.trials import LABEL_HEADINGS, TRIAL_HEADINGS, Roles, Trials, named, trials_in

# The types of channel that MNE does not count as data.
_NOT_DATA = set(
    "stim eog ecg emg misc resp bio temperature gsr eyegaze pupil ref_meg chpi exci ias syst dipole gof".split()  # noqa: SIM905
)


def read_trials(
    source: TrialSource,
    *,
    trial_column: str | Sequence[str] | None = None,
    label_column: str | None = None,
    channel_column: str | None = None,
    columns: str | Sequence[str] | None = None,
    H_columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
) -> Trials:
    """Reads labelled trials for `fit`, `replay` and `calibrate`, which call this themselves if its defaults will do.

    A table may have one row per step, one row per step and channel, or one row per trial with times as headings.

    Args:
        source: the path of a table, a pandas DataFrame, or an `mne.Epochs`.
        trial_column: the heading of each row's trial, or several that name it together. By default it is "trial" or
            "epoch", with any column such as "subject" or "day" in which the trials' numbers restart.
        label_column: by default "label", "condition" or "class". For epochs it is a column of their metadata, and by
            default their events' names.
        channel_column: in a long table, the heading of each row's channel. By default one such as "channel".
        columns: the headings of the readings, or the epochs' channels, in order. By default y1, y2, ..., or else
            every column of numbers that changes within a trial; for epochs, the data channels that are not marked bad.
        H_columns, decimal: as for `read_data`.

    Raises:
        InputError: if a column is missing or ambiguous, or a trial has two labels. It names the line and the remedy.

    Examples:
        >>> import pathlib, tempfile, sjde_jax as sj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "trials.csv"
        >>> _ = path.write_text("trial,label,y\\n1,a,0.1\\n1,a,0.3\\n2,b,1.2\\n2,b,0.9")
        >>> trials = sj.read_trials(path)
        >>> print(trials, trials.labels)
        Trials(2 trials of 2 steps and 1 channel) ['a', 'b']
    """
    trial_columns = [trial_column] if isinstance(trial_column, str) else list(trial_column or ())
    if not all(isinstance(name, str) for name in (*trial_columns, label_column or "", channel_column or "")):
        raise InputError("trial_column, label_column and channel_column must be headings, given as text.")
    roles = Roles(trial_columns, label_column, channel_column)
    return trials_from(source, as_naming((), columns, H_columns), roles, decimal)


def trials_from(
    source: Any,
    naming: Naming,
    roles: Roles,
    decimal: str | None = None,
    labels: Any = None,
    channels: Sequence[str] | None = None,
) -> Trials:
    """`channels` are those of a fitted model. Readings that the user has named are taken in the user's order."""
    if _are_epochs(source):
        return _of_epochs(source, naming.readings, _present(channels, source.ch_names), roles.label, labels)
    if is_frame(source):
        sheet = sheet_of(source)
    elif isinstance(source, str | os.PathLike):
        sheet = named_sheet(
            source, naming, decimal, keys=[*map(as_heading, roles.trial), *TRIAL_HEADINGS, *LABEL_HEADINGS]
        )
    else:
        raise InputError(f"source is a {type(source).__name__}. Give a table's path, a DataFrame or an mne.Epochs.")
    if not naming.readings and _present(channels, sheet.names or ()):
        naming = naming._replace(readings=channels or (), is_selection=True)
    return trials_in(sheet, naming, roles, decimal, labels)


def _present(channels: Sequence[str] | None, names: Sequence[str]) -> Sequence[str]:
    return channels if channels and set(map(as_heading, channels)) <= set(map(as_heading, names)) else ()


def as_trials(ys: Any, Hs: Any, labels: Any, x: Any = None, channels: Sequence[str] | None = None) -> Trials:
    """The arguments of `fit` or `replay` together. `Hs` and `x` stay as they were given."""
    if not holds_labels(ys, labels):
        records = _as_records(ys)
        return Trials(records, Hs, as_labels(labels, len(records)), x, [str(k) for k in range(len(records))])
    if isinstance(ys, Trials):
        trials = ys if labels is None else dataclasses.replace(ys, labels=as_labels(labels, len(ys.ys)))
    else:
        roles, labels = (Roles(label=labels), None) if isinstance(labels, str) else (Roles(), labels)
        trials = trials_from(ys, Naming(), roles, None, labels, channels)
    if Hs is not None and trials.Hs is not None:
        raise InputError("The table has columns of H, and Hs is given too. Leave one of them out.")
    trials = trials._with_channels(channels)
    given = {name: value for name, value in (("Hs", Hs), ("x", x)) if value is not None}
    return dataclasses.replace(trials, ys=_as_records(trials.ys), **given)


def holds_labels(ys: Any, labels: Any) -> bool:
    """A data frame of readings alone, given with its labels, is an array with one row for each trial."""
    if is_frame(ys) and not (labels is None or isinstance(labels, str)):
        headings = {as_heading(name) for name in (*ys.columns, *ys.index.names)}
        has_steps = bool(headings & {"t", "time", "step", "channel"}) or np.shape(labels) != (len(ys),)
        in_columns = {as_heading(name) for name in ys.columns} & {*TRIAL_HEADINGS, "label"}
        return bool(in_columns or (headings & set(TRIAL_HEADINGS) and has_steps))
    return isinstance(ys, Trials | str | os.PathLike) or is_frame(ys) or _are_epochs(ys)


def _as_records(ys: Any) -> list[np.ndarray]:
    if not checks.is_concrete(ys):
        raise InputError("Recordings cannot be traced. Call this outside jit; to trace a run, use plan.run.")
    as_readings = functools.partial(checks.as_numbers, allow_complex=True, allow_nan=True)
    is_ragged = isinstance(ys, list | tuple) or getattr(ys, "dtype", None) == np.dtype(object)
    whole = ys if is_ragged else as_readings("ys", ys)
    if (not is_ragged and whole.ndim < 2) or not len(whole):
        raise InputError("ys must be [trials, T, M], or a list of trials that are each [T, M].")
    if is_ragged and any(map(_are_epochs, whole)):
        raise InputError("ys is a list of Epochs. Join them with mne.concatenate_epochs.")
    records = [as_readings(f"ys[{k}]", y) for k, y in enumerate(whole)] if is_ragged else list(whole)
    for k, record in enumerate(records):
        if not record.ndim or not record.size or record[0].size != records[0][0].size:
            raise InputError(
                f"ys[{k}] has shape {record.shape}. Give every trial at least one step, and every step as many "
                "readings."
            )
    return records


def _are_epochs(value: Any) -> bool:
    return hasattr(value, "get_data") and hasattr(value, "ch_names")


def _of_epochs(
    epochs: Any, chosen: Sequence[str], fitted: Sequence[str], label_column: str | None, labels: Any
) -> Trials:
    """With the channels that the user has `chosen`, or else those of a `fitted` model, or else the good ones."""
    data = np.asarray(epochs.get_data())  # first, since loading may reject epochs and their events
    if data.ndim != 3 or not len(data):
        raise InputError(f"This {type(epochs).__name__} holds no epochs. Cut it into trials with mne.Epochs.")
    names, left_out, bad = list(epochs.ch_names), list[str](), list(getattr(epochs, "info", {}).get("bads", ()))
    if not (wanted := chosen or fitted):
        wanted, left_out = _data_channels(epochs, bad)
    elif not chosen and (lost := [name for name in bad if as_heading(name) in map(as_heading, fitted)]):
        warn(f"The model's channels {named(lost)} are marked bad in these epochs, so their readings count as missing.")
        data = np.where(np.isin(names, lost)[:, None], np.nan, data)
    headings = [as_heading(name) for name in names]
    for name in (name for name in wanted or [""] if as_heading(name) not in headings):
        raise InputError(f"The epochs have no good channel {name!r}. {suggestion(name, names)}")
    order = [names.index(name) if name in names else headings.index(as_heading(name)) for name in wanted]
    labels = as_labels(_epoch_labels(epochs, label_column) if labels is None else labels, len(data))
    numbers = [str(k) for k in getattr(epochs, "selection", range(len(data)))]
    return Trials(list(data[:, order].swapaxes(1, 2)), None, labels, None, numbers, tuple(wanted), tuple(left_out))


def _data_channels(epochs: Any, bad: list[str]) -> tuple[list[str], list[str]]:
    """With those that are left out, in words. Where MNE counts none as data, as with EMG alone, only stimuli are."""
    names = list(epochs.ch_names)
    kinds = dict(zip(names, epochs.get_channel_types() if hasattr(epochs, "get_channel_types") else (), strict=False))
    unread = _NOT_DATA if set(kinds.values()) - _NOT_DATA else {"stim"}
    groups = {"bad": bad} | {
        "stimulus" if kind == "stim" else kind: [name for name in names if kinds[name] == kind]
        for kind in dict.fromkeys(kinds.values())
        if kind in unread
    }
    wanted = [name for name in names if not any(name in group for group in groups.values())]
    return wanted, [f"the {kind} channels {named(group)}" for kind, group in groups.items() if group]


def _epoch_labels(epochs: Any, column: str | None) -> Any:
    if column is None:
        names = {code: name for name, code in epochs.event_id.items()}
        return [names.get(code, code) for code in epochs.events[:, 2].tolist()]
    known = [] if epochs.metadata is None else list(map(str, epochs.metadata.columns))
    if column not in known:
        advice = suggestion(column, known) if known else "Leave it out to use their events."
        raise InputError(f"The epochs' metadata have no column {column!r}. {advice}")
    return epochs.metadata[column]
