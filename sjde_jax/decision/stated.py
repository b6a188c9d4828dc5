"""Truths at stated values of x, and weights that price the errors there.

Each stated value is one more truth of its hypothesis. So is each *hat*, a triangular density between three neighbouring
knots of a segment. Weights mix them into the least favourable prior, whose evidence then stands in for the prior's own
wherever an error is priced.
"""

import numpy as np

from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.linalg import computed_once, log_sum_exp
from sjde_jax._core.pytree import assign, pytree, static
from sjde_jax._core.types import Array
from sjde_jax.decision.weights import Weights
from sjde_jax.models.likelihood import Likelihood, SegmentNodes, nodes_along

_TINY = 1e-30


@pytree
class Stated:
    """The hats come first, segment by segment, and then the points. Values are measured from the filter's origin."""

    starts: Array  # [S, N]
    steps: Array  # from each start to its end
    knots: Array  # [S, knots], from 0 to 1
    points: Array  # [K, N]
    hypotheses: tuple[int, ...] = static()  # of all the truths

    def nodes(self, likelihood: Likelihood) -> list[SegmentNodes]:
        return [nodes_along(likelihood, start, step) for start, step in zip(self.starts, self.steps, strict=True)]

    def log_evidence(self, likelihood: Likelihood, nodes: list[SegmentNodes] | None = None) -> Array:
        """[truths, P]."""
        xp, hats = namespace(self, likelihood), map(_of_hats, nodes or self.nodes(likelihood), self.knots)
        return computed_once(xp.concatenate([*hats, likelihood.at(self.points.T[..., None])]))


def _of_hats(nodes: SegmentNodes, knots: Array) -> Array:
    """A hat is the difference of two ramps."""
    xp, gaps = namespace(nodes), knots[1:] - knots[:-1]
    ramps = xp.clip((nodes.places - trailing(knots[:-1], 2)) / trailing(gaps, 2), 0, 1)
    beyond = xp.concatenate([nodes.masses.sum(0)[None], (ramps * nodes.masses).sum(1), 0 * nodes.masses[:1]])
    areas = (xp.pad(gaps, (1, 0)) + xp.pad(gaps, (0, 1)))[:, None] / 2
    return nodes.log_unit + xp.log(xp.maximum((beyond[:-1] - beyond[1:]) / areas, _TINY))


@pytree
class StatedWeights(Weights):
    """Each entry of `a` is shared out among that hypothesis's own prior and its stated truths."""

    _stated: Stated
    _shares: Array  # [J + truths], with the priors first

    @classmethod
    def of(cls, prices: np.ndarray, b: np.ndarray, stated: Stated) -> "StatedWeights":
        """From the prices of the errors under the priors and then under the stated truths."""
        hypotheses = np.r_[np.arange(len(b)), stated.hypotheses].astype(int)
        a = np.bincount(hypotheses, prices)
        shares = np.where(a[hypotheses] > 0, prices / a[hypotheses].clip(_TINY), np.arange(len(prices)) < len(b))
        return assign(object.__new__(cls), a=a, b=b, _stated=stated, _shares=shares)


def stated_in(weights: Weights) -> Stated | None:
    return weights._stated if isinstance(weights, StatedWeights) else None


def error_prices(weights: Weights) -> tuple[Array, np.ndarray]:
    """For each truth, and the hypothesis that it belongs to."""
    hypotheses = np.arange(len(weights.a))
    if not isinstance(weights, StatedWeights):
        return weights.a, hypotheses
    hypotheses = np.r_[hypotheses, weights._stated.hypotheses]
    return weights.a[hypotheses] * weights._shares, hypotheses


def stated_evidence(weights: Weights, likelihood: Likelihood) -> Array | None:
    return weights._stated.log_evidence(likelihood) if isinstance(weights, StatedWeights) else None


def least_favourable(weights: Weights, log_evidence: Array, stated: Array | None) -> Array | None:
    """[J, ...], the log evidence of the mixtures, from that of the priors and of the `stated` truths [truths, P]."""
    if stated is None or not isinstance(weights, StatedWeights):
        return None
    xp, count, hypotheses = namespace(weights, stated), len(weights.a), np.array(weights._stated.hypotheses)
    logs = xp.where(weights._shares > 0, xp.log(xp.maximum(weights._shares, _TINY)), -1 / _TINY)

    def mixed(j: int) -> Array:
        if not len(own := np.flatnonzero(hypotheses == j)):
            return log_evidence[j]
        return xp.logaddexp(log_evidence[j] + logs[j], log_sum_exp(stated[own] + logs[count + own, None]))

    return computed_once(xp.stack([mixed(j) for j in range(count)]))
