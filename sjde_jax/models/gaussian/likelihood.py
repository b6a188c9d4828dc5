"""The likelihood of a Gaussian model whose signal is x itself. Its log is a quadratic."""

from typing import Any

import numpy as np

from sjde_jax._core.paths import inner, product
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array


@pytree
class GaussianLikelihood:
    """Its log is level + half (2 Re x' score - x' precision x)."""

    score: Array  # [N, P]
    precision: Array  # [N, N, P], or only its diagonal
    level: Array
    half: float = static()
    newton_steps = 1

    def times(self, xs: Array) -> Array:
        """The precision times values [N, K, P]."""
        if self.precision.ndim == 2:
            return self.precision[:, None] * xs
        return product(self.precision, xs.swapaxes(0, 1)).swapaxes(0, 1)

    def at(self, xs: Array) -> Array:
        return self.level + self.half * real_product(xs, 2 * self.score[:, None] - self.times(xs))

    def estimates(self) -> tuple[Array, Array]:
        return self.score / self.precision.reshape(1, -1), self.precision.reshape(1, -1)

    def along(self, x: Array, direction: Array) -> tuple[Array, Array]:
        slope = real_product(direction, self.score[:, None] - self.times(x))
        return 2 * self.half * slope, 2 * self.half * real_product(direction, self.times(direction))


def added_precision(gains: Array) -> Array:
    """By a step with whitened gains [R, N, P], or with the diagonal [N, P] of those."""
    return gains.conj() * gains if gains.ndim == 2 else inner(gains.conj()[:, :, None], gains[:, None], -4)


def added_score(rows: Array, reading: Array) -> Array:
    """By a whitened reading [R, P], for its rows [R, 1, N, P] or their diagonal."""
    return rows.conj() * reading if rows.ndim == 2 else inner(rows[:, 0].conj(), reading[:, None], -3)


def real_product(first: Array, second: Array) -> Any:
    """Over the first axis."""
    return inner(first.conj() if np.iscomplexobj(first) else first, second, -first.ndim).real
