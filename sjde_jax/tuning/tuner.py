"""Weights that meet target operating points at given information, or a proof that none do."""

from typing import Any

import numpy as np
import optax
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import Opaque
from sjde_jax.cost.draws import Sampling, as_draws, default_draws, search_effort
from sjde_jax.models.base import Model, check_model
from sjde_jax.rule.weights import Weights, check_problem, is_separated
from sjde_jax.tuning.ascent import DEFAULT_OPTIMIZER, DEFAULT_STEPS, Ascent
from sjde_jax.tuning.experiment import Experiment
from sjde_jax.tuning.results import Tuned
from sjde_jax.tuning.search import Search
from sjde_jax.tuning.targets import Bounds, Targets
from sjde_jax.tuning.verdict import is_close

_DRAWS_PER_ERROR = 100
_MOST_AUTOMATIC_DRAWS = 2**24


def tune(
    key: Array,
    model: Model,
    targets: Targets,
    information: Any,
    minimize: Weights | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    num_draws: int | None = None,
) -> Tuned:
    """Follows the gradient of C in the weights until the optimal rule meets the targets, or they prove impossible.

    Args:
        key, model, information: as for `optimal_cost`.
        targets: the bounds.
        minimize: weights of a cost to minimise within the bounds. With `Targets(error=[level, None])`,
            `Weights(a=[0, 1])` gives the Neyman-Pearson test.
        optimizer: any optax optimiser; it acts on the logs of the bounds' multipliers. L-BFGS by default.
        max_steps: per ascent; 100 by default, or 1000 with an optimiser of your own.
        num_draws: per evaluation. By default it follows the smallest error bound, and grows if the call is close.

    >>> import jax, sjde_jax as sj
    >>> model = sj.LinearGaussian(means=[[1, 1, 1], [-1, -1, -1]], covs=0.5)
    >>> sj.tune(jax.random.key(0), model, sj.Targets(error=[0.01, 0.05]), information=5).outcome
    'met'
    """
    check_model(model)
    if minimize is not None:
        check_problem(model, minimize, "minimize")
    if optimizer is not None:
        checks.as_instance("optimizer", optimizer, optax.GradientTransformation, "one such as optax.adam(0.1)")
    if max_steps is None:
        max_steps = DEFAULT_STEPS * (1 if optimizer is None else 10)
    experiment = experiment_for(key, model, targets, model._check_information(information), num_draws, minimize)
    method = DEFAULT_OPTIMIZER if optimizer is None else Opaque(optimizer)
    search = Search(targets, experiment, method, checks.as_count("max_steps", max_steps, most=10**6))
    return settle(search, minimize, may_grow=num_draws is None)


def experiment_for(
    key: Array, model: Model, targets: Targets, information: Any, num_draws: Any, minimize: Weights | None = None
) -> Experiment:
    if not checks.is_concrete(key, model, information, minimize):
        raise InputError(
            "Tuning cannot be traced. Call it outside jit, vmap and grad; for many problems, use sj.sweep."
        )
    bounds = Bounds(targets, model.num_hypotheses)
    if num_draws is None:
        rarest = bounds.limits[bounds.are("error")].min(initial=1)
        wanted = min(max(2**17, ceil_power_of_two(_DRAWS_PER_ERROR / rarest)), _MOST_AUTOMATIC_DRAWS)
        num_draws = default_draws(model, wanted, search_effort(model))
    separated = bounds.are_separated and is_separated(model, minimize or Weights(np.ones(model.num_hypotheses)))
    return Experiment(checks.as_key(key), model, information, Sampling(as_draws(num_draws, model, 0)), separated)


def settle(search: Search, minimize: Weights | None, may_grow: bool, first: Ascent | None = None) -> Tuned:
    """Concludes the search, once more with eight times the draws if the call is too close."""
    experiment = search.experiment
    tuned, best = search.conclude(minimize, first)
    if not experiment.unlimited:
        experiment.model._review_cost(experiment.key, experiment.information, tuned.achieved.value)
    draws = experiment.sampling.num_draws
    if may_grow and tuned.outcome == "undecided" and is_close(best) and draws < _MOST_AUTOMATIC_DRAWS:
        growth = 8 if experiment.model._is_exact else 4
        search.experiment = experiment.afresh(0, sampling=Sampling(growth * draws))
        tuned = search.conclude(minimize)[0]
    return tuned
