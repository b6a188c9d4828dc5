"""The draws on which weights are tuned and judged: at one information, over many paths, or with unlimited data."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.seeds import fold
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.experiment import Experiment, build_source
from sjde_jax.cost.operating_point import Cost, Points, summarise
from sjde_jax.cost.scores import Scoring
from sjde_jax.models.base import Model
from sjde_jax.rule.weights import SEPARATED, Weights, form_of


@dataclasses.dataclass(frozen=True)
class Bench:
    seed: Any
    model: Model
    information: Any  # with a first axis over paths if `num_paths`
    sampling: Sampling
    tick: Callable[[], Any]  # called once for each evaluation
    num_paths: int = 0
    unlimited: bool = False
    numbers: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))  # shared with its copies

    def changed(self, **changes: Any) -> "Bench":
        return dataclasses.replace(self, **changes)

    def grown(self, growth: float) -> "Bench":
        return self.changed(sampling=self._sampling(growth))

    def fresh_seed(self) -> Any:
        return fold(self.seed, next(self.numbers))

    def _sampling(self, growth: float) -> Sampling:
        return self.sampling._replace(num_draws=max(int(growth * self.sampling.num_draws), 1))

    @functools.cached_property
    def _source(self) -> Callable[[bool], Any]:
        return functools.cache(lambda means: build_source(self.model, self.information, means, self.unlimited))

    @functools.cached_property
    def _searched(self) -> Callable[[bool], Experiment]:
        return functools.cache(
            lambda means: Experiment(fold(self.seed, 0), self._source(means), self.sampling, self.num_paths)
        )

    def points(self, weights: Weights) -> Points:
        """On the search's own draws, which are the same every time."""
        self.tick()
        scoring = Scoring.for_cost(form_of(self.model, weights.b))
        return self._searched(scoring.cross_terms).points(weights, scoring, by_truth=False)

    def measure(self, weights: Weights, growth: float = 1, whole: bool = False) -> Cost:
        """The real rule on draws that nothing else has used. Unless `whole`, only what the weights price is exact."""
        self.tick()
        form, weights = form_of(self.model, weights.b), rounded(weights)
        scoring = Scoring(form, cross_terms=whole or form != SEPARATED, resolves_errors=whole)
        experiment = Experiment(
            self.fresh_seed(), self._source(scoring.cross_terms), self._sampling(growth), self.num_paths
        )
        with quietly():
            return rounded(
                summarise(experiment.points(weights, scoring), weights, experiment.num_draws, scoring.cross_terms)
            )
