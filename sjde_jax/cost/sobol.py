"""Sobol nets. A net is linear in its index, so a point is the XOR of one direction for each bit of that index."""

import functools
from importlib import resources
from typing import Any

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.types import Array

MAX_DIMENSION = 21201  # SciPy's
_BITS = 30


@functools.lru_cache(maxsize=16)
def directions(dimension: int) -> np.ndarray:
    """[dimension, bits] words, from Joe and Kuo's numbers.

    They are read from SciPy's data, because importing `scipy.stats` takes longer than most answers.
    """
    try:
        with (resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file:
            stored = np.load(file)
            polynomials, initial = stored["poly"][:dimension].tolist(), stored["vinit"][:dimension].tolist()
    except (OSError, KeyError):
        return directions_from_scipy(dimension)
    rows = [[1] * _BITS]
    for polynomial, numbers in zip(polynomials[1:], initial[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = numbers[:degree]
        while len(row) < _BITS:
            terms = (row[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1)
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
        rows.append(row)
    return (np.array(rows) << (31 - np.arange(_BITS))).astype(np.uint32)


def directions_from_scipy(dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimension, scramble=False, bits=32)._sv[:, :_BITS].astype(np.uint32)


def points(dimension: int, indices: Array) -> Any:
    """[dimension, len(indices)] words."""
    xp = namespace(indices)
    bits = _BITS if xp is not np else int(indices.max()).bit_length()
    is_set = (indices.astype(np.uint32)[:, None] >> np.arange(bits, dtype=np.uint32)) & np.uint32(1)
    return xp.bitwise_xor.reduce(directions(dimension)[:, None, :bits] * is_set, axis=2)


@functools.lru_cache(maxsize=32)
def first_points(dimension: int, count: int, stride: int = 1) -> np.ndarray:
    return points(dimension, stride * np.arange(count))
