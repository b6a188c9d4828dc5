"""Seeds: a key's two words, hashed alike in NumPy and in JAX, so that deriving one compiles nothing."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, trailing
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.types import Array, Scalar, Seed

_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # its fraction, as a word
ANY_KEY = jax.eval_shape(lambda: jax.random.key(0))  # for asking the shape of a draw


def as_seed(key: Any) -> Any:
    words = jax.random.key_data(checks.as_key(key))
    words = np.asarray(words) if is_concrete(words) else words  # type: ignore[assignment]
    return fold(words[:2], words[2:].sum(dtype=np.uint32))


def fold(seed: Any, number: Any) -> Any:
    """An independent seed [..., 2] for each number."""
    xp = namespace(seed, number)
    left, right = seed[..., :1], seed[..., 1:] ^ _mix(xp.asarray(number).astype(np.uint32)[..., None])
    for constant in (0x9E3779B9, 0x3C6EF372, 0xDAA66D2B):
        left, right = right, left ^ _mix(right + np.uint32(constant))
    return xp.concatenate([left, right], -1)


def _mix(word: Any) -> Any:
    """MurmurHash3's finaliser: each bit of the input flips about half of the output."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def as_keys(seeds: Any) -> jax.Array:
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


def normals(seeds: Array, step: Scalar, rows: int, is_complex: bool = False) -> Array:
    """[rows, ...] standard normals for seeds [2, ...]. Each is numbered by its seed, its step and its row alone."""
    if is_complex:
        parts = 0.5**0.5 * normals(seeds, step, 2 * rows)
        return parts[:rows] + 1j * parts[rows:]
    salts = fold(fold(np.zeros(2, np.uint32), step), np.arange(rows))[:, 1]
    return to_normal(_mix(seeds[0] ^ trailing(salts, seeds.ndim - 1)) + seeds[1])


def evenly_spread(seeds: Seed, ranks: Array) -> Array:
    """Uniform words, of which those with one seed and successive ranks leave no wide gap."""
    return seeds[..., 1] + ranks.astype(np.uint32) * _GOLDEN_RATIO
