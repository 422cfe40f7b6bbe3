"""Extra named values returned by methods, models and metrics."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mfm_sim as m
from tests.studies import SMALL, count_computed_runs, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures", "working_directory")
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")

PYTHON_SOURCE = """
import numpy as np
from tests.fixtures.user_code import pca

def model(rng, noise, p, q, T, p0, q0):
    R, F, C = rng.normal(size=(p, p0)), rng.normal(size=(T, p0, q0)), rng.normal(size=(q, q0))
    X = R @ F @ C.T + noise.sample(rng, (T, p, q))
    X[1, 1, 1] = np.nan
    return {"X": X, "R": R, "F": F, "C": C, "break_at": 10}

def hypothesis_test(X, k):
    return {"p_value": abs(X[0, 0, 0]) % 1, "found_at": 13, "path": X[:, 0, 0], "call": "text", "mse": 1}

def halved(X, k):
    R, C = pca(X, k)
    return {"R": 5 * R, "C": C, "F": R.T @ X @ C / 10}

def wrong_shape(X, k): return dict(halved(X, k), F=np.ones((3, 3, len(X))))
def rows_only(X, k): return {"R": pca(X, k)[0], f"z_{1}": 2.0}

def returns_rarely(X, k): return {"always": 1} | ({"rare": 2} if X[0, 0, 0] > 6 else {})

class Tester:
    def fit(self, X): self.extras_ = {"found_at": 11, "p_value": 0.0}

