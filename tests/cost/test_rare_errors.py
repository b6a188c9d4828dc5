"""Rare errors against closed forms, and the error bars themselves."""

import jax
import numpy as np
import pytest
from scipy.stats import binom, chi2, norm

import sjde_jax as sj
from tests.problems import KEY, approx, assert_within, general_pair, with_slow

pytestmark = pytest.mark.compile_bound
POINTS, EVEN = sj.IndependentGaussian([0, 1], 0), sj.Weights([1, 1])


def assert_resolved(point, expected):
    np.testing.assert_allclose(point.error_probs, expected, rtol=0.05)
    assert_within(point.error_probs, expected, point.error_probs_stderr, sigmas=5)


def point_errors(distance, log_ratio=0.0):
    return norm.sf(distance / 2 + np.array([1, -1]) * log_ratio / distance)


def energy_errors(size, snr, log_ratio=0.0):
    """Zero against N(0, snr I), in unit noise. A complex coordinate counts as two."""
    threshold = (2 * log_ratio + size * np.log1p(snr)) * (1 + snr) / snr
    return np.array([chi2.sf(threshold, size), chi2.cdf(threshold / (1 + snr), size)])


@pytest.mark.parametrize(("distance", "ratio"), [(8, 1), pytest.param(15.8, 1, marks=pytest.mark.core), (8, 1e15)])
def test_two_points(distance, ratio):
    cost = sj.optimal_cost(KEY, POINTS, sj.Weights([ratio, 1]), distance**2, 2**16)
    assert_resolved(cost, point_errors(distance, np.log(ratio)))


@pytest.mark.parametrize(
    ("size", "snr", "is_complex"), with_slow([(16, 100, False), (16, 700, False), (6, 300, True)], [(64, 9, False)])
)
def test_energy_detector(size, snr, is_complex):
    model = sj.LinearGaussian(np.zeros((2, size)), [0, 1], is_complex=is_complex)
    assert_resolved(sj.optimal_cost(KEY, model, EVEN, snr, 2**17), energy_errors(size * (1 + is_complex), snr))


@pytest.mark.parametrize("is_traced", [False, True])
def test_four_hypotheses_on_a_line(is_traced):
    model, weights = sj.LinearGaussian([[0, 0], [1, 0], [2.1, 0], [3.3, 0]], 0), sj.Weights(np.ones(4))

    def cost(information):
        return sj.optimal_cost(KEY, model, weights, information, 2**16)

    edges = norm.sf(np.array([1, 1.1, 1.2]) * 6)
    assert_resolved((jax.jit(cost) if is_traced else cost)(144.0), np.r_[0, edges] + np.r_[edges, 0])


def test_cross_costs_raise_the_price_of_an_error_by_its_loss():
    """With fixed estimates at the two points, a wrong decision loses 1."""
    model = sj.LinearGaussian([0, 1], 0, fixed_estimates={0: 0, 1: 1})
    cost = sj.optimal_cost(KEY, model, sj.Weights([1, 1], [[0, 999], [9, 0]]), 144, 2**16)
    expected = point_errors(12, np.log(100))
    assert_resolved(cost, expected)
    assert cost.value == approx(expected @ [1000, 10], rel=0.05, abs=0)


def test_gradients_floors_and_tables_are_resolved_too():
    slopes = jax.grad(lambda w, u: sj.optimal_cost(KEY, POINTS, w, u, 2**16).value, (0, 1))(EVEN, 169.0)
    np.testing.assert_allclose(slopes[0].a, point_errors(13), rtol=0.05)
    np.testing.assert_allclose(slopes[1], -norm.pdf(6.5) / 26, rtol=0.05)
    assert_resolved(sj.cost_floor(KEY, sj.LinearGaussian([0, 13], 1), EVEN, num_draws=2**16), point_errors(13))
    table = sj.build_table(KEY, POINTS, EVEN, [np.array([1.0, 100, 196])], progress=False)
    np.testing.assert_allclose(table.values, 2 * norm.sf([0.5, 5, 7]), rtol=0.05)


