"""A fitted table for nearby weights, without the noise of a new fit."""

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.decision.weights import Weights
from sjde_jax.sequential.rules.boundary import Boundary


def loss_saved(times: Array, decay: Scalar) -> np.ndarray:
    """About the share of a loss that going on to the next epoch saves, if it falls as t to the power -`decay`."""
    return decay * (1 - times / np.r_[times[1:], times[-1]])


def shifted(rule: Boundary, old: Weights, new: Weights, decay: Scalar = 1.0) -> Boundary:
    """The prices of errors move the boundary by themselves. Those of losses change its slopes in their risk s."""
    count, cells = len(new.a), rule.table.shape[1]
    kept = np.where(new.b.diagonal() > 0, old.b.diagonal() / new.b.diagonal(), 1)  # the share of s that the fit knew of
    kept = np.repeat(kept, cells // count) if cells >= count else kept.mean(keepdims=True)
    return rounded(
        replace(
            rule, error_weights=new.a, slopes=rule.slopes * kept - loss_saved(rule.times, decay)[:, None] * (1 - kept)
        )
    )
