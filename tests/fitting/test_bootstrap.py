import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.fitting.bootstrap import draw_circular_block_indices
from tests.fixtures.user_code import pca
from tests.samples import ESTIMATORS, draw_paper_sample
from tests.studies import get_metric_values, run_small_study

N_FACTORS = (3, 2)


def compute_projection(loadings):
    return loadings @ np.linalg.pinv(loadings)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_warm_start_matches_reference_bootstrap(name):
    X = draw_paper_sample("gaussian", phi=0.8, noise_scale=0.2).X
    model = ESTIMATORS[name](N_FACTORS).fit(X)
    intervals, deviations = m.loading_intervals(model, X, n_draws=10, block_length=5), []
    for seed in np.random.SeedSequence(0).spawn(10):
        refit = ESTIMATORS[name](N_FACTORS).fit(
            X[draw_circular_block_indices(np.random.default_rng(seed), 30, 5)]
        )
        deviations.append(compute_projection(refit.row_loadings_) @ model.row_loadings_ - model.row_loadings_)
    np.testing.assert_allclose(
        intervals.row_se, np.sqrt(np.mean(np.square(deviations), axis=0) * 30 / 25), rtol=0.03
    )
    np.testing.assert_allclose(
        (intervals.col_lower + intervals.col_upper) / 2, model.col_loadings_, atol=1e-12
    )


@pytest.mark.slow
def test_intervals_independent_of_interface():
    """A function, an estimator instance and `n_jobs=2` give the same intervals."""
    X = draw_paper_sample().X
    from_function = m.loading_intervals(pca, X, n_factors=N_FACTORS, n_draws=12, varimax=True)
    from_instance = m.loading_intervals(m.AlphaPCA(N_FACTORS), X, n_draws=12, varimax=True, n_jobs=2)
    np.testing.assert_allclose(from_function.row_upper, from_instance.row_upper, atol=1e-6)
    from_other_seed = m.loading_intervals(m.AlphaPCA(N_FACTORS), X, n_draws=12, varimax=True, random_state=1)
    assert not np.allclose(from_other_seed.row_se, from_instance.row_se)


def test_block_length_grows_with_dependence():
    samples = (draw_paper_sample("gaussian", T=400, phi=rho, psi=rho).X for rho in (0, 0.9))
    short_length, long_length = (
        m.loading_intervals(m.PE(N_FACTORS), X, n_draws=10).block_length for X in samples
    )
    assert short_length <= 4
    assert long_length >= 15


def test_sparse_row_warns():
    X = draw_paper_sample().X
    X[1:, 0] = np.nan
    with pytest.warns(UserWarning, match="could not be fitted"):
        m.loading_intervals(m.HuberPE(N_FACTORS).fit(X), X, n_draws=20)


@pytest.mark.parametrize(
    ("model", "period_count", "settings", "message"),
    [
        (m.PE(N_FACTORS), 10, {}, "at least 20 periods"),
        (m.PE(N_FACTORS), 30, {"level": 95}, "level"),
        (pca, 30, {}, "n_factors="),
        (m.PE(N_FACTORS).fit(draw_paper_sample(p=9).X), 30, {}, "X, which has shape"),
    ],
)
def test_invalid_arguments_rejected(model, period_count, settings, message):
    with pytest.raises(m.InputError, match=message):
        m.loading_intervals(model, draw_paper_sample().X[:period_count], **settings)


def fit_overconfident(X, n_factors):
    R, C = pca(X, n_factors)
    return R, C, np.full(R.shape, 1e-6), np.full(C.shape, 1e-6)


class WideIntervalPE(m.PE):
    def loading_intervals(self, X, level):
        bounds = {"row_lower": self.row_loadings_ - 5, "row_upper": self.row_loadings_ + 5}
        return bounds | {"col_lower": self.col_loadings_ - 5, "col_upper": self.col_loadings_ + 5}


def test_study_scores_intervals():
    """Both bootstrap intervals and those that a plug-in returns are scored."""
    metrics = [{"name": name, "draws": 30} for name in ("coverage", "interval_width")]
    result = run_small_study(
        dgp={"T": 60, "noise_scale": 0.5},
        estimators=["pe", fit_overconfident, WideIntervalPE],
        metrics=metrics,
        replications=8,
    )
    assert 0.9 < get_metric_values(result, "pe", "coverage").mean() < 0.99
    assert get_metric_values(result, "fit_overconfident", "coverage").max() < 0.05
    assert get_metric_values(result, "WideIntervalPE", "interval_width") == pytest.approx(10)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_plugin_standard_errors(working_directory):
    Path("se.R").write_text(
        "f <- function(X, k) { R <- diag(10)[, 1:3]; list(R = R, C = R, R_se = 0 * R + 1, C_se = 0 * R + 1) }"
    )
    result = run_small_study(estimators=["se.R:f"], metrics=["interval_width"], replications=1)
    assert get_metric_values(result, "f", "interval_width") == pytest.approx(2 * 1.959964 * np.sqrt(10))


@pytest.mark.slow
def test_fit_writes_rotated_intervals(cli):
    np.save("panel.npy", draw_paper_sample().X)
    arguments = "panel.npy --method pe --factors 3 2 --varimax --intervals --draws 20 --forecast 2 --out out"
    assert "20 resamples" in cli("fit", *arguments.split()).out
    bounds, loadings = pd.read_csv("out/row_intervals.csv"), pd.read_csv("out/row_loadings.csv", index_col=0)
    np.testing.assert_allclose(
        (bounds["lower"] + bounds["upper"]) / 2, loadings.to_numpy().ravel(), atol=1e-9
    )
    assert {"loading_intervals", "forecast"} < {path.stem for path in Path("out/figures").iterdir()}


def test_short_study_reports_no_coverage(cli):
    run = cli("run", "dgp.T=10", "estimators=[pe]", "selectors=[]", "metrics=[coverage]", "replications=2")
    assert "no coverage" in run.out
