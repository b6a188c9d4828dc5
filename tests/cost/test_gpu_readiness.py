"""What can be checked of a GPU run without a GPU."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import sjde_jax as sj
from sjde_jax._core.devices import lanes_in_budget
from sjde_jax.tuning.ascent import DEFAULT_OPTIMIZER, ascend
from sjde_jax.tuning.search import Search
from sjde_jax.tuning.tuner import experiment_for
from tests.problems import KEY, U, paper

pytestmark = [pytest.mark.core, pytest.mark.compile_bound]


def value(key, model, weights, information):
    return sj.optimal_cost(key, model, weights, information, 2**14).value


def programs():
    model, weights = paper()
    targets = sj.Targets(0.05, mse=1)
    search = Search(targets, experiment_for(KEY, model, targets, jnp.asarray(U), 2**14))
    step = functools.partial(ascend, optimizer=DEFAULT_OPTIMIZER, max_steps=3)
    large = sj.LinearGaussian(np.eye(2, 16), 1), weights, jnp.eye(16)
    return {
        "cost": (value, (KEY, model, weights, jnp.asarray(U))),
        "gradient": (jax.grad(value, (1, 2, 3)), (KEY, *large)),
        "grid": (value, (KEY, sj.grid.four_bus().model, sj.Weights([0.2] * 5, 0.8), 3.0)),
        "tuning": (lambda *arguments: tuple(step(*arguments)), (search.experiment, search.scale_goal(), jnp.zeros(4))),
    }


@pytest.mark.parametrize("name", ["cost", "gradient", "grid", "tuning"])
def test_lowers_for_cuda_without_callbacks_and_at_full_precision(name, monkeypatch):
    function, arguments = programs()[name]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so that blocks are sized as they would be there
    text = export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    jax.clear_caches()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)


def test_a_compiled_cost_makes_no_host_transfer():
    arguments, compiled = jax.device_put(programs()["cost"][1]), jax.jit(value)
    expected = compiled(*arguments)
    with jax.transfer_guard("disallow"):
        again = compiled(*arguments).block_until_ready()
    assert again == expected


def test_blocks_follow_the_back_end_and_the_size(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    on_cpu = lanes_in_budget(32)
    assert lanes_in_budget(3200) < on_cpu
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert lanes_in_budget(32) > 16 * on_cpu
