"""Solve and differentiate interbank lending games.

The names here, and those of `lendjax.dynamics`, `lendjax.plots` and `lendjax.tables`, are public.
"""

import lazy_loader

from lendjax import pickles

__version__ = "0.2.0"

# `__init__.pyi` lists the names. They load on first use, so that `lendjax --help` needs no JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("dynamics", "plots", "tables")]

pickles.register_former_files()
