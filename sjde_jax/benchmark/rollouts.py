"""Steps a second in `plan.simulate`, beside what one would write in NumPy for one thread.

The rival does less than we do: it has a flat threshold in place of a fitted boundary, and makes no estimate or tally.
Its threshold is set so that its paths last about as long as ours.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

import sjde_jax as sj
from sjde_jax._core.cores import one_blas_thread
from sjde_jax._core.types import DesignLike
from sjde_jax.benchmark.timing import KEY, Rows, seconds

_HORIZON, _PATHS, _BLOCK = 100, 600_000, 10_000

# From the x of each path [N, P], a function that steps the paths kept so far and gives their log evidence [J, P].
Follower = Callable[[np.random.Generator, np.ndarray, np.ndarray], Callable[[int, np.ndarray], np.ndarray]]


def _by_sums(matrices: np.ndarray, means: np.ndarray, covs: np.ndarray) -> Follower:
    """With fixed matrices, the mean reading is sufficient, and its whitening is made once for each t."""
    (count, rows, _), times = matrices.shape, np.arange(1, _HORIZON + 1)[:, None, None, None]
    roots = np.linalg.cholesky(matrices @ covs @ matrices.mT + np.eye(rows) / times)
    whiten, log_dets = np.linalg.inv(roots), np.linalg.slogdet(roots)[1][..., None].astype(np.float32)
    maps = (whiten / times).reshape(_HORIZON, -1, rows).astype(np.float32)
    centres = (whiten @ matrices @ means[..., None]).reshape(_HORIZON, -1, 1).astype(np.float32)

    def follow(rng: np.random.Generator, truth: np.ndarray, xs: np.ndarray) -> Callable[[int, np.ndarray], np.ndarray]:
        signals = np.einsum("pmn,np->mp", matrices[truth], xs).astype(np.float32, order="C")
        state = [signals, 0 * signals]

        def step(t: int, kept: np.ndarray) -> np.ndarray:
            signals, sums = state[:] = [x.take(kept, -1) for x in state]
            sums += signals + rng.standard_normal(sums.shape, np.float32)
            return -log_dets[t] - ((maps[t] @ sums - centres[t]).reshape(count, rows, -1) ** 2).sum(1) / 2

        return step

    return follow


def _by_kalman(means: np.ndarray, covs: np.ndarray) -> Follower:
    """With a random row at each step, each path needs a filter of its own for each hypothesis."""

    def follow(rng: np.random.Generator, truth: np.ndarray, xs: np.ndarray) -> Callable[[int, np.ndarray], np.ndarray]:
        priors = (np.repeat(x[..., None], len(truth), -1) for x in (means, covs, np.zeros(len(means))))
        state = [x.astype(np.float32) for x in (xs, *priors)]

        def step(t: int, kept: np.ndarray) -> np.ndarray:
            x, mean, cov, log_evidence = state[:] = [x.take(kept, -1) for x in state]
            row = rng.standard_normal(x.shape, np.float32)
            pull = (cov * row).sum(2)
            variance = 1 + (pull * row).sum(1)
            innovation = ((x - mean) * row).sum(1) + rng.standard_normal(len(kept), np.float32)
            mean += pull * (innovation / variance)[:, None]
            cov -= pull[:, None] * (pull / variance[:, None])[:, :, None]
            log_evidence -= (innovation**2 / variance + np.log(variance)) / 2
            return log_evidence

        return step

    return follow


def _rival_steps(follow: Follower, means: np.ndarray, covs: np.ndarray, level: float, paths: int) -> int:
    rng, truth, roots, taken = np.random.default_rng(0), np.arange(_BLOCK) % len(means), np.linalg.cholesky(covs), 0
    with one_blas_thread():
        for _ in range(paths // _BLOCK):
            xs = means[truth].T + np.einsum("pnk,kp->np", roots[truth], rng.normal(size=(means.shape[1], _BLOCK)))
            step, kept = follow(rng, truth, xs), np.arange(_BLOCK)
            for t in range(_HORIZON):
                logs, taken = step(t, kept), taken + len(kept)
                if not len(kept := np.flatnonzero(1 - 1 / np.exp(logs - logs.max(0)).sum(0) > level)):
                    break
    return taken


def _race(
    model: sj.LinearGaussian | sj.MultiMatrixGaussian, targets: sj.Targets, design: DesignLike
) -> dict[str, float]:
    plan = sj.plan(KEY, model, targets, design, _HORIZON, stop_on="readings", progress=False)
    means, covs, count = np.asarray(model.means, float), np.asarray(model.covs, float), model.num_hypotheses
    if callable(design):
        follow = _by_kalman(means, covs)
    else:
        follow = _by_sums(np.asarray(getattr(model, "matrices", [design] * count), float), means, covs)
    rival = functools.partial(_rival_steps, follow, means, covs)
    level = min(np.geomspace(1e-4, 0.3, 12), key=lambda x: abs(rival(x, _BLOCK) / _BLOCK - plan.mean_time))
    simulate = functools.partial(plan.simulate, KEY, _PATHS // count, progress=False)
    first, ours, theirs = seconds(simulate, repeats=1)[0], _PATHS * float(simulate().mean_time), rival(level, _PATHS)
    rates = np.array([ours, theirs]) / seconds(simulate, functools.partial(rival, level, _PATHS), repeats=3)
    return {"million steps/s": rates[0] / 1e6, "x one NumPy thread": rates[0] / rates[1], "first call s": first}


def rollouts() -> Rows:
    unit, targets = np.eye(3), sj.Targets(0.01, mse=0.5)
    lqg = sj.LinearGaussian([[1, 1, 1], [-1, -1, -1]], 0.5)
    yield "steps, LQG", _race(lqg, targets, unit)
    yield "steps, random rows", _race(lqg, targets, lambda key, n: jax.random.normal(key, (n, 1, 3)))
    yield "steps, six hypotheses", _race(sj.LinearGaussian(np.r_[unit, -unit], 0.02), sj.Targets(0.02), unit)
    yield "steps, 4-bus grid", _race(sj.grid.four_bus().model, sj.Targets(0.06), None)
