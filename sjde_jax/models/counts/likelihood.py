"""The likelihood of the sums of one arm of counts, or of two."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.models.counts.formulas import deviance
from sjde_jax.models.information import Information
from sjde_jax.models.likelihood import FixedValues

_LEAST_RATE = 1e-20


class CountHidden(NamedTuple):
    x: Array
    seeds: Array


@pytree
class CountLikelihood:
    """Over that at the rates which suit the sums best."""

    totals: Array  # [arms, P], from the origin
    exposures: Array
    origin: Array  # [1]
    has_trials: bool = static()
    newton_steps = 3  # one finds the peak if the arms' rates are in proportion, and each other gains over a digit

    def _outcomes(self, xs: Array) -> Iterator[tuple[int, int, Array, Array]]:
        """The arm, the sign of x in the rate, the count and the rate of each kind of outcome."""
        for arm, (total, exposure) in enumerate(zip(self.totals, self.exposures, strict=True)):
            yield arm, 1, total + self.origin * exposure, xs[arm] + self.origin
            if self.has_trials:
                yield arm, -1, (1 - self.origin) * exposure - total, (1 - self.origin) - xs[arm]

    def at(self, xs: Array) -> Array:
        return -sum(deviance(count, self.exposures[arm] * rate) for arm, _, count, rate in self._outcomes(xs))  # type: ignore[return-value]

    def estimates(self) -> tuple[Array, Array]:
        return self.totals / self.exposures, self.exposures

    def along(self, x: Array, direction: Array) -> tuple[Array, Array]:
        slope = information = 0 * direction[0]
        for arm, sign, count, rate in self._outcomes(x):
            change = direction[arm] / namespace(rate).maximum(rate, _LEAST_RATE)
            slope = slope + sign * change * (count - self.exposures[arm] * rate)
            information = information + change * direction[arm] * self.exposures[arm]
        return slope, information


class CountValues(FixedValues):
    def hidden(self, xs: Array, seeds: Array) -> CountHidden:
        return CountHidden(xs, seeds)

    def standardised(self, information: Information, xs: np.ndarray) -> np.ndarray:
        """The root of a count, or the angle of a share, has a variance that does not depend on x."""
        roots = np.sqrt(xs.clip(0))
        return 2 * np.sqrt(information)[:, None] * (np.arcsin(roots.clip(0, 1)) if self.model._has_trials else roots)
