"""The values of x at which a target holds: as users give them, and checked against a model."""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import to_host
from sjde_jax._core.errors import InputError, warn
from sjde_jax.models.base import Model
from sjde_jax.models.segment import Segment
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.sums import arm_law_of

MAX_VALUES, MAX_SEGMENTS = 256, 8  # for all the hypotheses together
_BASELINE_DEVIATIONS = 2.5  # so that a baseline at the very end of the range is seldom warned of
_TOUCHING = 1e-7  # a distance, as a share of the sets' extent, that float32 cannot tell from none


def as_at(at: Any) -> tuple[Any, ...] | None:
    """Each entry is None, or a tuple of arrays and segments."""
    if at is None:
        return None
    if not (isinstance(at, list | tuple) or getattr(at, "ndim", 0) > 0):
        raise InputError("at must be a list with one entry for each hypothesis: None, some values of x, or a Segment.")
    checks.untraced("Targets(at=...)", at)

    def entry(name: str, given: Any) -> tuple[Any, ...]:
        is_mixed = isinstance(given, tuple) and all(isinstance(x, np.ndarray) for x in given)
        is_mixed |= isinstance(given, list | tuple) and any(isinstance(x, Segment) for x in given)
        parts = [
            x if isinstance(x, Segment) else checks.as_numbers(name, x, allow_complex=True)
            for x in (given if is_mixed else [given])
        ]
        if not parts or not all(isinstance(x, Segment) or x.size for x in parts):
            raise InputError(f"{name} is empty. Write None for the average over the prior.")
        return tuple(parts)

    entries = tuple(None if given is None else entry(f"at[{i}]", given) for i, given in enumerate(at))
    return entries if any(entries) else None


class Values(NamedTuple):
    """Of one hypothesis."""

    points: np.ndarray  # [K, N]
    segments: np.ndarray  # [S, 2, N]

    @property
    def pieces(self) -> np.ndarray:
        """[K + S, 2, N], with each point as a segment of no length."""
        return np.concatenate([self.points[:, None].repeat(2, 1), self.segments])


def checked_values(at: tuple[Any, ...], model: Model) -> list[Values | None]:
    shapes, size = shapes_of(model), model.num_params

    def checked(name: str, parts: tuple[Any, ...]) -> Values:
        points, segments = [np.zeros((0, size))], list[np.ndarray]()
        for part in to_host(parts):
            if not isinstance(part, Segment):
                points.append(shapes.as_parameters(name, part))
                continue
            ends = shapes.as_parameters(name, np.stack([part.start, part.end]))
            (points if np.all(ends[0] == ends[1]) else segments).append(ends)
        return Values(np.unique(np.concatenate(points), axis=0), np.reshape(segments, (-1, 2, size)))

    _check_count(sum(np.size(part) // size for parts in at if parts for part in parts if not isinstance(part, Segment)))
    found = [parts and checked(f"targets.at[{i}]", parts) for i, parts in enumerate(at)]
    if (count := sum(len(one.segments) for one in found if one)) > MAX_SEGMENTS:
        raise InputError(f"targets.at holds {count} segments, but the limit is {MAX_SEGMENTS}. Join some of them.")
    for i, first in enumerate(found):
        for j, second in enumerate(found[:i]):
            if first and second and (shared := shared_value(first.pieces, second.pieces)) is not None:
                raise InputError(
                    f"targets.at[{j}] and targets.at[{i}] overlap at x = {shown(shared)}, where no rule can be right "
                    "under both. Leave a gap between them."
                )
    return found


def _check_count(count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(f"targets.at holds {count:,} values, but the limit is {MAX_VALUES}. Use a Segment.")


def warn_of_baseline(at: Any, model: Model, sums: Any) -> None:
    """Beyond the baselines stated for H0, a plan for two arms may take the baseline itself for a lift."""
    if model.num_params != 2 or arm_law_of(model) is None or not at[0] or not (exposure := float(sums[1][0])):
        return
    rate, stated = float(sums[0][0]) / exposure, checked_values(at, model)[0].pieces[..., 0]  # type: ignore[union-attr]
    nearest = rate if stated.min() <= rate <= stated.max() else stated.flat[abs(stated - rate).argmin()]
    if abs(rate - nearest) > _BASELINE_DEVIATIONS * (nearest / exposure) ** 0.5:
        warn(
            f"The first arm's rate is {rate:.3g}, but H0's error was held only from {stated.min():.3g} to "
            f"{stated.max():.3g}, so the decision may be wrong. Plan again with a wider segment. The interval holds."
        )


def shown(x: np.ndarray) -> str:
    text = ", ".join(f"{value:.6g}" for value in x[:4]) + ", ..." * (len(x) > 4)
    return text if len(x) == 1 else f"({text})"


def shared_value(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Of two sets of segments, [K, 2, N]. None if they do not touch."""
    a, u, b, v = first[:, None, 0], np.diff(first, axis=1), second[:, 0], np.diff(second, axis=1)[:, 0]

    def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (x.conj() * y).real.sum(-1, keepdims=True)

    def share(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        return (numerator / np.where(denominator > 0, denominator, np.inf)).clip(0, 1)

    # The lines' closest approach, which is then moved onto each segment in turn.
    s = share(dot(u, v) * dot(v, a - b) - dot(v, v) * dot(u, a - b), dot(u, u) * dot(v, v) - dot(u, v) ** 2)
    theirs = b + share(dot(v, a + s * u - b), dot(v, v)) * v
    own = a + share(dot(u, theirs - a), dot(u, u)) * u
    gaps, extent = np.linalg.norm(own - theirs, axis=-1), abs(np.r_[first, second] - first[0, 0]).max()
    return own.reshape(gaps.size, -1)[gaps.argmin()] if gaps.min() <= _TOUCHING * extent else None
