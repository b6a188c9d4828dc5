"""The multipliers at which a boundary just meets its bounds. They are in steps: what each bound costs in time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.devices import budget_floats
from sjde_jax.decision.weights import SEPARATED, Weights, form_of
from sjde_jax.planning.readings.fitting import Training
from sjde_jax.planning.readings.walks import Course, stage_times
from sjde_jax.planning.search import Search
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.boundary import Boundary

_TRAINING_WORK = 2**31
_TRAINING_LANES = 2**14  # for each of the first few hypotheses
_ROUGH_SHARE, _ROUGH_FROM = 0.25, 2**13
_WASTE = 0.001  # the share of the time that may go on bounds that are slack
_ACCURACY = 0.002  # as a share of the time
_BAND = 0.0012  # how far inside its aim a figure is steered
_JITTER = 0.25  # of a standard error on the stored lanes: about how far refitting alone moves a figure
_MAX_STEPS = 30


class Fit(NamedTuple):
    theta: np.ndarray  # log multipliers
    weights: Weights
    rule: Boundary
    ratios: np.ndarray  # on the lanes that it was fitted to
    stderrs: np.ndarray
    mean_time: float
    losses: np.ndarray  # E_i[loss 1{d = i}]


def training_for(
    search: Search, design: Design, schedule: Schedule, time_weights: np.ndarray, typical: float, fineness: float
) -> Training:
    model, bounds = search.bench.model, search.bounds
    course = Course(model, design, stage_times(schedule, typical, fineness if model._is_exact else fineness / 6))
    prices = bounds.directions().weights(np.full(len(bounds.limits), typical))
    form, count = form_of(model, prices.b), model.num_hypotheses
    stored = count * (
        2
        + (form != SEPARATED)
        * model.num_params
        * getattr(model, "num_particles", 1) ** (getattr(model._loss, "__name__", "") != "squared_error")
    )
    lanes = min(
        _TRAINING_LANES * min(count, 4), _TRAINING_WORK / course.work(form != SEPARATED, form) / len(course.times)
    )
    lanes = min(
        max(lanes, 256 * count) if model._is_exact else search.bench.sampling.num_draws * count / 2,
        budget_floats() / 2 / stored / len(course.times),
    )
    lanes = min(lanes, design.paths_in_budget() * count) if design.is_random else lanes
    walk = course.walk(search.bench.fresh_seed(), int(lanes), form != SEPARATED)
    return Training(walk, course, form, schedule, time_weights, typical, 4 * count * prices.a.max())


class Solver:
    """Broyden's method on the log ratios of achieved to aimed values, with a barrier that lets a bound go slack."""

    def __init__(
        self,
        training: Training,
        fit: Callable[[Weights], Any],
        search: Search,
        time_weights: np.ndarray,
        typical: float,
    ) -> None:
        """It first comes near on some of the lanes."""
        self._fit, self._bounds, self._time_weights, self._tick = fit, search.bounds, time_weights, search.bench.tick
        count, self.path, self._training = len(self._bounds.limits), list[Fit](), training
        self._jacobian = -np.diag(np.where(self._bounds.are("error"), 0.8, 0.5))
        training.use_share(_ROUGH_SHARE if training.size > _ROUGH_FROM else 1)
        self.here = self.at(np.log(typical / count * np.where(self._bounds.are("error"), 1, 0.4)))
        self.solve(np.ones(count), roughness=20)
        training.use_share(1)
        self.here = self.at(self.here.theta)

    def at(self, theta: np.ndarray) -> Fit:
        self._tick()
        weights = rounded(self._bounds.directions().weights(np.exp(theta)))
        rule, outcomes = self._fit(weights)
        ratios, stderrs = self._bounds.read(cost := outcomes.cost(weights, True))
        self.path.append(
            Fit(
                theta,
                weights,
                rule,
                np.nan_to_num(ratios, nan=3).clip(1e-3, 1e30),
                np.nan_to_num(stderrs, nan=1),
                outcomes.times(self._time_weights)[2],
                cost.estimation_costs.diagonal(),
            )
        )
        return self.path[-1]

    def freeze(self) -> None:
        """From here on the regression's table is only shifted."""
        here = self.here
        gains = len(here.losses) * here.losses / here.mean_time
        self._fit = functools.partial(self._training.shifted, here.rule, here.weights, gains)
        self._jacobian = np.diag(self._jacobian.diagonal().clip(-4, -0.5))
        self.here = self.at(here.theta)

    def solve(self, aims: np.ndarray, roughness: float = 1.0, most_steps: int = _MAX_STEPS) -> Fit:
        """The fit that comes nearest to the aims, erring on the safe side."""
        best, radius, count = self.here, 1.0 if roughness > 1 else 0.2, len(aims)
        jitter, strictness = (_JITTER * best.stderrs).clip(0, 0.02), 1 if roughness > 1 else 30
        band, prices = _BAND + jitter / 4, np.maximum(np.exp(best.theta) / best.mean_time, 0.5 / count)

        def slack(fit: Fit) -> np.ndarray:
            return _WASTE * fit.mean_time / count / np.exp(fit.theta)

        def shortfall(fit: Fit) -> float:
            """Roughly the share of the time that it would take to make up for what is exceeded."""
            return float(strictness * prices @ np.maximum(np.log(fit.ratios / aims) - jitter / 2, 0))

        def miss(fit: Fit) -> float:
            wasted = np.maximum(1 - fit.ratios / aims - band - jitter, 0)
            return shortfall(fit) + float(np.exp(fit.theta) / fit.mean_time @ wasted)

        def rank(fit: Fit) -> float:
            return miss(fit) if roughness > 1 else shortfall(fit) + np.log(fit.mean_time)

        for _ in range(most_steps):
            old = self.here
            if min(miss(best), miss(old)) <= roughness * _ACCURACY + _WASTE or radius < 2e-3:
                break
            relative = old.ratios / aims / (1 - band)
            share = (relative / (relative + slack(old)))[:, None]
            jacobian = share * self._jacobian - np.diag(1 - share[:, 0])
            residual = np.log(relative + slack(old)).clip(-0.7, 0.7)
            step = -np.linalg.solve(jacobian.T @ jacobian + 1e-3 * np.eye(count), jacobian.T @ residual)
            step = step.clip(-radius, radius)
            self.here = new = self.at(old.theta + step)
            surprise = (np.log(new.ratios / old.ratios) - self._jacobian @ step).clip(-0.3, 0.3)
            noise = (old.stderrs / old.ratios).clip(0, 0.1).max() / 4
            self._jacobian += np.outer(surprise, step) / (step @ step + noise**2)
            np.fill_diagonal(self._jacobian, self._jacobian.diagonal().clip(max=-0.02))
            radius = min(1.3 * radius, 1.0) if miss(new) < miss(old) else 0.75 * min(radius, 2 * np.abs(step).max())
            best = min(best, new, key=rank)
        self.here = best
        return best
