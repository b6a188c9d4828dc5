"""Shares a power limit among three sensors so as to take the fewest samples, by the gradient of a plan's mean time.

The result is set beside equal gains, and beside the gains that minimise C_t for the best fixed sample's weights.
"""

from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax

import sjde_jax as sj

POWER, MAX_TIME = 3.0, 80

options, key = common.options_of(common.parser(__doc__, 15, 2, "steps of the descent"))
# The first sensor sees a small, sure shift, the second a large, uncertain one, and the third next to nothing.
model = sj.IndependentGaussian(means=[[0, 0, 0], [0.6, 1.2, 0.1]], variances=[0, [0, 0.8, 0.05]])
targets = sj.Targets(error=[0.01, 0.01])


def gains(logits: jax.Array) -> jax.Array:
    return jnp.sqrt(POWER * jax.nn.softmax(logits))


def plan_for(key: jax.Array, logits: jax.Array, start: sj.Plan | None = None) -> sj.Plan:
    return sj.plan(key, model, targets, gains(logits), MAX_TIME, stop_on="readings", start=start, progress=False)


def descend(gradient_at: Callable[[jax.Array], jax.Array], steps: int) -> jax.Array:
    optimizer, logits = optax.adam(optax.linear_schedule(0.5, 0.1, steps), b1=0.5, b2=0.8), jnp.zeros(3)
    state = optimizer.init(logits)
    for _ in range(steps):
        updates, state = optimizer.update(gradient_at(logits), state)
        logits = logits + updates
    return logits


plans: list[sj.Plan] = []


def time_gradient(logits: jax.Array) -> jax.Array:
    def mean_time(logits: jax.Array) -> tuple[float, sj.Plan]:
        plan = plan_for(jax.random.fold_in(key, len(plans)), logits, plans[-1] if plans else None)
        return plan.mean_time, plan

    gradient, plan = jax.grad(mean_time, has_aux=True)(logits)
    plans.append(plan)
    return gradient


fixed = sj.plan(key, model, targets, gains(jnp.zeros(3)), MAX_TIME, progress=False)


def cost(logits: jax.Array) -> jax.Array:
    return sj.optimal_cost(key, model, fixed.weights, fixed.mean_time * gains(logits) ** 2, 2**16).value


designs = {
    "equal gains": jnp.zeros(3),
    "least C_t": descend(jax.grad(cost), 4 * options.size),
    "least mean time": descend(time_gradient, options.size),
}
plan_key, trials_key = jax.random.split(jax.random.key(options.seed + 1))
rows = []
for name, logits in designs.items():
    plan = plan_for(plan_key, logits)
    study, shares = plan.simulate(trials_key, 100_000, progress=False), np.asarray(jax.nn.softmax(logits))
    time = f"{study.mean_time:.2f} ± {study.mean_time_stderr:.2f}"
    print(f"{name}: shares {shares.round(2)}, {plan.outcome}, mean time {time}")
    row = {"design": name, "outcome": plan.outcome, "mean_time": study.mean_time, "stderr": study.mean_time_stderr}
    rows.append(row | {f"share{n}": share for n, share in enumerate(shares)})

figure, (left, right) = common.panels(2)
left.plot([float(plan.mean_time) for plan in plans], "o-", color="C2", label="descent")
for k, row in enumerate(rows):
    left.axhline(row["mean_time"], color=f"C{k}", linestyle="--", label=row["design"])
    right.bar(np.arange(3) + (k - 1) / 4, [row[f"share{n}"] for n in range(3)], 1 / 4, label=row["design"])
left.set(xlabel="step of the descent", ylabel="mean time")
right.set(xlabel="sensor", ylabel="share of the power", xticks=range(3))
left.legend()
common.save(options, "sensor_gains", figure, rows)
