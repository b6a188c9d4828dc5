"""A user's wait includes compiling, so what may be compiled is counted."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, U, general_pair, paper

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()
H, READINGS = np.eye(3), np.random.default_rng(0).normal(size=(200, 3)) - 1


def test_the_count_sees_a_new_program(compilations):
    jax.jit(lambda x: x + 1)(np.zeros(3))
    assert len(compilations()) == 1


# No other test has these shapes, so none has left a program for them.
FIVE, EYE, YS = sj.LinearGaussian([[0.7] * 5, [-0.7] * 5], 0.3), np.eye(5), np.full((20, 5), 0.7)


@functools.cache
def planned(stop_on):
    return sj.plan(KEY, FIVE, sj.Targets(0.05, mse=1.0), EYE, 12, stop_on=stop_on)


def deployed(plan):
    init, step = plan.stream()
    assert plan.met and plan.run(YS).stopped
    assert step(init(), YS[0], EYE)[1].time == 1


SMALL = {
    "the paper's rule": lambda: deployed(planned("design")),
    "a fitted boundary": lambda: deployed(planned("readings")),
    "an exact plan": lambda: sj.plan(
        KEY, sj.LinearGaussian(np.arange(7), 0), sj.Targets(0.3), 2.0, 3, stop_on="readings"
    ),
    "tune": lambda: sj.tune(KEY, FIVE, sj.Targets(0.1), 3.0),
    "simulate": lambda: planned("readings").simulate(KEY, 500),
    "replay": lambda: sj.replay(planned("readings"), [YS, -YS] * 50, None, [0, 1] * 50),
}


@pytest.mark.filterwarnings("ignore::sjde_jax.ResultWarning")
@pytest.mark.parametrize("name", SMALL)
def test_a_small_problem_compiles_next_to_nothing_even_beside_a_gpu(name, compilations, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    SMALL[name]()
    assert len(compilations()) <= 1


def test_a_large_problem_goes_to_the_gpu(compilations, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    plan = planned("readings")
    assert plan.simulate(KEY, 200_000).mean_time == pytest.approx(plan.mean_time, rel=0.02)
    assert len(compilations()) > 1


def rows(scale):
    return lambda key, n: scale * jax.random.normal(key, (n, 1, 3))


GENERAL = general_pair(num_particles=16, num_moves=1)
CALLS = {
    "record length": (lambda n: sj.run(KEY, MODEL, WEIGHTS, 0.3, READINGS[:n], H), 23, 112),
    "num_draws": (lambda n: sj.optimal_cost(KEY, MODEL, WEIGHTS, U, n), 2**16, 3 * 2**16),
    "weights": (lambda a: sj.optimal_cost(KEY, MODEL, sj.Weights([a, 1], [[1, a - 1], [0, 1]]), U, 2**16), 1, 2),
    "num_trials": (lambda n: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, H, n), 5000, 20_000),
    "max_time": (lambda t: sj.simulate(KEY, MODEL, WEIGHTS, None, H, 999, t, rule=sj.baselines.SPRT(-2, 2)), 40, 90),
    "design function": (lambda s: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, rows(s), 100, 30), 1.0, 1.5),
    "target": (lambda e: sj.tune(KEY, MODEL, sj.Targets([e, 0.1], mse=0.5), U), 0.05, 0.03),
    "general target": (lambda e: sj.tune(KEY, GENERAL, sj.Targets(e), np.ones(6), num_draws=256), 0.3, 0.2),
    "general length": (lambda n: sj.optimal_cost(KEY, GENERAL, WEIGHTS, np.ones(n), 256), 9, 12),
}


@pytest.mark.filterwarnings("ignore:.*effective sample size")
@pytest.mark.parametrize("name", CALLS)
def test_a_second_call_with_another_value_compiles_nothing(name, compilations):
    call, first, second = CALLS[name]
    call(first)
    compilations()
    call(second)
    assert compilations() == []


def test_a_program_is_compiled_once_whatever_the_callers_settings(compilations):
    sj.optimal_cost(KEY, MODEL, WEIGHTS, U, 2**16)
    compilations()
    with jax.default_matmul_precision("tensorfloat32"), jax.numpy_rank_promotion("allow"):
        sj.optimal_cost(KEY, MODEL, WEIGHTS, U, 2**16)
    assert len(compilations()) <= 1  # which reads the key


def python(code, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **settings}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True, timeout=300)


def test_importing_changes_no_setting_of_jax():
    code = "import jax; before = dict(jax.config.values); import sjde_jax as sj; sj.plan, sj.fit, sj.read_problem"
    assert python(f"{code}; print(before == jax.config.values)").stdout.strip() == b"True"


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is moved by XDG_CACHE_HOME")
@pytest.mark.parametrize(("flags", "is_blocked"), [("", False), ("--no-cache", False), ("", True)])
def test_the_command_keeps_a_cache_unless_it_may_not_or_cannot(flags, is_blocked, tmp_path, monkeypatch):
    if is_blocked:
        (tmp_path / "sjde-jax").write_bytes(b"")
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text('[model]\nkind = "binomial"\npriors = [0.1, 0.9]\n[targets]\nerror = 0.2\n', "utf-8")
    without_platformdirs = "sys.modules['platformdirs'] = None" if flags else "pass"
    command = f"from sjde_jax.cli import main; main('tune p.toml {flags}'.split())"
    compiled = "import jax; jax.config.update('jax_persistent_cache_min_compile_time_secs', 0); jax.numpy.arange(7) + 1"
    code = f"import sys; {without_platformdirs}; {command}; {compiled}"
    assert b"met" in python(code, XDG_CACHE_HOME=str(tmp_path)).stdout
    assert bool(list(tmp_path.glob("sjde-jax/*-cache"))) == (not flags and not is_blocked)
