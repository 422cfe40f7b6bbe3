import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.data.download import FACTORS_FILE, PORTFOLIOS_FILE
from mfm_sim.papers.fama_french import preprocess_without_look_ahead
from mfm_sim.papers.fama_french_report import align_published_loadings, read_published_table
from tests.reference import estimators as reference
from tests.samples import draw_paper_sample
from tests.studies import ROOT

REAL_DATA_DIRECTORY = ROOT.parent / "shared" / "data" / "fama_french"
STUDY_ARGS = ("run", "experiment=fama_french", "out=out")
SHORT_PERIOD_ARGS = (
    "data.start=2000-01",
    "data.end=2007-12",
    "rolling.windows=[2,4]",
    "rolling.first_year=2004",
)


@pytest.fixture
def net_returns(tmp_path):
    """Save synthetic 5 x 4 portfolios and a market factor in the download directory."""
    net = draw_paper_sample(p=5, q=4, T=96, p0=1).X.round(2)
    market = np.random.default_rng(0).normal(0, 4, 96).round(2)
    months = pd.period_range("2000-01", periods=96, freq="M").strftime("%Y%m")
    labels = [f"ME{i + 1} BM{j + 1}" for i, j in np.ndindex(5, 4)]
    frames = {
        PORTFOLIOS_FILE: pd.DataFrame(net.reshape(96, -1) + market[:, None], months, labels),
        FACTORS_FILE: pd.DataFrame({"Mkt-RF": market, "RF": 0.1}, months),
    }
    (tmp_path / "downloads").mkdir()
    for name, frame in frames.items():
        with zipfile.ZipFile(tmp_path / "downloads" / name, "w") as archive:
            archive.writestr("returns.csv", "Synthetic data.\n\n" + frame.to_csv(float_format="%.2f"))
    return net


def test_study_matches_direct_computation(cli, net_returns):
    result = cli(*STUDY_ARGS, *SHORT_PERIOD_ARGS)
    assert result.code == 0, result.err
    assert "nothing is compared" in result.out, result.err
    X = (net_returns - net_returns.mean(axis=0)) / net_returns.std(axis=0)
    yearly = pd.read_csv("out/tables/rolling_by_year.csv").query("variant == 'whole_period' and years == 2")
    for method, fit in (("pe", reference.pe), ("mpca_f", reference.mpca_f)):
        expected = [
            reference.errors(X[t : t + 12], X[t : t + 12], *fit(X[t - 24 : t], (1, 2)))
            for t in range(48, 96, 12)
        ]
        np.testing.assert_allclose(yearly[yearly["method"] == method][["mse", "opmax"]], expected, rtol=1e-5)
    errors = yearly.pivot(index="year", columns="method", values="mse")
    paired = pd.read_csv("out/tables/table5_differences.csv").query(
        "variant == 'whole_period' and years == 2 and method == 'pe' and metric == 'mse'"
    )
    assert paired["se"].item() == pytest.approx((errors["pe"] - errors["mpca_f"]).std() / 2)
    for name, source in (("table4", "loadings"), ("table5", "rolling"), ("factor_numbers", "factor_numbers")):
        assert list(pd.read_csv(f"out/tables/{name}.csv")) == list(read_published_table(source))
    assert (
        json.loads(Path("out/provenance.json").read_text())["inputs"]["portfolios"]["last_date"] == "2007-12"
    )
    Path("out/figures/figure3.pdf").unlink()
    assert cli("report", "out").code == 0
    assert Path("out/figures/figure3.pdf").exists()


@pytest.mark.parametrize(
    ("setting", "pattern"),
    [
        ("rolling.first_year=2001", r"rolling\.first_year .*from 2004"),
        ("rolling.windows=[30]", r"rolling\.windows .*30"),
        ("n_factors=[6,1]", "n_factors.*1 to 5"),
        ("preprocess.subtract=SMB", "SMB"),
        ("preprocess.scale=true", "'preprocess.scale'"),
        ("rolling.baseline=ihr", "rolling.baseline"),
        ("replications=5", "replications .*simulations"),
    ],
)
def test_invalid_settings_rejected(cli, net_returns, setting, pattern):
    exit_code, _, err = cli(*STUDY_ARGS, *SHORT_PERIOD_ARGS, setting)
    assert exit_code == 2
    assert re.search(pattern, err)
    assert not Path("out").exists()


def test_optional_data_skips_study(cli):
    exit_code, out, _ = cli(*STUDY_ARGS, "data.optional=true")
    assert (exit_code, out.count("\n")) == (0, 1)
    assert "mfm-sim download" in out


def test_preprocessing_without_look_ahead():
    values = draw_paper_sample().X
    values[:3, 0, 0] = values[18:22, 1, 1] = values[:25, 2, 2] = np.nan
    changed = values.copy()
    changed[22:] *= 9
    first, second = (preprocess_without_look_ahead(data, 20, True) for data in (values, changed))
    assert np.isfinite(first).all()
    assert np.array_equal(first[:22], second[:22])
    np.testing.assert_allclose(first[:20].mean(axis=0), 0, atol=1e-12)


def test_alignment_restores_order_and_signs():
    loadings = m.PE((3, 2)).fit(draw_paper_sample().X).row_loadings_
    np.testing.assert_array_equal(
        align_published_loadings(loadings, loadings[:, [2, 0, 1]] * [1, -1, -1]), loadings
    )


@pytest.mark.usefixtures("no_figures")
@pytest.mark.skipif(
    not REAL_DATA_DIRECTORY.is_dir(), reason="Kenneth French's files are not in ../shared/data/fama_french"
)
@pytest.mark.slow
def test_real_data_reproduces_paper(cli):
    files = (
        f"data.portfolios={REAL_DATA_DIRECTORY / '100_Portfolios_10x10.CSV'}",
        f"data.factors={REAL_DATA_DIRECTORY / 'F-F_Research_Data_Factors.CSV'}",
    )
    assert cli(*STUDY_ARGS, *files).code == 0
    assert pd.read_csv("out/tables/factor_numbers.csv").equals(read_published_table("factor_numbers"))
    merged = pd.read_csv("out/tables/table5.csv").merge(
        read_published_table("rolling"), on=["years", "method", "metric"]
    )
    assert len(merged) == 40
    assert (merged["mean_x"] - merged["mean_y"]).abs().max() <= 0.01
    loadings = pd.read_csv("out/comparison.csv").query("table == '4'")
    assert len(loadings) == 120
    assert loadings["difference"].abs().max() <= 1
