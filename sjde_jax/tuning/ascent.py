"""Gradient ascent on the dual problem, compiled as one loop.

Each bound has a multiplier w_k = exp(θ_k), and the weights are the sum of the bounds' directions times them. All
goals share the objective

    φ(C(base + weights)) - sum_k w_k + sum_k barrier_k θ_k.

With φ = log and a faint barrier its maximiser is that of s = C / sum_k w_k. With φ the identity it is the Lagrangian
dual of minimising the cost `base`; there the barrier leaves bound k a slack of barrier_k / w_k.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sjde_jax._core.pytree import Opaque
from sjde_jax.rule.weights import Weights, combined_cost
from sjde_jax.tuning.experiment import Experiment
from sjde_jax.tuning.targets import Directions

_MAX_LOG_MULTIPLIER = 30.0
_STALLED_STEPS = 3
DEFAULT_STEPS = 100
DEFAULT_OPTIMIZER = Opaque(
    optax.lbfgs(memory_size=16, linesearch=optax.scale_by_zoom_linesearch(8, initial_guess_strategy="one"))
)


class Goal(NamedTuple):
    directions: Directions
    base: Weights
    use_log: Any
    barrier: Any
    tolerance: Any

    def weights(self, log_multipliers: Array) -> Weights:
        return jax.tree.map(jnp.add, self.base, self.directions.weights(multipliers(log_multipliers)))


class Ascent(NamedTuple):
    """Row n of the arrays is the state after n steps; rows past `steps` are unused."""

    steps: Any
    evaluations: Any
    best: Any  # log multipliers
    log_multipliers: Any
    objective: Any
    residual: Any


def multipliers(log_multipliers: Array) -> Array:
    return jnp.exp(jnp.clip(log_multipliers, -_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER))


@functools.partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def ascend(experiment: Experiment, goal: Goal, start: Array, optimizer: Opaque, max_steps: int) -> Ascent:
    points_of, method = experiment.for_search(), optax.with_extra_args_support(optimizer.value)

    def loss(theta: Array) -> Array:
        weights = goal.weights(theta)
        cost = combined_cost(weights, *points_of(weights)).mean()
        gain = jnp.where(goal.use_log, jnp.log(jnp.maximum(cost, 1e-30)), cost)
        return multipliers(theta).sum() - gain - (goal.barrier * jnp.minimum(theta, _MAX_LOG_MULTIPLIER)).sum()

    # A line search ends on the next point, so its value and gradient are there to reuse.
    searches = optax.tree.get(method.init(start), "num_linesearch_steps") is not None
    reuses = searches and optax.tree.get(method.init(start), "grad") is not None

    def step(state: Any) -> Any:
        theta, method_state, record, stalled, _ = state
        if reuses:
            value, slope = optax.value_and_grad_from_state(loss)(theta, state=method_state)
        else:
            value, slope = jax.value_and_grad(loss)(theta)
        # The worst violation of a bound, or the largest weight spent on a slack one, both relative.
        w = multipliers(theta)
        residual = jnp.maximum((-slope / w).max(), jnp.abs(slope).max() / w.sum())
        so_far = record.objective.max()
        stalled = jnp.where(-value > so_far + 1e-7 * (w.sum() + jnp.abs(value)), 0, stalled + 1)
        converged = ~(residual > goal.tolerance)
        done = converged | (record.steps == max_steps) | (searches & (stalled >= _STALLED_STEPS))

        def move() -> tuple[Array, Any, Array]:
            updates, moved = method.update(slope, method_state, theta, value=value, grad=slope, value_fn=loss)
            tried = optax.tree.get(moved, "num_linesearch_steps") if searches else 0
            return theta + updates, moved, jnp.asarray(tried, jnp.int32)

        next_theta, method_state, tried = lax.cond(done, lambda: (theta, method_state, jnp.int32(0)), move)
        record = Ascent(
            steps=record.steps + ~done,
            evaluations=record.evaluations + tried + ((record.steps == 0) | (not reuses)),
            best=jnp.where((converged & jnp.isfinite(value)) | (-value >= so_far), theta, record.best),
            log_multipliers=record.log_multipliers.at[record.steps].set(theta),
            objective=record.objective.at[record.steps].set(-value),
            residual=record.residual.at[record.steps].set(residual),
        )
        return next_theta, method_state, record, stalled, done

    blank = jnp.full(max_steps + 1, -jnp.inf, start.dtype)
    record = Ascent(
        jnp.int32(0), jnp.int32(0), start, jnp.zeros((max_steps + 1, len(start)), start.dtype), blank, blank
    )
    state = (start, method.init(start), record, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state[-1], step, state)[2]
