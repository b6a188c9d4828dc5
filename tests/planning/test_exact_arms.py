"""Exact plans for two arms, against sums over what `plan.run` does and against a linear program."""

import json

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import sjde_jax as sj
from tests.arms import true_figures
from tests.problems import KEY, ROOT, assert_within, stored_plan

S = sj.Segment
SAME, LIFTED, LOWERED = S([0.1, 0.1], [0.3, 0.3]), S([0.1, 0.22], [0.3, 0.46]), S([0.22, 0.1], [0.46, 0.3])
ANY, APART, DOUBLED = S([0, 0], [1, 1]), S([0.1, 0.4], [0.6, 0.9]), S([0.5, 1], [1, 2])
# The model, the stated values, each step's H, and max_time.
CASES = {
    "one lift": (sj.Binomial([[0.2, 0.2], [0.2, 0.35]]), [SAME, S([0.2, 0.35], [0.2, 0.35])], [40, 40], 4),
    "any baseline": (sj.Binomial([ANY, APART]), [ANY, APART], [10, 10], 5),
    "two-sided": (sj.Binomial([SAME, [["beta", 4, 16]] * 2]), [SAME, [LIFTED, LOWERED]], [70, 70], 3),
    "events": (sj.Poisson([S([0.5, 0.5], [1, 1]), DOUBLED]), [S([0, 0], [2, 2]), DOUBLED], [9, 12.5], 4),
}


def planned(model, at, design, max_time, **options):
    options = {"stop_on": "readings", "progress": False} | options
    return sj.plan(KEY, model, sj.Targets([0.05, 0.2], at=at), design, max_time, **options)


def along(segments, count):
    segments = segments if isinstance(segments, list) else [segments]
    return np.concatenate([np.linspace(one.start, one.end, count) for one in segments])


@pytest.mark.parametrize("name", CASES)
def test_the_worst_errors_are_those_of_the_rule_that_users_run(name):
    plan, (_, at, H, _) = planned(*CASES[name]), CASES[name]
    errors = [abs(i - true_figures(plan, H, along(at[i], 161), name != "events")[0]) for i in (0, 1)]
    worst = np.array([error.max() for error in errors])
    assert plan.met and plan.achieved.num_draws == 0 and np.all(worst <= [0.05, 0.2])
    assert_within(worst, plan.worst.error_probs, plan.worst.error_probs_stderr)
    assert 0.97 * plan.mean_time < plan.lower_bound(KEY, progress=False).value <= plan.mean_time


def least_time(size, looks, priors, stated, limits):
    """Of any rule, even with coins. The unknowns are each action's share of the paths to each pair of sums."""
    pairs = [np.indices((size * t + 1,) * 2).reshape(2, -1).T for t in range(1, looks + 1)]
    times, nodes = np.repeat(np.arange(1, looks + 1), list(map(len, pairs))), np.concatenate(pairs)
    earlier = stats.hypergeom.pmf(nodes, size * times[:, None, None], nodes[:, None], size * (times[:, None, None] - 1))
    arrivals = np.nan_to_num(earlier.prod(-1)) * (times[:, None] - 1 == times)

    def masses(xs):
        return stats.binom.pmf(nodes, size * times[:, None], xs[:, None]).prod(-1)

    each, (alarms, misses) = np.eye(len(nodes)), map(masses, stated)
    return optimize.linprog(
        np.r_[np.tile(times * masses(priors).mean(0), 2), 0 * times],
        np.block([[0 * alarms, alarms, 0 * alarms], [misses, 0 * misses, 0 * misses]]),
        np.repeat(limits, list(map(len, stated))),
        np.block([each, each, each * (times < looks) - arrivals]),
        1.0 * (times == 1),
    ).fun


