import jax
import numpy as np
import pytest
from scipy.stats import norm

import sjde_jax as sj
from tests.problems import KEY, MEANS, UNEQUAL, A, B, U, approx, assert_within, paper, with_slow

pytestmark = pytest.mark.compile_bound
RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(2, 9)) / 3
PROBLEMS = {
    "0.5 I": (sj.LinearGaussian, [MEANS, np.array([0.5 * np.eye(3)] * 2), 1.0], 5 * np.eye(3)),
    "large, equal means": (sj.LinearGaussian, [0 * WIDE, np.array([np.eye(9), 3 * np.eye(9)]), 1.0], np.eye(9)),
    "independent": (sj.IndependentGaussian, [MEANS, np.full((2, 3), 0.5), np.ones(3)], np.arange(1.0, 4)),
    "three matrices": (
        lambda *rest: sj.MultiMatrixGaussian([U, np.eye(3), -U], *rest),
        [RNG.normal(size=(3, 3)), UNEQUAL[[0, 1, 0]], 9.0],
        2.0,
    ),
}


@pytest.mark.parametrize("name", with_slow(["independent", "three matrices"], ["0.5 I", "large, equal means"]))
def test_every_gradient_matches_finite_differences(name, x64):
    build, parameters, information = PROBLEMS[name]
    count = len(parameters[0])
    point = [*parameters, information, np.linspace(1, 2, count), RNG.uniform(0.1, 0.3, (count, count))]

    def value(point):
        return sj.optimal_cost(KEY, build(*point[:3]), sj.Weights(*point[4:]), point[3], 2**12).value

    slopes = jax.jit(jax.grad(value))(point)
    for k, slope in enumerate(slopes):
        step = RNG.normal(size=slope.shape) * 1e-7
        step = step + step.swapaxes(-1, -2) if step.ndim > 1 and k in (1, 3) and name != "independent" else step
        ahead, behind = (value([*point[:k], point[k] + sign * step, *point[k + 1 :]]) for sign in (1, -1))
        assert np.sum(slope * step) * 1e7 == approx((ahead - behind) / 2e-7, rel=1e-4, abs=1e-6), k


@pytest.mark.core
def test_the_weight_gradient_is_the_operating_point():
    model, weights = sj.LinearGaussian(MEANS, UNEQUAL), sj.Weights(A, B)
    cost = sj.optimal_cost(KEY, model, weights, U, 2**12)
    slope = jax.grad(lambda w: sj.optimal_cost(KEY, model, w, U, 2**12).value)(weights)
    np.testing.assert_allclose(slope.a, cost.error_probs, rtol=1e-5)
    np.testing.assert_allclose(slope.b, cost.estimation_costs, rtol=1e-5)


def test_the_smoothed_point_converges_to_the_real_one():
    model, weights = sj.LinearGaussian(MEANS, UNEQUAL), sj.Weights(A, B)
    real = sj.optimal_cost(KEY, model, weights, U, 2**16)
    points = [sj.smoothed_operating_point(KEY, model, weights, U, temperature) for temperature in (1, 0.3, 0.1, 0.01)]
    gaps = [np.abs(point.error_probs - real.error_probs).max() for point in points]
    assert gaps[0] > 5 * gaps[1] > 25 * gaps[2]
    assert_within(points[-1].decision_probs, real.decision_probs, real.decision_probs_stderr)
    assert_within(points[-1].estimation_costs, real.estimation_costs, real.estimation_costs_stderr)


def test_smoothed_slopes_match_closed_forms():
    """For x = 0 against x = 1 at information u, log L is N(-u / 2, u) under H_0. Smoothing adds a variance."""
    a0, u, temperature = 2.0, 4.0, 0.05

    def false_alarm(a0, u, key):
        model = sj.IndependentGaussian([0, 1], 0)
        return sj.smoothed_operating_point(key, model, sj.Weights([a0, 1]), u, temperature).error_probs[0]

    slopes = np.array(
        jax.jit(jax.vmap(jax.grad(false_alarm, (0, 1)), (None, None, 0)))(a0, u, jax.random.split(KEY, 16))
    )
    spread = np.sqrt(u + (np.pi * temperature) ** 2 / 3)
    z = (np.log(a0) + u / 2) / spread
    expected = -norm.pdf(z) / spread * np.array([1 / a0, (1 - z / spread) / 2])
    assert_within(slopes.mean(1), expected, slopes.std(1, ddof=1) / 4, rounding=temperature**4 * np.abs(expected))
    assert np.all(slopes.std(1) < 0.02 * np.abs(expected))


