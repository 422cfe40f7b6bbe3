"""Figures drawn by user-defined functions."""

import json
import os
import shutil
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib.image import imread

from mfm_sim import load_study
from mfm_sim.exceptions import InputError
from tests.studies import SMALL, USER_PROJECTS, count_computed_runs, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")  # A subprocess still renders the custom figures.
PLOTS_SOURCE = """\
import os, sys
import matplotlib.pyplot as plt
from colors import COLOR, fail
def draw_values(figure, values):
    values.to_pickle("values.pickle")
    values.plot(x="replication", y="value", color=COLOR, ax=figure.subplots())
def change_style(figure, values):
    plt.rcParams["figure.facecolor"] = plt.rcParams["savefig.facecolor"] = "black"
    plt.plot(values["value"]); plt.legend()
def raise_error(figure, values):
    fail()
def exit_process(figure, values):
    sys.exit(0)
def crash_process(figure, values):
    os.abort()
def open_other_figure(figure, values):
    plt.subplots()[1].plot(values["value"])
def draw_no_values(figure, values):
    figure.subplots().plot(values.query("metric == 'typo'")["value"])
def take_one_argument(figure): pass
"""
FLAKY_SOURCE = """\
import numpy as np
def flaky(X, k):
    if X[0, 0, 0] > 0:
        raise ValueError("no")
    return np.eye(10)[:, :3], np.eye(10)[:, :3]
"""
RUN_ARGUMENTS = (
    "run",
    "experiment=sims/first.yaml",
    *SMALL,
    "selectors=[]",
    "n_jobs=1",
    "verify=false",
    "out=out",
)


@pytest.fixture
def project(cli, tmp_path, monkeypatch):
    (project_directory := tmp_path / "author" / "sims").mkdir(parents=True)
    (project_directory / "plots.py").write_text(PLOTS_SOURCE)
    (project_directory / "colors.py").write_text("COLOR = 'red'\ndef fail():\n    return 1 / 0\n")
    (project_directory / "broken.py").write_text("\nundefined\n")
    (project_directory / "flaky.py").write_text(FLAKY_SOURCE)
    monkeypatch.chdir(project_directory.parent)
    write_figures(custom={"draw": "plots.py:draw_values", "metric": "row_distance", "size": [2, 1.5]})
    return project_directory


def write_figures(**figures):
    settings = {"estimators": ["pe"], "replications": 3, "figures": figures}
    Path("sims/first.yaml").write_text(json.dumps(settings))


@pytest.mark.slow
def test_function_receives_replication_rows(project):
    """The rows include those of failed runs."""
    settings = {"estimators": ["pe", "sims/flaky.py:flaky"], "grid": {"noise": ["gaussian", "t3"]}}
    settings |= {"replications": 6, "out": "out"}
    figure = {"draw": "sims/plots.py:draw_values"}
    with pytest.warns(RuntimeWarning, match="flaky"):
        rows = run_small_study(**settings, figures={"custom": figure}).replications
    assert rows["value"].isna().any()
    pd.testing.assert_frame_equal(pd.read_pickle("values.pickle"), rows)

    figure |= {"metric": "row_distance", "methods": ["flaky"], "where": {"noise": "t3"}, "relative_to": "pe"}
    with pytest.warns(RuntimeWarning, match="flaky"):
        run_small_study(**settings, figures={"custom": figure})
    selected_rows = rows.query("metric == 'row_distance' and noise == 't3'")
    flaky_rows, baseline_rows = (
        selected_rows[selected_rows["method"] == name].reset_index(drop=True) for name in ("flaky", "pe")
    )
    ratios = flaky_rows.assign(value=flaky_rows["value"] / baseline_rows["value"])
    pd.testing.assert_frame_equal(pd.read_pickle("values.pickle"), ratios)


