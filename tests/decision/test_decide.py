import chex
import numpy as np
import pytest

import sjde_jax as sj
from tests import oracles
from tests.problems import MEANS, REFERENCE, UNEQUAL, A, B

pytestmark = [pytest.mark.core, pytest.mark.compile_bound]


@pytest.mark.parametrize("case", REFERENCE["decisions"], ids=lambda case: case["name"])
def test_reference_decisions(case):
    arguments = dict(case["arguments"])
    arguments["fixed_estimates"] = {int(j): x for j, x in arguments.get("fixed_estimates", {}).items()}
    model = sj.LinearGaussian(**arguments)
    outcome = sj.decide(model, sj.Weights(case["a"], case["b"]), model.statistics(case["y"], case["H"]))
    for name in ("decision", "delta", "estimate"):
        np.testing.assert_allclose(getattr(outcome, name), case[name], rtol=1e-5, atol=1e-5)


class TestPrintedLemmas(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_random_data(self):
        rng, decide, decisions = np.random.default_rng(0), self.variant(sj.decide), []
        model = sj.LinearGaussian(MEANS, UNEQUAL, 2.0)
        for _ in range(30):
            H, y = rng.normal(size=(4, 3)), rng.normal(size=4)
            posterior = oracles.printed_posterior(MEANS, UNEQUAL, 2.0, H.T @ H, H.T @ y)
            decision, estimates, delta, _ = oracles.printed_rule(A, B, *posterior)
            outcome = decide(model, sj.Weights(A, B), model.statistics(y, H))
            assert outcome.decision == decision
            np.testing.assert_allclose(outcome.estimates, estimates, atol=1e-5)
            np.testing.assert_allclose(outcome.delta, delta, rtol=1e-4)
            decisions.append(decision)
        assert 5 < sum(decisions) < 25


def test_a_tie_goes_to_H1():
    model = sj.LinearGaussian(MEANS, 0.5)
    assert sj.decide(model, sj.Weights(A, 0.1), model.init()).decision == 1


@pytest.mark.parametrize("cross", [0.0, 1e-30])
def test_unlikely_hypotheses_are_ranked_when_every_right_decision_costs_more(cross):
    model = sj.IndependentGaussian([0, 60, 30, 90], 1)
    b = np.eye(4)
    b[3, 1] = cross  # takes the general path
    outcome = sj.decide(model, sj.Weights([0.1] * 4, b), model.update(model.init(), 0, 1))
    assert outcome.decision == 3  # argmax (a_j - b_j MMSE_j) p_j, with every factor negative


def test_a_free_estimate_follows_its_weights_when_their_evidence_underflows():
    model = sj.IndependentGaussian([0, 100, 50], 1)
    weights = sj.Weights([1, 1, 1], [[0, 0, 0], [1, 1, 0], [1, 0, 1]])
    outcome = sj.decide(model, weights, model.update(model.init(), 0, 1))
    assert outcome.decision == 0
    np.testing.assert_allclose(outcome.estimate, [25])  # the posterior mean under H_2, the likelier of the two priced
