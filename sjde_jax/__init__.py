"""Sequential joint detection and estimation in JAX (Yılmaz, Li and Wang, arXiv:1411.1440).

The public names are listed in ``__init__.pyi``. They load on first use, so ``sjde --help`` does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.4.0"
