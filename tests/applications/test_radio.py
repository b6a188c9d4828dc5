import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, approx, assert_within

pytestmark = pytest.mark.compile_bound
MEAN, VARIANCE, NOISE = np.array([0.5, 0.2, -0.3, 0.8]), np.array([1, 0.5, 0.4, 0.7]), 1.5
RADIO, WEIGHTS = sj.radio.model(2, MEAN.reshape(2, 2), VARIANCE.reshape(2, 2), NOISE), sj.radio.weights(0.6, 0.4, 0.3)


def corollary_2(u, v):
    """As printed: the estimate, the MMSE, L and the bracket whose sign decides."""
    precision, pull = u / NOISE + 1 / VARIANCE, v / NOISE + MEAN / VARIANCE
    L = np.prod(np.exp((pull**2 / precision - MEAN**2 / VARIANCE) / 2) / np.sqrt(VARIANCE * precision), -1)
    estimate = pull / precision
    return estimate, (1 / precision).sum(), 0.6 - (0.4 + 0.3 * (estimate**2).sum(-1)) * L


def test_detector_and_estimator_are_corollary_2():
    rng, decisions = np.random.default_rng(0), []
    for _ in range(30):
        Hs, ys = sj.radio.pilot_gains(RADIO, rng.normal(size=(3, 2))), 1.3 * rng.normal(size=(3, 4))
        estimate, _, bracket = corollary_2((Hs**2).sum(0), (Hs * ys).sum(0))
        outcome = sj.decide(RADIO, WEIGHTS, RADIO.statistics(ys, Hs))
        decisions.append(bracket <= 0)
        assert outcome.decision == decisions[-1]
        np.testing.assert_allclose(outcome.estimate, estimate * decisions[-1], atol=1e-5)
    assert 3 < sum(decisions) < 27


def test_cost_is_corollary_2():
    u, count = np.array([0.3, 0.3, 0.5, 0.5]), 10**6  # low enough for L to have light tails
    v = np.random.default_rng(1).normal(size=(count, 4)) * np.sqrt(NOISE * u)
    _, mmse, bracket = corollary_2(u, v)
    terms = np.minimum(bracket, 0)
    cost = sj.optimal_cost(KEY, RADIO, WEIGHTS, u)
    expected = terms.mean() + 0.3 * (MEAN**2 + VARIANCE).sum() + 0.4  # E_1[|estimate|² + MMSE] = E_1[|x|²]
    assert RADIO.posterior(RADIO.statistics([np.zeros(4)], np.sqrt(u))).mmse[1] == approx(mmse, rel=1e-5)
    assert_within(cost.value, expected, cost.stderr, terms.std() / np.sqrt(count))


def test_power_rule_and_choice_of_user():
    np.testing.assert_allclose(sj.radio.transmit_powers([2, 0, 0.5, 1, 0.1, 1j], 10, [1, 2]), [0.25, 10, 2])
    busy, idle = (RADIO.statistics([1000 * np.array(x)], 1000) for x in ([2, 0.5, 1, 1], [0, 0, 0, 0]))
    chosen = sj.radio.access(RADIO, WEIGHTS, busy, 10, [1, 2])
    assert (chosen.detected, chosen.user, chosen.power) == (True, 1, approx(2, rel=1e-4))
    assert sj.radio.access(RADIO, WEIGHTS, idle, 10, [1, 2]) == (False, 0, 10)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_posterior_power_rule_keeps_interference_rare(is_complex):
    radio = sj.radio.model(2, 0.5, is_complex=is_complex)
    safe = sj.radio.simulate(KEY, radio, WEIGHTS, 0.3, np.ones(4), 10, 0.1, outage=0.05)
    assert 0.001 < safe.interference_prob_if_detected < 0.05
    assert safe.cost <= 0.3 + 3 * safe.cost_stderr
    if not is_complex:
        plain = sj.radio.simulate(KEY, radio, WEIGHTS, 0.3, np.ones(4), 10, 0.1)
        assert plain.interference_prob_if_detected > 0.3
        assert plain.mean_power_if_detected > safe.mean_power_if_detected
