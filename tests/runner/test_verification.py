"""Stored results of user code are verified in a new process."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mfm_sim import RunError, load_study
from tests.studies import WORKERS, get_metric_values, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")

PLUGIN_SOURCE = """
import os, subprocess, sys
import numpy as np

def select_rows(X, k, q=0): return X[q, :, :3], X[q, :3].T
def read_index():  # Another process opens the file, so the recorder cannot see it.
    return int(subprocess.check_output([sys.executable, "-S", "-c", "print(open('q').read())"]))
def fit_from_file(X, k): return select_rows(X, k, read_index())
def fit_from_variable(X, k): return select_rows(X, k, int(os.environ["Q"]))
def fit_by_type(X, k, max_samples=1): return select_rows(X, k, int(isinstance(max_samples, float)))
def noise(rng, size): return rng.normal(size=size) * (1 + read_index())
def model(rng, noise, p, q, T):
    R, F = rng.normal(size=(p, 3)), rng.normal(size=(T, 3, 3))
    return R @ F @ R.T + (1 + read_index()) * noise.sample(rng, (T, p, q)), R, F, R
def metric(sample, estimate): return read_index()

def edit_during_run(X, k):
    with open("calls", "a") as log: log.write(".")
    if os.path.getsize("calls") == 7: open("q", "w").write("1")
    return fit_from_file(X, k)
