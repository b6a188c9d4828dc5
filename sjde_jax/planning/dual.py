"""The one search for multipliers. Python takes the steps, and a tally of draws or paths gives the dual's gradient.

Each bound has a multiplier w_k = exp(θ_k), and the weights are the sum of the bounds' directions times them. All
searches share the objective

    φ(least cost under base + weights) - sum_k w_k + sum_k barrier_k θ_k,

whose gradient in θ_k is w_k (achieved_k / bound_k - 1) + barrier_k. With φ = log and a faint barrier its maximiser is
that of the scale C / sum_k w_k. With φ the identity it is the Lagrangian dual of minimising `base`, a cost or the mean
time; there the barrier leaves bound k a slack of barrier_k / w_k.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import Points, mean_and_stderr
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.bounds import Directions
from sjde_jax.planning.results import History
from sjde_jax.planning.worst_case.figures import cost_at

DEFAULT_STEPS = 100
TOLERANCE = 5e-4  # the relative accuracy at which an ascent stops
_MAX_LOG_MULTIPLIER = 60.0
_LONGEST_STEP = 3.0
_LINE_STEPS = 8
_SUFFICIENT_FALL, _CURVATURE = 1e-4, 0.9  # Wolfe's usual constants
_STALLED_STEPS, _PROGRESS = 3, 0.8  # so many steps without the residual falling by this factor end a search
_ROUNDING = 1e-7
UNDEFINED_RATIO = 3  # stands for the ratio of a bound on a hypothesis that is never decided, so that its weight rises
_LEAST_RATIO, _MOST_RATIO = 1e-3, 1e30  # Broyden's method takes their logs
# A simulated rule's barrier leaves a slack of (least / w)^2, so that no multiplier falls below `least`: this share of
# the time, over the root of their number. Lower ones would save next to nothing, and ratios jump wildly there.
_LEAST_MULTIPLIER = 0.005
# Broyden's method trusts its linear model only so far, in logs, and keeps a flat direction from sending it away.
_MOST_EXCESS, _MOST_SURPRISE, _LEAST_SLOPE = 0.7, 0.3, 0.01
_FAR_FROM_BINDING = 0.3  # as a ratio
_DAMPINGS = np.r_[0, np.geomspace(1e-3, 1e3, 41)]
# A radius grows slowly and shrinks fast, as in Rprop. The least still moves a ratio by about its finest margin.
_WIDER, _NARROWER, _LEAST_RADIUS = 1.2, 0.5, 2e-3
_OVERSHOOT = 0.5  # of the residual; a bound that has overshot by less is not what holds the search up


class Goal(NamedTuple):
    directions: Directions
    base: Weights
    use_log: bool
    barrier: np.ndarray

    def weights(self, theta: np.ndarray) -> Weights:
        added = self.directions.weights(multipliers(theta))
        return replace(added, a=self.base.a + added.a, b=self.base.b + added.b)


def step_on_draws(points_of: Callable[[Weights], Points], goal: Goal, theta: np.ndarray) -> "Step":
    weights, w = goal.weights(theta), multipliers(theta)
    points = points_of(weights)
    cost, stderr = mean_and_stderr(cost_at(weights, points))
    stated = None if points.stated is None else points.stated.mean(0)
    shares = goal.directions.costs(points[0].mean(0), points[1].mean(0), stated)
    gain, unit = (np.log(cost + 1e-300), cost + 1e-300) if goal.use_log else (cost, 1.0)
    loss = w.sum() - gain - goal.barrier @ np.minimum(theta, _MAX_LOG_MULTIPLIER)
    noise = _ROUNDING * (w.sum() + abs(loss)) + (stderr / unit if points.tilted.any() else 0)
    return Step(theta, loss, shares / unit, goal.barrier, noise)


class Step(NamedTuple):
    """The loss is minus the objective."""

    theta: np.ndarray
    loss: float
    ratios: np.ndarray  # achieved over aimed at, for each bound
    barrier: np.ndarray | float
    noise: float  # by how much the loss may jump between neighbours
    jitter: np.ndarray | float = 0.0  # the same for each ratio
    found: Any = None  # whatever the caller wants back

    @property
    def gradient(self) -> np.ndarray:
        return multipliers(self.theta) * (1 - self.ratios) - self.barrier

    @property
    def excess(self) -> np.ndarray:
        """The log of each ratio, with the slack that the barrier leaves. It is 0 at the optimum."""
        return np.log(self.ratios + self.barrier / multipliers(self.theta))

    @property
    def violation(self) -> float:
        """Of the worst bound, relative to it."""
        return float((-self.gradient / multipliers(self.theta) - self.jitter / 2).max())

    @property
    def residual(self) -> float:
        """The violation, or the largest share of the weight that is spent on a slack bound."""
        w = multipliers(self.theta)
        return float(max(self.violation, (np.abs(self.gradient) - w * self.jitter).max() / w.sum()))


def simulated_step(
    theta: np.ndarray, ratios: np.ndarray, found: Any, jitter: np.ndarray | float = 0.0, sizes: np.ndarray | None = None
) -> Step:
    """For a rule that is only nearly optimal, so that its Lagrangian is no guide. What is `found` has a `mean_time`.

    `sizes` are the bounds' shares of their targets, where one target has several.
    """
    sizes = np.ones(len(theta)) if sizes is None else sizes
    ratios = np.nan_to_num(ratios, nan=UNDEFINED_RATIO, posinf=UNDEFINED_RATIO).clip(_LEAST_RATIO, _MOST_RATIO)
    w, least = multipliers(theta), _LEAST_MULTIPLIER * found.mean_time * sizes / sizes.sum() ** 0.5
    loss, barrier = -found.mean_time - w @ (ratios - 1), least**2 / w
    return Step(theta, loss, ratios, barrier, np.inf, jitter, found)


Evaluate = Callable[[np.ndarray], Step]
Method = Callable[[Evaluate, np.ndarray], Iterator[Step]]


class Ascent(NamedTuple):
    steps: list[Step]
    evaluations: int

    @property
    def highest(self) -> Step:
        """Where the objective is, whatever the bounds' residuals are. For a dual it gives the tightest lower bound."""
        return min(self.steps, key=lambda step: step.loss)

    @property
    def best(self) -> Step:
        least = self.highest.loss
        return min(
            (s for s in self.steps if not s.loss > least + s.noise or s.residual <= TOLERANCE), key=lambda s: s.residual
        )


