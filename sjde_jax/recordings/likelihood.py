"""Restricted maximum likelihood for y = H x + noise, where each trial draws its own x from its class's prior."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, adjoint, triangle_of
from sjde_jax.recordings.labelled import Labelled

_MAX_STEPS, _TOLERANCE = 500, 1e-4
NO_NOISE = "The readings follow H x exactly, so there is no noise to fit. Check that ys holds the raw readings."
COLLINEAR = 1e-7  # columns that differ by less may differ only by float32's rounding


class Reduced(NamedTuple):
    """Each trial of a hypothesis as z = root x + noise, and what is left of its readings."""

    roots: np.ndarray  # [trials or 1, N, N]
    zs: np.ndarray  # [trials, N, 1]
    rest: float  # the squared residuals
    readings: int


class GaussianPrior(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    mean_cov: np.ndarray

    def through(self, matrix: np.ndarray) -> "GaussianPrior":
        """Of matrix @ x."""
        return GaussianPrior(
            matrix @ self.mean, matrix @ self.cov @ adjoint(matrix), matrix @ self.mean_cov @ adjoint(matrix)
        )


def reduced(trials: Labelled, scales: np.ndarray, names: tuple[str, ...]) -> list[Reduced]:
    """With each channel divided by its scale."""
    classes = []
    for j, name in enumerate(names):
        own = trials.some(trials.labels == j)
        seen, size = ~np.isnan(own.ys), own.Hs.shape[-1]
        both = np.concatenate([np.broadcast_to(own.Hs, (*seen.shape, size)), own.ys[..., None]], -1)
        factors = triangle_of(np.where(seen[..., None], both / scales[:, None], 0).reshape(len(seen), -1, size + 1))
        roots = factors[:1, :size, :size] if len(own.Hs) == 1 and seen.all() else factors[:, :size, :size]
        pooled = roots.reshape(-1, size)
        if np.linalg.matrix_rank(pooled / (np.linalg.norm(pooled, axis=0) + 1e-300), COLLINEAR) < size:
            raise InputError(
                f"The trials labelled {name} do not observe every direction of x, even together. Drop a column of H "
                "that repeats others or that only flat or missing channels read, and subtract any distant origin from "
                "a regressor. If the channels are in unlike units, pass noise='per_channel'."
            )
        classes.append(Reduced(roots, factors[:, :size, size:], abs_squared(factors[:, size, size]).sum(), seen.sum()))
    return classes


def maximise(classes: list[Reduced], zero_means: bool, is_diagonal: bool) -> tuple[list[GaussianPrior], float]:
    """The priors and the noise variance, found in coordinates in which the average trial's information is the unit."""
    pooled = triangle_of(np.concatenate([c.roots.reshape(-1, c.zs.shape[1]) / len(c.roots) ** 0.5 for c in classes]))
    basis = np.diag(1 / np.linalg.norm(pooled, axis=0)) if is_diagonal else np.linalg.inv(pooled)
    priors, variance = _iterate([c._replace(roots=c.roots @ basis) for c in classes], zero_means, is_diagonal)
    return [prior.through(basis) for prior in priors], variance


def _first_guess(classes: list[Reduced], zero_means: bool, is_diagonal: bool) -> tuple[list[np.ndarray], float]:
    size, count = classes[0].zs.shape[1], sum(c.readings for c in classes)
    ranks = sum(np.broadcast_to(np.linalg.matrix_rank(c.roots), len(c.zs)).sum() for c in classes)
    spreads = []
    for c in classes:
        rows, zs = np.broadcast_to(c.roots, (len(c.zs), size, size)).reshape(-1, size), c.zs.reshape(-1, 1)
        spreads.append(abs_squared(zs if zero_means else zs - rows @ np.linalg.lstsq(rows, zs)[0]).sum())
    rest = sum(c.rest for c in classes)
    variance = rest / (count - ranks) if count > 1.05 * ranks else (rest + sum(spreads)) / count / 2
    if not variance > 1e-24 * sum(abs_squared(c.zs).sum() for c in classes) / count:
        raise InputError(NO_NOISE)
    if count == ranks and all(len(c.roots) == 1 for c in classes) and not is_diagonal:
        warn(
            "These trials are too short to tell the noise from the spread of x, so the split between them is "
            "arbitrary. Record longer ones."
        )
    return [
        np.eye(size) * (spread / len(c.zs) + variance) for spread, c in zip(spreads, classes, strict=True)
    ], variance