"""


@pytest.fixture(params=WORKERS)
def run(request, working_directory):
    Path("plugin.py").write_text(PLUGIN_SOURCE)
    Path("q").write_text("0")
    return lambda **settings: run_small_study(**{"n_jobs": request.param, "out": "out"} | settings)


def compute_expected_values(q, replications=4):
    return get_metric_values(
        run_small_study(estimators=[{"base": "plugin.py:select_rows", "q": q}], replications=replications),
        "select_rows",
    )


def read_notices(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if "fresh process" in line]


def assert_change_detected(run, capsys, method, change):
    """`change(q)` makes `method` use row q without changing its cache key."""
    for q in (0, 1):
        change(q)
        assert np.array_equal(
            get_metric_values(run(estimators=[method]), method.split(":")[1]), compute_expected_values(q)
        )
    assert len(read_notices(capsys)) == 1


@pytest.mark.slow
def test_undeclared_file_and_variable(run, capsys):
    settings = {
        "estimators": [
            "pe",
            "plugin.py:select_rows",
            "plugin.py:fit_from_file",
            "plugin.py:fit_from_variable",
        ]
    }
    os.environ["Q"] = "0"
    old = run(**settings)
    Path("q").write_text("1")
    os.environ["Q"] = "1"
    assert run(**settings, verify=False).replications.equals(old.replications)
    assert not read_notices(capsys)
    new = run(**settings)
    assert read_notices(capsys) == [
        "Stored values are not reused for fit_from_file, fit_from_variable, since a fresh process "
        "gives other numbers for fit_from_file, fit_from_variable."
    ]
    for name in ("fit_from_file", "fit_from_variable"):
        assert np.array_equal(get_metric_values(new, name), compute_expected_values(1))
    for name in ("pe", "select_rows"):
        assert np.array_equal(
            get_metric_values(new, name, "seconds"), get_metric_values(old, name, "seconds")
        )
    assert load_study("out", 1).replications.equals(old.replications)


@pytest.mark.parametrize(
    "settings",
    [{"dgp.name": "plugin.py:model"}, {"noise": "plugin.py:noise"}, {"metrics": ["plugin.py:metric"]}],
)
@pytest.mark.slow
def test_stale_model_noise_metric(run, capsys, settings):
    old = run(**settings)
    Path("q").write_text("1")
    new = load_replications(run(**settings).replications)
    assert len(read_notices(capsys)) == 1
    assert not new.equals(load_replications(old.replications))
    assert new.equals(load_replications(run_small_study(**settings).replications))


@needs_compiler
@pytest.mark.slow
def test_ctypes_library_change_detected(run, capsys):
    def build_library(q):
        Path("row.c").write_text(f"int row(void) {{ return {q}; }}")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", "row.so", "row.c"], check=True)

    Path("c.py").write_text(
        "import ctypes\nfrom plugin import select_rows\nLIB = ctypes.CDLL('./row.so')\n"
        "def f(X, k): return select_rows(X, k, LIB.row())"
    )
    assert_change_detected(run, capsys, "c.py:f", build_library)


@needs_r
@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["dyn.load", "package", "profile"])
def test_r_dependency_change_detected(run, capsys, mechanism):
    def compile_c(q):
        Path("pkg/src/row.c").write_text(f"void row(int *q) {{ *q = {q}; }}")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", "row.so", "pkg/src/row.c"], check=True)

    def install_package(q):
        compile_c(q)
        if not Path("external").exists():
            subprocess.run(
                ["R", "CMD", "INSTALL", "--no-libs", "--no-test-load", "-l", ".", "pkg"], check=True
            )
            Path("external/libs").mkdir()
        shutil.copy("row.so", "external/libs/external.so")

    for name, text in {
        "pkg/DESCRIPTION": "Package: external\nVersion: 0.3\nTitle: T\nDescription: D.\nLicense: MIT\n",
        "pkg/NAMESPACE": "useDynLib(external)\nexport(q)\n",
        "pkg/R/a.R": 'q <- function() .C("row", 0L, PACKAGE = "external")[[1]]',
        "pkg/src/row.c": "",
        ".Rprofile": 'if (file.exists("settings.R")) source("settings.R")\n',
    }.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    os.environ["R_LIBS"] = os.getcwd()
    load_statement, row, change = {
        "dyn.load": ('dyn.load("row.so")', '.C("row", 0L)[[1]]', compile_c),
        "package": ("", "external::q()", install_package),
        "profile": ("", "Q", lambda q: Path("settings.R").write_text(f"Q <- {q}")),
    }[mechanism]
    Path("m.R").write_text(
        f"{load_statement}\n"
        f"f <- function(X, k) {{ Y <- X[1 + {row}, , ]; list(R = Y[, 1:3], C = t(Y[1:3, ])) }}"
    )
    assert_change_detected(run, capsys, "m.R:f", change)


def test_swapped_dependency_contents(run):
    """Two files that a helper module declares in depends_on swap their contents."""
    Path("helper.py").write_text("from plugin import fit_from_file\ndepends_on = ['q', 'other']")
    Path("top.py").write_text("from helper import fit_from_file")
    for q in (0, 1):
        Path("q").write_text(str(q))
        Path("other").write_text(str(1 - q))
        assert np.array_equal(
            get_metric_values(run(estimators=["top.py:fit_from_file"], verify=False), "fit_from_file"),
            compute_expected_values(q),
        )


def test_declared_file_edited_midrun(run):
    """No value computed from the edited file is stored under the original key."""
    Path("top.py").write_text("from plugin import edit_during_run\ndepends_on = ['q']")
    settings = {"estimators": ["top.py:edit_during_run"], "replications": 12, "verify": False}
    with pytest.raises(RunError, match="q changed"):
        run(**settings)
    Path("q").write_text("0")
    assert np.array_equal(
        get_metric_values(run(**settings), "edit_during_run"), compute_expected_values(0, 12)
    )


def test_undeclared_file_edited_midrun(run, capsys):
    result = run(estimators=["plugin.py:edit_during_run"], replications=12)
    assert len(read_notices(capsys)) == 1
    assert len(result.studies) == 1
    assert np.array_equal(get_metric_values(result, "edit_during_run"), compute_expected_values(1, 12))


def test_int_and_float_distinguished(run):
    for q, setting in enumerate([1, 1.0]):
        method = {"base": "plugin.py:fit_by_type", "max_samples": setting}
        assert np.array_equal(
            get_metric_values(run(estimators=[method], verify=False), "fit_by_type"),
            compute_expected_values(q),
        )
    grid_result = run(
        estimators=["plugin.py:fit_by_type"], grid={"estimator.fit_by_type.max_samples": [1, 1.0]}
    )
    assert np.array_equal(
        get_metric_values(grid_result, "fit_by_type(max_samples=1.0)"), compute_expected_values(1)
    )
    assert np.array_equal(
        get_metric_values(grid_result, "fit_by_type(max_samples=1)"), compute_expected_values(0)
    )