def multipliers(theta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(theta, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER))


def ascend(
    evaluate: Evaluate, start: np.ndarray, method: Method, max_steps: int, tolerance: float = TOLERANCE
) -> Ascent:
    steps, evaluations = [], itertools.count()

    def counted(theta: np.ndarray) -> Step:
        next(evaluations)
        return evaluate(theta)

    for step in method(counted, start):
        steps.append(step)
        if not step.residual > tolerance or len(steps) > max_steps:
            break
    return Ascent(steps, next(evaluations))


def history_of(ascents: list[Ascent]) -> History:
    steps = [step for ascent in ascents for step in ascent.steps]
    return History(
        np.repeat(np.arange(len(ascents)), [len(ascent.steps) for ascent in ascents]),
        np.array([-step.loss for step in steps]),
        np.array([step.residual for step in steps]),
        multipliers(np.array([step.theta for step in steps])),
        sum(ascent.evaluations for ascent in ascents),
    )


class Broyden:
    """Steps by the gradient alone, within a radius, for a rule that is only nearly optimal and so has no exact value.

    It learns the Jacobian of the log ratios as it goes, and keeps it from one search to the next.
    """

    def __init__(self, jacobian: np.ndarray) -> None:
        self.jacobian, self.radius = jacobian, 1.0

    def __call__(self, evaluate: Evaluate, start: np.ndarray) -> Iterator[Step]:
        here, radii = evaluate(start), np.full(len(start), self.radius)
        while True:  # `ascend` bounds the steps
            yield here
            move = self._move(here, radii)
            there = evaluate(here.theta + move)
            self._learn(here, there)
            # Each multiplier has a radius of its own, or one whose bound is at a cliff would hold up all the others.
            before, after = here.excess, there.excess
            has_overshot = (
                (before * after < 0)
                & (move * before > 0)
                & (abs(after) > np.maximum(_PROGRESS * abs(before), _OVERSHOOT * there.residual))
            )
            narrower = np.maximum(_NARROWER * np.minimum(radii, 2 * abs(move).max()), _LEAST_RADIUS)
            radii = np.where(has_overshot, narrower, np.minimum(_WIDER * radii, 1.0))
            here = there

    def _move(self, here: Step, radii: np.ndarray) -> np.ndarray:
        """Newton's step for log(ratios + slack) = 0, damped until it fits the radii (Levenberg and Marquardt)."""
        total, unit = here.ratios + here.barrier / multipliers(here.theta), np.eye(len(here.theta))
        share = (here.ratios / total)[:, None]
        jacobian = share * self.jacobian - 2 * (1 - share) * unit
        excess = np.log(total).clip(-_MOST_EXCESS, _MOST_EXCESS)
        # A bound that is far from binding tells nothing of the Jacobian, and its multiplier just falls.
        is_near = total > _FAR_FROM_BINDING
        move, near = excess.clip(-radii, radii), np.ix_(is_near, is_near)
        for damping in _DAMPINGS:
            trial = np.linalg.solve((damping * unit / radii - jacobian)[near], excess[is_near])
            if np.all(abs(trial) <= radii[is_near]):
                move[is_near] = trial
                break
        return move

    def _learn(self, here: Step, there: Step) -> None:
        """The dual is concave, so whatever the noise says, raising multipliers must lower their ratios on the whole."""
        move, scale = there.theta - here.theta, np.sqrt(multipliers(there.theta) * there.ratios)[:, None]
        surprise = (np.log(there.ratios / here.ratios) - self.jacobian @ move).clip(-_MOST_SURPRISE, _MOST_SURPRISE)
        # A multiplier can do little to a bound whose own is far larger, however far it has moved.
        blamed = np.minimum(scale.T / scale, 1) ** 4 * move
        jacobian = self.jacobian + (surprise / (blamed @ move + np.max(here.jitter) ** 2 + 1e-12))[:, None] * blamed
        hessian = scale * jacobian / scale.T
        slopes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        self.jacobian = jacobian - (axes * np.maximum(slopes + _LEAST_SLOPE, 0)) @ axes.T / scale * scale.T


