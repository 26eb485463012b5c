"""Differentiable ptychographic phase retrieval in JAX.

The public names are listed in `__init__.pyi`. They load when first used, so that `ptyjax --help` need not wait for JAX.
"""

import sys
import types

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(types.ModuleType):
    """Importing the folder `tomography` would otherwise put that in place of the function of the same name."""

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, getattr(value, name, value) if name == "tomography" else value)


sys.modules[__name__].__class__ = _Package
