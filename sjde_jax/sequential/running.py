"""A recorded array of real readings."""

import functools
import math
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, take, to_device, to_host
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.sharding import wherever_sharded
from sjde_jax._core.types import Array, ArrayLike, Gains, Key, Scalar, Seed
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.models.base import Model
from sjde_jax.models.definition import channels_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.sequential.criterion import as_alpha
from sjde_jax.sequential.following import follow, scanned
from sjde_jax.sequential.on_cost import NEVER, OnCost
from sjde_jax.sequential.policy import AS_ASKED, Policy
from sjde_jax.sequential.result import RunResult, warn_of
from sjde_jax.sequential.rules.base import Rule, as_rule, at_level, check_rule, levels_of, schedule_of, trusts_weights
from sjde_jax.sequential.rules.sjde import SJDE, stops_on_cost
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.whiteness import warn_unless_white
from sjde_jax.tables.frames import with_columns


def run(
    key: Key,
    model: Model,
    weights: Weights,
    alpha: Scalar | None,
    ys: Annotated[ArrayLike, "T M"],
    Hs: Annotated[ArrayLike, "T M N"] | None = None,
    *,
    num_draws: int | None = None,
    confidence: float | None = None,
    table: CostTable | None = None,
    rule: Rule | None = None,
) -> RunResult:
    """Stops at the first t >= 1 with C_t <= alpha, then decides and estimates. Later readings are not used.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: the combined cost to guarantee. None for a rule that needs none.
        ys: [T, M], one row per step. NaN is a missing reading.
        Hs: the H of each step, stacked, or one H for all. None for `MultiMatrixGaussian`.
        num_draws: per estimate of C_t; 2**16 by default, or fewer for a costly model.
        confidence: a level such as 0.99 stops on the upper confidence bound of C_t instead of its estimate.
        table: an offline table to read C_t from. Outside it, the online estimate is used.
        rule: any other `Rule`. The three options above then belong to it.

    Raises:
        InputError: if the readings, their H or the rule do not fit the model. Traced input gives a decision of -1.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0)
        >>> print(result.status, result.time, result.decision)
        stopped 3 1
    """
    return run_rule(as_seed(key), model, weights, alpha, as_one_rule(rule, num_draws, confidence, table), ys, Hs)


def as_one_rule(rule: Rule | None, num_draws: int | None, confidence: float | None, table: CostTable | None) -> Rule:
    if rule is not None and any(option is not None for option in (num_draws, confidence, table)):
        raise InputError(
            "num_draws, confidence and table belong to the rule. Pass them to it, as in sj.SJDE(num_draws)."
        )
    return SJDE(num_draws, confidence, table) if rule is None else as_rule(rule)


def as_procedure(
    seed: Seed, model: Model, weights: Weights, alpha: Scalar | None, rule: Rule, max_time: int
) -> Procedure:
    """For real readings, with the rule at its one setting."""
    check_problem(model, weights, may_be_stated=not stops_on_cost(rule))
    check_rule(rule, model)
    rule = to_host(rule)
    alpha = None if alpha is None or (np.ndim(alpha) and not isinstance(rule, SJDE)) else as_alpha(alpha)
    level = levels_of(rule, alpha)
    if np.ndim(level):
        raise InputError(f"The rule has {len(level)} settings, but a run takes one. Give it a single number.")
    return Procedure.of(model, weights, at_level(rule, level), max_time, seed=seed, alpha=alpha, on_real_data=True)


