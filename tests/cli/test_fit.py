import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from tests.samples import ESTIMATORS, draw_paper_sample
from tests.studies import get_plugin_target


@pytest.fixture
def sample(tmp_path):
    sample = draw_paper_sample("gaussian", p=9, q=8, T=72, p0=2, noise_scale=0.05, phi=0.7)
    columns = [f"S{i + 1}.BE{j + 1}" for i, j in np.ndindex(9, 8)]
    frame = pd.DataFrame(
        sample.X.reshape(72, -1), pd.period_range("2001-01", periods=72, freq="M", name="date"), columns
    )
    frame.to_csv(tmp_path / "clean.csv")
    frame.iloc[5, 7] = np.nan
    frame.to_csv(tmp_path / "missing.csv")
    return sample


def test_default_fit_writes_consistent_files(cli, sample):
    code, out, _ = cli("fit", "missing.csv", "--out", "out", "--varimax", "--standardize", "--factors", 2, 2)
    assert code == 0
    for text in (
        "72 observations of 9 x 8",
        "2001-01 to 2006-12",
        "1 missing value",
        "(2, 2)",
        "adaptive_pe",
    ):
        assert text in out
    R, C, F = (
        pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("row_loadings", "col_loadings", "factors")
    )
    common, scaling = m.read_series("out/common_components.csv"), pd.read_csv("out/scaling.csv")
    assert (R.index[0], C.index[-1], F.index[0]) == ("S1", "BE8", "2001-01")
    level = pd.read_csv("out/levels.csv")["level"].to_numpy().reshape(9, 8)
    np.testing.assert_allclose(
        level + R.to_numpy() @ F.to_numpy().reshape(72, 2, 2) @ C.to_numpy().T, common.values, atol=1e-9
    )
    restored = common.values.reshape(72, -1) * scaling["sd"].to_numpy() + scaling["mean"].to_numpy()
    assert np.corrcoef(restored.ravel(), sample.X.ravel())[0, 1] > 0.9
    assert {path.stem for path in Path("out/figures").glob("*.png")} == {
        "loadings",
        "factors",
        "explained",
        "eigenvalue_ratios",
    }


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("method", [*ESTIMATORS, get_plugin_target("pca")])
def test_json_output_per_estimator(cli, sample, method):
    code, out, err = cli("fit", "clean.csv", "--method", method, "--factors", 2, 2, "--json")
    output = json.loads(out)
    assert (code, output["shape"], output["n_missing"], output["n_factors"]) == (
        0,
        [72, 9, 8],
        0,
        [2, 2],
    )
    assert re.search("--no-center keeps the data|passed to the method unchanged", err)
    R = np.array(output["row_loadings"])
    np.testing.assert_allclose(R.T @ R, 9 * np.eye(2), atol=1e-9)
    assert m.subspace_distance(R, sample.row_loadings) < 0.15


@pytest.mark.usefixtures("no_figures")
def test_options_reach_data_and_estimator(cli, sample):
    options = [
        "--method",
        "pe",
        "--set",
        "max_iter=1",
        "--center",
        "--end",
        "2004",
        "--factors",
        1,
        2,
        "--json",
    ]
    expected = m.PE((1, 2), max_iter=1).fit(sample.X[:48] - sample.X[:48].mean(axis=0))
    np.testing.assert_allclose(
        json.loads(cli("fit", "clean.csv", *options).out)["col_loadings"], expected.col_loadings_, atol=1e-9
    )
    assert "Interpolated 1 value" in cli("fit", "missing.csv", "--method", "pe", "--interpolate").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("missing.csv --method pe", "--interpolate"),
        ("clean.csv --factors 10 1", "p0 in --factors must be an integer from 1 to 9"),
        ("clean.csv --method pca", "unknown estimator 'pca'"),
        ("clean.csv --r-max 8", "r_max must be an integer from 1 to 7"),
        ("clean.csv --set clip=-1", "unknown key 'estimator.adaptive_pe.clip'"),
        ("clean.csv --method huber_pe --set clip=-1", "clip must be"),
        ("clean.csv --out clean.csv", "--out must be a writable directory"),
        ("factors.csv --out .", "overwrite factors.csv"),
        (f"clean.csv --method {get_plugin_target('pca')}", "give --factors"),
    ],
)
def test_invalid_arguments_rejected(cli, sample, arguments, message):
    Path("factors.csv").write_text(Path("clean.csv").read_text())
    code, out, err = cli("fit", *arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.usefixtures("no_figures")
def test_levels_and_units_handling(cli, sample):
    """Both are handled by default, and reported if that is disabled."""
    units = 1e4 ** (np.arange(8) % 2)
    np.save("units.npy", X := (sample.X + 50) * units)
    np.save("levels.npy", sample.X + 50)
    assert "--no-standardize keeps the units" in cli("fit", "units.npy", "--out", "out").out
    fitted = m.read_series("out/common_components.csv").values
    assert np.abs((fitted - X) / units).mean() < 0.2
    assert "Standardised" not in cli("fit", "units.npy", "--no-standardize", "--factors", 2, 2).out
    assert "--standardize" in cli("fit", "units.npy", "--method", "pe").out
    assert "robust mean" in cli("fit", "levels.npy", "--method", "pe").out
    assert "levels make up" in cli("fit", "levels.npy", "--method", "pe", "--no-center").out


@pytest.mark.usefixtures("no_figures")
def test_noise_fit_warning_first(cli):
    np.save("noise.npy", np.random.default_rng(0).standard_normal((80, 9, 8)))
    assert cli("fit", "noise.npy").out.startswith("This fit explains almost nothing")
