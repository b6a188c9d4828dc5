"""Which of the stated values get a price of their own, and at which the verdict measures the error.

The least favourable prior has *atoms* where a set ends or comes nearest to a rival. A segment may also run beside a
rival, as the baseline of two arms does, and then needs a density, which its hats give. *Checks* lie between the atoms,
and each belongs to the bound of the nearest atom or hat.

Distances along a segment are in *deviations*: about those of an estimate at the time when a rule would stop there.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import fold
from sjde_jax.decision.stated import Stated
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Strata, filter_of, simulator_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.worst_case.values import Values, checked_values, shared_value, shown
from sjde_jax.sequential.designs import Design, information_at_the_end
from sjde_jax.sequential.mixed import PathMixture

_PLACES, _PRIOR_DRAWS = 2**12 + 1, 2**10  # that stand for a segment and for a prior
_STOPPING_DISTANCE = 3  # deviations between two truths, at about which a rule tells them apart
_KNOTS = 7  # the weight needs to follow only the slow change of the information along a segment
# Checks are evenly spaced, and closer around each atom, whose effect on the errors reaches about two deviations.
_SPACING, _MOST_GAPS, _AROUND_ATOMS, _SAME_CHECK, _SAME_ATOM = 1.0, 12, (-1.2, 1.2), 0.6, 1.0
_PRIORS_SHARE = 1 / 3  # of the other paths, which come from the priors and so measure the time


class Point(NamedTuple):
    x: np.ndarray
    hypothesis: int
    helper: np.ndarray  # halfway to the nearest rival, where a fixed sample's rare errors happen
    home: tuple[int, float] | None = None  # its segment's number, and its place there
    aim: float = 1.0  # as a share of the bound


class Line(NamedTuple):
    """A segment, at evenly spaced places."""

    hypothesis: int
    xs: np.ndarray  # [places, N]
    standard: np.ndarray
    lengths: np.ndarray  # from its start, in deviations
    gaps: np.ndarray  # to the nearest rival
    rivals: np.ndarray

    @property
    def places(self) -> np.ndarray:
        return np.linspace(0, 1, _PLACES)

    def point(self, number: int, length: float) -> Point:
        place = float(np.interp(length, self.lengths, self.places))
        x = (1 - place) * self.xs[0] + place * self.xs[-1]
        return Point(x, self.hypothesis, (x + self.rivals[round(place * (_PLACES - 1))]) / 2, (number, place))

    def nearest_to(self, standard: np.ndarray) -> float:
        return float(self.lengths[((self.standard - standard) ** 2).sum(1).argmin()])

    @property
    def knots(self) -> np.ndarray:
        return np.interp(np.linspace(0, self.lengths[-1], _KNOTS), self.lengths, self.places)


@dataclasses.dataclass(frozen=True)
class StatedLayout:
    """Its *rows* are the hats, the atoms and the checks, in that order. All but the checks have a bound."""

    count: int  # of hypotheses
    origin: np.ndarray
    lines: list[Line]
    has_hats: bool
    atoms: list[Point]
    checks: list[Point]

    @functools.cached_property
    def _hats(self) -> list[tuple[int, float]]:
        return [(k, place) for k, line in enumerate(self.lines * self.has_hats) for place in line.knots]

    @property
    def hypotheses(self) -> np.ndarray:
        """Of each row."""
        return np.array([self.lines[k].hypothesis for k, _ in self._hats] + [p.hypothesis for p in self.points])

    @property
    def points(self) -> list[Point]:
        return self.atoms + self.checks

    def along(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the points on a segment, and their places, in order."""
        own = sorted(
            (point.home[1], k) for k, point in enumerate(self.points) if point.home and point.home[0] == number
        )
        return np.array([k for _, k in own]), np.array([place for place, _ in own])

    def _centred(self, xs: Any) -> np.ndarray:
        return np.reshape(xs, (-1, len(self.origin))) - self.origin

    @property
    def priced(self) -> Stated:
        lines, hypotheses = self.lines * self.has_hats, self.hypotheses[: len(self._hats) + len(self.atoms)]
        starts, ends = (self._centred([line.xs[k] for line in lines]) for k in (0, -1))
        knots, points = np.reshape([line.knots for line in lines], (-1, _KNOTS)), [p.x for p in self.atoms]
        return Stated(starts, ends - starts, knots, self._centred(points), tuple(hypotheses.tolist()))

    def mixture(self, with_helpers: bool = False) -> PathMixture:
        repeats = max(round(_PRIORS_SHARE * len(self.hypotheses) / self.count), 1)
        checks, helpers = [p.x for p in self.checks], [p.helper for p in self.points * with_helpers]
        return PathMixture(self.priced, self._centred(checks), self._centred(helpers), self.count, repeats)

    def with_atoms_for_hats(self, spacing: float, checks_per_gap: int) -> "StatedLayout":
        """Evenly spaced along each segment, at most so many deviations apart, as they are at max_time."""
        lines, atoms, checks = list[Line](), [atom for atom in self.atoms if atom.home is None], list[Point]()
        for number, line in enumerate(self.lines):
            steps = np.linalg.norm(np.diff(line.standard, axis=0), axis=1)
            lines.append(line := line._replace(lengths=np.r_[0, np.cumsum(steps + 1e-9)]))
            gaps = checks_per_gap * int(np.ceil(line.lengths[-1] / spacing))
            for k, length in enumerate(np.linspace(0, line.lengths[-1], gaps + 1)):
                (checks if k % checks_per_gap else atoms).append(line.point(number, length))
        return StatedLayout(self.count, self.origin, lines, False, atoms, checks)

    def _nearest(self, point: Point) -> int:
        """The row of the hat that a point lies under; or else of the nearest atom."""
        if self.has_hats and point.home:
            return int(np.argmin([abs(at - point.home[1]) if k == point.home[0] else np.inf for k, at in self._hats]))
        gaps = [abs(p.x - point.x).sum() if p.hypothesis == point.hypothesis else np.inf for p in self.atoms]
        return len(self._hats) + int(np.argmin(gaps))

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """For each bound, the rows that it answers for."""
        groups = [[row] for row in range(len(self._hats) + len(self.atoms))]
        for row, check in enumerate(self.checks, len(groups)):
            groups[self._nearest(check)].append(row)
        return list(map(tuple, groups))

    @property
    def leaders(self) -> list[int]:
        """For each bound's own row, the hat that it lies under, or else itself."""
        return [*range(len(self._hats)), *map(self._nearest, self.atoms)]

    @property
    def sizes(self) -> np.ndarray:
        """Each bound's likely share of its hypothesis's weight. An atom on a segment covers about one deviation."""
        sizes = np.array([max(self.lines[k].lengths[-1] / _KNOTS, 1) for k, _ in self._hats] + [1.0] * len(self.atoms))
        hypotheses = self.hypotheses[: len(sizes)]
        return sizes / np.bincount(hypotheses, sizes)[hypotheses]

    @property
    def aims(self) -> list[float]:
        return [1.0] * len(self._hats) + [atom.aim for atom in self.atoms]


