"""Live readings, one step at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import cond, is_concrete, namespace, take, to_device, to_host
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.sharding import wherever_sharded
from sjde_jax._core.types import Array, ArrayLike, Gains, Key, Scalar, Seed
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import Statistics, summariser_of
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.following import advance, begin
from sjde_jax.sequential.on_cost import NEVER, OnCost
from sjde_jax.sequential.policy import Policy
from sjde_jax.sequential.result import RunResult, warn_of
from sjde_jax.sequential.rules.base import Rule, trusts_weights
from sjde_jax.sequential.rules.sjde import stops_on_cost
from sjde_jax.sequential.running import as_one_rule, as_policy, as_procedure


class StreamState(NamedTuple):
    stats: Statistics
    result: RunResult

    @property
    def choice(self) -> Array | None:
        """On a menu, the number of the option to measure next."""
        return self.result.next_choice


class Stream(NamedTuple):
    """`init() -> state` and `step(state, y, H=None) -> (state, result)`.

    On a menu, `y` is taken to be of the option `state.choice`, unless `choice=` or `H` names another.
    """

    init: Callable[..., StreamState]
    step: Callable[..., tuple[StreamState, RunResult]]


def stream(
    key: Key,
    model: Model,
    weights: Weights,
    alpha: Scalar | None,
    *,
    num_draws: int | None = None,
    confidence: float | None = None,
    table: CostTable | None = None,
    rule: Rule | None = None,
) -> Stream:
    """`run` for live data, as an init/step pair that works under `lax.scan`. Once stopped, the result stays as it is.

    `init` takes the arguments of `model.init`.

    Raises:
        InputError: if the weights or the rule do not fit the model. `step` raises it for a reading that does not.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[-1.0], [1.0]], covs=0.1)
        >>> init, step = sj.stream(jax.random.key(0), model, sj.Weights(a=[1, 1]), alpha=0.2)
        >>> state = init()
        >>> for y in [0.7, 1.4, 0.2, 1.1]:
        ...     state, result = step(state, y, 1.0)
        >>> result.status, int(result.time), int(result.decision)
        ('stopped', 2, 1)
    """
    return stream_rule(as_seed(key), model, weights, alpha, as_one_rule(rule, num_draws, confidence, table))


def stream_rule(
    seed: Seed, model: Model, weights: Weights, alpha: Scalar | None, rule: Rule, example: Gains = None
) -> Stream:
    """An `example` of one step's H serves where `init` is given none."""
    procedure = as_procedure(seed, model, weights, alpha, rule, model.max_steps)
    on_cost = OnCost.of(procedure) if stops_on_cost(rule) else None

    def init(*examples: ArrayLike | None) -> StreamState:
        known = procedure.policy.example if procedure.policy else example
        needs_example = traits_of(model).keeps_steps and known is not None and (procedure.policy or not examples)
        stats = model.init(*([known] if needs_example else examples))
        result = begin(procedure, stats if traits_of(model).keeps_steps else None)
        return StreamState(stats, _shown(result if on_cost is None else on_cost.reported(result, (np.inf, 0.0))))

    def step(
        state: StreamState, y: ArrayLike, H: ArrayLike | None = None, *, choice: ArrayLike | None = None
    ) -> tuple[StreamState, RunResult]:
        last = state.result
        if is_concrete(last.stopped) and last.stopped:
            return state, last
        if policy := as_policy(procedure.rule, choice):
            number = _number_of(model, policy, last, H, choice)
            H = take(policy.menu.options, number)
        summariser, (y, H) = summariser_of(model), shapes_of(model).as_step(y, H)
        summariser.check(state.stats)
        if on_cost is None:
            result = _shown(advance(procedure, last, y, number if policy else H, None))
            stats = summariser.in_step_with(result._memory.of_filter, state.stats, y, H)
        else:  # the cost is needed before the step
            stats = summariser.after(state.stats, y, H)
            result = wherever_sharded(_advance_on_cost, on_cost, last, stats, y, H)
        if is_concrete(result, last) and (result.stopped or result.status == "invalid"):
            summariser.review(stats)
            warn_of(result, trusts_weights(rule))
        elif is_concrete(result) and result.noise_level is not None and np.isnan(result.noise_level):
            summariser.review(stats)
        return StreamState(stats, result), result

    return Stream(init, step)


def _number_of(model: Model, policy: Policy, last: RunResult, H: Gains, choice: ArrayLike | None) -> Array:
    """Of the option that a step has measured."""
    if H is not None:
        return policy.numbers_of(shapes_of(model).as_H("H", H)[None])[0]
    return to_host(last.next_choice) if choice is None else policy.as_numbers("choice", choice, ())


def _advance_on_cost(on_cost: OnCost, last: RunResult, stats: Statistics, y: Array, H: Gains) -> RunResult:
    def fresh() -> RunResult:
        cost = on_cost.cost(stats)
        stop_time = namespace(cost).where(on_cost.criterion.passes(cost, on_cost.procedure.alpha), 0, NEVER)
        return _shown(on_cost.reported(advance(on_cost.procedure, last, y, H, stop_time), cost))

    return cond(last.stopped, lambda: last, fresh)


def _shown(result: RunResult) -> RunResult:
    """With JAX's arrays in its fields. Its memory keeps the double precision that it has outside `jit`."""
    return replace(to_device(replace(result, _memory=())), _memory=result._memory)
