"""The main job on the paper's two examples: plan for targets, check the plan, then stop, decide and estimate."""

import time
from typing import Any

import common
import jax
import numpy as np

import sjde_jax as sj

STEPS = 100


def main_job(key: jax.Array, draws: int, model: Any, targets: sj.Targets, H: Any, true: int) -> sj.Plan:
    papers, plan = (sj.plan(key, model, targets, H, STEPS, stop_on=kind) for kind in ("design", "readings"))
    cost = sj.optimal_cost(key, model, papers.weights, papers.mean_time, draws)
    print(
        f"The paper's rule is {papers.outcome} at t = {papers.mean_time:g}, where C_t = {cost.value:.5f} ± "
        f"{cost.stderr:.1g}."
    )
    print(f"Stopping on the readings:\n{plan}")
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    x = rng.multivariate_normal(model.means[true], model.covs[true])
    signal = np.asarray(model.matrices[true] if H is None else H) @ x
    print(
        f"\nOne run under H{true}, with x = {x.round(2)}:\n{plan.run(signal + rng.normal(size=(STEPS, len(signal))))}\n"
    )
    return plan


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, 2**20, 2**16, "draws"))
    lqg, grid, started = sj.read_problem("lqg"), sj.read_problem("grid4"), time.perf_counter()
    jobs = {
        "LQG example": (lqg.model, sj.Targets(error=0.01, mse=0.5), np.eye(3), 1),
        "IEEE 4-bus grid": (grid.model, sj.Targets(error=0.05), None, 2),
    }
    figure, axes = common.panels(2)
    rows = []
    for (name, job), ax in zip(jobs.items(), axes, strict=True):
        print("==", name)
        plan = main_job(key, options.size, *job)
        sj.plots.stopping_boundary(key, plan, 10, ax=ax).set_title(name)
        rows += [{"problem": name, "mean_time": plan.mean_time, **row} for row in plan.table()]
    common.save(options, "demo", figure, rows)
    print(f"Done in {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
