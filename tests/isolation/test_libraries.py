"""Plug-ins that use singledispatch, multiprocessing or Numba."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.studies import WORKERS, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
parametrize_n_jobs = pytest.mark.parametrize("n_jobs", WORKERS)

PLUGIN_SOURCE = """
import functools, multiprocessing
import numpy as np

def fit_reference(X, k): return X[0, :, :3], X[0, :3].T

@functools.singledispatch
def dispatched(X, k): raise TypeError
dispatched.register(np.ndarray, fit_reference)

def pooled(X, k, start_method="fork"):
    with multiprocessing.get_context(start_method).Pool(1) as pool:
        return pool.apply(fit_reference, (X, k))
"""
NUMBA_TEMPLATE = """
import numba
from helper import row
Q = 0
@numba.njit{}
def select_period(X): return X[row() + Q]
def compiled(X, k): return select_period(X)[:, :3], select_period(X)[:3].T
"""


def make_file_and_cell_specs(name):
    Path("mine.py").write_text(PLUGIN_SOURCE)
    exec(PLUGIN_SOURCE, cell := {"__name__": "__main__"})
    return [{"name": "file", "base": f"mine.py:{name}"}, {"name": "cell", "_target_": cell[name]}]


def assert_matches_reference(estimators, **settings):
    result = run_small_study(estimators=["mine.py:fit_reference", *estimators], replications=1, **settings)
    assert result.replications.query("metric == 'mse'")["value"].agg(["count", "nunique"]).tolist() == [3, 1]


@parametrize_n_jobs
def test_singledispatch_function_as_plugin(n_jobs):
    assert_matches_reference(make_file_and_cell_specs("dispatched"), n_jobs=n_jobs)


@parametrize_n_jobs
@pytest.mark.parametrize(
    "start_method",
    ["fork", *(pytest.param(start, marks=pytest.mark.slow) for start in ("spawn", "forkserver"))],
)
def test_multiprocessing_pool_in_plugin(start_method, n_jobs):
    estimators = [entry | {"start_method": start_method} for entry in make_file_and_cell_specs("pooled")]
    assert_matches_reference(estimators, n_jobs=n_jobs, time_limit=60, verify=False)


@pytest.mark.slow
@parametrize_n_jobs
def test_numba_recompiles_after_edits(n_jobs):
    """Both an edited helper module and a changed global take effect."""

    def compute_distance(method):
        return get_metric_values(
            run_small_study(estimators=[method], replications=1, n_jobs=n_jobs, verify=False), "compiled"
        )[0]

    def write_helper(row):
        Path("helper.py").write_text(f"import numba\n@numba.njit\ndef row(): return {row}")

    Path("mine.py").write_text(NUMBA_TEMPLATE.format("(cache=True)"))
    write_helper(0)
    first = compute_distance("mine.py:compiled")
    write_helper(1)
    second = compute_distance("mine.py:compiled")
    exec(
        NUMBA_TEMPLATE.format("").replace("from helper import row", "row = numba.njit(lambda: 0)"),
        cell := {"__name__": "__main__"},
    )
    cell["select_period"](np.ones((2, 3, 3)))  # compiled here with Q = 0
    before = compute_distance(cell["compiled"])
    cell["Q"] = 1
    assert first != second
    assert (before, compute_distance(cell["compiled"])) == (first, second)
    assert not os.path.exists("__pycache__")
