"""A fixed sample's errors at stated values. The draws of C_t come from the priors alone, so these are rollouts."""

import dataclasses
import functools
from typing import Any, cast

import jax
import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Seed
from sjde_jax.cost.operating_point import Cost, Points
from sjde_jax.decision.optimal import judge
from sjde_jax.decision.stated import least_favourable
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.evaluator import Evaluator
from sjde_jax.planning.search import Search
from sjde_jax.planning.worst_case.figures import stated_errors, summarised
from sjde_jax.planning.worst_case.layout import StatedLayout, layout_for
from sjde_jax.sequential.designs import Design, MenuDesign
from sjde_jax.sequential.reports import BY_POSTERIOR, by_posterior
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Tally, num_groups, sums_of
from sjde_jax.sequential.trials import Simulation

_PATHS_PER_DRAW = 2  # plain paths are rougher than the nets of the cost's draws
_MOST_KEPT, _MOST_MEASURED = 2**16, 2**20  # paths; a search goes through the first some hundred times
_LEAST_TRIALS = 32


def _kept(procedure: Procedure, ending: Standing) -> Any:
    evidence, mixture = ending.belief.evidence, procedure.mixture
    weighed = mixture.weighed(evidence.posteriors.log_evidence, evidence.likelihood)
    priors, stated = mixture.shares(evidence.posteriors.log_evidence, weighed)
    return evidence.posteriors, weighed.priced, priors, stated[: len(weighed.priced)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class StatedEvaluator(Evaluator):
    """Its information is a number of steps of the design."""

    layout: StatedLayout
    design: Design
    example: Weights  # with every price that the bounds may set

    @functools.cached_property
    def _simulation(self) -> Simulation:
        time, mixture = int(self.information), rounded(self.layout.mixture(with_helpers=True))
        procedure = Procedure.of(self.model, rounded(self.example), FixedSample(time), time, mixture=mixture)
        options: dict[str, Any] = {"mesh": self.sampling.mesh, "is_small": True, "always_pools": True}
        return Simulation(procedure, self.design.until(time), np.array([time]), **options)

    def _trials(self, growth: float, most: int, least: int) -> int:
        paths = min(growth * _PATHS_PER_DRAW * self.sampling.num_draws * self.model.num_hypotheses, most)
        return max(int(paths / self.layout.mixture(with_helpers=True).num_paths), least)

    @functools.cached_property
    def _paths(self) -> Any:
        """On the host, with their labels."""
        simulation, trials = self._simulation, self._trials(1, _MOST_KEPT, _LEAST_TRIALS)
        pools = simulation.pools(simulation.job_for(fold(self.seed, 0), Probe(_kept)), trials)
        parts = [jax.device_get((simulation.roll_out(pool)[0].reports, simulation.labels(pool))) for pool in pools]
        if simulation.driver.mesh is not None:
            parts = [jax.tree.map(lambda x: np.concatenate(list(x), -1), part) for part in parts]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *parts)

    @quietly()
    def points(self, weights: Weights) -> Points:
        self.tick()
        ((posteriors, priced, priors, stated), labels), count = self._paths, len(weights.a)
        procedure, weights = self._simulation.procedure, rounded(weights)
        mixed = least_favourable(weights, posteriors.log_evidence, priced)
        optimal = judge(posteriors, weights, rounded(procedure.filter.pinned), procedure.form, mixed)
        report = by_posterior(posteriors, optimal, np.zeros(1), (priors, stated))
        tally = Tally(sums_of(report, labels, (num_groups(count), count, count)))
        return tally.points()._replace(stated=stated_errors(tally, dataclasses.replace(self.layout, checks=[])))

    @quietly()
    def measure(self, weights: Weights, growth: float = 1, whole: bool = False, seed: Seed | None = None) -> Cost:
        simulation, trials = self._simulation, self._trials(growth, _MOST_MEASURED, num_groups(len(weights.a)))
        job = simulation.job_for(self.fresh_seed() if seed is None else seed, BY_POSTERIOR, weights=rounded(weights))
        tally = simulation.tally(job, trials, lambda _: self.tick())
        points = tally.points(True)._replace(stated=stated_errors(tally, self.layout))
        return cast(Cost, summarised(points, weights, self.layout, trials))


def at_stated_values(search: Search, design: Design) -> Search:
    """The search that its targets need: the very same, unless they state values."""
    targets, model = search.bounds.targets, search.evaluator.model
    if targets.at is None:
        return search
    if isinstance(design, MenuDesign):
        raise InputError("A plan on a menu takes only averages over the priors. Drop at=, or give a fixed design.")
    bounds = Bounds(targets, model.num_hypotheses, layout := layout_for(targets, model, design))
    fields = {field.name: getattr(search.evaluator, field.name) for field in dataclasses.fields(Evaluator)}
    evaluator = StatedEvaluator(
        **fields, layout=layout, design=design, example=bounds.directions().weights(bounds.sizes)
    )
    return search._replace(bounds=bounds, evaluator=evaluator)
