"""Inferring the calendar of time labels, to find skipped periods and to label future ones."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.data.dates import (
    ParsedDate,
    format_date,
    parse_date,
    parse_half_year,
    parse_interval,
    parse_week_start,
)
from mfm_sim.data.limits import check_size
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array

_DATE_LABEL = re.compile(r"\d{4}(Q\d|-\d\d|-\d\d-\d\d( .+)?)")
_DAY = pd.Timedelta(days=1)
_MAX_HOLIDAY_DAYS = 31
_MAX_COUNTER = 3000  # Larger numbers may be codes, such as 202052, whose differences are not durations.
_STEP_TOLERANCE = 0.3  # A holiday moves a weekly date by up to 2 days.
_MAX_SKIPPED_RATIO = 10


class Calendar(NamedTuple):
    distances: Array  # between consecutive labels, in periods
    format_label: Callable[[int, int], str]  # (index, offset) -> the label `offset` periods after `index`


def _find_modal_step(ticks: Sequence[Any]) -> Any:
    return pd.Series(np.diff(ticks)).mode().iloc[0]


def _make_calendar(ticks: Sequence[Any], format_tick: Callable[[Any], str]) -> Calendar:
    step = _find_modal_step(ticks) or 1
    return Calendar(np.diff(ticks) / step, lambda index, offset: format_tick(ticks[index] + offset * step))


def _infer_date_step(stamps: list[pd.Timestamp]) -> tuple[Array, pd.DateOffset | pd.Timedelta]:
    """Return the distances between dates and their step. Regular market closures add no distance."""
    months = [12 * stamp.year + stamp.month for stamp in stamps]
    if np.diff(months).all():
        month_count = int(_find_modal_step(months))
        if all(stamp.is_month_end for stamp in stamps):
            return np.diff(months) / month_count, pd.offsets.MonthEnd(month_count)
        return np.diff(months) / month_count, pd.DateOffset(months=month_count)
    step = pd.Timedelta(_find_modal_step(stamps))
    distances = np.array(np.diff(stamps) / step, float)
    weekday_counts = np.bincount([stamp.dayofweek for stamp in stamps], minlength=7)
    is_open = weekday_counts >= np.median(weekday_counts) / 2
    if step == _DAY and len(stamps) > 5 and not is_open.all():
        days = [stamp.date() for stamp in stamps]
        trading_day_counts = np.busday_count(days[:-1], days[1:], weekmask=is_open)
        weekmask = "".join(map(str, is_open.astype(int)))
        distances = np.where(distances > _MAX_HOLIDAY_DAYS, trading_day_counts, 1)
        return distances, pd.offsets.CustomBusinessDay(weekmask=weekmask)
    if step < _DAY and not (is_open.all() and len({stamp.time() for stamp in stamps}) >= _DAY / step):
        return np.ones_like(distances), step
    return distances, step


def _infer_date_calendar(dates: list[ParsedDate], label_length: int) -> Calendar:
    timestamps = [pd.Timestamp(parsed.timestamp) for parsed in dates]
    distances, step = _infer_date_step(timestamps)
    return Calendar(
        distances,
        lambda index, offset: format_date(timestamps[index] + offset * step, dates[0].unit, label_length),
    )


def _format_half_year(tick: int, template: str) -> str:
    year, half = divmod(tick, 2)
    return re.sub(r"\d{4}|\d", lambda digits: str(year if len(digits[0]) == 4 else half + 1), template)


def _parse_all_labels(parse: Callable[[str], Any], times: Sequence[str]) -> list[Any]:
    """Return the parsed labels, or an empty list unless `parse` accepts every label."""
    parsed = list(map(parse, times))
    return parsed if all(parsed) else []


def infer_calendar(times: Sequence[str]) -> Calendar:
    """Infer the spacing of at least two sorted labels. Labels without a pattern count as consecutive."""
    dates = _parse_all_labels(lambda time: _DATE_LABEL.fullmatch(time) and parse_date(time, "ymd"), times)
    if len({parsed.unit for parsed in dates}) == 1:
        return _infer_date_calendar(dates, len(times[-1]))
    if mondays := _parse_all_labels(parse_week_start, times):
        return _make_calendar(
            [monday.toordinal() for monday in mondays], lambda day: f"{date.fromordinal(day):%G-W%V}"
        )
    if half_years := _parse_all_labels(parse_half_year, times):
        ticks = [2 * year + half - 1 for year, half in half_years]
        return _make_calendar(ticks, lambda tick: _format_half_year(tick, times[-1]))
    if intervals := _parse_all_labels(parse_interval, times):
        duration: timedelta = intervals[-1][1] - intervals[-1][0]
        return _make_calendar(
            [start.toordinal() for start, _ in intervals],
            lambda day: f"{date.fromordinal(day)}/{date.fromordinal(day) + duration}",
        )
    consecutive = np.ones(len(times) - 1)
    prefix = "" if re.fullmatch(r"[-\d.]+", times[-1]) else times[-1].rstrip("0123456789")
    if _parse_all_labels(re.compile(re.escape(prefix) + r"-?\d+(\.\d+)?").fullmatch, times):
        numbers = [float(time.removeprefix(prefix)) for time in times]
        calendar = _make_calendar(numbers, lambda number: f"{prefix}{number:.12g}")
        return calendar if max(numbers) < _MAX_COUNTER else calendar._replace(distances=consecutive)
    return Calendar(consecutive, lambda index, offset: f"{times[index]} +{offset}")


def generate_future_times(times: Sequence[str], period_count: int) -> list[str]:
    """Return the labels of the next `period_count` periods, at the modal spacing of the latest ones."""
    calendar = infer_calendar(times[-200:])
    return [calendar.format_label(-1, offset) for offset in range(1, period_count + 1)]


def insert_skipped_periods(series: MatrixSeries) -> MatrixSeries:
    """Return the series as consecutive periods, with NaN in those that a regular calendar skips.

    A difference or a forecast needs this. It raises `InputError` if the order of the periods is unknown.
    """
    times = series.times
    if not series.is_ordered:
        raise InputError(
            f"a forecast or a difference needs the order of the periods, and the times {times[0]!r} to "
            f"{times[-1]!r} are not dates; pass --time-order oldest-first or --time-order newest-first"
        )
    if len(times) < 3:
        return series
    distances, format_label = infer_calendar(times)
    step_counts = np.rint(distances).astype(int)
    step_counts[(np.abs(distances - step_counts) > _STEP_TOLERANCE) | (step_counts < 1)] = 1
    is_regular = np.mean(np.abs(distances - 1) <= _STEP_TOLERANCE) >= 0.5
    if not is_regular or step_counts.max() == 1:
        return series
    positions = np.r_[0, step_counts.cumsum()]
    if positions[-1] > _MAX_SKIPPED_RATIO * len(times):
        index = step_counts.argmax()
        raise InputError(
            f"the times skip {step_counts[index] - 1:,} periods between {times[index]} and "
            f"{times[index + 1]}; correct that time, or trim the series with --start or --end"
        )
    check_size(series.values[0].nbytes * int(positions[-1]), "the series with its skipped periods")
    values = np.full((positions[-1] + 1, *series.shape[1:]), np.nan)
    values[positions] = series.values
    labels = [
        format_label(index, offset) if offset else times[index]
        for index, step_count in enumerate([*step_counts, 1])
        for offset in range(step_count)
    ]
    return replace(series, values=values, times=tuple(labels))
