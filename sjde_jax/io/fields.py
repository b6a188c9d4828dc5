"""Reads the fields of a stored result. Each is checked, since one that is blank or mistyped would change a rule."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError

Check = Callable[[str, Any], Any]


def array(stored: dict[str, Any], name: str, *more: Check, may_be_blank: bool = False) -> Any:
    """Finite numbers, which pass these further checks."""
    if stored[name] is None and may_be_blank:
        return None
    found = checks.as_numbers(name, _numbers(name, stored[name]), allow_complex=True)
    for check in more:
        check(name, found)
    return found


def figure(stored: dict[str, Any], name: str) -> np.ndarray:
    """Numbers that a result only reports, which may be unknown or infinite."""
    found = np.array(_numbers(name, stored[name], {None: np.nan, "inf": np.inf, "-inf": -np.inf}))
    return found if found.dtype.kind == "i" else found.astype(float)


def _numbers(name: str, item: Any, words: dict[str | None, float] | None = None) -> Any:
    if isinstance(item, list):
        return item if set(map(type, item)) <= {int, float} else [_numbers(name, entry, words) for entry in item]
    if isinstance(item, dict):
        return complex(item["real"], item["imag"])
    if type(item) not in (int, float) and item not in (words or {}):
        raise InputError(f"{name} must hold numbers, but {'is blank' if item is None else f'holds {item!r:.40}'}.")
    return (words or {}).get(item, item)


def flag(stored: dict[str, Any], name: str) -> bool:
    return checks.as_instance(name, stored[name], bool, "true or false")


def increasing_times(name: str, times: np.ndarray) -> None:
    if times.ndim != 1 or np.any(times % 1 != 0) or np.any(np.diff(times, prepend=0) <= 0) or times[-1] >= 2**31:
        raise InputError(f"{name} must be whole numbers of steps, from 1 on, in increasing order.")


def require(holds: Any, problem: str) -> None:
    if not holds:
        raise InputError(f"{problem}.")


def record_from(kind: Any, stored: dict[str, Any]) -> Any:
    def read(field: dataclasses.Field) -> Any:
        name = field.name
        return checks.as_count(name, stored[name], least=0, most=2**62) if field.type is int else figure(stored, name)

    return kind(*map(read, dataclasses.fields(kind)))


def checksum(content: dict[str, Any]) -> str:
    """Of the values, however the text spells or orders them."""
    values = json.loads(json.dumps(content), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
