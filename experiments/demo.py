"""The main job on the paper's two examples: estimate C_t, tune the weights, then stop, decide and estimate."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import common
import jax
import numpy as np

import sjde_jax as sj

STEPS = 60


def rounded(values: Any, digits: int) -> np.ndarray:
    return np.asarray(values, float).round(digits)


def main_job(key: jax.Array, draws: int, name: str, problem: sj.Problem, time: int, true: int) -> tuple[str, Any]:
    model, weights, rng = problem.model, problem.weights, np.random.default_rng(jax.random.key_data(key).tolist())
    x = rng.multivariate_normal(model.means[true], model.covs[true])
    Hs = None if problem.design is None else rng.normal(size=(STEPS, 1, 3))
    signal = np.asarray(model.matrices[true] if Hs is None else Hs) @ x
    ys = signal + rng.normal(size=(STEPS, signal.shape[-1]))

    def information(t: int) -> Any:
        return t if Hs is None else Hs[:t, 0].T @ Hs[:t, 0]

    times = [2, 5, 10, 15, 20, 30, 40]
    costs = [sj.optimal_cost(key, model, weights, information(t), draws) for t in times]
    cost = costs[times.index(time)]
    tuned = sj.tune(key, model, problem.targets, information(time), num_draws=draws // 32)
    result = sj.run(key, model, weights, problem.alpha, ys, Hs)
    report = [
        f"== {name}",
        f"C_{time} = {cost.value:.6f} ± {cost.stderr:.1g} from {cost.num_draws:,} draws per hypothesis",
        f"Tuned for t = {time}: a = {rounded(tuned.weights.a, 4)}, b =\n{rounded(tuned.weights.b, 4)}\n{tuned}",
        f"One run with the paper's weights at alpha = {problem.alpha}: {result.status} at t = {result.time}",
        f"  decided H{result.decision} (true: H{true}), estimate {rounded(result.estimate, 2)} (true: {x.round(2)})\n",
    ]
    return "\n".join(report), (times, costs, problem.alpha, result.floor)


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, 2**20, 2**16, "draws"))
    jobs = [("LQG example", sj.read_problem("lqg"), 20, 1), ("IEEE 4-bus grid", sj.read_problem("grid4"), 30, 2)]
    figure, axes = common.panels(2)
    rows = []
    with ThreadPoolExecutor() as pool:  # most of the time goes to compiling, which threads can share
        finished = pool.map(lambda job: main_job(key, options.size, *job), jobs)
        for job, ax, (report, curve) in zip(jobs, axes, finished, strict=True):
            print(report)
            sj.plots.cost_against_time(*curve, ax=ax).set_title(job[0])
            rows += [
                {"problem": job[0], "t": t, "cost": c.value, "stderr": c.stderr}
                for t, c in zip(*curve[:2], strict=True)
            ]
    common.save(options, "demo", figure, rows)


if __name__ == "__main__":
    main()
