"""The effect of an edit, against the previous study of a directory."""

from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from mfm_sim import load_study

pytestmark = pytest.mark.usefixtures("no_figures")
METHOD = """
import numpy as np

def fit_clipped(X, n_factors, quantile=0.99):
    bound = np.quantile(np.abs(X), quantile)
    Y = np.clip(X, -bound, bound)
    vectors = [np.linalg.eigh((Z @ Z.mT).sum(axis=0)).eigenvectors for Z in (Y, Y.mT)]
    return {"R": vectors[0][:, -n_factors[0]:], "C": vectors[1][:, -n_factors[1]:], "bound": bound}
"""
MODEL = """
def draw_data(rng, noise, p, q, T, p0, q0):
    R, F, C = (rng.normal(size=size) for size in [(p, p0), (T, p0, q0), (q, q0)])
    return {"X": R @ F @ C.T + 1 * noise.sample(rng, (T, p, q)), "R": R, "F": F, "C": C}

def compute_size(sample, estimate):
    return abs(estimate.factors).mean()
"""


@pytest.fixture
def run(cli):
    Path("method.py").write_text(METHOD, "utf-8")
    Path("model.py").write_text(MODEL, "utf-8")

    def run_benchmark(*overrides, plugin="method.py:fit_clipped"):
        settings = "dgp.p=8 dgp.q=8 estimators=[pe] selectors=[] replications=8 n_jobs=1 verify=false out=out"
        result = cli("run", "-m", *settings.split(), f"plugin={plugin}", *overrides)
        assert result.code in (0, 3), result.err
        return result.out

    return run_benchmark


def edit_file(name, old, new):
    text = Path(name).read_text("utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), "utf-8")


def get_distances(study):
    values = load_study("out", study).replications
    return values.query("method == 'fit_clipped' and metric == 'row_distance'")["value"].to_numpy()


def test_edit_reports_paired_interval(run):
    assert "against study" not in run()
    assert load_study("out").changes.empty
    edit_file("method.py", "-bound, bound", "0, bound / 50")
    assert "better in 0, tied in 0 and worse in 1 of 1 scenario" in run()
    changes = pd.read_csv("out/changes.csv").set_index("metric")
    interval = stats.ttest_rel(get_distances(2), get_distances(1)).confidence_interval()
    assert changes.loc["row_distance", ["ci_low", "ci_high"]].tolist() == pytest.approx([*interval])
    assert set(changes["method"]) == {"fit_clipped"}
    assert changes.loc[["row_distance", "bound", "seconds"], "outcome"].tolist() == ["loss", "tie", "tie"]
    assert "previous mean" in Path("out/report.html").read_text("utf-8")
    assert "against study" not in run()
    assert len(load_study("out").changes) == len(changes)


@pytest.mark.parametrize("addition", ["# a comment", "UNUSED = 1"])
def test_neutral_edit_says_so(run, addition):
    run()
    edit_file("method.py", "as np\n", f"as np\n{addition}\n")
    assert "changes no number" in run()


def test_failing_edit_is_loss(run):
    run()
    edit_file("method.py", "    Y =", "    assert X.flat[0] > 0\n    Y =")
    assert "without a value, against 0" in run()
    assert load_study("out").changes.query("metric == 'row_distance'")["outcome"].tolist() == ["loss"]


@pytest.mark.parametrize("model_edit", [("1 * noise", "2 * noise"), ('"R": R,', '"R": R[::-1],')])
def test_changed_model_not_compared(run, model_edit):
    run("dgp=model.py:draw_data")
    edit_file("model.py", *model_edit)
    assert "since the model changed" in run("dgp=model.py:draw_data", "estimator.fit_clipped.quantile=0.5")
    assert load_study("out").changes.query("metric == 'row_distance'").empty


def test_other_scenario_not_compared(run):
    run()
    assert "no comparison" in run("seed=1", "estimator.fit_clipped.quantile=0.5")
    assert not Path("out/changes.csv").exists()


def test_shared_file_still_compared(run):
    Path("all.py").write_text(METHOD + MODEL, "utf-8")
    overrides = "dgp=all.py:draw_data", "metrics=[all.py:compute_size]"
    run(*overrides, plugin="all.py:fit_clipped")
    edit_file("all.py", "0.99", "0.5")
    run(*overrides, plugin="all.py:fit_clipped")
    assert {"row_distance", "compute_size"} <= set(load_study("out").changes["metric"])
    edit_file("all.py", "0.5", "0.6")
    edit_file("all.py", ".mean()", ".max()")
    run(*overrides, plugin="all.py:fit_clipped")
    assert {"row_distance", "compute_size"} & set(load_study("out").changes["metric"]) == {"row_distance"}


def test_new_metric_reports_no_change(run):
    run()
    assert "study 1" not in run("metrics=[model.py:compute_size]", "replications=10")


def test_report_against_stored_study(run, cli):
    for quantile in (0.99, 0.5, 0.6):
        run(f"estimator.fit_clipped.quantile={quantile}")
    assert "fit_clipped.quantile from 0.5 to 0.6" in cli("report", "out", "--list").out
    assert "against study 1" in cli("report", "out", "--against", 1).out
    previous_means = pd.read_csv("out/changes.csv").set_index("metric")["previous_mean"]
    assert previous_means["row_distance"] == pytest.approx(get_distances(1).mean())
    for number in (3, 4):
        result = cli("report", "out", "--against", number)
        assert result.code == 2
        assert "--against" in result.err


def test_swept_edit_prints_one_line(run):
    run("estimator.fit_clipped.quantile=0.5,0.9")
    edit_file("method.py", "-bound, bound", "0, bound")
    output = run("estimator.fit_clipped.quantile=0.5,0.9")
    assert output.count("against study 1") == 1
    assert "fit_clipped(tuned) against study 1" in output
    assert load_study("out").changes["method"].nunique() == 3
