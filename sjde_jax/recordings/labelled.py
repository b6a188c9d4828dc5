"""Labelled trials in one shape, each with its own H."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import padded
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.types import Gains
from sjde_jax.models.base import Model
from sjde_jax.models.shapes import shapes_of
from sjde_jax.tables.trials import check_size

_DECISIVE_STDERRS = 5  # by which one way of reading Hs must fit the readings better than another
_COMPARED_NUMBERS = 2**22  # of H, in the trials on which that is judged
_SAME = 1e-6  # a relative difference that is only float32's rounding
_BE_EXPLICIT = (
    "To be explicit, give Hs the axes [1, T, M, N] if the trials share it, or [trials, 1, M, N] for one H in each."
)


class Labelled(NamedTuple):
    ys: np.ndarray  # [trials, T, ...], with NaN past each trial's end
    Hs: Any  # [1 or trials, T, ...]; None if the model takes no H
    lengths: np.ndarray
    labels: np.ndarray  # the number of each trial's hypothesis

    def some(self, trials: Any) -> "Labelled":
        return Labelled(
            self.ys[trials],
            self.Hs if self.Hs is None or len(self.Hs) == 1 else self.Hs[trials],
            self.lengths[trials],
            self.labels[trials],
        )

    @property
    def within(self) -> np.ndarray:
        return np.arange(self.ys.shape[1]) < self.lengths[:, None]

    @property
    def is_complete(self) -> bool:
        return not np.isnan(self.ys[self.within]).any()


def as_labelled(
    model: Model, records: list[np.ndarray], Hs: Any, labels: np.ndarray, most_steps: int, planned: Gains = None
) -> Labelled:
    """`Hs` is what all trials share, or has one entry for each. `planned` is the plan's own H for `most_steps`."""
    lengths = np.minimum([len(record) for record in records], most_steps)
    longest = int(lengths.max())
    check_size("ys", len(records) * longest * records[0][0].size)
    size = len(Hs) if isinstance(Hs, list | tuple) or np.ndim(Hs) else 0
    shared = functools.partial(_shared, model, records[0].shape[1:], longest)
    most_given = max(map(len, records))
    # Where several ways fit and the readings cannot tell them apart, the first is taken.
    ways: dict[str, Callable[[], tuple[Any, Any]]] = {"steps": lambda: shared(Hs, most_given)}
    if size == len(records):
        ways["trials"] = lambda: _own(model, records, Hs, lengths)
    if size >= longest:
        ways["first steps"] = lambda: shared(Hs[:longest], longest)
    elif size == 1:
        ways["steps of one entry"] = lambda: shared(Hs[0][:longest], longest)
    fitting, errors = {}, {}
    for name, way in ways.items():
        if name == "first steps" and "steps" in fitting:
            continue
        try:
            fitting[name] = way()
        except (InputError, IndexError, TypeError) as error:
            errors[name] = error
    if not fitting:
        if "trials" in errors and isinstance(Hs, list | tuple):
            raise errors["trials"]
        entries = f" Hs has {size} entries." * (size > 1)
        raise InputError(f"{errors['steps']} Or give each of the {len(records)} trials its own, in a list.{entries}")
    example = next(iter(fitting.values()))[0]
    ys = np.stack([padded(record[:longest].reshape(-1, *example.shape[1:]), longest, np.nan) for record in records])
    if ys.dtype.kind == "c" and example.dtype.kind != "c":
        checks.as_numbers("ys", ys, allow_nan=True)
    options = {name: Labelled(ys.astype(example.dtype), H, lengths, labels) for name, (_, H) in fitting.items()}
    trials = _chosen(model, options, size, isinstance(Hs, list | tuple), planned)
    shapes_of(model).check_readings("ys", trials.ys, trials.Hs)
    return trials


def _shared(model: Model, reading: tuple[int, ...], longest: int, Hs: Gains, steps: int) -> tuple[Any, Any]:
    ys, Hs = shapes_of(model).as_series(np.zeros((steps, *reading)), Hs)
    return ys, None if Hs is None else Hs[None, :longest]


