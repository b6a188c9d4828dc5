"""A stored plan that has been damaged is refused, or else acts as it did."""

import copy
import json

import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, ROOT, stored_plan

PLANS = sorted((ROOT / "tests" / "released" / "v4" / "plans").glob("*.json"))
# What some plans rightly leave blank, and what may rightly be negative.
OPTIONAL = {"model", "H", "gains", "nodes", "information_root"}
SIGNED = {"caution", "nodes", "H", "means", "covs", "variances", "options", "information_root", "fixed_estimates"}


def places(content, path=()):
    for name, value in content.items():
        yield (*path, name)
        yield from places(value, (*path, name)) if isinstance(value, dict) else ()


def loads(content, folder):
    (folder / "plan.json").write_text(json.dumps(content))
    try:
        return sj.load_tuned(folder / "plan.json")
    except sj.InputError:
        return None


def changed(content, place, change):
    content = holder = copy.copy(content)
    for name in place[:-1]:
        holder[name] = holder = copy.copy(holder[name])
    old, holder[place[-1]] = holder[place[-1]], change
    return content if old != change or type(old) is not type(change) else None


@pytest.mark.parametrize("path", PLANS, ids=lambda path: path.stem)
def test_no_field_of_a_released_plan_may_be_blank_negative_or_mistyped(path, tmp_path):
    content = json.loads(path.read_text("utf-8"))
    fields = {name: content[name] for name in ("procedure", "weights", "outcome", "max_time", "stop_on", "mean_time")}
    accepted = []
    for place in places(fields):
        for change in (None, -1, "1", 2**70):
            is_fair = {None: place[-1] in OPTIONAL, -1: bool(SIGNED & set(place)), 2**70: place[-1] != "seed"}.get(
                change
            )
            if not is_fair and (damaged := changed(content, place, change)) and loads(damaged, tmp_path):
                accepted.append((*place, change))
    assert accepted == []


def test_any_change_to_a_new_plans_rule_is_noticed(tmp_path):
    sj.save(tmp_path / "saved.json", plan := stored_plan("mse"))
    content = json.loads((tmp_path / "saved.json").read_text("utf-8"))
    respelt = json.loads(
        json.dumps(content, sort_keys=True, indent=1), parse_float=lambda text: float(f"{float(text):.17g}")
    )
    assert loads(respelt, tmp_path).run(ys := np.ones((30, 3))).time == plan.run(ys).time
    content["procedure"]["rule"]["table"][0][0][0] += 1
    assert loads(content, tmp_path) is None
    assert loads(content | {"checksum": None}, tmp_path).met


def test_numbers_that_are_out_of_range_get_a_message():
    plan = sj.plan(KEY, sj.LinearGaussian([0, 1], 0), sj.Targets(0.1), 1.0, 20, stop_on="readings")
    with pytest.raises(sj.InputError, match="rounding would swamp the noise"):
        plan.operating_curve(KEY, [0, 1e30])
    assert plan.operating_curve(KEY, [1e9]).decisions[0, 1] == pytest.approx(1)
    with pytest.raises(sj.InputError, match="out of range"):
        sj.plan(KEY, plan.model, plan.targets, 1.0, 10**400)
