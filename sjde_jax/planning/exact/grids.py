"""The points that a lattice holds at each look, and the bridges between them.

A bridge B(z | z') is the law of the earlier point given the later one. The sum is sufficient, so a bridge is the same
under every hypothesis and at every x. It takes a rule's survival forward, and its cost to go backward.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from sjde_jax.decision.stated import Stated
from sjde_jax.models.sums import Range, SumLaw

STENCIL = 8  # points through which a polynomial is laid, around a cut
_OUTER_TAIL = 1e-6  # the grid goes on until the tail is this much thinner than where actions are worked out
# A Gaussian's points are this much closer than the deviation of a bridge, and than that of the point itself.
_PER_BRIDGE, _PER_POINT = 2.5, 10


class GridExtent(NamedTuple):
    """What the grids must hold."""

    law: SumLaw
    exposures: np.ndarray  # [K]
    tail: float  # the probability that may lie beyond the points whose actions are worked out
    windows: Range = (-np.inf, np.inf)  # outside which the rule is known to stop
    xs: Range | None = None  # in place of the hypotheses
    coarseness: float = 1.0  # a factor on a Gaussian's spacing
    stated: Stated | None = None  # whose points are truths beside the hypotheses

    def _span(self, tail: float) -> Range:
        low, high = self.law.span(self.exposures, tail, self.xs)
        if self.stated is None:
            return low, high
        xs = self.law.x_at(np.zeros(1), 1.0)[0] + self.stated.points  # which are measured from the origin
        least, most = self.law.span(self.exposures, tail, (xs.min(), xs.max()))
        return np.minimum(low, least), np.maximum(high, most)

    @property
    def outer_tail(self) -> float:
        return self.tail * _OUTER_TAIL

    def grids(self) -> "Grids":
        law, exposures = self.law, self.exposures
        inner, outer = (self._span(tail) for tail in (self.tail, self.outer_tail))
        low, high = (np.clip(end, *outer) for end in self.windows)
        if law.is_lattice:
            spacings, added = np.ones(len(low)), self._replace(exposures=np.diff(exposures))._span(self.outer_tail)
        else:
            deviations = _bridge_deviations(exposures)
            narrowest = np.minimum(np.r_[np.inf, deviations], np.r_[deviations, np.inf])
            widest = np.minimum(narrowest / _PER_BRIDGE, exposures**-0.5 / _PER_POINT)
            # Powers of two, so that most looks share their spacing with the next.
            spacings, reach = self.coarseness * 2 ** np.floor(np.log2(widest)), self._deviations * deviations
            added = -reach, reach
        firsts = np.maximum(np.minimum(low, np.r_[-np.inf, low[:-1] + added[0]]), outer[0])
        lasts = np.minimum(np.maximum(high, np.r_[np.inf, high[:-1] + added[1]]), outer[1])
        margin = 0 if law.is_lattice else STENCIL
        firsts, lasts = np.floor(firsts / spacings) - margin, np.ceil(lasts / spacings) + margin
        starts, ends = (np.round(np.clip(end, *inner) / spacings).clip(firsts, lasts) - firsts for end in (low, high))
        return Grids(firsts, lasts - firsts + 1, spacings, np.c_[starts, ends], np.c_[low > inner[0], high < inner[1]])

    @property
    def _deviations(self) -> float:
        return float(-special.ndtri(self.outer_tail))

    def band_floats(self, grids: "Grids") -> float:
        """In all the bridges that are stored whole."""
        if self.law.is_lattice:
            least, most = self._added(grids)
            return float(grids.sizes[1:] @ (most - least + 1))
        widths = 2 * self._deviations * _bridge_deviations(self.exposures) / grids.spacings[:-1] + 3
        return float(grids.sizes[1:] @ (widths * (np.diff(grids.spacings) != 0)))

    def _added(self, grids: "Grids") -> Range:
        """Since the look before, given any of a look's points."""
        ends = grids.firsts[1:], grids.firsts[1:] + grids.sizes[1:] - 1
        least, most = (self.law.x_at(end, self.exposures[1:]) for end in ends)
        return self.law.span(np.diff(self.exposures), self.outer_tail, (least, most))

    def bridges(self, grids: "Grids") -> list["Bridge"]:
        looks = range(len(self.exposures) - 1)
        if self.law.is_lattice:
            least, most = self._added(grids)
            return [self._of_counts(grids, k, np.arange(least[k], most[k] + 1)) for k in looks]
        deviations = _bridge_deviations(self.exposures)
        return [self._of_gaussians(grids, k, deviations[k]) for k in looks]

    def _of_counts(self, grids: "Grids", k: int, added: np.ndarray) -> "Bridge":
        """By Bayes's rule at any x, and so at one that keeps the logs small."""
        law, (before, after), earlier, later = self.law, self.exposures[k : k + 2], grids.points(k), grids.points(k + 1)
        x, places = law.x_at(later.mean(), after), (later[:, None] - added - earlier[0]).astype(np.int32)
        logs = law.log_density(earlier, before, x).take(places, mode="clip") + law.log_density(added, after - before, x)
        return _Band(logs - law.log_density(later, after, x)[:, None], places, len(earlier))

    def _of_gaussians(self, grids: "Grids", k: int, deviation: float) -> "Bridge":
        spacing, (size, later_size) = grids.spacings[k], grids.sizes[k : k + 2].astype(int)
        reach = int(self._deviations * deviation / spacing) + 1
        offsets, log_peak = np.arange(-reach, reach + 1), np.log(spacing / deviation / np.sqrt(2 * np.pi))
        if spacing == grids.spacings[k + 1]:
            taps = np.exp(log_peak - (offsets * spacing / deviation) ** 2 / 2)
            return _Convolution(taps, int(grids.firsts[k + 1] - grids.firsts[k]), size, later_size)
        centres = grids.points(k + 1)[:, None] / spacing - grids.firsts[k]
        places = np.round(centres).astype(np.int32) + offsets
        return _Band(log_peak - ((places - centres) * spacing / deviation) ** 2 / 2, places, size)


