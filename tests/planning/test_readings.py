"""Plans that stop on the readings."""

import functools

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.planning.least_time import least_mean_time
from tests.problems import KEY, assert_same_tree, assert_within, general_pair, paper, random_rows, with_slow

pytestmark = pytest.mark.usefixtures("simulated")
OTHER_KEY = jax.random.key(1)
POINTS = {
    "two": ([-0.4, 0.4], [0.05, 0.02], range(1, 61), None),
    "three, uneven looks": ([-0.7, 0.0, 0.9], [0.05, 0.1, 0.02], [3, 8, 10, 17, 30, 50], None),
    "time under a third": ([-0.4, 0.4, 0.0], [0.05, 0.05, np.inf], range(2, 51, 4), [0, 0, 1]),
    "unequal shares": ([0.0, 1.0], [1e-3, 0.1], range(3, 43, 3), [0.9, 0.1]),
}


@functools.cache
def points_plan(name):
    means, errors, looks, shares = POINTS[name]
    options = {"looks": None if name == "two" else list(looks), "time_weights": shares, "stop_on": "readings"}
    return sj.plan(KEY, sj.LinearGaussian(means, 0), sj.Targets(errors), 1.0, looks[-1], **options)


@functools.cache
def least_time(name):
    return least_mean_time(*POINTS[name])


def assert_holds(plan, study):
    assert plan.met, plan
    for name, field in (("error", "error_probs"), ("mse",) * 2, ("mse_if_correct",) * 2, ("estimation_costs",) * 2):
        if (limits := getattr(plan.targets, name)) is not None:
            assert not np.any(getattr(study, field) > limits + 3.5 * getattr(study, field + "_stderr")), study
    assert_within(study.mean_time, plan.mean_time, study.mean_time_stderr, plan.mean_time_stderr)


@pytest.mark.parametrize("name", with_slow(list(POINTS)[:-1], ["unequal shares"]))
def test_the_time_is_near_the_least(name):
    (means, errors, looks, shares), plan, count = POINTS[name], points_plan(name), 20_000
    least = least_time(name)
    ys = np.array(means)[:, None, None] + np.random.default_rng(0).normal(size=(len(means), count, looks[-1]))
    result = jax.jit(jax.vmap(jax.vmap(plan.run)))(ys[..., None])
    times, wrong = np.asarray(result.time), np.asarray(result.decision) != np.arange(len(means))[:, None]
    assert plan.met
    assert np.isin(times, looks).all()
    assert np.all(wrong.mean(1) <= errors + 3.5 * wrong.std(1) / count**0.5)
    assert_within(
        times.mean(1), plan.mean_time_by_hypothesis, times.std(1) / count**0.5, plan.mean_time_by_hypothesis_stderr
    )
    assert np.average(times.mean(1), weights=shares) <= 1.05 * least


@pytest.mark.parametrize("name", with_slow(["three, uneven looks", "time under a third"], ["two", "unequal shares"]))
def test_the_lower_bound_is_true_and_close(name):
    least, bound = least_time(name), points_plan(name).lower_bound(OTHER_KEY)
    assert 0.9 * least <= bound.value <= 1.003 * least + 3 * bound.stderr


CASES = {
    "mse": (paper()[0], sj.Targets(0.02, mse=0.5), np.eye(3)),
    "conditional": (sj.LinearGaussian([0, 2], [0, 0.25]), sj.Targets(0.02, mse_if_correct=[None, 0.12]), 1.0),
    "raw costs": (
        sj.LinearGaussian([-1, 1], 0.1),
        sj.Targets(0.02, estimation_costs=[[None, 0.02], [0.02, None]]),
        1.0,
    ),
    "complex": (sj.LinearGaussian([[0, 0], [0.5j, 0.5]], [0, 0.1]), sj.Targets(0.03), np.eye(2)),
    "stacked": (paper()[0], sj.Targets(0.03), np.random.default_rng(0).normal(size=(30, 1, 3))),
    "random": (paper()[0], sj.Targets(0.03, mse=1.0), random_rows),
    "diagonal": (sj.radio.model(1, 0.5), sj.Targets(0.1), np.ones(2)),
    "grid": (sj.grid.four_bus().model, sj.Targets(0.2), None),
}


@pytest.mark.parametrize("name", with_slow(list(CASES)[:-1], ["grid"]))  # the benchmark plans the grid
def test_every_kind_of_model_target_and_design_holds_and_beats_the_papers_rule(name):
    plan, papers = (sj.plan(KEY, *CASES[name], 30, stop_on=kind, num_paths=256) for kind in ("readings", "design"))
    assert_holds(plan, plan.simulate(OTHER_KEY, 8000))
    assert papers.met
    assert plan.mean_time < 0.9 * papers.mean_time


@pytest.mark.slow
def test_the_lower_bound_is_close_where_the_mse_sets_the_time():
    plan = sj.plan(KEY, paper()[0], sj.Targets(0.05, mse=0.5), random_rows, 16, num_paths=256)
    bound = plan.lower_bound(OTHER_KEY)
    assert 0.85 * plan.mean_time < bound.value < plan.mean_time + 3 * bound.stderr


