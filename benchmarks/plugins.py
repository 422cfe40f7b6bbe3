"""The overhead of one plug-in call, excluding the time in the method itself."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.timing import Row, make_ratio_row
from mfm_sim.adapters.estimator import fit_estimator
from mfm_sim.estimators._input import Observations
from mfm_sim.isolation.dispatch import release_code_on_exit
from mfm_sim.isolation.loader import load_component

_EXPERIMENTS_DIRECTORY = Path(__file__).parents[1] / "experiments"


def measure_call_overhead(rounds: int) -> Iterator[Row]:
    data = Observations(np.random.default_rng(0).standard_normal((60, 20, 20)))
    targets = {"Python": "my_method.py:MyMethod"}
    if shutil.which("Rscript"):
        targets["R"] = "my_method.R:my_method"
    for language, target in targets.items():
        with release_code_on_exit():
            method, overheads = load_component("plugin", f"{_EXPERIMENTS_DIRECTORY}/{target}"), []
            for _ in range(100 * rounds):
                start = time.perf_counter()
                fit = fit_estimator(method, data, (3, 3), np.random.SeedSequence(0), 0)
                overheads.append(time.perf_counter() - start - fit.seconds)
        yield make_ratio_row(
            f"overhead of a call in {language}, 60 x 20 x 20", 1000 * median(overheads), "limit", 15, 1, "ms"
        )
