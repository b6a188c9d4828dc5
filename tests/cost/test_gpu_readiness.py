"""What can be checked of a GPU run without a GPU."""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cost import experiment, stored
from sjde_jax.sequential import rollout
from tests.problems import KEY, U, assert_within, general_pair, paper, random_rows

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()
GENERAL, BUDGET = general_pair(), 0.25


def value(key, model, weights, information, draws=2**22, mesh=None):
    return sj.optimal_cost(key, model, weights, information, draws, mesh=mesh).value


def on_a_grid(function, size=300):
    def point(a, u):
        return function(KEY, MODEL, sj.Weights(jnp.array([a, 1]), 0.5), u, 2**14)

    return jax.vmap(jax.vmap(point, (0, None)), (None, 0)), np.linspace(0.5, 2, size), np.linspace(1, 20, size)


@functools.cache
def readings_plan():
    return sj.plan(KEY, MODEL, sj.Targets(0.05), np.eye(3), 30, stop_on="readings")


def gains(key, n):
    return jax.random.normal(key, (n,))


SPRT, WIDE = sj.baselines.SPRT(-3, 3), sj.LinearGaussian(np.eye(2, 16), 1)
# What a user compiles: the function and its arguments.
TRACED = {
    "cost": lambda: (value, KEY, MODEL, WEIGHTS, U),
    "gradient": lambda: (jax.grad(value, (1, 2, 3)), KEY, WIDE, WEIGHTS, np.eye(16)),
    "grid": lambda: (value, KEY, sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8), 3.0),
    "vmap": lambda: on_a_grid(value),
    "general slope": lambda: (jax.grad(lambda Hs: value(KEY, GENERAL, WEIGHTS, Hs, 2**14)), np.ones(20)),
    "boundary": lambda: (jax.vmap(readings_plan().run), np.zeros((64, 30, 3))),
}
# What the package compiles: the program's module and name, and a call that reaches it.
DIRECT = {
    "cost": (experiment, "_kernel", lambda: value(KEY, MODEL, WEIGHTS, U)),
    "general cost": (stored, "_draw", lambda: value(KEY, GENERAL, WEIGHTS, np.ones(20), 2**14)),
    "simulate": (rollout, "_program_in_place", lambda: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, np.eye(3), 10**7)),
    "random design": (experiment, "_paths", lambda: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, random_rows, 10**5, 60)),
    "general search": (stored, "_draw", lambda: sj.simulate(KEY, GENERAL, WEIGHTS, 0.5, gains, 10**4, 60)),
    "general trials": (
        rollout,
        "_program_in_place",
        lambda: sj.simulate(KEY, GENERAL, WEIGHTS, None, gains, 10**5, 60, rule=SPRT),
    ),
    "boundary": (rollout, "_program_in_place", lambda: readings_plan().simulate(KEY, 10**7)),
    "random rows": (rollout, "_program_in_place", lambda: readings_plan().simulate(KEY, 10**5, design=random_rows)),
    "small search": (experiment, "_kernel", lambda: sj.tune(KEY, MODEL, sj.Targets(0.1), U, num_draws=2**10)),
    "replay": (
        rollout,
        "_program_in_place",
        lambda: sj.replay(readings_plan(), np.zeros((200, 30, 3)), None, np.arange(200) % 2),
    ),
}


@pytest.fixture
def accelerator(monkeypatch):
    """Blocks are sized as they would be there."""
    readings_plan()
    sj.set_memory_budget(BUDGET)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    sj.set_memory_budget(None)
    jax.clear_caches()


def gib(program):
    return program.lower().compile().memory_analysis().temp_size_in_bytes / 2**30


def assert_lowers_for_cuda(program):
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)


def assert_suits_a_gpu(program):
    assert_lowers_for_cuda(program)
    assert gib(program) <= BUDGET


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.core] * (name == "cost")) for name in TRACED])
def test_what_users_compile_lowers_for_cuda_within_the_budget(name):
    function, *arguments = TRACED[name]()
    assert_suits_a_gpu(jax.jit(function).trace(*arguments))


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", DIRECT)
def test_what_the_package_compiles_lowers_for_cuda_within_the_budget(name, monkeypatch):
    module, attribute, call = DIRECT[name]
    program = getattr(module, attribute)

    def stop(*arguments, **named):
        raise InterruptedError(program.trace(*arguments, **named))

    monkeypatch.setattr(module, attribute, stop)
    with pytest.raises(InterruptedError) as stopped:
        call()
    assert_suits_a_gpu(stopped.value.args[0])


