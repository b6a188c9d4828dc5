"""Prints results for several meshes as JSON. With a process number, it is one of two processes."""

import json
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import sjde_jax as sj

if __name__ == "__main__" and sys.argv[1:]:  # before anything touches a device
    jax.distributed.initialize("127.0.0.1:29500", 2, int(sys.argv[1]), coordinator_bind_address="127.0.0.1:29500")
KEY, MODEL, WEIGHTS = jax.random.key(0), sj.IndependentGaussian([-1, 1], 0.5), sj.Weights([1, 2], 0.3)


def flat(*found):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(found)]).tolist()


def costs(mesh):
    both = jax.value_and_grad(lambda w, u: sj.optimal_cost(KEY, MODEL, w, u, 2**14, mesh=mesh).value, (0, 1))
    study = sj.simulate(KEY, MODEL, WEIGHTS, 0.4, lambda key, n: jax.random.normal(key, (n,)), 100, 20, mesh=mesh)
    return flat(jax.jit(both)(WEIGHTS, 2.0), study.mean_time, study.cost)


def plans(mesh):
    def problem(u):
        return {"model": MODEL, "targets": sj.Targets([0.2, 0.3]), "information": u, "num_draws": 2**12}

    swept = sj.sweep(KEY, problem, {"u": [1, 4]}, mesh=mesh)
    plan = sj.plan(KEY, MODEL, sj.Targets(0.2), 0.5, looks=[2, 4, 8], stop_on="readings", mesh=mesh)
    study = plan.simulate(KEY, 500, mesh=mesh)
    return flat([result.scale for result in swept.results], study.mean_time_by_hypothesis, plan.mean_time)


def in_users_shardings():
    """Gradients in a batch and in a value that its items share: on one device, in a shard_map, and sharded."""

    def estimates(ys, gain):
        model = sj.IndependentGaussian([-1, 1], 0.5)
        return jax.vmap(lambda y: model.posterior(model.statistics(y[None], gain)).means[0, 0])(ys)

    def gradient(function, ys):
        found = jax.jit(jax.grad(lambda *point: (function(*point) ** 2).sum(), (0, 1)))(ys, 1.5)
        return np.r_[jax.device_get(found)].tolist()

    ys, split = np.arange(8.0), PartitionSpec("x")
    auto, explicit = (jax.make_mesh((4,), ("x",), axis_types=(kind,)) for kind in (AxisType.Auto, AxisType.Explicit))
    mapped = jax.shard_map(estimates, mesh=auto, in_specs=(split, PartitionSpec()), out_specs=split)
    found = [gradient(estimates, ys), gradient(mapped, ys)]
    with jax.set_mesh(explicit):
        return [*found, gradient(estimates, jax.device_put(ys, NamedSharding(explicit, split)))]


if __name__ == "__main__":
    sj.set_memory_budget(2**-7)  # a mesh's pools fill the budget, however few the trials
    if sys.argv[1:]:
        print(json.dumps(plans(sj.device_mesh())))
        jax.distributed.shutdown()
    else:
        mesh = sj.device_mesh(jax.devices()[:3])  # three share no work evenly
        print(json.dumps({"costs": [costs(None), costs(mesh)], "plans": plans(None), "users": in_users_shardings()}))
