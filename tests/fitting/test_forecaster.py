import numpy as np

import mfm_sim as m
from tests.samples import draw_persistent_sample

N_FACTORS = (2, 3)


def test_one_step_error_near_oracle():
    forecast_error = oracle_error = 0
    for seed in range(30):
        X, R, F, C = draw_persistent_sample(seed)
        forecast_error += ((m.forecast(m.PE(N_FACTORS), X[:200])[0] - X[200]) ** 2).sum()
        oracle_error += ((0.8 * R @ F[199] @ C.T - X[200]) ** 2).sum()
    assert forecast_error < 1.1 * oracle_error


def test_residual_ar_reduces_error():
    """The noise is persistent, with psi=0.9."""
    X = draw_persistent_sample(psi=0.9, noise_scale=3).X
    factor_only_error, residual_ar_error = (
        np.abs(m.forecast(m.PE(N_FACTORS), X[:200], residual_ar=residual_ar)[0] - X[200]).mean()
        for residual_ar in (False, True)
    )
    assert residual_ar_error < 0.8 * factor_only_error


def test_forecast_includes_levels():
    """The estimator itself fits no levels."""
    X, level = draw_persistent_sample().X, 100 * np.random.default_rng(0).standard_normal((16, 14))
    model = m.AlphaPCA(N_FACTORS, alpha=-1)
    np.testing.assert_allclose(m.forecast(model, X + level) - level, m.forecast(model, X), atol=0.4)
