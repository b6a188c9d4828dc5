"""The law of two arms' sums, for exact plans."""

from typing import NamedTuple

import numpy as np

from sjde_jax._core.types import Array
from sjde_jax.models.counts.sources import CountSum
from sjde_jax.models.posteriors import Evidence
from sjde_jax.models.sums import Range
from sjde_jax.models.two_arms.parameters import TwoArmParameters


class TwoArmSums(NamedTuple):
    model: TwoArmParameters

    @property
    def arm(self) -> CountSum:
        return CountSum(self.model._arm)

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        moments, log_peaks = self.model._moments(points, exposure), self.model._arm._log_peak(points, exposure)
        return Evidence(moments, self.model._pinned, np.zeros(2)), moments.log_evidence + log_peaks.sum(0)

    def span(self, exposures: np.ndarray, tail: float) -> Range:
        """An arm's own priors hold the start of each segment, but not its end."""
        model, spans = self.model, []
        for k, (arm, exposure) in enumerate(zip(model._arms, exposures, strict=True)):
            ends = [(x, x) for x in model._ends[np.array(model._are_segments), 1, k]]
            spans.append([CountSum(arm).span(exposure, tail, xs) for xs in (None, *ends)])
        return np.min(spans, (1, 2)), np.max(spans, (1, 2))
