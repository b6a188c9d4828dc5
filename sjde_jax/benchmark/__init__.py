"""The benchmark: `python -m sjde_jax.benchmark`."""
