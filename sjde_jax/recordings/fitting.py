"""A model from labelled trials, with an account of what went into it."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.pytree import assign
from sjde_jax._core.types import ArrayLike, LabelsLike, TrialSource
from sjde_jax.models.base import Model
from sjde_jax.models.dynamic.parameters import MOST_ORDER
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.models.storage import COUNTS
from sjde_jax.recordings import likelihood, scales, screening
from sjde_jax.recordings.dynamics import fitted_dynamics
from sjde_jax.recordings.estimating import Options, estimated_model
from sjde_jax.recordings.labelled import Labelled, as_labelled
from sjde_jax.recordings.rates import estimated_rates
from sjde_jax.recordings.sources import as_trials, holds_labels
from sjde_jax.sequential.designs import MAX_TIME
from sjde_jax.tables.columns import as_matrices
from sjde_jax.tables.labels import LEFT_OUT, Classes, as_labels, counted, found_classes, known_classes
from sjde_jax.tables.trials import Trials, named

FAMILIES = ("gaussian", *COUNTS)


class FittedModel(NamedTuple):
    model: Model
    trials: Labelled  # those that were used
    counts: dict[str, int]
    left_out: tuple[str, ...]
    summary: str


def fit(
    ys: Annotated[ArrayLike, "trials T M"] | Trials | TrialSource,
    Hs: Annotated[ArrayLike, "trials T M N"] | None = None,
    labels: LabelsLike | str | None = None,
    *,
    zero_means: bool = False,
    diagonal: bool = False,
    noise: str = "scalar",
    classes: LabelsLike | None = None,
    verbose: bool = True,
    family: str = "gaussian",
    unknown_noise: bool = False,
    nuisance: Sequence[int] | None = None,
    ar: int = 0,
    drift: bool = False,
) -> Model:
    """Estimates each hypothesis's mean and covariance of x, and the noise, in y_t = H_t x + noise.

    No trial need identify its own x. Each covariance includes the uncertainty of its fitted mean, as a new trial
    would see it. With fewer than five trials per parameter it is shrunk towards its diagonal, with a warning.
    Trials with no label or no reading are left out, as are flat channels, with a warning.

    Args:
        ys: [trials, T, M], or a list of trials of any lengths. NaN is a missing reading. Real or complex. It may
            also be a pandas DataFrame, an `mne.Epochs`, the path of a table, or what `read_trials` returns.
        Hs: what all trials share, one H [M, N] or H_1..H_T stacked; or one entry of either kind for each trial.
            For a table or epochs it is by default the table's own, or else each channel reads its own x.
        labels: each trial's hypothesis: 0, 1, ..., or any numbers or text, which are sorted. The model's `labels`
            lists them in the order of its hypotheses. A table or epochs hold their own, or this names their column.
        zero_means: fix the means at zero.
        diagonal: fit only the variances.
        noise: "scalar", or "per_channel" for a variance for each of the M readings.
        classes: the labels to fit, in the order of the hypotheses. Trials with any other label are left out.
        verbose: whether to write the classes, their counts and what was left out to standard error.
        family: "gaussian" gives a `LinearGaussian`. "binomial" and "poisson" give those models, with a beta or a gamma
            prior for each class. A step then has one count, and H is its number of trials or its exposure, or else 1.
        unknown_noise: let each trial have its own noise level, which gives an `UnknownNoise` model. A trial then needs
            five more readings than x has coordinates.
        nuisance: coordinates of x that are of no interest, such as a baseline. Giving them implies `unknown_noise`.
        ar: the order of autoregressive noise to fit, which gives a `CorrelatedNoise` model.
        drift: let x move about its class's mean, which gives a `Drifting` model with one scalar `transition`.

    Raises:
        InputError: with fewer than two classes of two trials each, or if the readings show no noise or do not fit Hs.

    Examples:
        >>> import numpy as np, sjde_jax as sj
        >>> labels = np.arange(400) % 2
        >>> ys = labels[:, None] + np.random.default_rng(0).normal(size=(400, 20))
        >>> model = sj.fit(ys, 1.0, labels, verbose=False)
        >>> print(model.labels, f"{model.means[1, 0]:.1f} {model.noise_var:.1f}")
        ('0', '1') 1.0 1.0
    """
    checks.as_choice("noise", noise, ("scalar", "per_channel"))
    checks.as_choice("family", family, FAMILIES)
    if Hs is None and family == "gaussian" and not holds_labels(ys, labels):
        raise InputError("Hs is missing. Give the H of every step, or 1.0 if x is read directly.")
    options = Options(zero_means, diagonal, noise, classes, family, unknown_noise, nuisance, ar, bool(drift))
    result = fitted(as_trials(ys, Hs, labels), Hs is None, options)
    if verbose:
        print(result.summary, file=sys.stderr)
    return result.model


@quietly()
def fitted(given: Trials, has_own_H: bool, options: Options) -> FittedModel:
    """`has_own_H` says that any H came with the trials, from a table's columns."""
    classes = _classes(given.labels, options.classes)
    options = options._replace(unknown_noise=bool(options.unknown_noise) or options.nuisance is not None)
    options = options._replace(ar=checks.as_count("ar, the order of the noise,", options.ar, least=0, most=MOST_ORDER))
    if (options.ar or options.drift) and (options.unknown_noise or options.family in COUNTS):
        raise InputError("ar and drift are for a Gaussian model with one noise level for all trials. Drop them.")
    labelled = np.flatnonzero(classes.numbers != LEFT_OUT)
    of_family = _of_counts if options.family in COUNTS else _of_gaussians
    model, recorded, has_readings, unusable = of_family(given, has_own_H, classes, options)
    counts = _counts(classes.names, recorded.labels)
    doubtful = (*classes.left_out * (options.classes is None), *unusable)
    if doubtful:
        warn(f"Left out of the fit: {'; '.join(doubtful)}.")
    left_out = tuple(dict.fromkeys((*classes.left_out, *doubtful, *given.left_out)))
    used = dataclasses.replace(given, ys=[given.ys[k] for k in labelled[has_readings]])
    summary = f"Fitted {used._size()}. Classes: {', '.join(f'{name} ({count:,})' for name, count in counts.items())}."
    summary += f" Left out: {'; '.join(left_out[:16]) or 'nothing'}."
    names = {"labels": classes.names} | ({"channels": given.channels} if given.channels else {})
    return FittedModel(assign(model, **names), recorded, counts, left_out, summary)


