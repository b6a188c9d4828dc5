"""Problems and assertions that many tests share. Keeping to a few shapes keeps compile time down."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.benchmark.main_job import reference_costs

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text("utf-8")) | {"costs": reference_costs()}
KEY = jax.random.key(0)

MEANS = np.array([[1.0, 1, 1], [-1, -1, -1]])
UNEQUAL = np.array([0.5 * np.eye(3), [[1, 0.3, 0], [0.3, 0.6, -0.2], [0, -0.2, 2]]])
U = np.array([[6, 2, -1], [2, 4, 0.5], [-1, 0.5, 3]])
A, B = np.array([0.5, 0.5]), np.array([[0.5, 0.2], [0.3, 0.4]])


def paper():
    return sj.LinearGaussian(MEANS, 0.5), sj.Weights(A, 0.5)


def with_slow(usual, further):
    """Cases for `parametrize`. The further ones try the same behaviour again, and CI leaves them out."""
    return [*usual, *(pytest.param(*(x if isinstance(x, tuple) else (x,)), marks=pytest.mark.slow) for x in further)]


def stored_plan(name, model=None):
    """A plan of tests/released/cases.py, for a test of what plans do and not of how they are found."""
    return sj.load_tuned(min((ROOT / "tests" / "released").glob(f"v[45]/plans/{name}.json")), model)


def random_rows(key, num_steps):
    return jax.random.normal(key, (num_steps, 1, 3))


def random_psd(rng, size, rank=None):
    root = rng.normal(size=(size, rank or size + 2))
    return root @ root.T / size


def approx(expected, **tolerance):
    """`pytest.approx` cannot take a JAX scalar."""
    return pytest.approx(float(expected), **tolerance)


def assert_within(got, expected, *stderrs, sigmas=4.5, rounding=0.0):
    """Agreement within the combined standard error."""
    allowed = sigmas * np.sqrt(sum(np.asarray(s, float) ** 2 for s in stderrs)) + rounding
    gap = np.abs(np.asarray(got, float) - expected)
    assert np.all(gap <= allowed), f"got {got}, expected {expected}, allowed {allowed}"


def assert_same_tree(got, expected):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for (path, one), other in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-7, err_msg=jax.tree_util.keystr(path))


class Normal:
    """A prior or a noise for general models."""

    def __init__(self, mean, deviation=1.0):
        self.mean, self.deviation = mean, deviation

    def sample(self, key, sample_shape):
        return self.mean + self.deviation * jax.random.normal(key, sample_shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.mean, self.deviation)


def scaled(x, H):
    return H * x[0]


def general_pair(deviation=0.5, **options):
    """The twin of `sj.LinearGaussian([-1, 1], deviation**2)`."""
    return sj.GeneralModel.from_function([Normal(-1, deviation), Normal(1, deviation)], scaled, Normal(0), **options)
