"""Exact plans, against every path of a short test, linear programmes, integrals and published designs."""

import functools
import json
import re

import jax
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from tests.planning import binary
from tests.planning.least_time import least_mean_time
from tests.problems import KEY, assert_same_tree, assert_within

pytestmark = pytest.mark.compile_bound
LENGTH, EVERY_STEP = 12, list(range(1, 13))
# priors, errors, looks, time weights, and a bound on the last hypothesis's MSE
SHORT = {
    "two points": ([0.3, 0.7], [0.1, 0.1], EVERY_STEP, [1, 1], None),
    "three, uneven looks": ([0.1, 0.5, 0.9], [0.15, 0.2, 0.15], [2, 3, 7, 10, 12], [1, 2, 0], None),
    "with an MSE": ([0.2, ["beta", 6, 2]], [0.1, 0.15], EVERY_STEP, [1, 1], 0.012),
}


def exact(model, targets, max_time, design=1, **options):
    return sj.plan(KEY, model, targets, design, max_time, stop_on="readings", **options)


@functools.cache
def short(name):
    """The plan, and its result on each of the 4,096 paths."""
    priors, errors, looks, shares, mse = SHORT[name]
    targets = sj.Targets(errors, mse and [None] * (len(priors) - 1) + [mse])
    plan = exact(sj.Binomial(priors), targets, LENGTH, looks=looks, time_weights=shares)
    return plan, jax.device_get(jax.jit(jax.vmap(plan.run))(binary.all_paths(LENGTH)))


def over_all_paths(name, priors):
    result, count = short(name)[1], len(SHORT[name][0])
    figures = [binary.figures_over(binary.all_paths(LENGTH), result, prior, count) for prior in priors]
    return map(np.array, zip(*figures, strict=True))


@pytest.mark.parametrize("name", SHORT)
def test_the_figures_are_those_of_every_path_that_users_could_run(name):
    (priors, errors, _, _, mse), plan = SHORT[name], short(name)[0]
    decisions, times, losses = over_all_paths(name, priors)
    assert plan.met
    assert np.all(1 - decisions.diagonal() <= errors)
    assert losses[-1] <= (mse or np.inf)
    np.testing.assert_allclose(plan.achieved.decision_probs, decisions, atol=1e-6)
    np.testing.assert_allclose(plan.mean_time_by_hypothesis, times, rtol=1e-6)
    np.testing.assert_allclose(plan.achieved.mse, losses, rtol=1e-5)


@pytest.mark.parametrize("name", SHORT)
def test_the_lower_bound_is_the_best_randomised_rules_time(name):
    assert short(name)[0].lower_bound(KEY).value == pytest.approx(binary.least_mean_time(*SHORT[name]), rel=2e-4)


@pytest.mark.parametrize("name", ["two points", "three, uneven looks"])
def test_no_deterministic_rule_is_faster(name):
    least = binary.least_mean_time(*SHORT[name], is_randomised=False)
    assert short(name)[0].mean_time == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("name", SHORT)
def test_the_operating_curve_is_that_of_every_path(name):
    xs = [0.9, 0.0, 0.45, 1.0]
    curve, (decisions, times, losses) = short(name)[0].operating_curve(KEY, xs), over_all_paths(name, xs)
    np.testing.assert_allclose(curve.decisions, decisions, atol=1e-6)
    np.testing.assert_allclose([curve.mean_time, curve.mse], [times, losses], rtol=1e-5, atol=1e-7)


def on_paper(table, sums):
    """The time and the decision of someone who reads the printed table."""
    headings, *lines = (re.split(r"\s{2,}", line.strip()) for line in str(table).splitlines())

    def holds(text, value):
        numbers = [float(word) for word in re.findall(r"-?[\d.]+", text)]
        if not numbers:
            return text == "any"
        return (text[0] == "≤" or value >= numbers[0]) and (text[0] == "≥" or value <= numbers[-1])

    for time, total in enumerate(sums, 1):
        for cells in (cells for steps, *cells in lines if holds(steps, time)):
            for heading, cell in zip(headings[1:], cells, strict=True):
                if any(holds(text, total) for text in cell.split(" or ")):
                    return time, int(re.search(r"H(\d)", heading)[1])
    raise AssertionError("the table never stopped")


@pytest.mark.parametrize("name", SHORT)
def test_someone_who_follows_the_printed_table_stops_as_the_plan_does(name):
    (plan, result), some = short(name), slice(None, None, 13)
    table = str(plan.boundary())
    followed = [on_paper(table, path.cumsum()) for path in binary.all_paths(LENGTH)[some]]
    np.testing.assert_array_equal(followed, np.c_[result.time, result.decision][some])


@pytest.mark.parametrize("stop_on", ["design", "readings"])
def test_a_gaussian_table_is_in_the_readings_own_units(stop_on):
    plan = sj.plan(KEY, sj.LinearGaussian([100, 103], [0, 1], 16), sj.Targets(0.05), 2.0, 30, stop_on=stop_on)
    table = str(plan.boundary())
    for ys in np.random.default_rng(0).normal(203, 4, size=(30, 30)):
        assert on_paper(table, ys.cumsum()) == ((result := plan.run(ys)).time, result.decision)


