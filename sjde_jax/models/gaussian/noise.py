"""Gaussian noise given as one variance, one variance per channel, or a covariance."""

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, real_dtype, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import adjoint, diagonal, matmul, psd_root, solve_lower
from sjde_jax._core.types import Array, ArrayLike, Key


def as_noise(noise_var: ArrayLike, is_complex: bool, channels: int | None = None) -> Array:
    noise = checks.as_numbers("noise_var", noise_var, allow_complex=is_complex)
    noise = noise if noise.ndim == 2 else checks.as_numbers("noise_var", noise)
    if noise.ndim > 2 or 0 in noise.shape or (noise.ndim and channels not in (None, len(noise))):
        raise InputError(
            f"noise_var has shape {noise.shape}. Give a scalar, or one variance for each of the {channels or 'M'} "
            "readings in a step, or their covariance."
        )
    if noise.ndim < 2:
        return to_device(checks.as_floats(checks.positive("noise_var", noise)))
    checks.as_psd_matrix("noise_var", noise, len(noise), allow_complex=is_complex)
    if checks.is_concrete(noise):
        scale = np.sqrt(checks.positive("the diagonal of noise_var", noise.diagonal().real))
        if np.linalg.eigvalsh(noise / np.outer(scale, scale))[0] < 16 * np.finfo(real_dtype()).eps:
            raise InputError("noise_var is singular, so some combination of readings is exact. Drop a redundant one.")
    return to_device(checks.as_floats(noise, is_complex))


def whiten(noise: Array, observed: Array | None, rows: Array) -> Array:
    """`rows` [..., M, K] scaled to unit noise, with those not `observed` zeroed. A scalar variance is left in."""
    xp = namespace(noise, observed, rows)
    rows = rows if observed is None else xp.where(observed[..., None], rows, 0)
    if noise.ndim < 2:
        return rows / xp.sqrt(noise)[:, None] if noise.ndim else rows
    if observed is not None:  # a missing reading becomes one that is independent of the rest and says nothing
        noise = xp.where(observed[..., None] & observed[..., None, :], noise, xp.eye(len(noise)))
    return solve_lower(_lower_root(noise), rows)


def _lower_root(noise: Array) -> Array:
    return np.linalg.cholesky(noise) if namespace(noise) is np else adjoint(psd_root(noise, triangular=True))


def lower_root(noise: Array, channels: int) -> Array:
    """[M, M], whatever the form of the noise."""
    return _lower_root(noise) if noise.ndim == 2 else noise**0.5 * np.eye(channels, dtype=noise.dtype)


def log_det(noise: Array, channels: int) -> Array:
    xp = namespace(noise)
    if noise.ndim == 2:
        return 2 * xp.log(diagonal(_lower_root(noise)).real).sum()
    return xp.log(noise).sum() * (1 if noise.ndim else channels)


def add_noise(key: Key, noise: Array, signal: Array) -> Array:
    unit = jax.random.normal(key, signal.shape, signal.dtype)
    return signal + (matmul(_lower_root(noise), unit) if noise.ndim == 2 else noise**0.5 * unit)
