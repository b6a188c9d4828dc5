"""The benchmark's sections beyond the main job. Each yields its cases' names and figures."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import sjde_jax as sj
from sjde_jax.benchmark.race import problem_of, race
from sjde_jax.benchmark.rollouts import rollouts as rollouts
from sjde_jax.benchmark.timing import KEY, Rows, compiled, kernels_in, seconds
from sjde_jax.benchmark.waiting import waiting as waiting
from sjde_jax.models.base import Model

_BLOCK, _TUNING_DRAWS = 2**10, 2**16


def small() -> Rows:
    return race(3)


def large() -> Rows:
    return (row for size in (32, 256) for row in race(size))


def _cost(model: Model, weights: sj.Weights, information: Any, draws: int, **options: Any) -> dict[str, float]:
    call = functools.partial(sj.optimal_cost, KEY, model, weights, information, draws, **options)
    return {"draws": draws, "first call s": seconds(call, repeats=1)[0], "s": seconds(call, repeats=3)[0]}


def _cost_of(draws: int, key: jax.Array, model: Model, weights: sj.Weights, information: Any) -> Any:
    return sj.optimal_cost(key, model, weights, information, draws, block_size=_BLOCK)


def kernels() -> Rows:
    """On a GPU each costs a launch. Twice the draws add nothing but blocks."""
    for name, problem in {"N = 3": problem_of(3), "N = 32": problem_of(32), "4-bus grid": _four_bus()}.items():
        few, many = (kernels_in(functools.partial(_cost_of, n * _BLOCK), KEY, *problem) for n in (128, 256))
        blocks = 64 if problem[0].num_hypotheses == 2 else 128  # a pair's points are also mirrored
        yield f"kernels, {name}", {"per block": (many - few) / blocks, "per call": 2 * few - many}


def _four_bus() -> tuple[Any, sj.Weights, float]:
    return sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8), 20.0


def models() -> Rows:
    rng = np.random.default_rng(0)
    wide = sj.IndependentGaussian(rng.normal(size=(2, 1000)) / 20, rng.uniform(1, 1.1, (2, 1000)))
    yield "independent, N = 1000", _cost(wide, sj.Weights([1, 1], np.full((2, 2), 1e-3)), 1.0, 2**16)
    yield "4-bus grid", _cost(*_four_bus(), 2**20)
    try:
        from pypower.case118 import case118
    except ImportError:
        print("118-bus grid: skipped, since it needs pypower")
        return
    model = sj.grid.outage_problem(sj.grid.read_case(case118()), noise_var=0.01).model
    yield "118-bus grid", _cost(model, sj.Weights(np.ones(model.num_hypotheses), 1), 10.0, 256, cross_terms=False)


def growth() -> Rows:
    for size, draws in ((3, 2**20), (3, 10 * 2**20), (30, 2**20)):
        yield f"growth, N = {size}, J = 2", _cost(*problem_of(size), draws)
    for count in (5, 50):
        model = sj.LinearGaussian(np.random.default_rng(0).normal(size=(count, 3)), 0.5)
        yield (
            f"growth, N = 3, J = {count}",
            _cost(model, sj.Weights(np.ones(count), np.ones((count, count))), 5.0, 2**14),
        )


class _Normal:
    def __init__(self, mean: float) -> None:
        self._mean = mean

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        return self._mean + jax.random.normal(key, sample_shape)

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(x, self._mean)


def general() -> Rows:
    model = sj.GeneralModel.from_function([_Normal(-1), _Normal(1)], lambda x, H: H * x[0], _Normal(0))
    for draws, steps in ((2**12, 20), (2**12, 200)):
        yield f"general, t = {steps}", _cost(model, sj.Weights([1, 1], 1), jnp.ones(steps), draws)


def procedures() -> Rows:
    lqg = sj.read_problem("lqg")
    simulate = functools.partial(sj.simulate, KEY, lqg.model, lqg.weights, 0.3, lqg.design, progress=False)  # type: ignore[arg-type]
    first, later = seconds(simulate, simulate, repeats=1)
    yield "simulate, 10,000 trials", {"first call s": first, "s": later}
    radio, weights = sj.radio.model(2, 0.5), sj.radio.weights()
    table = sj.radio.table(KEY, radio, weights, 60, progress=False)
    points = jnp.repeat(jax.random.uniform(KEY, (256, 2), maxval=60), 2, 1)
    read, _ = compiled(jax.vmap(table.cost), points)
    online, _ = compiled(
        lambda us: jax.lax.map(lambda u: sj.optimal_cost(KEY, radio, weights, u, 2**14).value, us), points
    )
    offline, direct = seconds(read, online)
    yield "table look-up", {"µs": offline / 256 * 1e6, "x online at the table's draws": direct / offline}


def recordings() -> Rows:
    """A thousand trials of a hundred steps, each with its own H."""
    rng, labels = np.random.default_rng(0), np.arange(1000) % 2
    Hs, xs = rng.normal(size=(1000, 100, 1, 3)), 1 - 2 * labels[:, None] + 0.5**0.5 * rng.normal(size=(1000, 3))
    ys = (Hs * xs[:, None, None]).sum(-1) + rng.normal(size=(1000, 100, 1))
    fit = functools.partial(sj.fit, ys, Hs, labels, verbose=False)
    plan = sj.plan(KEY, fit(), sj.Targets(0.05), sj.read_problem("lqg").design, 100, stop_on="readings", progress=False)
    replay = functools.partial(sj.replay, plan, ys, Hs, labels)
    first, (fitting, replaying) = seconds(replay, repeats=1)[0], seconds(fit, replay)
    yield "1,000 recorded trials", {"fit s": fitting, "replay s": replaying, "first replay s": first}


def menus() -> Rows:
    """Random rows on the LQG example. A step is timed within a compiled loop over one stream."""
    model, targets, steps = sj.read_problem("lqg").model, sj.Targets(0.05, mse=0.5), 60
    for count in (100, 1000):
        menu, start = sj.Menu(np.random.default_rng(0).normal(size=(count, 1, 3))), time.perf_counter()
        plan = sj.plan(KEY, model, targets, menu, steps, stop_on="readings", progress=False)
        planning = time.perf_counter() - start
        run, _ = compiled(functools.partial(_streamed, plan), jnp.ones((steps, 1)))
        yield f"menu of {count} options", {"planning s": planning, "step µs": seconds(run)[0] / steps * 1e6}


def _streamed(plan: sj.Plan, ys: jax.Array) -> sj.RunResult:
    init, step = plan.stream()
    return jax.lax.scan(step, init(), ys)[0].result


def tuning() -> Rows:
    """Both methods find the operating point of hidden weights, with 3% to spare, under two bounds and under six."""
    model, hidden, U = problem_of(3)
    for weights in (sj.Weights([2, 0.5]), sj.Weights([2, 0.5], hidden.b)):
        point = sj.optimal_cost(KEY, model, weights, U)
        bounded = np.r_[True, True, np.ravel(weights.b) > 0]
        limits = np.where(bounded, 1.03 * np.r_[point.error_probs, point.estimation_costs.ravel()], np.inf)
        targets = sj.Targets(limits[:2], estimation_costs=limits[2:].reshape(2, 2))
        tune = functools.partial(sj.tune, KEY, model, targets, U, num_draws=_TUNING_DRAWS)
        search = functools.partial(_nelder_mead_evaluations, model, U, limits)
        tuned, theirs, (ours, rival) = tune(), search(), seconds(tune, search)
        figures = {"met": tuned.met, "evaluations": tuned.history.num_evaluations, "Nelder-Mead evaluations": theirs}
        yield f"tune, {bounded.sum()} bounds", figures | {"s with all checks": ours, "Nelder-Mead s with none": rival}


def _nelder_mead_evaluations(model: Model, U: jax.Array, limits: np.ndarray) -> int:
    """Until it first tries weights that meet the bounds, maximising the same scale from the same start."""
    bounded, meets = np.isfinite(limits), []

    def minus_scale(logits: np.ndarray) -> float:
        flat = np.zeros(len(limits))
        flat[bounded] = special.softmax(np.r_[0, logits]) / limits[bounded]
        cost = sj.optimal_cost(KEY, model, sj.Weights(flat[:2], flat[2:].reshape(2, 2)), U, _TUNING_DRAWS)
        meets.append(bool(np.all(np.r_[cost.error_probs, cost.estimation_costs.ravel()] <= limits)))
        return -float(cost.value)

    def stop_once_met(intermediate_result: Any) -> None:
        if any(meets):
            raise StopIteration

    size = int(bounded.sum()) - 1
    settings = {"initial_simplex": np.eye(size + 1, size, -1), "maxfev": 1000, "xatol": 1e-4}
    optimize.minimize(minus_scale, np.zeros(size), method="Nelder-Mead", options=settings, callback=stop_once_met)
    return meets.index(True) + 1 if any(meets) else len(meets)