def test_the_lower_bound_is_the_least_time_of_a_linear_program():
    priors, at = np.array([[0.3, 0.3], [0.2, 0.65]]), [S([0.1, 0.1], [0.9, 0.9]), S([0.1, 0.55], [0.4, 0.85])]
    plan = planned(sj.Binomial(priors), at, 5, 4)
    least = least_time(5, 4, priors, [along(one, 41) for one in at], [0.05, 0.2])
    assert 0.995 * least < plan.lower_bound(KEY, progress=False).value <= least <= plan.mean_time < 1.05 * least
    assert_within(
        true_figures(plan, [5, 5], priors)[1], plan.mean_time_by_hypothesis, plan.mean_time_by_hypothesis_stderr
    )


def test_uneven_steps_and_looks_agree_with_simulated_trials():
    Hs = np.array([[30, 0], [20, 60], [10, 10], [40, 0], [30, 90]])
    plan = planned(sj.Binomial([SAME, LIFTED]), [SAME, None], Hs, 5, looks=[1, 2, 4, 5])
    study = plan.simulate(KEY, 40_000, progress=False)
    assert plan.met and plan.achieved.num_draws == 0
    for name in ("error_probs", "mse"):
        assert_within(getattr(study, name), getattr(plan.achieved, name), getattr(study, f"{name}_stderr"))
    assert_within(study.mean_time, plan.mean_time, study.mean_time_stderr)


def test_an_error_that_is_far_below_rounding_keeps_its_digits():
    targets, model = sj.Targets([1e-15, 0.2], at=[[[0.2, 0.2]], None]), sj.Binomial([[0.2, 0.2], [0.2, 0.8]])
    plan = sj.plan(KEY, model, targets, 20, 4, stop_on="readings", progress=False)
    assert plan.met and 1e-16 < plan.worst.error_probs[0] <= 1e-15
    true = true_figures(plan, [20, 20], np.full((1, 2), 0.2))[0]
    assert_within(true * 1e15, plan.worst.error_probs[0] * 1e15, plan.worst.error_probs_stderr[0] * 1e15)


def test_the_least_fixed_sample_is_the_least_max_time():
    problem = sj.Binomial([SAME, LIFTED]), [SAME, LIFTED], 30
    fixed = planned(*problem, 9, stop_on="design")
    assert fixed.met and fixed.achieved.num_draws == 0 and fixed.mean_time % 1 == 0
    assert planned(*problem, int(fixed.mean_time)).mean_time < 0.75 * fixed.mean_time
    assert planned(*problem, int(fixed.mean_time) - 1).outcome == "needs_more_time"


def test_a_few_visitors_too_few_put_off_no_look_and_wild_counts_stop_it():
    plan = stored_plan("two_arms_exact")
    for sizes in ([60, 60], [59, 60]):
        result = plan.run([[8, 25]], sizes)
        assert (result.status, result.decision, result.off_plan) == ("stopped", 1, False)
    result = jax.jit(plan.run)(np.array([[0, 60], [12, 12]]))
    assert (result.time, result.decision) == (1, 1)


def test_exact_plans_stack():
    plans = [stored_plan("two_arms_exact"), stored_plan("two_arms_exact")]
    ys = np.array([[12, 16], [9, 20], [10, 21], [12, 12], [12, 12], [12, 12]])
    found = jax.vmap(lambda plan: plan.run(ys))(jax.tree.map(lambda *leaves: np.stack(leaves), *plans))
    assert found.time.tolist() == [plans[0].run(ys).time] * 2 != [1, 1]


@pytest.mark.parametrize("field", ["exposures", "firsts", "sizes", "starts", "actions"])
def test_a_damaged_table_is_refused(field, tmp_path):
    content = json.loads((ROOT / "tests/released/v5/plans/two_arms_exact.json").read_text("utf-8")) | {"checksum": None}
    rule = content["procedure"]["rule"]
    for change in (None, rule[field][1:], (-3 + 0 * np.array(rule[field])).tolist()):
        content["procedure"]["rule"] = rule | {field: change}
        (tmp_path / "plan.json").write_text(json.dumps(content), "utf-8")
        with pytest.raises(sj.InputError, match="damaged"):
            sj.load_tuned(tmp_path / "plan.json")
