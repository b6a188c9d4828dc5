"""Labelled trials as users hold them, brought to one shape."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import padded
from sjde_jax._core.errors import InputError
from sjde_jax._core.files import suggestion
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models import contract, inputs
from sjde_jax.models.base import Model

MAX_NUMBERS = 2**28  # in the readings, and in H, once the trials are padded to one length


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


def as_records(ys: Any) -> list[np.ndarray]:
    if not checks.is_concrete(ys):
        raise InputError("Recordings cannot be traced. Call this outside jit; to trace a run, use plan.run.")
    is_ragged = isinstance(ys, list | tuple) or getattr(ys, "dtype", None) == np.dtype(object)
    whole = ys if is_ragged else checks.as_numbers("ys", ys, allow_complex=True, allow_nan=True)
    if (not is_ragged and whole.ndim < 2) or not len(whole):
        raise InputError("ys must be [trials, T, M], or a list of trials that are each [T, M].")
    records = (
        [checks.as_numbers(f"ys[{k}]", y, allow_complex=True, allow_nan=True) for k, y in enumerate(whole)]
        if is_ragged
        else list(whole)
    )
    for k, record in enumerate(records):
        if not record.ndim or not record.size or record[0].size != records[0][0].size:
            raise InputError(
                f"ys[{k}] has shape {record.shape}. Give every trial at least one step, and every step as many "
                "readings."
            )
    return records


def _name(label: Any) -> str:
    is_whole = isinstance(label, bool | int | float) and float(label).is_integer()
    return str(int(label)) if is_whole else label.decode() if isinstance(label, bytes) else str(label)


def label_names(labels: Any, count: int) -> list[str]:
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    if (
        not isinstance(listed, Sequence)
        or isinstance(listed, str)
        or len(listed) != count
        or any(isinstance(x, list | tuple) for x in listed)
    ):
        raise InputError(f"labels must hold one label for each of the {count} trials, as a number or as text.")
    listed = [x.item() if hasattr(x, "item") else x for x in listed]
    for k in (k for k, label in enumerate(listed) if label is None or str(label) in ("", "nan", "<NA>")):
        raise InputError(f"labels[{k}] is missing. Label that trial, or leave it out.")
    return [_name(label) for label in listed]


def in_order(names: list[str]) -> tuple[str, ...]:
    """The distinct labels: by value if they are numbers, and else alphabetically."""
    with contextlib.suppress(ValueError):
        return tuple(sorted(set(names), key=float))
    return tuple(sorted(set(names)))


def numbered(names: list[str], known: Sequence[str] | None, count: int) -> np.ndarray:
    """By the model's own labels if it has them. The numbers of the hypotheses will always do otherwise."""
    numbers = [str(j) for j in range(count)]
    known = (
        known if known is not None and not (set(names) <= set(numbers) and not set(known) & set(numbers)) else numbers
    )
    for name in sorted(set(names) - set(known)):
        raise InputError(f"The label {name!r} is none of the model's hypotheses. {suggestion(name, known)}")
    places = {name: j for j, name in enumerate(known)}
    return np.array([places[name] for name in names])


def as_labelled(
    records: list[np.ndarray], Hs: Any, labels: np.ndarray, check: Callable[[Any, Any], Any], most_steps: int
) -> Labelled:
    """`check` is `inputs.as_series`. Hs is tried as what all trials share, and then as one entry for each."""
    given = [len(record) for record in records]
    lengths = np.minimum(given, most_steps)
    longest, template = int(lengths.max()), np.zeros((max(given), *records[0].shape[1:]))
    _check_size("ys", len(records) * longest * records[0][0].size)

    def shared(Hs: Gains, steps: int) -> tuple[Any, Any]:
        ys, Hs = check(template[:steps], Hs)
        return ys, None if Hs is None else Hs[None, :longest]

    def own() -> tuple[Any, Any]:
        def one(k: int, H: Gains) -> Any:
            with contextlib.suppress(InputError):
                return check(records[k], H)
            return check(records[k], H[: given[k]] if np.ndim(H) else H)

        found = [one(k, H) for k, H in enumerate(Hs)]
        _check_size("Hs", len(records) * longest * found[0][1][0].size)
        longest_H = found[int(lengths.argmax())][1][:longest]
        if all(np.array_equal(H[:longest], longest_H[: len(H)]) for _, H in found):
            return found[0][0], longest_H[None]
        return found[0][0], np.stack([padded(H[:longest], longest) for _, H in found])

    size = len(Hs) if isinstance(Hs, list | tuple) or np.ndim(Hs) else 0
    attempts = [lambda: shared(Hs, max(given))] + [own] * (size == len(records))
    attempts += [lambda: shared(Hs[:longest], longest)] * (size >= longest)
    errors = []
    for attempt in attempts:
        try:
            example, checked = attempt()
            break
        except InputError as error:
            errors.append(error)
    else:
        raise InputError(f"{errors[0]} Or give each of the {len(records)} trials its own, in a list.") from errors[-1]
    ys = np.stack([padded(record[:longest].reshape(-1, *example.shape[1:]), longest, np.nan) for record in records])
    if ys.dtype.kind == "c" and example.dtype.kind != "c":
        checks.as_numbers("ys", ys, allow_nan=True)
    return Labelled(ys.astype(example.dtype), checked, lengths, labels)


def _check_size(name: str, numbers: int) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"{name} holds {numbers:,} numbers once padded; the limit is {MAX_NUMBERS:,}. Use fewer or shorter trials."
        )


def for_model(model: Model, ys: Array, Hs: Gains, labels: Any, most_steps: int) -> Labelled:
    records = as_records(ys)
    numbers = numbered(label_names(labels, len(records)), contract.labels(model), model.num_hypotheses)
    return as_labelled(records, Hs, numbers, functools.partial(inputs.as_series, model), most_steps)


def as_truths(x: ArrayLike, model: Model, count: int) -> np.ndarray | None:
    if x is None:
        return None
    x = checks.as_numbers("x", x, allow_complex=contract.traits(model).is_complex)
    return checks.with_shape(
        "x", x[:, None] if x.ndim == 1 else x, (count, model.num_params), "the true x of each trial"
    )
