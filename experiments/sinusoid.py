"""From a model of one's own to a tuned procedure: a sinusoid of unknown amplitude and phase in heavy-tailed noise.

It needs NumPyro.
"""

import common
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import sjde_jax as sj


def signal(x: jax.Array, time: jax.Array) -> jax.Array:
    return x[0] * jnp.cos(0.9 * time + x[1])


def clock(key: jax.Array, num_steps: int) -> jax.Array:
    return jnp.arange(num_steps)


options, key = common.options_of(common.parser(__doc__, 2048, 256, "draws and trials"))
priors = [sj.PointMass([0.0, 0.0]), dist.Uniform(jnp.array([0.5, -2.0]), jnp.array([2.0, 2.0]))]
model = sj.GeneralModel.from_function(priors, signal, dist.StudentT(3.0), num_particles=128)

plan = sj.plan(key, model, sj.Targets(error=[0.05, 0.2], mse=[None, 0.4]), clock, 64, num_draws=options.size)
rule = sj.SJDE(options.size)
study = sj.simulate(jax.random.fold_in(key, 1), model, plan.weights, [plan.alpha], clock, options.size, 64, rule=rule)
print(plan, "\nIn a fresh simulation:", study, "\nerrors", study.error_probs, "mse", study.mse)

times = [4, 8, 16, 24, 32, 48]
costs = [sj.optimal_cost(key, model, plan.weights, clock(key, t), options.size) for t in times]
figure, (curve, decisions) = common.panels(2)
sj.plots.cost_against_time(times, costs, plan.alpha, ax=curve)
sj.plots.decision_matrix(study.decision_probs[0], ["noise", "sinusoid"], ax=decisions)
common.save(options, "sinusoid", figure, common.study_rows(study))
