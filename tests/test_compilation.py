"""A user's wait includes compiling, so what may be compiled is counted."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, ROOT, U, general_pair, paper

MODEL, WEIGHTS = paper()
H, READINGS = np.eye(3), np.random.default_rng(0).normal(size=(200, 3)) - 1


def test_the_count_sees_a_new_program(compilations):
    jax.jit(lambda x: x + 1)(np.zeros(3))
    assert len(compilations()) == 1


@pytest.mark.parametrize("stop_on", ["design", "readings"])
def test_planning_and_running_a_small_gaussian_problem_compiles_next_to_nothing(stop_on, compilations):
    plan = sj.plan(KEY, MODEL, sj.Targets([0.02, 0.05], mse=0.5), H, 60, stop_on=stop_on)
    init, step = plan.stream()
    assert plan.run(READINGS).stopped
    assert step(init(), READINGS[0], H)[1].time == 1
    assert len(compilations()) <= 1


def rows(scale):
    return lambda key, n: scale * jax.random.normal(key, (n, 1, 3))


GENERAL = general_pair(num_particles=64)
CALLS = {
    "record length": (lambda n: sj.run(KEY, MODEL, WEIGHTS, 0.3, READINGS[:n], H), 23, 112),
    "num_draws": (lambda n: sj.optimal_cost(KEY, MODEL, WEIGHTS, U, n), 2**16, 3 * 2**18),
    "weights": (lambda a: sj.optimal_cost(KEY, MODEL, sj.Weights([a, 1], [[1, a - 1], [0, 1]]), U, 2**16), 1, 2),
    "num_trials": (lambda n: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, H, n), 5000, 70_000),
    "max_time": (lambda t: sj.simulate(KEY, MODEL, WEIGHTS, None, H, 999, t, rule=sj.baselines.SPRT(-2, 2)), 40, 90),
    "design function": (lambda s: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, rows(s), 600, 60), 1.0, 1.5),
    "target": (lambda e: sj.tune(KEY, MODEL, sj.Targets([e, 0.1], mse=0.5), U), 0.05, 0.03),
    "general target": (lambda e: sj.tune(KEY, GENERAL, sj.Targets(e), np.ones(6), num_draws=512), 0.3, 0.2),
    "general length": (lambda n: sj.optimal_cost(KEY, GENERAL, WEIGHTS, np.ones(n), 256), 9, 12),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_another_value_compiles_nothing(name, compilations):
    call, first, second = CALLS[name]
    call(first)
    compilations()
    call(second)
    assert compilations() == []


def python(code, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment |= {"PYTHONPATH": str(ROOT), **settings}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True, timeout=300)


def test_importing_changes_no_setting_of_jax():
    code = "import jax; before = dict(jax.config.values); import sjde_jax as sj; sj.plan, sj.fit, sj.read_problem"
    assert python(f"{code}; print(before == jax.config.values)").stdout.strip() == b"True"


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is moved by XDG_CACHE_HOME")
@pytest.mark.parametrize(("flags", "is_blocked"), [("", False), ("--no-cache", False), ("", True)])
def test_the_command_keeps_a_cache_unless_it_may_not_or_cannot(flags, is_blocked, tmp_path):
    if is_blocked:
        (tmp_path / "sjde-jax").write_bytes(b"")
    code = f"from sjde_jax.cli import main; main('simulate grid4 --trials 64 {flags}'.split())"
    assert b"mean_time" in python(code, XDG_CACHE_HOME=str(tmp_path)).stdout
    assert bool(list(tmp_path.glob("sjde-jax/*-cache"))) == (not flags and not is_blocked)
