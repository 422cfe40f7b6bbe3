"""Each feature through each interface, on a small and a large input, as a multiple of a floor.

A command's floor is the imports plus the floor of the same work in Python.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pandas as pd

import mfm_sim as m
from benchmarks.first_result import compile_source, import_libraries
from benchmarks.timing import Row, format_ratios, measure_median_times
from mfm_sim.config.catalog import EXPERIMENTS_DIRECTORY

SHAPES = {"small": (90, 11, 7), "large": (500, 45, 30)}
_STUDY_REPLICATIONS = {"small": 10, "large": 40}
_RANKS, _DRAW_COUNT, _SETTINGS = (3, 3), 50, [0.9, 0.95, 0.99]
_COUNTER = itertools.count()


class Workload(NamedTuple):
    feature: str
    floor_name: str
    run_floor: Callable[[], object]
    in_python: Callable[[], object] | None
    command: str = ""  # {} stands for a new number in each call
    r_command: str = ""


def _run_command(arguments: str) -> None:
    command = [sys.executable, "-m", "mfm_sim", *arguments.format(next(_COUNTER)).split()]
    subprocess.run(command, check=True, capture_output=True)


def _write_long_table(X: np.ndarray, path: str) -> None:
    period_count, p, q = X.shape
    labels = [
        pd.period_range("1980-01", periods=period_count, freq="M"),
        [f"unit{i}" for i in range(p)],
        [f"item{i}" for i in range(q)],
    ]
    index = pd.MultiIndex.from_product(labels, names=["month", "unit", "item"])
    pd.Series(X.ravel(), index, name="value").to_csv(path, float_format="%.6g")


def iter_data_workloads(shape: tuple[int, int, int]) -> Iterator[Workload]:
    model = m.HeteroskedasticModel(T=shape[0], p=shape[1], q=shape[2], gamma=1)
    X = model.sample(np.random.default_rng(2027), m.StudentT(df=5)).X
    _write_long_table(X, "panel.csv")

    def fit_estimator() -> None:
        m.AdaptivePE().fit(X)

    def refit_resamples() -> None:
        for indices in np.random.default_rng(0).integers(len(X), size=(_DRAW_COUNT, len(X))):
            m.AdaptivePE(_RANKS).fit(X[indices])

    def decompose_periods() -> None:
        np.linalg.eigvalsh(X.mT @ X)

    fit, r_method = "fit panel.csv --out fit{}", "--method my_method.R:my_method --factors 3 3"
    yield Workload(
        "the reader",
        "`pandas.read_csv`",
        partial(pd.read_csv, "panel.csv"),
        partial(m.read_series, "panel.csv"),
    )
    yield Workload(
        "`fit`", "`AdaptivePE().fit`", fit_estimator, partial(m.fit_series, X), fit, f"{fit} {r_method}"
    )
    intervals = f"{fit} --intervals --draws {_DRAW_COUNT}"
    fit_intervals = partial(m.fit_series, X, intervals=True, n_draws=_DRAW_COUNT)
    yield Workload(
        "`--intervals`",
        "a loop of refits",
        refit_resamples,
        fit_intervals,
        intervals,
        f"{intervals} {r_method}",
    )
    forecast, fit_forecast = f"{fit} --forecast 4", partial(m.fit_series, X, forecast=4)
    yield Workload(
        "`--forecast`", "`AdaptivePE().fit`", fit_estimator, fit_forecast, forecast, f"{forecast} {r_method}"
    )
    floor = "each period's eigenvalues", decompose_periods
    yield Workload("`sequential_test`", *floor, partial(m.sequential_test, X))
    yield Workload("`monitor`", *floor, partial(m.monitor, X, _RANKS))


def iter_study_workloads(shape: tuple[int, int, int], replications: int) -> Iterator[Workload]:
    sizes = dict(zip(("T", "p", "q"), shape, strict=True))
    model = m.PaperModel(**sizes)

    def fit_clipped(X: np.ndarray, n_factors: tuple[int, int], quantile: float = 0.98) -> list[np.ndarray]:
        bound = np.quantile(np.abs(X), quantile)
        return m.AlphaPCA(n_factors).fit(np.clip(X, -bound, bound)).loadings_

    def run_plain_loop() -> None:
        for seed in range(replications):
            sample = model.sample(np.random.default_rng(seed), m.StudentT(df=3))
            fits = [
                m.PE(_RANKS).fit(sample.X).loadings_,
                *(fit_clipped(sample.X, _RANKS, value) for value in _SETTINGS),
            ]
            for row_loadings, _ in fits:
                m.subspace_distance(row_loadings, sample.row_loadings)

    settings = {"noise": "t3", "dgp": sizes, "selectors": [], "baseline": "pe", "replications": replications}
    grid = {"estimator.fit_clipped.quantile": _SETTINGS}
    tune = partial(m.run_study, estimators=["pe", fit_clipped], grid=grid, **settings)
    run = "run -m noise=t3 estimators=[pe] selectors=[] baseline=pe " + " ".join(
        f"dgp.{key}={size}" for key, size in sizes.items()
    )
    run += f" replications={replications}"
    python_sweep, r_sweep = (
        f"{run} plugin=my_method.{suffix}:{name} estimator.{name}.quantile={','.join(map(str, _SETTINGS))}"
        for suffix, name in (("py", "MyMethod"), ("R", "my_method"))
    )
    yield Workload(
        "a tuning study",
        "a plain loop",
        run_plain_loop,
        tune,
        python_sweep + " out=tuned{}",
        r_sweep + " out=tuned{}",
    )
    _run_command(f"{run} plugin=my_method.py:MyMethod estimator.MyMethod.quantile=0.8 out=edited")
    _run_command(f"{python_sweep} out=edited")
    floor = "`pandas.read_csv` of the values", partial(pd.read_csv, "edited/replications.csv")
    yield Workload("changes", *floor, lambda: m.load_study("edited").changes, "report edited --against 1")
    yield Workload("`merge`", *floor, None, "merge merged{} edited")


def _measure_workload(size: str, workload: Workload, rounds: int) -> Iterator[Row]:
    functions = {"Python": workload.in_python} if workload.in_python else {}
    commands = {
        "command": workload.command,
        "R plug-in": workload.r_command if shutil.which("Rscript") else "",
    }
    functions |= {name: partial(_run_command, command) for name, command in commands.items() if command}
    functions |= {"floor": workload.run_floor} | (
        {"imports": partial(import_libraries, 0)} if workload.command else {}
    )
    timed = {name: lambda _, function=function: function() for name, function in functions.items()}
    cases = [measure_median_times(timed, 1) for _ in range(rounds)]
    for interface in [name for name in functions if name not in ("floor", "imports")]:
        floors = [case["floor"] + (case["imports"] if interface != "Python" else 0) for case in cases]
        floor_name = workload.floor_name if interface == "Python" else f"imports and {workload.floor_name}"
        times = [case[interface] for case in cases]
        ratios = format_ratios([seconds / floor for seconds, floor in zip(times, floors, strict=True)])
        yield Row(
            f"{workload.feature}, {size}, {interface}",
            f"{median(times):.3g} s",
            f"{floor_name} {median(floors):.3g} s",
            ratios,
            "",
            None,
        )


def measure_interfaces(rounds: int) -> Iterator[Row]:
    compile_source()
    for size, shape in SHAPES.items():
        with tempfile.TemporaryDirectory() as directory, chdir(directory):
            for name in ("my_method.py", "my_method.R"):
                shutil.copy(EXPERIMENTS_DIRECTORY / name, Path(name))
            workloads = itertools.chain(
                iter_data_workloads(shape), iter_study_workloads(shape, _STUDY_REPLICATIONS[size])
            )
            for workload in workloads:
                yield from _measure_workload(size, workload, rounds)
