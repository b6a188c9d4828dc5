"""The integral over the unknown scale.

In the right unit, the posterior of 1 / σ has a density proportional to u^(ν - 1) exp(-(u - t)² / 2). That of the cube
root of u is close to a Gaussian for every ν and t, so a few of Gauss and Hermite's nodes around its mode integrate it.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.types import Array

# The log of the integral is then good to 2e-4 for ν = 2, and to 2e-6 from ν = 8. Stored plans depend on this number.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_LEAST_ROOT = 1e-3  # of the mode's, where the density is nil


class Precision(NamedTuple):
    mode: Array
    log_integral: Array  # less ν log(mode), which is large and which the caller can cancel
    excesses: list[Array]  # u / mode - 1, at each node
    masses: list[Array]  # which sum to 1

    @classmethod
    def of(cls, freedom: Array, centre: Array) -> "Precision":
        """For ν and t."""
        xp, power = namespace(freedom, centre), freedom - 1 / 3
        farther = (abs(centre) + xp.sqrt(centre * centre + 4 * power)) / 2
        mode = computed_once(xp.where(centre >= 0, farther, power / farther))
        square = mode * mode
        width, excesses, masses = computed_once(1 / (3 * xp.sqrt(power + square))), [], []
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            shift = xp.maximum(width * node, _LEAST_ROOT - 1)
            excesses.append(excess := shift * (3 + shift * (3 + shift)))
            log_density = power * (3 * xp.log1p(shift) - excess) - square * excess * excess / 2
            masses.append(weight * xp.exp(log_density + node * node / 2))
        total = sum(masses)
        log_integral = xp.log(total * width) - (power / mode) ** 2 / 2
        return cls(mode, log_integral, excesses, [mass / total for mass in masses])

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of u."""
        terms = [mass * excess for mass, excess in zip(self.masses, self.excesses, strict=True)]
        first, second = sum(terms), sum(term * excess for term, excess in zip(terms, self.excesses, strict=True))
        return self.mode * (1 + first), self.mode**2 * (second - first * first)

    def quantile(self, level: Array) -> Array:
        """Of the nodes, over which any smooth function has its right mean."""
        xp, excess, below = namespace(self, level), self.excesses[0], 0 * level
        for mass, later in zip(self.masses, self.excesses[1:], strict=False):
            below = below + mass
            excess = xp.where(level > below, later, excess)
        return self.mode * (1 + excess)
