"""Which decisions are errors.

A *truth* is one way in which data may come about, such as a hypothesis with its prior, or one fixed x. Each truth
belongs to one hypothesis, and every other decision is an error under it. Unless a caller says otherwise, the truths are
the hypotheses themselves.
"""

import numpy as np

from sjde_jax._core.arrays import trailing
from sjde_jax._core.types import Array


def is_error(hypotheses: int | np.ndarray, decisions: Array) -> Array:
    """[truths, ...]: under the truths of these hypotheses, or of so many, whether each decision is an error."""
    hypotheses = np.arange(hypotheses, dtype=np.int32) if isinstance(hypotheses, int) else hypotheses
    return trailing(hypotheses, np.ndim(decisions)) != decisions


def error_matrix(count: int, hypotheses: np.ndarray | None = None) -> np.ndarray:
    """[truths, decisions], for `count` decisions."""
    return np.asarray(is_error(count if hypotheses is None else hypotheses, np.arange(count)))