def test_five_looks_beat_gsdesign_and_their_errors_are_multivariate_normal_integrals(compilations):
    drift, times = 1.466541, np.arange(1, 6)
    plan = exact(sj.LinearGaussian([0, drift], 0), sj.Targets([0.025, 0.1]), 5, time_weights=[0, 1])
    assert plan.mean_time == pytest.approx(3.5588, abs=2e-4)  # gsDesign's takes 3.5987
    assert len(compilations()) <= 1
    table = plan.boundary()
    uppers = table.lows[table.decisions == 1]
    lowers = [max(table.highs[(table.decisions == 0) & (table.times == t)], default=-np.inf) for t in times]
    for i, mean in enumerate([0, drift]):
        rejections = 0
        for t in times:
            law = stats.multivariate_normal(mean * times[:t], np.minimum.outer(times[:t], times[:t]), seed=0)
            rejections += law.cdf(np.r_[uppers[: t - 1], np.inf], lower_limit=np.r_[lowers[: t - 1], uppers[t - 1]])
        assert plan.achieved.decision_probs[i, 1] == pytest.approx(rejections, abs=5e-5)  # five integrals to 1e-5


def test_two_stages_beat_simons_design():
    plan = exact(sj.Binomial([0.2, 0.4]), sj.Targets([0.05, 0.2]), 43, looks=[13, 43], time_weights=[1, 0])
    assert plan.met
    assert plan.mean_time < 13 + 30 * stats.binom.sf(3, 13, 0.2)
    least = binary.least_mean_time([0.2, 0.4], [0.05, 0.2], [13, 43], [1, 0])
    assert plan.lower_bound(KEY).value == pytest.approx(least, rel=1e-4)


def test_the_published_kiefer_weiss_test_is_matched():
    targets = sj.Targets([0.100662, 0.099687, None])
    plan = exact(sj.Binomial([0.05, 0.15, 0.076846]), targets, 128, time_weights=[0, 0, 1])
    assert plan.met
    assert plan.mean_time == pytest.approx(38.6189, rel=1e-4)


def test_three_gaussian_points_take_the_least_time():
    problem = [-0.7, 0.0, 0.9], [0.05, 0.1, 0.02], [3, 8, 10, 17, 30, 50]
    plan = exact(sj.LinearGaussian(problem[0], 0), sj.Targets(problem[1]), 50, looks=problem[2])
    np.testing.assert_allclose([plan.mean_time, plan.lower_bound(KEY).value], least_mean_time(*problem), rtol=2e-3)


UNEVEN = np.random.default_rng(0).uniform(0.2, 2, 60)
GAMMAS = [1.0, ["gamma", 16, 8]]
KINDS = {
    "conditional": (sj.LinearGaussian([0, 2], [0, 0.25]), sj.Targets(0.02, mse_if_correct=[None, 0.12]), 1.0),
    "raw costs": (sj.LinearGaussian([-1, 1], 0.1), sj.Targets(0.02, estimation_costs=[[None, 0.02], [0.02, None]]), 1),
    "uneven gains": (sj.LinearGaussian([-1, 0, 1], 0.02, fixed_estimates={1: 0}), sj.Targets(0.05, 0.05), UNEVEN),
    "uneven exposures": (sj.Poisson(GAMMAS), sj.Targets([0.01, 0.1], [None, 0.1]), UNEVEN),
    "batches": (sj.Binomial([["beta", 20, 380], ["beta", 30, 270]]), sj.Targets(0.1), 25),
}


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_target_and_design_is_computed_as_simulation_finds_it(name):
    model, targets, design = KINDS[name]
    plan = exact(model, targets, 60, design)
    study = plan.simulate(KEY, 8000)
    assert (plan.met, plan.achieved.num_draws) == (True, 0)
    assert plan.mean_time <= 1.01 * plan.lower_bound(KEY).value <= 1.01 * plan.mean_time
    assert_within(study.mean_time, plan.mean_time, study.mean_time_stderr)
    for field in ("error_probs", "mse"):
        assert_within(getattr(study, field), getattr(plan.achieved, field), getattr(study, f"{field}_stderr"))


@pytest.mark.slow
def test_a_lattice_beyond_the_memory_budget_falls_back_on_simulation():
    model, targets = sj.Poisson([1.0, 1.02]), sj.Targets(0.05)
    sj.set_memory_budget(2**-6)
    try:
        plan = exact(model, targets, 40, 2000.0)
    finally:
        sj.set_memory_budget(None)
    assert (plan.met, plan.achieved.num_draws > 0) == (True, True)
    twin = exact(sj.LinearGaussian([0, 0.02], 0, 1.01 / 2000), targets, 40)
    assert plan.mean_time == pytest.approx(twin.mean_time, rel=0.05)


