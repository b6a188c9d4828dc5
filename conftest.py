import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Compiling is most of the tests' time. These are set before JAX loads, and notebooks and subprocesses inherit them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache" / version("jaxlib")))
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)  # a limit also makes the workers take turns writing
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.5"
if version("jaxlib").startswith("0.10."):  # its default code generator takes twice as long
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import matplotlib

matplotlib.use("Agg")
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


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    if "PYTEST_XDIST_WORKER" in os.environ:  # or a long-lived worker runs out of memory mappings
        jax.clear_caches()
