"""Baselines, tuned methods and oracles."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfm_sim import InputError, load_study, run_study

pytestmark = pytest.mark.usefixtures("no_figures")
SETTINGS = {"dgp": {"p": 8, "q": 8}, "selectors": [], "n_jobs": 1, "verify": False, "replications": 6}
ARGUMENTS = ["run", "-m", "dgp.p=8", "dgp.q=8", "selectors=[]", "n_jobs=1", "replications=6", "out=out"]


def return_truth(X, n_factors, true_R, true_C, true_F=None):
    return {"R": true_R, "C": true_C, "F": true_F}


class TruthEstimator:
    def __init__(self, n_factors, true_R=None):
        self.true_R = true_R

    def fit(self, X, true_C=None):
        self.row_loadings_, self.col_loadings_ = self.true_R, true_C
        return self


@pytest.mark.parametrize("oracle", [return_truth, TruthEstimator])
def test_oracle_marked_and_unranked(tmp_path, oracle):
    result = run_study(estimators=["pe", "mpca_f", oracle], baseline="pe", out=tmp_path, **SETTINGS)
    means = result.summary.set_index(["method", "metric"])["mean"][oracle.__name__]
    assert means[["row_distance", "col_distance"]].max() < 1e-6
    assert set(result.standings["method"]) == {"pe", "mpca_f"}
    table = (tmp_path / "tables/estimators.md").read_text("utf-8")
    (row,) = (line for line in table.splitlines() if line.startswith(f"| {oracle.__name__}\\*"))
    assert "**" not in row
    assert "An oracle" in table


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_oracle_receives_truth(cli):
    code = "truth <- function(X, k, true_R, true_C = NULL, true_F) list(R = true_R, C = true_C, F = true_F)"
    Path("truth.R").write_text(code, "utf-8")
    assert cli(*ARGUMENTS, "estimators=[pe,mpca_f]", "plugin=truth.R:truth").code == 0
    result = load_study("out")
    assert result.summary.query("method == 'truth' and metric == 'mse'")["mean"].item() < 1e-20
    assert "truth" not in set(result.leaderboard["method"])


def test_unknown_baseline_rejected():
    with pytest.raises(InputError, match=r"baseline.*mpca_f"):
        run_study(estimators=["pe", "mpca_f"], baseline="mpca", **SETTINGS)


def test_selector_baseline_ranks_selectors():
    result = run_study(**SETTINGS | {"selectors": ["mer_f", "iter_er"]}, r_max=4, baseline="mer_f")
    assert result.leaderboard.set_index("method").loc["iter_er", "rival"] == "mer_f"


def test_target_applies_to_difference():
    settings = SETTINGS | {
        "estimators": ["pe", {"name": "loose", "base": "pe", "tol": 0.001}],
        "target_se": 0.01,
        "max_replications": 40,
    }
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        paired = run_study(baseline="pe", **settings)
    with pytest.warns(RuntimeWarning, match="target_se"):
        unpaired = run_study(**settings)
    values = paired.replications.query("metric == 'row_distance'").pivot(
        index="replication", columns="method", values="value"
    )
    assert (values["loose"] - values["pe"]).sem() <= 0.01
    assert len(values) < unpaired.summary["n"].max()


def test_tuned_row_scored_on_other_half():
    errors = np.array([[1.0, 3.0] * 3, [3.0, 1.0] * 3])
    options = SETTINGS | {"grid": {"estimator.look_up_error.setting": [0, 1]}}
    first = run_study(estimators=["pe"], **SETTINGS)
    corners = [first.sample(first.summary["scenario"][0], index).X.flat[0] for index in range(6)]

    def look_up_error(X, n_factors, setting=0):
        return {"error": errors[setting, corners.index(X.flat[0]) if X.flat[0] in corners else 0]}

    result = run_study(estimators=[look_up_error], leaderboard="error", **options)
    assert result.leaderboard.set_index("method")["mean"].to_dict() == {
        "look_up_error(setting=0)": 2,
        "look_up_error(setting=1)": 2,
        "look_up_error(tuned)": 3,
    }


def test_sweep_leads_with_settings(cli):
    sweep = "estimator.alpha_pca.alpha=-1,0,1", "noise=gaussian,t3"
    output = cli(*ARGUMENTS, "estimators=[pe,alpha_pca]", "leaderboard=row_distance", *sweep).out
    assert output.splitlines()[2].startswith("row_distance of each setting")
    assert "For alpha_pca, use alpha=" in output
    rivals = pd.read_csv("out/leaderboard.csv").groupby("method")["rival"].agg(set)
    assert rivals.pop("pe") == {"alpha_pca(tuned)"}
    assert rivals.tolist() == [{"pe"}] * 4


def test_single_replication_not_tuned():
    grid = {"estimator.alpha_pca.alpha": [0, 1]}
    result = run_study(
        estimators=["pe", "alpha_pca"], grid=grid, baseline="pe", **SETTINGS | {"replications": 1}
    )
    assert len(result.standings) == 3