def test_too_little_time_is_proved_so():
    assert exact(sj.Binomial([0.2, 0.4]), sj.Targets(0.01), 20).outcome == "needs_more_time"
    assert exact(sj.Binomial([["beta", 2, 3], ["beta", 3, 2]]), sj.Targets(0.01), 200).outcome == "impossible"


@pytest.mark.parametrize(
    "problem",
    [
        lambda u: (sj.LinearGaussian([0, u], [0, 0.04]), sj.Targets(0.05, [None, 0.04]), 30, 1.0),
        lambda u: (sj.LinearGaussian([-0.4, 0.4], 0), sj.Targets([0.05, 0.02]), 30, u),
        lambda u: (sj.Poisson([1.0, ["gamma", 16 * u, 8]]), sj.Targets(0.08), 40, 1.0),
        lambda u: (sj.Binomial([0.2, 0.5]), sj.Targets([0.05 * u, 0.1]), 50, 1),
    ],
    ids=["prior", "gain", "rate", "bound"],
)
def test_the_gradient_is_that_of_the_least_time(problem):
    slope = jax.grad(lambda u: exact(*problem(u)).mean_time)(1.0)
    before, after = (exact(*problem(u)).lower_bound(KEY).value for u in (0.99, 1.01))
    assert slope == pytest.approx((after - before) / 0.02, rel=0.02)  # a lattice's least time has small kinks


def test_the_gradient_in_each_steps_gain_and_another_design_compiles_nothing(compilations):
    def planned(gains):
        return exact(sj.LinearGaussian([-0.4, 0.4], 0), sj.Targets(0.1), 60, gains)

    slopes, change = jax.grad(lambda gains: planned(gains).mean_time)(UNEVEN), 0.01 * (np.arange(60) % 3 == 1)
    compilations()
    jax.grad(lambda gains: planned(gains).mean_time)(1.3 * UNEVEN)
    assert compilations() == []
    between = (planned(UNEVEN + change).mean_time - planned(UNEVEN - change).mean_time) / 2
    assert float(slopes @ change) == pytest.approx(between, rel=0.01)


def test_gaps_only_delay_the_stop_and_half_the_gain_keeps_the_errors():
    plan, ys = exact(sj.LinearGaussian([0, 0.3], 0), sj.Targets([0.02, 0.1]), 400, 2.0), np.full(400, 0.9)
    assert plan.run(np.where(np.arange(400) % 2, ys, np.nan)).time == 2 * plan.run(ys).time
    study = plan.simulate(KEY, 8000, design=1.0)
    assert_within(study.error_probs, plan.achieved.error_probs, study.error_probs_stderr)


def test_a_plan_saves_loads_and_streams(tmp_path):
    plan, ys = short("with an MSE")[0], np.array([1, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1])
    sj.save(tmp_path / "plan.json", plan)
    assert_same_tree(loaded := sj.load_tuned(tmp_path / "plan.json"), plan)
    init, step = loaded.stream()
    state = init()
    for y in ys:
        state, result = step(state, y, 1)
    assert (result.time, result.decision) == (plan.run(ys).time, 1)
    content = json.loads((tmp_path / "plan.json").read_text("utf-8"))
    content["procedure"]["rule"]["actions"][0][0] = 7
    (tmp_path / "plan.json").write_text(json.dumps(content), "utf-8")
    with pytest.raises(sj.InputError, match="do not fit together"):
        sj.load_tuned(tmp_path / "plan.json")


def test_the_curve_of_a_fixed_sample_is_the_binomial_tail():
    plan, xs = sj.plan(KEY, sj.Binomial([0.2, 0.4]), sj.Targets([0.05, 0.2]), 1), np.array([0.1, 0.3, 0.5])
    least_successes = plan.boundary().lows[-1]
    expected = stats.binom.sf(least_successes - 1, plan.mean_time, xs)
    np.testing.assert_allclose(plan.operating_curve(KEY, xs).decisions[:, 1], expected, rtol=1e-5)
    with pytest.raises(sj.InputError, match="probability, from 0 to 1"):
        plan.operating_curve(KEY, [1.2])


def test_the_curve_of_a_vector_model_is_simulated():
    """Only the first coordinate tells the hypotheses apart."""
    plan = sj.plan(KEY, sj.LinearGaussian([[-0.5, 0], [0.5, 0]], 0), sj.Targets(0.05), np.eye(2))
    xs = np.array([[-0.2, 1.0], [0.0, 0.0], [0.3, -2.0]])
    curve, cut = plan.operating_curve(KEY, xs, 4000), np.log(plan.weights.a[0] / plan.weights.a[1]) / plan.mean_time
    ones = stats.norm.sf(cut, xs[:, 0], plan.mean_time**-0.5)
    assert_within(curve.decisions[:, 1], ones, curve.decisions_stderr[:, 1])
    assert np.all(curve.mean_time == plan.mean_time)
    assert np.all(curve.mse >= xs[:, 1] ** 2)
    with pytest.raises(sj.InputError, match="one sum of the readings"):
        plan.boundary()