def bfgs(evaluate: Evaluate, start: np.ndarray) -> Iterator[Step]:
    """BFGS with a weak Wolfe search, which copes with the kink at a tie. Loading a library's takes longer than this."""
    here, stalled, inverse = evaluate(start), 0, np.diag(1 / multipliers(start))
    least, closest = here.loss, here.residual
    while stalled < _STALLED_STEPS:
        yield here
        direction = -inverse @ here.gradient
        direction *= min(1, _LONGEST_STEP / np.abs(direction).max())
        descent, low, high, length, there = here.gradient @ direction, 0.0, np.inf, 1.0, here
        for _ in range(_LINE_STEPS):
            trial = evaluate(here.theta + length * direction)
            along = trial.gradient @ direction
            if not trial.loss <= here.loss + _SUFFICIENT_FALL * length * descent + (
                here.noise if along < -_CURVATURE * descent else 0
            ):
                high = length
            elif there := trial:
                if along >= _CURVATURE * descent or length * np.abs(direction).max() >= _LONGEST_STEP:
                    break
                low = length
            length = 2 * low if np.isinf(high) else low + (high - low) / (2 if low else 4)
        moved, change = there.theta - here.theta, there.gradient - here.gradient
        if moved @ change > 1e-14:
            turn = np.eye(len(start)) - np.outer(moved, change) / (moved @ change)
            inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / (moved @ change)
        else:
            inverse = np.diag(1 / multipliers(there.theta))
        stalled = 0 if there.loss < least - there.noise or there.residual < _PROGRESS * closest else stalled + 1
        here, least, closest = there, min(least, there.loss), min(closest, there.residual)
    yield here
