"""The posterior's derivatives in the readings and the gains, against those of the formulas written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj

pytestmark = [pytest.mark.compile_bound, pytest.mark.usefixtures("x64", "lax_ranks")]
MEANS, VARIANCES = np.array([[0.5, 0], [1, -1]]), np.array([0.5, 1.5])


def exact(ys, Hs, noise):
    """Both hypotheses' means, their MMSE, the log likelihood ratio, U and v."""
    precision, half = jnp.linalg.inv(noise), 1 if jnp.iscomplexobj(ys) else 0.5
    U, v = (Hs.conj().mT @ precision @ Hs).sum(0), (Hs.conj().mT @ precision @ ys[..., None]).sum(0)[:, 0]
    covs = jnp.linalg.inv(U + jnp.eye(2) / VARIANCES[:, None, None])
    pulls = v + MEANS / VARIANCES[:, None]
    means = (covs @ pulls[..., None])[..., 0]
    logs = half * ((pulls.conj() * means).sum(1).real + jnp.linalg.slogdet(covs)[1])
    return means, jnp.trace(covs, axis1=1, axis2=2).real, logs[1] - logs[0], U, v


def derivatives(function):
    def first(t):
        return jax.jvp(function, (t,), (1.0,))[1]

    return jax.jit(lambda t: jax.jvp(first, (t,), (1.0,)))(0.0)


@pytest.mark.parametrize(
    ("kind", "columns", "unit"),
    [
        pytest.param(sj.LinearGaussian, [[1, 2], [0, 0]], 0, marks=pytest.mark.core),
        (sj.LinearGaussian, [[0, 0], [0, 1]], 1j),
        (sj.IndependentGaussian, [[0, 0], [0, 1]], 1j),
    ],
)
def test_where_the_information_loses_rank(kind, columns, unit):
    rng, is_diagonal = np.random.default_rng(0), kind is sj.IndependentGaussian
    ys, ys_change, Hs, Hs_change = (
        rng.normal(size=shape) + unit * rng.normal(size=shape) for shape in [(3, 2)] * 2 + [(3, 2, 2)] * 2
    )
    mask, noise = np.eye(2) if is_diagonal else 1, np.eye(2)
    model = kind(MEANS, VARIANCES, is_complex=bool(unit))

    def moved(t):
        return ys + t * ys_change, mask * (Hs @ columns + t * Hs_change)

    def ours(t):
        readings, gains = moved(t)
        gains = jnp.diagonal(gains, 0, 1, 2) if is_diagonal else gains
        stats = model.update(model.statistics(readings[:2], gains[:2]), readings[2], gains[2])
        found = model.posterior(stats)
        return found.means, found.mmse, found.log_evidence[1] - found.log_evidence[0], stats.U, stats.v

    expected = derivatives(lambda t: exact(*moved(t), noise))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), derivatives(ours), expected)


def test_each_log_evidence_in_the_gains_and_in_noise_that_is_nearly_singular():
    rng = np.random.default_rng(0)
    ys, Hs, change = rng.normal(size=(3, 2)), *rng.normal(size=(2, 3, 2, 2))

    @jax.jit
    def with_slope(t):
        def log_evidence(t):
            model = sj.LinearGaussian(MEANS, VARIANCES, np.eye(2) + (0.995 + t / 100) * (1 - np.eye(2)))
            return model.posterior(model.statistics(ys, Hs + t * change)).log_evidence

        return jax.jvp(log_evidence, (t,), (1.0,))

    np.testing.assert_allclose(with_slope(0.0)[1], (with_slope(1e-6)[0] - with_slope(-1e-6)[0]) / 2e-6, rtol=1e-6)
