"""A plug-in's declared tags are respected, and its return values are used or reported as ignored."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from mfm_sim import InputError, run_study
from tests.studies import FEATURE_COMBINATIONS, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
PLUGIN_SOURCE = """
import warnings
import numpy as np
from own import cp_model

def monitor(X, n_factors, window=5): return {"alarm_at": 3, "first_mean": np.abs(X[:window].mean(0)).max()}
def declared(X, n_factors, window=5): return monitor(X, n_factors, window)
def windowless(X, n_factors): return {"alarm_at": 3}
declared.sees_only_past = windowless.sees_only_past = True
def own_delay(X, n_factors): return {"delay": 1.0}
def longer_delay(X, n_factors): return {"delay": 2.0}
def every_alarm(X, n_factors): return {"alarm_at": np.arange(3), "size": 1.5}
def select_zero_rows(X, r_max): return (0, 2)
def dividing_test(X, n_factors): return {"p_value": 1 / min(n_factors) / 100}
def declared_test(X, n_factors): return {"p_value": 0.01}
def declared_fit(X, n_factors): return [np.eye(10, k) / k for k in n_factors]
declared_test.allows_zero_factors = declared_fit.allows_zero_factors = False
def numbered_errors(X, n_factors): raise ValueError(X[0, 0, 0])
def last_columns(X, n_factors): return [np.eye(10)[:, -k:] for k in n_factors]
def two_arrays(X, n_factors): return {"read": np.ones(3), "unread": np.ones(3)}
def reader(sample, estimate): return estimate.extras["read"].sum()
def two_errors(X, n_factors): raise (np.linalg.LinAlgError("singular") if X[0, 0, 0] > 0 else KeyError("k"))
def warning_model(rng, noise, p, q, T, p0, q0):
    warnings.warn("a root is near one")
    X, R, F, C = cp_model(rng, noise, p, q, T, p0, q0)
    return {"X": X, "R": R, "F": F, "C": C, "truth": np.hstack([R, C, np.resize(F, (10, 6))])}
def oracle(X, n_factors, truth):
    return {"R": truth[:, :3], "C": truth[:, 3:6], "F": truth[:, 6:].reshape(20, 3)}
"""


@pytest.fixture(autouse=True)
def plugin_files(working_directory):
    shutil.copytree(FEATURE_COMBINATIONS, working_directory, dirs_exist_ok=True)
    Path("mine.py").write_text(PLUGIN_SOURCE)


def run_plugins(*names, **settings):
    return run_small_study(estimators=[f"mine.py:{name}" for name in names], verify=False, **settings)


def read_report():
    return Path("out/report.html").read_text("utf-8")


def test_selector_receives_centered_data():
    result = run_study("centred_chooser.yaml", replications=3, n_jobs=1)
    assert get_metric_values(result, "feasible", "exact").all()
    assert get_metric_values(result, "stp2", "exact").all()


def test_monitor_centered_by_first_window():
    with pytest.warns(RuntimeWarning, match="monitor raises alarms, but its data were centred"):
        result = run_plugins("monitor", "declared", center="mean")
    assert (
        get_metric_values(result, "declared", "first_mean").max()
        < 1e-12
        < get_metric_values(result, "monitor", "first_mean").min()
    )
    with pytest.raises(InputError, match=r"windowless.*`window`"):
        run_plugins("windowless", center="mean")


def test_leaderboard_rejects_builtin_delay():
    """A delay that the user's method returns is accepted."""
    with pytest.raises(InputError, match="false alarm"):
        run_study("false_alarm_wins.yaml")
    assert run_plugins("longer_delay", "own_delay", leaderboard="delay").standings["method"][0] == "own_delay"


def test_alarm_array_warns():
    with pytest.warns(RuntimeWarning, match="alarm_at must be one number"):
        assert np.isnan(get_metric_values(run_plugins("every_alarm"), "every_alarm", "alarm")).all()


@needs_r
@pytest.mark.slow
def test_r_no_alarm_and_tags():
    result = run_study("no_alarm.yaml", replications=12, n_jobs=1, verify=False)
    alarm_rates = result.summary.query("metric == 'alarm'")
    assert list(alarm_rates["n"]) == [12] * 4
    assert alarm_rates["mean"].nunique() == 1
    assert 0 < alarm_rates["mean"].iloc[0] < 1
    Path("m.R").write_text(
        'f <- function(X, n_factors) list(alarm_at = 1)\nattr(f, "sees_only_past") <- TRUE\n'
    )
    with pytest.raises(InputError, match=r"n_factors.*after the break"):
        run_small_study(estimators=[{"base": "m.R:f", "n_factors": "stp2"}])


