"""The forecast of a fit in the file's units, with prediction bands and a comparison with baselines."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.data.calendars import generate_future_times
from mfm_sim.data.series import MatrixSeries
from mfm_sim.fitting.base import Estimator, Fit
from mfm_sim.fitting.forecast_combination import (
    FACTOR_MODEL,
    FACTOR_MODEL_WITH_RESIDUAL_AR,
    Backtest,
    CandidateForecasters,
    make_backtest_task,
    make_model_variants,
)
from mfm_sim.fitting.forecaster import Forecaster, ForecastTask
from mfm_sim.fitting.preparation import FitOptions, format_series_names
from mfm_sim.fitting.scaling import SeriesMoments
from mfm_sim.fitting.summary import (
    build_comparison_table,
    describe_backtest,
    describe_weights,
    format_comparison_caption,
)
from mfm_sim.linalg.arrays import Array

_MIN_PERIODS_FOR_BANDS = 25


class InverseTransform(NamedTuple):
    """Maps fitted values back to the file's units."""

    original: MatrixSeries  # before any transform
    kinds: Array  # of transform, for each series
    mean: Array | float = 0.0
    sd: Array | float = 1.0

    @property
    def is_logged(self) -> Array:
        return np.isin(self.kinds, ["log", "logdiff"])

    @property
    def is_differenced(self) -> Array:
        return np.isin(self.kinds, ["diff", "logdiff"])

    @property
    def zero_difference(self) -> Array:
        return np.where(self.is_differenced, -self.mean / self.sd, np.nan)

    def compute_observed_mask(self, n_periods: int) -> Array:
        """Return a mask of the values of the `n_periods` fitted periods that were observed, not imputed."""
        is_observed = ~np.isnan(self.original.values)
        is_observed[1:] &= is_observed[:-1] | ~self.is_differenced
        return is_observed[-n_periods:]

    def invert_forecast(self, centre: Array, half_width: Array) -> Array:
        """Return the forecast and its lower and upper bounds in the file's units: (steps, 3, p, q)."""
        last_values = self.original.values[-1]
        last_values = np.log(last_values, out=last_values.copy(), where=self.is_logged)
        centre, half_width = centre * self.sd + self.mean, half_width * self.sd
        centre = np.where(self.is_differenced, last_values + centre.cumsum(axis=0), centre)
        values = np.stack([centre, centre - half_width, centre + half_width], axis=1)
        return np.exp(values, out=values, where=self.is_logged)


@dataclass(frozen=True)
class Forecast:
    history: MatrixSeries  # in the file's units
    times: list[str]
    values: Array  # forecast, lower and upper: (steps, 3, p, q)
    comparison: pd.DataFrame
    comparison_caption: str
    findings: list[str]
    alerts: list[str]


def _get_requested_model(steps: FitOptions) -> str | None:
    if steps.residual_ar:
        return FACTOR_MODEL_WITH_RESIDUAL_AR
    return FACTOR_MODEL if steps.plain_forecast else None


def _format_headline(times: list[str], order: int, steps: FitOptions) -> str:
    span = f"{times[0]} to {times[-1]}" if len(times) > 1 else times[0]
    if not _get_requested_model(steps):
        description = "candidates weighted by their past errors"
    elif order:
        description = f"an autoregression of order {order} for the factors"
    else:
        description = "the factors' mean, since no lag helps"
    if steps.residual_ar:
        description += ", and an autoregression for each series' residual"
    return f"Forecast {span} from {description}, in the file's units, with {100 * steps.level:g}% bands."


def _generate_backtest_alerts(n_periods: int, horizon: int, n_tested_steps: int) -> Iterator[str]:
    if not n_tested_steps:
        yield "The forecast could not be backtested, so its bands are based on the series' changes."
        return
    if n_periods < _MIN_PERIODS_FOR_BANDS:
        yield f"With only {n_periods} periods of data, the forecast bands are imprecise."
    if n_tested_steps < horizon:
        yield f"Only {pluralize(n_tested_steps, 'step')} could be backtested; later bands are extrapolated."


def build_forecast(
    method: Estimator, values: Array, fit: Fit, steps: FitOptions, inverse: InverseTransform
) -> Forecast:
    horizon, n_periods, fixed_name = steps.forecast or 1, len(values), _get_requested_model(steps)
    is_scaled = bool(np.any(inverse.sd != 1))
    candidates = CandidateForecasters(
        method, fit.n_factors, steps.center, is_scaled, inverse.zero_difference, fixed_name is not None
    )
    model = Forecaster.from_fit(values, fit)
    backtest_task = make_backtest_task(values, horizon)
    future_task = ForecastTask(values, n_periods, np.array([n_periods]), horizon)
    with np.errstate(over="ignore", invalid="ignore"):  # an explosive candidate may overflow
        variants = make_model_variants(model.limit_growth(horizon))
        without_ar, with_ar = (
            variant.forecast_from_origins(future_task.origins, horizon) for variant in variants
        )
        future = candidates.forecast_all(
            future_task, {FACTOR_MODEL: without_ar, FACTOR_MODEL_WITH_RESIDUAL_AR: with_ar}
        )
        if not fixed_name and model.is_explosive(horizon):  # Its backtest errors do not reflect that.
            del future[FACTOR_MODEL], future[FACTOR_MODEL_WITH_RESIDUAL_AR]
        backtest = Backtest(
            backtest_task,
            candidates.forecast_all(backtest_task),
            inverse.compute_observed_mask(n_periods),
            inverse.is_differenced,
        )
        combination = backtest.combine_forecasts(future, steps.level, fixed_name)
        result = inverse.invert_forecast(combination.point_forecast, combination.half_width)
        is_backtested = fixed_name is None or fixed_name in backtest.forecasts
        table = build_comparison_table(backtest, combination) if is_backtested else pd.DataFrame()
    is_unavailable = np.isnan(values).all(axis=0) | np.isnan(result[0, 0])
    result[:, :, is_unavailable] = np.nan
    times = generate_future_times(inverse.original.times, horizon)
    findings = [_format_headline(times, model.dynamics.order, steps)]
    if not fixed_name:
        findings += describe_weights(combination)
    if FACTOR_MODEL not in future:
        findings.append("The factor model of the levels has no weight, since it is explosive.")
    elif model.is_explosive(horizon):
        findings.append("The factors' autoregression was explosive, so its largest root was scaled to 1.")
    if len(table):
        findings += describe_backtest(table, combination, fixed_name is not None)
    if inverse.is_logged.any():
        findings.append("Forecasts that undo a logarithm are medians, not means.")
    alerts = list(_generate_backtest_alerts(n_periods, horizon, len(table)))
    is_constant = ~SeriesMoments.from_values(values).is_varying & ~is_unavailable
    if is_constant.any():
        names = format_series_names(inverse.original, is_constant)
        alerts.append(f"Constant so far, and forecast to stay so with a zero-width band: {names}.")
    if is_unavailable.any():
        alerts.append(
            f"No forecast for {format_series_names(inverse.original, is_unavailable)}: the last value is "
            "missing."
        )
    return Forecast(
        inverse.original, times, result, table, format_comparison_caption(backtest), findings, alerts
    )
