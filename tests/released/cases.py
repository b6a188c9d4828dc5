"""The problems behind the stored fixtures, and how the public interface is recorded. Both use released names only."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj
from tests.released import subclasses

KEY = jax.random.key(7)
LQG = sj.LinearGaussian([[1, 1, 1], [-1, -1, -1]], 0.5)
TABLES = {
    "radio": (sj.radio.model(1, 0.5), sj.radio.weights(), [np.linspace(0, 8, 5)] * 2),
    "linear": (sj.LinearGaussian([-1, 1.1], [0.5, 0.3], 2.0), sj.Weights([1, 2], 0.5), [np.linspace(0, 8, 5)]),
}
GRID = {"kind": ["independent", "linear", "matrices", "general", "fixed design", "design function"]}


class Normal:
    def __init__(self, mean):
        self.mean = mean

    def sample(self, key, sample_shape):
        return self.mean + 0.5 * jax.random.normal(key, sample_shape)

    def log_prob(self, x):
        return -2 * (x - self.mean) ** 2


def sweep_problem(kind):
    points = sj.IndependentGaussian([0.1, 1.3], 0, fixed_estimates={0: 0.1})
    general = sj.GeneralModel.from_function([sj.PointMass(-1.0), sj.PointMass(1.0)], lambda x, H: x * H, Normal(0))
    return {"targets": sj.Targets(0.2), "num_draws": 1024} | {
        "independent": {"model": points, "information": 4.1},
        "linear": {"model": LQG, "information": [1, 2, 3.3], "minimize": sj.Weights([0, 1])},
        "matrices": {"model": sj.MultiMatrixGaussian([[[1]], [[2.1]]], [0, 1], 0.1), "information": 3},
        "general": {"model": general, "information": np.full(3, 0.4)},
        "fixed design": {"model": points, "design": 0.7, "max_time": 50},
        "design function": {"model": points, "design": lambda key, n: jnp.arange(n) / 4, "max_time": 50},
    }[kind]


def drawn_sweep_problem(kind):
    """Its functions draw whole numbers, which every processor gives alike."""
    points = sj.LinearGaussian([0, 2], 0)
    return {"model": points, "targets": sj.Targets(0.2), "max_time": 12, "num_draws": 1024} | {
        "random design": {"design": lambda key, n: 1.0 + jax.random.randint(key, (n,), 0, 2), "num_paths": 64},
        "menu": {"design": sj.Menu([1.0, 0.5], repeat=False), "stop_on": "readings"},
        "counts": {"model": sj.Binomial([0.1, 0.9]), "design": 2, "stop_on": "readings", "looks": [1, 2, 4]},
    }[kind]


DRAWN_GRID = {"kind": ["random design", "menu", "counts"]}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def interface():
    """The parameters of every public function, class and method, and None for every other public member."""
    found = {}
    for prefix, module in {
        "": sj,
        **{f"{n}.": getattr(sj, n) for n in ("baselines", "plots", "radio", "grid")},
    }.items():
        for name in module.__all__:
            item = getattr(module, name)
            is_error = inspect.isclass(item) and issubclass(item, Exception)
            found[prefix + name] = parameters(item) if callable(item) and not is_error else None
            if inspect.isclass(item) and not is_error:
                fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
                for member in {*dir(item), *fields} - {"count", "index"}:
                    value = getattr(item, member, None)
                    if not member.startswith("_"):
                        found[f"{prefix}{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return found


def _rows(key, n):
    return jax.random.normal(key, (n, 1, 3))


_POINTS, _READINGS = sj.LinearGaussian([-0.4, 0.4], 0), {"stop_on": "readings"}
_STACKED = np.random.RandomState(0).normal(size=(40, 1, 3))
GENERAL = sj.GeneralModel.from_function([Normal(-1), Normal(1)], lambda x, H: x * H, Normal(0), num_particles=64)
ON_NODES = sj.GeneralModel.from_function([Normal(-1), Normal(1)], lambda x, H: x * H, Normal(0))
# The arguments of `plan` behind each file in a version's plans folder.
PLANS = {
    "points": (_POINTS, sj.Targets([0.05, 0.02]), 1.0, 60, _READINGS),
    "long": (sj.LinearGaussian([-0.1, 0.1], 0), sj.Targets([0.1, 0.05]), 1.0, 300, _READINGS),
    "few_looks": (_POINTS, sj.Targets(0.05), 1.0, 40, _READINGS | {"looks": [8, 16, 30, 40]}),
    "many_looks": (
        sj.LinearGaussian([0, 0.15], 0),
        sj.Targets(0.05),
        1.0,
        700,
        _READINGS | {"looks": range(2, 701, 2)},
    ),
    "three": (
        sj.LinearGaussian([-0.7, 0, 0.9], 0.01),
        sj.Targets(0.1),
        1.0,
        40,
        _READINGS | {"time_weights": [1, 2, 0]},
    ),
    "eighteen": (sj.LinearGaussian(np.arange(18.0), 0), sj.Targets(0.1), 1.0, 20, _READINGS),
    "mse": (LQG, sj.Targets(0.02, mse=0.5), np.eye(3), 30, _READINGS),
    "stacked": (LQG, sj.Targets(0.02), 0.5 * _STACKED, 40, _READINGS),
    "random": (LQG, sj.Targets(0.05, mse=1.0), _rows, 30, _READINGS),
    "complex": (sj.LinearGaussian([[0, 0], [0.5j, 0.5]], [0, 0.1]), sj.Targets(0.05), np.eye(2), 30, _READINGS),
    "radio": (sj.radio.model(1, 0.5), sj.Targets(0.1, mse=[None, 0.8]), np.ones(2), 30, _READINGS),
    "grid": (sj.grid.four_bus().model, sj.Targets(0.2), None, 30, _READINGS),
    "general": (GENERAL, sj.Targets(0.1), 0.2, 30, _READINGS | {"num_draws": 512}),
    "calibrated": (_POINTS, sj.Targets(0.1), 1.0, 60, _READINGS),
    "fixed_sample": (LQG, sj.Targets(0.05, mse=0.5), np.eye(3), 30, {}),
    "binomial": (sj.Binomial([0.2, ["beta", 12, 12]]), sj.Targets(0.1, mse=[None, 0.01]), 3, 30, _READINGS),
    "poisson": (sj.Poisson([1, 2, 4]), sj.Targets(0.1), 0.7, 30, _READINGS | {"looks": [4, 9, 30]}),
    "unknown_noise": (sj.UnknownNoise(LQG, [1]), sj.Targets(0.05), np.eye(3), 30, _READINGS),
    "nodes": (ON_NODES, sj.Targets(0.1), 0.2, 30, _READINGS),
    "menu": (LQG, sj.Targets(0.05, mse=1.0), sj.Menu(np.eye(3), [1, 2, 1.5]), 30, _READINGS),
    "on_the_cost": (LQG, sj.Targets(0.05), _rows, 30, {"num_paths": 256}),
    "calibrated_table": (LQG, sj.Targets(0.1), 0.5 * np.eye(3), 20, _READINGS),
    "unknown_noise_random": (sj.UnknownNoise(LQG), sj.Targets(0.1), _rows, 20, _READINGS),
    "counts_fixed_sample": (sj.Binomial([0.2, 0.5]), sj.Targets(0.1), 2, 20, {}),
    "menu_of_cells": (sj.LinearGaussian(2 * np.eye(6), 0), sj.Targets(0.1), sj.Menu(np.eye(6)), 24, _READINGS),
    "menu_once_each": (LQG, sj.Targets(0.1), sj.Menu(_STACKED[:10, 0], repeat=False), 10, _READINGS),
    "menu_one_option": (_POINTS, sj.Targets(0.1), sj.Menu([[0.2], [1.5]]), 20, _READINGS),
    "tie": (sj.LinearGaussian([[0, 0], [20, 0]], 1), sj.Targets(0.1, mse=0.36), np.eye(2), 20, _READINGS),
    "own_gaussian": (subclasses.Tone(0.9, 4.0), sj.Targets(0.1), np.arange(20.0), 20, _READINGS),
    "own_model": (subclasses.Counts([2.0, 12.0], 2.0), sj.Targets(0.1), 0.5, 12, _READINGS | {"num_draws": 2048}),
}
if hasattr(sj, "Segment"):  # from version 5 on
    _ARMS = [sj.Segment([0.1, 0.1], [0.3, 0.3]), sj.Segment([0.1, 0.22], [0.3, 0.46])]
    _SIDES = sj.Targets([0.05, 0.1], at=[None, [-0.5, sj.Segment(0.5, 2)]])
    PLANS["two_sided"] = sj.LinearGaussian([0, 0], [0, 0.25]), _SIDES, 1.0, 60, _READINGS
    PLANS["two_arms"] = sj.Binomial(_ARMS), sj.Targets([0.05, 0.2], at=_ARMS), [60, 60], 6, _READINGS
    PLANS["two_arms_exact"] = PLANS["two_arms"]  # the other's stored rule was fitted to simulated paths


def records(name, count=24):
    """(ys, Hs) for a plan of `PLANS`, from NumPy's frozen generator. Without looks, every fourth has gaps."""
    (model, _, design, steps, options), rng = PLANS[name], np.random.RandomState(1)
    for k in range(count):
        Hs, i = rng.normal(size=(steps, 1, 3)) if callable(design) else None, k % model.num_hypotheses
        if isinstance(model, subclasses.Counts):
            yield rng.poisson(design * (1 + 4 * i), steps).astype(float), None
            continue
        if name.startswith("two_arms"):
            yield rng.binomial(60, [0.2, 0.2 + 0.12 * i], (steps, 2)).astype(float), None
            continue
        if isinstance(model, subclasses.Tone):
            yield 2 * i * np.cos(0.9 * design + k) + rng.normal(size=steps), None
            continue
        if isinstance(model, sj.Binomial | sj.Poisson):
            rate = float(model.means[i, 0])
            counts = rng.poisson(design * rate, steps) if name == "poisson" else rng.binomial(design, rate, steps)
            yield np.where((k % 4 == 3) & (np.arange(steps) == 2), np.nan, counts), None
            continue
        if isinstance(design, sj.Menu):  # a reading of every option
            signals = np.reshape(design.options, (len(design.costs), -1)) @ np.asarray(model.means[i])
            yield signals + rng.normal(size=(steps, len(signals))), None
            continue
        if isinstance(model, sj.GeneralModel):
            signal = np.full((steps, 1), design * (2 * i - 1 + 0.5 * rng.normal()))
        else:
            x = np.asarray(getattr(model, "gaussian_model", model).means[i]) + 0.1 * rng.normal(size=model.num_params)
            H = np.asarray(model.matrices[i]) if design is None else Hs if callable(design) else design
            signal = H @ x if np.ndim(H) > 1 else H * x
        ys = signal + rng.normal(0, 0.5 if isinstance(model, sj.GeneralModel) else 1, (steps, signal.shape[-1]))
        if k % 4 == 3 and "looks" not in options:
            ys[rng.uniform(size=ys.shape) < 0.2] = np.nan
        yield ys, Hs


def actions(plan, name, count):
    """What the plan does on each record: the time, decision, status and first estimate, and a menu's choices."""
    results = [plan.run(*record) for record in records(name, count)]
    return [
        [int(r.time), int(r.decision), r.status, round(float(r.estimate[0].real), 6)]
        + ([] if r.choices is None else [r.choices[: r.time].tolist()])
        for r in results
    ]


def exact_figures(plan):
    """Of the stored plan "binomial". None of them is simulated."""
    curve, table = plan.operating_curve(KEY, [0.1, 0.3, 0.6]), plan.boundary()
    found = {f"curve.{name}": getattr(curve, name) for name in ("decisions", "mean_time", "mse")}
    found |= {f"table.{name}": getattr(table, name) for name in ("times", "decisions", "lows", "highs")}
    return {name: np.nan_to_num(x, posinf=1e9, neginf=-1e9).tolist() for name, x in found.items()}
