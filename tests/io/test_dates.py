import pandas as pd
import pytest

from mfm_sim.io.reader import read_series

DAYS = pd.date_range("1999-12-20", periods=20)
MONTHS = pd.date_range("1964-01-01", periods=480, freq="MS")


@pytest.fixture
def write_dated_file(write_file):
    def write_dated_file(times):
        return write_file(
            "date;a_x;a_y;b_x;b_y\n" + "".join(f"{time};{n};1;2;3\n" for n, time in enumerate(times))
        )

    return write_dated_file


@pytest.mark.parametrize(
    ("timestamps", "date_formats", "expected"),
    [
        (
            DAYS,
            ["%Y%m%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d"],
            "%Y-%m-%d",
        ),
        (DAYS, ["%d-%b-%y", "%d%b%Y", "%a, %B %d, %Y", "%Y-%m-%d 00:00:00"], "%Y-%m-%d"),
        (DAYS, ["%Y-%m-%dT13:30", "%m/%d/%Y 1:30 PM"], "%Y-%m-%d 13:30:00"),
        (MONTHS, ["%Y%m", "%Y%m.0", "%YM%m", "%Y.%m", "%m/%Y", "%b-%y", "%B %Y"], "%Y-%m"),
        (MONTHS, ["%d/%m/%Y", "%m/%d/%Y"], "%Y-%m-%d"),
    ],
)
def test_date_formats_parsed_and_sorted(write_dated_file, timestamps, date_formats, expected):
    for date_format in date_formats:
        series = read_series(write_dated_file(timestamps[::-1].strftime(date_format)))
        assert series.times == tuple(timestamps.strftime(expected)), date_format
        assert series.values[-1, 0, 0] == 0


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["Q1 2021", "Q4 2020"], ("2020Q4", "2021Q1")),
        (["2021-Q1", "2020q4"], ("2020Q4", "2021Q1")),
        (["10", "9", "1000"], ("9", "10", "1000")),
        (["2020.5", "2020.25", "2021"], ("2020.25", "2020.5", "2021")),
        (["2021-W01", "2020-W52"], ("2020-W52", "2021-W01")),
        (["spring", "summer", "autumn"], ("spring", "summer", "autumn")),
    ],
)
def test_other_time_labels(write_dated_file, times, expected):
    assert read_series(write_dated_file(times)).times == expected


def test_ambiguous_dates_require_date_order(write_dated_file, get_read_error):
    path = write_dated_file(["01/02/2024", "01/03/2024"])
    message = get_read_error(path)
    assert "--date-order dmy for 2024-02-01" in message
    assert "--date-order mdy for 2024-01-02" in message
    assert read_series(path, date_order="mdy").times == ("2024-01-02", "2024-01-03")
    assert "--date-order ymd" in get_read_error(path, date_order="ymd")


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["202011", "202012", "202013"], "line 4, column 'date' holds '202013'"),
        (["2021-02-27", "2021-02-28", "2021-02-29"], "holds '2021-02-29'"),
        (["202011", "202012", "2020"], "a year among months"),
        (["Jan 30", "Jan 31", "Feb 01", "Feb 02"], "four digits"),
        (["1", "2", "Total"], "holds 'Total'"),
    ],
)
def test_invalid_times_rejected(write_dated_file, get_read_error, times, expected):
    assert expected in get_read_error(write_dated_file(times))


def test_skipped_periods_noted(write_dated_file):
    """Weekends in a series of business days do not count as skipped periods."""
    assert (
        "gap, from 2020-02 to 2020-05"
        in read_series(write_dated_file([202001, 202002, 202005, 202006])).notes[-1]
    )
    assert "gap" not in " ".join(
        read_series(write_dated_file(pd.bdate_range("2020-01-01", periods=30))).notes
    )
