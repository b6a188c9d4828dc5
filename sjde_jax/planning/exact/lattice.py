"""The nodes of an exact plan: every point of every look, with its posteriors and its probabilities."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.devices import memory_budget
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.types import Array
from sjde_jax.decision.optimal import BayesDecision, judge
from sjde_jax.decision.stated import least_favourable, stated_evidence
from sjde_jax.decision.weights import DETECTION, Weights, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.posteriors import Evidence
from sjde_jax.models.sums import SumLaw
from sjde_jax.planning.exact.grids import GridExtent

_FLOATS_PER_PAIR, _FLOATS_PER_BAND_ENTRY = 8, 2  # held at once, for each node and each pair of hypotheses
_MOST_POSTERIOR_WORK = 2**27  # floats; some seconds
_PIECE_FLOATS = 2**18
LARGEST_COUNT = 2**22  # float32 tells such a count from the cuts beside it


class Stopping(NamedTuple):
    """What stopping at each node would bring, under some weights."""

    decisions: np.ndarray  # [P], the best
    estimates: np.ndarray  # [decided, P], from the model's origin
    losses: np.ndarray  # [true, decided, P]


class Lattice:
    """The nodes of all looks lie one after another on the last axis."""

    def __init__(self, model: Model, times: np.ndarray, extent: GridExtent) -> None:
        self.model, self.times, self.extent, self.law, self.grids = model, times, extent, extent.law, extent.grids()
        self._sizes = self.grids.sizes.astype(int)

    def fits(self, most_nodes: float = np.inf) -> bool:
        """Within the memory budget. Nothing large has been made yet."""
        nodes, count = self.grids.sizes.sum(), self.model.num_hypotheses
        floats = _FLOATS_PER_PAIR * count * (count + 1) * nodes
        floats += _FLOATS_PER_PAIR * nodes * (len(self.extent.stated.points) if self.extent.stated else 0)
        floats += _FLOATS_PER_BAND_ENTRY * self.extent.band_floats(self.grids)
        is_countable = (
            not self.law.is_lattice
            or abs(np.r_[self.grids.firsts, self.grids.firsts + self.grids.sizes]).max() < LARGEST_COUNT
        )
        is_quick = nodes <= most_nodes and nodes * self.law.work_per_point <= _MOST_POSTERIOR_WORK
        return bool(8 * floats <= memory_budget() * 2**30 and is_countable and is_quick)

    @functools.cached_property
    def looks(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise(np.r_[0, self._sizes.cumsum()].tolist())))

    @functools.cached_property
    def bridges(self) -> list:
        return self.extent.bridges(self.grids)

    def at_nodes(self, of_looks: np.ndarray) -> np.ndarray:
        return np.repeat(of_looks, self._sizes)

    @functools.cached_property
    def points(self) -> np.ndarray:
        return np.concatenate([self.grids.points(k) for k in range(len(self.times))])

    @functools.cached_property
    def exposures(self) -> np.ndarray:
        return self.at_nodes(self.extent.exposures)

    @functools.cached_property
    def widths(self) -> np.ndarray:
        return self.at_nodes(self.grids.spacings)

    @functools.cached_property
    def may_go_on(self) -> np.ndarray:
        """The nodes whose paths all stay within the next look's grid."""
        found = np.zeros(len(self.points), bool)
        for nodes, (first, last) in zip(self.looks[:-1], self.grids.windows.astype(int), strict=False):
            found[nodes][first : last + 1] = True
        return found

    @functools.cached_property
    def _posteriors(self) -> tuple[Evidence, np.ndarray]:
        return posteriors_at(self.law, self.points, self.exposures)

    @functools.cached_property
    def masses(self) -> np.ndarray:
        """[truths, P]: the probability of each node, if nothing had stopped before."""
        evidence, logs = self._posteriors
        if self._stated is not None:
            logs = np.r_[logs, self._stated + logs.max(0) - evidence.posteriors.log_evidence.max(0)]
        return np.exp(logs) * self.widths

    @functools.cached_property
    def _stated(self) -> Any:
        return self.extent.stated and self.extent.stated.log_evidence(self._posteriors[0].likelihood)

    @property
    def origin(self) -> float:
        return float(self._posteriors[0].origin[0])

    def stopping(self, weights: Weights) -> Stopping:
        return on_stopping(self.model, self._posteriors[0], weights, self._stated)


def on_stopping(model: Model, evidence: Evidence, weights: Weights, stated: Array | None = None) -> Stopping:
    verdict = verdict_at(model, evidence, weights, stated)
    estimates = np.broadcast_to(stack(verdict.estimates), evidence.posteriors.means.shape)
    losses = np.stack([stack(evidence.posteriors.expected_losses(estimate)) for estimate in estimates], 1)
    return Stopping(np.asarray(verdict.decision), estimates[:, 0], losses)


def posteriors_at(law: SumLaw, points: np.ndarray, exposures: np.ndarray) -> tuple[Evidence, np.ndarray]:
    """A piece at a time, since a prior may have many components."""
    size = max(_PIECE_FLOATS // law.work_per_point, 1)
    parts = [law.posteriors(points[k : k + size], exposures[k : k + size]) for k in range(0, len(points), size)]
    joined = jax.tree.map(lambda *x: np.concatenate(x, -1), *((part.posteriors, logs) for part, logs in parts))
    return parts[0][0]._replace(posteriors=joined[0], likelihood=law.likelihood(points, exposures)), joined[1]


def verdict_at(model: Model, evidence: Evidence, weights: Weights, stated: Array | None = None) -> BayesDecision:
    """`stated` is the log evidence of the weights' stated truths, if that is known already."""
    stated = stated_evidence(weights, evidence.likelihood) if stated is None else stated
    mixed = least_favourable(weights, evidence.posteriors.log_evidence, stated)
    form = DETECTION if evidence.pinned is None and not weights.b.any() else form_of(model, weights.b)
    return judge(evidence.posteriors, weights, evidence.pinned, form, mixed)