def _own(model: Model, records: list[np.ndarray], Hs: Any, lengths: np.ndarray) -> tuple[Any, Any]:
    def checked(k: int, H: Gains) -> Any:
        try:
            return shapes_of(model).as_series(records[k], H)
        except InputError as error:
            with contextlib.suppress(InputError, ValueError):
                if np.ndim(H):  # it is longer than the trial, or is one H on an axis for the steps
                    return shapes_of(model).as_series(records[k], H[0] if len(H) == 1 else H[: len(records[k])])
            raise InputError(f"Trial {k} does not fit its entry of Hs. {error}") from error

    longest, found = int(lengths.max()), [checked(k, H) for k, H in enumerate(Hs)]
    check_size("Hs", len(records) * longest * found[0][1][0].size)
    longest_H = found[int(lengths.argmax())][1][:longest]
    if all(np.array_equal(H[:longest], longest_H[: len(H)]) for _, H in found):
        return found[0][0], longest_H[None]
    return found[0][0], np.stack([padded(H[:longest], longest) for _, H in found])


def _chosen(model: Model, options: dict[str, Labelled], size: int, is_list: bool, planned: Gains) -> Labelled:
    (way, first), *others = options.items()
    count, steps = first.ys.shape[:2]
    if first.Hs is None:
        return first
    if planned is not None:
        own = _shared(model, first.ys.shape[2:], steps, planned[:steps], steps)[1]
        for option in (x for x in options.values() if x.Hs.shape == own.shape and np.allclose(x.Hs, own, _SAME, 0)):
            return option
    if way == "first steps" and size > steps and (is_list or count / 2 <= size <= 2 * count):
        warn(
            f"Hs has {size} entries, but there are {count} trials of {steps} steps. Its first {steps} are taken for "
            "the steps of every trial. If it should hold one H for each trial, make the two lists match."
        )
    if not others or (others[0][1].Hs.shape == first.Hs.shape and np.array_equal(others[0][1].Hs, first.Hs)):
        return first
    if (better := _better_fitting(model, first, others[0][1])) is not None:
        return better
    warn(
        f"Hs has {size} entries, which may be the {count} trials or their steps, and is taken as one for each "
        f"{'trial' if way == 'trials' else 'step'}. {_BE_EXPLICIT}"
    )
    return first


def _better_fitting(model: Model, first: Labelled, second: Labelled) -> Labelled | None:
    """With the wrong H, some of the signal stays in the residuals. None if the readings leave it in doubt."""
    if not shapes_of(model).H_ndim:
        return None
    some = slice(max(_COMPARED_NUMBERS // first.Hs[0].size, 2))
    (one, one_freedom), (other, other_freedom) = (_scatter(option.some(some)) for option in (first, second))
    if min(one_freedom, other_freedom) < 1 or not min(one, other) > 0:
        return None
    is_decisive = abs(np.log(one / other)) > _DECISIVE_STDERRS * np.sqrt(2 / one_freedom + 2 / other_freedom)
    return None if not is_decisive else first if one < other else second


def _scatter(trials: Labelled) -> tuple[float, int]:
    """The variance of the residuals of each trial's least squares, and their degrees of freedom."""
    seen, count = ~np.isnan(trials.ys), len(trials.ys)
    ys = np.where(seen, trials.ys, 0)
    if trials.Hs.ndim == 3:  # each reading has a parameter of its own
        rows, ys = (trials.Hs * seen).swapaxes(1, 2)[..., None], ys.swapaxes(1, 2)[..., None]
    else:
        rows, ys = (trials.Hs * seen[..., None]).reshape(count, -1, trials.Hs.shape[-1]), ys.reshape(count, -1, 1)
    freedom = int(seen.sum() - np.linalg.matrix_rank(rows).sum())
    return abs_squared(ys - rows @ (np.linalg.pinv(rows) @ ys)).sum() / max(freedom, 1), freedom
