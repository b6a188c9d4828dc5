"""The package's main job in parts, each with the known values that its result must have."""

import json
from collections.abc import Callable, Iterable, Iterator
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import optimize, special

import sjde_jax as sj
from sjde_jax._core.compiling import recording_launches
from sjde_jax.benchmark.timing import KEY, host_work

# Of the some hundred figures, one is this many standard errors out by chance in about one run in a thousand.
_STDERRS = 5
_ROUNDING = 1e-6  # of float32, in figures of about 1
_SLACK = 0.05  # by which a plan may be slower than the least time of any rule
_SPREAD = 0.03  # by which it may differ from the mean of five keys on a CPU, where the least is not known
_STEPS = 100
_LQG, _LQG_TARGETS = sj.LinearGaussian([[1, 1, 1], [-1, -1, -1]], 0.5), sj.Targets(0.01, mse=0.5)
_LQG_LEAST = 4.40  # by dynamic programming in float64
_READINGS: dict[str, Any] = {"stop_on": "readings", "progress": False}


class Check(NamedTuple):
    quantity: str
    value: Any
    known: Any
    low: Any
    high: Any

    @classmethod
    def near(cls, quantity: str, value: Any, known: Any, *stderrs: Any) -> "Check":
        tolerance = _STDERRS * np.linalg.norm(np.array(stderrs, float)) + _ROUNDING
        return cls(quantity, value, known, known - tolerance, known + tolerance)

    def record(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self, name)) for name in self._fields[1:]}
        return {"quantity": self.quantity, **numbers, "holds": numbers["low"] <= numbers["value"] <= numbers["high"]}


class Scale(NamedTuple):
    is_large: bool  # enough to keep an accelerator busy
    mesh: Mesh | None  # some jobs take it, so that this way to a device is checked too


class TimedJob(NamedTuple):
    work: Callable[[], Any]  # what is timed
    checks: Callable[[Any], Iterable[Check]]  # of its result
    size: dict[str, int]


def reference_costs() -> list[dict[str, Any]]:
    return json.loads((resources.files(__package__) / "reference.json").read_text("utf-8"))["costs"]


def costs(scale: Scale) -> TimedJob:
    """Against values that were computed in float64 from the stacked readings."""
    cases, draws = reference_costs(), 2**22 if scale.is_large else 2**18

    def cost(case: dict[str, Any]) -> sj.Cost:
        fixed = {int(j): x for j, x in case["arguments"].get("fixed_estimates", {}).items()}
        model = getattr(sj, case["model"])(**case["arguments"] | {"fixed_estimates": fixed})
        return sj.optimal_cost(KEY, model, sj.Weights(case["a"], case["b"]), case["information"], draws)

    def checks(found: list[sj.Cost]) -> Iterator[Check]:
        for case, one in zip(cases, found, strict=True):
            yield Check.near(case["name"], one.value, case["value"], one.stderr, case["stderr"])

    return TimedJob(lambda: [cost(case) for case in cases], checks, {"costs": len(cases), "draws": draws})


def _lqg_cost(U: np.ndarray) -> float:
    """In closed form, for the paper's weights and an MMSE below 1."""
    posterior = np.linalg.inv(U + 2 * np.eye(3))
    error = special.ndtr(-np.sqrt(6 - 4 * posterior.sum()))
    return error + np.trace(posterior) * (1 - error)


def gradient(scale: Scale) -> TimedJob:
    """Of the cost in the information, under `jit`. Its spread over keys gives its standard error."""
    U, draws = np.array([[6, 2, -1], [2, 4, 0.5], [-1, 0.5, 3]]), 2**22 if scale.is_large else 2**16
    weights, keys, step = sj.Weights([0.5, 0.5], 0.5), list(jax.random.split(KEY, 32)), 1e-5
    slope = recording_launches(jax.jit(jax.grad(lambda U, key: sj.optimal_cost(key, _LQG, weights, U, draws).value)))

    def checks(slopes: list[jax.Array]) -> Iterator[Check]:
        for i, j in zip(*np.triu_indices(3), strict=True):
            change = np.zeros((3, 3))
            change[i, j] = change[j, i] = 1
            found = (np.array(slopes, float) * change).sum((1, 2))
            known = (_lqg_cost(U + step * change) - _lqg_cost(U - step * change)) / (2 * step)
            yield Check.near(f"slope in U[{i}, {j}]", found.mean(), known, found.std(ddof=1) / len(keys) ** 0.5)

    return TimedJob(lambda: [slope(U, key) for key in keys], checks, {"gradients": len(keys), "draws": draws})


