"""The values of x at which a plan's law is worked out, in order to invert it.

The *contrast* is x itself, or the second arm's rate less the first's. A *ladder* is some values of x whose contrasts
rise through a block of estimates, and well beyond it on each side. Blocks lie on a fixed grid, so a result's figures do
not depend on the batch that it came in.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax.models.sums import Range, SumLaw

_REACH = 5.3  # deviations beyond a block; the widest interval that may be asked for reaches 3.9
# As shares of the reach on both sides. A plan changes little over the second, which is about two deviations.
_BLOCK, _BASELINE_STEP = 0.5, 0.17


class EstimateBlock(NamedTuple):
    low: float
    high: float
    baseline: float  # the pooled rate of two arms
    exposures: tuple[float, ...]  # of each arm, whose noise sets the reach


class Ladder(NamedTuple):
    contrasts: np.ndarray  # [rungs], increasing
    xs: np.ndarray  # [rungs, arms]
    is_at_edge: tuple[bool, bool]  # whether no contrast lies beyond each end


def contrast_of(xs: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    return xs[..., 0] if xs.shape[-1] == 1 else xs[..., 1] - xs[..., 0]


def scores_of(xs: np.ndarray, exposures: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """[2, contrasts, R], for estimates and exposures [R, arms]: the scores, and then the plain distances."""
    return (contrast_of(xs) - contrasts[:, None]) * score_factors(1 / (1 / exposures).sum(1))


def score_factors(exposure: np.ndarray) -> np.ndarray:
    return exposure ** np.array([0.5, 0])[:, None, None]


def range_of(law: SumLaw, arms: int) -> Range:
    """Of the contrast."""
    low, high = np.add(law.added(1.0), law.origin)
    return (low, high) if arms == 1 else (low - high, high - low)


def _reached(law: SumLaw, least: np.ndarray, most: np.ndarray, exposures: np.ndarray) -> Range:
    """The contrasts that noise reaches from these values of x. The last axis is of arms."""
    tail = np.exp(-(_REACH**2) / exposures.shape[-1] / 2)
    low, high = (law.x_at(end, exposures) for end in law.span(exposures, tail, (least, most)))
    return (
        (low[..., 0], high[..., 0]) if low.shape[-1] == 1 else (low[..., 1] - high[..., 0], high[..., 1] - low[..., 0])
    )


def blocks_for(law: SumLaw, xs: np.ndarray, exposures: np.ndarray) -> list[list[tuple[EstimateBlock, float]]]:
    """For each estimate [R, arms], its blocks and their weights. Two arms have one on each side of the pooled rate."""
    low, high = _reached(law, xs, xs, exposures)
    widths, steps = (2 ** np.round(np.log2(share * (high - low))) for share in (_BLOCK, _BASELINE_STEP))
    starts, pooled = np.floor(contrast_of(xs) / widths) * widths, np.average(xs, 1, exposures) / steps
    found = []
    for start, width, place, step, sizes in zip(starts, widths, pooled, steps, exposures.tolist(), strict=True):
        below, share = divmod(place, 1)
        sides = [(0.0, 1.0)] if len(sizes) == 1 else [(below * step, 1 - share), ((below + 1) * step, share)]
        found.append(
            [(EstimateBlock(start, start + width, rate, tuple(sizes)), weight) for rate, weight in sides if weight]
        )
    return found


def values_at(law: SumLaw, block: EstimateBlock, contrasts: np.ndarray) -> np.ndarray:
    """Two arms keep their pooled rate, as far as both rates can."""
    if len(block.exposures) == 1:
        return contrasts[:, None]
    top, share = range_of(law, 1)[1], block.exposures[1] / sum(block.exposures)
    first = np.clip(block.baseline - share * contrasts, np.maximum(-contrasts, 0), np.minimum(top - contrasts, top))
    return np.c_[first, first + contrasts].clip(0, top)


def ladder_for(law: SumLaw, block: EstimateBlock, rungs: int) -> Ladder:
    """Where it ends at the edge of the range, the law changes fastest, and the rungs are closer."""
    edges = range_of(law, len(block.exposures))
    ends = values_at(law, block, np.clip([block.low, block.high], *edges))
    low, high = np.clip(_reached(law, ends.min(0), ends.max(0), np.array(block.exposures)), *edges)
    shares = np.linspace(0, 1, rungs)
    shares = np.sin(np.pi / 2 * shares) ** 2 if low == edges[0] or high == edges[1] else shares
    contrasts = low + (high - low) * shares
    return Ladder(contrasts, values_at(law, block, contrasts), (low == edges[0], high == edges[1]))
