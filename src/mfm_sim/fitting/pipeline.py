"""The pipeline that fits one model to a matrix time series: preprocessing, rank selection and results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from mfm_sim._text import pluralize
from mfm_sim.data.preprocessing import resolve_transform_kinds
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators.cross_validation import HeldOutSelection, cv_factors
from mfm_sim.estimators.rank_selection import Selection, compute_r_max_bound, validate_factor_numbers
from mfm_sim.exceptions import InputError
from mfm_sim.fitting.base import Estimator, Fit, fit_and_normalize
from mfm_sim.fitting.bootstrap import Bootstrap, check_bootstrap_period_count
from mfm_sim.fitting.centering import CenteredEstimator, center_data
from mfm_sim.fitting.diagnostics import (
    ExplainedVariation,
    HoldoutScore,
    compute_explained_variation,
    impute_series,
    score_held_out_entries,
)
from mfm_sim.fitting.forecast_result import InverseTransform, build_forecast
from mfm_sim.fitting.forecaster import check_forecast_horizon
from mfm_sim.fitting.preparation import (
    FitOptions,
    LogFunction,
    format_labels,
    format_series_names,
    interpolate_and_scale,
    log_series_description,
    select_and_transform,
)
from mfm_sim.fitting.result import FitResult
from mfm_sim.fitting.scaling import compute_scale_ratio, has_unequal_scales
from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics.intervals import LoadingIntervals


def _resolve_ranks(
    selection: Selection | None, requested: Ranks | None, name: str, log: LogFunction
) -> Ranks:
    if requested:
        if selection:
            log(f"Factor numbers: {requested}, as given; the selector would choose {selection.n_factors}.")
        return requested
    if selection is None:
        raise InputError(f"{name} is a plug-in, which has no selector; give --factors P0 Q0, or --cv")
    if isinstance(selection, HeldOutSelection):
        criterion = f"by the error on held-out entries among at most {_get_rank_limits(selection)}"
        if not selection.errors.size:
            criterion = "since there are too few periods or entries to hold any out"
    else:
        criterion = f"by eigenvalue ratios among at most {_get_rank_limits(selection)}"
        if not selection.converged:
            criterion += ". The selector did not converge, so inspect the ratios"
    log(f"Factor numbers: {selection.n_factors}, chosen {criterion}.")
    return selection.n_factors


def _find_empty_periods(times: Sequence[str], values: Array) -> list[str]:
    return [time for time, matrix in zip(times, values, strict=True) if np.isnan(matrix).all()]


def _make_missing_values_error(series: MatrixSeries, values: Array, name: str) -> InputError:
    is_empty = np.isnan(values).all(axis=0)
    hint = "use --method adaptive_pe or huber_pe"
    if is_empty.any():
        cause = f"has no values at all for {format_series_names(series, is_empty)}"
    else:
        cause = f"has {pluralize(series.n_missing, 'missing value')}"
        if empty_times := _find_empty_periods(series.times, values):
            cause += f" (all of {format_labels(empty_times)})"
        hint = f"add --interpolate, or {hint}"
    return InputError(f"{series.source or 'the series'} {cause}, which {name} cannot fit; {hint}")


def run_fit_pipeline(
    full_series: MatrixSeries,
    method: Estimator,
    n_factors: Ranks | Literal["cv"] | None,
    r_max: int | None,
    steps: FitOptions,
    bootstrap: Bootstrap,
) -> FitResult:
    log_lines: list[str] = []
    alerts: list[str] = []
    log = log_lines.append
    log_series_description(full_series, log)
    n_input_lines = len(log_lines)
    series, original = select_and_transform(full_series, steps, log)
    if n_factors and n_factors != "cv":
        validate_factor_numbers(n_factors, *series.shape[1:], name="--factors")
    if steps.intervals:
        check_bootstrap_period_count(series.shape[0])
    if steps.forecast is not None:
        check_forecast_horizon("--forecast", steps.forecast, series.shape[0])
    elif steps.residual_ar:
        raise InputError("--residual-ar belongs to a forecast; add --forecast STEPS")
    values, scaling = interpolate_and_scale(series, steps, log)
    data = Observations(values)
    is_centered = isinstance(method, CenteredEstimator)
    if is_centered:
        log(
            f"{method.name} fits no levels, so each series was centred at its robust mean; the results "
            "include these levels, and --no-center keeps the data as they are."
        )
    elif not (scaling or steps.interpolate or steps.transform):
        log("The data are passed to the method unchanged: not centred, scaled or imputed.")
    method_data = center_data(data) if is_centered else data
    if method_data.is_zero:
        raise InputError("every series is constant or zero, so there is nothing to fit")
    if data.has_missing:
        if not method.allows_missing:
            raise _make_missing_values_error(series, values, method.name)
        log("Missing values are excluded from the fit; filled.csv has the data with these values imputed.")
    if empty_times := _find_empty_periods(series.times, values):
        alerts.append(
            f"There are no values in {format_labels(empty_times)}, so the factors there are set to zero."
        )
    selection = cv_factors(method_data, r_max) if n_factors == "cv" else method.select_ranks(data, r_max)
    ranks = _resolve_ranks(selection, None if n_factors == "cv" else n_factors, method.name, log)
    model_fit = fit_and_normalize(method, data, ranks)
    if steps.varimax:
        model_fit = model_fit.rotate_varimax()
        log("Rotated the loadings by varimax.")
    variation = compute_explained_variation(data, model_fit)
    holdout_score = score_held_out_entries(method, data.raw, model_fit.n_factors, np.isnan(series.values))
    if selection and n_factors in (None, "cv"):
        alerts += _generate_rank_limit_alerts(selection, data.shape[1:])
    alerts += _generate_fit_alerts(method.name, values, model_fit, variation)
    is_auto_scaled = steps.standardize is None and "sd" in scaling
    inverse = InverseTransform(
        original, resolve_transform_kinds(series, steps.transform, full_series), **scaling
    )
    result = FitResult(
        series,
        method.name,
        selection,
        log_lines,
        [],
        alerts,
        holdout_score.model_error,
        model_fit,
        variation,
        scaling,
        is_auto_scaled,
        n_input_lines,
        partial(_impute_from_fit, series, model_fit, holdout_score, inverse),
    )
    findings = _format_findings(result, model_fit.level is not None, holdout_score)
    intervals, forecast_result = None, None
    if steps.intervals:
        intervals = _compute_loading_intervals(values, model_fit, bootstrap, findings.append)
    if steps.forecast:
        forecast_result = build_forecast(method, values, model_fit, steps, inverse)
        findings += forecast_result.findings
        alerts += forecast_result.alerts
    return replace(result, findings=findings, intervals=intervals, _forecast=forecast_result)


def _impute_from_fit(
    series: MatrixSeries, model_fit: Fit, score: HoldoutScore, inverse: InverseTransform
) -> MatrixSeries:
    return impute_series(series, model_fit.compute_fitted_values(), score.model_weights, inverse)


def _get_rank_limits(selection: Selection) -> Ranks:
    if isinstance(selection, HeldOutSelection):
        return selection.errors.shape
    return tuple(map(len, selection.ratios))


def _generate_rank_limit_alerts(selection: Selection, sizes: Ranks) -> Iterator[str]:
    for mode, rank, limit, size in zip(
        ("row", "column"), selection.n_factors, _get_rank_limits(selection), sizes, strict=True
    ):
        if 1 < rank == limit < size:
            hint = "a larger --r-max, or --factors" if limit < compute_r_max_bound(*sizes) else "--factors"
            yield (
                f"{rank} {mode} factors is the most that was considered, so the true number may be "
                f"larger; try {hint}."
            )


def _compute_loading_intervals(
    values: Array, model_fit: Fit, bootstrap: Bootstrap, log: LogFunction
) -> LoadingIntervals:
    assert model_fit.refit
    row, col = model_fit.estimate.loadings
    intervals = bootstrap.compute_intervals(model_fit.refit, values, row, col)
    assert isinstance(intervals, LoadingIntervals)
    log(
        f"{100 * intervals.level:g}% intervals for the loadings come from {intervals.n_draws} resamples in "
        f"blocks of {pluralize(intervals.block_length or 1, 'period')}."
    )
    for mode_name, loadings in (("row", row), ("column", col)):
        if 1 < len(loadings) == loadings.shape[1]:
            log(f"There are as many {mode_name} factors as {mode_name}s, so those intervals have zero width.")
    return intervals


def _generate_fit_alerts(
    name: str, values: Array, model_fit: Fit, variation: ExplainedVariation
) -> Iterator[str]:
    if model_fit.noise_scales is None and has_unequal_scales(values):
        yield (
            f"Warning: some series vary {compute_scale_ratio(values):,.0f} times as much as others, and "
            f"{name} weights them accordingly; --standardize gives all series the same weight."
        )
    if model_fit.level is None and variation.level_share > 0.5:
        yield (
            f"Warning: the series' levels make up {variation.level_share:.0%} of the sum of squares, so "
            f"{name} uses its factors to fit them; omit --no-center to fit levels."
        )
    if not model_fit.converged:
        yield f"{name} did not converge; try --set max_iter=1000."


def _format_findings(result: FitResult, has_levels: bool, holdout_score: HoldoutScore) -> list[str]:
    prefix = "{} with {} x {} factors explains".format(result.method, *result.n_factors)
    variation_text = f"{result.explained_variation:.1%} of the variation around the series' means"
    variation_text = variation_text if result.explained_variation >= 0 else "less than the series' means do"
    lines = [
        f"{prefix} {variation_text}."
        if has_levels
        else f"{prefix} {result.explained:.1%} of the sum of squares, and {variation_text}."
    ]
    if result.explains_little:
        lines.insert(
            0,
            "This fit explains almost nothing out of sample; treat its loadings with care.",
        )
    if result.hidden_error is not None:
        lines.append(
            f"On masked entries of held-out periods its error is {result.hidden_error:.2f} times that of "
            f"each series' mean; linear interpolation has {holdout_score.interpolation_error:.2f}."
        )
    return lines