def tune(scale: Scale) -> TimedJob:
    """Between two Gaussian priors with one covariance, log L is Gaussian too, so every error has a closed form."""
    bounds, information, draws = np.array([0.01, 0.05]), 5, 2**22 if scale.is_large else 2**16
    distance = np.sqrt(12 / (0.5 + 1 / information))

    def work() -> sj.Tuned:
        return sj.tune(KEY, _LQG, sj.Targets(bounds), information, num_draws=draws, mesh=scale.mesh, progress=False)

    def checks(tuned: sj.Tuned) -> Iterator[Check]:
        known = optimize.brentq(lambda factor: special.ndtri(factor * bounds).sum() + distance, 0.1, 10)
        shift = np.diff(np.log(np.array(tuned.weights.a, float))) / distance
        errors = special.ndtr(np.array([1, -1]) * shift - distance / 2)
        yield Check("met", tuned.met, 1, 1, 1)
        yield Check.near("scale of the bounds", tuned.scale, known, tuned.scale_stderr)
        for i, (error, bound) in enumerate(zip(errors, bounds, strict=True)):
            found = tuned.achieved.error_probs[i], tuned.achieved.error_probs_stderr[i]
            yield Check(f"error[{i}] of the tuned weights", error, bound, 0, bound)
            yield Check.near(f"error[{i}] as reported", found[0], error, found[1])

    return TimedJob(work, checks, {"draws": draws})


def trials(scale: Scale) -> TimedJob:
    """Of the README's plan, which is itself small enough to be made on the host."""
    with host_work() as planning:
        plan = sj.plan(KEY, _LQG, _LQG_TARGETS, np.eye(3), _STEPS, **_READINGS)
    count = 2**23 if scale.is_large else 2**18

    def checks(study: sj.Study) -> Iterator[Check]:
        yield Check("compilations for a small plan", planning.compilations, 0, 0, 1)
        yield Check.near("mean time", study.mean_time, plan.mean_time, study.mean_time_stderr, plan.mean_time_stderr)
        for name in ("error_probs", "mse"):
            for i in range(2):
                values, stderrs = (
                    [getattr(one, field)[i] for one in (study, plan.achieved)] for field in (name, f"{name}_stderr")
                )
                yield Check.near(f"{name}[{i}]", values[0], values[1], *stderrs)

    return TimedJob(lambda: plan.simulate(jax.random.key(1), count, progress=False), checks, {"trials": count})


# From a generator, each trial's hypothesis and its x: the noiseless readings [trials, steps or 1, ...], and any H.
Signals = Callable[[np.random.Generator, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | None]]


def _planning(scale: Scale, work: Callable[[], sj.Plan], signals: Signals, known: float, is_least: bool) -> TimedJob:
    def checks(plan: sj.Plan) -> Iterator[Check]:
        name = "mean_time" if plan.mean_cost is None else "mean_cost"
        found, stderr = getattr(plan, name), getattr(plan, f"{name}_stderr")
        yield Check("met", plan.met, 1, 1, 1)
        if is_least:
            yield Check(f"{name}, against the least", found, known, known - _STDERRS * stderr, (1 + _SLACK) * known)
        else:
            yield Check(f"{name}, against a CPU's", found, known, (1 - _SPREAD) * known, (1 + _SPREAD) * known)
        values = _on_outside_trials(plan, signals, 20_000 if scale.is_large else 4000)
        mean, error = values[name].mean(), values[name].mean(0).std() / values[name].shape[1] ** 0.5
        yield Check.near(f"{name}, on NumPy's trials", mean, found, error, stderr)
        for row in plan.table():
            own = values[row["bound"]]
            most = row["target"] + _STDERRS * own.std() / len(own) ** 0.5
            yield Check(f"{row['bound']}, on NumPy's trials", own.mean(), row["target"], 0, most)

    return TimedJob(work, checks, {})


