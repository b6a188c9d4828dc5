"""Settings and habits of JAX's users, under which the package must give the same answers."""

import sys
import threading

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_info, threadpool_limits

import sjde_jax as sj
from sjde_jax._core.cores import one_blas_thread
from tests.problems import KEY, assert_within, paper, with_slow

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


def small_cost(u, mesh=None):
    model = sj.IndependentGaussian([-1, 1], 1.0)
    return sj.optimal_cost(KEY, model, sj.Weights([1, 1], 0.1), u, 2**10, mesh=mesh).value


def estimate(level):
    ys, rule = level * np.ones((4, 3)), sj.baselines.SPRT(-5.0, 5.0)
    return sj.run(KEY, MODEL, WEIGHTS, None, ys, np.eye(3), rule=rule).estimate[0]


def in_a_shard_map(function, batch):
    mesh, split = jax.make_mesh((1,), ("x",), axis_types=(AxisType.Auto,)), PartitionSpec("x")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split))(batch)


def on_a_sharded_batch(function, batch):
    mesh = jax.make_mesh((1,), ("x",), axis_types=(AxisType.Explicit,))
    return jax.jit(function)(jax.device_put(batch, NamedSharding(mesh, PartitionSpec("x"))))


@pytest.mark.core
@pytest.mark.parametrize("transform", with_slow([in_a_shard_map], [on_a_sharded_batch]))
def test_inside_a_users_own_sharding(transform):
    """`tests/cost/device_worker.py` does so on several devices."""
    batch = np.array([0.5, 2.0], np.float32)
    functions = lambda u: sj.optimal_cost(KEY, MODEL, WEIGHTS, u, 2**10).value, estimate
    found = transform(jax.vmap(lambda x: [function(x) for function in functions]), batch)
    np.testing.assert_allclose(found, [[function(x) for x in batch] for function in functions], rtol=1e-4)


@pytest.mark.core
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_under_a_mesh_in_force(kind):
    with jax.set_mesh(mesh := jax.make_mesh((1, 1), ("x", "y"), axis_types=(kind, kind))):
        found = small_cost(2.0, mesh), small_cost(2.0, sj.device_mesh())
    np.testing.assert_allclose(found, small_cost(2.0), rtol=1e-4)


def test_a_mesh_inside_a_shard_map_is_refused():
    with pytest.raises(sj.InputError, match="Leave mesh out"):
        in_a_shard_map(lambda u: small_cost(u[0], sj.device_mesh())[None], np.ones(1))


@pytest.mark.core
def test_a_clean_run_holds_no_nan():
    plan, ys = sj.plan(KEY, MODEL, sj.Targets(0.05), np.eye(3), 6, stop_on="readings"), np.ones((6, 3))
    with jax.debug_nans(True):
        result = jax.jit(plan.run)(ys)
        assert result.status == "stopped"
        assert np.isnan(np.asarray([result.floor, result.floor_stderr])).all()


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
