"""The time to the first answer: each job in a fresh process with no cache, imports and compiling included."""

import functools
import subprocess
import sys

import numpy as np

from sjde_jax.benchmark.timing import Rows, seconds

_START = """
import jax, numpy as np, sjde_jax as sj
key, H, ys = jax.random.key(0), np.eye(3), np.random.default_rng(0).normal(size=(112, 3)) - 1
model, weights = sj.LinearGaussian([[1, 1, 1], [-1, -1, -1]], 0.5), sj.Weights([0.5, 0.5], 0.5)
targets = sj.Targets(error=[0.01, 0.05], mse=0.3)
rows = lambda scale: lambda key, n: scale * jax.random.normal(key, (n, 1, 3))
class Normal:
    def __init__(self, mean): self.mean = mean
    def sample(self, key, shape): return self.mean + jax.random.normal(key, shape)
    def log_prob(self, x): return jax.scipy.stats.norm.logpdf(x, self.mean)
"""
_QUICK_JOBS = 3  # the first few are repeated
JOBS = {
    "plan and run": "plan = sj.plan(key, model, targets, H); sj.run(key, model, plan.weights, plan.alpha, ys, H)",
    "imports alone": "",
    "plan on the readings": "sj.plan(key, model, sj.Targets(0.01, mse=0.5), H, 100, stop_on='readings')",
    "plan, random design": "sj.plan(key, model, targets, rows(1), 100)",
    "plan, fading channel": (
        "fading = sj.Drifting(sj.LinearGaussian([0, 0], [0, 2]), 0.9);"
        "sj.plan(key, fading, sj.Targets([0.01, 0.05]), 1.0, 150, stop_on='readings')"
    ),
    "plan on a menu": "sj.plan(key, model, sj.Targets(0.05, mse=1.0), sj.Menu(H, [1, 2, 1.5]), 60, stop_on='readings')",
    "first step of a stream": "init, step = sj.stream(key, model, weights, 0.3); step(init(), ys[0], H)",
    "six record lengths": "[sj.run(key, model, weights, 0.3, ys[:n], H) for n in (23, 31, 40, 57, 75, 112)]",
    "three design functions": "[sj.simulate(key, model, weights, 0.3, rows(s), max_time=60) for s in (1, 1.5, 2)]",
    "two million trials": "sj.simulate(key, model, weights, 0.1, H, 2_000_000, 60)",
    "tune, general model": (
        "general = sj.GeneralModel.from_function([Normal(-1), Normal(1)], lambda x, H: H * x[0], Normal(0));"
        "sj.tune(key, general, sj.Targets(0.25), np.ones(20), num_draws=2048)"
    ),
}


def waiting() -> Rows:
    """The processes inherit the worker's settings: no cache, and no GPU memory taken in advance."""
    run = functools.partial(subprocess.run, check=True, capture_output=True, timeout=900)
    calls = [functools.partial(run, [sys.executable, "-c", _START + job]) for job in JOBS.values()]
    times = np.r_[seconds(*calls[:_QUICK_JOBS]), seconds(*calls[_QUICK_JOBS:], repeats=1)]
    for name, time in zip(JOBS, times, strict=True):
        yield f"first answer, {name}", {"s": time, "over plan and run": time / times[0]}