def delay(sample, estimate): return estimate.extras["found_at"] - sample.extras["break_at"]
def several(sample, estimate): return {"steps": len(estimate.extras["path"]), "one": True}
def mistyped(sample, estimate): return estimate.extras["fund_at"]
def total(sample, estimate): return sum(estimate.n_factors)
total.applies_to = "selector"
"""
R_SOURCE = """
model <- function(p, q, T, p0, q0, size = 0.01) {
  R <- matrix(rnorm(p * p0), p); C <- rnorm(q); F <- matrix(rnorm(T * p0), T)
  X <- outer(F %*% t(R), C) + rnorm(T * p * q, sd = size)
  X[1] <- NA
  list(X = X, R = R, F = F, C = C, break_at = 7, kind = "mine")
}
halved <- function(X, k) {
  R <- svd(t(apply(X, 2, c)), nu = k[1])$u; C <- svd(t(apply(X, 3, c)), nu = k[2])$u
  F <- aperm(array(apply(X, 1, function(x) t(R) %*% x %*% C), c(k, dim(X)[1])), c(3, 1, 2))
  list(F = F / 2, R = R, C = C, found_at = 9L, call = quote(f), ok = TRUE, fit = list(1))
}
"""


@pytest.fixture(autouse=True)
def plugin_files(working_directory):
    Path("mine.py").write_text(PYTHON_SOURCE)
    Path("mine.R").write_text(R_SOURCE)


def get_metric_names(result, method):
    return set(result.summary.loc[result.summary["method"] == method, "metric"]) - {"seconds"}


def test_named_scalars_and_custom_metrics():
    """Returned scalars are stored, and a metric applies wherever its inputs exist."""
    names = {
        "estimators": ["hypothesis_test", "Tester", "rows_only"],
        "metrics": ["delay", "several", "total"],
    }
    settings = {key: [f"mine.py:{name}" for name in plugin_names] for key, plugin_names in names.items()}
    settings |= {"dgp.name": "mine.py:model", "selectors": ["mer_f"], "out": "out", "verify": False}
    result = run_small_study(**settings)
    assert get_metric_names(result, "hypothesis_test") == {
        "p_value",
        "rejects",
        "found_at",
        "delay",
        "steps",
        "one",
    }
    assert get_metric_names(result, "Tester") == {"p_value", "rejects", "found_at", "delay"}
    assert get_metric_names(result, "rows_only") == {"row_distance", "z_1"}
    assert (get_metric_values(result, "hypothesis_test", "delay") == 3).all()
    assert (get_metric_values(result, "hypothesis_test", "steps") == 20).all()
    ranks = get_metric_values(result, "mer_f", "rank_1") + get_metric_values(result, "mer_f", "rank_2")
    assert np.array_equal(get_metric_values(result, "mer_f", "total"), ranks)
    assert len(ranks) == 4
    report_html = Path("out/report.html").read_text()
    assert "call (it is of type str" in report_html
    assert "mse (another number" in report_html
    assert "missing value was imputed" in report_html
    high_level_result = run_small_study(**settings, test_level=0.5)
    p_values = get_metric_values(result, "hypothesis_test", "p_value")
    assert np.array_equal(get_metric_values(high_level_result, "hypothesis_test", "rejects"), p_values <= 0.5)
    assert 0 < (p_values <= 0.5).mean() < 1
    assert np.array_equal(
        get_metric_values(high_level_result, "hypothesis_test", "seconds"),
        get_metric_values(result, "hypothesis_test", "seconds"),
    )


def test_inapplicable_metric_warns():
    with pytest.warns(RuntimeWarning, match="mistyped .* 4 runs .*fund_at"):
        run_small_study(metrics=["mine.py:mistyped"])


@needs_r
def test_returned_factors_are_scored():
    """Factors of the wrong shape are ignored."""
    estimators = [
        "mine.py:halved",
        {"name": "in_r", "base": "mine.R:halved"},
        "mine.py:wrong_shape",
        "alpha_pca",
    ]
    result = run_small_study(
        estimators=[*estimators, "tests.fixtures.user_code.Shrunk"], replications=1, verify=False
    )
    for method, reference_method in (("halved", "Shrunk"), ("in_r", "Shrunk"), ("wrong_shape", "alpha_pca")):
        np.testing.assert_allclose(
            get_metric_values(result, method, "mse"), get_metric_values(result, reference_method, "mse")
        )
    assert {"found_at", "ok"} < get_metric_names(result, "in_r")


@needs_r
def test_model_written_in_r():
    settings = {
        "dgp": {"name": "mine.R:model", "p0": 2, "q0": 1},
        "estimators": ["huber_pe", "mine.py:Tester"],
    }
    result = run_small_study(**settings, metrics=["mine.py:delay", "relative_mse_missing"], verify=False)
    errors = get_metric_values(result, "huber_pe", "relative_mse_missing")
    assert len(set(errors)) == 4
    assert get_metric_values(result, "huber_pe").max() < 0.01
    assert (get_metric_values(result, "Tester", "delay") == 4).all()
    assert set(result.summary["noise"]) == {"own"}
    with pytest.raises(m.InputError, match="noise cannot be set"):
        run_small_study(**settings, noise="t3")


def test_optional_metrics_reuse_results(cli):
    arguments = ("run", *SMALL, "estimators=[pe]", "selectors=[]", "replications=2")
    assert "spectral" not in cli(*arguments).out
    finished = cli(*arguments, "metrics=[spectral_distance_2,relative_mse_all]")
    assert count_computed_runs(finished) == 0
    assert "spectral_distance_2" in finished.out
    assert "relative_mse_all" in finished.out


def test_leaderboard_accepts_returned_name():
    settings = {
        "estimators": ["mine.py:rows_only", "mine.py:hypothesis_test", "mine.py:Tester"],
        "replications": 1,
    }
    assert run_small_study(**settings, leaderboard="found_at", verify=False).standings["method"].tolist() == [
        "Tester",
        "hypothesis_test",
    ]
    with pytest.raises(m.InputError, match="did you mean z_1"):
        run_small_study(**settings, leaderboard="z_2")


@pytest.mark.parametrize("name", ["R", "F", "path"])
def test_nonscalar_leaderboard_rejected(name):
    with pytest.raises(m.InputError, match=f"unknown leaderboard '{name}'"):
        run_small_study(estimators=["mine.py:halved", "mine.py:hypothesis_test"], leaderboard=name, out="out")
    assert not Path("out").exists()


@pytest.mark.parametrize("timeout", [0, 60])
def test_layout_accepts_rare_metric(monkeypatch, capsys, timeout):
    monkeypatch.setattr("mfm_sim.runner.preflight._PREFLIGHT_TIMEOUT_SECONDS", timeout)
    result = run_small_study(
        estimators=["mine.py:returns_rarely"],
        replications=30,
        tables={"t": {"metrics": ["rare"]}},
        verify=False,
    )
    rare = get_metric_values(result, "returns_rarely", "rare")
    assert np.isnan(rare[0])
    assert np.nanmax(rare) == 2
    assert ("No run has given rare so far" in capsys.readouterr().err) == (timeout == 0)


@pytest.mark.parametrize("plugin", ["mer_f", "tests.fixtures.user_code.always_three"])
def test_selector_as_plugin_rejected(plugin):
    with pytest.raises(m.InputError, match=r"is a selector.*selectors="):
        run_small_study(plugin=plugin)
