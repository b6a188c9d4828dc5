"""A model with an unknown noise level, from trials that each have their own.

Each trial loses its nuisance coordinates, and is multiplied by an unbiased estimate of its own 1 / σ. That leaves
g (H x + noise), where g has the mean 1 and a known mean square κ. So the usual fit finds the right mean m, and the
covariance κ Σ + (κ - 1) m m', from which Σ follows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from sjde_jax._core.arrays import to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared, adjoint
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.models.unknown_noise.model import UnknownNoise
from sjde_jax.recordings.estimating import Options, estimated_model
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.recordings.likelihood import COLLINEAR, NO_NOISE

LEAST_FREEDOM = 5  # of a trial's residuals; with fewer, the square of g has no variance
_ROUNDING = 1e-13  # residuals that are smaller, beside the readings, are no noise


def has_own_level(trials: Labelled, ys: np.ndarray) -> np.ndarray:
    """Whether each trial has enough readings to show its noise."""
    return (~np.isnan(ys)).sum((1, 2)) >= trials.Hs.shape[-1] + LEAST_FREEDOM


def with_unknown_noise(
    trials: Labelled, ys: np.ndarray, names: tuple[str, ...], channels: Sequence[str], options: Options
) -> UnknownNoise:
    """`ys` are the recorded readings without the flat ones."""
    count, size = len(names), trials.Hs.shape[-1]
    nuisance = UnknownNoise(LinearGaussian(np.zeros((count, size)), 0), options.nuisance or ()).nuisance
    of_interest = np.delete(np.arange(size), nuisance)
    scaled, inflations = _in_own_units(trials._replace(ys=ys), list(nuisance), of_interest)
    found = to_host(estimated_model(scaled, scaled.ys, np.ones(len(channels), bool), names, channels, options))
    means, covs = np.zeros((count, size), found.means.dtype), np.zeros((count, size, size), found.means.dtype)
    for j, (mean, cov) in enumerate(zip(found.means, found.covs, strict=True)):
        inflation, square = inflations[trials.labels == j].mean(), np.outer(mean, mean.conj())
        cov = (cov - (inflation - 1) * (np.diag(square.diagonal()) if options.diagonal else square)) / inflation
        means[j, of_interest], covs[j][np.ix_(of_interest, of_interest)] = mean, _nearest_covariance(cov)
    return UnknownNoise(LinearGaussian(means, covs), nuisance)


def _in_own_units(trials: Labelled, nuisance: list[int], of_interest: np.ndarray) -> tuple[Labelled, np.ndarray]:
    """With each trial's κ."""
    seen, parts = ~np.isnan(trials.ys), 1 + (trials.Hs.dtype.kind == "c")
    rows = trials.Hs * (seen[:1] if seen.all() else seen)[..., None]
    rows, ys = rows.reshape(len(rows), -1, rows.shape[-1]), np.nan_to_num(trials.ys).reshape(len(seen), -1, 1)
    size, basis = abs_squared(ys).sum((1, 2)), _basis(rows[..., nuisance])
    if np.any(abs_squared(basis).sum((1, 2)) < len(nuisance) - 0.5):
        raise InputError("Some trials do not determine every nuisance coordinate. Drop a column that repeats others.")
    gains, ys = (x - basis @ (adjoint(basis) @ x) for x in (rows[..., of_interest], ys))
    gains = gains * (_norms(gains) > COLLINEAR * _norms(rows[..., of_interest]))
    signal_basis = _basis(gains)
    fitted = signal_basis @ (adjoint(signal_basis) @ ys)
    spare = seen.sum((1, 2)) - abs_squared(signal_basis).sum((1, 2)).round()
    residuals, freedom = abs_squared(ys - fitted).sum((1, 2)), parts * (spare - len(nuisance))
    if np.any(residuals <= _ROUNDING**2 * size):
        raise InputError(NO_NOISE)
    squared_factors = 2 * np.exp(2 * (special.gammaln(freedom / 2) - special.gammaln((freedom - 1) / 2)))
    inflations = squared_factors / (freedom - 2)
    # The residuals are given the size that tells the fit the noise variance κ.
    on_fit, on_rest = (np.sqrt(x / residuals)[:, None, None] for x in (squared_factors / parts, inflations * spare))
    ys = np.where(seen, (on_fit * fitted + on_rest * (ys - fitted)).reshape(seen.shape), np.nan)
    return trials._replace(ys=ys, Hs=gains.reshape(len(gains), *seen.shape[1:], -1)), inflations


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=1, keepdims=True)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal, and padded with zeros."""
    left, values, _ = np.linalg.svd(columns / np.maximum(_norms(columns), 1e-300), full_matrices=False)
    return left * (values > COLLINEAR)[:, None]


def _nearest_covariance(matrix: np.ndarray) -> np.ndarray:
    units = np.maximum(abs(matrix.diagonal()), 1e-300) ** 0.5
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    root = units[:, None] * vectors * values.clip(0) ** 0.5
    return root @ adjoint(root)
