import numpy as np
import pytest

from mfm_sim.fitting.autoregression import MatrixAutoregression, SeriesAutoregression, select_ar_order
from tests.samples import draw_persistent_sample

N_FACTORS = (2, 3)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_order_selection_and_forecast_recursion(order):
    rng = np.random.default_rng(0)
    true_model = MatrixAutoregression(
        np.array([0.4 * np.eye(2)] * 2)[:order], np.array([np.eye(3)] * 2)[:order]
    )
    series = true_model.simulate_path(np.zeros((2, *N_FACTORS)), rng.standard_normal((300, *N_FACTORS)))
    assert select_ar_order(series, 4) == order
    reference = list(series[:250])
    for _ in range(3):
        reference.append(0.4 * sum(reference[len(reference) - order :], np.zeros(N_FACTORS)))
    np.testing.assert_allclose(
        true_model.forecast_from_origins(series, np.array([250]), 3)[:, 0], reference[250:]
    )


def test_series_autoregression_matches_regression():
    X = draw_persistent_sample().X
    X[7, 0, 0] = np.nan
    is_observed = ~np.isnan(X[1:, 0, 0] + X[:-1, 0, 0])
    model = SeriesAutoregression.from_series(X)
    assert np.polyfit(X[:-1, 0, 0][is_observed], X[1:, 0, 0][is_observed], 1) == pytest.approx(
        [model.slope[0, 0], model.intercept[0, 0]]
    )
