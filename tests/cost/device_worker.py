"""Prints results for several meshes as JSON. With a process number, it is one of two processes."""

import functools
import json
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import sjde_jax as sj


def results(mesh, everything):
    key, model, weights = jax.random.key(0), sj.IndependentGaussian([-1, 1], 0.5), sj.Weights([1, 2], 0.3)
    both = jax.value_and_grad(lambda w, u: sj.optimal_cost(key, model, w, u, 2**14, mesh=mesh).value, (0, 1))
    found = jax.tree.leaves(jax.jit(both)(weights, 2.0))
    if everything:
        study = sj.simulate(key, model, weights, 0.4, lambda key, n: jax.random.normal(key, (n,)), 500, 50, mesh=mesh)

        def problem(u):
            return {"model": model, "targets": sj.Targets([0.2, 0.3]), "information": u, "num_draws": 2**12}

        swept = sj.sweep(key, problem, {"u": [1, 2, 3, 4, 5]}, mesh=mesh)
        planning = functools.partial(sj.plan, key, model, sj.Targets(0.2), 0.5, looks=[1, 2, 4, 8], stop_on="readings")
        found += [planning().simulate(key, 500, mesh=mesh).mean_time_by_hypothesis]
        found += [study.mean_time, study.cost, [result.scale for result in swept.results]]
        found += [planning(mesh=mesh).mean_time]  # last, since rounding may move a path of its search
    return np.concatenate([np.ravel(x) for x in found]).tolist()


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
    if sys.argv[1:]:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
        print(json.dumps(results(sj.device_mesh(), True)))
        jax.distributed.shutdown()
    else:
        meshes = {count: sj.device_mesh(jax.devices()[:count]) for count in (1, 3, 4)}
        ours = [results(None, True), *(results(mesh, count == 3) for count, mesh in meshes.items())]
        print(json.dumps({"ours": ours, "users": in_users_shardings()}))