def test_slack_bounds_do_not_hold_up_the_search_for_a_sensitive_pair():
    """Eight hypotheses lie so far from the first two that their bounds cannot bind."""
    model, shares = sj.LinearGaussian([0, 1, *range(8, 72, 8)], 0), [1, 1] + [0] * 8
    plan = sj.plan(KEY, model, sj.Targets(0.05), 1.0, 20, stop_on="readings", time_weights=shares)
    assert plan.met
    assert plan.mean_time <= 1.05 * least_mean_time([0, 1], [0.05, 0.05], range(1, 21))


@pytest.mark.slow
def test_a_sampled_model_gets_a_threshold_that_beats_any_fixed_sample():
    model = general_pair(0.3, num_particles=64, num_moves=2)
    plan = sj.plan(KEY, model, sj.Targets(0.1), 0.4, 32, stop_on="readings", num_draws=512)
    assert_holds(plan, plan.simulate(OTHER_KEY, 256))
    assert "a plain threshold" in plan.reason
    assert plan.mean_time < sj.plan(KEY, sj.LinearGaussian([-1, 1], 0.09), plan.targets, 0.4).mean_time


@pytest.mark.core
def test_run_stream_and_scan_agree_and_a_cut_off_run_says_so():
    plan, ys = points_plan("two"), np.random.default_rng(3).normal(0.3, size=(60, 1))
    expected, (init, step) = plan.run(ys), plan.stream()
    state = init()
    for y in ys:
        state, stepped = step(state, y, 1.0)
    scanned = jax.lax.scan(lambda state, y: step(state, y, 1.0), init(), ys)[0].result
    traced = jax.jit(lambda plan, ys: plan.run(ys))(plan, ys)
    assert expected.status == "stopped"
    assert {(int(x.time), int(x.decision)) for x in (stepped, scanned, traced)} == {(int(expected.time), 1)}
    assert plan.run(ys[:1] * 0).status == "needs_more_data"
    with pytest.warns(sj.ResultWarning, match="used up max_time"):
        undecided = plan.run(np.full((99, 1), np.nan))
    assert (undecided.status, undecided.time) == ("truncated", 60)


def test_missing_readings_only_delay_the_stop():
    plan, ys = points_plan("two"), np.full((60, 1), 0.5)
    gaps = np.where(np.arange(60)[:, None] % 2, ys, np.nan)
    assert plan.run(gaps).time == 2 * plan.run(ys).time
    papers = sj.plan(KEY, plan.model, plan.targets, 1.0, 60)
    assert papers.run(gaps).time == 2 * papers.mean_time


@pytest.mark.parametrize("name", ["two", "three, uneven looks"])
def test_a_plan_saves_and_loads_whole(name, tmp_path):
    sj.save(tmp_path / "plan.json", points_plan(name))
    assert_same_tree(sj.load_tuned(tmp_path / "plan.json"), points_plan(name))


def test_the_papers_rule_keeps_to_looks_too():
    plan = sj.plan(KEY, paper()[0], sj.Targets(0.03), random_rows, looks=[4, 12, 30], num_paths=128)
    study = plan.simulate(OTHER_KEY, 1000)
    assert_holds(plan, study)
    assert study.time_distribution[[4, 12, 30]].sum() == pytest.approx(1)


def test_targets_out_of_reach_are_proved_so():
    hard = functools.partial(sj.plan, KEY, paper()[0], design=np.eye(3), stop_on="readings")
    assert hard(sj.Targets(0.005)).outcome == "impossible"
    assert hard(sj.Targets(0.01), max_time=5).outcome == "needs_more_time"


def test_a_sweep_takes_the_new_options(tmp_path):
    def problem(stop_on):
        return {
            "model": points_plan("two").model,
            "targets": sj.Targets(0.1),
            "design": 1.0,
            "stop_on": stop_on,
            "looks": [5, 10, 20],
        }

    for _ in range(2):  # the second call reads the folder
        papers, ours = sj.sweep(KEY, problem, {"stop_on": ["design", "readings"]}, tmp_path).results
        assert (papers.mean_time, ours.run(np.ones((20, 1))).time) == (20, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop_on": "data"}, "stop_on"),
        ({"looks": [5, 5]}, "increasing order"),
        ({"looks": [5, 2000]}, "after max_time"),
        ({"time_weights": [0, 0]}, "all zero"),
        ({"time_weights": [1]}, "one weight per hypothesis"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.plan(KEY, paper()[0], sj.Targets(0.1), np.eye(3), **options)


@pytest.mark.slow
def test_easy_bounds_do_not_spoil_a_plan_with_little_room():
    """The first two hypotheses need a fixed sample of 42. The others are told apart within a few steps."""
    means, errors, looks = [0, 0.4, 2, 3.5], [0.1] * 4, [1, 2, 4, 8, 12, 18, 26, 34, 44]
    plan = sj.plan(KEY, sj.LinearGaussian(means, 0), sj.Targets(errors), 1.0, looks=looks, stop_on="readings")
    assert_holds(plan, plan.simulate(OTHER_KEY))
    assert plan.mean_time <= 1.1 * least_mean_time(means, errors, looks)  # margins are dear with so little room
