"""AdaptivePE compared with HuberPE, and the default `fit` of the file in MFM_SIM_BENCH_FILE."""

import os
import tracemalloc
from collections.abc import Iterator

import mfm_sim as m
from benchmarks.speed import NOISES, RANKS, compare_estimator_times, plan_scenario
from benchmarks.timing import Row, make_ratio_row, measure_median_times
from mfm_sim.runner.replication import generate_replication_data


def measure_adaptive_pe(rounds: int) -> Iterator[Row]:
    yield compare_estimator_times(m.AdaptivePE, m.HuberPE, "HuberPE", 3, rounds)
    X = generate_replication_data(plan_scenario(NOISES[-1]).scenario, 0)[0].X
    tracemalloc.start()
    m.AdaptivePE(RANKS).fit(X)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield make_ratio_row(
        "AdaptivePE memory, excluding the data", peak_bytes / 1e6, "data", X.nbytes / 1e6, 6, "MB"
    )
    if path := os.environ.get("MFM_SIM_BENCH_FILE"):
        seconds = measure_median_times({"fit": lambda _: m.fit_series(path)}, 1)["fit"]
        yield make_ratio_row(f"the default fit of {os.path.basename(path)}", seconds, "limit", 60, 1)
