"""The draws on which weights are tuned and judged: at one information, over many paths, or with unlimited data."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, Seed
from sjde_jax.cost import tilts
from sjde_jax.cost.draws import Sampling, default_draws
from sjde_jax.cost.experiment import Experiment
from sjde_jax.cost.operating_point import Cost, Points, summarise
from sjde_jax.cost.scores import Scoring
from sjde_jax.cost.shortlist import Shortlist
from sjde_jax.decision.weights import SEPARATED, Weights, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.information import source_of

_MEANS_EFFORT = 2**-5
_VERDICT = 2**31 - 1  # the seed's branch, beyond all those that are counted


@dataclasses.dataclass(frozen=True)
class Evaluator:
    seed: Seed
    model: Model
    information: Any  # with a first axis over paths if `num_paths`
    sampling: Sampling
    tick: Callable[[], Any]  # called once for each evaluation
    num_paths: int = 0
    unlimited: bool = False
    numbers: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))  # shared with its copies

    def changed(self, **changes: Any) -> "Evaluator":
        return dataclasses.replace(self, **changes)

    def grown(self, growth: float) -> "Evaluator":
        return self.changed(sampling=self._sampling(growth))

    def fresh_seed(self) -> Array:
        return fold(self.seed, next(self.numbers))

    @property
    def verdict_seed(self) -> Array:
        return fold(self.seed, _VERDICT)

    def _sampling(self, growth: float) -> Sampling:
        return self.sampling._replace(num_draws=max(int(growth * self.sampling.num_draws), 1))

    @functools.cached_property
    def _source(self) -> Callable[[bool], Any]:
        return functools.cache(
            lambda means: source_of(self.model, self.information, means=means, unlimited=self.unlimited)
        )

    @functools.cached_property
    def _searched(self) -> Callable[[bool], Experiment]:
        return functools.cache(
            lambda means: Experiment(fold(self.seed, 0), self._source(means), self.sampling, self.num_paths)
        )

    @functools.cached_property
    def _shortlist(self) -> Shortlist | None:
        if self.num_paths or not Shortlist.suits(self._source(False), self.sampling):
            return None
        return Shortlist(fold(self.seed, 0), self._source(False), self.sampling)

    def points(self, weights: Weights) -> Points:
        """On the search's own draws, which are the same every time."""
        self.tick()
        scoring = Scoring.for_cost(form_of(self.model, weights.b))
        if not weights.b.any() and self._shortlist is not None:
            means = self._shortlist.means(weights)
            if not tilts.rare_rows(means.mean(1), weights, scoring).any():
                return Points.of(means, np.zeros(len(weights.a), bool))
        return self._searched(scoring.cross_terms).points(weights, scoring, by_truth=False)

    def experiment(self, num_draws: int, replicates: int, means: bool) -> Experiment:
        """Draws that nothing else has used."""
        sampling = self.sampling._replace(num_draws=num_draws, replicates=replicates)
        return Experiment(self.fresh_seed(), self._source(means), sampling, self.num_paths)

    def measure(self, weights: Weights, growth: float = 1, whole: bool = False, seed: Seed | None = None) -> Cost:
        """The real rule, by default on unused draws. Unless `whole`, only the priced figures are exact."""
        self.tick()
        form, weights = form_of(self.model, weights.b), rounded(weights)
        sampling, affordable = self._sampling(growth), default_draws(self.model, 2**30, _MEANS_EFFORT)
        measured = functools.partial(self._measured, self.fresh_seed() if seed is None else seed, weights)
        if not (whole and form == SEPARATED and sampling.num_draws > affordable):
            return measured(sampling, Scoring(form, whole or form != SEPARATED, resolves_errors=whole))
        # The posterior means cost a large model most of its time, and these weights price nothing that needs them.
        priced = measured(sampling, Scoring(form, cross_terms=False))
        rest = measured(sampling._replace(num_draws=affordable), Scoring(form, resolves_errors=False))
        return jax.tree.map(lambda x, y: np.where(np.isnan(x), y, x), priced, replace(rest, num_draws=priced.num_draws))

    def _measured(self, seed: Seed, weights: Weights, sampling: Sampling, scoring: Scoring) -> Cost:
        experiment = Experiment(seed, self._source(scoring.cross_terms), sampling, self.num_paths)
        with quietly():
            points = experiment.points(weights, scoring)
            return rounded(summarise(points, weights, experiment.num_draws, scoring.cross_terms))
