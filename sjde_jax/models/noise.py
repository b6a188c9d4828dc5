"""Gaussian noise given as one variance, one variance per channel, or a covariance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import matmul


def as_noise(noise_var: Any, is_complex: bool, channels: int | None = None) -> Array:
    noise = checks.as_numbers("noise_var", noise_var, allow_complex=is_complex)
    noise = noise if noise.ndim == 2 else checks.as_numbers("noise_var", noise)
    if noise.ndim > 2 or 0 in noise.shape or (noise.ndim and channels not in (None, len(noise))):
        raise InputError(
            f"noise_var has shape {noise.shape}. Give a scalar, or one variance for each of the {channels or 'M'} "
            "readings in a step, or their covariance."
        )
    if noise.ndim < 2:
        return checks.to_device(checks.positive("noise_var", noise))
    checks.as_psd_matrix("noise_var", noise, len(noise), allow_complex=is_complex)
    if checks.is_concrete(noise):
        scale = np.sqrt(checks.positive("the diagonal of noise_var", noise.diagonal().real))
        if np.linalg.eigvalsh(noise / np.outer(scale, scale))[0] < 16 * np.finfo(checks.real_dtype()).eps:
            raise InputError("noise_var is singular, so some combination of readings is exact. Drop a redundant one.")
    return checks.to_device(noise, is_complex)


def whiten(noise: Array, observed: Array, rows: Array) -> Array:
    """`rows` [M, K] scaled to unit noise, with the missing ones zeroed. A scalar variance is left in."""
    rows = jnp.where(observed[:, None], rows, 0)
    if noise.ndim == 0:
        return rows
    if noise.ndim == 1:
        return rows / jnp.sqrt(noise)[:, None]
    # A missing reading becomes one that is independent of the rest and says nothing.
    kept = jnp.where(observed[:, None] & observed[None], noise, jnp.eye(len(noise), dtype=noise.dtype))
    return solve_triangular(jnp.linalg.cholesky(kept), rows, lower=True)


def remaining_deviation(noise: Array) -> Array:
    """The standard deviation of the noise after `whiten`."""
    return jnp.sqrt(noise) if noise.ndim == 0 else jnp.ones((), noise.real.dtype)


def add_noise(key: Array, noise: Array, signal: Array) -> Array:
    unit = jax.random.normal(key, signal.shape, signal.dtype)
    return signal + (matmul(jnp.linalg.cholesky(noise), unit) if noise.ndim == 2 else jnp.sqrt(noise) * unit)
