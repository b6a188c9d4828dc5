"""The benchmark, which checks and times the package on the device at hand: `python -m sjde_jax.benchmark`."""
