"""What one would use instead of SJDE. Pass any of these as `rule=` to `simulate`."""

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.bracket import Estimate, first_time
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import as_seed, fold
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Key
from sjde_jax.cost.draws import Sampling, default_draws
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.models.base import Model
from sjde_jax.sequential.criterion import FIRST_GUESS, Criterion, refuse_below_floor
from sjde_jax.sequential.designs import DrawnPaths, RandomDesign, as_design, path_seeds
from sjde_jax.sequential.rules.base import as_levels
from sjde_jax.sequential.rules.classical import GLRT, ML, SPRT
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.simulation import simulate, stopping_time

__all__ = ["GLRT", "ML", "SPRT", "FixedSample", "best_fixed_sample", "calibrate_sprt"]

_THRESHOLD_LADDER = np.concatenate([[0], np.geomspace(0.05, 200, 191)])
_PATHS_FOR_MEAN_COST = 2048


def calibrate_sprt(
    key: Key,
    model: Model,
    weights: Weights,
    cost: ArrayLike,
    design: DesignLike = None,
    num_trials: int = 10_000,
    max_time: int = 1000,
    *,
    progress: bool = True,
) -> SPRT:
    """The narrowest SPRT, symmetric about log(a_0 / a_1), whose simulated combined cost is `cost` (one or several).

    One simulation runs a ladder of thresholds on common trials. Judge the result on trials from another key.

    Raises:
        InputError: unless the model has two hypotheses, and some thresholds reach the cost.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0), sj.Weights([1, 1])
        >>> rule = sj.baselines.calibrate_sprt(jax.random.key(0), model, weights, 0.2, 1.0, num_trials=500, max_time=30)
        >>> print(rule.lower < 0 < rule.upper)
        True
    """
    check_problem(model, weights)
    wanted, a = as_levels("cost", cost), checks.positive("For the SPRT, weights.a", np.asarray(weights.a, float))
    centre = np.log(a[0] / a[1])
    ladder = SPRT(centre - _THRESHOLD_LADDER, centre + _THRESHOLD_LADDER)
    study = simulate(key, model, weights, None, design, num_trials, max_time, rule=ladder, progress=progress)
    least = np.minimum.accumulate(study.cost)
    if wanted.min() < least[-1]:
        raise InputError(
            f"cost = {wanted.min():g} is out of the SPRT's reach: the least it achieves by max_time = {max_time} is "
            f"{least[-1]:.4g}. Raise cost or max_time."
        )
    above = np.maximum((least > wanted[..., None]).sum(-1) - 1, 0)
    drop = study.cost[above] - study.cost[above + 1]
    fraction = np.clip((study.cost[above] - wanted) / np.where(drop > 0, drop, np.inf), 0, 1)
    width = _THRESHOLD_LADDER[above] + fraction * np.diff(_THRESHOLD_LADDER)[above]
    return SPRT(centre - width, centre + width)


def best_fixed_sample(
    key: Key, model: Model, weights: Weights, alpha: ArrayLike, design: DesignLike = None, max_time: int = 1000
) -> FixedSample:
    """The least fixed sample size whose optimal cost, averaged over the design's paths, is at most alpha.

    Raises:
        InputError: if alpha is not reached by `max_time`, or if the design does not fit the model.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(sj.baselines.best_fixed_sample(jax.random.key(0), model, weights, 0.6, design=1.0).time)
        3
    """
    check_problem(model, weights)
    seed, alphas, checked = as_seed(key), as_levels("alpha", alpha), as_design(design, model, max_time)
    if isinstance(checked, RandomDesign):
        refuse_below_floor(seed, model, weights, checked, alphas)
        criterion = Criterion.of(model, weights, Sampling(default_draws(model, 2**9, effort=2**-8), replicates=1))
        paths = DrawnPaths(checked, model, path_seeds(seed, 0, _PATHS_FOR_MEAN_COST))

        def mean_cost(t: Array, _: Array) -> Estimate:
            return criterion.costs(fold(paths.seeds, 1), paths.information(t))[0].mean(), np.zeros(())

        found = [first_time(mean_cost, criterion.passes, one, checked.max_time, FIRST_GUESS)[:2] for one in alphas.flat]
        times, reached = map(np.array, zip(*found, strict=True))
    else:
        times, reached = stopping_time(key, model, weights, alpha, design, max_time)
    if not reached.all():
        raise InputError(f"alpha = {alphas.min():g} is not reached by max_time = {max_time}. Raise one of them.")
    return FixedSample(times.reshape(alphas.shape))
