"""The lattice of two arms' sums, with backward induction and the forward pass on it.

Given x the arms are independent. So a bridge is one matrix for each arm, and the probabilities of a box's nodes at a
stated value are an outer product, which is never formed. Values are masses, as in `induction.py`.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sjde_jax._core.devices import memory_budget
from sjde_jax._core.types import Array
from sjde_jax.decision.truths import error_matrix
from sjde_jax.decision.weights import unchecked
from sjde_jax.models.base import Model
from sjde_jax.models.posteriors import Evidence
from sjde_jax.models.sums import PairLaw
from sjde_jax.planning.exact.lattice import LARGEST_COUNT, on_stopping
from sjde_jax.planning.exact.looks import UsefulLooks
from sjde_jax.planning.worst_case.layout import StatedLayout
from sjde_jax.sequential.rules.on_the_sum import GO_ON
from sjde_jax.sequential.rules.on_two_sums import BY_WEIGHTS

_LEAST_LOG = -200.0  # a smaller probability counts as 0, since products with denormal numbers are very slow
_UNSEEN = 1e-70  # a node's mass; well above what is lost that way
_MOST_NODES = 2**21  # a search on more would take longer than one by simulation
_FLOATS_PER_NODE = 10  # beside its masses and its risks
_PIECE = 2**12  # nodes whose posteriors are worked out together, which stay in a cache


class Box(NamedTuple):
    """The nodes of one look: [first arm's sum, second arm's]."""

    priors: np.ndarray  # [J, ...], the probability of each node, if nothing had stopped before
    stated: list[np.ndarray]  # for each arm, [points, sums]: that of its sum at each of the layout's points
    bridges: list[np.ndarray]  # for each arm, [sums, sums at the look before]

    def mixed(self, weights: np.ndarray) -> np.ndarray:
        """Of the priors and then of the first points."""
        count = len(self.priors)
        used = np.flatnonzero(weights[count:])
        mass = (self.stated[0][used].T * weights[count + used]) @ self.stated[1][used]
        return mass + np.tensordot(weights[:count], self.priors, 1) if weights[:count].any() else mass


class PairFigures(NamedTuple):
    decision_probs: np.ndarray  # [true, decided], under the priors
    times: np.ndarray  # [true], the means
    errors: np.ndarray  # at each of the layout's points. A decision that is left to the weights counts as one


@dataclasses.dataclass
class PairLattice:
    law: PairLaw
    looks: UsefulLooks
    layout: StatedLayout
    left_out: float  # the probability of the paths that leave the boxes, at most

    def __post_init__(self) -> None:
        self.times, self.exposures = self.looks
        self._xs, exposures = np.array([point.x for point in self.layout.points], float), self.exposures.T
        tail = self.left_out / (2 * exposures.size)  # beyond each side of each box
        stated = self.law.arm.span(exposures, tail, (self._xs.min(0)[:, None], self._xs.max(0)[:, None]))
        spans = np.array([self.law.span(exposures, tail), stated])
        self.firsts = spans.min((0, 1)).T
        self.sizes = spans.max((0, 1)).T - self.firsts + 1

    def fits(self) -> bool:
        """Nothing large has been made yet. A long, thin box counts by its bridges."""
        nodes = (self.sizes**2).sum() / 2
        floats = (2 * self.layout.count + _FLOATS_PER_NODE) * nodes
        is_countable = (self.firsts + self.sizes).max() < LARGEST_COUNT
        return bool(nodes <= _MOST_NODES and 8 * floats <= memory_budget() * 2**30 and is_countable)

    def _sums(self, k: int) -> list[np.ndarray]:
        return [first + np.arange(size) for first, size in zip(self.firsts[k], self.sizes[k], strict=True)]

    def _posteriors(self, k: int, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, Evidence, np.ndarray]]:
        """Of some numbered nodes of a look, a piece at a time, with their masses under the priors."""
        for piece in np.array_split(nodes, len(nodes) // _PIECE + 1):
            points = self.firsts[k, :, None] + np.stack(np.divmod(piece, self.sizes[k, 1]))
            evidence, logs = self.law.posteriors(points, self.exposures[k, :, None])
            yield piece, evidence, _probabilities(logs)

    @functools.cached_property
    def boxes(self) -> list[Box]:
        def box(k: int) -> Box:
            shape, arms = self.sizes[k].astype(int), zip(self._sums(k), self.exposures[k], self._xs.T, strict=True)
            priors = np.hstack([masses for *_, masses in self._posteriors(k, np.arange(shape.prod()))])
            stated = [_probabilities(self.law.arm.log_density(sums, size, xs[:, None])) for sums, size, xs in arms]
            return Box(priors.reshape(-1, *shape), stated, [self._bridge(k, arm) for arm in (0, 1) if k])

        return list(map(box, range(len(self.times))))

    def _bridge(self, k: int, arm: int) -> np.ndarray:
        """By Bayes's rule at any x, and so at one that keeps the logs small."""
        law, (before, after) = self.law.arm, self.exposures[k - 1 : k + 1, arm]
        earlier, later = self._sums(k - 1)[arm], self._sums(k)[arm][:, None]
        x, added = law.x_at(later.mean(), after), later - earlier
        possible = added.clip(*law.added(after - before))
        logs = law.log_density(earlier, before, x) + law.log_density(possible, after - before, x)
        return _probabilities(np.where(added == possible, logs - law.log_density(later, after, x), -np.inf))

    def induct(self, prices: np.ndarray, time_weights: np.ndarray, times: np.ndarray) -> tuple[list[np.ndarray], float]:
        """The best action at each node, and the least mean of the time's price plus the risk.

        The prices of the errors and the weights of the time are for the priors and then for any atoms. The looks cost
        these `times`.
        """
        count, actions, value = self.layout.count, list[np.ndarray](), np.zeros(0)
        hypotheses = np.r_[np.arange(count), self.layout.hypotheses][: len(prices)]
        for k, box in reversed(list(enumerate(self.boxes))):
            risks = [box.mixed(prices * is_wrong) for is_wrong in error_matrix(count, hypotheses).T]
            least, action = risks[0], np.zeros(risks[0].shape, np.int8)
            for decision, risk in enumerate(risks[1:], 1):
                action[risk <= least], least = decision, np.minimum(risk, least)
            if actions:
                first, second = self.boxes[k + 1].bridges
                onward = first.T @ value @ second + box.mixed(time_weights * (times[k + 1] - times[k]))
                action[onward < least], least = GO_ON, np.minimum(onward, least)
            action[sum(risks) < _UNSEEN] = BY_WEIGHTS
            actions.append(action)
            value = least
        return actions[::-1], float(value.sum() + times[0] * time_weights.sum())

    def _reached(self, actions: list[np.ndarray]) -> Iterator[np.ndarray]:
        """At each look, the probability that the rule has not stopped before, given the node."""
        yield (survival := np.ones(actions[0].shape))
        for box, action in zip(self.boxes[1:], actions, strict=False):
            yield (survival := box.bridges[0] @ (survival * (action == GO_ON)) @ box.bridges[1].T)

    def figures(self, actions: list[np.ndarray]) -> PairFigures:
        count, hypotheses = self.layout.count, self.layout.hypotheses
        probs, unspent, errors = np.zeros((count, count)), np.zeros(count), np.zeros(len(hypotheses))
        for box, time, action, survival in zip(self.boxes, self.times, actions, self._reached(actions), strict=True):
            stops = survival * (action != GO_ON)
            for j in range(count):
                decided, own = stops * (action == j), hypotheses == j
                probs[:, j] += (mass := np.tensordot(box.priors, decided, 2))
                unspent += (self.times[-1] - time) * mass
                errors[own] += ((box.stated[0][own] @ (stops - decided)) * box.stated[1][own]).sum(1)
        return PairFigures(probs / probs.sum(1, keepdims=True), self.times[-1] - unspent, errors)

    def losses(self, model: Model, actions: list[np.ndarray]) -> np.ndarray:
        """[true, decided], the estimation costs."""
        count = self.layout.count
        found, weights = np.zeros((count, count)), unchecked(np.ones(count), np.zeros((count, count)))
        for k, (action, survival) in enumerate(zip(actions, self._reached(actions), strict=True)):
            for nodes, evidence, masses in self._posteriors(k, np.flatnonzero(action >= 0)):
                stops = survival.flat[nodes] * (action.flat[nodes] == np.arange(count)[:, None])
                found += np.einsum("ip,jp,ijp->ij", masses, stops, on_stopping(model, evidence, weights).losses)
        return found


def _probabilities(logs: Array) -> np.ndarray:
    return np.exp(np.where(logs > _LEAST_LOG, logs, -np.inf))
