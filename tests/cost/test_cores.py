import os

import jax
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cost import experiment
from tests.problems import KEY, MEANS, UNEQUAL, A, B, U, approx

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator is launched from one thread")
DRAWS = 17 * 2**17  # three threads cannot share these evenly


@pytest.fixture
def thread_counts(monkeypatch):
    counts, in_threads = [], experiment.in_threads

    def counting(jitted, calls, threads, **static):
        counts.append(min(threads, len(calls)))
        return in_threads(jitted, calls, threads, **static)

    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 1, 2}, raising=False)
    monkeypatch.setattr(experiment, "in_threads", counting)
    return counts


def cost(weights):
    return sj.optimal_cost(KEY, sj.LinearGaussian(MEANS, UNEQUAL), weights, U, DRAWS)


def test_threads_give_the_answer_of_one_program(thread_counts):
    weights = sj.Weights(A, B)
    shared, whole = cost(weights), jax.jit(cost)(weights)
    assert shared.num_draws == whole.num_draws == DRAWS
    assert shared.value == approx(whole.value, rel=1e-6)
    # Another set of replicates would move these by 1e-5 or more.
    np.testing.assert_allclose(shared.decision_probs, whole.decision_probs, rtol=2e-6)
    np.testing.assert_allclose(jax.grad(lambda w: cost(w).value)(weights).a, whole.error_probs, rtol=2e-6)
    assert thread_counts == [3, 3]


@pytest.mark.core
def test_threads_keep_a_precision_that_only_the_caller_has_set(thread_counts):
    single = cost(sj.Weights(A, B))
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with enable_x64(True):
        double = cost(sj.Weights(A, B))
    assert double.value.dtype == np.float64
    assert float(double.value) == approx(single.value, rel=1e-5)
    assert thread_counts == [3, 3]
