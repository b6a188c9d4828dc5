"""The law of the score at a plan's stop, at given values of x: by the forward pass, or by simulation.

The *score* is the estimate's distance from the contrast that is being tested, times the root of the exposure. The law
of the plain distance comes with it.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, rounded, to_host
from sjde_jax._core.linalg import log_sum_exp
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Simulator, Strata, simulator_of
from sjde_jax.models.likelihood import FixedValues, fixed_values_of
from sjde_jax.planning.analysis.ladder import contrast_of, score_factors, scores_of
from sjde_jax.planning.exact.forward import Looks
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import shares_of, survival
from sjde_jax.planning.exact.lattice import Lattice
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.exact.tables import lattice_around
from sjde_jax.sequential.designs import Design, KnownDesign
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.base import Rule, look_times
from sjde_jax.sequential.rules.on_the_sum import GO_ON
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.trials import Simulation

_TAIL = 1e-9  # of the sums that a lattice leaves out
_SAME_SUM = 1e-4  # of one count; any smaller difference is rounding
_SAME_SCORE = 1e-9  # likewise, of a typical score
_COARSENESSES = (0.25, 0.5)  # of a Gaussian's grids; the first gives a tail to about 2e-4 of itself
_MOST_WORK = 2**27  # nodes times rungs, which take a few seconds
_TRIALS, _GROUPS = 2**7, 8  # at each rung. A limit then has an error of about 1% of the interval's width


class Tails(NamedTuple):
    """Of the score, [versions, 2, values of x, results]. The first version is the best, and the rest show its error."""

    at_least: np.ndarray
    at_most: np.ndarray
    covered: np.ndarray  # the probability of all the outcomes that were looked at


class ScoreLaw(Protocol):
    @property
    def rungs(self) -> int:
        """Of a ladder. Their number is odd, so that every other one makes a ladder too."""

    def tails(self, ladder: np.ndarray, more: np.ndarray, scores: np.ndarray) -> Tails | None:
        """At the ladder's values of x and then at some more, for `scores_of` them. None if that is too much work."""

    def stderr(self, versions: np.ndarray) -> np.ndarray: ...


class ComputedLaw(NamedTuple):
    model: Model
    looks: Looks
    rungs: int = 257

    def stderr(self, versions: np.ndarray) -> np.ndarray:
        return np.ptp(versions, axis=0)

    def tails(self, ladder: np.ndarray, more: np.ndarray, scores: np.ndarray) -> Tails | None:
        law, times, exposures, rows = self.looks
        extent, found = GridExtent(law, exposures[: len(rows)], _TAIL, xs=(ladder.min(), ladder.max())), []
        for coarseness in _COARSENESSES[: 1 if law.is_lattice else None]:
            lattice, own = lattice_around(self.model, times, rows, extent._replace(coarseness=coarseness))
            if not lattice.fits(_MOST_WORK / self.rungs):
                return None
            reached = survival(lattice, shares_of(lattice, own)[GO_ON])
            looks = (_at_look(lattice, k, row, reached, np.r_[ladder, more], scores) for k, row in enumerate(own))
            found.append(sum(looks))
        return Tails(*np.swapaxes(found, 0, 1))


def _at_look(lattice: Lattice, k: int, row: Row, reached: np.ndarray, xs: np.ndarray, scores: np.ndarray) -> Any:
    """The fields of `Tails`, stacked, for the paths that stop at look k. A node's mass is spread over its cell."""
    law, grids, exposure = lattice.law, lattice.grids, lattice.extent.exposures[k]
    masses = np.exp(law.log_density(grids.points(k), exposure, xs)) * grids.spacings[k] * reached[lattice.looks[k]]
    size = masses.shape[1]
    edges = np.union1d(np.arange(size + 1) - 0.5, row.cuts.clip(-0.5, size - 0.5))
    middles = (edges[1:] + edges[:-1]) / 2
    pieces = masses[:, np.round(middles).astype(int)] * (row.actions[np.searchsorted(row.cuts, middles)] != GO_ON)
    below = np.pad(np.cumsum(pieces * np.diff(edges), 1), ((0, 0), (1, 0)))

    def up_to(places: np.ndarray) -> np.ndarray:
        places, rungs = places.clip(edges[0], edges[-1]), np.arange(len(xs))[:, None]
        piece = np.searchsorted(edges[1:-1], places, "right")
        return below[rungs, piece] + pieces[rungs, piece] * (places - edges[piece])

    points = xs + scores / score_factors(exposure) - law.x_at(np.zeros(1), exposure)
    if law.is_lattice:
        places = points * exposure - grids.firsts[k]
        less, at_most = up_to(np.ceil(places - _SAME_SUM) - 0.5), up_to(np.floor(places + _SAME_SUM) + 0.5)
    else:
        less = at_most = up_to(points / grids.spacings[k] - grids.firsts[k])
    return np.stack(np.broadcast_arrays(below[:, -1:] - less, at_most, below[:, -1:]))


