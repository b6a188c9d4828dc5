"""Cognitive radio and power grids, as thin layers over the core."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["grid", "radio"])
