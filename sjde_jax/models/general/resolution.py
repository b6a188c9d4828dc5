"""The fewest nodes that resolve a general model's posteriors after some steps.

Records are simulated at points across each prior, out into its tails. A resolution will do if its posteriors of them
agree with those of a much finer one, on average over the priors.
"""

from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.compiling import compiled
from sjde_jax._core.devices import in_blocks
from sjde_jax._core.types import Array
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.general.quadrature import NUM_RESOLUTIONS, RESOLUTIONS, Grid
from sjde_jax.models.posteriors import Moments
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.steps import Steps

_TRUE_CELLS = {1: 61, 2: 7}  # which are no resolution's, so that the true x lie between its nodes
_REPEATS = 32  # records of a known x, which stand for another prior's points near it
_FINER = 1.5  # in cells, the grid to compare with
_NODES_AT_ONCE, _MOST_WORK = 256, 2**34  # the work is in log likelihoods of a step
_CONTENDING = 12.0  # log evidence below the best
_TOLERANCE = 0.02  # of the evidence and of the MMSE. Errors of either sign cancel, so the figures are far closer
_TAILS = 0.1  # of a prior, which may be left unresolved where nothing but the estimate is at stake
_RARE = 1e-6  # of a prior, so far out that float32 cannot tell the hypotheses apart
_WORST_SHIFT, _NEGLIGIBLE = 10.0, 1e-9


@quietly()
def least_resolutions(model: GeneralParameters, steps: Steps) -> tuple[int | None, int | None]:
    """For the whole of the priors, and for all but tails in which no decision is in doubt. None if none will do."""
    truths = model._grids.with_cells(_TRUE_CELLS)
    sizes = np.array([part.stop - part.start for part in truths.parts])
    hypotheses, repeats = np.repeat(np.arange(len(sizes)), sizes), np.repeat(-(-_REPEATS // sizes), sizes)
    records = np.repeat(np.arange(len(hypotheses)), repeats)
    hypotheses, weights = hypotheses[records], (np.exp(truths.log_weights) / repeats)[records]
    if len(records) * int(steps.count) * _NODES_AT_ONCE > _MOST_WORK / 16:
        return None, None
    ys = _records(model, rounded(truths.x.T[records]), rounded(steps))

    def moments_on(grid: Grid) -> Moments:
        blocks = in_blocks(grid.x.shape[1], _NODES_AT_ONCE)
        parts = [_log_likelihoods(model, ys, rounded(steps), rounded(grid.x[:, block])) for block in blocks]
        return grid.moments(np.concatenate(jax.device_get(parts), dtype=float)[: grid.x.shape[1]])

    work, body = 0, None
    for resolution in range(NUM_RESOLUTIONS):
        finer = model._grids.with_cells(
            {size: round(_FINER * cells[resolution]) + 1 for size, cells in RESOLUTIONS.items()}
        )
        if (work := work + finer.x.shape[1] * len(records) * int(steps.count)) > _MOST_WORK:
            break
        pair = moments_on(model._grids.at(resolution)), moments_on(finer)
        if body is None and _agree(*pair, hypotheses, weights * ~_in_clear_tails(*pair, hypotheses, weights)):
            body = resolution
        if _agree(*pair, hypotheses, weights):
            return resolution, body
    return None, body


def _in_clear_tails(coarse: Any, fine: Any, hypotheses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each prior's worst-resolved records, among those that both grids give to their own hypothesis beyond doubt."""
    own = hypotheses, np.arange(len(hypotheses))
    is_clear = np.all(
        [(one.log_evidence >= one.log_evidence[own] - _CONTENDING).sum(0) == 1 for one in (coarse, fine)], 0
    )
    is_clear |= weights < _RARE
    misses = np.where(is_clear, _misses(coarse, fine)[own], 0)
    is_no_better = (hypotheses[:, None] == hypotheses) & (misses[:, None] <= misses)
    return is_clear & (is_no_better @ weights <= _TAILS)


def _misses(coarse: Any, fine: Any) -> np.ndarray:
    return ((coarse.means - fine.means) ** 2).sum(1) + abs(coarse.mmse - fine.mmse)


def _agree(coarse: Any, fine: Any, hypotheses: np.ndarray, weights: np.ndarray) -> bool:
    own = hypotheses, np.arange(len(hypotheses))
    is_valid = np.isfinite(coarse.log_evidence.max(0) + fine.log_evidence.max(0))
    contends = fine.log_evidence > fine.log_evidence.max(0) - _CONTENDING
    shifts = np.fmin(np.where(contends, abs(coarse.log_evidence - fine.log_evidence), 0).max(0), _WORST_SHIFT)
    misses = _misses(coarse, fine)[own]
    lost, shift, miss, mmse = (
        np.bincount(hypotheses, weights * values)
        for values in (~is_valid, *(np.where(is_valid, x, 0) for x in (shifts, misses, fine.mmse[own])))
    )
    return bool(np.all((lost <= _NEGLIGIBLE) & (shift <= _TOLERANCE) & (miss <= _TOLERANCE * mmse)))


@compiled
def _records(model: GeneralParameters, xs: Array, steps: Steps) -> Array:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(xs))
    sampler = sampler_of(model)
    memory = sampler.first_memory(steps.at(0))
    return jax.vmap(lambda key, x: sampler.steps(key, 0, x, memory, steps, 0, steps.count)[1])(keys, xs)


@compiled
def _log_likelihoods(model: GeneralParameters, ys: Array, steps: Steps, nodes: jax.Array) -> Array:
    """[nodes, records]."""
    return jax.vmap(lambda own: model._observation.log_likelihood(own, steps, nodes), 0, 1)(ys)
