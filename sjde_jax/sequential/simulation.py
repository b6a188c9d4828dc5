"""What a procedure really does, over many trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.seeds import as_seed, fold
from sjde_jax.decision.weights import Weights, check_problem, form_of
from sjde_jax.models.base import Model, check_model
from sjde_jax.sequential.blocks import Simulation
from sjde_jax.sequential.criterion import refuse_below_floor
from sjde_jax.sequential.design import MAX_TIME, Design
from sjde_jax.sequential.procedure import warn_if_errors_are_cheaper
from sjde_jax.sequential.rules.base import Rule, as_levels, as_rule
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.study import Study, Tally
from sjde_jax.sequential.trials import Trials
from sjde_jax.sequential.watch import Procedure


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

    A trial draws one path H_1, H_2, ... and, on it, one x and its data under each hypothesis. The same key gives the
    same paths and the same x for every alpha and rule.

    Args:
        key, model, weights: as for `optimal_cost`.
        alpha: one or several. None for a rule that needs none.
        design: one H for every step; H_1..H_T stacked, for a Gaussian model; a JAX function (key, num_steps) ->
            H_1..H_num_steps; or None if there is no H.
        num_trials: trials per hypothesis.
        max_time: a trial that has not stopped by then decides there, and counts in `truncated_share`.
        rule: `SJDE()` by default, or any other `Rule`.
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
    time_weights: Any = None,
) -> Study:
    """`simulate`, showing each block of trials to `observer`."""
    check_problem(model, weights)
    if not checks.is_concrete(key, model, weights, alpha):
        raise InputError(
            "simulate cannot be traced. Call it outside jit, vmap and grad; it takes several alphas itself."
        )
    rule, alphas = as_rule(SJDE() if rule is None else rule), None if alpha is None else as_levels("alpha", alpha)
    num_trials, levels = checks.as_count("num_trials", num_trials, most=2**30), rule._levels(model, alphas)
    max_time = min(checks.as_count("max_time", max_time, most=MAX_TIME), int(rule._schedule.max_time))
    paths, procedure = Design.of(design, model, max_time), Procedure(model, weights, rule, form_of(model, weights.b))
    true = None if truth is None else (_as_truth(truth, model), Design.of(design, truth, max_time))
    simulation = Simulation(as_seed(key), procedure, paths, np.atleast_1d(levels).astype(float), true, as_mesh(mesh))
    tally, cheaper = Tally(weights, levels.size, paths.max_time, time_weights), np.zeros(())
    with progress_bar(num_trials, "trials", progress) as bar:
        for trials in simulation.trials(num_trials):
            tally.add(trials)
            observer(trials)
            cheaper = cheaper + trials.prefers_error.sum(0)
            bar.update(len(trials.time))
    if rule._trusts_weights:
        warn_if_errors_are_cheaper((cheaper > num_trials / 2).any(0))
    study = tally.study(np.broadcast_to(np.nan if alphas is None else alphas, levels.size), num_trials)
    return study if levels.ndim else jax.tree.map(lambda x: x[0], study)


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
    seed, alphas, known = fold(as_seed(key), 1), as_levels("alpha", alpha), Design.of(design, model, max_time)
    rule = SJDE() if rule is None else rule
    checks.as_instance("rule", rule, SJDE, "a rule that stops on the cost, such as sj.SJDE() or sj.baselines.ML()")
    if known.is_random:
        raise InputError("design is random, so the stopping time is too. Use sj.simulate for its distribution.")
    refuse_below_floor(seed, model, weights, known, alphas)
    criterion = rule._criterion(model, weights, known)
    found = zip(*(criterion.known_time(seed, known, level) for level in alphas.flat), strict=True)
    return StoppingTime(*(np.reshape(x, alphas.shape) for x in found))


def _as_truth(truth: Model, model: Model) -> Model:
    check_model(truth, "truth")
    sizes = [(one.num_hypotheses, one.num_params) for one in (truth, model)]
    if sizes[0] != sizes[1]:
        raise InputError(f"truth has (hypotheses, parameters) = {sizes[0]}, but model has {sizes[1]}. Make them equal.")
    return truth
