"""Paths from the priors and from stated values of x together.

Each path counts towards every truth by its likelihood there, over its density under this mixture. So one set of paths
measures the error at all of the values, and a right decision under one truth tells of an error under its rival.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import log_sum_exp
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import evenly_spread, fold
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.decision.stated import Stated
from sjde_jax.models.filtering import Simulator, Strata
from sjde_jax.models.likelihood import FixedValues, Likelihood


class Weighed(NamedTuple):
    """What is kept of some paths, so that any weights on the same truths can be tried there."""

    priced: Array  # [truths, P], the log evidence of those that have a price
    likelihood: Likelihood
    log_density: Array


@pytree
class PathMixture:
    """A trial has `repeats` paths from each prior, one along each segment for each knot, and one at each point."""

    priced: Stated
    checks: Array  # [K, N], further points whose errors are measured
    helpers: Array  # [K, N], and some that are only drawn from
    count: int = static()  # of hypotheses
    repeats: int = static()

    @property
    def points(self) -> Array:
        return namespace(self).concatenate([self.priced.points, self.checks, self.helpers])

    @property
    def num_paths(self) -> int:
        return self.count * self.repeats + self.priced.knots.size + len(self.points)

    def weighed(self, log_evidence: Array, likelihood: Likelihood) -> Weighed:
        xp, nodes, (_, knots) = namespace(self, likelihood), self.priced.nodes(likelihood), self.priced.knots.shape
        along = [(one.log_unit + xp.log(knots * one.masses.sum(0)))[None] for one in nodes]
        drawn = [log_evidence + np.float32(np.log(self.repeats)), *along, likelihood.at(self.points.T[..., None])]
        return Weighed(self.priced.log_evidence(likelihood, nodes), likelihood, log_sum_exp(xp.concatenate(drawn)))

    def shares(self, log_evidence: Array, weighed: Weighed) -> tuple[Array, Array]:
        """How much each path counts towards the priors, and towards the priced truths and the checks."""
        xp, checked = namespace(self, weighed), weighed.likelihood.at(self.checks.T[..., None])
        stated = xp.exp(xp.concatenate([weighed.priced, checked]) - weighed.log_density)
        return self.repeats * xp.exp(log_evidence - weighed.log_density), stated


@pytree
class MixedSimulator:
    own: Simulator
    values: FixedValues
    mixture: PathMixture

    @property
    def pools_steps(self) -> bool:
        return self.own.pools_steps

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> PyTree:
        xp, mixture, priced = namespace(self, seeds), self.mixture, self.mixture.priced
        count, repeats, trials = mixture.count, mixture.repeats, seeds.shape[1]
        first, knots = count * repeats, priced.knots.shape[1]
        # The repeats go to the model's own simulator as further trials.
        own_seeds, own_strata = (x[:first].reshape(count, -1, 2) for x in (seeds, strata.seeds))
        drawn = self.own.draw(own_seeds, Strata(own_strata, xp.tile(strata.ranks, repeats)), H)
        parts = [jax.tree.map(lambda x: x.reshape(*x.shape[:-2], first, trials), drawn)]
        words = evenly_spread(fold(strata.seeds[first : first + priced.knots.size], 0), strata.ranks, 1)[0]
        shares = (words >> 8).astype(priced.knots.dtype).reshape(-1, knots, trials) * 2.0**-24
        places = (np.arange(knots, dtype=shares.dtype)[:, None] + shares) / knots
        along = priced.starts.T[..., None, None] + places * priced.steps.T[..., None, None]
        points = xp.broadcast_to(mixture.points.T[..., None], (*mixture.points.T.shape, trials))
        xs = xp.concatenate([along.reshape(len(points), -1, trials), points], 1)
        parts.append(self.values.hidden(xs, xp.moveaxis(seeds[first:], -1, 0)))
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves, -2), *parts)

    def gains(self, Hs: Gains, count: Array) -> PyTree:
        return self.own.gains(Hs, count)

    def read(self, hidden: PyTree, gains: PyTree, Hs: tuple[Gains, Gains], start: Array, count: Array) -> Any:
        return self.own.read(hidden, gains, Hs, start, count)
