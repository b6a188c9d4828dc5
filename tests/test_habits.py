"""Settings and habits of JAX's users, under which the package must give the same answers."""

import sys
import threading

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sjde_jax as sj
from sjde_jax._core.cores import one_blas_thread
from tests.problems import KEY, assert_within, paper

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()


@pytest.mark.core
def test_strict_promotion():
    rule, ys = sj.baselines.SPRT(-3.0, 3.0), np.full((9, 3), 0.1, np.float32)
    run = jax.jit(lambda ys: sj.run(KEY, MODEL, WEIGHTS, None, ys, np.eye(3), rule=rule).time)
    with jax.numpy_dtype_promotion("strict"):
        study, time = sj.simulate(KEY, MODEL, WEIGHTS, 0.2, np.eye(3), 1000, mesh=sj.device_mesh()), run(ys)
    assert study.cost == pytest.approx(sj.simulate(KEY, MODEL, WEIGHTS, 0.2, np.eye(3), 1000).cost, rel=1e-4)
    assert time == run(ys)


@pytest.mark.core
def test_legacy_keys_of_another_generator():
    legacy, expected = jax.random.PRNGKey(0), sj.optimal_cost(KEY, MODEL, WEIGHTS, 5, 2**10)
    with jax.default_prng_impl("rbg"):
        found, same = (sj.optimal_cost(key, MODEL, WEIGHTS, 5, 2**10) for key in (jax.random.PRNGKey(1), legacy))
    assert same.value == expected.value != found.value
    assert_within(found.value, expected.value, found.stderr, expected.stderr)


def test_no_standard_error_stream(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert sj.plan(KEY, MODEL, sj.Targets(0.1), np.eye(3)).met


def test_work_that_overlaps_in_two_threads_gives_blas_its_threads_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    has_entered, may_leave = threading.Event(), threading.Event()

    def later():
        with one_blas_thread():
            has_entered.set()
            may_leave.wait(60)

    with threadpool_limits(2, "blas"):
        before, thread = threads(), threading.Thread(target=later)
        with one_blas_thread():
            thread.start()
            assert has_entered.wait(60)
            assert 1 in threads()
        may_leave.set()
        thread.join()
        assert threads() == before
