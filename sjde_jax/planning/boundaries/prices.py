"""What each bound costs: the samples that loosening it would save.

For the best rule these are its multipliers. A fitted rule's are only near them, so they are measured: as each
multiplier moves, on common paths, the time that the rule spends must be worth the losses that it saves.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.display import Table, Tabular, plus_minus
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Seed
from sjde_jax.cost.operating_point import Cost, mean_and_stderr
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries.setting import NUMPY_WORK
from sjde_jax.planning.boundaries.shifting import shifted
from sjde_jax.planning.bounds import Bounds
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.reports import BY_POSTERIOR
from sjde_jax.sequential.rules.base import look_times
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.trials import Simulation, size_of

# In log multipliers, by whether draws are cheap. A wide difference spans whole steps, but few paths need one.
_STEPS = {True: 0.07, False: 0.5}
_SPREAD = 0.25  # of the prices around a common multiple of the multipliers, where the paths cannot tell them apart
_SHARED_DIRECTIONS = 4  # more than so many share their paths' work
_PATHS, _LEAST_PATHS, _WORK = 2**19, 2**12, 2**32  # the work is floats over all steps
_LOOSENING = 0.01


@pytree
class Prices(Tabular):
    """What each bound of a plan costs, in the order of `plan.table()`.

    Attributes:
        names: of the bounds.
        targets: the bounds themselves.
        values, stderrs: the samples saved for each unit by which a bound is loosened, at the margin.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 1.0, 20, stop_on="readings")
        >>> prices = plan.prices(jax.random.key(0))
        >>> print(*prices.names, prices.values.round())
        error[0] error[1] [13. 13.]
    """

    names: tuple[str, ...] = static()
    targets: np.ndarray
    values: np.ndarray
    stderrs: np.ndarray

    def _tables(self) -> list[Table]:
        rows = [
            [name, f"{target:.4g}", plus_minus(_LOOSENING * target * value, _LOOSENING * target * stderr)]
            for name, target, value, stderr in zip(self.names, self.targets, self.values, self.stderrs, strict=True)
        ]
        return [[["bound", "target", f"samples saved by {_LOOSENING:.0%} more"], *rows]]


class Fitted(NamedTuple):
    """A plan that stops on the readings, on the host."""

    model: Model
    weights: Weights
    rule: Any  # a Boundary, or a SumBoundary if the plan is exact
    design: Design
    bounds: Bounds
    achieved: Cost
    mean_time: float
    mesh: Mesh | None
    time_weights: np.ndarray
    gap: float  # of the mean time over the dual, as a share of it

    @property
    def procedure(self) -> Procedure:
        return Procedure.of(self.model, self.weights, self.rule, self.design.max_time)

    def work_per_path(self) -> float:
        return self.mean_time * size_of(self.procedure, self.design, 0).working

    def trials(self) -> int:
        """Enough for a few percent, or for a costly model as many as its verdict had."""
        if not traits_of(self.model).has_cheap_draws:
            return self.achieved.num_draws
        return int(np.clip(_WORK / self.work_per_path(), _LEAST_PATHS, _PATHS)) // self.model.num_hypotheses


class Multipliers(NamedTuple):
    """In steps, for each bound."""

    values: np.ndarray
    covariance: np.ndarray

    @property
    def relative_error(self) -> float:
        """Of their sum."""
        return float(self.covariance.sum() ** 0.5 / (self.values.sum() or 1))


@quietly()
def measured_multipliers(seed: Seed, fitted: Fitted, trials: int) -> Multipliers:
    own = np.maximum(list(fitted.bounds.multipliers_in(fitted.weights).values()), 0)
    is_cheap, count = traits_of(fitted.model).has_cheap_draws, len(own)
    directions = _STEPS[is_cheap] * (np.eye(count) if is_cheap else np.ones((1, count)))
    trials = int(trials * min(1, _SHARED_DIRECTIONS / len(directions)))
    if fitted.mean_time <= fitted.rule.times[0]:  # no bound could be loosened so as to stop sooner
        return Multipliers(0 * own, np.zeros((count, count)))
    spent, saved = _trades(seed, fitted, own, directions, trials)
    if not spent.any():  # no path stopped otherwise, so the rule's own multipliers are unchecked
        return Multipliers(own, np.outer(own, own))
    # Least squares for the factors on the rule's own multipliers, drawn towards a common one.
    common = spent.mean(0).sum() / saved.mean(0).sum()
    noise = np.hypot(mean_and_stderr(spent - common * saved.sum(-1))[1], 1 / trials)
    slopes, times = saved.mean(0) / noise[:, None], spent.mean(0) / noise
    covariance = np.linalg.inv(slopes.T @ slopes + (np.eye(count) - 1 / count) / (_SPREAD * common) ** 2)
    return Multipliers(own * np.maximum(covariance @ slopes.T @ times, 0), covariance * np.outer(own, own))


def _trades(
    seed: Seed, fitted: Fitted, own: np.ndarray, directions: np.ndarray, trials: int
) -> tuple[np.ndarray, np.ndarray]:
    """Replicates of the time spent along each direction, and of the fall in each bound's cost [..., bounds]."""
    rule, weights, bounds = fitted.rule, fitted.weights, fitted.bounds.directions()
    work = 2 * len(directions) * trials * len(weights.a) * fitted.work_per_path()
    epochs = look_times(rule, fitted.design.max_time, True)
    simulation = Simulation(fitted.procedure, fitted.design, epochs, mesh=fitted.mesh, is_small=work < NUMPY_WORK)

    def figures(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = rounded(bounds.weights(own * np.exp(change)))
        moved = replace(rule, error_weights=new.a)
        if traits_of(fitted.model).has_cheap_draws:
            moved = shifted(rule, weights, new)
        job = simulation.job_for(seed, BY_POSTERIOR, rule=moved, weights=new)
        tally = simulation.tally(job, trials, lambda _: None)
        costs = own * bounds.costs(*(x[:, None] for x in tally.points()[:2]))
        return tally.replicates("time").sum(-1) @ rule.time_weights, costs

    spent, saved = [], []
    for direction in directions:
        (less_time, high), (more_time, low) = figures(-direction), figures(direction)
        # A cost falls as a power of the multipliers, so its difference is taken in logs.
        half = np.log(high.sum() / low.sum()) / 2
        spent.append(more_time - less_time)
        saved.append((high - low) * (half / np.sinh(half) if half else 1))
    return np.stack(spent, 1), np.stack(saved, 1)


def prices_of(fitted: Fitted, multipliers: Multipliers) -> Prices:
    bounds, errors = fitted.bounds, fitted.achieved.error_probs
    # A conditional bound is on the loss of the right decisions only.
    right = np.array([1 - errors[bound.truth] if bound.figure == "mse_if_correct" else 1 for bound in bounds])
    values, stderrs = multipliers.values, multipliers.covariance.diagonal() ** 0.5
    return Prices(tuple(bounds.names), bounds.limits, values * right / bounds.limits, stderrs * right / bounds.limits)