def _iterate(classes: list[Reduced], zero_means: bool, is_diagonal: bool) -> tuple[list[GaussianPrior], float]:
    """Each step solves cov F cov = old S old, where S and F are the observed and the expected squared score."""
    covs, variance = _first_guess(classes, zero_means, is_diagonal)
    unit, count, rest = np.eye(len(covs[0])), sum(c.readings for c in classes), sum(c.rest for c in classes)
    for _ in range(_MAX_STEPS):
        priors, squares, freedom, change = [], rest, float(count), 0.0
        for j, (root, zs, _, _) in enumerate(classes):
            repeats = len(zs) / len(root)
            precision = np.linalg.inv(root @ covs[j] @ adjoint(root) + variance * unit)
            pull = adjoint(root) @ precision
            curvature = pull @ root
            mean_cov = 0 * unit if zero_means else np.linalg.inv(repeats * curvature.sum(0))
            mean = mean_cov @ (pull @ zs).sum(0)
            deviations = zs - root @ mean
            scores = (pull @ deviations)[..., 0]
            observed = scores.T @ scores.conj()
            expected = repeats * (curvature - curvature @ mean_cov @ curvature).sum(0)
            squares += variance**2 * abs_squared(precision @ deviations).sum()
            used_by_x = np.einsum("bmn,nm->", curvature, covs[j])
            used_by_mean = variance * np.einsum("bmk,mn,bnk->", pull.conj(), mean_cov, pull)
            freedom -= repeats * (used_by_x + used_by_mean).real
            new = _balanced(covs[j], observed, expected, is_diagonal)
            change, covs[j] = max(change, abs(np.linalg.eigvals(expected @ (new - covs[j]))).max() / len(zs)), new
            priors.append(GaussianPrior(mean[:, 0], new, mean_cov))
        factor = np.sqrt(squares / max(freedom, 1e-9) / variance)
        variance *= factor
        if max(change, abs(factor - 1)) < _TOLERANCE:
            break
    return priors, float(variance)


def _balanced(cov: np.ndarray, observed: np.ndarray, expected: np.ndarray, is_diagonal: bool) -> np.ndarray:
    if is_diagonal:
        return cov * np.sqrt(observed.diagonal().real / expected.diagonal().real.clip(1e-300))

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * values.clip(1e-15 * values.max() + 1e-300) ** exponent) @ adjoint(vectors)

    half, inverse_half = power(expected, 0.5), power(expected, -0.5)
    return inverse_half @ power(half @ cov @ observed @ cov @ half, 0.5) @ inverse_half


def channel_variances(
    trials: Labelled, priors: list[GaussianPrior], variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each channel's residuals about the posterior means, and the degrees of freedom that those leave it."""
    (squares, freedom), scales = np.zeros((2, len(variances))), variances**0.5
    for j, prior in enumerate(priors):
        own = trials.some(trials.labels == j)
        seen, size = ~np.isnan(own.ys), len(prior.mean)
        weights = (seen[:1] if seen.all() else seen) / scales
        rows = (own.Hs * weights[..., None]).reshape(-1, seen[0].size, size)
        residuals = (np.nan_to_num(own.ys) * weights).reshape(len(seen), -1, 1) - rows @ prior.mean[:, None]
        gains = rows @ np.linalg.solve(np.eye(size) + prior.cov @ (adjoint(rows) @ rows), prior.cov)
        squares += abs_squared(residuals - gains @ (adjoint(rows) @ residuals)).reshape(seen.shape).sum((0, 1))
        leverages = (gains * rows.conj()).real.sum(-1).reshape(-1, *seen.shape[1:])
        freedom += (seen - leverages).sum((0, 1))
    return variances * squares / freedom, freedom
