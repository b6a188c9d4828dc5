"""Shortcuts for large problems, against the general path and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cost import shortlist
from sjde_jax.models.gaussian import multi_matrix, pair
from sjde_jax.models.gaussian.low_rank import LowRankSource
from sjde_jax.models.information import source_of
from sjde_jax.planning import evaluator
from tests import oracles
from tests.problems import KEY, MEANS, approx, assert_within, general_pair, paper, random_psd


def assert_same_point(one, other, fields=("error_probs", "mse"), sigmas=6):
    assert_within(one.value, other.value, one.stderr, other.stderr)
    for name in fields:
        errors = (getattr(point, name + "_stderr") for point in (one, other))
        assert_within(getattr(one, name), getattr(other, name), *errors, sigmas=sigmas)


@pytest.mark.compile_bound
def test_a_wide_pair_diagonalised_together_keeps_its_value_and_slopes(monkeypatch):
    rng, size = np.random.default_rng(0), pair.DIAGONALISED_FROM
    means, covs, U = (
        rng.normal(size=(2, size)) / 9,
        np.array([random_psd(rng, size, 2 * size) / 16 for _ in "01"]),
        random_psd(rng, size),
    )
    a, b, turn = [1, 2], np.array([[0.02, 0.03], [0.01, 0.02]]), random_psd(rng, size)

    def cost(step, key=KEY):
        model = sj.LinearGaussian(
            means, (jnp if isinstance(step, jax.Array) else np).stack([covs[0] + step * turn, covs[1]])
        )
        return sj.optimal_cost(key, model, sj.Weights(a, b), U, 2**14)

    roots, keys = [np.linalg.cholesky(U).T] * 2, jax.random.split(KEY, 12)
    (value, stderr), *_ = oracles.brute_force(means, covs, roots, np.eye(size), a, b, count=40_000)
    fast = cost(0.0)
    assert_within(fast.value, value, stderr, fast.stderr)
    slopes = [jax.jvp(lambda step, key=key: cost(step, key).value, (0.0,), (1.0,))[1] for key in keys]
    monkeypatch.setattr(pair, "DIAGONALISED_FROM", 10**6)
    assert_same_point(fast, cost(0.0))
    differences = [(cost(1e-3, key).value - cost(-1e-3, key).value) / 2e-3 for key in keys]
    assert_within(np.mean(slopes), np.mean(differences), *np.std([slopes, differences], 1, ddof=1) / 12**0.5)


@pytest.mark.compile_bound
def test_a_shared_estimate_gives_the_general_paths_point():
    model = sj.LinearGaussian(np.random.default_rng(1).normal(size=(6, 2)), 0.3)
    weights = sj.Weights(np.arange(1, 7), np.outer(np.arange(6, 0, -1), np.ones(6)) / 9)

    def cost(weights):
        return sj.optimal_cost(KEY, model, weights, 3.0, 2**12)

    shared, general = cost(weights), jax.jit(cost)(weights)  # a traced b promises nothing
    np.testing.assert_allclose(shared.estimation_costs, general.estimation_costs, atol=1e-4)


def test_changes_of_low_rank_give_the_general_paths_point(monkeypatch):
    rng, count = np.random.default_rng(2), 12
    monkeypatch.setattr(multi_matrix, "LEAST_HYPOTHESES", count)
    monkeypatch.setattr(multi_matrix, "LEAST_READINGS", 20)
    matrices = rng.normal(size=(20, 5)) + rng.normal(size=(count, 20, 1)) * rng.normal(size=(count, 1, 5)) / 4
    model, weights = (
        sj.MultiMatrixGaussian(matrices, rng.normal(size=(count, 5)) / 4, 0.5),
        sj.Weights(np.ones(count), 0.3),
    )
    assert isinstance(source_of(model, np.ones(()), means=True, prepared=False), LowRankSource)
    fast = sj.optimal_cost(KEY, model, weights, 1, 2**13)
    monkeypatch.undo()
    assert_same_point(fast, sj.optimal_cost(KEY, model, weights, 1, 2**13))


@pytest.mark.compile_bound
def test_the_slope_in_a_variance_of_zero_is_the_one_sided_one():
    def cost(variance):
        return sj.optimal_cost(KEY, sj.LinearGaussian(MEANS, jnp.stack([0.4, variance])), paper()[1], 3.0, 2**16).value

    step = 0.005
    assert jax.grad(cost)(0.0) == approx((4 * cost(step) - cost(2 * step) - 3 * cost(0.0)) / 2 / step, rel=0.01)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_general_models_slope_in_H_is_the_gaussian_models():
    model = general_pair(num_particles=32, num_moves=1)
    weights, Hs, twin = (
        sj.Weights([1, 1], [[0.5, 1], [1, 0.5]]),
        np.array([0.4, 1.0, -0.7]),
        sj.LinearGaussian([-1, 1], 0.25),
    )
    expected = jax.grad(lambda Hs: sj.optimal_cost(KEY, twin, weights, Hs @ Hs, 2**16).value)(Hs)
    slope = jax.jit(jax.grad(lambda Hs, key: sj.optimal_cost(key, model, weights, Hs, 1024).value))
    slopes = np.array([slope(Hs, key) for key in jax.random.split(KEY, 9)])
    stderrs = slopes.std(0, ddof=1) / 3
    assert_within(slopes.mean(0), expected, stderrs)
    assert stderrs[1] < 0.1 * abs(expected[1])


def test_a_search_on_shortlists_finds_the_general_paths_scale(monkeypatch):
    model = sj.LinearGaussian(2 * np.random.default_rng(3).normal(size=(shortlist.LEAST_HYPOTHESES, 3)), 0.1)
    fast = sj.tune(KEY, model, sj.Targets(0.3), 2.0, num_draws=2**11)
    monkeypatch.setattr(shortlist, "LEAST_HYPOTHESES", 99)
    general = sj.tune(KEY, model, sj.Targets(0.3), 2.0, num_draws=2**11)
    assert fast.history.objective.max() == approx(general.history.objective.max(), abs=2e-3)
    assert fast.outcome == general.outcome == "met"
    assert_within(fast.scale, general.scale, fast.scale_stderr, general.scale_stderr)


def test_a_verdict_that_takes_fewer_draws_for_the_means_keeps_every_field(monkeypatch):
    monkeypatch.setattr(evaluator, "_MEANS_EFFORT", 2**-20)
    tuned = sj.tune(KEY, paper()[0], sj.Targets(0.1), 3.0)
    whole = sj.optimal_cost(KEY, paper()[0], tuned.weights, 3.0, 2**16)
    assert_same_point(tuned.achieved, whole, ("error_probs", "mse", "estimation_costs"))
    assert np.all(tuned.achieved.mse_stderr > 3 * whole.mse_stderr)
