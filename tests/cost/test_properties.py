import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import sjde_jax as sj
from sjde_jax._core.quantile import to_normal
from tests import oracles
from tests.problems import KEY, MEANS, UNEQUAL, A, B, U, approx, assert_within, paper, random_psd

DRAWS = 2**14


@pytest.mark.parametrize("seed", range(10))
def test_monotone_in_data_and_concave_and_homogeneous_in_weights(seed):
    rng = np.random.default_rng(seed)
    model = sj.LinearGaussian(rng.normal(size=(2, 3)), [random_psd(rng, 3, rank) for rank in rng.integers(1, 5, 2)])
    information, (a, b) = random_psd(rng, 3, 2), (rng.uniform(size=(2, 2)), rng.uniform(size=(2, 2, 2)))

    def cost(a, b, extra=0):
        return sj.optimal_cost(KEY, model, sj.Weights(a, b), information + extra, DRAWS)

    first, later = cost(a[0], b[0]), cost(a[0], b[0], random_psd(rng, 3, 1))
    assert later.value <= first.value + 4 * np.hypot(first.stderr, later.stderr)
    assert cost(a.mean(0), b.mean(0)).value >= (first.value + cost(a[1], b[1]).value) / 2 * (1 - 1e-6)
    assert cost(7 * a[0], 7 * b[0]).value == approx(7 * first.value, rel=1e-5)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_standard_errors_cover_the_truth_at_their_nominal_rate(sampler):
    keys, truth = jax.random.split(KEY, 600), oracles.symmetric_cost(U)
    costs = jax.vmap(lambda key: sj.optimal_cost(key, *paper(), U, 2**12, sampler=sampler))(keys)
    for level in (0.68, 0.95):
        covered = np.mean(np.abs(costs.value - truth) <= stats.t.ppf(0.5 + level / 2, 15) * costs.stderr)
        assert_within(covered, level, np.sqrt(level * (1 - level) / 600), sigmas=3.5)


def test_normal_quantiles_are_accurate_into_the_tails():
    cells = np.concatenate([np.arange(-(2**23), 2**23, 997), 2**23 - 1 - np.arange(100)])
    expected = special.ndtri((cells + 0.5) / 2**24 + 0.5)
    np.testing.assert_allclose(to_normal(jnp.asarray((cells << 8).astype(np.uint32))), expected, rtol=3e-6)


def test_block_size_and_key_style_do_not_change_the_answer():
    model, weights = sj.LinearGaussian(MEANS, UNEQUAL), sj.Weights(A, B)
    expected = sj.optimal_cost(KEY, model, weights, U, DRAWS).value
    assert sj.optimal_cost(jax.random.PRNGKey(0), model, weights, U, DRAWS).value == expected
    assert sj.optimal_cost(KEY, model, weights, U, DRAWS, block_size=16).value == approx(expected, rel=1e-6)


def test_skipping_the_means_leaves_the_value():
    whole, quick = (sj.optimal_cost(KEY, *paper(), U, DRAWS, cross_terms=flag) for flag in (True, False))
    assert quick.value == approx(whole.value, rel=1e-6)
    assert np.isnan(quick.estimation_costs[0, 1])


def test_many_draws_need_no_more_memory_and_lose_no_accuracy():
    both = jax.value_and_grad(lambda weights: sj.optimal_cost(KEY, paper()[0], weights, U, 2**26).value)
    large = jax.jit(both).lower(paper()[1]).compile()
    assert large.memory_analysis().temp_size_in_bytes < 2**26  # which is a byte for each draw
    assert large(paper()[1])[0] == approx(oracles.symmetric_cost(U), rel=2**-20)


@pytest.mark.core
@pytest.mark.compile_bound
@pytest.mark.slow
def test_jit_and_vmap_agree_and_new_values_do_not_recompile(caplog):
    def value(weights, information):
        return sj.optimal_cost(KEY, sj.LinearGaussian(MEANS, UNEQUAL), weights, information, DRAWS).value

    weights, Us = [sj.Weights(A, B), sj.Weights([1, 2], 1)], np.array([U, np.zeros((3, 3))])
    (
        value(weights[0], U),
        value(weights[1], Us[1]),
    )  # the second never decides H0, so it takes the kernel for rare errors
    with jax.log_compiles():
        looped = [[value(w, one) for one in Us] for w in weights]
    assert "Compiling" not in caplog.text
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *weights)
    with jax.log_compiles():
        batched = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (0, None)))(stacked, Us)
    assert "Compiling" in caplog.text
    np.testing.assert_allclose(batched, looped, rtol=1e-5)


@pytest.mark.core
def test_a_call_on_constants_works_inside_jit():
    def value():
        return sj.optimal_cost(KEY, model, weights, U, DRAWS).value

    model, weights = sj.LinearGaussian(MEANS, UNEQUAL), sj.Weights(A, B)
    assert jax.jit(value)() == approx(value(), rel=1e-5)
