"""The stopping test C_t <= alpha, and the first t that passes it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, quietly, select, take, to_host, while_loop
from sjde_jax._core.bracket import Estimate, first_passing
from sjde_jax._core.compiling import portable
from sjde_jax._core.devices import in_blocks
from sjde_jax._core.errors import BelowFloorError
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, ArrayLike, Namespace, Scalar, Seed
from sjde_jax.cost.draws import REPLICATES, Sampling, default_draws, search_effort
from sjde_jax.cost.estimate import cost_of
from sjde_jax.cost.experiment import Experiment
from sjde_jax.cost.operating_point import mean_and_stderr
from sjde_jax.cost.scores import Scoring
from sjde_jax.cost.table import CostTable, check_table, read_table
from sjde_jax.decision.weights import Weights, combined_cost, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.information import Information, limit_of, sample_law_of, source_of
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.designs import Design, DrawnPaths, KnownDesign

FIRST_GUESS = 8
_DRAWS = 2**31 - 1  # far from the numbers of paths

_table_cost = portable(lambda table, model, root: read_table_at(table, model, root))


def read_table_at(table: CostTable, model: Model, root: Array) -> Array:
    return read_table(table, sample_law_of(model).as_given(root))


@pytree
class Criterion:
    """How C_t is obtained and compared. The same seed gives the same draws at every t."""

    model: Model
    weights: Weights
    margin: Any  # standard errors added before comparing
    table: CostTable | None
    sampling: Sampling = static()
    form: str = static()
    rule_weights: Weights | None = None  # to stop on the cost of another rule than the optimal one

    @classmethod
    def of(
        cls, model: Model, weights: Weights, sampling: Sampling, confidence: float | None = None, table: Any = None
    ) -> "Criterion":
        if table is not None:
            check_table(table, model, weights)
        margin = 0.0
        if confidence is not None:
            from scipy.special import stdtrit

            margin = float(stdtrit(REPLICATES - 1, checks.as_level("confidence", confidence)))
        return cls(model, weights, margin, table, sampling, form_of(model, weights.b))

    def cost(self, seed: Seed, information: Information) -> tuple[Array, Array]:
        """C and its standard error."""
        if not (traits := traits_of(self.model)).has_cheap_draws:
            # This estimate is rough. With the model's own seed, the stop at least does not depend on the key.
            seed = np.array([_DRAWS, traits.seed], np.uint32)

        def online() -> tuple[Array, Array]:
            scoring = Scoring.for_cost(self.form)
            cost = cost_of(seed, self.model, self.weights, information, self.sampling, scoring, self.rule_weights)
            return cost.value, cost.stderr

        if self.table is None:
            return online()
        read = _table_cost(self.table, self.model, information)
        if is_concrete(read, self, seed):
            return online() if np.isnan(read[0]) else read
        # A loop that runs at most once: under vmap a `cond` would pay for the online estimate every time.
        _, found = while_loop(lambda s: s[0], lambda s: (jnp.array(False), online()), (jnp.isnan(read[0]), read), jnp)
        return select(self.table._matches(self.model, self.weights), found, (np.nan, np.nan))

    def costs(self, seeds: Seed, informations: Information) -> np.ndarray:
        """[2, paths]: `cost` for concrete paths, each with its own draws."""
        found, weights = np.full((2, len(seeds)), np.nan), to_host(self.weights)
        if self.table is not None:
            found = np.array(_table_costs(self.table, self.model, informations), float)
        if (unknown := np.flatnonzero(np.isnan(found[0]))).size:
            scoring = Scoring.for_cost(self.form)
            source = source_of(self.model, take(informations, unknown), means=scoring.cross_terms)
            experiment = Experiment(seeds[unknown], source, self.sampling, len(unknown))
            points = experiment.points(self.rule_weights or weights, scoring)
            with quietly():
                found[:, unknown] = mean_and_stderr(combined_cost(weights, *points[:2]).reshape(len(unknown), -1).T)
        return found

    def passes(self, cost: Any, alpha: Scalar) -> Any:
        return cost[0] + namespace(self.margin, cost).where(self.margin > 0, self.margin * cost[1], 0) <= alpha

    def at_best(self, information: Information, since: Scalar) -> Information:
        return sample_law_of(self.model).at_best(information, since)

    def search(
        self,
        cost_at: Callable[..., Estimate],
        alpha: Scalar,
        last: Scalar,
        guess: Scalar = FIRST_GUESS,
        xp: Namespace = np,
    ) -> tuple[Array, Array, Estimate]:
        """The first time that passes. `cost_at(t, since, is_open)` is the cost of the information `at_best`."""
        return first_passing(cost_at, self.passes, alpha, last, guess, traits_of(self.model).x_moves, xp)

    def known_time(self, seed: Seed, design: KnownDesign, alpha: float) -> tuple[Array, Array]:
        """The stopping time of a known design, and whether it comes by max_time."""

        def cost_at(t: Array, since: Array, _: Array) -> Estimate:
            return self.cost(seed, self.at_best(design.information(self.model, t), since))

        return self.search(cost_at, alpha, design.max_time)[:2]

    def path_times(self, paths: DrawnPaths, alpha: float, guess: Scalar) -> tuple[Array, Array]:
        """The same for each of a random design's paths; -1 where the cost is NaN."""

        def cost_at(t: Array, since: Array, is_open: Array) -> Estimate:
            found, chosen = np.zeros((2, len(t))), np.flatnonzero(is_open)
            information = self.at_best(paths.information(t[chosen], chosen), since[chosen])
            found[:, chosen] = self.costs(fold(paths.seeds[chosen], _DRAWS), information)
            return found[0], found[1]

        times, reached, cost = self.search(cost_at, alpha, paths.design.max_time, np.broadcast_to(guess, len(paths)))
        return np.where(np.isnan(cost[0]), -1, times), reached


def _table_costs(table: CostTable, model: Model, roots: Array) -> Array:
    chunks = in_blocks(len(roots), 1024)
    return np.concatenate(jax.device_get([_read_many(table, model, roots[chunk]) for chunk in chunks]), 1)[
        :, : len(roots)
    ]


_read_many = jax.jit(jax.vmap(read_table_at, (None, None, 0)))


def as_alpha(alpha: ArrayLike) -> Any:
    return checks.as_floats(checks.non_negative("alpha", checks.as_scalar("alpha", alpha)))


def quick_floor(
    seed: Seed, model: Model, weights: Weights, information: Information | None = None
) -> tuple[Array, Array]:
    if limit_of(model) is None:
        return np.zeros(()), np.zeros(())
    sampling, scoring = (
        Sampling(default_draws(model, 2**16, search_effort(model))),
        Scoring.for_cost(form_of(model, weights.b)),
    )
    floor = cost_of(seed, model, weights, information, sampling, scoring, unlimited=True)
    return floor.value, floor.stderr


def is_below_floor(alpha: Scalar, floor: Any) -> Array:
    return alpha < floor[0] - 3 * floor[1]


def refuse_below_floor(seed: Seed, model: Model, weights: Weights, design: Design, alphas: np.ndarray) -> None:
    floor = quick_floor(seed, model, weights, design.span(model))
    if is_below_floor(alphas.min(), floor):
        raise BelowFloorError(
            f"alpha = {alphas.min():g} is below the cost floor, {floor[0]:.4g} ± {floor[1]:.1g}, which unlimited data "
            "would leave. Raise alpha above the floor.",
            float(floor[0]),
        )
