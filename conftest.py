import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Compiling is most of the tests' time. These are set before JAX loads, and notebooks and subprocesses inherit them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache" / version("jaxlib")))
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)  # a limit also makes the workers take turns writing
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin, and starve the other worker
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # source lines in the programs serve only a profiler
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or each worker and child would ask for 75% of a GPU
# CI checks the reference values and the plans without these too, by running the benchmark.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1"  # the workers already fill the cores
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),  # twice as slow there
)

import jax
import matplotlib.pyplot as plt

gc.set_threshold(100_000)  # the programs that are kept are millions of objects, which each collection would visit
plt.switch_backend("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


def _with_setting(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    yield
    jax.config.update(name, before)


@pytest.fixture
def x64():
    yield from _with_setting("jax_enable_x64", True)


@pytest.fixture
def lax_ranks():
    """Users' own models, and NumPyro, broadcast freely."""
    yield from _with_setting("jax_numpy_rank_promotion", "allow")


@pytest.fixture
def simulated(monkeypatch):
    """Small problems are planned by simulation, as larger ones are, so that their oracles can test that planner."""
    monkeypatch.setattr("sjde_jax.planning.exact.two_arms.pair_law_of", lambda model: None)
    monkeypatch.setattr("sjde_jax.planning.exact.route.law_for", lambda model, design: None)


def _is_compile_bound(item):
    marker = item.get_closest_marker("compile_bound")
    return isinstance(item, pytest.DoctestItem) or (marker is not None and marker.args != (False,))


def pytest_collection_modifyitems(items):
    """Tests share their programs, so those that need them optimised go first."""
    items.sort(key=_is_compile_bound)


@pytest.fixture(autouse=True)
def _settings_of_the_test(request):
    jax.config.update("jax_disable_most_optimizations", _is_compile_bound(request.node))
    yield
    plt.close("all")


@pytest.fixture
def compilations(caplog):
    """Gives a function that lists the programs compiled since it was last called."""

    def since():
        names = [record.getMessage().split()[1] for record in caplog.records if "Compiling " in record.getMessage()]
        caplog.clear()
        return names

    with jax.log_compiles():
        yield since
