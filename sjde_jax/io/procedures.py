"""A plan's model, design and rule as plain values. The keys are the file's format, whatever the classes hold."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax._core.pytree import replace
from sjde_jax.models import storage
from sjde_jax.models.base import Model
from sjde_jax.models.general.quadrature import NUM_RESOLUTIONS
from sjde_jax.models.variants import SAMPLED, at_resolution
from sjde_jax.planning.planner import STOPPING, as_schedule, with_gains
from sjde_jax.planning.plans import Plan
from sjde_jax.planning.results import Tuned
from sjde_jax.sequential.designs import MAX_TIME, as_design
from sjde_jax.sequential.gains import PlannedGains
from sjde_jax.sequential.menu import Menu
from sjde_jax.sequential.policy import Policy, Style, TradeOff
from sjde_jax.sequential.rules.base import PlannedRule, Rule, schedule_of
from sjde_jax.sequential.rules.boundary import Boundary, num_cells
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE

_BOUNDARY = ("prices", "time_weights", "times", "first_knot", "table", "slopes", "caution")  # in the fields' order
_WITH_NODES = 4  # the first version in which a general model may take quadrature
_SUM_BOUNDARY = ("times", "exposures", "cuts", "actions", "caution")
_POLICY = ("first", "unit", "num_supposed")
_STYLE = ("focus", "saturation", "balance", "patience", "haste", "biases", "takes_turns")  # likewise


def procedure_of(plan: Plan) -> dict[str, Any]:
    rule: Any = plan.rule
    if isinstance(rule, Boundary):
        stored = {
            "kind": "boundary",
            "prices": rule.error_weights,
            **{name: getattr(rule, name) for name in _BOUNDARY[1:]},
            "looks": rule.looks,
            "parts_sure_paths": rule.parts_sure_paths,
        }
    elif isinstance(rule, SumBoundary):
        stored = {"kind": "sum", **{name: getattr(rule, name) for name in _SUM_BOUNDARY}, "looks": rule.looks}
    elif isinstance(rule, PlannedSample):
        stored = {"kind": "sample", "time": rule.time, "information_root": rule.information}
    else:
        stored = {"kind": "cost"}
    return {
        "model": storage.arguments_of(plan.model),
        "H": plan._H,
        "seed": plan._seed,
        "looks": schedule_of(rule).looks,
        "gains": schedule_of(rule).planned_gains,
        "rule": stored,
        "nodes": plan._level,
        "policy": plan._policy and _policy_of(plan._policy),
    }


def _policy_of(policy: Policy) -> dict[str, Any]:
    return {
        **{name: getattr(policy.menu, name) for name in ("options", "costs", "repeat")},
        "error_prices": policy.error_weights,
        **{name: getattr(policy, name) for name in _POLICY},
        "trade_off": policy.trade_off and policy.trade_off._asdict(),
        **dict(zip(_STYLE, policy.style, strict=True)),
    }


def _policy_from(stored: dict[str, Any] | None, count: int, max_time: int) -> Policy | None:
    """It still lacks what its model says of the options."""
    if stored is None:
        return None
    menu = Menu(_array(stored["options"]), _array(stored["costs"]), stored["repeat"])
    style = Style(*(checks.as_floats(_array(stored[name])) for name in _STYLE))
    errors = checks.positive("error_prices", checks.as_floats(_array(stored["error_prices"])))
    trade_off = stored["trade_off"] and TradeOff(
        *(checks.as_floats(_array(stored["trade_off"][name])) for name in ("errors", "losses"))
    )
    has_prices = all(prices.shape == (count,) for prices in (errors, *(trade_off or ())))
    if not has_prices or [x.shape for x in style] != [x.shape for x in Style.plain(len(menu.costs))]:
        raise ValueError("its policy's arrays do not fit together")
    first = np.asarray(checks.as_count("first", stored["first"], least=0, most=len(menu.costs) - 1), np.int32)
    unit = checks.positive("unit", checks.as_floats(checks.as_scalar("unit", stored["unit"])))
    supposed = checks.as_count("num_supposed", stored["num_supposed"], most=count)
    return rounded(
        Policy(menu, errors, trade_off or None, style, first, unit, np.asarray(max_time, np.int32), supposed)
    )


def _array(content: Any) -> Any:
    def numbers(item: Any) -> Any:
        if isinstance(item, list):
            return [numbers(entry) for entry in item] if item and isinstance(item[0], list | dict) else item
        return complex(item["real"], item["imag"]) if isinstance(item, dict) else item

    return None if content is None else checks.as_numbers("an array", numbers(content), allow_complex=True)


def _model_from(stored: dict[str, Any] | None) -> Model | None:
    if stored is None:
        return None
    arrays = {name: _array(stored[name]) for name in storage.ARRAYS if name in stored}
    fixed = {j: _array(x) for j, x in stored.get("fixed_estimates", {}).items()}
    return storage.from_arguments(stored | arrays | {"fixed_estimates": fixed})


def _gains_from(stored: dict[str, Any] | None) -> PlannedGains | None:
    if stored is None:
        return None
    least, most = _array(stored["least"]), _array(stored["most"])
    if least.ndim != 2 or least.shape != most.shape or not least.size:
        raise ValueError("its gains' arrays do not fit together")
    return PlannedGains(least, most, bool(stored["sets_clock"]), bool(stored["is_binding"]))


def with_model(plan: Plan, model: Model | None) -> Plan:
    """Version 2 holds no gains. Its rules count time in steps, as they did, but a run on other gains is now flagged."""
    plan, rule = replace(plan, model=model), plan.rule
    if model is not None and isinstance(rule, PlannedRule) and plan._policy:
        policy = to_host(plan._policy).for_model(at_resolution(model, plan._level))
        return replace(plan, rule=to_device(replace(rule, schedule=rule.schedule._replace(policy=policy))))
    if model is None or plan._H is None or not isinstance(rule, PlannedRule) or rule.schedule.planned_gains is not None:
        return plan
    schedule = with_gains(rule.schedule, model, as_design(plan._H, model, MAX_TIME), sets_clock=False)
    return replace(plan, rule=to_device(replace(rule, schedule=schedule)))


def _rule_from(stored: dict[str, Any], schedule: Any, count: int) -> Rule:
    if stored["kind"] == "cost":
        return ScheduledSJDE(schedule=schedule)
    if stored["kind"] == "sample":
        return PlannedSample(
            np.asarray(checks.as_count("time", stored["time"])), _array(stored["information_root"]), schedule
        )
    if stored["kind"] == "sum":
        return _sum_boundary_from(stored, schedule, count)
    arrays = {name: _array(stored[name]) for name in _BOUNDARY}
    stages = (len(arrays["times"]), num_cells(count))
    shapes = [(count,), (count,), stages[:1], (), (*stages, max(arrays["table"].shape[-1], 3)), stages, ()]
    if stored["kind"] != "boundary" or [arrays[name].shape for name in _BOUNDARY] != shapes:
        raise ValueError("its rule's arrays do not fit together")
    looks = stored.get("looks", schedule.looks)  # version 2 reads its table at every look
    looks = as_schedule(looks, int(schedule.max_time)).looks
    parts = stored.get("parts_sure_paths", False)  # since version 5
    parts = checks.as_instance("parts_sure_paths", parts, bool, "true or false")
    arrays["times"] = arrays["times"].astype(np.int32)
    return Boundary(schedule, *arrays.values(), looks=looks, parts_sure_paths=parts)  # type: ignore[misc]


def _sum_boundary_from(stored: dict[str, Any], schedule: Any, count: int) -> SumBoundary:
    times, exposures, cuts, actions, caution = (_array(stored[name]) for name in _SUM_BOUNDARY)
    rows, width = cuts.shape
    shapes = [x.shape for x in (times, exposures, actions, caution)]
    is_ordered = all(np.all(np.diff(x, prepend=0) > 0) for x in (times, exposures)) and np.all(np.diff(cuts) >= 0)
    are_actions = np.isin(actions, np.arange(GO_ON, count)).all() and GO_ON not in actions[-1]
    if shapes != [(rows,), (rows,), (rows, width + 1), ()] or not (width and is_ordered and are_actions):
        raise ValueError("its rule's arrays do not fit together")
    looks = as_schedule(stored["looks"], int(schedule.max_time)).looks
    return SumBoundary(schedule, times.astype(np.int32), exposures, cuts, actions.astype(np.int32), caution, looks)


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
        paper_rule = None if tuned.outcome == "impossible" else SJDE()
        return Plan(**fields, rule=paper_rule, _seed=np.zeros(2, np.uint32), _level=SAMPLED)
    stored = content["procedure"]
    schedule = as_schedule(stored["looks"], max_time)._replace(
        planned_gains=_gains_from(stored.get("gains")), policy=_policy_from(stored.get("policy"), count, max_time)
    )
    if schedule.policy:
        fields |= {name: float(content[name]) for name in ("mean_cost", "mean_cost_stderr")}
    rule = _rule_from(stored["rule"], schedule, count)
    seed = np.array(stored["seed"], np.uint32).reshape(2)
    resolution = stored["nodes"] if content["format_version"] >= _WITH_NODES else SAMPLED
    resolution = (
        None if resolution is None else checks.as_count("nodes", resolution, least=SAMPLED, most=NUM_RESOLUTIONS - 1)
    )
    plan = Plan(**fields, rule=to_device(rule), _H=to_host(_array(stored["H"])), _seed=seed, _level=resolution)
    return with_model(plan, _model_from(stored["model"]))
