"""Readings in any container, and records that are long or far from zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sjde_jax as sj
from tests import oracles
from tests.problems import KEY, MEANS, approx, general_pair, paper

MODEL, WEIGHTS = paper()
YS, H = np.array([[np.nan, -1.25, -0.75], [-1.5, 0.5, -1.0]]), np.eye(3)
MASKED = np.ma.masked_equal(np.nan_to_num(YS, nan=9999), 9999)


def means(model, ys, Hs):
    return model.posterior(model.statistics(ys, Hs)).means


def frame(values):
    return pytest.importorskip("pandas").DataFrame(values).convert_dtypes()


@pytest.mark.parametrize(
    "convert",
    [
        lambda: (MASKED, H),
        lambda: (list(MASKED), H),
        lambda: ([[None, -1.25, -0.75], [-1.5, 0.5, -1]], scipy.sparse.eye_array(3)),
        lambda: (jnp.asarray(YS, jnp.bfloat16), jnp.eye(3, dtype=jnp.bfloat16)),
        lambda: (frame(YS), frame(H)),
    ],
)
def test_containers(convert):
    np.testing.assert_array_equal(means(MODEL, *convert()), means(MODEL, YS, H))


def test_a_masked_reading_is_missing_at_every_entry_point():
    rule = sj.baselines.FixedSample(2)
    init, step = sj.stream(KEY, MODEL, WEIGHTS, None, rule=rule)
    streamed = step(step(init(), MASKED[0], H)[0], MASKED[1], H)[1]
    for result in (streamed, sj.run(KEY, MODEL, WEIGHTS, None, MASKED, H, rule=rule)):
        np.testing.assert_allclose(result.estimate, means(MODEL, YS, H)[1], rtol=1e-6)
    general = general_pair(num_particles=64)
    np.testing.assert_array_equal(means(general, MASKED[:, 0], np.ones(2)), means(general, YS[:, 0], np.ones(2)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: MODEL.statistics(np.ones((2, 3)), np.ma.masked_equal(H, 0)),
        lambda: sj.LinearGaussian(MASKED, 1),
        lambda: sj.LinearGaussian(MEANS, np.ma.masked_equal([1, 2], 2)),
    ],
)
def test_other_masked_arguments_are_refused(call):
    with pytest.raises(sj.InputError, match=r"(?i)mask|NaN|missing"):
        call()


def in_every_way(model, ys, Hs):
    """The last hypothesis's posterior mean and MMSE."""
    scanned = jax.lax.scan(lambda stats, step: (model.update(stats, *step), None), model.init(), (ys, Hs))[0]
    for stats in (model.statistics(ys, Hs), jax.jit(model.statistics)(ys, Hs), scanned):
        posterior = model.posterior(stats)
        yield posterior.means[-1], posterior.mmse[-1]


def test_a_long_record_of_one_direction_leaves_the_others_unknown():
    row, count = np.array([[0.3, -1.1, 0.7]]), 300_000
    ys = 0.2 + np.random.default_rng(0).normal(size=(count, 1))
    mean, cov, _ = oracles.stacked_posterior(MEANS[1], 0.5 * H, row, np.eye(1) / count, ys.mean(0))
    for got, mmse in in_every_way(MODEL, ys, np.broadcast_to(row, (count, 1, 3))):
        np.testing.assert_allclose(got, mean, atol=0.1 * 0.5**0.5)
        assert abs(row @ (got - mean)) < 0.1 / count**0.5
        assert mmse == approx(np.trace(cov), rel=1e-3)


@pytest.mark.compile_bound
def test_a_large_offset_is_held_or_warned_about():
    rng, variances = np.random.default_rng(1), np.array([1e12, 1, 1])
    rows, model = np.c_[np.ones(400), rng.normal(size=(400, 2))], sj.LinearGaussian(np.zeros((2, 3)), [1, variances])
    ys = rows @ [2e5, 0.3, -0.4] + rng.normal(size=400)
    expected = np.linalg.solve(rows.T @ rows + np.diag(1 / variances), rows.T @ ys)
    np.testing.assert_allclose(means(model, ys[:, None], rows[:, None])[1], expected, atol=0.2 / 20, rtol=0)
    with pytest.warns(sj.ResultWarning, match="float32 cannot hold"):
        model.posterior(jax.jit(model.statistics)(ys[:, None], rows[:, None]))


def test_a_compiled_complex_stream_does_not_drift():
    rng, model = np.random.default_rng(2), sj.LinearGaussian(np.zeros((2, 2)), [0, 1], is_complex=True)
    Hs, noise = rng.normal(size=(60, 1, 2, 2)).view(complex)[..., 0], rng.normal(size=(60, 2)).view(complex)
    ys = Hs @ [0.5j, -0.4] + noise
    mean, cov, _ = oracles.stacked_posterior(np.zeros(2), np.eye(2), Hs[:, 0], np.eye(60), ys[:, 0])
    for got, mmse in in_every_way(model, ys, Hs):
        np.testing.assert_allclose(got, mean, atol=1e-5)
        assert mmse == approx(np.trace(cov).real, rel=1e-4)


@pytest.mark.compile_bound
@pytest.mark.usefixtures("lax_ranks")
def test_a_transformed_prior_keeps_its_support_without_validation():
    dist = pytest.importorskip("numpyro.distributions")
    unit, shift = dist.Uniform(0.0, 1.0, validate_args=False), dist.transforms.AffineTransform(-3.0, 2.0)
    prior = dist.TransformedDistribution(unit, shift, validate_args=False)
    model = sj.GeneralModel.from_function([sj.PointMass(0.0), prior], lambda x, H: x * H, dist.Normal(0.0, 1.0))
    # Ten readings of 1 leave an edge at -1 from which the density falls as exp(-20 d - 5 d²), whose mean is 0.0478.
    assert means(model, np.ones(10), np.ones(10))[1, 0] == approx(-1.0478, abs=4.5 * 0.047 / 64**0.5)
