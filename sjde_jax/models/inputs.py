"""A user's arguments, checked against a model and brought to its standard shapes."""

import contextlib

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.types import Array, ArrayLike, Gains
from sjde_jax.models.base import Model
from sjde_jax.models.history import Information


def as_H(model: Model, name: str, H: ArrayLike | None, steps: int | None = None) -> Gains:
    """One H, or a stack of `steps` of them."""
    return model._check_H(name, H, steps)


def as_step(model: Model, y: ArrayLike, H: ArrayLike | None) -> tuple[Array, Gains]:
    return model._check_step(y, H)


def as_series(model: Model, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Array, Gains]:
    return model._check_series(ys, Hs)


def check_readings(model: Model, name: str, ys: Array, Hs: Gains) -> None:
    """For readings and H that were brought to their standard shapes apart."""
    model._check_readings(name, ys, Hs)


def as_parameters(model: Model, name: str, xs: ArrayLike) -> np.ndarray:
    """[points, N]."""
    xs, size = checks.as_numbers(name, xs, allow_complex=model._traits.is_complex), model.num_params
    xs = xs.reshape(-1, size) if xs.ndim < 2 and size in (1, xs.size) else xs
    checks.with_shape(name, xs, (max(len(np.atleast_1d(xs)), 1), size), "one row for each x")
    model._check_parameters(name, xs)
    return checks.as_floats(xs, xs.dtype.kind == "c")


def as_hypotheses(model: Model, hypothesis: ArrayLike | None, xs: np.ndarray) -> np.ndarray:
    """One for each x. By default it is the one whose prior's centre is nearest."""
    if hypothesis is None:
        return (
            np.array([np.linalg.norm(xs - centre, axis=1) for centre in model._prior_centres()])
            .argmin(0)
            .astype(np.int32)
        )
    given = checks.as_numbers("hypothesis", hypothesis)
    for number in np.unique(given):
        checks.as_count("hypothesis", number, least=0, most=model.num_hypotheses - 1)
    given = np.full(len(xs), given) if given.ndim == 0 else given
    return checks.with_shape("hypothesis", given, (len(xs),), "one for all points, or one for each").astype(np.int32)


def as_information(model: Model, information: ArrayLike) -> Information:
    """Still in the form that users give; see `information.prepared`."""
    return model._check_information(information)


def is_stacked(model: Model, design: Array) -> bool:
    """Whether an array that `as_known_design` has accepted, or has returned, holds one H for each step."""
    return model._is_stacked(design)


def as_known_design(model: Model, design: ArrayLike | None, max_time: int) -> tuple[Gains, bool]:
    """One H for every step or H_1..H_T stacked, and which of the two it is. Where both would fit, it is one H."""
    try:
        H = model._check_H("design", design)
    except InputError:
        if design is not None and (Hs := checks.as_numbers("design", design, allow_complex=True)).shape[:1] > (0,):
            with contextlib.suppress(InputError):
                return model._check_H("design", Hs, len(Hs)), True
        raise
    if H is None or not model._traits.keeps_steps:
        return H, False
    if model._is_stacked(H):
        return H, True
    if H.ndim and len(H) == max_time > 1 and model.H_shape is None:
        warn(
            f"design has as many entries as max_time = {max_time}, and is taken as one H for every step, since the "
            "model accepts it as one. Give the model an H_shape to say what one step's H is."
        )
    return H, False
