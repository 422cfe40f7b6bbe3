from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfm_sim.data import preprocessing
from mfm_sim.estimators._masking import predict_common_components
from mfm_sim.fitting.validation import HeldOutPeriods
from tests.samples import draw_paper_sample, draw_persistent_sample
from tests.studies import count_computed_runs, get_plugin_target, load_replications

pytestmark = pytest.mark.usefixtures("no_figures")
VALIDATE_ARGUMENTS = ("run", "experiment=validate", "data.file=panel.npy", "n_jobs=1", "out=out")


@pytest.fixture
def panel(cli):
    X = draw_paper_sample("gaussian", p=9, q=8, T=40, p0=2, noise_scale=0.2).X + 10 * np.arange(8)
    X[3, 2, 1] = np.nan
    np.save("panel.npy", X)
    return X


def test_training_ignores_held_out_periods(panel):
    """Neither the preprocessing nor the selected ranks depend on held-out periods."""
    perturbed = panel.copy()
    perturbed[:8] = 1e4 * np.random.default_rng(0).standard_normal((8, 9, 8))
    original_result, perturbed_result = (
        HeldOutPeriods(X, standardize=True).split(0, np.random.default_rng(0)) for X in (panel, perturbed)
    )
    np.testing.assert_array_equal(original_result.X, perturbed_result.X)
    assert original_result.n_factors == perturbed_result.n_factors == (2, 2)


def test_full_rank_has_no_advantage(panel):
    split = HeldOutPeriods(panel, n_factors=(9, 8)).split(0, np.random.default_rng(0))
    full_rank_errors, zero_prediction_errors = (
        split.compute_errors(split.predict_from_loadings(np.eye(9), np.eye(8))),
        split.compute_errors(np.zeros_like(split.test)),
    )
    np.testing.assert_allclose(
        full_rank_errors["hidden_mse"], zero_prediction_errors["hidden_mse"], rtol=1e-6
    )


def test_plugin_ranked_with_baselines(cli, panel):
    """Stored results are reused until the data file changes."""
    arguments = (
        *VALIDATE_ARGUMENTS,
        "estimators=[pe]",
        f"plugin={get_plugin_target('pca')}",
        "n_factors=[2,2]",
    )
    assert count_computed_runs(cli(*arguments)) == 20
    means = (
        load_replications("out")
        .query("metric == 'hidden_mse'")
        .groupby("method")["value"]
        .agg(["mean", "size"])
    )
    assert set(means.index) == {"pe", "pca", "series_mean", "vector_pca"}
    assert set(means["size"]) == {40}
    assert means.loc["pe", "mean"] < means.loc["vector_pca", "mean"] < means.loc["series_mean", "mean"]
    assert count_computed_runs(cli(*arguments)) == 0
    np.save("panel.npy", panel[::-1])
    assert count_computed_runs(cli(*arguments)) == 20


def test_mask_robust_to_rounding(cli, panel, monkeypatch):
    """A last-bit difference in the logarithm does not change the held-out entries."""
    np.save("panel.npy", np.exp(panel / 10))
    arguments = (*VALIDATE_ARGUMENTS, "estimators=[pe]", "n_factors=[2,2]", "data.transform=log")
    cli(*arguments)
    original_errors = load_replications("out").query("metric == 'hidden_mse'")["value"]
    original_apply_transforms = preprocessing.apply_transforms

    def apply_with_rounding_error(*args):
        series = original_apply_transforms(*args)
        return replace(series, values=np.nextafter(series.values, np.inf))

    monkeypatch.setattr(preprocessing, "apply_transforms", apply_with_rounding_error)
    assert count_computed_runs(cli(*arguments)) == 15
    np.testing.assert_allclose(
        load_replications("out").query("metric == 'hidden_mse'")["value"], original_errors, rtol=1e-6
    )


def test_outlier_period_flags_fragile_ranking(cli, panel):
    arguments = (*VALIDATE_ARGUMENTS, "estimators=[pe]", "n_factors=[2,2]")
    assert "fragile" not in cli(*arguments)[1]
    panel[5] += 100 * np.random.default_rng(0).standard_normal(panel[5].shape)
    np.save("panel.npy", panel)
    assert "fragile" in cli(*arguments)[1]


