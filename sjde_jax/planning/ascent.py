"""Gradient ascent on the dual problem. Python takes the steps, and the draws' kernel gives the value and its slope.

Each bound has a multiplier w_k = exp(θ_k), and the weights are the sum of the bounds' directions times them. All
goals share the objective

    φ(C(base + weights)) - sum_k w_k + sum_k barrier_k θ_k.

With φ = log and a faint barrier its maximiser is that of s = C / sum_k w_k. With φ the identity it is the Lagrangian
dual of minimising the cost `base`; there the barrier leaves bound k a slack of barrier_k / w_k.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax.cost.operating_point import Points, mean_and_stderr
from sjde_jax.decision.weights import Weights, combined_cost, unchecked
from sjde_jax.planning.targets import Directions

DEFAULT_STEPS = 100
TOLERANCE = 5e-4  # the relative accuracy at which an ascent stops
_MAX_LOG_MULTIPLIER = 60.0
_LONGEST_STEP = 3.0
_LINE_STEPS = 8
_STALLED_STEPS = 3


class Goal(NamedTuple):
    directions: Directions
    base: Weights
    use_log: bool
    barrier: np.ndarray

    def weights(self, theta: np.ndarray) -> Weights:
        added = self.directions.weights(multipliers(theta))
        return unchecked(self.base.a + added.a, self.base.b + added.b)


class Step(NamedTuple):
    """The loss is minus the objective."""

    theta: np.ndarray
    loss: float
    slope: np.ndarray
    noise: float  # by how much the loss may jump between neighbours, as the tilts follow the weights

    @property
    def residual(self) -> float:
        """The worst violation of a bound, or the largest weight spent on a slack one, both relative."""
        w = multipliers(self.theta)
        return float(max((-self.slope / w).max(), np.abs(self.slope).max() / w.sum()))


class Ascent(NamedTuple):
    steps: list[Step]
    evaluations: int

    @property
    def best(self) -> Step:
        least = min(step.loss for step in self.steps)
        return min(
            (s for s in self.steps if not s.loss > least + s.noise or s.residual <= TOLERANCE), key=lambda s: s.residual
        )


def multipliers(theta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(theta, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER))


def ascend(
    points_of: Callable[[Weights], Points],
    goal: Goal,
    start: np.ndarray,
    optimizer: Any,
    max_steps: int,
    tolerance: float = TOLERANCE,
) -> Ascent:
    evaluations = 0

    def evaluate(theta: np.ndarray) -> Step:
        nonlocal evaluations
        evaluations, weights, w = evaluations + 1, goal.weights(theta), multipliers(theta)
        points = points_of(weights)
        cost, stderr = mean_and_stderr(combined_cost(weights, *points[:2]))
        shares = combined_cost(goal.directions, points[0].mean(0), points[1].mean(0))  # type: ignore[arg-type]
        gain, unit = (np.log(cost + 1e-300), cost + 1e-300) if goal.use_log else (cost, 1.0)
        loss = w.sum() - gain - goal.barrier @ np.minimum(theta, _MAX_LOG_MULTIPLIER)
        noise = 1e-7 * (w.sum() + abs(loss)) + (stderr / unit if points.tilted.any() else 0)
        return Step(theta, loss, w * (1 - shares / unit) - goal.barrier, noise)

    steps = []
    for step in _quasi_newton(evaluate, start) if optimizer is None else _with_optax(evaluate, start, optimizer):
        steps.append(step)
        if not step.residual > tolerance or len(steps) > max_steps:
            break
    return Ascent(steps, evaluations)


def _quasi_newton(evaluate: Callable[[np.ndarray], Step], start: np.ndarray) -> Iterator[Step]:
    """BFGS with a weak Wolfe search, which copes with the kink at a tie. Loading a library's takes longer than this."""
    here, stalled, inverse = evaluate(start), 0, np.diag(1 / multipliers(start))
    least, closest = here.loss, here.residual
    while stalled < _STALLED_STEPS:
        yield here
        direction = -inverse @ here.slope
        direction *= min(1, _LONGEST_STEP / np.abs(direction).max())
        descent, low, high, length, there = here.slope @ direction, 0.0, np.inf, 1.0, here
        for _ in range(_LINE_STEPS):
            trial = evaluate(here.theta + length * direction)
            along = trial.slope @ direction
            if not trial.loss <= here.loss + 1e-4 * length * descent + (here.noise if along < -0.9 * descent else 0):
                high = length
            elif there := trial:
                if along >= 0.9 * descent or length * np.abs(direction).max() >= _LONGEST_STEP:
                    break
                low = length
            length = 2 * low if np.isinf(high) else low + (high - low) / (2 if low else 4)
        moved, change = there.theta - here.theta, there.slope - here.slope
        if moved @ change > 1e-14:
            turn = np.eye(len(start)) - np.outer(moved, change) / (moved @ change)
            inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / (moved @ change)
        else:
            inverse = np.diag(1 / multipliers(there.theta))
        stalled = 0 if there.loss < least - there.noise or there.residual < 0.8 * closest else stalled + 1
        here, least, closest = there, min(least, there.loss), min(closest, there.residual)
    yield here


def _with_optax(evaluate: Callable[[np.ndarray], Step], start: np.ndarray, optimizer: Any) -> Iterator[Step]:
    """A line search of the optimiser's own reaches the draws through a callback."""
    import optax

    shapes, method = rounded((np.zeros(()), start)), optax.with_extra_args_support(optimizer)

    def both(theta: Any) -> Any:
        return jax.pure_callback(
            lambda x: jax.tree.map(
                lambda v, like: np.asarray(v, like.dtype), evaluate(np.asarray(x, float))[1:3], shapes
            ),
            shapes,
            theta,
        )

    loss = jax.custom_jvp(lambda theta: both(theta)[0])
    loss.defjvp(lambda theta, change: (lambda value, slope: (value, slope @ change[0]))(*both(theta[0])))
    update = jax.jit(
        lambda slope, state, theta, value: method.update(slope, state, theta, value=value, grad=slope, value_fn=loss)
    )
    theta, state = start, method.init(rounded(start))
    for _ in range(10**6 + 1):
        yield (step := evaluate(theta))
        updates, state = update(*rounded((step.slope, state, theta, np.asarray(step.loss))))
        theta = theta + np.asarray(updates)