def _bridge_deviations(exposures: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diff(exposures) / exposures[:-1] / exposures[1:])


class Grids(NamedTuple):
    """Each is [K]. Look k holds the multiples of its spacing from `firsts[k]` times it. The counts are floats."""

    firsts: np.ndarray
    sizes: np.ndarray
    spacings: np.ndarray
    windows: np.ndarray  # [K, 2], the first and the last point at which going on is weighed
    is_narrowed: np.ndarray  # [K, 2], whether there is more than a negligible tail beyond those

    def points(self, k: int) -> np.ndarray:
        return (self.firsts[k] + np.arange(self.sizes[k])) * self.spacings[k]


class Bridge(Protocol):
    def forward(self, values: np.ndarray) -> np.ndarray:
        """For each later point, the mean of the earlier points' values."""

    def back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of that."""


class _Band:
    def __init__(self, logs: np.ndarray, places: np.ndarray, size: int) -> None:
        """Both are [later points, width]."""
        from scipy import sparse  # which would slow down the package's own import

        is_kept = (places >= 0) & (places < size)
        ends = np.r_[0, is_kept.sum(1).cumsum()]
        self._matrix = sparse.csr_array((np.exp(logs[is_kept]), places[is_kept], ends), (len(logs), size))
        self._transpose = self._matrix.T

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._matrix @ values

    def back(self, values: np.ndarray) -> np.ndarray:
        return self._transpose @ values


class _Convolution(NamedTuple):
    """A Gaussian bridge between grids of one spacing, which takes no memory."""

    taps: np.ndarray
    shift: int  # of the later grid's first point
    size: int
    later_size: int

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._smoothed(values, self.shift, self.later_size)

    def back(self, values: np.ndarray) -> np.ndarray:
        return self._smoothed(values, -self.shift, self.size)

    def _smoothed(self, values: np.ndarray, first: int, size: int) -> np.ndarray:
        whole, start, found = np.convolve(values, self.taps), first + len(self.taps) // 2, np.zeros(size)
        low, high = max(start, 0), min(start + size, len(whole))
        if low < high:
            found[low - start : high - start] = whole[low:high]
        return found