@pytest.mark.slow
def test_edit_redraws_without_recomputing(cli, project):
    """An edit only redraws the figure, and `report` runs no user code."""
    assert count_computed_runs(cli(*RUN_ARGUMENTS)) == 3
    png, pdf = Path("out/figures/custom.png"), Path("out/figures/custom.pdf")
    red_png = png.read_bytes()
    assert imread(png).shape[:2] == (450, 600)
    assert pdf.read_bytes().startswith(b"%PDF")
    (project / "colors.py").write_text("COLOR = fail = 'blue'\n")
    assert count_computed_runs(cli(*RUN_ARGUMENTS)) == 0
    blue_png = png.read_bytes()
    assert blue_png != red_png

    os.remove("values.pickle")
    assert len(load_study("out").studies) == 1
    for _ in range(2):
        assert "custom is kept" in cli("report", "out").out
        assert png.read_bytes() == blue_png
    assert "Drawn by the function draw_values" in Path("out/report.html").read_text("utf-8")
    provenance = json.loads(Path("out/provenance.json").read_text())
    assert "figures/custom.pdf" in provenance["files"]
    assert "figures.custom" in provenance["inputs"]
    assert not Path("values.pickle").exists()

    assert cli(*RUN_ARGUMENTS, "seed=5").code == 0
    assert "custom is left out" in cli("report", "out", "--study", "1").err
    assert not png.exists()
    assert "custom is left out" in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_figure_errors_are_isolated(cli, project):
    """An error omits only its own figure, and the message gives the source location."""
    expected_errors = {
        "raise_error": " (in colors.py, line 3): ZeroDivisionError",
        "exit_process": " (in plots.py, line 13): SystemExit",
        "crash_process": " (in plots.py, line 15): the worker process died",
        "open_other_figure": ": it opened another figure",
        "draw_no_values": ": it drew no values",
    }
    names = [*expected_errors, "change_style", "draw_values"]
    write_figures(**{name: {"draw": f"plots.py:{name}", "size": [2, 2]} for name in names})
    command_result = cli(*RUN_ARGUMENTS)
    assert command_result.code == 0
    assert "Traceback" not in command_result.err
    for name, text in expected_errors.items():
        expected_message = f"The figure {name} is left out: plots.py:{name} failed{text}"
        assert expected_message in command_result.err
        assert expected_message in Path("out/report.html").read_text("utf-8")
    assert sorted(path.stem for path in Path("out/figures").glob("*.pdf")) == ["change_style", "draw_values"]
    assert "Warning from the figure change_style: No artists" in command_result.err
    assert imread("out/figures/draw_values.png")[0, 0, 0] == 1
    assert matplotlib.rcParams["figure.facecolor"] == "white"


@pytest.mark.parametrize(
    ("draw", "pattern"),
    [
        ("missing.py:draw_values", "missing.py"),
        ("sims/plots.py:missing", "missing"),
        ("sims/plots.py:take_one_argument", r"\(figure, values\)"),
        ("sims/broken.py:draw_values", r"NameError.*broken.py, line 2"),
        (lambda figure, values: None, r"file\.py:name"),
    ],
)
def test_invalid_draw_function_rejected(project, draw, pattern):
    with pytest.raises(InputError, match=f"figures.custom.draw.*{pattern}"):
        run_small_study(figures={"custom": {"draw": draw}}, out="out")
    assert not Path("out").exists()


@pytest.mark.slow
def test_exported_package_reproduces_figure(cli, project):
    assert cli(*RUN_ARGUMENTS).code == 0
    original = Path("out/figures/custom.png").read_bytes()
    exported = cli("export", "out", "../package")
    assert exported.code == 0, exported.err
    (project / "colors.py").write_text("COLOR = fail = 'blue'\n")
    assert "colors.py has changed" in cli("export", "out", "../other").err
    os.chdir("../package")
    shutil.rmtree(project)
    assert "figures/custom.pdf" in Path("README.md").read_text("utf-8")
    assert cli("run", "experiment=study.yaml", "n_jobs=1", "out=again").code == 0
    assert Path("again/figures/custom.png").read_bytes() == original


def test_rows_per_test_level(project):
    figure = {"draw": "sims/plots.py:draw_values", "metric": "rejects", "test_level": [0.1, 0.6]}
    settings = {"estimators": [f"{USER_PROJECTS / 'own.py'}:mean_test"], "replications": 12, "out": "out"}
    p_values = run_small_study(**settings, figures={"custom": figure}).replications.query(
        "metric == 'p_value'"
    )["value"]
    actual_rejects = pd.read_pickle("values.pickle").groupby("test_level")["value"].agg(list).to_dict()
    assert actual_rejects == {level: list(p_values < level) for level in (0.1, 0.6)}
    assert actual_rejects[0.1] != actual_rejects[0.6]