def test_zero_rank_failures_reported():
    estimator_settings = {
        name: {"n_factors": "mine.py:select_zero_rows"} for name in ("dividing_test", "last_columns")
    }
    with pytest.warns(RuntimeWarning, match="dividing_test failed in all 4 runs: ZeroDivisionError"):
        result = run_plugins(*estimator_settings, estimator=estimator_settings, out="out")
    assert [
        get_metric_values(result, "last_columns", name)[0] for name in ("rank_1", "rank_2", "row_distance")
    ] == [
        0,
        2,
        1,
    ]
    assert "set allows_zero_factors" in read_report()


def test_unsupported_zero_rank_scoring():
    """With allows_zero_factors=False, only a method that estimates loadings is scored as empty."""
    estimator_settings = {
        name: {"n_factors": "mine.py:select_zero_rows"} for name in ("declared_test", "declared_fit")
    }
    with pytest.warns(RuntimeWarning, match="declared_test failed in all 4 runs.*chose no factors"):
        result = run_plugins(*estimator_settings, estimator=estimator_settings)
    assert list(get_metric_values(result, "declared_fit")) == [1] * 4
    assert np.isnan(get_metric_values(result, "declared_test")).all()


@needs_r
def test_r_logical_alarm_values():
    """FALSE means no alarm, and TRUE is not a valid index."""
    functions = (
        f"{literal.lower()} <- function(X, k) list(alarm_at = {literal}, flag = {literal})"
        for literal in ("FALSE", "TRUE")
    )
    Path("m.R").write_text("\n".join(functions))
    with pytest.warns(RuntimeWarning, match="alarm_at must be one number"):
        result = run_small_study(estimators=["m.R:false", "m.R:true"], verify=False)
    assert list(get_metric_values(result, "false", "alarm")) == [0] * 4
    assert list(get_metric_values(result, "true", "flag")) == [1] * 4


def test_cp_factors_complex_loadings_warnings():
    """CP factors and complex loadings are scored, and every warning is recorded."""
    estimators = ["mine.py:oracle", "own.py:by_general_eig", "alpha_pca", "own.py:two_warnings"]
    result = run_small_study(
        dgp={"name": "mine.py:warning_model"}, estimators=estimators, verify=False, out="out"
    )
    assert get_metric_values(result, "oracle", "mse").max() < 1e-20
    np.testing.assert_allclose(
        get_metric_values(result, "by_general_eig"), get_metric_values(result, "alpha_pca"), 1e-6
    )
    assert result.warnings[["source", "warning", "runs"]].to_numpy().tolist() == [
        ["the model warning_model", "UserWarning: a root is near one", 4],
        ["two_warnings", "UserWarning: harmless notice", 4],
        ["two_warnings", "UserWarning: estimate is unreliable", 4],
    ]
    assert "estimate is unreliable" in read_report()
    assert result.warnings["replay"][1].endswith("two_warnings 0")


def test_only_unread_arrays_reported():
    run_plugins("two_arrays", metrics=["mine.py:reader"], out="out")
    assert "two_arrays returned: unread (not read by any metric" in read_report()


def test_errors_counted_by_type():
    with pytest.warns(RuntimeWarning) as caught:
        errors = run_plugins("two_errors", replications=8).failures["error"].value_counts()
    assert len(errors) == 2
    assert all(f"{count} with {error}" in str(caught[0].message) for error, count in errors.items())
    with pytest.warns(RuntimeWarning, match="4 with errors like ValueError"):
        run_plugins("numbered_errors")


def test_centering_causes_no_early_alarm():
    result = run_study("centred_monitor.yaml", replications=3, n_jobs=1)
    medians = result.summary.query("metric == 'alarm_at'").set_index("center")["median"]
    assert sorted(medians.index) == ["mean", "none"]
    assert medians.between(120, 135).all()


def test_zero_row_rank_passed_through():
    """The column rank is preserved, and a hypothesis test receives the zero rank."""
    result = run_study("zero_factors.yaml", n_jobs=1)
    has_factors = get_metric_values(result, "sometimes_zero", "rank_1") > 0
    assert 0 < has_factors.mean() < 1
    assert (get_metric_values(result, "fit", "rank_2") == 2).all()
    np.testing.assert_array_equal(get_metric_values(result, "test", "rejects"), has_factors)


def test_relative_rmse_includes_exact_runs():
    result = run_study("rmse_ratio.yaml", n_jobs=1, out="out")
    often, never = (get_metric_values(result, method, "error") for method in ("often_exact", "never_exact"))
    assert (often == 0).any()
    assert f"{np.sqrt(np.mean(never**2) / np.mean(often**2)):.4f}" in Path("out/tables/ratio.md").read_text()
