"""Differentiable ptychographic phase retrieval in JAX.

The public names are listed in `__init__.pyi`. They load when first used, so that `ptyjax --help` need not wait for JAX.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
