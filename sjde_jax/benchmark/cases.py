"""The benchmark's cases. Each section yields a name and its figures."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import sjde_jax as sj
from sjde_jax.benchmark.rivals import Binary, numpy_cost, vmap_cost

Rows = Iterator[tuple[str, dict[str, float]]]
KEY = jax.random.key(0)
DRAWS = {3: 2**22, 32: 2**18, 256: 2**15}


def _seconds(*calls: Callable[[], Any], repeats: int = 7) -> np.ndarray:
    """Median times. The calls take turns, so that a busy machine slows them alike."""
    times = np.empty((repeats, len(calls)))
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(calls[k]())
        times[turn, k] = time.perf_counter() - start
    return np.median(times, 0)


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], dict[str, float]]:
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    peak = np.nan if memory is None else memory.temp_size_in_bytes + memory.argument_size_in_bytes
    return functools.partial(program, *arguments), {"compile s": seconds, "peak MiB": peak / 2**20}


def _cost(model: Any, weights: sj.Weights, information: Any, draws: int, repeats: int = 5) -> dict[str, float]:
    call, figures = _compiled(
        lambda key, model, at: sj.optimal_cost(key, model, weights, at, draws), KEY, model, information
    )
    seconds = _seconds(call, repeats=repeats)[0]
    return {"draws": draws, "s": seconds, "M draws/s": model.num_hypotheses * draws / seconds / 1e6, **figures}


def _problem(size: int) -> tuple[sj.LinearGaussian, sj.Weights, jax.Array]:
    problem = Binary.of_size(size)
    return sj.LinearGaussian(problem.means, problem.covs), sj.Weights(problem.a, problem.b), jnp.asarray(problem.U)


def kernel(sizes: tuple[int, ...]) -> Rows:
    for size in sizes:
        draws, problem, arguments = DRAWS[size], Binary.of_size(size), (KEY, *_problem(size))
        cost = functools.partial(sj.optimal_cost, num_draws=draws)
        value_and_grad = jax.value_and_grad(lambda *x, cost=cost: cost(*x).value, 2)
        ours, both = functools.partial(cost, *arguments), functools.partial(value_and_grad, *arguments)
        (jitted, figures), (both_jitted, _) = _compiled(cost, *arguments), _compiled(value_and_grad, *arguments)
        plain, plain_figures = _compiled(functools.partial(vmap_cost, draws=draws), KEY, problem.maps())
        rival = functools.partial(numpy_cost, 0, problem, draws)
        (value, stderr), result = rival(), ours()
        if max(abs(result.value - value), abs(result.value - plain())) > 6 * np.hypot(stderr, result.stderr):
            raise RuntimeError(f"The estimators disagree at N = {size}: {result.value}, {value} and {plain()}.")
        seconds = _seconds(ours, both, rival, plain, jitted, both_jitted)
        yield (
            f"N = {size}",
            {
                "M draws/s": 2 * draws / seconds[0] / 1e6,
                "x NumPy": seconds[2] / seconds[0],
                "x plain vmap": seconds[3] / seconds[0],
                "x NumPy at equal error": seconds[2] / seconds[0] * (stderr / float(result.stderr)) ** 2,
                "with gradient / value": seconds[1] / seconds[0],
                "x NumPy inside jit": seconds[2] / seconds[4],
                "with gradient / value inside jit": seconds[5] / seconds[4],
                **figures,
                "plain vmap peak MiB": plain_figures["peak MiB"],
            },
        )


def models() -> Rows:
    rng = np.random.default_rng(0)
    wide = sj.IndependentGaussian(rng.normal(size=(2, 1000)) / 20, rng.uniform(1, 1.1, (2, 1000)))
    yield "independent, N = 1000", _cost(wide, sj.Weights([1, 1], np.full((2, 2), 1e-3)), 1.0, 2**16)
    yield "4-bus grid", _cost(sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8), 20.0, 2**20)
    try:
        from pypower.case118 import case118
    except ImportError:
        print("118-bus grid: skipped, since it needs pypower")
        return
    model = sj.grid.outage_problem(sj.grid.read_case(case118()), noise_var=0.01).model
    yield "118-bus grid", _cost(model, sj.Weights(np.ones(model.num_hypotheses), 1), 10.0, 64, repeats=1)


def growth() -> Rows:
    for size, draws in ((3, 2**20), (3, 10 * 2**20), (30, 2**20)):
        yield f"growth, N = {size}, J = 2", _cost(*_problem(size), draws)
    for count in (5, 50):
        model = sj.LinearGaussian(np.random.default_rng(0).normal(size=(count, 3)), 0.5)
        yield f"growth, N = 3, J = {count}", _cost(model, sj.Weights(np.ones(count), 1), 5.0, 2**14)


class _Normal:
    def __init__(self, mean: float) -> None:
        self._mean = mean

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        return self._mean + jax.random.normal(key, sample_shape)

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(x, self._mean)


def general() -> Rows:
    model = sj.GeneralModel.from_function([_Normal(-1), _Normal(1)], lambda x, H: H * x[0], _Normal(0))
    for draws, steps in ((2**12, 20), (10 * 2**12, 20), (2**12, 200)):
        yield f"general, t = {steps}", _cost(model, sj.Weights([1, 1], 1), jnp.ones(steps), draws, repeats=1)


def procedures() -> Rows:
    lqg = sj.read_problem("lqg")
    simulate = functools.partial(sj.simulate, KEY, lqg.model, lqg.weights, 0.3, lqg.design, progress=False)  # type: ignore[arg-type]
    first, later = _seconds(simulate, simulate, repeats=1)
    yield "simulate, 10,000 trials", {"first call s": first, "s": later}
    radio, weights = sj.radio.model(2, 0.5), sj.radio.weights()
    table = sj.radio.table(KEY, radio, weights, 60, progress=False)
    points = jnp.repeat(jax.random.uniform(KEY, (256, 2), maxval=60), 2, 1)
    read, _ = _compiled(jax.vmap(table.cost), points)
    online, _ = _compiled(
        lambda us: jax.lax.map(lambda u: sj.optimal_cost(KEY, radio, weights, u, 2**14).value, us), points
    )
    seconds = _seconds(read, online)
    yield "table look-up", {"µs": seconds[0] / 256 * 1e6, "x online at the table's draws": seconds[1] / seconds[0]}


def tuning() -> Rows:
    """Both methods recover the operating point of hidden weights, with two bounds and with six."""
    model, hidden, U = _problem(3)
    for weights in (sj.Weights([2, 0.5]), sj.Weights([2, 0.5], hidden.b)):
        point = sj.optimal_cost(KEY, model, weights, U)
        bounded = np.r_[True, True, np.ravel(weights.b) > 0]
        limits = np.where(bounded, 1.005 * np.r_[point.error_probs, point.estimation_costs.ravel()], np.inf)
        targets = sj.Targets(limits[:2], estimation_costs=limits[2:].reshape(2, 2))
        tune = functools.partial(sj.tune, KEY, model, targets, U, num_draws=2**17)
        (first, later), tuned = _seconds(tune, tune, repeats=1), tune()
        ours, theirs = tuned.history.num_evaluations, _nelder_mead_evaluations(model, U, limits)
        figures = {"met": tuned.met, "first call s": first, "s": later, "evaluations": ours}
        yield f"tune, {bounded.sum()} bounds", figures | {"Nelder-Mead evaluations": theirs, "ratio": theirs / ours}


def _nelder_mead_evaluations(model: Any, U: jax.Array, limits: np.ndarray) -> int:
    """Until it first tries weights that meet the bounds, maximising the same scale from the same start."""
    bounded, meets = np.isfinite(limits), []

    def minus_scale(logits: np.ndarray) -> float:
        flat = np.zeros(len(limits))
        flat[bounded] = special.softmax(np.r_[0, logits]) / limits[bounded]
        cost = sj.optimal_cost(KEY, model, sj.Weights(flat[:2], flat[2:].reshape(2, 2)), U, 2**17)
        meets.append(bool(np.all(np.r_[cost.error_probs, cost.estimation_costs.ravel()] <= limits)))
        return -float(cost.value)

    size = int(bounded.sum()) - 1
    settings = {"initial_simplex": np.eye(size + 1, size, -1), "maxfev": 1000, "xatol": 1e-4}
    optimize.minimize(minus_scale, np.zeros(size), method="Nelder-Mead", options=settings)
    return meets.index(True) + 1 if any(meets) else len(meets)


SECTIONS: dict[str, Callable[[], Rows]] = {
    "small": functools.partial(kernel, (3,)),
    "large": functools.partial(kernel, (32, 256)),
    **{section.__name__: section for section in (models, growth, general, procedures, tuning)},
}
