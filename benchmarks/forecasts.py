"""The default forecast compared with two baselines, the last value and the mean.

For each forecast origin, `fit_series` is called on the periods before that origin.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.panels import load_real_panels
from benchmarks.timing import Row
from mfm_sim import Gaussian, PaperModel, fit_series
from mfm_sim.data.preprocessing import compute_mean_and_std, fill_forward
from mfm_sim.data.series import MatrixSeries

_TEST_FRACTION = 0.3
_MIN_LONG_PANEL_PERIODS = 25
_DEFAULT_ORIGIN_COUNT = 10
# These panels take 5 to 25 seconds per origin.
_ORIGIN_COUNT_OVERRIDES = {"taxi trips": 3, "macrohistory": 3, "life expectancy": 4, "air quality": 5}


class ForecastScore(NamedTuple):
    """Errors and interval coverage. Each series is scaled by its standard deviation over all periods."""

    rmse: float
    last_value_rmse: float
    mean_rmse: float
    coverage: float

    @property
    def ratio(self) -> float:
        return self.rmse / min(self.last_value_rmse, self.mean_rmse)


def _compute_forecast(series: MatrixSeries, origin: int, horizon: int) -> np.ndarray:
    """Return value, lower and upper, of shape (3, horizon, p, q); NaN where the fit dropped a series."""
    training = replace(series, values=series.values[:origin], times=series.times[:origin])
    table = fit_series(training, forecast=horizon).forecast
    index = pd.MultiIndex.from_product([table.index.unique("time"), series.row_labels, series.col_labels])
    return table.reindex(index).to_numpy().T.reshape(3, horizon, *series.shape[1:])


def score_forecasts(series: MatrixSeries, origins: np.ndarray, horizon: int) -> ForecastScore:
    std = compute_mean_and_std(series.values)[1]
    errors, is_covered = [], []
    for origin in origins:
        training, actual = series.values[:origin], series.values[origin : origin + horizon]
        value, lower, upper = _compute_forecast(series, origin, horizon)
        baselines = fill_forward(training)[-1], compute_mean_and_std(training)[0]
        score_mask = ~np.isnan(actual - baselines[0]) & (std > 0)
        errors.append([((actual - forecast) / std)[score_mask] for forecast in (value, *baselines)])
        is_covered.append(((lower <= actual) & (actual <= upper))[score_mask])
    return ForecastScore(*np.sqrt((np.hstack(errors) ** 2).mean(axis=1)), np.hstack(is_covered).mean())


def choose_origins(panel_name: str, period_count: int) -> tuple[np.ndarray, int]:
    """Return origins that are evenly spaced over the last periods, and the horizon."""
    horizon = 4 if period_count >= _MIN_LONG_PANEL_PERIODS else 2
    origin_count = _ORIGIN_COUNT_OVERRIDES.get(panel_name, _DEFAULT_ORIGIN_COUNT)
    origins = np.linspace(
        period_count - round(_TEST_FRACTION * period_count), period_count - horizon, origin_count
    )
    return np.unique(origins.round().astype(int)), horizon


def choose_alternative_origins(panel_name: str, period_count: int) -> tuple[np.ndarray, int]:
    """Return different origins and a different horizon, as a sensitivity check on `choose_origins`."""
    if period_count < _MIN_LONG_PANEL_PERIODS:
        return np.arange(period_count - 3, period_count), 1
    origin_count = _ORIGIN_COUNT_OVERRIDES.get(panel_name, _DEFAULT_ORIGIN_COUNT) // 2 + 1
    origins = np.linspace(0.6 * period_count, period_count - 8, origin_count + 2)[1:-1]
    return np.unique(origins.round().astype(int)), 8


def evaluate_forecasts(data_directory: Path) -> Iterator[Row]:
    return _evaluate_panels(data_directory, choose_origins)


def evaluate_alternative_forecasts(data_directory: Path) -> Iterator[Row]:
    return _evaluate_panels(data_directory, choose_alternative_origins)


def _evaluate_panels(
    data_directory: Path, get_origins: Callable[[str, int], tuple[np.ndarray, int]]
) -> Iterator[Row]:
    ratios = []
    for name, series in load_real_panels(data_directory):
        origins, horizon = get_origins(name, len(series.times))
        score = score_forecasts(series, origins, horizon)
        ratios.append(score.ratio)
        yield Row(
            f"{name}: forecast error at {len(origins)} origins, horizon {horizon}",
            f"{score.rmse:.3f}",
            f"last value {score.last_value_rmse:.3f}, mean {score.mean_rmse:.3f}",
            f"{score.ratio:.2f}x",
            "within 1.05x",
            bool(score.ratio <= 1.05),
        )
        is_long = len(series.times) >= _MIN_LONG_PANEL_PERIODS
        target = ("0.88", bool(score.coverage >= 0.88)) if is_long else ("", None)
        yield Row(f"{name}: coverage of 95% intervals", f"{score.coverage:.3f}", "", "", *target)
    failure_count, mean_ratio = sum(ratio > 1.05 for ratio in ratios), geometric_mean(ratios)
    yield Row("panels above 1.05x", str(failure_count), "", "", "at most 1", failure_count <= 1)
    yield Row("geometric mean of the ratios", "", "", f"{mean_ratio:.2f}x", "under 0.95x", mean_ratio < 0.95)


def evaluate_simulated_forecasts(rounds: int) -> Iterator[Row]:
    """Measure the cost of forecast combination on data for which `plain_forecast=True` is the true model."""
    for period_count, phi in ((15, 0.8), (30, 0.8), (200, 0.8), (200, 0.0)):
        model = PaperModel(T=period_count + 4, p=16, q=14, p0=2, q0=3, phi=phi, psi=0, noise_scale=1, gamma=1)
        mse_sums, coverages = np.zeros(2), []
        for seed in range(20 * rounds):
            X = model.sample(np.random.default_rng(seed), Gaussian()).X
            combined, factor_only = (
                fit_series(
                    X[:period_count], method="pe", n_factors=(2, 3), forecast=4, plain_forecast=flag
                ).forecast
                for flag in (False, True)
            )
            actual = X[period_count:].ravel()
            mse_sums += [((forecasts["value"] - actual) ** 2).mean() for forecasts in (combined, factor_only)]
            coverages.append(((combined["lower"] <= actual) & (actual <= combined["upper"])).mean())
        rmse, factor_only_rmse = np.sqrt(mse_sums / len(coverages))
        workload, ratio = f"T = {period_count}, factor autocorrelation {phi}", rmse / factor_only_rmse
        yield Row(
            f"{workload}: forecast error",
            f"{rmse:.3f}",
            f"plain_forecast {factor_only_rmse:.3f}",
            f"{ratio:.2f}x",
            "within 1.05x",
            bool(ratio <= 1.05),
        )
        yield Row(f"{workload}: coverage of 95% intervals", f"{np.mean(coverages):.3f}", "", "", "", None)