def test_a_plan_for_rare_false_alarms_takes_the_least_time():
    plan = sj.plan(KEY, POINTS, sj.Targets([1e-10, 0.05]), 1.0)
    assert (plan.met, plan.mean_time) == (True, np.ceil((norm.isf(1e-10) + norm.isf(0.05)) ** 2))


def test_what_cannot_be_resolved_has_an_upper_limit():
    beyond = sj.optimal_cost(KEY, POINTS, EVEN, 900, 2**14)
    assert np.all(beyond.error_probs_stderr >= beyond.error_probs)
    assert np.all((norm.sf(15) < beyond.error_probs_upper) & (beyond.error_probs_upper < 1e-15))
    unseen = sj.optimal_cost(KEY, general_pair(0.05, num_particles=64), EVEN, np.full(4, 3.0), 512)
    assert np.all(unseen.error_probs == 0)
    np.testing.assert_allclose(unseen.error_probs_upper, 1 - 0.01 ** (1 / 512), rtol=0.03)


def test_the_detection_curve_follows_the_closed_form():
    curve = sj.detection_curve(KEY, POINTS, 64, points=16)
    expected = np.array([point_errors(8, threshold) for threshold in curve.log_thresholds])
    assert_within(curve.error_probs, expected, curve.error_probs_stderr, sigmas=6)
    assert np.sum(np.all((expected > 1e-12) & (expected < 0.5), 1)) >= 8


@pytest.mark.parametrize("count", with_slow([120], [300]))
def test_intervals_cover_at_their_stated_rate(count):
    """2.13 standard errors cover 95%. The two errors of one problem share their draws, so one is taken."""
    rng, covered = np.random.default_rng(0), []
    for k in range(count):
        log_ratio, size, snr = rng.uniform(-3, 3), 4, 10 ** rng.uniform(0, 3)
        weights, distance = sj.Weights([np.exp(log_ratio), 1]), rng.uniform(1, 14)
        model = sj.LinearGaussian([np.zeros(size), np.eye(size)[0] * (k % 2)], [0, 1 - k % 2])
        expected = point_errors(distance, log_ratio) if k % 2 else energy_errors(size, snr, log_ratio)
        cost = sj.optimal_cost(jax.random.key(k), model, weights, distance**2 if k % 2 else snr, 2**13)
        covered.append(abs(cost.error_probs[0] - expected[0]) <= 2.13 * cost.error_probs_stderr[0])
    assert binom.ppf(1e-3, count, 0.95) <= sum(covered) <= binom.isf(1e-3, count, 0.95) + 2


def test_replicates_that_all_round_a_boundary_alike_do_not_hide_its_error():
    """In one dimension the points are stratified, so near the edge of a stratum every replicate decides alike."""
    for log_ratio in np.linspace(0, 0.1, 150):
        cost = sj.optimal_cost(KEY, POINTS, sj.Weights([np.exp(log_ratio), 1]), 20, 2**12)
        assert_within(cost.error_probs, point_errors(20**0.5, log_ratio), cost.error_probs_stderr, sigmas=6)


def outcomes(factor, count, num_draws=None):
    """Of bounds that are `factor` times a point on the best curve."""
    rng = np.random.default_rng(1)
    for k in range(count):
        distance = rng.uniform(2, 11)
        limits = factor * point_errors(distance, rng.uniform(-0.2, 0.2) * distance**2)
        yield sj.tune(jax.random.key(k), POINTS, sj.Targets(limits), distance**2, num_draws=num_draws).outcome


@pytest.mark.parametrize("count", with_slow([20], [100]))
def test_met_and_impossible_are_seldom_false(count):
    assert list(outcomes(0.9999, count, 2**10)).count("met") <= binom.isf(1e-3, count, 0.01)
    assert list(outcomes(1.0001, count, 2**10)).count("impossible") <= binom.isf(1e-3, count, 0.001)


def test_three_percent_settles_it():
    assert set(outcomes(1.03, 8)) == {"met"}
    assert set(outcomes(0.97, 8)) == {"impossible"}
