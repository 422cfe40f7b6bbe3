"""Importing this module imports everything that a worker needs, and runs a warm-up fit."""

import gc
from importlib import import_module

_MODULES = [
    "isolation.python_server",
    "runner.local_workers",
    "runner.scoring",
    "runner.metrics",
    "dgp.paper",
]

gc.disable()  # Collections would take a tenth of the import time, and find nothing.
for _name in _MODULES:
    import_module(f"mfm_sim.{_name}")
import_module("mfm_sim.plugins.fingerprint").hash_dependencies(frozenset(["mfm_sim.PE"]))
import_module("mfm_sim").AlphaPCA((1, 1)).fit([[[0, 1], [2, 3]]])
gc.freeze()  # Otherwise a collection in a fork would copy every page.
gc.enable()
