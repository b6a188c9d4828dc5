"""Prints results for several meshes as JSON. With a process number, it is one of two processes."""

import functools
import json
import sys

import jax
import numpy as np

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


if __name__ == "__main__":
    if sys.argv[1:]:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
        print(json.dumps(results(sj.device_mesh(), True)))
        jax.distributed.shutdown()
    else:
        meshes = {count: sj.device_mesh(jax.devices()[:count]) for count in (1, 3, 4)}
        print(json.dumps([results(None, True), *(results(mesh, count == 3) for count, mesh in meshes.items())]))