def _on_outside_trials(plan: sj.Plan, signals: Signals, count: int) -> dict[str, np.ndarray]:
    """What `plan.run` does on data in unit noise that the package did not make, so many for each hypothesis."""
    model: Any = getattr(plan.model, "gaussian_model", plan.model)
    rng, priors = np.random.default_rng(0), list(zip(np.array(model.means), np.array(model.covs), strict=True))
    truth = np.arange(len(priors)).repeat(count)
    xs = np.concatenate([rng.multivariate_normal(mean, cov, count) for mean, cov in priors])
    clean, Hs = signals(rng, truth, xs)
    ys = clean.astype(np.float32) + rng.standard_normal((len(xs), plan.max_time, *clean.shape[2:]), np.float32)
    result = jax.device_get(jax.jit(jax.vmap(plan.run))(ys, Hs))
    figures = {"error": result.decision != truth, "mse": ((result.estimate - xs) ** 2).sum(1)}
    values = {f"{name}[{i}]": x[truth == i] for name, x in figures.items() for i in range(len(priors))}
    spent = result.time if result.spent is None else result.spent
    return values | {"mean_time": result.time.reshape(-1, count), "mean_cost": spent.reshape(-1, count)}


def readme_plan(scale: Scale) -> TimedJob:
    def work() -> sj.Plan:
        return sj.plan(KEY, _LQG, _LQG_TARGETS, np.eye(3), _STEPS, mesh=scale.mesh, **_READINGS)

    return _planning(scale, work, lambda rng, truth, xs: (xs[:, None], None), _LQG_LEAST, is_least=True)


def grid_plan(scale: Scale) -> TimedJob:
    model = sj.grid.four_bus().model

    def signals(rng: np.random.Generator, truth: np.ndarray, xs: np.ndarray) -> tuple[np.ndarray, None]:
        return (np.asarray(model.matrices)[truth] @ xs[..., None]).mT, None

    def work() -> sj.Plan:
        return sj.plan(KEY, model, sj.Targets(0.06), None, _STEPS, **_READINGS)

    return _planning(scale, work, signals, 13.95, is_least=False)


def _random_rows(key: jax.Array, steps: int) -> jax.Array:
    return jax.random.normal(key, (steps, 1, 3))


def random_plan(scale: Scale) -> TimedJob:
    def signals(rng: np.random.Generator, truth: np.ndarray, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        Hs = rng.standard_normal((len(xs), _STEPS, 1, 3), np.float32)
        return (Hs * xs[:, None, None]).sum(-1), Hs

    def work() -> sj.Plan:
        return sj.plan(KEY, _LQG, _LQG_TARGETS, _random_rows, _STEPS, **_READINGS)

    return _planning(scale, work, signals, 6.91, is_least=False)


def drift_plan(scale: Scale) -> TimedJob:
    """A channel that is absent, or that fades. It bounds no MSE, so the trials need not say where x has gone."""
    kept, variance = 0.9, 2.0
    model = sj.Drifting(sj.LinearGaussian([0, 0], [0, variance]), kept)

    def signals(rng: np.random.Generator, truth: np.ndarray, xs: np.ndarray) -> tuple[np.ndarray, None]:
        path, deviations = [xs], truth[:, None] * np.sqrt(variance * (1 - kept**2))
        for _ in range(_STEPS - 1):
            path.append(kept * path[-1] + deviations * rng.standard_normal(xs.shape))
        return np.stack(path, 1), None

    def work() -> sj.Plan:
        return sj.plan(KEY, model, sj.Targets([0.01, 0.05]), 1.0, _STEPS, **_READINGS)

    return _planning(scale, work, signals, 17.96, is_least=False)


def menu_plan(scale: Scale) -> TimedJob:
    """Its least cost is from value iteration on a grid of log odds, maximised over the multipliers."""
    options = np.array([[0, 0.7, 1.4], [0, 1.5, 0], [0, 0, 2.5]])
    model, targets, menu = sj.LinearGaussian(np.eye(3), 0), sj.Targets([0.05, 0.01, 0.1]), sj.Menu(options, [1, 2, 5])

    def work() -> sj.Plan:
        return sj.plan(KEY, model, targets, menu, 50, **_READINGS)

    return _planning(scale, work, lambda rng, truth, xs: ((xs @ options.T)[:, None], None), 9.47, is_least=True)
