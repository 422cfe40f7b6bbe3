"""The commands of a study, in the working tree and in the last release, as multiples of a floor."""

import compileall
import contextlib
import itertools
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.filled_store import fill_replications
from benchmarks.first_result import import_libraries
from benchmarks.released import RELEASE_COMMIT, ROOT, extract_release
from benchmarks.speed import NOISES
from benchmarks.timing import Row, format_ratios

# The script prints the time of `load_study` with its summary, over that of parsing the store.
_LOAD_SCRIPT = """
import json, sqlite3, time, pandas
from mfm_sim import load_study
start = time.perf_counter()
rows = sqlite3.connect("paper/results.sqlite").execute("SELECT body FROM outcomes")
pandas.DataFrame([json.loads(body).get("metrics", {}) for body, in rows])
middle = time.perf_counter()
load_study("paper").summary
print((time.perf_counter() - middle) / (middle - start))
"""


class Checkout:
    """One version of mfm-sim, with a working directory that holds the paper's study."""

    def __init__(self, root: Path, directory: Path) -> None:
        self.root, self.directory, self._counter = root, directory, itertools.count()
        compileall.compile_dir(root / "src", quiet=1)
        directory.mkdir()
        self.measure_command_time("run experiment=paper replications=1 out=paper")
        fill_replications(directory / "paper", 100)
        self.measure_command_time("run experiment=paper out=paper")
        self.measure_edit_time("1")

    def run_python(self, *arguments: str, **variables: str) -> str:
        environment = os.environ | variables | {"PYTHONPATH": str(self.root / "src")}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=self.directory, env=environment, check=True, capture_output=True, text=True
        ).stdout

    def measure_command_time(self, arguments: str, **variables: str) -> float:
        start = time.perf_counter()
        self.run_python("-m", "mfm_sim", *arguments.format(next(self._counter)).split(), **variables)
        return time.perf_counter() - start

    def measure_export_time(self) -> float:
        shutil.rmtree(self.directory / "package", ignore_errors=True)
        return self.measure_command_time("export paper package")

    def measure_edit_time(self, uses_fork: str) -> float:
        source = (self.root / "experiments" / "my_method.py").read_text("utf-8")
        (self.directory / "my_method.py").write_text(f"{source}\nEDIT = {next(self._counter)}\n", "utf-8")
        return self.measure_command_time(
            "run experiment=benchmark plugin=my_method.py:MyMethod", MFM_SIM_FORK=uses_fork
        )

    def measure_replication_time(self, size: int, replications: int) -> float:
        """Return the mean seconds of one replication, as the store records them. The first is left out."""
        with tempfile.TemporaryDirectory() as out:
            settings = (
                f"noise={','.join(NOISES)} dgp.p={size} dgp.q={size} replications={replications} n_jobs=1"
            )
            self.run_python("-m", "mfm_sim", "run", "-m", *settings.split(), f"out={out}")
            with contextlib.closing(sqlite3.connect(Path(out, "results.sqlite"))) as connection:
                bodies = connection.execute("SELECT body FROM outcomes WHERE replication > 0").fetchall()
        return sum(json.loads(body)["cost"] for (body,) in bodies) / len(NOISES) / (replications - 1)


def _measure_import_time() -> float:
    start = time.perf_counter()
    import_libraries(0)
    return time.perf_counter() - start


def _make_command_timer(arguments: str) -> Callable[[Checkout], float]:
    return partial(Checkout.measure_command_time, arguments=arguments)


# Each workload has its target, as a multiple of the imports.
_COMMANDS: dict[str, tuple[Callable[[Checkout], float], float]] = {
    "`report`": (_make_command_timer("report paper"), 2.5),
    "`run` with nothing left to compute": (_make_command_timer("run experiment=paper out=paper"), 3),
    "`export`": (Checkout.measure_export_time, 4),
    "`compare`": (_make_command_timer("compare paper package/expected"), 2.5),
    "the README's first result": (
        _make_command_timer("run noise=t3 selectors=[] replications=20 out=first{}"),
        1.5,
    ),
    "an edit in `experiment=benchmark`, with forks": (partial(Checkout.measure_edit_time, uses_fork="1"), 3),
    "the same, without forks": (partial(Checkout.measure_edit_time, uses_fork="0"), 4),
}


def _make_row(workload: str, ratios: list[tuple[float, ...]], target: float) -> Row:
    """`ratios` has the working tree's and the release's ratio in each round."""
    current, release = zip(*ratios, strict=True)
    baseline = f"{RELEASE_COMMIT} {format_ratios(release)}"
    return Row(
        workload, "", baseline, format_ratios(current), f"within {target:g}x", median(current) <= target
    )


def compare_study_commands(rounds: int) -> Iterator[Row]:
    with extract_release(RELEASE_COMMIT) as release_root, tempfile.TemporaryDirectory() as directory:
        checkouts = (
            Checkout(ROOT, Path(directory, "current")),
            Checkout(release_root, Path(directory, "release")),
        )
        ratios = [
            tuple(float(checkout.run_python("-c", _LOAD_SCRIPT)) for checkout in checkouts)
            for _ in range(rounds)
        ]
        yield _make_row("`load_study` and its summary, over parsing the store", ratios, 2.5)
        for workload, (measure_workload_time, target) in _COMMANDS.items():
            ratios = []
            for _ in range(rounds):
                current, imports, release = (
                    measure_workload_time(checkouts[0]),
                    _measure_import_time(),
                    measure_workload_time(checkouts[1]),
                )
                ratios.append((current / imports, release / imports))
            yield _make_row(f"{workload}, over the imports", ratios, target)
        for size, replications, target in ((20, 11, 1.5), (100, 2, 1.25)):
            times = [
                [checkout.measure_replication_time(size, replications) for checkout in checkouts]
                for _ in range(rounds)
            ]
            speedups = [release / current for current, release in times]
            current, release = map(median, zip(*times, strict=True))
            yield Row(
                f"one replication at {3 * size} x {size} x {size}",
                f"{current:.3g} s",
                f"{RELEASE_COMMIT} {release:.3g} s",
                f"{format_ratios(speedups)} faster",
                f"{target:g}x faster",
                median(speedups) >= target,
            )