def run_rule(
    seed: Seed,
    model: Model,
    weights: Weights,
    alpha: Scalar | None,
    rule: Rule,
    ys: ArrayLike,
    Hs: ArrayLike | None,
    choices: ArrayLike | None = None,
    true_steps: int | None = None,
) -> RunResult:
    """After the `true_steps`, Hs is only filled in."""
    check_problem(model, weights, may_be_stated=not stops_on_cost(rule))
    ys, policy = with_columns(ys, channels_of(model)), as_policy(rule, choices)
    ys, Hs = _on_a_menu(model, policy, ys, Hs, choices) if policy else shapes_of(model).as_series(ys, Hs)
    procedure = as_procedure(seed, model, weights, alpha, rule, len(ys))
    result = wherever_sharded(functools.partial(differentiated_as, _result_of, _up_to_its_stop), procedure, ys, Hs)
    if is_concrete(result):
        ys, Hs = as_measured(model, policy, ys, result) if policy else (ys, Hs)
        summariser_of(model).review(summariser_of(model).of_record(ys, Hs, int(result.time)))
        warn_of(result, trusts_weights(rule))
        if not policy and is_concrete(model, ys, Hs):
            warn_unless_white(model, *take((ys, Hs), slice(true_steps)))
    return result


def as_policy(rule: Rule, choices: ArrayLike | None) -> Policy | None:
    if (policy := schedule_of(rule).policy) is None and choices is not None:
        raise InputError("A choice was given, but this plan has no menu. Give the step's H instead.")
    return policy


def _on_a_menu(model: Model, policy: Policy, ys: Any, Hs: Gains, choices: ArrayLike | None) -> tuple[Array, Array]:
    """The readings, and the options' numbers."""
    if Hs is not None:
        ys, Hs = shapes_of(model).as_series(ys, Hs)
        return ys, policy.numbers_of(Hs)
    ys, options = checks.as_numbers("ys", ys, allow_complex=True, allow_nan=True), to_host(policy.menu.options)
    shape, steps = shapes_of(model).reading(policy.example).shape, len(ys) if ys.ndim else 1
    numbers = policy.as_numbers("choices", np.full(steps, AS_ASKED) if choices is None else choices, (steps,))
    if ys.ndim > 1 and ys.shape[1] == len(options) > 1 and ys.size == steps * len(options) * math.prod(shape):
        every_option = np.concatenate([options] * steps or [options[:0]])
        checked = shapes_of(model).as_series(ys.reshape(-1, *shape), every_option)[0]
        return checked.reshape(steps, len(options), *shape), numbers
    largest = options[abs(options).reshape(len(options), -1).sum(1).argmax()]  # under which any count can happen
    return shapes_of(model).as_series(ys, np.broadcast_to(largest, (steps, *largest.shape)))[0], numbers


def as_measured(model: Model, policy: Policy, ys: Array, result: RunResult) -> tuple[Array, Gains]:
    """The steps that a run has used, checked against the options that they turned out to be of."""
    choices, ys = np.asarray(result.choices)[: int(result.time)], np.asarray(ys)[: int(result.time)]
    ys = ys[np.arange(len(choices)), choices] if ys.ndim > 1 + policy.reading_ndim else ys
    return shapes_of(model).as_series(ys, to_host(policy.menu.options)[choices])


def _result_of(procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    if stops_on_cost(procedure.rule):
        on_cost = OnCost.of(procedure)
        stop_time, cost = on_cost.search(ys, Hs)
        result = on_cost.reported(follow(procedure, ys, Hs, stop_time), cost)
    else:
        result = follow(procedure, ys, Hs, None)
    return to_device(replace(result, _memory=()))


def _up_to_its_stop(result: RunResult, procedure: Procedure, ys: Array, Hs: Gains) -> RunResult:
    """The same result with its time held fixed, by a loop that `grad` accepts."""
    is_on_cost = stops_on_cost(procedure.rule)
    found = scanned(procedure, ys, Hs, result.time, NEVER if is_on_cost else None)
    if not is_on_cost:
        return replace(result, estimate=found.estimate, cost=found.cost)
    on_cost = OnCost.of(procedure)
    cost = on_cost.cost(summariser_of(procedure.model).of_record(ys, Hs, result.time))
    return on_cost.reported(replace(result, estimate=found.estimate), cost)
