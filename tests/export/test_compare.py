"""`mfm-sim compare` accepts an equivalent rerun and rejects any other."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from mfm_sim._utils import write_file
from mfm_sim.api.directory import build_report
from mfm_sim.export.expected import render_expected_files
from mfm_sim.results.results import Results
from mfm_sim.storage.store import Store
from mfm_sim.storage.studies import select_study
from tests.studies import COMMAND, SMALL, USER_PROJECTS

pytestmark = pytest.mark.usefixtures("no_figures")

OTHER_KERNEL = Path(__file__).with_name("fixtures") / "other_kernel.py"
FAST_SETTINGS = (*SMALL, "selectors=[]", "n_jobs=1")
PLUGIN_SOURCE = """
import json, pathlib
import numpy as np

def get_parameter(name, default=0):
    return json.loads(pathlib.Path("parameters.json").read_text()).get(name, default)

def model(rng, noise, p, q, T, p0, q0):
    return {"X": rng.normal(size=(2, T, p, q))[get_parameter("draws")] + get_parameter("shift")}

def fit_first(X, n_factors):
    if X[0, 0, 0] > get_parameter("fails_above", 9):
        raise ValueError("too large")
    error = (5 + X[0, 0, 0]) * (1 + get_parameter("scale_change"))
    return {"error": error, "edge": 0.12345 + get_parameter("noise", -1e-13)}

def fit_second(X, n_factors):
    return {"error": (5 + X[0, 0, 0]) * (1 + get_parameter("noise", -1e-13))}

def fit_unstable(X, n_factors):
    converged = X[0, 0, 1] > get_parameter("converges_above")
    error = (5 + X[0, 0, 2] + (0 if converged else get_parameter("perturbation") * X[0, 0, 3]))
    error *= 1 + get_parameter("unstable_scale_change")
    return {"loadings": [np.eye(10, k) for k in n_factors], "converged": converged, "error": error}
