"""Seeds: a key's two words, hashed alike in NumPy and in JAX, so that deriving one compiles nothing."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, quietly, trailing
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.types import Array, Key, Scalar, Seed

_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # its fraction, as a word
_ROOT_STEPS = 40  # enough for 32 bits
ANY_KEY = jax.eval_shape(lambda: jax.random.key(0))  # for asking the shape of a draw


def as_seed(key: Any) -> Any:
    words = jax.random.key_data(checks.as_key(key))
    words = np.asarray(words) if is_concrete(words) else words  # type: ignore[assignment]
    return fold(words[:2], words[2:].sum(dtype=np.uint32))


def fold(seed: Seed, number: Scalar) -> Array:
    """An independent seed [..., 2] for each number."""
    xp = namespace(seed, number)
    with quietly():
        left, right = seed[..., 0], seed[..., 1] ^ _mix(xp.asarray(number).astype(np.uint32))
        for constant in (0x9E3779B9, 0x3C6EF372, 0xDAA66D2B):
            left, right = right, left ^ _mix(right + np.uint32(constant))
        if xp is np:
            return np.stack([left, right], -1)
        # XLA does not vectorise a kernel that stacks.
        return xp.where(trailing(np.arange(2), left.ndim).T == 0, left[..., None], right[..., None])


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips about half of the output."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def as_keys(seeds: Any) -> jax.Array:
    return jax.random.wrap_key_data(seeds, impl="threefry2x32")


def as_fast_keys(seeds: Seed) -> Key:
    """Keys whose numbers are hashed here. On a CPU, JAX's own generator takes several times as long."""
    return jax.random.wrap_key_data(jnp.asarray(seeds), impl=_FAST_KEYS)


def _numbered(seed: Seed, branch: int, shape: Sequence[int]) -> jax.Array:
    return jnp.asarray(fold(fold(seed, branch), jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)))


def _bits(seed: Seed, width: int, shape: Sequence[int]) -> jax.Array:
    if width == 64:
        return jax.lax.bitcast_convert_type(_numbered(seed, 0, shape), np.uint64)
    return jnp.asarray(_word(seed, jax.lax.iota(np.uint32, math.prod(shape)))).reshape(shape).astype(f"uint{width}")


def _word(seeds: Array, numbers: Array) -> Array:
    """The random words with these numbers, for seeds [2, ...]: SplitMix, shifted by the seed's other word."""
    return _mix(seeds[0] + numbers * _GOLDEN_RATIO) + seeds[1]


_FAST_KEYS = define_prng_impl(
    key_shape=(2,),
    seed=lambda number: jnp.asarray(fold(np.zeros(2, np.uint32), number)),
    split=lambda seed, shape: _numbered(seed, 1, shape),
    random_bits=_bits,
    fold_in=lambda seed, number: jnp.asarray(fold(fold(seed, 2), number)),
    name="sjde",
    tag="sjde",
)


def normals(seeds: Array, step: Scalar, rows: int, is_complex: bool = False) -> Array:
    """[rows, ...] standard normals for seeds [2, ...]. Each is numbered by its seed, its step and its row alone."""
    if is_complex:
        parts = 0.5**0.5 * normals(seeds, step, 2 * rows)
        return parts[:rows] + 1j * parts[rows:]
    numbers = namespace(step).asarray(step * rows + np.arange(rows, dtype=np.int32)).astype(np.uint32)
    return computed_once(to_normal(_word(seeds, trailing(numbers, seeds.ndim - 1))))


def evenly_spread(seeds: Seed, ranks: Array, rows: int) -> Array:
    """[rows, ...] uniform words. Those with one seed and successive ranks fill the cube evenly (Roberts's sequence)."""
    root = 2.0
    for _ in range(_ROOT_STEPS):
        root = (1 + root) ** (1 / (rows + 1))
    strides = (2.0**32 * root ** -np.arange(1.0, rows + 1)).astype(np.uint32) | 1
    shifts = fold(seeds, trailing(np.arange(rows), seeds.ndim - 1))[..., 1]
    return shifts + ranks.astype(np.uint32) * trailing(strides, seeds.ndim - 1)


def stratified(seeds: Array, k: Scalar, count: int) -> Array:
    """Word k of so many that are evenly spaced, after a random shift, for seeds [2, ...]."""
    return seeds[0] + namespace(seeds, k).asarray(k).astype(np.uint32) * np.uint32((2**32 - 1) // count)
