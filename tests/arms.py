"""What a plan for two arms truly does, from `plan.run` on every pair of sums."""

import jax
import numpy as np
from scipy import stats


def true_figures(plan, H, xs, has_trials=True, most=180):
    """The chance of deciding H1, and the mean time. One step of several batches lands on that look's row."""
    H, counts, run = np.array(H), np.arange(most), jax.jit(jax.vmap(plan.run, (0, None)))
    sums, tables = np.stack(np.meshgrid(counts, counts, indexing="ij"), -1), []
    for t in range(1, plan.max_time + 1):
        result = run(sums.clip(0, H * t if has_trials else None).reshape(-1, 1, 2), H * t)
        tables.append(np.where(result.stopped | (t == plan.max_time), result.decision, -1).reshape(sums.shape[:2]))
    found = np.zeros((2, len(xs)))
    for k, x in enumerate(xs):
        laws = map(stats.binom, H, x) if has_trials else map(stats.poisson, H * x)
        first, second = (np.pad(law.pmf(counts), (0, len(counts)))[counts[:, None] - counts] for law in laws)
        going = 1.0 * (sums.sum(-1) == 0)
        for table in tables:
            spent, going = going.sum(), first @ going @ second.T
            found[:, k] += going[table == 1].sum(), spent
            going *= table < 0
    return found
