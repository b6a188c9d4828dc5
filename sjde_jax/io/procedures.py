"""A plan's model, design and rule as plain values. The keys are the file's format, whatever the classes hold."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax._core.pytree import assign
from sjde_jax.models.base import Model
from sjde_jax.models.gaussian.independent import IndependentGaussian
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.models.gaussian.multi_matrix import MultiMatrixGaussian
from sjde_jax.planning.planner import STOPPING, as_schedule
from sjde_jax.planning.plans import Plan
from sjde_jax.planning.results import Tuned
from sjde_jax.sequential.design import MAX_TIME
from sjde_jax.sequential.rules.base import Rule
from sjde_jax.sequential.rules.boundary import Boundary, num_cells
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE

GAUSSIAN = {"linear": LinearGaussian, "independent": IndependentGaussian, "multi_matrix": MultiMatrixGaussian}
_ARRAYS = ("covs", "variances", "noise_var", "matrices", "offsets", "cov_roots")
_BOUNDARY = ("prices", "time_weights", "times", "first_knot", "table", "slopes", "caution")


def model_arguments(model: Any) -> dict[str, Any] | None:
    """The kind and the constructor's arguments; None for a model that has functions of its own."""
    kind = next((name for name, known in GAUSSIAN.items() if type(model) is known), None)
    if kind is None:
        return None
    model = to_host(model)
    found = {"kind": kind, "means": model.means + model._rounding[0], "is_complex": model.is_complex}
    if hasattr(model, "labels"):
        found["labels"] = model.labels
    if model._pinned is not None:
        values = model._pinned.values + model._rounding[1]
        found["fixed_estimates"] = {str(j): values[j] for j in np.flatnonzero(model._pinned.mask)}
    return found | {name: getattr(model, name) for name in _ARRAYS if getattr(model, name, None) is not None}


def is_same_model(first: Model, second: Model) -> bool:
    one, other = (jax.tree.leaves(to_host(model._fingerprint())) for model in (first, second))
    if type(first) is not type(second) or [x.shape for x in one] != [x.shape for x in other]:
        return False
    return all(
        np.allclose(x, y, 1e-6, 1e-6 * abs(one[0]).max() * (x.shape == (2, *one[0].shape)))
        for x, y in zip(one, other, strict=True)
    )


def procedure_of(plan: Plan) -> dict[str, Any]:
    rule: Any = plan.rule
    if isinstance(rule, Boundary):
        stored = {
            "kind": "boundary",
            **{name: getattr(rule, name) for name in _BOUNDARY},
        }
    elif isinstance(rule, PlannedSample):
        stored = {"kind": "sample", "time": rule.time, "information_root": rule.information}
    else:
        stored = {"kind": "cost"}
    return {
        "model": model_arguments(plan.model),
        "H": plan._H,
        "seed": plan._seed,
        "looks": rule._schedule.looks,
        "rule": stored,
    }


def _array(content: Any) -> Any:
    def numbers(item: Any) -> Any:
        if isinstance(item, list):
            return [numbers(entry) for entry in item] if item and isinstance(item[0], list | dict) else item
        return complex(item["real"], item["imag"]) if isinstance(item, dict) else item

    return None if content is None else checks.as_numbers("an array", numbers(content), allow_complex=True)


def _model_from(stored: dict[str, Any] | None) -> Model | None:
    if stored is None:
        return None
    arguments = {name: _array(stored[name]) for name in ("means", *_ARRAYS) if name in stored}
    fixed = {int(j): _array(x) for j, x in stored.get("fixed_estimates", {}).items()}
    model = GAUSSIAN[stored["kind"]](**arguments, fixed_estimates=fixed, is_complex=bool(stored["is_complex"]))
    return assign(model, labels=tuple(map(str, stored["labels"]))) if "labels" in stored else model


def _rule_from(stored: dict[str, Any], schedule: Any, count: int) -> Rule:
    if stored["kind"] == "cost":
        return ScheduledSJDE(schedule=schedule)
    if stored["kind"] == "sample":
        return PlannedSample(
            np.asarray(checks.as_count("time", stored["time"])), _array(stored["information_root"]), schedule
        )
    arrays = {name: _array(stored[name]) for name in _BOUNDARY}
    stages = (len(arrays["times"]), num_cells(count))
    shapes = [(count,), (count,), stages[:1], (), (*stages, max(arrays["table"].shape[-1], 3)), stages, ()]
    if stored["kind"] != "boundary" or [arrays[name].shape for name in _BOUNDARY] != shapes:
        raise ValueError("its rule's arrays do not fit together")
    return Boundary(**arrays | {"times": arrays["times"].astype(np.int32)}, schedule=schedule)


def plan_from(tuned: Tuned, content: dict[str, Any]) -> Plan:
    """Version 1 holds no model, design or horizon. Its procedure is the paper's rule at its alpha."""
    count = len(tuned.weights.a)
    figures: dict[str, Any] = {
        name: float("nan" if content[name] is None else content[name])
        for name in ("alpha", "mean_time", "mean_time_stderr")
    }
    defaults = {
        "mean_time_by_hypothesis": figures["mean_time"],
        "mean_time_by_hypothesis_stderr": figures["mean_time_stderr"],
        "time_weights": 1 / count,
    }
    figures |= {
        name: np.array(content.get(name) or [value] * count, float).reshape(count) for name, value in defaults.items()
    }
    longest = max(1000, 4 * int(np.nan_to_num(figures["mean_time"], posinf=0)))
    max_time = checks.as_count("max_time", content.get("max_time", min(longest, MAX_TIME)), most=MAX_TIME)
    fields = {
        **vars(tuned),
        **figures,
        "max_time": max_time,
        "stop_on": checks.as_choice("stop_on", content.get("stop_on", "design"), STOPPING),
    }
    if content["format_version"] == 1:
        return Plan(**fields, rule=None if tuned.outcome == "impossible" else SJDE(), _seed=np.zeros(2, np.uint32))
    stored = content["procedure"]
    rule = _rule_from(stored["rule"], as_schedule(stored["looks"], max_time), count)
    seed = np.array(stored["seed"], np.uint32).reshape(2)
    return Plan(
        **fields, model=_model_from(stored["model"]), rule=to_device(rule), _H=rounded(_array(stored["H"])), _seed=seed
    )