@pytest.mark.usefixtures("accelerator")
def test_on_an_accelerator_the_number_of_draws_picks_no_program(compilations):
    values = [sj.optimal_cost(KEY, MODEL, WEIGHTS, U, draws) for draws in (2**10, 3 * 2**12, 17 * 2**15)]
    assert sum("sums" in name for name in compilations()) == 1
    for cost in values:
        assert_within(cost.value, values[-1].value, cost.stderr, values[-1].stderr)


@pytest.mark.usefixtures("optimised", "simulated")
def test_every_program_of_a_plan_and_its_bound_lowers_for_cuda_and_returns_only_sums(monkeypatch):
    problem, mesh = (sj.LinearGaussian([-1, 1], 0.1), sj.Targets(0.02, mse=0.08), 1.0, 12), sj.device_mesh()
    programs, sizes, on_the_host = {}, [], sj.plan(KEY, *problem, stop_on="readings")

    def watched(program):
        def call(*arguments, **named):
            if named["kernel"] not in programs:
                programs[named["kernel"]] = program.trace(*arguments, **named)
            arrays, sums = program(*arguments, **named)
            sizes.extend(np.size(leaf) for leaf in jax.tree.leaves(sums))
            return arrays, sums

        return call

    for name in ("_program", "_program_in_place"):
        monkeypatch.setattr(rollout, name, watched(getattr(rollout, name)))
    monkeypatch.setattr(rollout.NumpyDriver, "apply", None)
    plan = sj.plan(KEY, *problem, stop_on="readings", mesh=mesh)
    bound = plan.lower_bound(KEY, mesh=mesh)
    largest = max(sizes)
    sj.simulate(KEY, plan.model, WEIGHTS, None, gains, 100, 20, rule=sj.baselines.SPRT(-30, 30), mesh=mesh)
    assert plan.met
    assert plan.mean_time == pytest.approx(on_the_host.mean_time, rel=0.02)
    assert 0.9 * plan.mean_time < bound.value < plan.mean_time + 3 * bound.stderr
    assert largest <= 1024
    assert len(programs) >= 8
    assert rollout._move_on in programs
    for program in programs.values():
        assert_lowers_for_cuda(program)


def test_the_checks_can_fail():
    with pytest.raises(AssertionError):
        assert_suits_a_gpu(jax.jit(lambda x: x @ x).trace(U))


@pytest.mark.parametrize(
    "function",
    [functools.partial(value, mesh=sj.device_mesh()), pytest.param(jax.grad(value, (2, 3)), marks=pytest.mark.slow)],
    ids=["value on a mesh", "gradient"],
)
def test_a_300_by_300_grid_keeps_to_the_default_budget(function):
    grid, *axes = on_a_grid(function)
    assert gib(jax.jit(grid).trace(*axes)) < sj.memory_budget() == 1


def test_batches_taken_in_turns_give_each_points_own_value_and_slope():
    both = jax.value_and_grad(value, 3)
    grid, prices, informations = on_a_grid(both, 3)
    values, slopes = jax.jit(grid)(prices, informations)
    for k in (0, 2):
        at = [value(KEY, MODEL, sj.Weights([prices[1], 1], 0.5), informations[k] * f, 2**14) for f in (0.99, 1, 1.01)]
        np.testing.assert_allclose(values[k, 1], at[1], rtol=1e-3)
        np.testing.assert_allclose(slopes[k, 1], (at[2] - at[0]) / 0.02 / informations[k], rtol=0.01)


def test_a_compiled_cost_makes_no_host_transfer():
    arguments, compiled = jax.device_put((KEY, MODEL, WEIGHTS, U)), jax.jit(functools.partial(value, draws=2**12))
    expected = compiled(*arguments)
    with jax.transfer_guard("disallow"):
        again = compiled(*arguments).block_until_ready()
    assert again == expected


def test_the_budget_follows_the_devices_memory(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 12 * 2**30})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert sj.memory_budget() == 1.5
