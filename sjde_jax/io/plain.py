"""Results as JSON and CSV."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from sjde_jax._core.files import write_atomically
from sjde_jax._core.types import PathLike

CSV_FORMAT_VERSION = 1


def to_plain(value: Any) -> Any:
    """Strict JSON values under the library's field names: NaN is null, infinity "inf", complex {real, imag}."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value = {name: item for name, item in fields.items() if _is_figure(name, item)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, complex):
        return to_plain({"real": value.real, "imag": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _is_figure(name: str, value: Any) -> bool:
    if name in ("at", "worst"):  # files without stated values stay as they were
        return value is not None
    return not name.startswith("_") and name not in ("model", "rule")


def to_json(value: Any) -> str:
    return json.dumps(to_plain(value), allow_nan=False, ensure_ascii=False)


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Writes rows of named values atomically, with a `format_version` column. Text stays text in a spreadsheet.

    Raises:
        InputError: if the file cannot be written. An earlier file at that path is then left as it was.

    Examples:
        >>> import pathlib, tempfile, sjde_jax as sj
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "rows.csv"
        >>> sj.write_csv(path, [{"rule": "fixed", "time": 7}])
        >>> print(*path.read_text().split())
        rule,time,format_version fixed,7,1
    """
    rows = [{**row, "format_version": CSV_FORMAT_VERSION} for row in rows]
    names = sorted(dict.fromkeys(name for row in rows for name in row), key=lambda name: name == "format_version")
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, names), *([_cell(row.get(name)) for name in names] for row in rows)])
    write_atomically(path, text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.lstrip(" ")[:1] in ("=", "+", "-", "@", "\t", "\r") else value
    value = to_plain(value)
    return to_json(value) if isinstance(value, list | dict) else value
