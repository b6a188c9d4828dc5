"""The benchmark. Its code ships in the package, so that a notebook can start it with `python -m sjde_jax.benchmark`."""

import sys

from sjde_jax.benchmark.__main__ import main

sys.exit(main())