def layout_for(targets: Targets, model: Model, design: Design) -> StatedLayout:
    from scipy.spatial import KDTree  # which would slow down the package's own import

    model, part = to_host(model), fixed_values_of(to_host(model))
    values, information = checked_values(targets.at or (), model), information_at_the_end(design, model)
    origin, draws = _prior_draws(model, design)
    _refuse_known_values(values, draws, np.broadcast_to(targets.error, len(values)))

    def standard(xs: np.ndarray) -> np.ndarray:
        return part.standardised(information, xs.T).T

    def along(segment: np.ndarray) -> np.ndarray:
        return np.linspace(segment[0], segment[1], _PLACES)

    clouds = [draws[j] if one is None else np.r_[one.points, *map(along, one.segments)] for j, one in enumerate(values)]
    lines, listed, is_scalar = list[Line](), list[Point](), model.num_params == 1 and origin.dtype.kind != "c"
    for j, own in ((j, own) for j, own in enumerate(values) if own):
        rivals = np.concatenate(clouds[:j] + clouds[j + 1 :])
        tree = KDTree(standard(rivals), compact_nodes=False)
        listed += [Point(x, j, (x + rivals[tree.query(standard(x[None]))[1][0]]) / 2) for x in own.points]
        for xs in map(along, own.segments):
            gaps, nearest = tree.query(places := standard(xs))
            steps = np.linalg.norm(np.diff(places, axis=0), axis=1) / np.maximum(gaps[1:] / _STOPPING_DISTANCE, 1)
            lines.append(Line(j, xs, places, np.r_[0, np.cumsum(steps + 1e-9)], gaps, rivals[nearest]))
    atoms, checks = _along_lines(lines)
    if is_scalar:
        atoms, checks = _facing_rivals(listed + atoms + checks, clouds)
    return StatedLayout(len(values), origin, lines, not is_scalar, atoms if is_scalar else listed + atoms, checks)


