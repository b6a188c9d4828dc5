"""The terms behind a plan's gradient, against the derivative of the evidence and the loss written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax._core.arrays import quietly
from sjde_jax.models.score import Ended, score_of

pytestmark = [pytest.mark.compile_bound, pytest.mark.usefixtures("x64", "lax_ranks")]
STEPS, ON_DENSITY, ON_LOSS = 2, np.array([0.7, -1.3]), np.array([0.4, 2.0])


def square(roots):
    return roots @ roots.conj().mT


def linear(p):
    """The model, its H, and for each hypothesis the matrix and offset of each step, the covariances and the noise."""
    covs, noise = square(p["roots"]) + p["spread"] * jnp.eye(2), square(p["noise"]) + jnp.eye(2)
    model = sj.LinearGaussian(p["means"], covs, noise, {1: p["fixed"]})
    return model, p["Hs"], jnp.stack([p["Hs"]] * 2), 0, covs, noise


def independent(p):
    variances, noise, gains = abs(p["roots"][..., 0]) + p["spread"], 1 + abs(p["noise"][0]), p["Hs"][..., 0]
    model = sj.IndependentGaussian(p["means"], variances, noise, {1: p["fixed"]})
    return (
        model,
        gains,
        jnp.stack([gains[..., None] * jnp.eye(2)] * 2),
        0,
        variances[..., None] * jnp.eye(2),
        jnp.diag(noise),
    )


def matrices(p):
    noise, offsets = 1 + abs(p["noise"][0, 0]), p["noise"]
    model = sj.MultiMatrixGaussian(
        p["Hs"], p["means"], None, noise, {1: p["fixed"]}, offsets=offsets, cov_roots=p["roots"]
    )
    return model, None, jnp.stack([p["Hs"]] * STEPS, 1), offsets[:, None], square(p["roots"]), noise * jnp.eye(2)


@pytest.mark.parametrize(("build", "unit"), [(linear, 0), (linear, 1j), (independent, 1j), (matrices, 0)])
def test_every_argument_of_a_gaussian_model_at_any_rank(build, unit):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.normal(size=shape) + unit * rng.normal(size=shape)

    point = {"means": draw(2, 2), "roots": draw(2, 2, 1), "noise": draw(2, 2), "fixed": draw(2), "spread": 0.0}
    point["Hs"], ys = draw(STEPS, 2, 2) * [1, 0], draw(STEPS, 2)

    def exact(p):
        maps, offsets, covs, noise = build(p)[2:]
        # The readings move with what the means have in common.
        common = 0 if build is matrices else maps[0] @ jax.lax.stop_gradient(p["means"].mean(0))
        residuals = (
            ys + common - jax.lax.stop_gradient(common) - offsets - (maps @ p["means"][:, None, :, None])[..., 0]
        ).reshape(2, -1, 1)
        maps = maps.reshape(2, -1, 2)
        precisions = jnp.linalg.inv(maps @ covs @ maps.conj().mT + jnp.kron(jnp.eye(STEPS), noise))
        gains = covs @ maps.conj().mT @ precisions
        means, spreads = p["means"] + (gains @ residuals)[..., 0], covs - gains @ maps @ covs
        misfits = (residuals.conj().mT @ precisions @ residuals)[:, 0, 0].real - jnp.linalg.slogdet(precisions)[1]
        losses = jnp.trace(spreads, axis1=1, axis2=2).real + (abs(means - p["fixed"]) ** 2).sum(1)
        return ON_DENSITY @ misfits * (-1 if unit else -0.5) + ON_LOSS @ losses, (spreads, means)

    expected, (covs, means) = jax.jit(jax.grad(exact, has_aux=True))(point)
    posterior = jnp.diagonal(covs, 0, 1, 2).real if build is independent else covs, means - point["means"][0]
    ended = Ended(0, None, None, None, 1, point["fixed"], posterior, ON_DENSITY, ON_LOSS)

    @quietly()
    def terms(p):
        model, Hs = build(p)[:2]
        score = score_of(model)
        values, sums = jax.vmap(lambda y, H: score.of_step(ended, y, H, None))(ys, None if Hs is None else Hs[:, None])
        return values.sum() + score.of_prior(ended, jax.lax.stop_gradient(tuple(x.sum(0) for x in sums)))

    for name, gradient in jax.jit(jax.grad(terms))(point).items():
        np.testing.assert_allclose(gradient, expected[name], atol=1e-9, err_msg=name)
