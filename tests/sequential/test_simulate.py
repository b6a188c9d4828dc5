import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2, norm

import sjde_jax as sj
from tests.oracles import symmetric_cost
from tests.problems import KEY, MEANS, REFERENCE, approx, assert_within, paper, random_rows

POINTS, DETECT = sj.IndependentGaussian([-0.25, 0.25], 0), sj.Weights([1, 1])


def test_the_papers_stopping_times_and_the_guarantee():
    expected = REFERENCE["paper_example_mean_stopping_time"]
    study = sj.simulate(KEY, *paper(), expected["alpha"], random_rows, 1500, 200)
    assert_within(study.mean_time, expected["mean"], study.mean_time_stderr, np.array(expected["sd"]) / 200)
    assert np.all(study.cost <= study.alpha + 3 * study.cost_stderr)
    assert np.all(study.truncated_share == 0)
    np.testing.assert_allclose(study.time_distribution @ np.arange(201), study.mean_time)


def test_alpha_below_the_floor_is_reported_at_once():
    with pytest.raises(sj.BelowFloorError, match=r"floor, 0\.00715") as caught:
        sj.simulate(KEY, *paper(), 0.005, random_rows, 10**9)
    assert caught.value.floor == approx(0.007153, abs=1e-5)


def test_fixed_matrices_realise_the_predicted_point_and_ml_does_worse():
    model, weights = sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8)
    with pytest.warns(sj.ResultWarning, match="wrong decision cheaper"):
        study = sj.simulate(KEY, model, weights, 0.71)
    expected = next(case for case in REFERENCE["costs"] if case["name"] == "4-bus grid, t = 10")
    assert (study.mean_time, study.mean_time_stderr) == (10, 0)
    assert_within(study.cost, expected["value"], study.cost_stderr)
    assert_within(study.decision_probs, expected["decision_probs"], study.decision_probs_stderr, rounding=3e-4)
    ml = sj.simulate(KEY, model, weights, 0.71, rule=sj.baselines.ML())
    point = sj.optimal_cost(KEY, model, sj.Weights(weights.a), 10, 2**18)
    assert_within(ml.error_probs, point.error_probs, ml.error_probs_stderr, point.error_probs_stderr)
    assert_within(ml.mse_if_correct, point.mse_if_correct, ml.mse_if_correct_stderr)
    assert ml.mean_time == 10
    assert ml.cost > study.cost + 4 * np.hypot(ml.cost_stderr, study.cost_stderr)


@pytest.mark.core
def test_data_from_another_model_and_truncation():
    noisier = sj.IndependentGaussian([-0.25, 0.25], 0, noise_var=4)
    study = sj.simulate(KEY, POINTS, DETECT, [0.2, 0.01], 1.0, max_time=50, truth=noisier)
    assert study.mean_time.tolist() == [np.ceil((4 * norm.isf(0.1)) ** 2), 50]
    assert study.truncated_share.tolist() == [0, 1]
    assert_within(study.error_probs, norm.sf(np.sqrt(study.mean_time) / 8)[:, None], study.error_probs_stderr)


def test_a_design_that_ignores_its_key_is_solved_offline():
    found = sj.stopping_time(KEY, POINTS, DETECT, 0.2, lambda key, n: jnp.arange(n) / 4)
    assert found.time == 1 + np.argmax(np.cumsum((np.arange(50) / 4) ** 2) >= (4 * norm.isf(0.1)) ** 2)


def sprt_recursion(lower, upper, drift, spread, steps):
    """The mean sample number and P(upper exit), by carrying the density of log L forward."""
    edges = np.linspace(lower, upper, 1201)
    first, later = (norm.cdf(edges[:, None], at + drift, spread) for at in (0, (edges[1:] + edges[:-1]) / 2))
    mass, time, exits = np.ones(1), 0, 0
    for below in [first] + [later] * (steps - 1):
        time, exits = time + mass.sum(), exits + (1 - below[-1]) @ mass
        mass = np.diff(below @ mass)
    return time, exits


def test_sprt_respects_wald_and_matches_a_recursion():
    lower, upper = -2.0, 3.0
    study = sj.simulate(KEY, POINTS, DETECT, None, 1.0, 20_000, 400, rule=sj.baselines.SPRT(lower, upper))
    (time0, up0), (time1, up1) = (sprt_recursion(lower, upper, drift, 0.5, 400) for drift in (-0.125, 0.125))
    assert_within(study.mean_time_by_hypothesis, [time0, time1], study.mean_time_by_hypothesis_stderr)
    assert_within(study.error_probs, [up0, 1 - up1], study.error_probs_stderr)
    false_alarm, miss = study.error_probs
    assert false_alarm <= (1 - miss) * np.exp(-upper)
    assert miss <= (1 - false_alarm) * np.exp(lower)