@pytree
class _AtValues:
    """A simulator whose truths are these values of x, from the filter's origin."""

    own: Simulator
    values: FixedValues
    xs: Array  # [N, rungs]

    @property
    def pools_steps(self) -> bool:
        return self.own.pools_steps

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> PyTree:
        xp = namespace(self, seeds)
        xs = xp.broadcast_to(self.xs[..., None], (*self.xs.shape, seeds.shape[1]))
        return self.values.hidden(xs, xp.moveaxis(seeds, -1, 0))

    def gains(self, Hs: Gains, count: Array) -> PyTree:
        return self.own.gains(Hs, count)

    def read(self, hidden: PyTree, gains: PyTree, Hs: tuple[Gains, Gains], start: Array, count: Array) -> Any:
        return self.own.read(hidden, gains, Hs, start, count)


def _likelihood(procedure: Procedure, ending: Standing) -> PyTree:
    return ending.belief.evidence.likelihood


class SimulatedLaw:
    """Paths are drawn at every rung, and each counts at all the values of x by its likelihood there."""

    rungs = 129

    def __init__(
        self, seed: Seed, model: Model, weights: Weights, rule: Rule, design: Design, is_on_plan: bool
    ) -> None:
        values, procedure = fixed_values_of(model), Procedure.of(model, weights, rule, design.max_time)
        procedure, times = replace(procedure, filter=values.tracking(procedure.filter)), design.max_time
        own = simulator_of(
            model, to_host(procedure.filter), design.example, 2 if isinstance(design, KnownDesign) else 1
        )
        self._seed, self._origin = seed, to_host(procedure.filter.origin)
        simulator = _AtValues(own, values, np.zeros((model.num_params, self.rungs)))
        looks = np.union1d(np.minimum(look_times(rule, times, is_on_plan), times), times)
        self._simulation = Simulation(procedure, design, looks, is_small=True, data=(simulator, self.rungs))

    def stderr(self, versions: np.ndarray) -> np.ndarray:
        return versions[1:].std(0, ddof=1) / _GROUPS**0.5

    def _paths(self, xs: np.ndarray) -> Any:
        """Their likelihood, trial after trial."""
        simulation, job = self._simulation, self._simulation.job_for(self._seed, Probe(_likelihood))
        simulator = replace(job.scenario.simulator, xs=simulation.driver.place(xs))
        pools = simulation.pools(replace(job, scenario=replace(job.scenario, simulator=simulator)), _TRIALS)
        parts = [(jax.device_get(simulation.roll_out(pool)[0].reports), simulation.labels(pool)) for pool in pools]
        wanted = [jax.tree.map(lambda x, kept=labels.is_wanted: x[..., kept], found) for found, labels in parts]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *wanted)

    def tails(self, ladder: np.ndarray, more: np.ndarray, scores: np.ndarray) -> Tails:
        xs = rounded((np.r_[ladder, more] - self._origin).T)
        likelihood = self._paths(xs[:, : len(ladder)])
        logs, exact = likelihood.at(xs[..., None]), to_host(likelihood)
        weights = np.exp(logs - log_sum_exp(logs[: len(ladder)]), dtype=float) / _TRIALS
        estimates, exposures = (x.T for x in exact.estimates())
        own = scores_of(np.nan_to_num(estimates) + self._origin, exposures, contrast_of(np.r_[ladder, more]))
        groups, tolerances = np.zeros((_GROUPS, 3, *scores.shape)), _SAME_SCORE * abs(own).mean((1, 2))
        own, weights = own.reshape(2, len(logs), _GROUPS, -1), _GROUPS * weights.reshape(len(logs), _GROUPS, -1)
        order = np.argsort(own)
        own, below = np.take_along_axis(own, order, -1), np.take_along_axis(weights[None], order, -1).cumsum(-1)
        below = np.pad(below, [(0, 0)] * 3 + [(1, 0)])
        for kind, k, group in np.ndindex(own.shape[:3]):
            sides, total = scores[kind, k] + tolerances[kind] * np.array([[-1], [1]]), below[kind, k, group, -1]
            less, at_most = below[kind, k, group, np.searchsorted(own[kind, k, group], sides)]
            groups[group, :, kind, k] = total - less, at_most, total + 0 * less
        return Tails(*np.swapaxes([np.mean(groups, 0), *groups], 0, 1))
