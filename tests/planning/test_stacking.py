"""Plans of one shape stack as a pytree, and `vmap` runs each as it would run alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, random_rows

pytestmark = pytest.mark.compile_bound
STEPS, H = 24, np.eye(2)


def gaussian(k):
    return sj.LinearGaussian([[0, 0], [1 + k / 2, 1]], 0.05, noise_var=1 + k / 4)


def readings(shape):
    return np.random.default_rng(0).normal(0.9, 0.5, (STEPS, *shape)).astype(np.float32)


# For plan k: its model, its design and how it stops. Then the readings, and their H.
KINDS = {
    "fitted": (lambda k: (gaussian(k), H * (1 + k / 10), "readings"), readings([2]), None),
    "exact": (lambda k: (sj.Binomial([0.2, 0.5 + k / 5]), 2, "readings"), np.arange(STEPS) % 3 // 2, None),
    "fixed": (lambda k: (gaussian(k), H, "design"), readings([2]), None),
    "random": (
        lambda k: (sj.LinearGaussian([[0, 0, 0], [1 + k / 2, 1, 1]], 0.05), random_rows, "readings"),
        readings([1]),
        readings([1, 3]),
    ),
}
CASES = ["fitted", "exact", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("fixed", "random"))]


@functools.cache
def plans(kind):
    problems = (KINDS[kind][0](k) for k in range(2))
    return [
        sj.plan(KEY, model, sj.Targets(error), design, STEPS, stop_on=stop_on, progress=False)
        for (model, design, stop_on), error in zip(problems, (0.02, 0.1), strict=True)
    ]


def stacked(plans):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *plans)


def assert_each_agrees(found, plans, ys, Hs):
    alone = [plan.run(ys, Hs) for plan in plans]
    assert alone[0].time != alone[1].time
    for name in ("time", "decision", "stopped", "estimate"):
        np.testing.assert_allclose(getattr(found, name), [getattr(one, name) for one in alone], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", CASES)
def test_vmap_runs_each_stacked_plan_as_it_runs_alone(kind):
    _, ys, Hs = KINDS[kind]
    assert_each_agrees(jax.jit(jax.vmap(lambda plan: plan.run(ys, Hs)))(stacked(plans(kind))), plans(kind), ys, Hs)


def test_vmap_streams_each_stacked_plan_as_it_runs_alone():
    ys = KINDS["fitted"][1]

    def last_result(plan, H):
        init, step = plan.stream()
        return jax.lax.scan(lambda state, y: (step(state, y, H)[0], None), init(), ys)[0].result

    found = jax.jit(jax.vmap(last_result))(stacked(plans("fitted")), np.stack([H, 1.1 * H]))
    assert_each_agrees(found, plans("fitted"), ys, None)


@pytest.mark.parametrize("kind", CASES)
def test_a_plan_comes_out_of_a_stack_whole(kind, tmp_path):
    both, plan = stacked(plans(kind)), plans(kind)[1]
    np.testing.assert_allclose(both.mean_time, [one.mean_time for one in plans(kind)], rtol=1e-6)
    again = jax.tree.map(lambda leaf: np.asarray(leaf)[1], both)
    assert (again.reason, again.achieved.num_draws) == (plan.reason, plan.achieved.num_draws)
    assert again.history.num_evaluations == plan.history.num_evaluations
    assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-30)
    jax.tree.map(assert_close, (again.history, again.rule), (plan.history, plan.rule))
    sj.save(tmp_path / "plan.json", again)
    loaded = sj.load_tuned(tmp_path / "plan.json")
    assert loaded.run(*KINDS[kind][1:]).time == plan.run(*KINDS[kind][1:]).time
    assert jax.tree.structure(loaded) == jax.tree.structure(plan) or kind == "random"  # a file holds no function


def test_a_tree_of_other_things_keeps_a_plans_structure():
    plan = plans("exact")[0]
    for other in (np.zeros_like, np.shape, lambda leaf: None, lambda leaf: 0):
        jax.tree.map(lambda leaf, _: leaf, plan, jax.tree.map(other, plan))
    assert jax.tree.map(np.add, plan, jax.tree.map(np.zeros_like, plan)).mean_time == plan.mean_time
