"""A fitted table for nearby weights, without the noise of a new fit."""

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array
from sjde_jax.decision.weights import Weights
from sjde_jax.sequential.rules.boundary import Boundary


def shifted(rule: Boundary, old: Weights, new: Weights, losses: Array, mean_time: float) -> Boundary:
    """`losses` are the rule's E_i[loss 1{d = i}]. The prices of errors move the boundary by themselves."""
    count, cells, times = len(losses), rule.table.shape[1], rule.times
    old_b, new_b = old.b.diagonal(), new.b.diagonal()

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, cells // count) if cells >= count else values.mean(keepdims=True)

    saving = count * losses / mean_time * (new_b - old_b)  # by one more step, since a loss falls as 1 / t
    table = rule.table - (np.diff(times, append=times[-1])[:, None] * by_cell(saving))[..., None]
    slopes = rule.slopes * by_cell(np.where(new_b > 0, old_b / new_b, 1))  # s grows with b, which is no news
    return rounded(replace(rule, prices=new.a, table=table, slopes=slopes))
