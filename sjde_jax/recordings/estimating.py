"""From the trials that are fit for use to a model's means, covariances and noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import real_dtype, to_host
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, adjoint, psd_root, triangle_of
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.recordings import likelihood, screening
from sjde_jax.recordings.labelled import Labelled

_CHANNEL_ROUNDS, _CHANNEL_TOLERANCE = 30, 1e-3
_TRIALS_PER_PARAMETER = 5  # with fewer, a full covariance is shrunk
_DROWNED = 1e6  # a flat channel's noise over all that it could show, so that 10,000 steps of it still say nothing
_BLUR = 0.02  # the share by which rounding may change the variance of any combination of a trial's readings


class Options(NamedTuple):
    zero_means: bool
    diagonal: bool
    noise: str
    classes: Any
    family: str = "gaussian"
    unknown_noise: bool = False
    nuisance: Sequence[int] | None = None
    ar: int = 0
    drift: bool = False


def estimated_model(
    recorded: Labelled,
    ys: np.ndarray,
    is_live: np.ndarray,
    names: tuple[str, ...],
    channels: Sequence[str],
    options: Options,
) -> LinearGaussian:
    """`ys` are the recorded readings without the flat ones. What only flat channels read gets one value for all."""
    is_read = recorded.Hs[:, :, is_live].any((0, 1, 2)) | ~recorded.Hs.any((0, 1, 2))
    live = recorded._replace(ys=ys[..., is_live], Hs=recorded.Hs[:, :, is_live][..., is_read])
    basis, origin_advice = screening.centring(live)
    if options.diagonal:
        basis = np.eye(len(basis))
        if origin_advice and len(basis) > 1:
            warn(f"With diagonal=True, the fit depends on where each regressor is zero. {origin_advice}")
    live = live._replace(Hs=live.Hs @ basis)
    priors, variances = _estimates(live, names, [channels[k] for k in np.flatnonzero(is_live).tolist()], options)
    counts = np.bincount(live.labels)
    covs = shrunk(np.stack([prior.cov + prior.mean_cov for prior in priors]), counts, options.diagonal)
    if not options.diagonal and (share := _shrinkage(counts, len(basis)).max()):
        warn(
            f"{counts.min()} trials are few for the covariance of {len(basis)} parameters, so it is shrunk towards its "
            f"diagonal by up to {share:.0%}. Record more trials, or pass diagonal=True."
        )
    to_x = np.eye(len(is_read))[:, is_read] @ basis
    means, x_covs = np.stack([to_x @ prior.mean for prior in priors]), to_x @ covs @ adjoint(to_x)
    noise = np.full(len(is_live), variances.max())
    noise[is_live] = variances
    if not is_live.all():
        means, noise = _with_flat_channels(recorded, is_live, is_read, means, x_covs, noise, options.zero_means)
    is_scalar = options.noise == "scalar" and np.all(noise == noise[0])
    model = LinearGaussian(means, (x_covs + adjoint(x_covs)) / 2, noise[0] if is_scalar else noise)
    rounded_covs = psd_root(to_host(model.covs))[..., is_read] @ adjoint(np.linalg.inv(basis))
    if not _blur(live, variances, covs, adjoint(rounded_covs) @ rounded_covs) < _BLUR:
        more_digits = " Or enable jax_enable_x64." * (real_dtype() == np.float32)
        warn(
            f"{real_dtype()} cannot hold the fitted covariance of x, so plans made from this model will be wrong. "
            f"{origin_advice or 'Give H columns that are less alike, and units nearer 1.'}{more_digits}"
        )
    return model


def _estimates(
    trials: Labelled, names: tuple[str, ...], channels: Sequence[str], options: Options
) -> tuple[list[likelihood.GaussianPrior], np.ndarray]:
    """The priors, and each channel's noise variance."""
    is_scalar = options.noise == "scalar" or len(channels) == 1
    variances = np.ones(len(channels)) if is_scalar else np.nanvar(trials.ys, (0, 1))
    for _ in range(_CHANNEL_ROUNDS):
        classes = likelihood.reduced(trials, variances**0.5, names)
        priors, factor = likelihood.maximise(classes, options.zero_means, options.diagonal)
        variances = factor * variances
        if len(channels) == 1:
            break
        own, freedom = likelihood.channel_variances(trials, priors, variances)
        if is_scalar:
            screening.warn_if_unlike(own, freedom, channels)
            break
        if np.any(freedom < 1):
            raise InputError(
                f"Channel {channels[int(freedom.argmin())]} is seen too seldom for its own noise. Use noise='scalar'."
            )
        if np.ptp(np.log(own / variances)) < _CHANNEL_TOLERANCE:  # their common factor is the likelihood's to set
            break
        variances = own
    return priors, variances


def _shrinkage(counts: np.ndarray, size: int) -> np.ndarray:
    return np.where((counts < _TRIALS_PER_PARAMETER * size) & (size > 1), size / (size + counts), 0)


def shrunk(covs: np.ndarray, counts: np.ndarray, is_diagonal: bool) -> np.ndarray:
    shares = np.ones(len(counts)) if is_diagonal else _shrinkage(counts, covs.shape[-1])
    return np.stack([cov + share * (np.diag(cov.diagonal()) - cov) for cov, share in zip(covs, shares, strict=True)])


def _with_flat_channels(
    trials: Labelled,
    is_live: np.ndarray,
    is_read: np.ndarray,
    means: np.ndarray,
    covs: np.ndarray,
    noise: np.ndarray,
    zero_means: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The model keeps them, so that it takes the same readings and H, but they can move no decision."""
    means, noise, ys = means.copy(), noise.copy(), trials.ys[..., ~is_live]
    Hs, seen = np.broadcast_to(trials.Hs[:, :, ~is_live], (*ys.shape, len(is_read))), ~np.isnan(ys)
    if not zero_means and not is_read.all():
        means[:, ~is_read] = np.linalg.lstsq(Hs[seen][:, ~is_read], ys[seen])[0]
    for place, channel in enumerate(np.flatnonzero(~is_live)):
        rows, readings = Hs[:, :, place][trials.within], ys[..., place][trials.within]
        misfits = abs_squared(np.nan_to_num(readings)[:, None] - rows @ means.T) * ~np.isnan(readings)[:, None]
        size = misfits.mean(0).max()
        if rows[:, is_read].any():
            spread = np.einsum("tm,jmn,tn->jt", rows, covs, rows.conj()).real.mean(1).max()
            size = _DROWNED * (size + spread + abs_squared(rows @ (means - means[0]).T).mean(0).max())
        noise[channel] = max(noise[channel], size)
    return means, noise


def _blur(trials: Labelled, variances: np.ndarray, covs: np.ndarray, rounded_covs: np.ndarray) -> float:
    """How far the `rounded_covs` priors move the covariance of the longest trial's readings, as a share of it."""
    H = trials.some([trials.lengths.argmax()]).Hs[0]
    root = triangle_of((H / variances[:, None] ** 0.5).reshape(-1, H.shape[-1]))
    whiten = np.linalg.inv(np.linalg.cholesky(root @ covs @ adjoint(root) + np.eye(len(root)))) @ root
    return float(abs(whiten @ (rounded_covs - covs) @ adjoint(whiten)).max())
