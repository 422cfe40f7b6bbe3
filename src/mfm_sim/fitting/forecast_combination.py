"""Forecast combination: candidate forecasts, their backtest, their weights and prediction bands.

A backtest forecasts past periods with parameters estimated from earlier ones. Its errors determine the
weights, and the multipliers that turn each series' recent variability into a band.
Candidate forecasts have shape (steps, origins, p, q) and are in the fitted units.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import ndtri, stdtrit

from mfm_sim.data.preprocessing import detect_unit_roots, fill_forward
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.fitting.base import Estimator, Fit, fit_and_normalize
from mfm_sim.fitting.forecaster import BASELINE_FORECASTERS, Forecaster, ForecastTask, forecast_last_value
from mfm_sim.fitting.scaling import SeriesMoments
from mfm_sim.linalg.arrays import Array, flatten_periods

_EWM_DECAY = 0.9  # per period, of the weight of a past change
_PRIOR_ORIGIN_COUNT = 5  # the weight, in origins, of the group's pooled error size
_MIN_DEGREES_OF_FREEDOM = 3


def estimate_error_scales(task: ForecastTask, is_observed: Array, is_integrated: Array) -> Array:
    """Estimate the error scale, up to a multiplier, from the periods before each origin.

    The shape is (steps, origins, p, q). The scale is 0 for a series that has been constant.
    """
    values, _, origins, steps = task
    changes = pd.DataFrame(flatten_periods(np.abs(values[1:] - fill_forward(values)[:-1])))
    # The exponential mean tracks a trending variance. The expanding mean keeps the band from collapsing
    # after a low-variance stretch.
    scales = (changes.ewm(alpha=1 - _EWM_DECAY).mean() + changes.expanding().mean()) / 2
    scale = np.nan_to_num(scales.to_numpy()[origins - 2]).reshape(len(origins), *values.shape[1:])
    last_observed = np.maximum.accumulate(is_observed * np.arange(len(values))[:, None, None], axis=0)[
        origins - 1
    ]
    lead_time = (origins + np.arange(steps)[:, None])[..., None, None] - last_observed
    # As for a random walk whose drift is estimated.
    return scale * np.where(is_integrated, np.sqrt(lead_time * (1 + lead_time / origins[:, None, None])), 1)


def _compute_inflated_quantile(abs_errors: Array, level: float, n_origins: int) -> float:
    """Return the quantile of `abs_errors` at `level`, inflated by the ratio of t to normal quantiles.

    The series have common shocks, so only the `n_origins` origins count as independent.
    """
    attainable_level = min(level, len(abs_errors) / (len(abs_errors) + 1))
    inflation = stdtrit(max(n_origins, _MIN_DEGREES_OF_FREEDOM), (1 + level) / 2) / ndtri(
        (1 + attainable_level) / 2
    )
    return float(np.quantile(abs_errors, attainable_level, method="higher") * inflation)


def _compute_step_multipliers(step: int, abs_errors: Array, level: float) -> Array:
    is_scored = ~np.isnan(abs_errors)
    pooled = np.nanmean(abs_errors)
    if not pooled:
        return np.zeros(abs_errors.shape[1])
    prior = _PRIOR_ORIGIN_COUNT * step  # errors at this horizon overlap `step` times
    totals, counts = np.nansum(abs_errors, axis=0) + prior * pooled, is_scored.sum(axis=0) + prior
    # Leave-one-out: scale each error by its series' other errors, as a future error will be.
    relative = abs_errors * (counts - 1) / (totals - abs_errors)
    return (
        totals / counts * _compute_inflated_quantile(relative[is_scored], level, is_scored.any(axis=1).sum())
    )


def compute_band_multipliers(errors: Array, level: float) -> Array:
    """Return half-widths (steps, series) from `errors` (steps, origins, series), both in error scales."""
    # Without any errors, use the multipliers of the last-value forecast under normal changes.
    multipliers = [
        np.full(errors.shape[2], np.sqrt(np.pi / 2) * stdtrit(_MIN_DEGREES_OF_FREEDOM, (1 + level) / 2))
    ]
    for step, abs_errors in enumerate(np.abs(errors), 1):
        is_unscored = np.isnan(abs_errors).all()
        multipliers.append(
            multipliers[-1] if is_unscored else _compute_step_multipliers(step, abs_errors, level)
        )
    return np.array(multipliers[1:])


_MIN_WEIGHT = 0.05


def _minimize_on_simplex(moments: Array) -> Array:
    """Return the w >= 0 with sum 1 that minimises w' moments w."""
    root = np.linalg.cholesky(moments)
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()


