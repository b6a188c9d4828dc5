"""The fewest nodes that resolve a general model's posteriors after some steps.

Records are simulated at points across each prior, out into its tails. A level will do if its posteriors of them agree
with those of a much finer one, on average over the priors.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.compiling import compiled
from sjde_jax._core.devices import in_blocks
from sjde_jax._core.types import Array
from sjde_jax.models.belief import Moments
from sjde_jax.models.general.quadrature import LEVELS, NUM_LEVELS, Grid
from sjde_jax.models.history import Steps

if TYPE_CHECKING:
    from sjde_jax.models.general.model import GeneralModel

_TRUE_CELLS = {1: 61, 2: 7}  # which are no level's, so that the true x lie between its nodes
_REPEATS = 32  # records of a known x, which stand for another prior's points near it
_FINER = 1.5  # in cells, the grid to compare with
_NODES_AT_ONCE, _MOST_WORK = 256, 2**34  # the work is in log likelihoods of a step
_CONTENDING = 12.0  # log evidence below the best
_TOLERANCE = 0.02  # of the evidence and of the MMSE. Errors of either sign cancel, so the figures are far closer
_WORST_SHIFT, _NEGLIGIBLE = 10.0, 1e-9


@quietly()
def least_level(model: "GeneralModel", steps: Steps) -> int | None:
    """None if no level will do."""
    truths = model._grids.with_cells(_TRUE_CELLS)
    sizes = np.array([part.stop - part.start for part in truths.parts])
    hypotheses, repeats = np.repeat(np.arange(len(sizes)), sizes), np.repeat(-(-_REPEATS // sizes), sizes)
    records = np.repeat(np.arange(len(hypotheses)), repeats)
    hypotheses, weights = hypotheses[records], (np.exp(truths.log_weights) / repeats)[records]
    if len(records) * int(steps.count) * _NODES_AT_ONCE > _MOST_WORK / 16:
        return None
    ys = _records(model, rounded(truths.x.T[records]), rounded(steps))

    def moments_on(grid: Grid) -> Moments:
        blocks = in_blocks(grid.x.shape[1], _NODES_AT_ONCE)
        parts = [_log_likelihoods(model, ys, rounded(steps), rounded(grid.x[:, block])) for block in blocks]
        return grid.moments(np.concatenate(jax.device_get(parts), dtype=float)[: grid.x.shape[1]])

    work = 0
    for level in range(NUM_LEVELS):
        finer = model._grids.with_cells({size: round(_FINER * cells[level]) + 1 for size, cells in LEVELS.items()})
        if (work := work + finer.x.shape[1] * len(records) * int(steps.count)) > _MOST_WORK:
            break
        if _agree(moments_on(model._grids.at(level)), moments_on(finer), hypotheses, weights):
            return level
    return None


def _agree(coarse: Any, fine: Any, hypotheses: np.ndarray, weights: np.ndarray) -> bool:
    own = hypotheses, np.arange(len(hypotheses))
    is_valid = np.isfinite(coarse.log_evidence.max(0) + fine.log_evidence.max(0))
    contends = fine.log_evidence > fine.log_evidence.max(0) - _CONTENDING
    shifts = np.fmin(np.where(contends, abs(coarse.log_evidence - fine.log_evidence), 0).max(0), _WORST_SHIFT)
    misses = (((coarse.means - fine.means) ** 2).sum(1) + abs(coarse.mmse - fine.mmse))[own]
    lost, shift, miss, mmse = (
        np.bincount(hypotheses, weights * values)
        for values in (~is_valid, *(np.where(is_valid, x, 0) for x in (shifts, misses, fine.mmse[own])))
    )
    return bool(np.all((lost <= _NEGLIGIBLE) & (shift <= _TOLERANCE) & (miss <= _TOLERANCE * mmse)))


@compiled
def _records(model: "GeneralModel", xs: Array, steps: Steps) -> Array:
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(xs))
    return jax.vmap(lambda key, x: model._sample_readings(key, jnp.int32(0), x, steps))(keys, xs)


@compiled
def _log_likelihoods(model: "GeneralModel", ys: Array, steps: Steps, nodes: jax.Array) -> Array:
    """[nodes, records]."""
    return jax.vmap(lambda own: model._observation.log_likelihood(own, steps, nodes), 0, 1)(ys)
