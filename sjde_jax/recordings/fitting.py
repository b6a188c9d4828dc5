"""A Gaussian model from labelled trials, by restricted maximum likelihood. Each trial has its own x."""

import functools
from typing import Annotated, Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, adjoint, diagonal, triangle_of
from sjde_jax._core.pytree import assign
from sjde_jax._core.types import ArrayLike
from sjde_jax.models import inputs
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.recordings.labelled import Labelled, as_labelled, as_records, in_order, label_names, numbered
from sjde_jax.sequential.designs import MAX_TIME

_MAX_STEPS, _TOLERANCE = 500, 1e-4
_CHANNEL_ROUNDS = 12
_TRIALS_PER_PARAMETER = 5  # with fewer, a full covariance is shrunk


def fit(
    ys: Annotated[ArrayLike, "trials T M"],
    Hs: Annotated[ArrayLike, "trials T M N"],
    labels: Any,
    *,
    zero_means: bool = False,
    diagonal: bool = False,
    noise: str = "scalar",
) -> LinearGaussian:
    """Estimates each hypothesis's mean and covariance of x, and the noise, in y_t = H_t x + noise.

    No trial need identify its own x. Each covariance includes the uncertainty of its fitted mean, as a new trial
    would see it. With fewer than five trials per parameter it is shrunk towards its diagonal, with a warning.

    Args:
        ys: [trials, T, M], or a list of trials of any lengths. NaN is a missing reading. Real or complex.
        Hs: what all trials share, one H [M, N] or H_1..H_T stacked; or one entry of either kind for each trial.
        labels: each trial's hypothesis: 0, 1, ..., or any numbers or text, which are sorted. The model's `labels`
            lists them in the order of its hypotheses.
        zero_means: fix the means at zero.
        diagonal: fit only the variances.
        noise: "scalar", or "per_channel" for a variance for each of the M readings.
    """
    records, noise = as_records(ys), checks.as_choice("noise", noise, ("scalar", "per_channel"))
    names = label_names(labels, len(records))
    known, numbers = in_order(names), numbered(names, in_order(names), len(set(names)))
    counts = np.bincount(numbers)
    if len(known) < 2 or counts.min() < 2:
        raise InputError(
            "A fit needs two labels or more, with two trials or more each. The counts are "
            f"{dict(zip(known, counts.tolist(), strict=True))!s:.200}."
        )
    if known != tuple(map(str, range(len(known)))) and all(name.lstrip("-").isdecimal() for name in known):
        warn(
            f"The labels {', '.join(known[:8])} become the hypotheses 0, 1, ..., in that order, and decisions use "
            "those numbers."
        )
    trials = _as_trials(records, Hs, numbers)
    with quietly():
        scales, priors, variance = np.ones(trials.ys.shape[2]), list[_Prior](), 1.0
        for _ in range(_CHANNEL_ROUNDS if noise == "per_channel" else 1):
            scales = _channel_deviations(trials, scales, priors, variance) if priors else scales
            priors, variance = _maximise(_reduced(trials, scales, known), zero_means, diagonal)
    size, covs = trials.Hs.shape[-1], []
    shares = np.where((counts < _TRIALS_PER_PARAMETER * size) & (size > 1) & (not diagonal), size / (size + counts), 0)
    for prior, share in zip(priors, shares, strict=True):
        cov = prior.cov + prior.mean_cov
        covs.append(cov + (1 if diagonal else share) * (np.diag(cov.diagonal()) - cov))
    if shares.any():
        warn(
            f"{counts.min()} trials are few for the covariance of {size} parameters, so it is shrunk towards its "
            "diagonal "
            f"by up to {shares.max():.0%}. Record more trials, or pass diagonal=True."
        )
    means = np.stack([prior.mean for prior in priors])
    model = LinearGaussian(
        means, [(cov + adjoint(cov)) / 2 for cov in covs], variance * scales**2 if noise == "per_channel" else variance
    )
    return assign(model, labels=known)


def _as_trials(records: list[np.ndarray], Hs: ArrayLike, numbers: np.ndarray) -> Labelled:
    """The number of parameters is read from H."""
    if Hs is None:
        raise InputError("Hs is missing. Give the H of every step, or 1.0 if x is read directly.")
    last, readings = Hs, records[0][0].size
    while isinstance(last, list | tuple) and len(last) and (isinstance(last[0], list | tuple) or np.ndim(last[0])):
        last = last[0]
    last = checks.as_numbers("Hs", last, allow_complex=True, allow_nan=True)
    Hs, size = (last * np.eye(readings), readings) if last.ndim == 0 else (Hs, last.shape[-1])
    is_complex = last.dtype.kind == "c" or any(record.dtype.kind == "c" for record in records)

    def with_size(size: int) -> Labelled:
        model = LinearGaussian(np.zeros((2, size)), 0, is_complex=is_complex)
        return as_labelled(records, Hs, numbers, functools.partial(inputs.as_series, model), MAX_TIME)

    if (
        readings == 1
        and last.ndim in (1, 2)
        and size in map(len, records)
        and size > 1
        and last.shape[:-1] in ((), (len(records),))
    ):
        return with_size(1)  # one gain for each step
    return with_size(size)


class _Reduced(NamedTuple):
    """Each trial of a hypothesis as z = root x + noise, and what is left of its readings."""

    roots: np.ndarray  # [trials or 1, N, N]
    zs: np.ndarray  # [trials, N, 1]
    rest: float  # the squared residuals
    readings: int


