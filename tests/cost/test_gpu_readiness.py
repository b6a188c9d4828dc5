"""What can be checked of a GPU run without a GPU."""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sjde_jax as sj
from sjde_jax._core.devices import as_on_an_accelerator
from sjde_jax.benchmark.timing import host_work
from tests.problems import KEY, Normal, U, assert_within, paper, random_rows, stored_plan

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()
BUDGET = 2**-6


def value(key, model, weights, information, draws=2**22, mesh=None):
    return sj.optimal_cost(key, model, weights, information, draws, mesh=mesh).value


def on_a_grid(function, size=300):
    def point(a, u):
        return function(KEY, MODEL, sj.Weights(jnp.array([a, 1]), 0.5), u, 2**14)

    return jax.vmap(jax.vmap(point, (0, None)), (None, 0)), np.linspace(0.5, 2, size), np.linspace(1, 20, size)


def gains(key, n):
    """With a product, as the user's functions below have."""
    return jax.random.normal(key, (n, 2)) @ np.array([0.6, 0.8], np.float32)


class Projected(sj.Rule):
    def step(self, state, time, belief):
        return state, jnp.dot(belief.probs, jnp.outer(belief.probs, belief.probs)).max() > 0.9


def with_products():
    def signal(x, H):
        return H * (jnp.stack([x, x]).T @ np.array([0.3, 0.7], np.float32))[0]

    return sj.GeneralModel.from_function([Normal(-1), Normal(1)], signal, Normal(0), num_particles=32, num_moves=1)


WIDE = sj.LinearGaussian(np.eye(2, 16), 1)
# What a user compiles: the function and its arguments.
TRACED = {
    "cost": lambda: (value, KEY, MODEL, WEIGHTS, U),
    "gradient": lambda: (jax.grad(value, (1, 2, 3)), KEY, WIDE, WEIGHTS, np.eye(16)),
    "grid": lambda: (value, KEY, sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8), 3.0),
    "vmap": lambda: on_a_grid(value),
    "general slope": lambda: (jax.grad(lambda Hs: value(KEY, with_products(), WEIGHTS, Hs, 2**14)), np.ones(20)),
    "boundary": lambda: (jax.vmap(stored_plan("mse").run), np.zeros((64, 30, 3))),
}
MARKS = {"cost": pytest.mark.core, "gradient": pytest.mark.slow, "grid": pytest.mark.slow, "vmap": pytest.mark.slow}
# Calls that compile programs of their own. The number of draws or trials does not pick the program.
DIRECT = {
    "cost": lambda: value(KEY, MODEL, WEIGHTS, U, 2**16),
    "general cost": lambda: value(KEY, with_products(), WEIGHTS, np.ones(20), 64),
    "the paper's rule on a random design": lambda: sj.simulate(KEY, MODEL, WEIGHTS, 0.9, random_rows, 16, 8),
    "general trials": lambda: sj.simulate(KEY, with_products(), WEIGHTS, None, gains, 16, 6, rule=Projected()),
    "random rows": lambda: stored_plan("random").simulate(KEY, 100, design=random_rows),
    "replay": lambda: sj.replay(stored_plan("mse"), np.zeros((200, 30, 3)), None, np.arange(200) % 2),
    "a line search": lambda: sj.tune(KEY, MODEL, sj.Targets([0.1, 0.2]), U, optimizer=optax.lbfgs(), max_steps=2),
}


@pytest.fixture
def accelerator():
    """Blocks are sized as they would be there. The budget is small, since a CPU has to work through them."""
    sj.set_memory_budget(BUDGET)
    with as_on_an_accelerator():
        yield
    sj.set_memory_budget(None)


@pytest.fixture
def programs(tmp_path):
    """Gives a function that gives the text, and the working memory in GiB, of each program compiled in the test."""
    client = jax.devices()[0].client
    earlier, before = client.live_executables(), jax.config.values["jax_dump_ir_to"]

    def so_far():
        new = [one for one in client.live_executables() if not any(one is old for old in earlier)]
        sizes = [one.get_compiled_memory_stats().temp_size_in_bytes / 2**30 for one in new]
        return [path.read_text("utf-8") for path in tmp_path.glob("*.mlir")], sizes

    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield so_far
    jax.config.update("jax_dump_ir_to", before)


def gib(program):
    return program.lower().compile().memory_analysis().temp_size_in_bytes / 2**30


def assert_is_portable(text):
    """No product is left to TF32, and nothing calls back to the host."""
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)


def assert_lowers_for_cuda(program):
    assert_is_portable(program.lower(lowering_platforms=("cuda",)).as_text())


def assert_suits_a_gpu(program):
    assert_lowers_for_cuda(program)
    assert gib(program) <= sj.memory_budget()


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in TRACED])
def test_what_users_compile_lowers_for_cuda_within_the_budget(name):
    function, *arguments = TRACED[name]()
    sj.set_memory_budget(0.25)  # these are never run
    assert_suits_a_gpu(jax.jit(function).trace(*arguments))