def estimate_combination_weights(errors: Array) -> Array | None:
    """Return least-squares weights from `errors` (candidates, steps, origins, series); None if all NaN."""
    is_scored = ~np.isnan(errors[0])
    if not is_scored.any():
        return None
    # Errors h steps ahead overlap h times.
    step_weights = is_scored / np.arange(1, len(is_scored) + 1)[:, None, None]
    errors = np.where(is_scored, errors, 0) * np.sqrt(step_weights)
    # Downweight series on which every candidate has large errors, so that they do not dominate.
    min_mse = (errors**2).sum(axis=(1, 2)).min(axis=0) / step_weights.sum(axis=(0, 1)).clip(1)
    flat = (errors / np.sqrt(1 + min_mse)).reshape(len(errors), -1)
    moments = flat @ flat.T / step_weights.sum()
    # Few origins estimate error covariances poorly, so shrink towards inverse-MSE weights.
    ridge = moments.diagonal() / is_scored.any(axis=(0, 2)).sum() + 1e-12
    weights = _minimize_on_simplex(moments + np.diag(ridge))
    weights[weights < _MIN_WEIGHT] = 0
    return weights / weights.sum()


_BACKTEST_FRACTION, _MIN_TRAIN_PERIODS = 0.3, 4
_MIN_ORIGINS, _MAX_ORIGINS, _MAX_BACKTEST_ENTRIES = 20, 250, 2 * 10**6


