"""A pandas DataFrame as a sheet. pandas itself is never imported."""

from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.tables.labels import as_label
from sjde_jax.tables.sheet import Column, Sheet


def is_frame(value: Any) -> bool:
    return all(hasattr(type(value), name) for name in ("columns", "iloc", "to_numpy"))


def with_columns(value: Any, names: tuple[str, ...] | None) -> Any:
    """Those columns in that order, if this is a data frame that has them all."""
    return value[list(names)] if names and is_frame(value) and set(names) <= set(value.columns) else value


def sheet_of(frame: Any) -> Sheet:
    """The named levels of its index count as columns. Rows are numbered from 0, as `iloc` numbers them."""
    names = _headings(frame)
    levels = [name for name in frame.index.names if name is not None and str(name) not in names]
    series = [frame.index.get_level_values(name) for name in levels] + [frame.iloc[:, k] for k in range(len(names))]
    if not len(frame):
        raise InputError("The DataFrame has no rows. Give it one row per step.")
    return Sheet(
        "The DataFrame", [*map(str, levels), *names], None, range(len(frame)), list(map(_cells, series)), "row"
    )


def _headings(frame: Any) -> list[str]:
    """Of several levels, `pivot` leaves one that tells the columns apart."""
    if frame.columns.nlevels == 1:
        return [str(name) for name in frame.columns]
    names = [next((str(part) for part in reversed(parts) if part != ""), "") for parts in frame.columns]
    if len(set(names)) < len(names):
        raise InputError("The DataFrame's columns have several levels. Move the times into its rows with stack().")
    return names


def _cells(series: Any) -> Column:
    kind = getattr(series.dtype, "kind", "O")
    if kind in "biufc":
        is_plain = isinstance(series.dtype, np.dtype) or not series.isna().any()
        numbers = np.asarray(series.to_numpy() if is_plain else series.to_numpy(float, na_value=np.nan))
        return numbers.astype(int) if kind == "b" and is_plain else numbers
    if kind == "m":
        return series.to_numpy() / np.timedelta64(1, "s")
    return [as_label(cell).strip() for cell in series.tolist()]
