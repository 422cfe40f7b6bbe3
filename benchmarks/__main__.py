"""Print the measurements in docs/performance.md, among others. Run it on an otherwise idle machine."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.update(
    OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1"
)

from benchmarks import (
    adaptive,
    first_result,
    forecasts,
    gaps,
    growth,
    interfaces,
    isolation,
    monitors,
    parts,
    peer,
    plugins,
    profiling,
    reading,
    released,
    speed,
    study_commands,
    tensors,
)
from benchmarks.timing import Row

# The keys are the values of --only. Each function takes the value of --rounds.
BENCHMARKS: dict[str, Callable[[int], Iterator[Row]]] = {
    "replications": speed.measure_replications,
    "literal_replications": speed.compare_with_reference,
    "peer": peer.compare_with_mavats,
    "monitors": monitors.measure_monitor,
    "fits": speed.compare_with_tensorly,
    "own_methods": speed.measure_robust_estimators,
    "large_fit": speed.measure_thread_speedup,
    "trial_choices": speed.measure_selector_agreement,
    "small_fits": released.compare_fit_times,
    "same_results": released.compare_results,
    "tensor_races": tensors.compare_tensor_fit_times,
    "tensor_memory": tensors.measure_tensor_memory,
    "tensor_distances": tensors.measure_tensor_distances,
    "adaptive": adaptive.measure_adaptive_pe,
    "simulated_forecasts": forecasts.evaluate_simulated_forecasts,
    "study_commands": study_commands.compare_study_commands,
    "interfaces": interfaces.measure_interfaces,
    "profile_first_result": first_result.profile_first_result,
    "overhead": plugins.measure_call_overhead,
    "isolation": isolation.measure_isolation_overhead,
    "long_tables": reading.measure_table_reading,
    "workers": growth.measure_worker_speedup,
    "workers_longer": growth.measure_full_paper_speedup,
    "sizes": growth.measure_data_scaling,
    "studies": growth.measure_study_scaling,
    "parts": parts.measure_sharding,
    "profile": profiling.profile_replication,
    "profile_pe": profiling.profile_pe,
    "profile_small": profiling.profile_small_fits,
}
# Each function takes the value of --data. They measure accuracy, so the machine need not be idle.
PANEL_BENCHMARKS: dict[str, Callable[[Path], Iterator[Row]]] = {
    "forecasts": forecasts.evaluate_forecasts,
    "other_forecasts": forecasts.evaluate_alternative_forecasts,
    "gaps": gaps.evaluate_imputation,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*BENCHMARKS, *PANEL_BENCHMARKS])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the directory of the real panels")
    options = parser.parse_args()
    names = options.only or [*BENCHMARKS, *(PANEL_BENCHMARKS if options.data else [])]
    if not options.data and (panel_names := [name for name in names if name in PANEL_BENCHMARKS]):
        parser.error(f"--only {panel_names[0]} requires --data DIR, the directory of the real panels")
    warnings.simplefilter("ignore")
    print("| workload | measured | baseline | ratio | target | met |\n|---|--:|--:|--:|--:|---|")
    for name in names:
        rows = (
            BENCHMARKS[name](options.rounds) if name in BENCHMARKS else PANEL_BENCHMARKS[name](options.data)
        )
        for row in rows:
            status = {True: "yes", False: "**no**", None: ""}[row.meets_target]
            print("|", " | ".join([*row[:-1], status]), "|", flush=True)


if __name__ == "__main__":
    main()
