"""An interval holds each x at which the outcome is not too extreme, by the plan's own law.

Outcomes are ordered by their score, which for a Gaussian is the order of the likelihood ratio. Unlike the order by
stages, that also serves a rule which goes on in two separate ranges, as a two-sided one does. And unlike the order of
the estimates, it keeps a late stop's interval narrow where other runs would have stopped early. The median takes
the order of the estimates, since the score's can pass one half more than once.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from sjde_jax._core.cores import one_blas_thread, side_by_side
from sjde_jax._core.errors import InputError
from sjde_jax.models.sums import SumLaw
from sjde_jax.planning.analysis.ladder import EstimateBlock, Ladder, blocks_for, ladder_for, scores_of, values_at
from sjde_jax.planning.analysis.laws import ScoreLaw, Tails

_WIDENING, _MOST_WIDENINGS = 4, 12  # of the exposure that sets a ladder's reach
_LEAST_TAIL = 1e-15  # which a difference of two sums still resolves
_AT_ONCE = 2**10  # results, whose tails take some tens of megabytes


def inverted(
    laws: Sequence[Callable[[], ScoreLaw]],
    law: SumLaw,
    results: np.ndarray,
    reach: np.ndarray,
    level: float,
    null: float,
) -> np.ndarray:
    """[2, 5, R]: both limits, the median and both one-sided p-values; and then their errors.

    Args:
        laws: the first of them that can do a block does it.
        results: [R, 2, arms], the estimates and the exposures.
        reach: [R, arms], the exposures whose noise sets the first ladders' reach.
    """
    found, waiting = np.zeros((2, 5, len(results))), np.arange(len(results))
    for _ in range(_MOST_WIDENINGS):
        members = collections.defaultdict(list)
        for k, blocks in zip(waiting, blocks_for(law, results[waiting, 0], reach[waiting]), strict=True):
            for block, weight in blocks:
                members[block].append((k, weight))
        jobs: list[Any] = [(block, *map(np.array, zip(*own, strict=True))) for block, own in members.items()]

        def one(job: tuple[EstimateBlock, np.ndarray, np.ndarray]) -> np.ndarray:
            distinct, places = np.unique(results[job[1]], axis=0, return_inverse=True)
            parts, places = np.array_split(distinct, -(-len(distinct) // _AT_ONCE)), places.ravel()
            return np.concatenate([_in_block(laws, law, job[0], part, level, null) for part in parts], -1)[..., places]

        found[..., waiting] = 0
        with one_blas_thread(True):
            for (_, some, weights), figures in zip(jobs, side_by_side(one, jobs), strict=True):
                found[..., some] += weights * figures
        if not len(waiting := np.flatnonzero(np.isnan(found).any((0, 1)))):
            return _with_p_values(found)
        reach = reach / _WIDENING
    raise InputError("This result's interval has no limit within reach. Check that it is of this plan.")


def _with_p_values(found: np.ndarray) -> np.ndarray:
    quantiles, stderrs = found[:, 3:]
    found[:, 3:] = special.ndtr(quantiles), stderrs * np.exp(-(quantiles**2) / 2) / np.sqrt(2 * np.pi) + _LEAST_TAIL
    return found


@np.errstate(all="ignore")
def _in_block(
    laws: Sequence[Callable[[], ScoreLaw]],
    law: SumLaw,
    block: EstimateBlock,
    results: np.ndarray,
    level: float,
    null: float,
) -> np.ndarray:
    """NaN where the ladder falls short. The p-values are normal quantiles, which mix between blocks as limits do."""
    for make in laws:
        ladder = ladder_for(law, block, (own := make()).rungs)
        scores = scores_of(results[:, 0], results[:, 1], np.r_[ladder.contrasts, null])
        if tails := own.tails(ladder.xs, values_at(law, block, np.array([null])), scores):
            break
    above, below = _whole(tails, scores < 0)  # type: ignore[arg-type]
    critical = special.ndtri((1 - level) / 2)
    odds, above, below = np.log(above[:, 1] / below[:, 1]), above[:, 0], below[:, 0]
    rising = special.ndtri(above) - critical, critical - special.ndtri(below), odds
    roots = np.stack([_root(ladder, values[:, :-1], is_last=k == 1) for k, values in enumerate(rising)], 1)
    coarse = Ladder(ladder.contrasts[::2], ladder.xs[::2], ladder.is_at_edge)
    rough = np.stack([_root(coarse, values[:1, :-1:2], is_last=k == 1) for k, values in enumerate(rising)], 1)
    at_null = special.ndtri(np.stack([above[:, -1], below[:, -1]], 1))
    versions = np.concatenate([roots, at_null], 1)
    of_rungs = np.r_[abs(rough[0] - roots[0]), 0 * at_null[0]]
    return np.stack([versions[0], np.hypot(own.stderr(versions), of_rungs)])


def _whole(tails: Tails, is_above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that were not looked at are the usual ones at that x, whose scores are near 0."""
    rest = 1 - tails.covered
    above, below = tails.at_least + rest * is_above, tails.at_most + rest * ~is_above
    return above.clip(_LEAST_TAIL, 1 - _LEAST_TAIL), below.clip(_LEAST_TAIL, 1 - _LEAST_TAIL)


def _root(ladder: Ladder, values: np.ndarray, is_last: bool) -> np.ndarray:
    """Where values [versions, rungs, R] first rise through 0, or do so for the last time."""
    contrasts, count = ladder.contrasts, len(ladder.contrasts)
    rising = np.minimum.accumulate(values[:, ::-1], 1)[:, ::-1] if is_last else np.maximum.accumulate(values, 1)
    after = (rising < 0).sum(1)
    rung = after.clip(1, count - 1)
    low, high = (np.take_along_axis(rising, k[:, None], 1)[:, 0] for k in (rung - 1, rung))
    first, last = (contrasts[k] if ladder.is_at_edge[k] else np.nan for k in (0, -1))
    inside = contrasts[rung - 1] + (contrasts[rung] - contrasts[rung - 1]) * low / (low - high)
    return np.where(after == 0, first, np.where(after == count, last, inside))
