"""The factor-model forecaster and the baseline forecasts, each of shape (steps, origins, p, q)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfm_sim._validation import validate_integer
from mfm_sim.data.preprocessing import compute_mean_and_std, fill_forward
from mfm_sim.estimators._scaling import compute_series_medians
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.autoregression import MatrixAutoregression, SeriesAutoregression, select_ar_order
from mfm_sim.fitting.base import Fit
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import expand_cores

MIN_FORECAST_PERIODS = 5
MAX_FORECAST_STEPS = 10_000
_MAX_LAGS = 4
_MAX_GROWTH = 2  # of the factors within the horizon


def check_forecast_horizon(name: str, steps: int, n_periods: int) -> None:
    validate_integer(name, steps, 1, MAX_FORECAST_STEPS)
    if n_periods < MIN_FORECAST_PERIODS:
        raise InputError(
            f"a forecast needs at least {MIN_FORECAST_PERIODS} periods, and the data have {n_periods}"
        )


def _estimate_residual_levels(residuals: Array) -> Array:
    """Return each series' median residual if these are significant, since most estimators fit no levels."""
    medians = np.nan_to_num(compute_series_medians(residuals))
    noise_scale = np.nan_to_num(compute_series_medians(np.abs(residuals - medians))) / np.sqrt(len(residuals))
    is_significant = np.abs(medians) > 10 * noise_scale  # over five standard errors under normal noise
    return medians if is_significant.mean() > 0.25 else medians * is_significant


@dataclass(frozen=True)
class Forecaster:
    """A factor-model forecaster. It holds all periods, even if it was fitted on the first ones only."""

    row: Array
    col: Array
    intercept: Array  # the fitted value at the factors' mean
    factors: Array  # centred at that mean
    residuals: Array
    dynamics: MatrixAutoregression
    residual_dynamics: SeriesAutoregression

    @classmethod
    def from_fit(
        cls,
        values: Array,
        fit: Fit,
        n_train: int | None = None,
        *,
        order: int | None = None,
        residual_ar: bool = False,
        center: bool = True,
    ) -> "Forecaster":
        """Estimate the dynamics from the first `n_train` periods."""
        (row, col), factors = fit.estimate.loadings, fit.estimate.factors
        mean = factors[:n_train].mean(axis=0) if center else np.zeros(fit.n_factors)
        factors, residuals = factors - mean, values - fit.compute_fitted_values()
        if order is None:
            order = select_ar_order(factors[:n_train], _MAX_LAGS)
        order = validate_integer("order", order, 0, (len(factors[:n_train]) - 1) // 2)
        intercept = row @ mean @ col.T + fit.offset
        residual_levels = (
            _estimate_residual_levels(residuals[:n_train]) if center else np.zeros_like(intercept)
        )
        residual_dynamics = SeriesAutoregression(residual_levels, np.zeros_like(intercept))
        dynamics = MatrixAutoregression.from_series(factors[:n_train], order)
        forecaster = cls(row, col, intercept, factors, residuals, dynamics, residual_dynamics)
        return forecaster.fit_residual_ar(n_train) if residual_ar else forecaster

    def fit_residual_ar(self, n_train: int | None = None) -> "Forecaster":
        residual_dynamics = SeriesAutoregression.from_series(self.residuals[:n_train], use_bic=True)
        return replace(self, residual_dynamics=residual_dynamics)

    def is_explosive(self, steps: int) -> bool:
        return self.dynamics.compute_spectral_radius() > _MAX_GROWTH ** (1 / steps)

    def limit_growth(self, steps: int) -> "Forecaster":
        """Return this model or, if it is explosive, one with its roots scaled so that the largest is 1."""
        if not self.is_explosive(steps):
            return self
        lags = np.arange(1, self.dynamics.order + 1)[:, None, None]
        left = self.dynamics.left / self.dynamics.compute_spectral_radius() ** lags
        return replace(self, dynamics=replace(self.dynamics, left=left))

    def forecast_from_origins(self, origins: Array, steps: int) -> Array:
        """Forecast after the first `origin` periods, for each of `origins`: (steps, origins, p, q)."""
        common = expand_cores(
            self.dynamics.forecast_from_origins(self.factors, origins, steps), self.row, self.col
        )
        return (
            self.intercept
            + common
            + self.residual_dynamics.forecast_from_origins(self.residuals, origins, steps)
        )

    def forecast_future(self, steps: int) -> Array:
        return self.forecast_from_origins(np.array([len(self.factors)]), steps)[:, 0]


class ForecastTask(NamedTuple):
    """A request for `steps` periods after each `values[:origin]`, fitted on the first `n_train` periods."""

    values: Array
    n_train: int
    origins: Array
    steps: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.steps, len(self.origins), *self.values.shape[1:]


def forecast_last_value(task: ForecastTask) -> Array:
    """Repeat the last observed value, or NaN before a series' first value."""
    return np.broadcast_to(fill_forward(task.values)[task.origins - 1], task.shape)


def forecast_mean(task: ForecastTask) -> Array:
    return np.broadcast_to(compute_mean_and_std(task.values[: task.n_train])[0], task.shape)


def forecast_series_ar(task: ForecastTask) -> Array:
    values, n_train, origins, steps = task
    return SeriesAutoregression.from_series(values[:n_train]).forecast_from_origins(values, origins, steps)


BASELINE_FORECASTERS = {
    "last value": forecast_last_value,
    "mean": forecast_mean,
    "autoregression for each series": forecast_series_ar,
}
