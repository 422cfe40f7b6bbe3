"""Simulation studies and estimators for matrix factor models, X_t = R F_t C' + E_t.

The names in `__all__`, listed in `__init__.pyi`, are the public interface; the submodules are private.
Names load on first use, so that the command line starts without the numerical stack.
"""

import sys
from importlib.metadata import version

import lazy_loader

from mfm_sim._migrations import MovedModuleFinder

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("mfm-sim")
sys.meta_path.append(MovedModuleFinder())
