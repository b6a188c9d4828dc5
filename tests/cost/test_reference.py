import numpy as np
import pytest

import sjde_jax as sj
from tests import oracles
from tests.problems import KEY, MEANS, REFERENCE, assert_within, paper

CASES = REFERENCE["costs"]


def check(case, scale=1.0, offset=0.0):
    """The case with x and y in other units and shifted, which must not change it."""
    arguments = {name: np.array(value) for name, value in case["arguments"].items() if name != "fixed_estimates"}
    for name in {"covs", "variances", "noise_var"} & set(arguments):
        arguments[name] = arguments[name] * scale**2
    arguments["means"] = arguments["means"] * scale + offset
    fixed = {int(j): np.array(x) * scale + offset for j, x in case["arguments"].get("fixed_estimates", {}).items()}
    model = getattr(sj, case["model"])(**arguments, fixed_estimates=fixed)
    cost = sj.optimal_cost(
        KEY, model, sj.Weights(case["a"], np.array(case["b"]) / scale**2), case["information"], 2**18
    )
    assert_within(cost.value, case["value"], cost.stderr, case["stderr"], sigmas=5, rounding=1e-6)
    assert cost.stderr < 2e-3 * case["value"]
    # The reference gives no errors for these; its rows sum to 1 within 2e-4, which bounds them.
    assert_within(cost.decision_probs, case["decision_probs"], cost.decision_probs_stderr, 1e-4)
    costs = np.array(case["estimation_costs"])
    assert_within(cost.estimation_costs / scale**2, costs, cost.estimation_costs_stderr / scale**2, 2e-4 * costs.max())
    return cost


@pytest.mark.core
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_float32_in_any_units(case):
    for scale in (1, 1e-6, 1e4):
        assert check(case, scale).value.dtype == np.float32
    if case["model"] != "MultiMatrixGaussian":  # there an offset is a different problem
        check(case, offset=1e6 + 0.3)


def test_float64(x64):
    for case in CASES:
        assert check(case).value.dtype == np.float64


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_information_over_ten_decades(order):
    scales = np.sqrt([1e-3, 10, 1e7])[list(order)]
    U = np.outer(scales, scales) * [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
    cost = sj.optimal_cost(KEY, *paper(), U, 2**18)
    assert_within(cost.value, oracles.symmetric_cost(U), cost.stderr)


def test_a_strong_rank_one_U_gives_no_false_information():
    h = np.array([1.1, -2.3, 0.7])
    cost = sj.optimal_cost(KEY, *paper(), 1e7 * np.outer(h, h), 2**18)
    assert_within(cost.value, oracles.symmetric_cost(1e7 * np.outer(h, h)), cost.stderr)


@pytest.mark.core
def test_floor_of_the_papers_example():
    floor = sj.cost_floor(KEY, *paper())
    assert_within(floor.value, REFERENCE["paper_example_floor"], floor.stderr, rounding=1e-8)
    assert floor.estimation_costs.max() < 1e-10


@pytest.mark.parametrize(
    ("covs", "information"),
    [
        ([0, 1], None),  # a point against a density
        ([[1, 1, 0], [2, 1, 0]], None),  # parallel planes
        ([np.ones((3, 3)), 3 * np.ones((3, 3))], None),  # one line
        ([0.5, [1, 2, 3]], [1, 1, 0]),  # a direction that is never observed
    ],
)
def test_floor_is_the_limit_of_the_cost(covs, information):
    model, weights = sj.LinearGaussian(MEANS, covs), sj.Weights([1, 2], [[0.1, 0.2], [0.3, 0.1]])
    floor = sj.cost_floor(KEY, model, weights, information)
    late = sj.optimal_cost(KEY, model, weights, 1e8 * np.array(information or 1), 2**18)
    assert_within(floor.value, late.value, floor.stderr, late.stderr, rounding=1e-6)


def test_floors_of_the_other_models_are_limits_too():
    weights, wide = sj.Weights([1, 2], 0.3), np.array([[1.0, 2, 0], [0, 1, 1]])
    for model in (sj.IndependentGaussian(MEANS, [[1, 2, 3], 1]), sj.MultiMatrixGaussian([wide, 2 * wide], MEANS, 1)):
        floor, late = sj.cost_floor(KEY, model, weights), sj.optimal_cost(KEY, model, weights, 1e8, 2**18)
        assert floor.value > 0.05
        assert_within(floor.value, late.value, floor.stderr, late.stderr)
