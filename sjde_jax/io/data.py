"""Recorded readings from tables and from files of arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks, files, matlab
from sjde_jax._core.errors import InputError, suggestion
from sjde_jax._core.npy import read_npy, read_npz
from sjde_jax._core.types import PathLike
from sjde_jax.tables.arms import COUNTS_MARK, read_arms
from sjde_jax.tables.columns import Naming, as_naming, read_columns
from sjde_jax.tables.delimited import named_sheet
from sjde_jax.tables.exports import increments, refuse_totals, warn_if_cumulative
from sjde_jax.tables.sheet import Sheet, read_numbers


class Recording(NamedTuple):
    """The arguments of `run`. `Hs` is None if the file has no H."""

    ys: np.ndarray
    Hs: np.ndarray | None


def read_data(
    path: PathLike,
    *,
    reading_names: Sequence[str] = (),
    decimal: str | None = None,
    columns: str | Sequence[str] | None = None,
    H_columns: str | Sequence[str] | None = None,
    header: bool | None = None,
    cumulative: bool | None = None,
) -> Recording:
    """Reads steps from a table or a file of arrays. Empty cells and NaN are missing readings.

    Args:
        path: .npz and .mat files hold `y` and perhaps `H`, with steps first, and a .npy file holds y. An .xlsx file
            is a table, as is anything else, packed with gzip or not. A table has the columns y1, y2, ... and
            h1, h2, ... (or h1_1, h1_2, ... for a matrix).
        reading_names: other headings for y1, y2, ..., such as a grid's meters. Other columns of numbers are refused.
        decimal: "." or ","; by default it is detected.
        columns: the headings, or the variables, that hold the readings, in order. Other columns are left alone.
        H_columns: likewise for h1, h2, ...
        header: whether a first row of numbers is a header, as in the 0, 1, ... that pandas writes.
        cumulative: whether the readings, and any H, are running totals. By default they are not, and a table of counts
            that looks as if they were gives a warning.

    Raises:
        InputError: if the file is missing or too large, or a cell cannot be read. It names the line and the column.

    Examples:
        >>> import pathlib, tempfile, sjde_jax as sj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "data.csv"
        >>> _ = path.write_text("t,y\\n1,0.5\\n2,NA\\n3,1.5")
        >>> print(sj.read_data(path).ys.ravel())
        [0.5 nan 1.5]
    """
    return recording_in(path, as_naming(reading_names, columns, H_columns), decimal, header, cumulative)


def recording_in(
    path: PathLike,
    naming: Naming,
    decimal: str | None,
    header: bool | None = None,
    cumulative: bool | None = None,
    has_arms: bool = False,
) -> Recording:
    if (suffix := files.suffix_of(path)) in (".npz", ".npy", ".mat"):
        variables = {".npz": read_npz, ".npy": read_npy, ".mat": matlab.read_mat}[suffix](path)
        ys, Hs = _from_arrays(path, variables, naming)
    else:
        sheet = named_sheet(path, naming._replace(marks=COUNTS_MARK) if has_arms else naming, decimal, header)
        ys, Hs = read_arms(sheet, naming, decimal) if has_arms and sheet.names else _from_table(sheet, naming, decimal)
        if cumulative is None:
            warn_if_cumulative(str(path), ys, Hs)
    if not cumulative:
        return Recording(ys, Hs)
    return Recording(increments(str(path), "y", ys), None if Hs is None else increments(str(path), "H", Hs))


def _from_table(sheet: Sheet, naming: Naming, decimal: str | None) -> Recording:
    if sheet.names is not None:
        return Recording(*read_columns(sheet, naming, decimal)[:2])
    columns = list(range(len(sheet.columns)))
    refuse_totals(sheet, ys := read_numbers(sheet, columns, decimal, columns if naming.whole else ()), ys[:, :0])
    return Recording(ys, None)


def _from_arrays(path: PathLike, variables: dict[str, Any], naming: Naming) -> Recording:
    if len(variables) == 1 and isinstance(only := next(iter(variables.values())), dict):
        variables = only  # a MATLAB struct

    def find(wanted: Sequence[str]) -> Any:
        names = [name for name in variables if name.lower() in map(str.lower, wanted)]
        if len(names) > 1:
            raise InputError(f"{path} holds both {names[0]} and {names[1]}. Keep one.")
        if names and isinstance(value := variables[names[0]], matlab.Unreadable):
            raise InputError(
                f"{path}: {names[0]} is a MATLAB {value.kind}, not numbers. Save it as an array, as with table2array "
                "or double."
            )
        return (
            checks.as_numbers(f"{path}: {names[0]}", variables[names[0]], allow_complex=True, allow_nan=True)
            if names
            else None
        )

    def gather(letter: str, chosen: Sequence[str]) -> Any:
        if not (chosen and naming.is_selection):
            return find([letter, letter + "s"])
        parts = [find([name]) for name in chosen]
        for name in (name for name, part in zip(chosen, parts, strict=True) if part is None):
            raise InputError(f"{path} has no variable {name!r}. {suggestion(name, variables)}")
        if (
            len(parts) > 1
            and len({(part.size, max(part.shape, default=1)) for part in parts} | {(parts[0].size,) * 2}) > 1
        ):
            raise InputError(
                f"{path}: {', '.join(chosen)} are not vectors of one length. Give each one value per step."
            )
        return parts[0] if len(parts) == 1 else np.stack([part.ravel() for part in parts], 1)

    ys, Hs = gather("y", naming.readings), gather("h", naming.gains)
    if ys is None:
        objects = [
            f" It holds a MATLAB {x.kind}; save that as an array."
            for x in variables.values()
            if isinstance(x, matlab.Unreadable)
        ]
        raise InputError(
            f"{path} has no variable y; it holds {', '.join(variables) or 'nothing'}. Name the readings y, or choose "
            f"them with columns= (--columns).{''.join(objects[:1])}"
        )
    # MATLAB has no vectors. A row of readings is a series if H has as many steps.
    if ys.ndim == 2 and len(ys) == 1 and Hs is not None and Hs.ndim >= 2:
        if len(Hs) == ys.size:
            ys = ys.T
        elif Hs.shape == ys.shape:
            ys, Hs = ys.T, Hs.T
    return Recording(ys.reshape(-1, 1) if ys.ndim < 2 else ys, Hs)
