import numpy as np
import pytest

from mfm_sim.fitting.forecast_combination import (
    Backtest,
    BacktestErrors,
    compute_band_multipliers,
    estimate_combination_weights,
    get_actual_values,
    make_backtest_task,
)
from mfm_sim.fitting.forecaster import BASELINE_FORECASTERS


def test_weights_approach_inverse_variances():
    """A candidate with far larger errors gets a weight of exactly 0."""
    errors = np.random.default_rng(0).standard_normal((3, 1, 200, 50))
    weights = estimate_combination_weights(errors * np.array([1, 2, 30])[:, None, None, None])
    np.testing.assert_allclose(weights, [0.8, 0.2, 0], atol=0.02)
    assert weights[2] == 0
    assert estimate_combination_weights(errors * np.nan) is None


def test_bands_scale_per_series():
    errors = np.random.default_rng(0).standard_normal((1, 500, 40)) * np.repeat([1, 3], 20)
    assert compute_band_multipliers(errors, 0.95).reshape(2, 20).mean(axis=1) == pytest.approx(
        [1.96, 5.88], rel=0.05
    )


def test_truncation_excludes_future_errors():
    truncated = BacktestErrors(np.ones((1, 2, 3, 1)), np.array([5, 6, 7])).truncate_at_origin(2)
    np.testing.assert_array_equal(truncated.errors[0, :, :, 0], [[1, 1], [1, np.nan]])


def test_interpolated_values_not_scored():
    values = np.arange(20.0).reshape(20, 1, 1)
    actual_values = get_actual_values(make_backtest_task(values, 1), values != 16)
    np.testing.assert_array_equal(actual_values.ravel(), [14, 15, np.nan, np.nan, 18, 19])


def test_backtest_ignores_later_periods():
    def run_backtest(values):
        backtest_task = make_backtest_task(values, 2)
        forecast_task = backtest_task._replace(n_train=60, origins=np.array([60]))
        past, future = (
            {name: baseline(task) for name, baseline in BASELINE_FORECASTERS.items()}
            for task in (backtest_task, forecast_task)
        )
        return Backtest(backtest_task, past, ~np.isnan(values), np.zeros((3, 2), bool)).combine_forecasts(
            future, 0.5
        )

    values = np.random.default_rng(0).standard_normal((60, 3, 2))
    first = run_backtest(values)
    values[53:] *= 3
    second = run_backtest(values)
    np.testing.assert_array_equal(
        first.backtest_forecasts[:, :12], second.backtest_forecasts[:, :12]
    )  # the origins 42 to 53
    np.testing.assert_array_equal(first.is_covered[:, :10], second.is_covered[:, :10])