def test_a_calibrated_sprt_has_the_cost_asked_for():
    rule = sj.baselines.calibrate_sprt(KEY, POINTS, DETECT, 0.1, 2.0, 5000, 50)
    cost = 2 * sprt_recursion(rule.lower, rule.upper, -0.5, 1.0, 50)[1]
    assert_within(cost, 0.1, np.sqrt(2 * 0.05 * 0.95 / 5000))


def test_glrt_of_zero_against_anything_is_a_chi_squared_test():
    model = sj.LinearGaussian([0 * MEANS[0], MEANS[0]], [0, 1])
    study = sj.simulate(KEY, model, DETECT, 0.3, np.eye(3), rule=sj.baselines.GLRT(threshold=3.0))
    assert_within(study.error_probs[0], chi2.sf(6, 3), study.error_probs_stderr[0])
    with pytest.raises(sj.InputError, match="GLRT ties"):
        sj.simulate(KEY, *paper(), 0.3, np.eye(3), rule=sj.baselines.GLRT())


def test_best_fixed_sample_size_averages_over_paths():
    rows = np.random.default_rng(0).normal(size=(20_000, 30, 1, 3))
    mean_costs = symmetric_cost(np.cumsum(rows.mT @ rows, 1)).mean(0)
    rule = sj.baselines.best_fixed_sample(KEY, *paper(), 0.3, random_rows, 200)
    assert rule.time == 1 + np.argmax(mean_costs <= 0.3)
    study = sj.simulate(KEY, *paper(), None, random_rows, max_time=200, rule=rule)
    assert_within(study.cost, mean_costs[rule.time - 1], study.cost_stderr)


def test_glrt_with_the_prior_compares_penalised_fits_and_leaves_out_their_widths():
    """With one reading, the penalised misfit under H_i is (y - mean_i)² / (1 + variance_i)."""
    model, rule = sj.LinearGaussian([0, 2], [0.1, 3]), sj.baselines.GLRT(threshold=0.4, use_prior=True)
    low, high = np.sort(np.roots(np.array([1, 0, 0]) / 2.2 - np.array([1, -4, 4]) / 8 - [0, 0, 0.4]))
    study = sj.simulate(KEY, model, DETECT, 2.0, 1.0, 40_000, rule=rule)
    inside = np.diff(norm.cdf([[low, high]], [[0], [2]], [[1.1**0.5], [2]]))[:, 0]
    assert_within(study.error_probs, [1 - inside[0], inside[1]], study.error_probs_stderr)
    result = sj.run(KEY, model, DETECT, 2.0, [high + 0.01], 1.0, rule=rule)
    assert (result.decision, result.estimate[0]) == (1, approx(2 + 0.75 * (high + 0.01 - 2), rel=1e-5))


def test_an_error_that_was_never_seen_gets_an_upper_limit():
    study = sj.simulate(KEY, POINTS, DETECT, None, 1.0, 1000, rule=sj.baselines.FixedSample(900))
    assert np.all(study.error_probs == 0)
    np.testing.assert_allclose(study.error_probs_upper, 1 - 0.01 ** (1 / 1000), rtol=0.03)
    assert study.cost_stderr > 0


def test_a_stacked_design_equals_the_function_that_gives_it():
    Hs = np.arange(50) / 4
    expected = sj.stopping_time(KEY, POINTS, DETECT, 0.2, lambda key, n: jnp.arange(n) / 4).time
    assert sj.stopping_time(KEY, POINTS, DETECT, 0.2, Hs).time == expected
    assert sj.simulate(KEY, POINTS, DETECT, 0.2, Hs, 100).mean_time == expected
    assert sj.simulate(KEY, POINTS, DETECT, 0.2, Hs[:4], 100).truncated_share == 1


@pytest.mark.parametrize("draw", [np.random.default_rng(0).normal, np.random.RandomState(0).normal])
def test_a_design_that_draws_with_numpy_is_refused(draw):
    with pytest.raises(sj.InputError, match=r"Draw with jax\.random"):
        sj.simulate(KEY, *paper(), 0.3, lambda key, n: draw(size=(n, 1, 3)), 100, 50)
