"""The draws on which weights are tuned and judged: at one information, over many paths, or with unlimited data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.devices import lanes_in_budget, map_in_batches
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.estimate import rule_points, summarise
from sjde_jax.cost.kernel import Points, draws_used, hard_terms
from sjde_jax.cost.operating_point import Cost
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Source
from sjde_jax.rule.weights import Weights


@pytree
class Experiment:
    key: Array
    model: Model
    information: Any  # with a first axis over paths if `num_paths`
    sampling: Sampling = static()
    separated: bool = static()  # whether all weights tried will be
    num_paths: int = static(default=0)
    unlimited: bool = static(default=False)

    def afresh(self, number: int, **changes: Any) -> "Experiment":
        """The same experiment on independent draws."""
        return replace(self, key=jax.random.fold_in(self.key, number), **changes)

    def _source(self, information: Any) -> Source:
        return self.model._limit_source(information) if self.unlimited else self.model._source(information)

    def _over_paths(self, function: Callable[[Array, Any], Any], items: Any) -> Any:
        """`function` for each path, with results joined along their first axis."""
        if not self.num_paths:
            return function(self.key, items)
        model, keys = self.model, jax.random.split(self.key, self.num_paths)
        batch = lanes_in_budget(16 * self.sampling.num_draws * model.num_hypotheses * (model.num_params + 1))
        results = map_in_batches(lambda pair: function(*pair), (keys, items), batch if model._is_exact else 1)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)

    def _sources(self) -> Any:
        return jax.vmap(self._source)(self.information) if self.num_paths else self._source(self.information)

    def for_search(self) -> Callable[[Weights], Points]:
        """The operating point as a function of the weights. What does not depend on them is computed now."""
        sources = self._sources()
        if self.model._is_exact or self.unlimited:

            def points(weights: Weights, key: Array, source: Source) -> Points:
                return rule_points(key, source, weights, self.sampling, self.separated, cross_terms=False)

            return lambda weights: self._over_paths(functools.partial(points, weights), sources)
        # Sampled posteriors are costly, so they are kept. Scoring by them, not by the truth, makes C smooth.
        draws = self._over_paths(lambda key, source: source.stored(key, self.sampling.num_draws), sources)

        def stored_points(weights: Weights) -> Points:
            def terms(draw: Any) -> Points:
                return Points(*map(stack, hard_terms(draw, lax.stop_gradient(weights))))

            batch = lanes_in_budget(8 * sum(leaf[0].size for leaf in jax.tree.leaves(draws)) + 64)
            shares = map_in_batches(terms, draws, batch)
            return Points(*(len(weights.a) * part.mean(0, keepdims=True) for part in shares))

        return stored_points


@jax.jit
def measure(experiment: Experiment, weights: Weights) -> Cost:
    """The real rule's cost and whole operating point."""

    def points(key: Array, source: Source) -> Points:
        return rule_points(key, source, weights, experiment.sampling, experiment.separated)

    sources = experiment._sources()
    one = jax.tree.map(lambda x: jnp.asarray(x)[0], sources) if experiment.num_paths else sources
    draws = draws_used(one, experiment.sampling) * max(experiment.num_paths, 1)
    return summarise(experiment._over_paths(points, sources), weights, draws)
