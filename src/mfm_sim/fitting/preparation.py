"""The preprocessing steps between reading a series and fitting it. Each logs what it did."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim._text import pluralize
from mfm_sim._validation import validate_number
from mfm_sim.data import preprocessing
from mfm_sim.data.calendars import insert_skipped_periods
from mfm_sim.data.series import MatrixSeries
from mfm_sim.fitting.scaling import SeriesMoments, compute_scale_ratio, has_unequal_scales
from mfm_sim.linalg.arrays import Array

LogFunction = Callable[[str], None]


@dataclass(frozen=True)
class FitOptions:
    start: str | int | None = None
    end: str | int | None = None
    min_coverage: float = 0
    transform: preprocessing.Transform = None
    interpolate: bool = False
    center: bool = False
    standardize: bool | None = False  # None: if the scales differ widely
    varimax: bool = False
    intervals: bool = False
    forecast: int | None = None
    residual_ar: bool = False
    level: float = 0.95  # of intervals and bands
    plain_forecast: bool = False


def format_labels(labels: Sequence[str], max_items: int = 12) -> str:
    return ", ".join(labels if len(labels) <= max_items else [*labels[: max_items - 4], "...", labels[-1]])


def format_series_names(series: MatrixSeries, mask: ArrayLike) -> str:
    return format_labels(
        [f"{series.row_labels[row]} / {series.col_labels[col]}" for row, col in np.argwhere(mask)]
    )


def log_series_description(series: MatrixSeries, log: LogFunction) -> None:
    n_periods, p, q = series.shape
    source = series.source or "the data"
    if series.table:
        source += f", {series.table}"
    log(
        f"Read {source}: {n_periods} observations of {p} x {q}, {series.times[0]} to {series.times[-1]}, "
        f"{pluralize(series.n_missing, 'missing value')}."
    )
    log(f"Rows: {format_labels(series.row_labels)}")
    log(f"Columns: {format_labels(series.col_labels)}")
    for note in series.notes:
        log(f"Note: {note}")


def _filter_by_coverage(series: MatrixSeries, min_coverage: float, log: LogFunction) -> MatrixSeries:
    filtered = preprocessing.filter_by_coverage(series, min_coverage)
    reason = f"with under {100 * min_coverage:g}% of their values" if min_coverage else "with no values"
    for mode_name, before, after in (
        ("row", series.row_labels, filtered.row_labels),
        ("column", series.col_labels, filtered.col_labels),
    ):
        if dropped := [label for label in before if label not in after]:
            log(f"Dropped {pluralize(len(dropped), mode_name)} {reason}: {format_labels(dropped, 300)}.")
    return filtered


def select_and_transform(
    full_series: MatrixSeries, steps: FitOptions, log: LogFunction
) -> tuple[MatrixSeries, MatrixSeries]:
    """Return the periods, rows and columns to fit: transformed, and in the file's units."""
    series = preprocessing.select_periods(full_series, steps.start, steps.end)
    if series is not full_series:
        log(
            f"Kept {series.times[0]} to {series.times[-1]}: {pluralize(len(series.times), 'observation')}, "
            f"{pluralize(series.n_missing, 'missing value')}."
        )
    series = _filter_by_coverage(
        series, validate_number("--min-coverage", steps.min_coverage, 0, 1, "[]"), log
    )
    kinds = preprocessing.resolve_transform_kinds(series, steps.transform, full_series)
    if steps.forecast is not None or np.isin(kinds, ["diff", "logdiff"]).any():
        listed_times = set(series.times)
        series = insert_skipped_periods(series)
        if skipped := [time for time in series.times if time not in listed_times]:
            log(f"Read {pluralize(len(skipped), 'skipped period')} as missing: {format_labels(skipped)}.")
    original, is_positive = series, np.nanmin(series.values) > 0
    if steps.transform:
        transformed_series = preprocessing.apply_transforms(series, kinds)
        message = f"Took {preprocessing.describe_transform(steps.transform)}; results are in those units."
        if transformed_series.times != series.times:
            message += f" The first period, {series.times[0]}, is lost."
        log(message)
        series = _filter_by_coverage(transformed_series, 0, log)
    n_trends = preprocessing.detect_unit_roots(series.values).sum()
    if n_trends > np.isfinite(series.values).any(axis=0).sum() / 2:
        message = f"Most series ({n_trends:,}) look like trends, so the factors will mainly describe those."
        if "diff" not in str(steps.transform):
            message += f" Try --transform {'logdiff' if is_positive else 'diff'}."
        log(message)
    rows = [original.row_labels.index(label) for label in series.row_labels]
    cols = [original.col_labels.index(label) for label in series.col_labels]
    return series, replace(series, values=original.values[:, rows][:, :, cols], times=original.times)


def interpolate_and_scale(
    series: MatrixSeries, steps: FitOptions, log: LogFunction
) -> tuple[Array, dict[str, Array]]:
    """Return the values to fit, and the scaling of each series: "mean", "mean" and "sd", or nothing."""
    values, scaling, standardize = series.values, {}, steps.standardize
    if standardize is None:
        standardize = has_unequal_scales(values)
        if standardize:
            log(
                f"Some series vary {compute_scale_ratio(values):,.0f} times as much as others and would "
                "dominate the fit; --no-standardize keeps the units."
            )
    if steps.interpolate:
        values = preprocessing.interpolate_missing(values)
        n_interpolated = series.n_missing - int(np.isnan(values).sum())
        log(f"Interpolated {pluralize(n_interpolated, 'value')} linearly in time.")
    if steps.center or standardize:
        moments = SeriesMoments.from_values(values)
        is_constant = ~moments.is_varying & ~np.isnan(values).all(axis=0)
        scaling["mean"] = moments.mean
        if standardize:
            scaling["sd"] = moments.scale
        values = moments.center_and_scale(values, bool(standardize))
        units_note = "results are in those units, and scaling.csv undoes it"
        if standardize and steps.standardize is None:
            units_note = "loadings and factors are in those units, and the fitted values in the file's"
        log(f"{'Standardised' if standardize else 'Centred'} each series; {units_note}.")
        if standardize and is_constant.any():
            log(f"Only centred, since they are constant: {format_series_names(series, is_constant)}.")
    return values, scaling
