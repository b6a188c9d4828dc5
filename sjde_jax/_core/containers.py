"""The containers that people hold numbers in: masked arrays, pandas tables, sparse matrices and lists with gaps."""

import math
import numbers
import sys
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax._core.files import MAX_ARRAY_BYTES

_MAX_DEPTH = 32
_PLAIN = {float, int, complex, bool}


def unwrapped(name: str, value: Any, allow_gaps: bool, depth: int = 0) -> Any:
    """`value` in a form that NumPy converts faithfully. What is masked, None or NA becomes NaN, or is refused."""

    def gap(kind: str) -> float:
        if not allow_gaps:
            raise InputError(f"{name} has an entry that is {kind}, but only readings may be missing. Fill it in.")
        return math.nan

    if depth > _MAX_DEPTH:
        raise ValueError("nested too deeply")
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, gap("masked"), value.data) if np.ma.is_masked(value) else value.data
    elif hasattr(value, "toarray"):
        if 8 * math.prod(value.shape) > MAX_ARRAY_BYTES:
            raise InputError(f"{name} is sparse, and its dense form is over 1 GiB. Use fewer readings or parameters.")
        value = value.toarray()
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [item if type(item) in _PLAIN else unwrapped(name, item, allow_gaps, depth + 1) for item in value]
    if value is getattr(sys.modules.get("pandas"), "NA", ...) or (value is None and depth):
        return gap("None or NA")
    is_exact_number = isinstance(value, numbers.Number) and not isinstance(value, int | float | complex | np.generic)
    return float(value) if is_exact_number else value  # type: ignore[arg-type]  # Decimal and Fraction
