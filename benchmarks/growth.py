"""Scalability: the speedup with two workers, and time and memory at ten times the baseline size."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from benchmarks.timing import Row, make_ratio_row, make_speedup_row, measure_median_times

_WORKER_SCRIPT = """
import json, sys
from functools import partial
from benchmarks.speed import get_peak_rss, plan_scenario, run_optimized_replication
from benchmarks.timing import measure_median_times
settings = json.loads(sys.argv[1])
plan = plan_scenario("t3", **settings)
run_optimized_replication(plan_scenario("t3", **settings | {"dgp.p": 20, "dgp.q": 20, "dgp.T": 60}), 0)
idle_rss = get_peak_rss()
seconds = measure_median_times({"run": partial(run_optimized_replication, plan)}, int(sys.argv[2]))["run"]
print(seconds, get_peak_rss() - idle_rss, plan.scenario.entry_count * 8)
"""


def measure_run(*arguments: str, output_directory: str | None = None) -> tuple[float, float]:
    """Run `mfm-sim run`, and return the elapsed seconds and the driver's peak RSS in MB."""
    with tempfile.TemporaryDirectory() as temp_directory:
        start, peak_rss = time.perf_counter(), 0
        command = [
            sys.executable,
            "-m",
            "mfm_sim",
            "run",
            *arguments,
            f"out={output_directory or temp_directory}",
        ]
        driver = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak_rss = max(peak_rss, driver.memory_info().rss)
            time.sleep(0.05)
        assert driver.returncode == 0, command
        return time.perf_counter() - start, peak_rss / 1e6


def measure_worker_speedup(rounds: int, replications: int = 5) -> Iterator[Row]:
    arguments = ("experiment=paper", f"replications={replications}")
    times = measure_median_times(
        {f"{n}": lambda _, n=n: measure_run(*arguments, f"n_jobs={n}") for n in (1, 2)}, rounds
    )
    yield make_speedup_row(
        f"the paper grid, {replications} replications, on 2 workers", times["2"], "1 worker", times["1"], 1.9
    )


def measure_full_paper_speedup(_rounds: int) -> Iterator[Row]:
    """Time one round with 100 replications, where startup and rendering are a small part of the total."""
    return measure_worker_speedup(1, 100)


def _measure_in_subprocess(settings: Mapping[str, object], rounds: int) -> list[float]:
    """Return the seconds per replication, the peak bytes above idle, and the bytes of the data."""
    command = [sys.executable, "-c", _WORKER_SCRIPT, json.dumps(settings), str(rounds)]
    return [float(field) for field in subprocess.check_output(command, cwd=Path(__file__).parents[1]).split()]


def _make_memory_row(workload: str, memory_bytes: float, data_bytes: float) -> Row:
    return make_ratio_row(workload, memory_bytes / 1e6, "data", data_bytes / 1e6, 4, "MB")


def measure_data_scaling(rounds: int) -> Iterator[Row]:
    """Decompositions cost O(T p^2 q), so p = q = 316 has 10 times the data and 32 times the operations."""
    baseline_seconds, memory_bytes, data_bytes = _measure_in_subprocess({}, rounds)
    yield _make_memory_row("worker memory above idle, t3 noise", memory_bytes, data_bytes)
    for label, settings, max_ratio in (
        ("T = 3,000", {"dgp.T": 3000}, 10),
        ("p = q = 316", {"dgp.p": 316, "dgp.q": 316, "dgp.T": 300}, 32),
    ):
        seconds, memory_bytes, data_bytes = _measure_in_subprocess(settings, rounds)
        yield make_ratio_row(
            f"one replication, {label}", seconds, "300 x 100 x 100", baseline_seconds, max_ratio
        )
        yield _make_memory_row(f"worker memory, {label}", memory_bytes, data_bytes)
    all_methods = {
        "estimators": ["mpca_op", "mpca_f", "pe", "rmfa", "ihr", "mrts", "autocov", "huber_pe"],
        "selectors": ["mer_f", "huber_er"],
    }
    _, memory_bytes, data_bytes = _measure_in_subprocess(all_methods, 1)
    yield _make_memory_row("worker memory, all estimators", memory_bytes, data_bytes)


def measure_study_scaling(_rounds: int) -> Iterator[Row]:
    sweep = ("-m", "replications=4", "noise=gaussian,t3,t1,stable,skewed_t3")
    cases = {
        "1,000 replications, 20 x 20": ("100:", ["replications=100"], ["replications=1000"]),
        "450 scenarios, 20 x 20": ("45:", [*sweep, "dgp.T=range(56,65)"], [*sweep, "dgp.T=range(16,106)"]),
    }
    for label, (baseline_name, small_arguments, large_arguments) in cases.items():
        small_seconds, small_megabytes = measure_run(*small_arguments, "n_jobs=2")
        large_seconds, large_megabytes = measure_run(*large_arguments, "n_jobs=2")
        yield make_ratio_row(label, large_seconds, baseline_name, small_seconds, 10)
        yield make_ratio_row(
            f"driver memory, {label}", large_megabytes, baseline_name, small_megabytes, 2, "MB"
        )
    with tempfile.TemporaryDirectory() as output_directory:
        arguments = ("experiment=table1", "replications=2")
        measure_run(*arguments, output_directory=output_directory)
        report_command = [sys.executable, "-m", "mfm_sim", "report", output_directory]
        functions = {
            "rerun": lambda _: measure_run(*arguments, output_directory=output_directory),
            "report": lambda _: subprocess.check_output(report_command),
        }
        times = measure_median_times(functions, 3)
    yield make_ratio_row("rerun of a finished study", times["rerun"], "mfm-sim report", times["report"], 1.5)
