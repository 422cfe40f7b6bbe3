"""Skipped periods, and labels for future periods."""

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from mfm_sim.data.calendars import generate_future_times, insert_skipped_periods


def format_dates(frequency, pattern="%Y-%m-%d", start="2021-01-04"):
    return list(pd.date_range(start, periods=400, freq=frequency).strftime(pattern))


CALENDARS = {
    "years": list(map(str, range(1980, 2020))),
    "five years": list(map(str, range(1802, 2002, 5))),
    "half-years": [f"H{half} {year}" for year in range(2000, 2020) for half in (1, 2)],
    "semesters": [f"{year}-S{half}" for year in range(2000, 2020) for half in (1, 2)],
    "quarters": list(map(str, pd.period_range("2001Q1", periods=40, freq="Q"))),
    "months": format_dates("MS", "%Y-%m"),
    "month ends": format_dates("ME"),
    "ISO weeks": format_dates("W-MON", "%G-W%V"),
    "pandas weeks": list(map(str, pd.period_range("2022-01-03", periods=40, freq="W"))),
    "Fridays": format_dates("W-FRI"),
    "days": format_dates("D"),
    "hours": format_dates("h", "%Y-%m-%d %H:%M:%S"),
    "counter": [f"t{index}" for index in range(1, 41)],
}


def make_series(times):
    return m.MatrixSeries(np.arange(len(times), dtype=float).reshape(-1, 1, 1), tuple(times), ("a",), ("b",))


@pytest.mark.parametrize("name", CALENDARS)
def test_skipped_periods_inserted(name):
    times = CALENDARS[name]
    series = insert_skipped_periods(make_series(times[:20] + times[23:]))
    assert series.times == tuple(times)
    assert np.flatnonzero(np.isnan(series.values)).tolist() == [20, 21, 22]


@pytest.mark.parametrize("name", CALENDARS)
def test_future_labels_continue_calendar(name):
    times = CALENDARS[name]
    assert generate_future_times(times[:-3], 3) == times[-3:]


@pytest.mark.parametrize(
    "times",
    [
        [day for day in format_dates("B") if day[5:] not in ("07-05", "12-24", "12-27")],
        format_dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
        format_dates(pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri")),
        format_dates("bh", "%Y-%m-%d %H:%M:%S"),
        format_dates("SMS"),
        [f"{year}{week:02}" for year in (2020, 2021) for week in range(1, 53)],
        ["1950", "1953", "1960", "1961", "1975", "1980"],
    ],
)
def test_consecutive_periods_unchanged(times):
    assert insert_skipped_periods(make_series(times)).times == tuple(times)


def test_long_market_closure():
    days = format_dates("B")
    assert insert_skipped_periods(make_series(days[:100] + days[200:])).times == tuple(days)


def test_distant_time_rejected():
    with pytest.raises(m.InputError, match="between 201 and 2000"):
        insert_skipped_periods(make_series(["201", *map(str, range(2000, 2020))]))