class _Prior(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    mean_cov: np.ndarray


def _reduced(trials: Labelled, scales: np.ndarray, names: tuple[str, ...]) -> list[_Reduced]:
    found = []
    for j, name in enumerate(names):
        own = trials.some(trials.labels == j)
        seen, size = ~np.isnan(own.ys), own.Hs.shape[-1]
        both = np.concatenate([np.broadcast_to(own.Hs, (*seen.shape, size)), own.ys[..., None]], -1)
        factors = triangle_of(np.where(seen[..., None], both / scales[:, None], 0).reshape(len(seen), -1, size + 1))
        roots = factors[:, :size, :size]
        pooled = roots.reshape(-1, size)
        if np.linalg.matrix_rank(pooled / (np.linalg.norm(pooled, axis=0) + 1e-300), 1e-7) < size:
            raise InputError(
                f"The trials labelled {name} do not observe every direction of x, even together. Drop a column of H "
                "that repeats others."
            )
        is_shared = len(own.Hs) == 1 and seen.all() and diagonal(roots[0]).real.min() > 1e-7 * abs(roots[0]).max()
        found.append(
            _Reduced(
                roots[:1] if is_shared else roots,
                factors[:, :size, size:],
                abs_squared(factors[:, size, size]).sum(),
                int(seen.sum()),
            )
        )
    return found


def _maximise(classes: list[_Reduced], zero_means: bool, is_diagonal: bool) -> tuple[list[_Prior], float]:
    """Each step solves cov F cov = old S old, where S and F are the observed and the expected squared score."""
    size = classes[0].zs.shape[1]
    ranks = sum(np.broadcast_to(np.linalg.matrix_rank(c.roots), len(c.zs)).sum() for c in classes)
    count, unit = sum(c.readings for c in classes), np.eye(size)
    units = np.sqrt(sum(abs_squared(c.roots).sum(1).mean(0) for c in classes))  # so that x's units do not matter
    roots = [c.roots / units for c in classes]
    centres = [
        0
        if zero_means
        else np.linalg.lstsq(np.broadcast_to(r, (len(c.zs), size, size)).reshape(-1, size), c.zs.reshape(-1, 1))[0]
        for r, c in zip(roots, classes, strict=True)
    ]
    spreads = [
        abs_squared(c.zs - (r @ centre if np.ndim(centre) else 0)).sum()
        for r, c, centre in zip(roots, classes, centres, strict=True)
    ]
    rest = sum(c.rest for c in classes)
    variance = rest / (count - ranks) if count > 1.05 * ranks else (rest + sum(spreads)) / count / 2
    if not variance > 1e-24 * sum(abs_squared(c.zs).sum() for c in classes) / count:
        raise InputError(
            "The readings follow H x exactly, so there is no noise to fit. Check that ys holds the raw readings."
        )
    if count == ranks and all(len(r) == 1 for r in roots) and not is_diagonal:
        warn(
            "These trials are too short to tell the noise from the spread of x, so the split between them is "
            "arbitrary. Record longer ones."
        )
    covs = [unit * (spread / len(c.zs) + variance) for spread, c in zip(spreads, classes, strict=True)]
    for _ in range(_MAX_STEPS):
        priors, squares, freedom, change = [], rest, float(count), 0.0
        for j, (root, c) in enumerate(zip(roots, classes, strict=True)):
            repeats = len(c.zs) / len(root)
            precision = np.linalg.inv(root @ covs[j] @ adjoint(root) + variance * unit)
            pull = adjoint(root) @ precision
            curvature = pull @ root
            expected = repeats * curvature.sum(0)
            mean_cov = 0 * unit if zero_means else np.linalg.inv(expected)
            mean = mean_cov @ (pull @ c.zs).sum(0)
            deviations = c.zs - root @ mean
            scores = (pull @ deviations)[..., 0]
            observed, expected = (
                scores.T @ scores.conj(),
                expected - repeats * (curvature @ mean_cov @ curvature).sum(0),
            )
            squares += variance**2 * abs_squared(precision @ deviations).sum()
            freedom -= (
                repeats
                * (
                    np.einsum("bmn,nm->", curvature, covs[j])
                    + variance * np.einsum("bmk,mn,bnk->", pull.conj(), mean_cov, pull)
                ).real
            )
            new = _balanced(covs[j], observed, expected, is_diagonal)
            change, covs[j] = max(change, abs(np.linalg.eigvals(expected @ (new - covs[j]))).max() / len(c.zs)), new
            priors.append(_Prior(mean[:, 0] / units, new / units / units[:, None], mean_cov / units / units[:, None]))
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


def _channel_deviations(trials: Labelled, scales: np.ndarray, priors: list[_Prior], variance: Any) -> np.ndarray:
    """From each channel's residuals about the posterior means, over the freedom that those leave it."""
    squares, freedom = np.zeros((2, len(scales)))
    for j, prior in enumerate(priors):
        own = trials.some(trials.labels == j)
        seen = ~np.isnan(own.ys)
        rows = own.Hs * (seen / scales / variance**0.5)[..., None]
        residuals, flat = (
            np.nan_to_num(own.ys) / scales / variance**0.5 - rows @ prior.mean,
            rows.reshape(len(rows), -1, len(prior.mean)),
        )
        posterior = np.linalg.solve(np.eye(len(prior.mean)) + prior.cov @ adjoint(flat) @ flat, prior.cov)
        gains = (flat @ posterior).reshape(rows.shape)
        squares += abs_squared(
            residuals - (gains @ (adjoint(flat) @ residuals.reshape(len(rows), -1, 1))[:, None])[..., 0]
        ).sum((0, 1))
        freedom += seen.sum((0, 1)) - (gains * rows.conj()).real.sum((0, 1, 3))
    if np.any(freedom < 1):
        raise InputError(f"Reading {freedom.argmin() + 1} is seen too seldom to fit its own noise. Use noise='scalar'.")
    return scales * np.sqrt(squares / freedom)
