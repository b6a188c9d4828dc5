"""The time to a given standard error of the cost, against NumPy on every core with SciPy's Sobol points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj
from sjde_jax.benchmark.rivals import Binary, sobol_cost, vmap_cost
from sjde_jax.benchmark.timing import KEY, Rows, compiled, seconds

STDERRS = {3: 2e-6, 32: 2e-5, 256: 1e-4}  # of a cost near 0.25
_SEEDS, _DOUBLINGS = 4, range(10, 27)
Estimator = Callable[[int, int], Any]  # (seed, draws) -> (value, stderr)


def problem_of(size: int) -> tuple[sj.LinearGaussian, sj.Weights, jax.Array]:
    problem = Binary.of_size(size)
    return sj.LinearGaussian(problem.means, problem.covs), sj.Weights(problem.a, problem.b), jnp.asarray(problem.U)


def _draws_for(estimator: Estimator, target: float) -> tuple[int, float, float]:
    """The first power of two that is enough, the share of it that would just do, and the value there."""
    last = np.inf
    for draws in (2**power for power in _DOUBLINGS):
        values, stderrs = np.array([estimator(seed, draws) for seed in range(_SEEDS)], float).T
        if (stderr := np.sqrt(np.mean(stderrs**2))) <= target:
            return draws, 0.5 ** (np.log(target / stderr) / np.log(last / stderr)), values.mean()
        last = stderr
    raise RuntimeError(f"{draws:,} draws do not reach a standard error of {target}.")


def race(size: int) -> Rows:
    problem, arguments = Binary.of_size(size), problem_of(size)

    def ours(seed: int, draws: int) -> Any:
        cost = sj.optimal_cost(jax.random.key(seed), *arguments, draws)
        return cost.value, cost.stderr

    entrants: list[Estimator] = [ours, *(functools.partial(sobol_cost, problem, tricks) for tricks in (False, True))]
    draws, shares, values = zip(*(_draws_for(entrant, STDERRS[size]) for entrant in entrants), strict=True)
    if np.ptp(values) > 4 * STDERRS[size]:
        raise RuntimeError(f"The estimators disagree at N = {size}: {values}.")
    cost = functools.partial(sj.optimal_cost, num_draws=draws[0])
    jitted, figures = compiled(cost, KEY, *arguments)
    both, _ = compiled(jax.value_and_grad(lambda *x: cost(*x).value, 2), KEY, *arguments)
    naive, naive_figures = compiled(functools.partial(vmap_cost, draws=draws[0]), KEY, problem.maps(False))
    calls = [functools.partial(entrant, 0, count) for entrant, count in zip(entrants, draws, strict=True)]
    direct, plain, best, inside, with_slope, one_vmap = (
        seconds(*calls, jitted, both, naive) * np.r_[shares, [shares[0]] * 3]
    )
    ratios = {"x Sobol": plain / direct, "x Sobol with our tricks": best / direct}
    ratios |= {"x Sobol inside jit": plain / inside, "x Sobol with our tricks inside jit": best / inside}
    ratios |= {"with gradient / value": with_slope / inside, "x plain vmap at equal draws": one_vmap / direct}
    own = {"stderr": STDERRS[size], "draws": draws[0] * shares[0], "s": direct}
    yield f"N = {size}", own | ratios | figures | {"plain vmap peak MiB": naive_figures["peak MiB"]}