def _prior_draws(model: Model, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The filter's origin, and [J, draws, N]."""
    filter, numbers = to_host(filter_of(model)), np.arange(_PRIOR_DRAWS, dtype=np.int32)
    seeds = fold(fold(np.zeros(2, np.uint32), np.arange(model.num_hypotheses)[:, None]), numbers)
    hidden = simulator_of(model, filter, design.example, 1).draw(seeds, Strata(fold(seeds, 0), numbers), design.example)
    return filter.origin, np.moveaxis(hidden.x, 0, -1) + filter.origin


def _refuse_known_values(values: list[Values | None], draws: np.ndarray, limits: np.ndarray) -> None:
    """A prior that is one known value overlaps a set as that value would."""
    for j in (j for j, own in enumerate(values) if own is None and np.all(draws[j] == draws[j, 0])):
        for i, own in enumerate(values):
            if own and limits[j] < 1 and (shared := shared_value(own.pieces, draws[j, None, :2])) is not None:
                raise InputError(
                    f"targets.at[{i}] holds x = {shown(shared)}, which is hypothesis {j} itself, so no rule can be "
                    "right under both. Leave a gap between them."
                )


def _along_lines(lines: list[Line]) -> tuple[list[Point], list[Point]]:
    """The atoms and the checks. Rivals get theirs side by side, since each one's paths measure the other's error."""
    taken: list[list[float]] = [[] for _ in lines]

    def add(k: int, lengths: Any, least_gap: float) -> list[Point]:
        first = len(taken[k])
        for length in lengths:
            if 0 <= length <= lines[k].lengths[-1] and all(abs(length - x) >= least_gap for x in taken[k]):
                taken[k].append(length)
        return [lines[k].point(k, length) for length in taken[k][first:]]

    def beside(k: int, lengths: list[list[float]]) -> list[float]:
        return [
            lines[k].nearest_to(other.standard[np.searchsorted(other.lengths[:-1], length)])
            for other, own in zip(lines, lengths, strict=True)
            if other.hypothesis != lines[k].hypothesis
            for length in own
        ]

    atoms, checks, ends = list[Point](), list[Point](), [[0, line.lengths[-1]] for line in lines]
    for k, line in enumerate(lines):
        atoms += add(k, ends[k], 0) + add(k, [*beside(k, ends), line.lengths[line.gaps.argmin()]], _SAME_ATOM)
    for k in range(len(lines)):
        checks += add(k, np.add.outer(taken[k], _AROUND_ATOMS).ravel(), _SAME_CHECK)
    for k, line in enumerate(lines):
        gaps = int(np.clip(line.lengths[-1] / _SPACING, 2, _MOST_GAPS))
        checks += add(k, beside(k, taken), 2 * _SAME_CHECK)
        checks += add(k, np.linspace(0, line.lengths[-1], gaps + 1), line.lengths[-1] / gaps / 2)
    for k in range(len(lines)):
        checks += add(k, beside(k, taken), 2 * _SAME_CHECK)
    return atoms, checks


def _facing_rivals(points: list[Point], clouds: list[np.ndarray]) -> tuple[list[Point], list[Point]]:
    """The atoms and the checks of a scalar x. Errors mostly peak at the ends of a set that have a rival beyond them."""
    facing = set[int]()
    for j in {point.hypothesis for point in points}:
        own = [k for k, p in enumerate(points) if p.hypothesis == j and (p.home is None or p.home[1] in (0, 1))]
        own.sort(key=lambda k: points[k].x[0])
        after = np.searchsorted([points[k].x[0] for k in own], np.concatenate(clouds[:j] + clouds[j + 1 :])[:, 0])
        facing |= {own[place] for place in np.unique(np.r_[after - 1, after].clip(0, len(own) - 1))}
    return [points[k] for k in sorted(facing)], [point for k, point in enumerate(points) if k not in facing]