class _Estimated(NamedTuple):
    model: Model
    trials: Labelled
    has_readings: np.ndarray  # of the trials that have a label
    unusable: list[str]


def _with_a_label(trials: Labelled, classes: Classes) -> Labelled:
    trials = trials.some(np.flatnonzero(classes.numbers != LEFT_OUT))
    _counts(classes.names, trials.labels)
    return trials


def _of_gaussians(given: Trials, has_own_H: bool, classes: Classes, options: Options) -> _Estimated:
    recorded = _with_a_label(_with_gains(given, has_own_H, classes.numbers), classes)
    channels = given.channels or [str(k + 1) for k in range(recorded.ys.shape[2])]
    is_flat = screening.flat_stretches(recorded.ys)
    is_live = np.asarray(~is_flat.all(0))
    if not is_live.any():
        raise InputError(likelihood.NO_NOISE)
    ys = np.where(is_flat[:, None], np.nan, recorded.ys)
    has_readings = np.asarray(~np.isnan(ys).all((1, 2)))
    unusable = _unusable(is_flat, has_readings, channels)
    if options.unknown_noise:
        is_short = has_readings & ~scales.has_own_level(recorded, ys)
        unusable += [f"{counted(int(is_short.sum()), 'trial')} too short to show a noise level"] * bool(is_short.any())
        _check_for_unknown_noise(has_readings := has_readings & ~is_short, is_live, channels, options)
    _counts(classes.names, (recorded := recorded.some(has_readings)).labels)
    if options.unknown_noise:
        model: Model = scales.with_unknown_noise(recorded, ys[has_readings], classes.names, channels, options)
    else:
        model = still = estimated_model(recorded, ys[has_readings], is_live, classes.names, channels, options)
        if options.ar or options.drift:
            model = fitted_dynamics(still, recorded._replace(ys=ys[has_readings]), options)
    return _Estimated(model, recorded, has_readings, unusable)


def _check_for_unknown_noise(
    is_used: np.ndarray, is_live: np.ndarray, channels: Sequence[str], options: Options
) -> None:
    if options.noise != "scalar":
        raise InputError("unknown_noise fits one level for all channels. Bring them to like units, and drop noise=.")
    if not is_live.all():
        raise InputError(f"Channel {channels[int(is_live.argmin())]} is flat, and would hide the noise. Leave it out.")
    if not is_used.any():
        raise InputError(
            f"No trial shows its own noise level, which takes {scales.LEAST_FREEDOM} more readings than x has "
            "coordinates. Record longer trials."
        )


