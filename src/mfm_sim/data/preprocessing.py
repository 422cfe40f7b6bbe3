"""Imputation, scaling, subsetting, and log and difference transforms of a matrix series.

Arrays have shape (T, p, q), with NaN for missing values, and are never modified.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfm_sim._utils import format_command
from mfm_sim._validation import make_unknown_value_error, validate_choice
from mfm_sim.data.dates import parse_day_range
from mfm_sim.data.labels import normalize_label
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError

Array = NDArray[np.float64]


def interpolate_missing(values: ArrayLike) -> Array:
    """Interpolate missing values linearly in time, with the nearest value at the ends. Uses future values."""
    imputed = _copy_as_3d_array(values)
    for row, col in np.argwhere(np.isnan(imputed).any(axis=0) & ~np.isnan(imputed).all(axis=0)):
        series = imputed[:, row, col]
        is_nan = np.isnan(series)
        series[is_nan] = np.interp(np.flatnonzero(is_nan), np.flatnonzero(~is_nan), series[~is_nan])
    return imputed


def fill_forward(values: ArrayLike) -> Array:
    """Impute each missing value by the last observed one. Leading missing values stay NaN."""
    array = _copy_as_3d_array(values)
    observed_index = np.where(np.isnan(array), 0, np.arange(len(array))[:, None, None])
    return np.take_along_axis(array, np.maximum.accumulate(observed_index, axis=0), axis=0)


def compute_mean_and_std(values: ArrayLike) -> tuple[Array, Array]:
    """Return the mean and standard deviation (ddof=0) of each series, both (p, q); 0 for an empty series."""
    array = _copy_as_3d_array(values)
    array[:, np.isnan(array).all(axis=0)] = 0
    # Exact scaling by a power of two keeps squares from overflowing or vanishing.
    _, exponent = np.frexp(np.nanmax(np.abs(array), axis=0))
    scaled = np.ldexp(array, -exponent)
    # Rounding in the mean would give a constant series a tiny positive standard deviation.
    is_nonconstant = np.nanmax(array, axis=0) > np.nanmin(array, axis=0)
    mean, sd = np.nanmean(scaled, axis=0), np.nanstd(scaled, axis=0) * is_nonconstant
    return np.ldexp(mean, exponent), np.ldexp(sd, exponent)


def standardize_series(values: ArrayLike) -> Array:
    """Give each series mean 0 and variance 1. A constant one is only centred."""
    mean, sd = compute_mean_and_std(values)
    return (_copy_as_3d_array(values) - mean) / np.where(sd > 0, sd, 1.0)


def select_periods(series: MatrixSeries, start: str | int | None, end: str | int | None) -> MatrixSeries:
    """Return the periods from `start` to `end` inclusive, such as "1964-01" to "2019". None is unbounded.

    A period is selected if it lies entirely within the bounds. If the times are not dates, a bound must be
    one of the labels.
    """
    if start is None and end is None:
        return series
    range_message = f"{series.source or 'the series'} runs from {series.times[0]} to {series.times[-1]}"
    spans = [
        span
        for time in series.times
        if (span := parse_day_range(time) or parse_day_range(time.partition(" ")[0]))
    ]
    has_dates = len(spans) == len(series.times)
    if not has_dates:
        spans = [(index, index) for index in range(len(series.times))]

    def find_span(name: str, bound: str) -> tuple[int, int]:
        if bound in series.times and not has_dates:
            return spans[series.times.index(bound)]
        if has_dates and (span := parse_day_range(bound)):
            return span
        expected = "a period such as 1964, 1964Q1, 1964-01 or 1964-01-31" if has_dates else "a time label"
        raise InputError(f"{name} must be {expected}, got {bound!r}; {range_message}")

    low = spans[0][0] if start is None else find_span("start", str(start).strip())[0]
    high = spans[-1][1] if end is None else find_span("end", str(end).strip())[1]
    indices = [index for index, (first, last) in enumerate(spans) if low <= first and last <= high]
    if not indices:
        raise InputError(f"no period lies from {start or 'the start'} to {end or 'the end'}; {range_message}")
    return dataclasses.replace(
        series, values=series.values[indices], times=tuple(series.times[t] for t in indices)
    )


def _copy_as_3d_array(values: ArrayLike) -> Array:
    array = np.array(values, dtype=np.float64)
    if array.ndim != 3:
        raise InputError(f"values must have shape (T, p, q), got {array.shape}")
    return array


def filter_by_coverage(series: MatrixSeries, min_coverage: float) -> MatrixSeries:
    """Drop the sparsest row or column until each has an observed fraction above 0 and >= `min_coverage`."""
    coverage = 1 - np.isnan(series.values).mean(axis=0)
    retained = [list(range(size)) for size in coverage.shape]
    while all(retained):
        mode_coverage = [coverage[np.ix_(*retained)].mean(axis=1 - mode) for mode in (0, 1)]
        mode = int(mode_coverage[1].min() < mode_coverage[0].min())
        if mode_coverage[mode].min() >= max(min_coverage - 1e-12, 1e-12):
            rows, cols = retained
            if (len(rows), len(cols)) == coverage.shape:
                return series
            return dataclasses.replace(
                series,
                values=series.values[:, rows][:, :, cols],
                row_labels=tuple(series.row_labels[row] for row in rows),
                col_labels=tuple(series.col_labels[col] for col in cols),
            )
        del retained[mode][int(mode_coverage[mode].argmin())]
    if min_coverage:
        raise InputError(f"no series has {min_coverage:.0%} of its values; lower --min-coverage")
    raise InputError("no values are left to fit")


def detect_unit_roots(values: Array) -> NDArray[np.bool_]:
    """Return a (p, q) mask of the series whose von Neumann ratio is low enough to suggest a unit root.

    The threshold approximates that of the Dickey-Fuller test at the 5% level.
    """
    with warnings.catch_warnings(action="ignore"):  # for series without two consecutive values
        ratios = np.nanmean(np.diff(standardize_series(values), axis=0) ** 2, axis=0)
    counts = np.maximum(1, (~np.isnan(values)).sum(axis=0))
    return (ratios > 0) & (ratios < np.minimum(0.8, 28 / counts))


Transform = str | Sequence[str] | Mapping[str, str] | None

TRANSFORM_DESCRIPTIONS = {
    "log": "logarithms",
    "diff": "differences",
    "logdiff": "differences of logarithms",
    "none": "no transform",
}


def _parse_transform_rules(transform: Transform) -> list[tuple[str, str]]:
    """Return (label, kind) pairs. The rule for all series, whose label is empty, comes first."""
    if isinstance(transform, Mapping):
        rules = [(str(name), kind) for name, kind in transform.items()]
    else:
        arguments = [transform] if isinstance(transform, str) else transform or []
        rules = [argument.rpartition("=")[::2] for argument in arguments]
    if len({name for name, _ in rules}) < len(rules):
        raise InputError(
            "--transform takes one kind for all series, and one for each label; logdiff is log, then diff"
        )
    validated = [(name, validate_choice("--transform", kind, TRANSFORM_DESCRIPTIONS)) for name, kind in rules]
    return sorted(validated, key=lambda rule: bool(rule[0]))


def resolve_transform_kinds(
    series: MatrixSeries, transform: Transform, unfiltered: MatrixSeries
) -> np.ndarray:
    """Return each series' transform kind, (p, q). A rule may name a label that only `unfiltered` has."""
    kinds = np.full(series.shape[1:], "none", object)
    for name, kind in _parse_transform_rules(transform):
        labels = [*unfiltered.col_labels, *unfiltered.row_labels]
        matches = (
            [name]
            if name in labels
            else [label for label in labels if normalize_label(label) == normalize_label(name)]
        )
        if not name:
            kinds[:] = kind
        elif not matches:
            raise InputError(f"--transform: {make_unknown_value_error('label', name, labels)}"[:400])
        elif matches[0] in unfiltered.col_labels:
            kinds[:, np.array(series.col_labels) == matches[0]] = kind
        else:
            kinds[np.array(series.row_labels) == matches[0]] = kind
    return kinds


