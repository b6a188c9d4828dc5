import jax
import numpy as np
import optax
import pytest
from scipy.stats import norm

import sjde_jax as sj
from tests.problems import KEY, approx, assert_within, paper, random_psd, with_slow

POINTS = sj.IndependentGaussian([0, 1], 0)
MODEL = paper()[0]
OTHER_KEY = jax.random.key(99)


def hidden_problem(seed):
    """J = 2 and 3; separated costs, cross costs, and cross costs with a fixed estimate."""
    rng, (count, kind) = (
        np.random.default_rng(seed),
        [(2, "separated"), (2, "fixed"), (3, "cross"), (2, "cross")][seed % 4],
    )
    means, covs = rng.normal(size=(count, 3)), [random_psd(rng, 3) / 2 for _ in range(count)]
    model = sj.LinearGaussian(means, covs, fixed_estimates={0: means[0]} if kind == "fixed" else None)
    b = rng.uniform(0.1, 0.5, (count, count)) * (np.eye(count) if kind == "separated" or seed % 8 == 2 else 1)
    information = 2 * random_psd(rng, 3)
    point = sj.optimal_cost(OTHER_KEY, model, sj.Weights(rng.uniform(1, 3, count), b), information, 2**19)
    return model, information, point.error_probs, np.where(b > 0, point.estimation_costs, np.inf)


@pytest.mark.parametrize("seed", with_slow(range(6), range(6, 20)))
def test_hidden_operating_points_are_met_if_loosened_and_impossible_if_tightened(seed):
    model, information, errors, costs = hidden_problem(seed)
    loose, tight = (
        sj.tune(KEY, model, sj.Targets(errors * f, estimation_costs=costs * f), information, num_draws=2**15)
        for f in (1.02, 0.8)
    )
    assert loose.met, loose
    point = sj.optimal_cost(OTHER_KEY, model, loose.weights, information, 2**19)
    assert np.all(point.error_probs <= 1.02 * errors + 4 * loose.achieved.error_probs_stderr)
    assert np.all(point.estimation_costs <= 1.02 * costs + 4 * loose.achieved.estimation_costs_stderr)
    assert tight.outcome == "impossible"
    assert_within(tight.scale, 1.25, tight.scale_stderr)


@pytest.mark.parametrize("seed", with_slow([0, 1], [2, 6, 10]))
def test_a_minimised_error_is_no_worse_than_that_of_hidden_weights(seed):
    model, information, errors, costs = hidden_problem(seed)
    is_minimised = np.arange(len(errors)) == 1
    limits = np.where(is_minimised, np.inf, 1.02 * errors)
    targets = sj.Targets(limits, estimation_costs=1.02 * costs)
    tuned = sj.tune(KEY, model, targets, information, sj.Weights(1.0 * is_minimised), num_draws=2**15)
    assert tuned.met
    assert "meets every bound" in tuned.reason
    point = sj.optimal_cost(OTHER_KEY, model, tuned.weights, information, 2**19)
    assert np.all(point.error_probs <= np.where(is_minimised, errors, limits) + 4 * tuned.achieved.error_probs_stderr)
    assert np.all(point.estimation_costs <= 1.02 * costs + 4 * tuned.achieved.estimation_costs_stderr)


@pytest.mark.parametrize("level", [0.1, pytest.param(0.01, marks=pytest.mark.core), 1e-4])
def test_neyman_pearson(level):
    tuned = sj.tune(KEY, POINTS, sj.Targets([level, None]), 9, minimize=sj.Weights([0, 1]))
    assert tuned.met
    assert np.log(tuned.weights.a[0] / tuned.weights.a[1]) == approx(3 * norm.isf(level) - 4.5, abs=0.01)
    assert tuned.achieved.error_probs[1] == approx(norm.cdf(norm.isf(level) - 3), rel=0.005)


@pytest.mark.parametrize(
    ("distance", "level"), with_slow([(3, 0.5), (4.5, 0.1), (6, 0.1)], [(4, 0.1), (5.5, 0.01), (7, 0.5)])
)
def test_neyman_pearson_with_rare_misses(distance, level):
    tuned = sj.tune(KEY, POINTS, sj.Targets([level, None]), distance**2, minimize=sj.Weights([0, 1]))
    threshold = np.log(tuned.weights.a[0] / tuned.weights.a[1]) / distance + distance / 2
    assert tuned.met
    assert norm.sf(threshold) == approx(level, rel=0.005)
    assert_within(tuned.achieved.error_probs[1], norm.cdf(threshold - distance), tuned.achieved.error_probs_stderr[1])


def test_minimising_a_cost_that_is_already_negligible():
    assert sj.tune(KEY, POINTS, sj.Targets([0.5, None]), 400, minimize=sj.Weights([0, 1])).met


def test_a_bound_far_below_one_over_the_draws_is_met():
    tuned = sj.tune(KEY, POINTS, sj.Targets([1e-7, 0.5]), 49, num_draws=2**17)
    threshold = np.log(tuned.weights.a[0] / tuned.weights.a[1]) / 7 + 3.5
    assert tuned.met
    assert norm.sf(threshold) <= 1e-7
    assert norm.cdf(threshold - 7) <= 0.5


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.1), pytest.param(optax.lbfgs(), marks=pytest.mark.core)],
    ids=["adam", "with a line search"],
)
def test_an_optimiser_of_ones_own(optimizer):
    tuned = sj.tune(KEY, POINTS, sj.Targets([0.02, 0.2]), 9, optimizer=optimizer)
    false_alarm = tuned.scale * 0.02
    assert tuned.met
    assert norm.cdf(norm.isf(false_alarm) - 3) == approx(tuned.scale * 0.2, rel=2e-3)
    assert tuned.history.objective[-1] > tuned.history.objective[0]


MMSE = 3 / 7  # of the paper's example at U = 5 I


@pytest.mark.parametrize(
    "targets",
    [
        sj.Targets(0.4, estimation_costs=[[1.02 * MMSE, None], [None, 1.02 * MMSE]]),
        sj.Targets([0.3, 0.3], estimation_costs=[[0.9 * MMSE, None], [None, None]]),
        sj.Targets(0.1, mse_if_correct=1.1 * MMSE),
    ],
)
def test_weights_are_found_away_from_the_tie(targets):
    tuned = sj.tune(KEY, MODEL, targets, 5)
    assert tuned.met, tuned
    assert np.all(sj.optimal_cost(OTHER_KEY, MODEL, tuned.weights, 5).error_probs <= targets.error)


def test_bounds_that_only_a_randomised_rule_meets_are_not_called_met():
    tuned = sj.tune(KEY, MODEL, sj.Targets(0.4, estimation_costs=[[0.8 * MMSE, None], [None, 0.8 * MMSE]]), 5)
    assert tuned.scale < 1
    assert tuned.outcome == "undecided"
    assert "tie" in tuned.reason


def test_the_relaxation_factor_of_a_conditional_bound():
    tuned = sj.tune(KEY, MODEL, sj.Targets(0.1, mse_if_correct=MMSE / 1.5), 5)
    assert tuned.outcome == "impossible"
    assert_within(tuned.scale, 1.5, tuned.scale_stderr)
