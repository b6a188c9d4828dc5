"""Shares a pilot energy budget between two primary users by gradient descent.

First it minimises the optimal cost. Then, through the smoothed operating point, it minimises a loss of its own in
both the energies and the false-alarm weight: misses, with a penalty for false alarms above a level.
"""

from collections.abc import Callable
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax

import sjde_jax as sj

BUDGET, LEVEL = 6.0, 0.05

options, key = common.options_of(common.parser(__doc__, 2**16, 2**12, "draws"))
radio = sj.radio.model(2, channel_mean=0.0, channel_var=[[2.0, 2.0], [0.7, 0.7]])


def energies(share_logit: Any) -> jax.Array:
    return jnp.repeat(BUDGET * jax.nn.sigmoid(jnp.array([1, -1]) * share_logit), 2)


def cost(parameters: jax.Array) -> sj.Cost:
    return sj.optimal_cost(key, radio, sj.radio.weights(), energies(parameters[0]), options.size)


def problem(parameters: jax.Array) -> tuple[Any, ...]:
    return radio, sj.radio.weights(jnp.exp(parameters[1]), 1.0, 0.0), energies(parameters[0])


def own_loss(parameters: jax.Array) -> jax.Array:
    false_alarm, miss = sj.smoothed_operating_point(key, *problem(parameters), 0.1, options.size).error_probs
    return miss + 500 * jnp.maximum(false_alarm - LEVEL, 0) ** 2


def descend(loss: Callable[[jax.Array], jax.Array], steps: int = 150) -> jax.Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def step(state: Any, _: None) -> tuple[Any, None]:
        updates, optimizer_state = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return (state[0] + updates, optimizer_state), None

    return jax.lax.scan(step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))), length=steps)[0][0]


for_cost, for_misses = descend(lambda parameters: cost(parameters).value), descend(own_loss)
real = sj.optimal_cost(jax.random.fold_in(key, 1), *problem(for_misses))
print(
    f"Least cost, {cost(for_cost).value:.4f}, with {jax.nn.sigmoid(for_cost[0]):.1%} of the energy on the first pilot"
)
print(f"Fewest misses with {jax.nn.sigmoid(for_misses[0]):.1%}: errors {real.error_probs} ± {real.error_probs_stderr}")

shares = np.linspace(0.1, 0.9, 17)
scanned = jax.vmap(cost)(jax.scipy.special.logit(shares)[:, None])
figure, ax = common.panels(1)
ax.errorbar(shares, scanned.value, 2 * scanned.stderr, label="scan")
ax.plot(jax.nn.sigmoid(for_cost[0]), cost(for_cost).value, "*", markersize=12, label="gradient descent")
ax.set(xlabel="share of energy on the first pilot", ylabel="optimal cost")
ax.legend()
rows = [{"share": s, "cost": c, "stderr": e} for s, c, e in zip(shares, scanned.value, scanned.stderr, strict=True)]
common.save(options, "pilot_design", figure, rows)
