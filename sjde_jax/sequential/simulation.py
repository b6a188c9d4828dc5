"""What a procedure really does, over many trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import BelowFloorError, InputError
from sjde_jax.models.base import Model, check_model
from sjde_jax.rule.weights import Weights, check_problem, is_separated
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design, search_path
from sjde_jax.sequential.procedure import is_below_floor, quick_floor, warn_if_errors_are_cheaper
from sjde_jax.sequential.rules import SJDE, Rule
from sjde_jax.sequential.study import Study, Tally
from sjde_jax.sequential.trials import Setup, Trials, run_trials

MAX_LEVELS = 256
_search_path = jax.jit(search_path)


def simulate(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    design: Any = None,
    num_trials: int = 10_000,
    max_time: int = 1000,
    *,
    rule: Rule | None = None,
    truth: Model | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Study:
    """Runs whole trials from x and y and scores what happens. Memory does not grow with the trials.

    A trial draws one path H_1, H_2, ... and, on it, one x and its readings under each hypothesis. The same key gives
    the same trials for every alpha and rule.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: one or several. None for a rule that needs none.
        design: one H for every step; a JAX function (key, num_steps) -> H_1..H_num_steps; or None if there is no H.
        num_trials: trials per hypothesis.
        max_time: a trial that has not stopped by then decides there, and counts in `truncated_share`.
        rule: `SJDE()` by default, or one of `sj.baselines`.
        truth: the model that makes the data, if it is not the one that the rule assumes.
        mesh: devices to share the trials; see `device_mesh`.
        progress: whether long work shows a progress bar.

    Raises:
        BelowFloorError: at once, if no amount of data brings the cost down to an alpha.
    """
    return observe_trials(key, model, weights, alpha, design, num_trials, max_time, rule, truth, mesh, progress)


def observe_trials(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    design: Any,
    num_trials: int,
    max_time: int,
    rule: Rule | None,
    truth: Model | None,
    mesh: Mesh | None,
    progress: bool,
    observer: Callable[[Trials], None] = lambda trials: None,
) -> Study:
    """`simulate`, showing each block of trials to `observer`."""
    check_problem(model, weights)
    if not checks.is_concrete(key, model, weights, alpha):
        raise InputError(
            "simulate cannot be traced. Call it outside jit, vmap and grad; it takes several alphas itself."
        )
    rule = SJDE() if rule is None else rule
    checks.as_instance("rule", rule, Rule, "sj.SJDE() or a rule from sj.baselines")
    num_trials, design = checks.as_count("num_trials", num_trials, most=2**30), Design.of(design, model, max_time)
    alphas = None if alpha is None else as_levels("alpha", alpha)
    levels = rule._levels(model, alphas)
    is_single = levels.ndim == (1 if rule._reads_data else 0)
    levels = levels[None] if is_single else levels
    setup = _set_up(checks.as_key(key), model, _as_truth(truth, model), weights, rule, design, levels)
    tally, cheaper = Tally(jax.device_get(weights), len(levels), design.max_time), np.zeros(model.num_hypotheses, bool)
    for trials in run_trials(setup, num_trials, as_mesh(mesh), progress):
        tally.add(trials)
        observer(trials)
        cheaper |= (trials.prefers_error.mean(0) > 0.5).any(0)
    if type(rule)._decide is Rule._decide:
        warn_if_errors_are_cheaper(cheaper)
    study = tally.study(np.broadcast_to(np.nan if alphas is None else alphas, len(levels)), num_trials)
    return jax.tree.map(lambda x: x[0], study) if is_single else study


class StoppingTime(NamedTuple):
    """`time` is `max_time` where alpha is not `reached` by then."""

    time: np.ndarray
    reached: np.ndarray


def stopping_time(
    key: Array,
    model: Model,
    weights: Weights,
    alpha: Any,
    design: Any = None,
    max_time: int = 1000,
    *,
    rule: SJDE | None = None,
) -> StoppingTime:
    """The stopping time of a known design, found offline before any data. Arguments are as for `simulate`."""
    check_problem(model, weights)
    key, alphas, known = checks.as_key(key), as_levels("alpha", alpha), Design.of(design, model, max_time)
    rule = SJDE() if rule is None else rule
    checks.as_instance("rule", rule, SJDE, "a rule that stops on the cost, such as sj.SJDE() or sj.baselines.ML()")
    if known.known is None:
        raise InputError("design is random, so the stopping time is too. Use sj.simulate for its distribution.")
    refuse_below_floor(key, model, weights, known, alphas)
    found = first_times(key, rule._criterion(model, weights, known), known, alphas.reshape(-1))
    return StoppingTime(*(np.asarray(x).reshape(alphas.shape) for x in found))


def as_levels(name: str, value: Any) -> np.ndarray:
    levels = checks.non_negative(name, checks.as_numbers(name, value))
    if levels.ndim > 1 or not 1 <= levels.size <= MAX_LEVELS:
        raise InputError(f"{name} has shape {levels.shape}. Give one number, or a list of up to {MAX_LEVELS}.")
    return levels


def _as_truth(truth: Model | None, model: Model) -> Model:
    if truth is None:
        return model
    check_model(truth, "truth")
    sizes = [(one.num_hypotheses, one.num_params) for one in (truth, model)]
    if sizes[0] != sizes[1]:
        raise InputError(f"truth has (hypotheses, parameters) = {sizes[0]}, but model has {sizes[1]}. Make them equal.")
    return truth


def _set_up(key: Array, model: Model, truth: Model, weights: Weights, rule: Rule, design: Design, levels: Any) -> Setup:
    trials_key, pilot_key = jax.random.split(key)
    criterion = rule._criterion(model, weights, design)
    if criterion is None:
        wanted = np.full(len(levels), design.max_time) if rule._reads_data else levels
        times, reached = jnp.asarray(np.minimum(wanted, design.max_time), jnp.int32), wanted <= design.max_time
    else:
        refuse_below_floor(pilot_key, model, weights, design, levels)
        times, reached = first_times(pilot_key, criterion, design, levels)
    criterion = criterion if design.known is None else None
    levels, separated = checks.to_device(levels), is_separated(model, weights)
    return Setup(trials_key, model, truth, weights, rule, design, levels, criterion, times, reached, separated)


def first_times(key: Array, criterion: Criterion, design: Design, alphas: Any) -> tuple[Array, Array]:
    """The stopping times on one path: all there is to know for a known design, and a first guess for a random one."""
    times, reached = _search_path(key, criterion, design, checks.to_device(alphas), jnp.full(len(alphas), 8, jnp.int32))
    if not criterion.model._is_exact:
        information = design.path(key, criterion.model).information(criterion.model, jnp.abs(times).max())
        criterion.model._review_cost(key, information, jnp.where(times.min() < 0, jnp.nan, 0))
    return times, reached


def refuse_below_floor(key: Array, model: Model, weights: Weights, design: Design, alphas: np.ndarray) -> None:
    floor = quick_floor(key, model, weights, design.span(model))
    if is_below_floor(alphas.min(), floor):
        raise BelowFloorError(
            f"alpha = {alphas.min():g} is below the cost floor, {floor[0]:.4g} ± {floor[1]:.1g}, which unlimited data "
            "would leave. Raise alpha above the floor.",
            float(floor[0]),
        )