def test_calibrated_model_shape_and_notice(cli, panel):
    settings = (
        "dgp=calibrated dgp.file=panel.npy dgp.T=90 estimators=[adaptive_pe] selectors=[] replications=2"
    )
    code, out, _ = cli("run", *settings.split(), "n_jobs=1", "out=out")
    assert code == 0
    assert "p=9 q=8 T=90" in out
    assert "favours the method" in out
    assert pd.read_csv(Path("out/replications.csv")).query("metric == 'row_distance'")["value"].max() < 0.1


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.file=null", "set data.file"),
        ("data.file=absent.csv", "absent.csv"),
        ("data.transfrom=log", "data.transform"),
        ("validate.hidden=0.9", "validate.hidden"),
        ("n_factors=[10,1]", "p0 in n_factors"),
        ("selectors=[mer_f]", "selectors belongs to simulations"),
    ],
)
def test_invalid_settings_rejected(cli, panel, setting, message):
    code, _, err = cli(*VALIDATE_ARGUMENTS, setting)
    assert code == 2
    assert message in err


def test_forecast_ignores_later_periods():
    X, R, _, C = draw_persistent_sample(T=100)
    perturbed = X.copy()
    perturbed[53:] += 1e3
    splits = (
        HeldOutPeriods(data, n_factors=(2, 3), horizon=2).split(0, np.random.default_rng(0))
        for data in (X, perturbed)
    )
    original_result, perturbed_result = (split.predict_from_loadings(R, C) for split in splits)
    np.testing.assert_allclose(original_result[:5], perturbed_result[:5])
    assert not np.allclose(original_result[5], perturbed_result[5])


def test_validation_ranks_by_forecast_error(cli):
    np.save("panel.npy", draw_persistent_sample().X)
    settings = (
        "experiment=validate data.file=panel.npy leaderboard=forecast_mse estimators=[pe] n_factors=[2,3]"
    )
    assert cli("run", *settings.split(), "n_jobs=1", "out=out").code == 0
    means = load_replications("out").query("metric == 'forecast_mse'").groupby("method")["value"].mean()
    assert means["pe"] < means["series_ar"] < means["last_value"] < means["series_mean"]


def test_regularized_prediction_matches_ridge():
    """The prediction stays bounded for an ill-conditioned design."""
    rng = np.random.default_rng(0)
    row, col = np.linalg.qr(np.array([[1, 0], [1e-4, 1], [0, 1], [0, 1.0]]))[0], np.ones((1, 1))
    observed = rng.normal(size=(5, 4, 1))
    observed[:, 0] = np.nan
    assert np.abs(predict_common_components(observed, row, col)).max() > 1000
    assert np.abs(predict_common_components(observed, row, col, regularize=True)).max() < 3
    design, y = row[1:], observed[0, 1:, 0]
    noise = (np.linalg.lstsq(design, y)[1][0] + y @ y / 3) / 2
    penalty = noise / (y @ y / (design**2).sum())
    expected = row @ np.linalg.solve(design.T @ design + penalty * np.eye(2), design.T @ y)
    np.testing.assert_allclose(
        predict_common_components(observed, row, col, regularize=True)[0, :, 0], expected, rtol=0.05
    )


def test_custom_transform_used_for_prediction(cli, panel):
    """This applies to estimators that support missing values."""
    Path("custom.py").write_text(
        "import numpy as np\nfrom mfm_sim import HuberPE\n"
        "class Zero(HuberPE):\n    def transform(self, X): return 0 * super().transform(X)"
    )
    cli(*VALIDATE_ARGUMENTS, "estimators=[custom.py:Zero,huber_pe]", "n_factors=[2,2]", "verify=false")
    means = load_replications("out").query("metric == 'hidden_mse'").groupby("method")["value"].mean()
    assert means["Zero"] == pytest.approx(means["series_mean"])
    assert means["huber_pe"] < means["Zero"] / 2


def test_ranking_uses_median_ratio(cli, panel):
    for name, noise in (("b", 1), ("c", 30)):
        np.save(f"{name}.npy", panel + noise * np.random.default_rng(0).normal(size=panel.shape))
    cli(*VALIDATE_ARGUMENTS, "-m", "data.file=panel.npy,b.npy,c.npy", "estimators=[pe]", "n_factors=[2,2]")
    median_ratios = pd.read_csv("out/leaderboard.csv").groupby("method")["ratio_to_best"].median()
    reported_ratios = pd.read_csv("out/tables/leaderboard.csv").set_index("method")["mean_ratio"]
    assert reported_ratios.to_dict() == pytest.approx(median_ratios.to_dict())