@pytest.mark.filterwarnings("ignore::sjde_jax.ResultWarning")
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", DIRECT)
def test_what_the_package_compiles_suits_a_gpu_with_the_users_functions_in_it(name, programs):
    DIRECT[name]()
    texts, sizes = programs()
    assert texts and max(sizes) <= BUDGET
    for text in texts:
        assert_is_portable(text)


@pytest.mark.usefixtures("accelerator")
def test_on_an_accelerator_the_number_of_draws_picks_no_program(compilations):
    values, _ = [sj.optimal_cost(KEY, MODEL, WEIGHTS, U, 2**10)], compilations()
    values += [sj.optimal_cost(KEY, MODEL, WEIGHTS, U, draws) for draws in (3 * 2**12, 17 * 2**13)]
    assert compilations() == []
    for cost in values:
        assert_within(cost.value, values[-1].value, cost.stderr, values[-1].stderr)


def small_plan(error=0.1, mean=1, noise=1.0, gain=1.0, max_time=8):
    model, targets = sj.LinearGaussian([-mean, mean], 0.1, noise), sj.Targets(error, mse=0.2)
    return sj.plan(KEY, model, targets, gain, max_time, stop_on="readings", mesh=sj.device_mesh())


@pytest.mark.usefixtures("accelerator", "simulated")
def test_a_plan_on_the_device_takes_few_programs_which_suit_a_gpu_and_serve_nearby_problems(programs, monkeypatch):
    """The benchmark checks the plans that are found this way against known values."""
    sj.set_memory_budget(budget := 4 * BUDGET)  # which holds all the training paths
    fetched, device_get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: fetched.extend(map(np.size, jax.tree.leaves(x))) or device_get(x))
    with host_work() as first:
        plan = small_plan()
    with host_work() as nearby:
        other = small_plan(error=0.07, mean=0.9, noise=1.2, gain=0.8, max_time=14)
    assert plan.met and other.met and other.mean_time > 1.5 * plan.mean_time
    assert first.compilations <= 8 and nearby.compilations == 0 and 10 < nearby.launches <= 150
    # On a CPU, sums are the same from run to run. A GPU adds their terms as its threads arrive.
    assert abs(small_plan().mean_time - plan.mean_time) <= (jax.default_backend() != "cpu") * 4 * plan.mean_time_stderr
    bound, (texts, sizes) = plan.lower_bound(KEY, mesh=sj.device_mesh()), programs()
    assert 0.9 * plan.mean_time < bound.value < plan.mean_time + 3 * bound.stderr
    assert len(texts) >= 3 and max(sizes) <= budget
    assert max(fetched) < 2**14  # rows of a table, and never the 2^15 training paths
    for text in texts:
        assert_is_portable(text)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator", "simulated")
def test_training_paths_that_need_several_pools_and_windows_give_the_same_plan():
    whole = small_plan()
    sj.set_memory_budget(BUDGET / 4)
    assert_within(small_plan().mean_time, whole.mean_time, whole.mean_time_stderr)


def test_the_checks_can_fail(programs):
    large = jax.jit(lambda x: jnp.sort(jnp.outer(x, x), 0) @ x).lower(np.ones(4096)).compile()
    (text,), sizes = programs()
    assert max(sizes) == large.memory_analysis().temp_size_in_bytes / 2**30 > BUDGET
    with pytest.raises(AssertionError):
        assert_is_portable(text)


@pytest.mark.parametrize(
    "function",
    [functools.partial(value, mesh=sj.device_mesh()), pytest.param(jax.grad(value, (2, 3)), marks=pytest.mark.slow)],
    ids=["value on a mesh", "gradient"],
)
def test_a_300_by_300_grid_keeps_to_the_default_budget(function):
    grid, *axes = on_a_grid(function)
    assert gib(jax.jit(grid).trace(*axes)) < sj.memory_budget()
    assert sj.memory_budget() == 1 or jax.default_backend() != "cpu"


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


@pytest.mark.compile_bound
def test_a_long_rollout_takes_a_few_launches():
    model, rule = sj.LinearGaussian([0, 0.05], 0), sj.baselines.SPRT(-3.0, 3.0)
    with host_work() as work:
        on_the_host, on_the_device = (
            sj.simulate(KEY, model, sj.Weights([1, 1]), None, 1.0, 100, 1500, rule=rule, mesh=mesh)
            for mesh in (None, sj.device_mesh())
        )
    assert on_the_device.truncated_share > 0.1  # so all the epochs were taken
    assert on_the_device.mean_time == pytest.approx(on_the_host.mean_time, rel=1e-2)
    assert 3 <= work.launches <= 8


@pytest.mark.compile_bound
def test_epochs_of_one_step_and_of_several_share_a_launch():
    model, rule = sj.UnknownNoise(sj.LinearGaussian([0, 0.5], 0)), sj.baselines.FixedSample([3, 4, 9])
    Hs = np.random.default_rng(0).normal(size=9)
    on_the_host, on_the_device = (
        sj.simulate(KEY, model, sj.Weights([1, 1]), None, Hs, 500, rule=rule, mesh=mesh).error_probs
        for mesh in (None, sj.device_mesh())
    )
    np.testing.assert_allclose(on_the_device, on_the_host, atol=1.5 / 500)  # rounding may turn one trial