def describe_transform(transform: Transform) -> str:
    rules = _parse_transform_rules(transform)
    default_target = "the other series" if len(rules) > 1 else "every series"
    return "; ".join(
        f"{TRANSFORM_DESCRIPTIONS[kind]} of {name or default_target}" for name, kind in rules[::-1]
    )


def apply_transforms(series: MatrixSeries, kinds: np.ndarray) -> MatrixSeries:
    """Apply the transform `kinds`. If any series is differenced, all series lose their first period."""
    values = series.values.copy()
    log_mask, diff_mask = np.isin(kinds, ["log", "logdiff"]), np.isin(kinds, ["diff", "logdiff"])
    if (invalid_mask := (values <= 0) & log_mask).any():
        time, row, col = np.argwhere(invalid_mask)[0]
        kind = "diff" if diff_mask[row, col] else "none"
        rule = format_command([f"{series.col_labels[col]}={kind}"])
        raise InputError(
            f"cannot take the log of {series.row_labels[row]} / {series.col_labels[col]}, which is "
            f"{values[time, row, col]:g} in {series.times[time]}; add {rule} to --transform"
        )
    values[:, log_mask] = np.log(values[:, log_mask])
    if not diff_mask.any():
        return dataclasses.replace(series, values=values)
    if len(values) < 2:
        raise InputError("a difference needs two periods, and there is one")
    values[1:, diff_mask] = np.diff(values[:, diff_mask], axis=0)
    return dataclasses.replace(series, values=values[1:], times=series.times[1:])
