"""JAX's persistent compilation cache, in the user's cache folder."""

import os
import tempfile
import warnings
from pathlib import Path

import jax

MAX_CACHE_BYTES = 2**28


def use_cache(is_wanted: bool) -> None:
    """A cache that the user has set up is left as it is, and a folder that cannot be written is done without."""
    if not is_wanted or os.environ.get("SJDE_NO_CACHE", "0") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    import platformdirs  # only here, so that a machine without it can run with --no-cache

    try:
        folder = Path(platformdirs.user_cache_dir("sjde-jax", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MAX_CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
