"""A method is identified by its code, its settings and its rank selector."""

import pandas as pd
import pytest

from mfm_sim import InputError, run_study
from tests.studies import USER_PROJECTS, count_computed_runs, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
SELECTORS = [f"{USER_PROJECTS / name}:rule" for name in ("old.py", "new.py")]


def test_duplicate_selector_names_rejected(tmp_path):
    """Two rank selectors may share a name only if their estimators have distinct names."""
    with pytest.raises(InputError, match=r"different selectors.*rule"):
        run_small_study(grid={"estimator.pe.n_factors": SELECTORS})
    with pytest.raises(InputError, match=r"different selectors.*rule"):
        run_small_study(grid={"seed,estimator.pe.n_factors": [[0, SELECTORS[0]], [1, SELECTORS[1]]]})
    estimators = [
        {"name": name, "base": "pe", "n_factors": rule} for name, rule in zip("ab", SELECTORS, strict=True)
    ]
    result = run_small_study(estimators=estimators, out=tmp_path)
    assert [get_metric_values(result, name, "rank_1")[0] for name in "ab"] == [1, 3]
    assert (
        "b was given the number of factors that new.py:rule chose" in (tmp_path / "report.html").read_text()
    )


def test_edit_invalidates_same_name_estimator(cli, tmp_path):
    """The estimator has the same name as its rank selector."""
    command = "run", "estimators=[fit.py:rule]", f"+estimator.rule.n_factors={SELECTORS[0]}", "selectors=[]"
    for version in (1, 2):
        (tmp_path / "fit.py").write_text(f"def rule(X, n_factors):\n    return {{'version': {version}}}\n")
        assert count_computed_runs(cli(*command, "replications=2", "n_jobs=1", "verify=false")) == 2


def test_cv_ranks_match_selector():
    estimators = [{"name": "chosen", "base": "pe", "n_factors": "cv"}]
    result = run_small_study(estimators=estimators, selectors=["cv"], r_max=2, selector={"cv": {"folds": 2}})
    for metric in ("rank_1", "rank_2"):
        assert list(get_metric_values(result, "chosen", metric)) == list(
            get_metric_values(result, "cv", metric)
        )
        assert max(get_metric_values(result, "chosen", metric)) == 2
    with pytest.raises(InputError, match=r"selector\.cv"):
        run_small_study(estimators=estimators, selector={"cv": {"folds": 1}})


def test_cv_time_included(monkeypatch):
    monkeypatch.setattr("mfm_sim.adapters.selector.call_with_timing", lambda *_: ((1, 1), 1000.0))
    assert (
        min(get_metric_values(run_small_study(estimator={"pe": {"n_factors": "cv"}}), "pe", "seconds")) > 1000
    )


def test_default_r_max_shares_label():
    """The default `r_max` is reduced for small data without creating a second method label."""
    result = run_study(
        grid={"dgp.p": [5, 12], "estimator.pe.n_factors": ["cv", "auto", None]},
        dgp={"q": 10, "T": 12},
        estimators=["pe"],
        selectors=[],
        leaderboard="mse",
        replications=2,
        n_jobs=1,
    )
    assert set(result.standings["method"]) == {
        f"pe(n_factors={setting})" for setting in ("cv", "auto", "true")
    } | {"pe(tuned)"}


def test_true_ranks_shown_in_label():
    grid = {"estimator.pe.n_factors": [None, "mer_f"]}
    assert set(run_small_study(grid=grid).summary["method"]) == {"pe(n_factors=true)", "pe(n_factors=mer_f)"}


def test_interpolated_setting_shares_label(cli, tmp_path):
    """A setting interpolated from the scenario creates no second method in tables and rankings."""
    layout = "+tables.ratios={metrics:[mse],relative_to:pe,cell:mean}"
    command_result = cli(
        "run", f"experiment={USER_PROJECTS / 'follows_scenario.yaml'}", layout, "n_jobs=1", "out=out"
    )
    assert "pe ranks 1 of 2" in command_result.out
    assert set(pd.read_csv(tmp_path / "out/leaderboard.csv")["method"]) == {"pe", "mpca_f"}
    for name in ("summary.csv", "replications.csv"):
        labels = set(pd.read_csv(tmp_path / "out" / name)["method"])
        assert labels == {"pe(max_iter=20)", "pe(max_iter=40)", "mpca_f"}
    lines = (tmp_path / "out/tables/ratios.md").read_text().splitlines()
    header, _, *rows = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines if "|" in line)
    assert header == ["T", "pe", "mpca_f"]
    assert [row[:2] for row in rows] == [["20", "1.0000"], ["40", "1.0000"]]


def test_linked_setting_gets_column(cli, tmp_path):
    (tmp_path / "joined.yaml").write_text(
        "estimators: [pe, 2d2_pca]\nselectors: []\ngrid:\n  dgp.T,estimator.pe.max_iter: [[20, 1], [30, 2]]\n"
    )
    cli("run", "experiment=joined.yaml", "replications=2", "n_jobs=1", "out=out")
    lines = (tmp_path / "out/tables/mse.md").read_text().splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line)
    assert header == ["T", "max_iter", "pe", "2d2_pca"]
    assert [row[:2] for row in rows] == [["20", "1"], ["30", "2"]]
