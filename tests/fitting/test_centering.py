"""`fit_series` on series with levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfm_sim as m
from tests.studies import get_plugin_target

SAMPLE = m.GeneralModel(p=12, q=10, T=60, p0=2, q0=2).sample(np.random.default_rng(0), m.StudentT(df=3))
LEVELS = np.random.default_rng(1).normal(0, 30, (12, 10))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "pe"},
        {"method": "mpca_f", "intervals": True, "n_draws": 20},
        {"method": "pe", "n_factors": "cv", "r_max": 3},
        {"method": "huber_pe", "forecast": 2},
        {"method": get_plugin_target("pca"), "n_factors": (2, 2)},
    ],
    ids=str,
)
def test_invariance_to_levels(settings):
    unshifted, shifted = (m.fit_series(X, **settings) for X in (SAMPLE.X, SAMPLE.X + LEVELS))
    assert shifted.n_factors == (2, 2)
    assert m.subspace_distance(shifted.row_loadings.to_numpy(), SAMPLE.loadings[0]) < 0.2
    pd.testing.assert_frame_equal(shifted.row_loadings, unshifted.row_loadings, atol=1e-5)
    pd.testing.assert_frame_equal(shifted.row_intervals, unshifted.row_intervals, atol=1e-5)
    for name, column in [("common_components", "value"), ("levels", "level"), ("forecast", "value")]:
        if len(table := getattr(shifted, name)):
            difference = (table[column] - getattr(unshifted, name)[column]).to_numpy().reshape(-1, 12, 10)
            assert_allclose(difference - LEVELS, 0, atol=1e-3)
    assert pickle.loads(pickle.dumps(shifted)).levels.shape == (120, 2)


def test_level_robust_to_outlier():
    X = SAMPLE.X + LEVELS
    X[5, 0, 0] = 1e6
    assert abs(m.fit_series(X, method="mpca_f").levels["level"].iloc[0] - LEVELS[0, 0]) < 2


def test_no_center_flag(cli):
    np.save("X.npy", SAMPLE.X + LEVELS)
    assert (
        cli("fit", "X.npy", "--method", "pe", "--factors", "2", "2", "--no-center", "--out", "out").code == 0
    )
    loadings = pd.read_csv("out/row_loadings.csv", index_col=0).to_numpy()
    assert m.subspace_distance(loadings, m.PE((2, 2)).fit(SAMPLE.X + LEVELS).row_loadings_) < 1e-6


def test_adaptive_pe_omits_scale_warning():
    X = SAMPLE.X * np.geomspace(1, 1000, 12)[:, None]
    assert m.fit_series(X, method="adaptive_pe").alerts == []
    assert any("--standardize" in alert for alert in m.fit_series(X, method="pe").alerts)
