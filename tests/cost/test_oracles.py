import numpy as np
import pytest

import sjde_jax as sj
from tests import oracles
from tests.problems import KEY, MEANS, UNEQUAL, A, B, U, assert_within, random_psd

pytestmark = pytest.mark.compile_bound


def test_theorem_1_as_printed():
    """At low information, where L_t still has light tails."""
    means, information, count = 0.3 * MEANS, U / 10, 10**6
    covs = UNEQUAL[::-1]
    v = oracles.gaussian(
        np.random.default_rng(0), information @ means[0], information @ covs[0] @ information + information, count
    )
    terms = oracles.printed_rule(A, B, *oracles.printed_posterior(means, covs, 1, information, v))[3]
    cost = sj.optimal_cost(KEY, sj.LinearGaussian(means, covs), sj.Weights(A, B), information)
    assert_within(cost.value, terms.mean(), cost.stderr, terms.std() / np.sqrt(count))


@pytest.mark.parametrize(
    ("kind", "J", "N", "is_complex", "fixed"),
    [
        ("linear", 3, 3, False, {1: 0.2}),
        ("linear", 2, 10, False, None),
        ("multi", 2, 10, False, {0: 0.0}),
        ("linear", 2, 2, True, None),
        ("independent", 3, 2, True, {0: 0.1j}),
        ("independent", 2, 12, False, None),
        ("multi", 4, 2, True, None),
    ],
)
def test_brute_force_simulation_of_x_and_y(kind, J, N, is_complex, fixed):
    rng = np.random.default_rng(J + N)

    def numbers(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    means, covs = (
        numbers(J, N) / np.sqrt(N),
        np.array([random_psd(rng, N, N - 1 if j == 0 else 2 * N) for j in range(J)]),
    )
    a, b, noise = rng.uniform(1, 2, J), rng.uniform(0.1, 1, (J, J)) / N, random_psd(rng, N) + 0.5 * np.eye(N)
    matrices = numbers(J, N, N) if kind == "multi" else [numbers(N, N) / np.sqrt(N)] * J
    if kind == "linear":
        model = sj.LinearGaussian(means, covs, noise, fixed)
        information = model.information(matrices[:1])
    elif kind == "independent":
        covs, noise, matrices = covs * np.eye(N), noise * np.eye(N), np.array(matrices) * np.eye(N)
        model = sj.IndependentGaussian(means, covs, noise, fixed)
        information = model.information(matrices[:1])
    else:
        model, information = sj.MultiMatrixGaussian(matrices, means, covs, 2 * noise, fixed), 2
    cost = sj.optimal_cost(KEY, model, sj.Weights(a, b), information, 2**16)
    value, probs, costs = oracles.brute_force(means, covs, matrices, noise, a, b, fixed, count=100_000)
    assert_within(cost.value, *value, cost.stderr)
    assert_within(cost.decision_probs, *probs, cost.decision_probs_stderr)
    assert_within(cost.estimation_costs, *costs, cost.estimation_costs_stderr)
