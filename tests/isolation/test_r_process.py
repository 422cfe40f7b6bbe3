"""R plug-ins, run with an installed R interpreter."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
import pytest

from mfm_sim import InputError, run_study
from mfm_sim.adapters.selector import run_selector
from mfm_sim.estimators._input import Observations
from mfm_sim.isolation.dispatch import release_code, release_code_on_exit
from mfm_sim.isolation.loader import load_component
from mfm_sim.isolation.r_process import get_mirror_path
from tests.studies import (
    ROOT,
    SMALL,
    count_computed_runs,
    get_metric_values,
    has_exited,
    run_small_study,
    start_command,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
RUN_ARGUMENTS = ("run", *SMALL, "selectors=[]", "replications=2", "n_jobs=1", "estimators=[]")
R_SOURCE = """
rm(list = ls())
alpha_pca_r <- function(X, n_factors, alpha = 0) {
  file.create(paste0(Sys.getpid(), ".pid"))
  level <- apply(X, 2:3, mean)
  rows <- (1 + alpha) * level %*% t(level)
  cols <- (1 + alpha) * t(level) %*% level
  for (t in seq_len(dim(X)[1])) {
    rows <- rows + tcrossprod(X[t, , ] - level) / dim(X)[1]
    cols <- cols + crossprod(X[t, , ] - level) / dim(X)[1]
  }
  list(R = eigen(rows)$vectors[, 1:n_factors[1]], C = eigen(cols)$vectors[, 1:n_factors[2]])
}
rows <- function(X, Q) list(R = X[Q + 1, , 1:3], C = t(X[Q + 1, 1:3, ]))
calls <- 0
draws_loadings <- function(X, n_factors) {
  calls <<- calls + 1
  stopifnot(calls == 1)
  list(R = matrix(rnorm(dim(X)[2] * n_factors[1]), dim(X)[2]), C = X[1, 1, ])
}
checks_params <- function(X, n_factors, lambda = 1, max.iter = 5, ...) {
  stopifnot(lambda == 0.1, max.iter == 7)
  stopifnot(identical(list(...), list(text = "\\"; quit() # \\u00e9", flags = c(TRUE, FALSE))))
  cat("printed in R\\n")
  warning("example warning")
  c(rows(X, 0), converged = FALSE)
}
inner <- function() stop("first entry is positive")
flaky <- function(X, n_factors) if (X[1, 1, 1] > 0) inner() else rows(X, 0)
quits <- function(X, n_factors) if (X[1, 1, 1] > 0) quit(status = 3) else rows(X, 0)
wrong_shape <- function(X, n_factors) list(Row = 1, C = 2)
hangs <- function(X, n_factors) {
  file.create(paste0(Sys.getpid(), ".pid"))
  if (X[1, 1, 1] > 0) repeat {}
  rows(X, 0)
}
"""


@pytest.fixture(autouse=True)
def plugin_file(working_directory):
    Path("mine.R").write_text(R_SOURCE)


def list_r_pids():
    return [int(path.stem) for path in Path().glob("*.pid")]


@needs_r
@pytest.mark.slow
def test_r_alpha_pca_matches_builtin(backend_settings):
    settings = {"dgp": {"p": 9, "q": 12, "T": 25, "p0": 2, "q0": 1}, "selectors": [], "replications": 6}
    estimators = [
        {"name": "built_in", "base": "alpha_pca", "alpha": 1},
        "mine.R:alpha_pca_r",
        "mine.R:draws_loadings",
    ]
    result = run_study(
        **settings, **backend_settings, estimators=estimators, grid={"estimator.alpha_pca_r.alpha": [1, -1]}
    )
    for metric in ("row_distance", "col_distance"):
        expected, actual = (
            get_metric_values(result, name, metric) for name in ("built_in", "alpha_pca_r(alpha=1)")
        )
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8)
        assert np.abs(get_metric_values(result, "alpha_pca_r(alpha=-1)", metric) - expected).min() > 1e-6
    wait_until(lambda: list_r_pids() and all(map(has_exited, list_r_pids())), 10)
    rerun_values = get_metric_values(
        run_study(**settings, estimators=["mine.R:draws_loadings"], n_jobs=1), "draws_loadings"
    )
    assert np.array_equal(get_metric_values(result, "draws_loadings"), rerun_values)
    assert len(set(rerun_values)) == 6


@needs_r
def test_parameters_warnings_and_stdout(capfd):
    checks_params = {
        "base": "mine.R:checks_params",
        "lambda": 0.1,
        "max": {"iter": 7},
        "text": '"; quit() # é',
        "flags": [True, False],
    }
    result = run_small_study(estimators=[checks_params])
    assert result.diagnostics.iloc[0][["succeeded", "not_converged", "warning"]].tolist() == [
        4,
        4,
        "RWarning: example warning",
    ]
    assert capfd.readouterr().out == "printed in R\n" * 4


@needs_r
@pytest.mark.slow
def test_failures_recorded_and_replayed(cli):
    finished = cli(*RUN_ARGUMENTS, "plugin=[mine.R:flaky,mine.R:quits,mine.R:wrong_shape]")
    failures = pd.read_csv("results/run/failures.csv").drop_duplicates("method").set_index("method")
    assert finished.code == 3
    assert failures["replication"].tolist() == [1, 1, 0]
    assert "worker process died" in failures.loc["quits", "error"]
    assert "column loadings must have 10 rows" in failures.loc["wrong_shape", "error"]
    replayed = cli(*shlex.split(failures.loc["flaky", "replay"])[1:])
    assert replayed.code == 3
    assert "RError: first entry is positive" in replayed.err
    assert "\ninner()\n" in replayed.err


@needs_r
@pytest.mark.slow
def test_sourced_files_tracked_separately(cli):
    def write_sources(version, q, comment=""):
        Path(version).mkdir(exist_ok=True)
        for name in ("top", "lazy", "hidden"):
            Path(version, f"{name}.R").write_text(
                f"{name}_q <- {q.get(name, 0)} {comment * (name != 'hidden')}"
            )
        Path(version, "m.R").write_text(
            'source("top.R")\nm <- function(X, k) {\n'
            ' source("lazy.R", local = TRUE); source(paste0("hid", "den.R"))\n'
            " Q <- 1 + top_q + lazy_q + hidden_q; list(R = X[Q, , 1:3], C = t(X[Q, 1:3, ])) }"
        )

    def run_and_count():
        count = count_computed_runs(
            cli(*RUN_ARGUMENTS, "plugin=[{name:old,base:'v1/m.R:m'},{name:new,base:'v2/m.R:m'}]")
        )
        means = pd.read_csv("results/run/summary.csv").query("metric == 'mse'")["mean"]
        return count, means.nunique()

    write_sources("v1", {"top": 1})
    write_sources("v2", {})
    assert run_and_count() == (4, 2)
    write_sources("v2", {}, "# a comment")
    assert run_and_count() == (0, 2)
    write_sources("v2", {"hidden": 1})
    assert run_and_count() == (2, 1)
    write_sources("v2", {"hidden": 1, "lazy": 1})
    assert run_and_count() == (2, 2)


@needs_r
def test_worker_runs_from_bundle(monkeypatch):
    """The worker needs no access to the original files."""
    Path("temp").mkdir()
    Path("linked").symlink_to("temp")  # as /var is on macOS
    monkeypatch.setattr("tempfile.tempdir", os.path.abspath("linked"))
    Path("project").mkdir()
    Path("project/m.R").write_text('m <- function(X, r_max) { source("n.R"); c(n, r_max) }')
    Path("project/n.R").write_text("n <- 2")
    with release_code_on_exit():
        with contextlib.chdir("project"):
            component = load_component("m", "m.R:m")
        release_code()
        shutil.rmtree("project")
        selector, data = component.with_params({"r_max": 5}), Observations(np.ones((1, 1, 1)))
        assert run_selector(selector, data, np.random.SeedSequence(0), 0).n_factors == (2, 5)


def test_windows_path_inside_mirror():
    mirror_path = get_mirror_path(PureWindowsPath("D:/work/m.R"), PureWindowsPath("C:/Temp/mirror"))
    drive, *relative_parts = mirror_path.relative_to("C:/Temp/mirror").parts
    assert bytes.fromhex(drive) == b"D:/"
    assert relative_parts == ["work", "m.R"]


@needs_r
@pytest.mark.slow
def test_r_package_version_recorded(cli):
    def install_and_run(q):
        Path("pkg/R").mkdir(parents=True, exist_ok=True)
        Path("pkg/DESCRIPTION").write_text(
            "Package: thirdparty\nVersion: 0.3\nTitle: T\nDescription: D.\nLicense: MIT\n"
        )
        Path("pkg/NAMESPACE").write_text("export(rows)\n")
        Path("pkg/R/a.R").write_text(
            f"rows <- function(X) list(F = 0, R = X[{q}, , 1:3], C = t(X[{q}, 1:3, ]))"
        )
        subprocess.run(
            ["R", "CMD", "INSTALL", "--no-test-load", "-l", ".", "pkg"], check=True, capture_output=True
        )
        return cli(*RUN_ARGUMENTS, "plugin=wrap.R:wrap")

    os.environ["R_LIBS"] = os.getcwd()
    Path("wrap.R").write_text("wrap <- function(X, n_factors) thirdparty::rows(X)")
    assert "no package called" in cli(*RUN_ARGUMENTS, "plugin=wrap.R:wrap").err
    assert count_computed_runs(install_and_run(1)) == 2
    packages = json.loads(Path("results/run/provenance.json").read_text())["packages"]
    assert packages["R package thirdparty"].startswith("0.3")
    assert packages["R"][0].isdigit()
    assert "since R package thirdparty changed" in install_and_run(2).err


@needs_r
@pytest.mark.slow
def test_no_orphaned_r_processes(working_directory):
    """Neither a timeout nor a killed driver leaves an R process running."""
    with pytest.warns(RuntimeWarning, match="TimeoutError"):
        assert len(run_small_study(estimators=["mine.R:hangs"], replications=2, time_limit=1.5).failures) == 1
    with start_command(*RUN_ARGUMENTS, "plugin=mine.R:hangs", cwd=working_directory) as driver:
        wait_until(lambda: len(list_r_pids()) >= 3)
        os.kill(driver.pid, signal.SIGKILL)
    wait_until(lambda: all(map(has_exited, list_r_pids())), 10)


@needs_r
def test_example_matches_python_version(cli):
    r_file, python_file = (ROOT / "experiments" / f"my_method.{suffix}" for suffix in ("R", "py"))
    result = run_small_study(
        estimators=[f"{r_file}:my_method", f"{python_file}:MyMethod"],
        selectors=[f"{r_file}:my_selector", "alpha_er"],
        dgp={"noise_scale": 0.3},
    )
    np.testing.assert_allclose(
        get_metric_values(result, "my_method"), get_metric_values(result, "MyMethod"), atol=1e-8
    )
    assert np.array_equal(
        get_metric_values(result, "my_selector", "exact"), get_metric_values(result, "alpha_er", "exact")
    )
    fit_arguments = (
        "fit",
        ROOT / "tests/fixtures/r_results/gaussian_data.csv",
        "--factors",
        2,
        3,
        "--json",
        "--method",
    )
    r_summary, python_summary = (
        json.loads(cli(*fit_arguments, method).out)
        for method in (f"{r_file}:my_method", f"{python_file}:MyMethod")
    )
    assert r_summary["explained"] == pytest.approx(python_summary["explained"])


@needs_r
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plugin": "mine.R:flakey"}, "did you mean flaky"),
        ({"plugin": "broken.R:f"}, "cannot load broken.R:f.*unexpected"),
        ({"plugin": "absent.R:f"}, "No such file.*absent.R"),
        ({"plugin": {"base": "mine.R:flaky", "tol": 1}}, "unknown key 'plugin.base'"),
        ({"estimators": [{"base": "mine.R:flaky", "tol": 1}]}, "unknown key.*tol"),
        ({"noise": "mine.R:flaky"}, "noise.*Python"),
    ],
)
def test_invalid_r_plugins_rejected(settings, message):
    Path("broken.R").write_text("f <- function(X, k) {")
    with pytest.raises(InputError, match=message):
        run_small_study(**settings)


def test_missing_r_install_hint(cli):
    os.environ["PATH"] = ""
    exit_code, _, stderr = cli(*RUN_ARGUMENTS, "plugin=mine.R:flaky")
    assert exit_code == 2
    assert stderr.count("\n") == 1
    assert "r-base-core" in stderr