"""
PLUGIN_SETTINGS = (
    "dgp=plugins.py:model",
    "estimators=[plugins.py:fit_first,plugins.py:fit_second,plugins.py:fit_unstable]",
)
PLUGIN_SETTINGS += ("replications=12", "leaderboard=error")


def write_expected_files(directory):
    with Store(Path(directory)) as store:
        results = Results(store, select_study(store, None))
    for name, text in render_expected_files(results, build_report(results)):
        write_file(Path("expected", name), text)


def replace_in_file(path, pattern, replacement):
    text, replacement_count = re.subn(pattern, replacement, Path(path).read_text("utf-8"), count=1)
    assert replacement_count
    Path(path).write_text(text, "utf-8")


@pytest.fixture
def run(cli, monkeypatch):
    """Return a function that runs a study as if on `processor`; `parameters` change results but no source."""
    Path("plugins.py").write_text(PLUGIN_SOURCE)
    add_origin = Store.add_origin

    def run_on_processor(out, *settings, processor="one", **parameters):
        Path("parameters.json").write_text(json.dumps(parameters))
        monkeypatch.setattr(
            Store,
            "add_origin",
            lambda store, name, origin: add_origin(store, name, origin | {"processor": processor}),
        )
        result = cli("run", *FAST_SETTINGS, *(settings or PLUGIN_SETTINGS), f"out={out}")
        assert result.code == 0, result.err
        if out == "author":
            write_expected_files(out)

    return run_on_processor


@pytest.fixture
def compare(cli):
    """Return a function that gives the exit statuses without and with --statistical, and the last stdout."""

    def run_comparisons():
        exact, statistical = (cli("compare", "reader", "expected", *flag) for flag in ([], ["--statistical"]))
        return exact.code, statistical.code, statistical.out

    return run_comparisons


@pytest.mark.parametrize("parameters", [pytest.param({}, marks=pytest.mark.slow), {"draws": 1}])
@pytest.mark.slow
def test_edited_files_always_differ(run, cli, parameters):
    """Edits are detected even if the runs differ within Monte Carlo error."""
    run("author")
    run("reader", processor="two", **parameters)
    assert cli("compare", "reader", "expected", "--statistical").code == 0
    paths = [Path("expected/summary.csv"), *Path("expected/tables").iterdir(), Path("reader/summary.csv")]
    for path in paths:
        replace_in_file(path, r"(?<=[ ,{])\d\.\d+", "0.9999")
    result = cli("compare", "reader", "expected", "--statistical")
    assert result.code == 1
    assert len(paths) > 10
    assert [path for path in paths if f"{path}: it" not in result.out] == []


@pytest.mark.parametrize(("relative_change", "status"), [(1e-8, 0), (1e-5, 1)])
def test_relative_tolerance_boundary(run, compare, relative_change, status):
    """The relative tolerance is 1e-6."""
    run("author")
    run("reader", scale_change=relative_change)
    assert compare()[:2] == (status, status)
    shutil.rmtree("expected")
    write_expected_files("reader")
    summary = pd.read_csv("expected/summary.csv", dtype={"scenario": str})
    summary.assign(mean=summary["mean"] * (1 + relative_change)).to_csv("expected/summary.csv", index=False)
    assert compare()[:2] == (status, status)


@pytest.mark.slow
def test_rounding_differences_ignored(run, compare):
    """Rounding errors neither reorder tied methods nor fail the comparison."""
    settings = (*PLUGIN_SETTINGS, "tables.edge={metrics:[edge],cell:mean,digits:4}")
    run("author", *settings)
    run("reader", *settings, processor="two", noise=1e-13)
    assert "0.1234" in Path("expected/tables/edge.md").read_text("utf-8")
    assert "0.1235" in Path("reader/tables/edge.md").read_text("utf-8")
    for directory in ("author", "reader"):
        ranking = list(pd.read_csv(f"{directory}/tables/leaderboard.csv")["method"])
        assert ranking.index("fit_second") == ranking.index("fit_first") + 1
    competitors = (pd.read_csv(f"{directory}/leaderboard.csv")["rival"] for directory in ("author", "reader"))
    assert pd.Series.equals(*competitors)
    assert compare()[:2] == (0, 0)
    Path("expected/runs.jsonl").unlink()  # Earlier releases did not write this file.
    assert compare()[:2] == (0, 0)
    replace_in_file("expected/tables/edge.csv", "0.1234", "0.1233")
    assert compare()[:2] == (1, 1)


@pytest.mark.slow
def test_timing_differences_ignored(run, compare):
    table = "tables.mixed={metrics:[mse],brackets:[seconds],cell:mean}"
    settings = ("replications=3", "leaderboard=seconds", table)
    run("author", *settings, "estimators=[pe]")
    run("author", *settings, "estimators=[pe,alpha_pca,pairwise_pca]", processor="two")
    run("reader", *settings, "estimators=[pe,alpha_pca,pairwise_pca]")
    assert "not measured together" in Path("expected/tables/mixed.md").read_text("utf-8")
    assert compare()[:2] == (0, 0)
    shutil.rmtree("expected")
    write_expected_files("reader")
    run("rerun", *settings, "estimators=[pe,alpha_pca,pairwise_pca]")
    shutil.rmtree("reader")
    os.rename("rerun", "reader")
    assert Path("expected/tables/leaderboard.md").exists()
    assert compare()[:2] == (0, 0)
    replace_in_file("expected/tables/mixed.tex", r"\d\.\d+ \(", "0.9999 (")
    assert compare()[:2] == (1, 1)


@pytest.mark.parametrize(
    ("processor", "parameters", "status", "expected_message"),
    [
        ("two", {"draws": 1}, 0, "because of other draws; the difference is within"),
        ("two", {"perturbation": 0.1}, 0, "because of fits that did not converge; the difference is within"),
        ("two", {"draws": 1, "shift": 4}, 1, "because of other draws; the difference is beyond"),
        ("two", {"scale_change": 3e-6}, 0, "because of rounding; the difference is within"),
        ("two", {"scale_change": 5e-4}, 1, "because of rounding; the difference is beyond"),
        ("one", {"draws": 1}, 1, "no known cause"),
        ("two", {"perturbation": 0.1, "unstable_scale_change": 0.002}, 1, "no known cause"),
        ("two", {"perturbation": 0.1, "scale_change": 0.002}, 1, "no known cause"),
        ("two", {"draws": 1, "fails_above": 1}, 1, "failure status changed"),
    ],
)
@pytest.mark.slow
def test_statistical_comparison_requires_cause(run, compare, processor, parameters, status, expected_message):
    """A difference passes only if it has a known cause and is within Monte Carlo error."""
    run("author")
    run("reader", processor=processor, **parameters)
    *statuses, stdout = compare()
    assert statuses == [1, status]
    assert expected_message in stdout


@pytest.mark.slow
def test_edit_detected_without_convergence(run, compare):
    run("author", converges_above=9)
    run("reader", processor="two", converges_above=9, unstable_scale_change=0.002)
    assert compare()[:2] == (1, 1)


@pytest.mark.slow
def test_seed_or_code_change_differs(run, compare):
    """A different processor does not explain a changed seed or changed code."""
    run("author")
    run("reader", *PLUGIN_SETTINGS, "seed=1", processor="two")
    assert compare()[:2] == (1, 1)
    assert "no known cause" in compare()[2]
    replace_in_file("plugins.py", r'get_parameter\("draws"\)', "1")
    run("reader", processor="two")
    assert compare()[:2] == (1, 1)
    assert "no known cause" in compare()[2]


@pytest.mark.slow
def test_missing_and_corrupt_files(run, compare, cli):
    run("author")
    run("reader", *PLUGIN_SETTINGS, "replications=5")
    assert "other scenarios, methods or replications" in compare()[2]
    run("reader")
    Path("reader/tables/leaderboard.tex").unlink()
    assert compare()[:2] == (1, 1)
    Path("expected/runs.jsonl").write_text("[1")
    result = cli("compare", "reader", "expected")
    assert result.code == 2
    assert "cannot read" in result.err
    assert "runs.jsonl" in result.err


def test_edited_table_text(run, cli):
    table = "tables.errors={rows:[method],metrics:[mse],caption:Errors,notes:[Lower is better]}"
    settings = ("replications=6", "estimators=[pe,alpha_pca]", "estimator.alpha_pca.n_factors=[1,1]", table)
    run("author", *settings)
    run("reader", *settings)
    assert cli("compare", "reader", "expected").code == 0
    edits = {
        "errors.tex": [("Errors", "Losses"), ("Lower", "Higher"), ("pe &", "ours &"), (r"\\textbf", "")],
        "errors.md": [("Errors", "Losses"), (r"\*\*(.*?)\*\*", r"\1")],
    }
    for name, replacements in edits.items():
        path = Path("expected/tables", name)
        original = path.read_bytes()
        for pattern, replacement in replacements:
            replace_in_file(path, pattern, replacement)
            result = cli("compare", "reader", "expected", "--statistical")
            assert result.code == 1
            assert f"{path}: it has" in result.out
            path.write_bytes(original.replace(b"\n", b"\r\n"))
    assert cli("compare", "reader", "expected").code == 0
    path.unlink()
    assert f"{path}: there is no such file" in cli("compare", "reader", "expected").out
    shutil.rmtree("expected/tables")
    assert cli("compare", "reader", "expected", "--statistical").code == 1


def test_release_0_4_package(run, cli):
    """Release 0.4 wrote runs.jsonl without a header line."""
    run("author", "replications=3", "estimators=[pe]")
    run("reader", "replications=3", "estimators=[pe]")
    replace_in_file("expected/runs.jsonl", r"^\{.*\n", "")
    replace_in_file(next(Path("expected/tables").glob("*.tex")), "toprule", "hline")
    assert cli("compare", "reader", "expected").code == 0
    shutil.rmtree("expected/tables")
    assert cli("compare", "reader", "expected").code == 1


def test_released_package_fixture(cli, compare):
    shutil.copytree(Path(__file__).with_name("package_071a080"), ".", dirs_exist_ok=True)
    shutil.copy(USER_PROJECTS / "own.py", ".")
    assert cli("run", "experiment=study.yaml", "n_jobs=1", "out=reader").code == 0
    assert compare()[:2] == (0, 0)
    paths = list(Path("expected/tables").glob("*.csv"))
    for path in paths:
        replace_in_file(path, r"(?<=[ ,{])\d\.\d+", "0.9999")
    status, _, stdout = compare()
    assert status == 1
    assert all(f"{path}: it" in stdout for path in paths)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (
            (f"dgp={USER_PROJECTS / 'own.py'}:correlated", *SMALL, "estimators=[alpha_pca,pairwise_pca]"),
            "other draws",
        ),
        ((f"dgp={OTHER_KERNEL}:draw_correlated", *SMALL, "estimators=[alpha_pca,pe]"), "other draws"),
        ((*SMALL, f"estimators=[pe,'{OTHER_KERNEL}:fit_bfgs']"), "rounding"),
        (
            (
                "dgp=general",
                "dgp.dims=[6,6,6]",
                "dgp.ranks=[3,3,3]",
                "dgp.T=10",
                "noise=t1",
                "estimators=[mpca_f,pe]",
            ),
            "fits that did not converge",
        ),
    ],
)
def test_real_blas_kernels(compare, settings, cause):
    for out, kernel in (("author", "Haswell"), ("reader", "Nehalem")):
        arguments = [
            "run",
            *settings,
            "selectors=[]",
            "replications=12",
            "leaderboard=mse",
            "n_jobs=1",
            f"out={out}",
        ]
        subprocess.run([*COMMAND, *arguments], env=os.environ | {"OPENBLAS_CORETYPE": kernel}, check=True)
    if "Nehalem" not in Path("reader/provenance.json").read_text("utf-8"):
        pytest.skip("this BLAS ignores OPENBLAS_CORETYPE")
    write_expected_files("author")
    *statuses, stdout = compare()
    assert statuses == [1, 0], stdout
    assert f"because of {cause}" in stdout, stdout
