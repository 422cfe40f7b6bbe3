import numpy as np
import pytest

import mfm_sim as m
from mfm_sim.fitting.holdout import Split
from tests.samples import draw_persistent_sample

N_FACTORS = (2, 3)


def test_errors_average_scored_entries():
    test = np.array([[[3.0, -1.0, np.nan]], [[5.0, 5.0, 5.0]]])
    scored_mask = np.array([[[True, True, False]], [[False, False, False]]])
    errors = Split(test, test, scored_mask, (1, 1)).compute_errors(np.zeros_like(test))
    np.testing.assert_array_equal(errors["hidden_mse"], [5, np.nan])
    np.testing.assert_array_equal(errors["hidden_mae"], [2, np.nan])


def test_forecast_comparison_matches_reference():
    X = draw_persistent_sample(T=50).X
    table = m.fit_series(X, method="pe", n_factors=N_FACTORS, forecast=2).forecast_comparison
    for step in (1, 2):
        last_value_error = sum(((X[end + step - 1] - X[end - 1]) ** 2).sum() for end in range(35, 51 - step))
        mean_error = sum(
            ((X[end + step - 1] - X[:35].mean(axis=0)) ** 2).sum() for end in range(35, 51 - step)
        )
        assert table.loc[step, "last value"] == pytest.approx(np.sqrt(last_value_error / mean_error))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scores_scale_invariant(scale):
    X = draw_persistent_sample(T=50).X
    unscaled, scaled = (
        m.fit_series(data, method="pe", n_factors=N_FACTORS, forecast=2) for data in (X, scale * X)
    )
    assert scaled.hidden_error == pytest.approx(unscaled.hidden_error)
    np.testing.assert_allclose(scaled.forecast_comparison, unscaled.forecast_comparison, rtol=1e-6)
