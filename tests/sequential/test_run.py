import jax
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax._core.bracket import first_time
from tests import oracles
from tests.problems import KEY, approx, assert_within, paper

pytestmark = [pytest.mark.core, pytest.mark.compile_bound]
MODEL, WEIGHTS = paper()


def record(seed):
    rng = np.random.default_rng(seed)
    Hs = rng.normal(size=(40, 1, 3))
    ys = Hs @ [-0.8, -1.3, -0.9] + rng.normal(size=(40, 1))
    ys[2] = np.nan
    costs = oracles.symmetric_cost(np.cumsum(Hs.mT @ Hs * np.isfinite(ys)[..., None], 0))
    return ys, Hs, costs


@pytest.mark.parametrize("seed", range(5))
def test_run_stops_where_the_closed_form_does(seed):
    ys, Hs, costs = record(seed)
    result = sj.run(KEY, MODEL, WEIGHTS, 0.3, ys, Hs)
    time = np.argmax(costs <= 0.3) + 1
    assert (result.status, result.time) == ("stopped", time)
    assert_within(result.cost, costs[time - 1], result.cost_stderr)
    seen = np.where(np.arange(40)[:, None] < time, ys, np.nan)
    np.testing.assert_allclose(
        result.estimate, sj.decide(MODEL, WEIGHTS, MODEL.statistics(seen, Hs)).estimate, atol=1e-5
    )


def test_a_stream_under_scan_equals_run_and_then_stands_still():
    ys, Hs, _ = record(0)
    expected, (init, step) = sj.run(KEY, MODEL, WEIGHTS, 0.3, ys, Hs), sj.stream(KEY, MODEL, WEIGHTS, 0.3)
    results = jax.lax.scan(lambda state, data: step(state, *data), init(), (ys, Hs))[1]
    assert results.stopped.argmax() + 1 == results.time[-1] == expected.time
    assert results.decision[-1] == expected.decision
    np.testing.assert_allclose(results.estimate[-1], expected.estimate, atol=1e-5)


@pytest.mark.parametrize(("alpha", "status"), [(0.02, "needs_more_data"), (0.005, "below_floor")])
def test_an_unreached_alpha_still_gives_the_best_decision(alpha, status):
    result = sj.run(KEY, MODEL, WEIGHTS, alpha, *record(0)[:2])
    assert (result.status, result.stopped, result.time, result.decision) == (status, False, 40, 1)
    assert result.floor == approx(0.007153, abs=1e-5)


def test_the_confidence_bound_waits_when_the_estimate_only_just_passes():
    ys, Hs, _ = record(0)
    plain = sj.run(KEY, MODEL, WEIGHTS, 0.3, ys, Hs)
    alpha = plain.cost + plain.cost_stderr
    assert sj.run(KEY, MODEL, WEIGHTS, alpha, ys, Hs).time == plain.time
    assert sj.run(KEY, MODEL, WEIGHTS, alpha, ys, Hs, confidence=0.99).time == plain.time + 1


def test_weights_that_prefer_errors_are_warned_about():
    with pytest.warns(sj.ResultWarning, match="Under H0, these weights make a wrong decision cheaper"):
        result = sj.run(KEY, MODEL, sj.Weights([0.01, 1], 0.5), 0.3, *record(0)[:2])
    assert result.prefers_error.tolist() == [True, False]


@pytest.mark.parametrize(
    "curve", [lambda t: 1 / t, lambda t: 0.9**t, lambda t: 1 / np.log(t + 1), lambda t: 1.0 * (t < 77)]
)
def test_the_search_finds_the_first_time_in_few_evaluations(curve):
    probes = []

    def cost_at(time, _):
        probes.append(time)
        return np.float64(curve(float(time))), 0.0

    for alpha, guess in [(2.0, 8), (0.3, 900), (0.15, 1), (0.0123, 8), (1e-9, 8)]:
        probes.clear()
        time, reached, _ = first_time(cost_at, lambda cost, alpha: cost[0] <= alpha, alpha, 1000, guess)
        passing = np.flatnonzero(curve(np.arange(1.0, 1001)) <= alpha) + 1
        assert (time, reached) == (passing.min(initial=1000), passing.size > 0)
        assert len(probes) <= 44
