from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from tests.samples import compute_max_distance, get_loadings

R_RESULTS_DIRECTORY = Path(__file__).parents[1] / "fixtures/r_results"
K = (2, 3)


@pytest.mark.parametrize(
    ("method", "model", "tolerance"),
    [
        ("topup", m.AutoCov(K), 1e-6),
        ("topup_h2", m.AutoCov(K, 2), 1e-6),
        ("tipup", m.AutoCov(K, method="tipup"), 1e-6),
        ("tipup_h2", m.AutoCov(K, 2, method="tipup"), 1e-6),
        ("itopup_converged", m.AutoCov(K, iterate=True), 1e-5),
        ("itipup_converged", m.AutoCov(K, method="tipup", iterate=True), 1e-5),
        ("rtfa_ipe_converged", m.PE(K), 1e-5),
        ("rtfa_huber_converged", m.RMFA(K), 1e-5),
        ("hdmfa_rmfa", m.RMFA(K), 0.02),
    ],
)
def test_loadings_match_r_packages(method, model, tolerance):
    rows = pd.read_csv(R_RESULTS_DIRECTORY / "matrix_loadings.csv").query("method == @method")
    expected = [
        mode.pivot(index="index", columns="factor", values="value") for _, mode in rows.groupby("mode")
    ]
    assert (
        compute_max_distance(
            get_loadings(model.fit(m.read_series(R_RESULTS_DIRECTORY / "matrix_data.csv"))), expected
        )
        < tolerance
    )


def test_forecast_matches_tensorts():
    X = m.read_series(R_RESULTS_DIRECTORY / "mar_data.csv")
    rows = pd.read_csv(R_RESULTS_DIRECTORY / "mar_forecasts.csv").query("method == 'LSE'")
    expected = rows.sort_values(["horizon", "row", "column"])["value"].to_numpy().reshape(5, 3, 2)
    np.testing.assert_allclose(m.forecast(m.PE((3, 2)), X, 5, center=False), expected, atol=1e-5)
