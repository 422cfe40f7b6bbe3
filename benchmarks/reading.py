"""Time and memory of reading a long-format table, at two sizes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import Row, make_ratio_row

_READER_SCRIPT = """
import sys, time
from benchmarks.speed import get_peak_rss
from mfm_sim import read_series
idle_rss, start = get_peak_rss(), time.perf_counter()
read_series(sys.argv[1])
print(time.perf_counter() - start, get_peak_rss() - idle_rss)
"""


def _measure_read(period_count: int, decimals: int) -> tuple[float, float, float]:
    """Return the seconds, the peak memory above idle in MB, and the file size in MB."""
    index = pd.MultiIndex.from_product(
        [range(1001, 1001 + period_count), *([f"{prefix}{n}" for n in range(100)] for prefix in "rc")],
        names=["year", "country", "series"],
    )
    values = np.random.default_rng(0).standard_normal(len(index)).round(decimals)
    with tempfile.TemporaryDirectory() as temp_directory:
        path = Path(temp_directory, "long.csv")
        pd.DataFrame({"amount": values}, index).to_csv(path)
        output = subprocess.check_output(
            [sys.executable, "-c", _READER_SCRIPT, path], cwd=Path(__file__).parents[1]
        )
        seconds, memory_bytes = map(float, output.split())
        return seconds, memory_bytes / 1e6, path.stat().st_size / 1e6


def measure_table_reading(_rounds: int) -> Iterator[Row]:
    for decimals in (2, 7):
        baseline_seconds = _measure_read(100, decimals)[0]
        seconds, memory_megabytes, file_megabytes = _measure_read(300, decimals)
        workload = f"reading 3 million records with {decimals} decimals"
        yield make_ratio_row(workload, seconds, "1 million", baseline_seconds, 3.5)
        yield make_ratio_row(f"memory for {workload}", memory_megabytes, "file", file_megabytes, 8, "MB")
