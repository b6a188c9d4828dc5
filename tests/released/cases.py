"""The problems behind the stored fixtures, and how the public interface is recorded. Both use released names only."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj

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