def _of_counts(given: Trials, has_own_H: bool, classes: Classes, options: Options) -> _Estimated:
    if options.zero_means or options.diagonal or options.noise != "scalar" or options.unknown_noise:
        raise InputError(
            f"Options on means, covariances and noise are for a Gaussian model, not a {options.family} one."
        )
    if (channels := given.ys[0][0].size) != 1:
        raise InputError(
            f"A step has {channels} readings, but a {options.family} model takes one count. Name its column."
        )
    blank, Hs = COUNTS[options.family]([0.5, 0.5]), 1.0 if given.Hs is None else given.Hs
    recorded = _with_a_label(as_labelled(blank, given.ys, Hs, classes.numbers, MAX_TIME), classes)
    has_readings = np.asarray((~np.isnan(recorded.ys) & (recorded.Hs > 0)).any(1))
    _counts(classes.names, (recorded := recorded.some(has_readings)).labels)
    unusable = [f"{counted(int((~has_readings).sum()), 'trial')} with no readings"] * (not has_readings.all())
    return _Estimated(estimated_rates(recorded, classes.names, options.family), recorded, has_readings, unusable)


def _classes(labels: list[str], wanted: Any) -> Classes:
    if wanted is not None:
        names = as_labels(wanted, len(wanted), "classes") if hasattr(wanted, "__len__") else []
        if len(set(names)) < max(len(names), 2):
            raise InputError("classes must list two labels or more, each once.")
        return known_classes(labels, names, may_select=True)
    classes = found_classes(labels)
    are_numbers = all(name.lstrip("-").isdecimal() for name in classes.names)
    if are_numbers and classes.names != tuple(map(str, range(len(classes.names)))) and len(classes.names) > 1:
        warn(
            f"The labels {named(classes.names)} become the hypotheses 0, 1, ..., in that order, and decisions use "
            "those numbers."
        )
    return classes


def _counts(names: tuple[str, ...], numbers: np.ndarray) -> dict[str, int]:
    counts = dict(zip(names, np.bincount(numbers, minlength=len(names)).tolist(), strict=True))
    if len(counts) < 2 or min(counts.values()) < 2:
        raise InputError(
            f"A fit needs two labels or more, with two trials or more each. The counts are {counts!s:.200}."
        )
    return counts


def _unusable(is_flat: np.ndarray, has_readings: np.ndarray, channels: Sequence[str]) -> list[str]:
    flat_in = is_flat[has_readings].sum(0)
    parts = [f"{counted(int((~has_readings).sum()), 'trial')} with no readings, or only flat ones"] * (
        not has_readings.all()
    )
    for k in np.flatnonzero(flat_in).tolist():
        where = "" if flat_in[k] == has_readings.sum() else f" in {counted(int(flat_in[k]), 'trial')}"
        parts.append(f"channel {channels[k]}, which is flat or empty{where}")
    return parts


def _with_gains(given: Trials, has_own_H: bool, numbers: np.ndarray) -> Labelled:
    """The number of parameters is read from H."""
    records, readings = given.ys, given.ys[0][0].size
    Hs: Any = 1.0 if given.Hs is None else given.Hs
    if has_own_H and given.Hs is not None:
        Hs = [as_matrices(H, readings, H.shape[-1]) for H in Hs]
    last = Hs
    while isinstance(last, list | tuple) and len(last) and (isinstance(last[0], list | tuple) or np.ndim(last[0])):
        last = last[0]
    last = checks.as_numbers("Hs", last, allow_complex=True, allow_nan=True)
    Hs, size = (last * np.eye(readings), readings) if last.ndim == 0 else (Hs, last.shape[-1])
    # One row that every step shares could not tell its parameters apart, so these are gains on a single x.
    are_gains = last.ndim == 1 and last.size == len(records) == len(Hs) and np.ndim(Hs[0]) == 0
    are_gains |= last.shape[:-1] in ((), (len(records),)) and size in map(len, records)
    is_complex = last.dtype.kind == "c" or any(record.dtype.kind == "c" for record in records)
    blank = LinearGaussian(np.zeros((2, 1 if readings == 1 and are_gains else size)), 0, is_complex=is_complex)
    return as_labelled(blank, records, Hs, numbers, MAX_TIME)
