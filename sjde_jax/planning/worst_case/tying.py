"""Bounds that a calibration moves together.

An atom beside a hat may have so little weight that its own multiplier hardly moves its error. The fit has many cheap
steps in which to find that weight, but the calibration has few. So there each hat answers for the atoms nearest to it.
"""

import numpy as np

from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.dual import Ascent, Broyden, multipliers


class Tied:
    """Without hats, every bound is a group of its own."""

    def __init__(self, bounds: Bounds, theta: np.ndarray) -> None:
        leaders = bounds.layout.leaders if bounds.layout else []
        names = [len(bounds) + leaders[bound.rows[0]] if bound.rows else k for k, bound in enumerate(bounds)]
        self._groups = np.array([list(dict.fromkeys(names)).index(name) for name in names])
        self._members = np.arange(self._groups.max() + 1)[:, None] == self._groups
        self._theta, self.sizes = theta, self._members @ bounds.sizes
        self.start = np.logaddexp.reduce(np.where(self._members, theta, -np.inf), 1)

    def theta(self, of_groups: np.ndarray) -> np.ndarray:
        return of_groups[self._groups] + (self._theta - self.start[self._groups])

    def largest(self, figures: np.ndarray) -> np.ndarray:
        return np.where(self._members, figures, -np.inf).max(1)

    def method(self, known: Broyden) -> Broyden:
        """With what the fit has learnt. A group's ratio moves as its members' do, by their weights."""
        shares = self._members * multipliers(self._theta - self.start[self._groups])
        found = Broyden(shares @ known.jacobian @ self._members.T)
        found.radius = known.radius
        return found

    def of_bounds(self, ascent: Ascent) -> Ascent:
        """For a plan's history."""
        groups = self._groups
        shares = multipliers(self._theta - self.start[groups])
        steps = [
            step._replace(
                theta=self.theta(step.theta), ratios=step.ratios[groups], barrier=np.take(step.barrier, groups) * shares
            )
            for step in ascent.steps
        ]
        return ascent._replace(steps=steps)
