import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj
from tests import oracles
from tests.problems import KEY, MEANS, UNEQUAL, U, assert_within, random_psd

pytestmark = pytest.mark.compile_bound


def build(kind, noise_form, is_complex, rng):
    """A model with a singular and a point prior, its H per step, and each hypothesis's dense equivalent."""

    def numbers(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    root, mix = numbers(3, 2), numbers(3, 5)
    noise = {"scalar": 0.7, "vector": np.array([0.5, 1, 2]), "matrix": mix @ mix.conj().T / 5}[noise_form]
    means, covs = numbers(3, 3), np.array([root @ root.conj().T, np.zeros((3, 3)), random_psd(rng, 3)])
    noise_cov = noise if noise_form == "matrix" else noise * np.eye(3)
    if kind == "linear":
        Hs = numbers(6, 3, 3)
        return sj.LinearGaussian(means, covs, noise), Hs, means, covs, [Hs] * 3, noise_cov
    if kind == "independent":
        hs, variances = numbers(6, 3), covs.diagonal(0, 1, 2).real
        dense = [hs[:, None] * np.eye(3)] * 3
        return sj.IndependentGaussian(means, variances, noise), hs, means, covs * np.eye(3), dense, noise_cov
    matrices = numbers(3, 3, 3)
    return (
        sj.MultiMatrixGaussian(matrices, means, covs, noise),
        None,
        means,
        covs,
        [[m] * 6 for m in matrices],
        noise_cov,
    )


@pytest.mark.core
@pytest.mark.parametrize(
    ("kind", "noise_form", "is_complex"),
    [
        ("linear", "scalar", False),
        ("linear", "vector", False),
        ("linear", "matrix", True),
        ("independent", "scalar", False),
        ("independent", "vector", True),
        ("multi", "vector", False),
        ("multi", "matrix", True),
    ],
)
def test_posterior_with_missing_readings_equals_conditioning_without_them(kind, noise_form, is_complex):
    rng = np.random.default_rng(1)
    model, Hs, means, covs, dense, noise_cov = build(kind, noise_form, is_complex, rng)
    ys = rng.normal(size=(6, 3)) + (1j * rng.normal(size=(6, 3)) if is_complex else 0)
    ys[0, 1] = ys[3] = ys[4, 0] = np.nan
    streamed = model.init()
    for t, y in enumerate(ys):
        streamed = model.update(streamed, y, None if Hs is None else Hs[t])
    parts = [
        oracles.stacked_posterior(means[j], covs[j], *oracles.stack_steps(dense[j], noise_cov, ys)) for j in range(3)
    ]
    mean, cov, log_evidence = map(np.array, zip(*parts, strict=True))
    for stats in (streamed, model.statistics(ys, Hs)):
        posterior = model.posterior(stats)
        np.testing.assert_allclose(posterior.means, mean, atol=2e-5)
        np.testing.assert_allclose(posterior.covs, cov.diagonal(0, 1, 2) if kind == "independent" else cov, atol=1e-5)
        np.testing.assert_allclose(posterior.mmse, np.trace(cov, axis1=1, axis2=2).real, atol=1e-5)
        np.testing.assert_allclose(np.diff(posterior.log_evidence), np.diff(log_evidence), rtol=2e-5, atol=1e-4)
        assert stats.time == 6


def test_statistics_expose_the_papers_U_and_v():
    rng = np.random.default_rng(2)
    Hs, ys = rng.normal(size=(6, 3, 3)), rng.normal(size=(6, 3))
    model = sj.LinearGaussian(MEANS, 0.5, 3.0)
    stats = model.statistics(ys, Hs)
    for got in (stats.U, stats.information, model.information(Hs)):
        np.testing.assert_allclose(got, np.einsum("tmn,tmk->nk", Hs, Hs), atol=1e-4)
    np.testing.assert_allclose(stats.v, np.einsum("tmn,tm->n", Hs, ys), atol=1e-4)
    stats = sj.MultiMatrixGaussian(Hs[:2], MEANS, 0.5, 3.0).statistics(ys)
    assert stats.information == 6
    np.testing.assert_allclose(stats.U[1], 6 * Hs[1].T @ Hs[1], atol=1e-4)
    np.testing.assert_allclose(stats.v[1], Hs[1].T @ ys.sum(0), atol=1e-4)


@pytest.mark.parametrize("kind", ["linear", "independent"])
def test_a_long_stream_loses_nothing_against_float64(kind):
    rng, steps = np.random.default_rng(3), 100_000
    Hs = (0.3 + rng.normal(size=(steps, 3)) * [1, 0.1, 0]).astype(np.float32).astype(float)
    if kind == "linear":
        model, ys = sj.LinearGaussian(MEANS, 0.5), Hs @ [0.3, -1, 2] + rng.normal(size=steps)
        information, v = Hs.T @ Hs, Hs.T @ ys
    else:
        model, ys = sj.IndependentGaussian(MEANS, 0.5), Hs * [0.3, -1, 2] + rng.normal(size=(steps, 3))
        information, v = np.diag((Hs**2).sum(0)), (Hs * ys).sum(0)
    streamed = jax.lax.scan(lambda stats, step: (model.update(stats, *step), None), model.init(), (ys, Hs))[0]
    means, mmse, _ = oracles.printed_posterior(MEANS, [0.5 * np.eye(3)] * 2, 1, information, v)
    for stats in (streamed, model.statistics(ys, Hs)):
        np.testing.assert_allclose(model.posterior(stats).mmse, mmse, rtol=1e-4)
        np.testing.assert_allclose(model.posterior(stats).means, means, atol=0.01 * np.sqrt(mmse[0]))


@pytest.mark.parametrize(
    ("model", "information"),
    [
        (sj.LinearGaussian(MEANS, UNEQUAL, 2.0), U),
        (sj.IndependentGaussian(MEANS, [0.5, 2], [1, 2, 3]), [1, 0, 4]),
        (sj.MultiMatrixGaussian([U, np.eye(3)], MEANS, UNEQUAL, U), 3),
    ],
)
def test_sampled_statistics_have_the_error_that_the_posterior_states(model, information):
    def squared_error(key):
        x, stats = model.sample_statistics(key, 1, information)
        posterior = model.posterior(stats)
        return jnp.sum((posterior.means[1] - x) ** 2), posterior.mmse[1]

    errors, mmse = jax.jit(jax.vmap(squared_error))(jax.random.split(KEY, 20_000))
    assert_within(errors.mean(), mmse[0], errors.std() / np.sqrt(20_000))


def test_estimates_are_differentiable_in_y_while_U_is_singular():
    model, h = sj.LinearGaussian(MEANS, 0.5), np.array([1.0, -2, 0.5])
    slope = jax.jacobian(lambda y: model.posterior(model.update(model.init(), y, h)).means[0])(0.3)
    np.testing.assert_allclose(slope, 0.5 * h / (1 + 0.5 * h @ h), rtol=1e-5)
