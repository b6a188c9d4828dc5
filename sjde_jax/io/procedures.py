"""A plan's model, design and rule as plain values. The keys are the file's format, whatever the classes hold."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax._core.pytree import replace
from sjde_jax.io.fields import array, figure, flag, increasing_times, require
from sjde_jax.io.stated import stated_of, with_stated_from, worst_from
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
from sjde_jax.sequential.rules.on_two_sums import BY_WEIGHTS, PairBoundary
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE

_BOUNDARY = ("time_weights", "times", "first_knot", "table", "slopes", "caution")
_WITH_NODES = 4  # the first version in which a general model may take quadrature
_SUM_BOUNDARY = ("times", "exposures", "cuts", "actions", "caution")
_PAIR_BOUNDARY = ("times", "exposures", "firsts", "sizes", "starts", "actions", "caution", "looks")
_MISFIT = "its rule's arrays do not fit together"
_POLICY = ("first", "unit", "num_supposed")
_STYLE = ("focus", "saturation", "balance", "patience", "haste", "biases", "takes_turns")  # in the fields' order


def procedure_of(plan: Plan) -> dict[str, Any]:
    rule: Any = plan.rule
    if isinstance(rule, Boundary):
        stored = {
            "kind": "boundary",
            "prices": rule.error_weights,
            **{name: getattr(rule, name) for name in _BOUNDARY},
            "looks": rule.looks,
            "parts_sure_paths": rule.parts_sure_paths,
        }
    elif isinstance(rule, SumBoundary):
        stored = {"kind": "sum", **{name: getattr(rule, name) for name in _SUM_BOUNDARY}, "looks": rule.looks}
        stored["origin"] = rule.origin
    elif isinstance(rule, PairBoundary):
        stored = {"kind": "pair", **{name: getattr(rule, name) for name in _PAIR_BOUNDARY}}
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
        "mmse_limits": schedule_of(rule).mmse_limits,
        "rule": stored,
        "nodes": plan._level,
        "policy": plan._policy and _policy_of(plan._policy),
        "stated": stated_of(plan.weights),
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
    menu = Menu(array(stored, "options"), array(stored, "costs"), flag(stored, "repeat"))
    style = Style(*(array(stored, name, checks.non_negative) for name in _STYLE))
    errors, trade_off = array(stored, "error_prices", checks.positive), None
    if (prices := stored["trade_off"]) is not None:
        trade_off = TradeOff(*(array(prices, name, checks.non_negative) for name in TradeOff._fields))
    has_prices = all(prices.shape == (count,) for prices in (errors, *(trade_off or ())))
    if not has_prices or [x.shape for x in style] != [x.shape for x in Style.plain(len(menu.costs))]:
        raise ValueError("its policy's arrays do not fit together")
    first = np.asarray(checks.as_count("first", stored["first"], least=0, most=len(menu.costs) - 1), np.int32)
    unit = checks.positive("unit", checks.as_floats(checks.as_scalar("unit", stored["unit"])))
    supposed = checks.as_count("num_supposed", stored["num_supposed"], most=count)
    return rounded(Policy(menu, errors, trade_off, style, first, unit, np.asarray(max_time, np.int32), supposed))


def model_from(stored: dict[str, Any] | None) -> Model | None:
    if stored is None:
        return None
    arrays = {
        name: array(stored, name) for name in (*storage.ARRAYS, *storage.DYNAMICS, "most_exposure") if name in stored
    }
    flags = {name: flag(stored, name) for name in ("is_complex", "unknown_noise") if name in stored}
    for name in storage.NAMES:
        checks.as_instance(name, stored.get(name, []), list, "a list of names")
    fixed = {j: array(stored["fixed_estimates"], j) for j in stored.get("fixed_estimates", {})}
    return storage.from_arguments(stored | arrays | flags | {"fixed_estimates": fixed})


def _gains_from(stored: dict[str, Any] | None) -> PlannedGains | None:
    if stored is None:
        return None
    least, most = (array(stored, name, checks.non_negative) for name in ("least", "most"))
    require(least.ndim == 2 and least.shape == most.shape and least.size, "its gains' arrays do not fit together")
    return PlannedGains(least, most, flag(stored, "sets_clock"), flag(stored, "is_binding"))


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
    kind = checks.as_choice("the rule's kind", stored["kind"], ("cost", "sample", "sum", "pair", "boundary"))
    if kind == "cost":
        return ScheduledSJDE(schedule=schedule)
    if kind == "sample":
        time = np.asarray(checks.as_count("time", stored["time"]))
        return PlannedSample(time, array(stored, "information_root", may_be_blank=True), schedule)
    looks = as_schedule(stored.get("looks", schedule.looks), int(schedule.max_time)).looks  # version 2 has none
    require((looks is None) == (schedule.looks is None), "only one of its two lists of looks is blank")
    times, caution = (
        array(stored, "times", increasing_times).astype(np.int32),
        array(stored, "caution", checks.as_scalar),
    )
    if kind == "sum":
        return SumBoundary(
            schedule, times, *_sum_table_from(stored, len(times), count), caution, looks, _origin(stored)
        )
    if kind == "pair":  # since version 5
        return PairBoundary(schedule, times, *_pair_table_from(stored, len(times), count), caution, looks)
    prices, time_weights = (array(stored, name, checks.non_negative) for name in ("prices", "time_weights"))
    first_knot, table, slopes = (
        array(stored, "first_knot", checks.positive),
        array(stored, "table"),
        array(stored, "slopes"),
    )
    stages = len(times), num_cells(count)
    shapes = [(count,), (count,), (), (*stages, max(table.shape[-1], 3)), stages]
    require([x.shape for x in (prices, time_weights, first_knot, table, slopes)] == shapes, _MISFIT)
    parts = "parts_sure_paths" in stored and flag(stored, "parts_sure_paths")  # since version 5
    return Boundary(schedule, prices, time_weights, times, first_knot, table, slopes, caution, looks, parts)


def _sum_table_from(stored: dict[str, Any], rows: int, count: int) -> tuple[Any, Any, Any]:
    exposures, cuts, actions = (array(stored, name) for name in ("exposures", "cuts", "actions"))
    width = max(cuts.size // rows, 1)
    require([x.shape for x in (exposures, cuts, actions)] == [(rows,), (rows, width), (rows, width + 1)], _MISFIT)
    is_ordered = np.all(np.diff(exposures, prepend=0) > 0) and np.all(np.diff(cuts) >= 0)
    require(is_ordered and np.isin(actions, np.arange(GO_ON, count)).all() and GO_ON not in actions[-1], _MISFIT)
    return exposures, cuts, actions.astype(np.int32)


def _pair_table_from(stored: dict[str, Any], rows: int, count: int) -> tuple[Any, Any, Any, Any, Any]:
    exposures, sizes = (array(stored, name, checks.positive) for name in ("exposures", "sizes"))
    firsts, starts, actions = (
        array(stored, "firsts", checks.non_negative),
        array(stored, "starts"),
        array(stored, "actions"),
    )
    require(
        [x.shape for x in (exposures, firsts, sizes, starts, actions)] == 3 * [(rows, 2)] + 2 * [(starts.size,)],
        _MISFIT,
    )
    numbers, pairs = np.concatenate([firsts, sizes, starts], None), sizes.astype(float).prod(1).sum()
    require(np.all(numbers % 1 == 0) and max(numbers.max(), pairs) < 2**31 and starts[:1].tolist() == [0], _MISFIT)
    is_ordered = np.all(np.diff(exposures.sum(1)) > 0) and np.all(np.diff(starts, append=pairs) > 0)
    require(is_ordered and np.isin(actions, np.arange(BY_WEIGHTS, count)).all(), _MISFIT)
    return exposures, *(x.astype(np.int32) for x in (firsts, sizes, starts, actions))  # type: ignore[return-value]


def _origin(stored: dict[str, Any]) -> np.ndarray:
    """Since version 5."""
    return np.array(checks.as_count("origin", stored.get("origin", 0), least=0, most=1), float)


def _figures_from(content: dict[str, Any], count: int) -> dict[str, Any]:
    """Version 1 has none for each hypothesis."""
    found: dict[str, Any] = {name: float(figure(content, name)) for name in ("alpha", "mean_time", "mean_time_stderr")}
    defaults = {
        "mean_time_by_hypothesis": found["mean_time"],
        "mean_time_by_hypothesis_stderr": found["mean_time_stderr"],
        "time_weights": 1 / count,
    }
    for name, value in defaults.items():
        given = np.full(count, value) if content.get(name) is None else figure(content, name).astype(float)
        found[name] = checks.with_shape(name, given, (count,), "one for each hypothesis")
    require(
        not np.isnan(found["mean_time"]) and found["time_weights"].sum() > 0, "its mean time or time_weights is blank"
    )
    for name, value in found.items():
        checks.non_negative(name, np.asarray(value))
    return found


def plan_from(tuned: Tuned, content: dict[str, Any]) -> Plan:
    """Version 1 holds no model, design or horizon. Its procedure is the paper's rule at its alpha."""
    count = len(tuned.weights.a)
    figures = _figures_from(content, count)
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
    policy = _policy_from(stored.get("policy"), count, max_time)
    schedule = as_schedule(stored["looks"], max_time)._replace(
        planned_gains=_gains_from(stored.get("gains")), policy=policy
    )
    if stored.get("mmse_limits") is not None:  # since version 5
        limits = array(stored, "mmse_limits", checks.non_negative)
        schedule = schedule._replace(
            mmse_limits=checks.with_shape("mmse_limits", limits, (count,), "one for each hypothesis")
        )
    require((policy is None) == (content.get("mean_cost") is None), "only one of its policy and its mean_cost is blank")
    if policy:
        fields |= {name: float(array(content, name, checks.non_negative)) for name in ("mean_cost", "mean_cost_stderr")}
        require(
            (policy.trade_off is not None) == np.any(tuned.weights.b), "its policy's trade_off does not fit its weights"
        )
    has_stated = [x is not None for x in (stored.get("stated"), content.get("worst"), tuned.targets.at)]  # version 5 on
    require(all(has_stated) or not any(has_stated), "only some of its stated values are blank")
    if all(has_stated):
        fields["worst"] = worst = worst_from(content["worst"], count)
        fields["weights"] = with_stated_from(tuned.weights, stored["stated"], worst.values.shape[1])
    rule = _rule_from(stored["rule"], schedule, count)
    require(not (isinstance(rule, SJDE) and tuned.met and np.isnan(figures["alpha"])), "its alpha is blank")
    words = checks.with_shape("seed", array(stored, "seed"), (2,), "two words")
    seed = np.array([checks.as_count("seed", word, least=0, most=2**32 - 1) for word in words], np.uint32)
    resolution = stored["nodes"] if content["format_version"] >= _WITH_NODES else SAMPLED
    resolution = (
        None if resolution is None else checks.as_count("nodes", resolution, least=SAMPLED, most=NUM_RESOLUTIONS - 1)
    )
    H = to_host(array(stored, "H", may_be_blank=True))
    plan = Plan(**fields, rule=to_device(rule), _H=H, _seed=seed, _level=resolution)
    return with_model(plan, model_from(stored["model"]))
