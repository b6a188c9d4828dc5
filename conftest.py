import os

import jax
import matplotlib
import pytest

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
