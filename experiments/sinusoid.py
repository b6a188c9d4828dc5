"""From a model of one's own to a tuned procedure: a sinusoid of unknown amplitude and phase in heavy-tailed noise.

It then moves eight sampling times down the slope of the cost. It needs NumPyro.
"""

import common
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import optax

import sjde_jax as sj

ROUNDS = 30


def signal(x: jax.Array, time: jax.Array) -> jax.Array:
    return x[0] * jnp.cos(0.9 * time + x[1])


def clock(key: jax.Array, num_steps: int) -> jax.Array:
    return jnp.arange(num_steps)


options, key = common.options_of(common.parser(__doc__, 2048, 256, "draws and trials"))
priors = [sj.PointMass([0.0, 0.0]), dist.Uniform(jnp.array([0.5, -2.0]), jnp.array([2.0, 2.0]))]
model = sj.GeneralModel.from_function(priors, signal, dist.StudentT(3.0), num_particles=128)

plan = sj.plan(key, model, sj.Targets(error=[0.05, 0.2], mse=[None, 0.4]), clock, 64, num_draws=options.size)
study = plan.simulate(jax.random.fold_in(key, 1), options.size)
print(plan, "In a fresh simulation:", study, sep="\n\n")

weights, optimizer = sj.Weights([1, 1], 0.5), optax.adam(optax.cosine_decay_schedule(0.2, ROUNDS))
slope = jax.jit(jax.grad(lambda times, key: sj.optimal_cost(key, model, weights, times, options.size // 2).value))
path = [jnp.linspace(0.0, 0.7, 8)]
state = optimizer.init(path[0])
for round_key in jax.random.split(key, ROUNDS):
    updates, state = optimizer.update(slope(path[-1], round_key), state)
    path.append(path[-1] + updates)
rows = [{"figure": "mean_time", "value": study.mean_time, "stderr": study.mean_time_stderr}]
for name, times in (("first", path[0]), ("last", path[-1])):
    cost = sj.optimal_cost(jax.random.fold_in(key, 2), model, weights, times, 8 * options.size)
    print(f"Cost at the {name} times: {cost.value:.4f} ± {cost.stderr:.4f}")
    rows.append({"figure": f"cost at the {name} times", "value": cost.value, "stderr": cost.stderr, "times": times})

figure, (decisions, descent) = common.panels(2)
sj.plots.decision_matrix(study, ["noise", "sinusoid"], ax=decisions)
descent.plot(jnp.stack(path))
descent.set(xlabel="gradient step", ylabel="sampling times")
common.save(options, "sinusoid", figure, rows)