def make_backtest_task(values: Array, steps: int) -> ForecastTask:
    """Spread origins over the last periods with values, with as many of `steps` as those periods allow."""
    n_periods = max(_MIN_TRAIN_PERIODS, np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))[-1]) + 1
    n_train = max(_MIN_TRAIN_PERIODS, n_periods - max(3, round(_BACKTEST_FRACTION * n_periods)))
    max_forecasts = _MAX_BACKTEST_ENTRIES // values[0].size
    steps = min(steps, (n_periods - n_train + 1) // 2, max(1, max_forecasts // _MIN_ORIGINS))
    max_origins = int(np.clip(max_forecasts // steps, _MIN_ORIGINS, _MAX_ORIGINS))
    origins = np.unique(np.linspace(n_train, n_periods - 1, max_origins).round().astype(int))
    return ForecastTask(values, n_train, origins, steps)


def get_actual_values(task: ForecastTask, is_observed: Array) -> Array:
    """Return the values after each origin, (steps, origins, p, q), with NaN where they cannot be scored.

    `is_observed` is false for interpolated values too, which would leak the next value.
    """
    values, n_train, origins, steps = task
    targets = origins + np.arange(steps)[:, None]
    clipped = targets.clip(max=len(values) - 1)
    is_valid = (is_observed[origins - 1] | np.isnan(values[origins - 1])) & SeriesMoments.from_values(
        values[:n_train]
    ).is_varying
    is_in_range = (targets == clipped)[..., None, None]
    return np.where(is_in_range & is_observed[clipped] & is_valid, values[clipped], np.nan)


class BacktestErrors(NamedTuple):
    """The backtest errors of a group of series, each divided by the error scale at its step and origin."""

    errors: Array  # (candidates, steps, origins, series), NaN where nothing was scored
    origins: Array

    def truncate_at_origin(self, origin_index: int) -> "BacktestErrors":
        """Return the errors that were observable at the origin with index `origin_index`."""
        origins = self.origins[:origin_index]
        is_past = origins + np.arange(self.errors.shape[1])[:, None] < self.origins[origin_index]
        return BacktestErrors(np.where(is_past[..., None], self.errors[:, :, :origin_index], np.nan), origins)


FACTOR_MODEL, FACTOR_MODEL_WITH_RESIDUAL_AR = "factor model", "factor model with residual autoregressions"
DIFFERENCE_MODELS = (
    "factor model of differences",
    "factor model of differences with residual autoregressions",
)
NO_CHANGE = "last value before differencing"


def make_model_variants(model: Forecaster, n_train: int | None = None) -> tuple[Forecaster, Forecaster]:
    return model, model.fit_residual_ar(n_train)


def _fit_stable_forecaster(differences: Array, fit: Fit, n_train: int) -> Forecaster:
    """Reduce the order until the model is stable: a late shock can make differences look explosive."""
    model = Forecaster.from_fit(differences, fit, n_train)
    while model.dynamics.compute_spectral_radius() > 1:
        model = Forecaster.from_fit(differences, fit, n_train, order=model.dynamics.order - 1)
    return model


def _impute_from_differences(values: Array, differences: Array) -> Array:
    """Return `values` with each missing value set to the previous value plus its entry of `differences`."""
    levels = values.copy()
    for period in np.flatnonzero(np.isnan(values[1:]).any(axis=(1, 2))):
        following = levels[period + 1]
        np.copyto(following, levels[period] + differences[period], where=np.isnan(following))
    return levels


@dataclass(frozen=True)
class CandidateForecasters:
    method: Estimator
    n_factors: Ranks
    center: bool
    standardize: bool
    zero_difference: (
        Array  # a difference of zero in the fitted units; NaN for a series that was not differenced
    )
    limits_growth: bool = False

    def _fit_method(self, values: Array, n_train: int) -> Fit:
        return fit_and_normalize(
            self.method, Observations(values[:n_train]), self.n_factors, Observations(values)
        )

    def _compute_moments(self, train: Array, center: bool) -> SeriesMoments:
        mean, sd = SeriesMoments.from_values(train)
        return SeriesMoments(
            mean * (center or self.standardize), sd if self.standardize else np.ones_like(sd)
        )

    def forecast_levels(self, task: ForecastTask) -> dict[str, Array]:
        values, n_train, origins, steps = task
        moments = self._compute_moments(values[:n_train], self.center)
        values = moments.center_and_scale(values, True)
        forecaster = Forecaster.from_fit(values, self._fit_method(values, n_train), n_train)
        models = make_model_variants(
            forecaster.limit_growth(steps) if self.limits_growth else forecaster, n_train
        )
        return {
            name: moments.mean + moments.scale * model.forecast_from_origins(origins, steps)
            for name, model in zip((FACTOR_MODEL, FACTOR_MODEL_WITH_RESIDUAL_AR), models, strict=True)
        }

    def forecast_differences(self, task: ForecastTask) -> dict[str, Array]:
        values, n_train, origins, steps = task
        differences, n_train = np.diff(values, axis=0), n_train - 1
        moments = self._compute_moments(differences[:n_train], center=True)
        differences = moments.center_and_scale(differences, True)
        fit = self._fit_method(differences, n_train)
        last_values = _impute_from_differences(
            values, moments.mean + moments.scale * fit.compute_fitted_values()
        )[origins - 1]
        models = make_model_variants(_fit_stable_forecaster(differences, fit, n_train), n_train)
        return {
            name: last_values
            + (moments.mean + moments.scale * model.forecast_from_origins(origins - 1, steps)).cumsum(axis=0)
            for name, model in zip(DIFFERENCE_MODELS, models, strict=True)
        }

    def forecast_baselines(self, task: ForecastTask) -> dict[str, Array]:
        forecasts = {name: baseline(task) for name, baseline in BASELINE_FORECASTERS.items()}
        if not np.isnan(self.zero_difference).all():
            forecasts[NO_CHANGE] = np.where(
                np.isnan(self.zero_difference), forecast_last_value(task), self.zero_difference
            )
        return forecasts

    def forecast_all(
        self, task: ForecastTask, level_forecasts: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """Return the forecasts of all candidates that can be fitted, reusing `level_forecasts` if given."""
        forecasts: dict[str, Array] = {}
        with suppress(InputError, RunError):
            forecasts |= level_forecasts or self.forecast_levels(task)
        with suppress(InputError, RunError):
            forecasts |= self.forecast_differences(task)
        return forecasts | self.forecast_baselines(task)


_REFIT_GROWTH_FACTOR = 1.4  # the backtest refits its weights when the origin count grows by this factor
_MAX_SCALED_ERROR = 1e50  # in error scales; replaces any overflow


class SeriesGroup(NamedTuple):
    """Series that use the same combination weights."""

    member_mask: Array
    has_trend: bool
    weights: dict[str, float]  # in descending order of weight


class ForecastCombination(NamedTuple):
    groups: list[SeriesGroup]
    point_forecast: Array  # (steps, p, q)
    half_width: Array  # of the sum over the steps, for a series that was differenced
    backtest_forecasts: Array  # with weights from earlier origins only, (steps, origins, p, q)
    is_covered: Array  # whether the backtest bands contained the actual value: 1, 0 or NaN


def _compute_weighted_sum(weights: dict[str, float], forecasts: dict[str, Array]) -> Array:
    return np.sum([weight * forecasts[name] for name, weight in weights.items()], axis=0)


def _compute_half_widths(multipliers: Array, error_scales: Array) -> Array:
    """Return half-widths that never decrease with the step. Untested steps use the last multiplier."""
    step_indices = np.arange(len(error_scales)).clip(max=len(multipliers) - 1)
    return np.maximum.accumulate(multipliers[step_indices, None] * error_scales, axis=0)


@dataclass(frozen=True)
class _CombinationRule:
    candidate_names: list[str]
    default_name: str  # used if there are no backtest errors
    is_fixed: bool
    level: float

    def fit_weights(self, backtest_errors: BacktestErrors) -> tuple[dict[str, float], Array]:
        """Return the combination weights and the band multipliers."""
        optimal = None if self.is_fixed else estimate_combination_weights(backtest_errors.errors)
        weights = {self.default_name: 1.0}
        if optimal is not None:
            weights = {
                self.candidate_names[index]: float(optimal[index])
                for index in np.argsort(-optimal)
                if optimal[index]
            }
        errors = _compute_weighted_sum(
            weights, dict(zip(self.candidate_names, backtest_errors.errors, strict=True))
        )
        return weights, compute_band_multipliers(errors, self.level)

    def run_backtest(
        self, history: BacktestErrors, candidates: dict[str, Array], error_scales: Array
    ) -> tuple[Array, Array]:
        """Return forecasts and half-widths at each origin, using only the errors observable by then."""
        starts = [0]
        while starts[-1] < len(history.origins):
            starts.append(max(starts[-1] + 1, int(_REFIT_GROWTH_FACTOR * starts[-1])))
        centres, widths = [], []
        for start, stop in pairwise(starts):
            weights, multipliers = self.fit_weights(history.truncate_at_origin(start))
            segment = {name: forecasts[:, start:stop] for name, forecasts in candidates.items()}
            centres.append(_compute_weighted_sum(weights, segment))
            widths.append(_compute_half_widths(multipliers, error_scales[:, start:stop]))
        return np.concatenate(centres, axis=1), np.concatenate(widths, axis=1)


@dataclass(frozen=True)
class Backtest:
    """The candidates' forecasts at past origins."""

    task: ForecastTask
    forecasts: dict[str, Array]
    is_observed: Array  # false for missing and interpolated values
    is_differenced: Array

    @property
    def actual_values(self) -> Array:
        return get_actual_values(self.task, self.is_observed)

    def _cumulate_differenced(self, errors: Array) -> Array:
        return np.where(self.is_differenced, errors.cumsum(axis=0), errors)

    def combine_forecasts(
        self, future: dict[str, Array], level: float, fixed_name: str | None = None
    ) -> ForecastCombination:
        """Combine `future`, the candidates' forecasts after the last period, each (steps, 1, p, q)."""
        values, actual = self.task.values, self.actual_values
        names = [name for name in future if name in self.forecasts]
        steps, has_trend = len(future[names[0]]), detect_unit_roots(values)
        future_task = ForecastTask(values, len(values), np.array([len(values)]), steps)
        past_scales, future_scales = (
            estimate_error_scales(task, self.is_observed, has_trend | self.is_differenced)
            for task in (self.task, future_task)
        )
        divisor = np.where(past_scales > 0, past_scales, np.nan)
        is_scored = ~np.isnan(self._cumulate_differenced(actual) / divisor)
        errors = np.array(
            [self._cumulate_differenced(actual - self.forecasts[name]) / divisor for name in names]
        )
        errors = np.where(
            is_scored, np.nan_to_num(errors, nan=np.inf).clip(-_MAX_SCALED_ERROR, _MAX_SCALED_ERROR), np.nan
        )
        # A constant series belongs to no group, and its forecast is its value.
        moments = SeriesMoments.from_values(values)
        centre, width = np.full(future_task.shape, moments.mean), np.zeros(future_task.shape)
        past, past_width = np.full(actual.shape, moments.mean), np.zeros(actual.shape)
        groups = []
        for is_trend in (True, False):
            mask = moments.is_varying & (has_trend == is_trend)
            if not mask.any():
                continue
            default = FACTOR_MODEL if FACTOR_MODEL in names and not is_trend else "last value"
            # If the fixed model has no backtest, its band is sized by the errors of the default.
            rule = _CombinationRule(
                names, fixed_name if fixed_name in names else default, fixed_name is not None, level
            )
            history = BacktestErrors(errors[..., mask], self.task.origins)
            weights, multipliers = rule.fit_weights(history)
            groups.append(SeriesGroup(mask, is_trend, {fixed_name: 1.0} if fixed_name else weights))
            centre[..., mask] = _compute_weighted_sum(groups[-1].weights, future)[..., mask]
            width[..., mask] = _compute_half_widths(multipliers, future_scales[..., mask])
            group_forecasts = {name: self.forecasts[name][..., mask] for name in names}
            past[..., mask], past_width[..., mask] = rule.run_backtest(
                history, group_forecasts, past_scales[..., mask]
            )
        is_covered = np.where(
            is_scored, np.abs(self._cumulate_differenced(actual - past)) <= past_width, np.nan
        )
        return ForecastCombination(groups, centre[:, 0], width[:, 0], past, is_covered)