ROWS = [
    [[0.3, 0.6, 1], [0.7, 1.4, -1], [0, 0, 0]],
    [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    [[1, 1.001, 0], [0, 0, 0], [0, 0, 0]],
    [[1e-6, 1, 0], [1e-6, 0, 1], [-1e-6, 1, 1]],
]


def cost_of_rows(H):
    model, weights = paper()
    return sj.optimal_cost(KEY, model, weights, model.information(H), 2**18).value


gradient_in_rows = jax.jit(jax.grad(cost_of_rows))


@pytest.mark.core
@pytest.mark.parametrize("rows", ROWS, ids=str)
def test_the_gradient_in_H_where_the_information_loses_rank(rows):
    H = np.array(rows, float)[:, None]
    nudges = 0.02 * np.eye(H.size).reshape(-1, *H.shape)
    differences = [(cost_of_rows(H + nudge) - cost_of_rows(H - nudge)) / 0.04 for nudge in nudges]
    np.testing.assert_allclose(gradient_in_rows(H).ravel(), differences, atol=2e-3)


@pytest.mark.parametrize("kind", with_slow([sj.LinearGaussian], [sj.IndependentGaussian]))
def test_the_gradient_in_singular_information_and_at_rare_errors(kind):
    """For two points a gap apart, C = 2 Q(d / 2) with d² = gap' U gap. The last cost is 2e-12."""
    gap = np.array([1.0, 2.0])
    model, weights = kind([0 * gap, gap], 0), sj.Weights([1, 1])
    gradient = jax.jit(jax.grad(lambda U: sj.optimal_cost(KEY, model, weights, U, 2**16).value))
    is_diagonal = kind is sj.IndependentGaussian
    for square in (np.diag([4.0, 0]), np.diag([100.0, 0]), np.ones((2, 2)), np.diag([100.0, 25])):
        information = square.diagonal() if is_diagonal else square
        slopes = gap**2 if is_diagonal else np.outer(gap, gap)
        d = np.sqrt(np.sum(slopes * information))
        np.testing.assert_allclose(gradient(information), -norm.pdf(d / 2) / (2 * d) * slopes, rtol=0.005)


def test_the_slope_of_no_readings():
    """H_1 is decided until the readings tell, so only its MMSE, 2 / (2 + 4 t), counts."""
    model = sj.MultiMatrixGaussian([np.eye(2), 2 * np.eye(2)], [[0, 0], [1, 1]], 0.5)
    slope = jax.grad(lambda t: sj.optimal_cost(KEY, model, sj.Weights([1, 2], 0.2), t).value)(0.0)
    assert slope == approx(-0.4, rel=0.005)


def test_the_gradient_is_no_larger_a_program_than_the_cost():
    lengths = [
        len(f.lower(np.ones((3, 1, 3))).as_text().splitlines()) for f in (gradient_in_rows, jax.jit(cost_of_rows))
    ]
    assert lengths[0] < lengths[1]


def test_a_cost_that_is_nan_has_no_gradient():
    assert np.isnan(gradient_in_rows(np.full((3, 1, 3), 1e30))).all()


@pytest.mark.slow
def test_second_derivatives_of_the_smoothed_point_in_the_information(x64):
    @jax.jit
    def slope(scale):
        model = sj.LinearGaussian([[0, 0], [1, 0.5]], [0.2, 0.5])

        def error(scale):
            U = np.eye(2) + scale * np.array([[1, 0.5], [0.5, 0]])
            return sj.smoothed_operating_point(KEY, model, sj.Weights([1, 1]), U, 0.5, 2**8).error_probs[0]

        return jax.jvp(lambda scale: jax.jvp(error, (scale,), (1.0,))[1], (scale,), (1.0,))

    assert slope(0.5)[1] == approx((slope(0.5 + 1e-6)[0] - slope(0.5 - 1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.core
@pytest.mark.parametrize("place", [0, 1])
def test_second_derivatives_of_the_cost_are_refused(place):
    def cost(a, u):
        return sj.optimal_cost(KEY, sj.IndependentGaussian([0, 1], 0), sj.Weights([a, 1]), u, 2**10).value

    with pytest.raises(sj.InputError, match="no second derivatives"):
        jax.eval_shape(jax.hessian(jax.jit(cost), place), 1.0, 4.0)
