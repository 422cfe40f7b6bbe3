import itertools
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mfm_sim.io.reader import read_column, read_series

REAL_DATA_DIRECTORY = Path(__file__).parents[3] / "shared" / "data" / "fama_french"
requires_real_files = pytest.mark.skipif(
    not REAL_DATA_DIRECTORY.is_dir(),
    reason="Kenneth French's files cannot be shipped; expected in ../shared/data/fama_french",
)


def format_header(p, q, first="ME", second="BM"):
    low, high = ("SMALL", "BIG") if first == "ME" else (f"Lo{first}", f"Hi{first}")
    corners = {
        (row, col): f"{row_name} {col_name}{second}"
        for row, row_name in [(1, low), (p, high)]
        for col, col_name in [(1, "Lo"), (q, "Hi")]
    }
    cells = itertools.product(range(1, p + 1), range(1, q + 1))
    return "," + ",".join(corners.get((i, j), f"{first}{i} {second}{j}") for i, j in cells) + "\r\n"


def format_body(times, values):
    lines = zip(times, values.reshape(len(values), -1), strict=True)
    return "".join(f"{time:6}" + "".join(f",{value:9.2f}" for value in row) + "\r\n" for time, row in lines)


VALUES = np.arange(18.0).reshape(3, 2, 3)
MONTHS = [199911, 199912, 200001]
MONTHLY = format_body(MONTHS, VALUES)
DOWNLOAD = (
    "Made-up numbers, laid out “like” the real ones, with commas, many, many, many, of them.\r\n\r\n"
    f"  Value Weighted -- Monthly\r\n{format_header(2, 3)}{MONTHLY}\r\n\r\n"
    f"  Equal Weighted -- Monthly\r\n{format_header(2, 3)}{format_body(MONTHS, -VALUES)}\r\n\r\n"
    f"  Value Weighted -- Annual\r\n{format_header(2, 3)}{format_body([1999, 2000], VALUES[1:])}\r\n"
    "Copyright 2024 Nobody\r\n"
).encode("cp1252")


@pytest.mark.parametrize(
    ("p", "q", "first", "second"),
    [(10, 10, "ME", "BM"), (2, 3, "ME", "PRIOR"), (5, 5, "BM", "OP"), (2, 2, "ME", "INV")],
)
def test_corner_labels_positioned(write_file, p, q, first, second):
    values = np.arange(2.0 * p * q).reshape(2, p, q)
    reversed_header = "," + ",".join(format_header(p, q, first, second).strip().split(",")[:0:-1]) + "\n"
    series = read_series(
        write_file(reversed_header + format_body([19640102, 19640103], values[:, ::-1, ::-1]))
    )
    assert_array_equal(series, values)
    assert series.row_labels == tuple(f"{first}{i + 1}" for i in range(p))
    assert series.col_labels == tuple(f"{second}{j + 1}" for j in range(q))
    assert series.times == ("1964-01-02", "1964-01-03")


@pytest.mark.parametrize(
    "header",
    [
        format_header(2, 3)[1:],
        "Date" + format_header(2, 3),
        "X" + format_header(2, 3).replace(" ", "."),
        format_header(2, 3).lower(),
    ],
)
def test_trimmed_files_read(write_file, header):
    series = read_series(write_file(header + MONTHLY.replace("    1.00", "  -99.99")))
    assert_array_equal(series, np.where(VALUES == 1, np.nan, VALUES))
    assert (series.times[0], series.row_labels) == ("1999-11", ("ME1", "ME2"))


def test_first_table_is_default(tmp_path):
    with zipfile.ZipFile(tmp_path / "six.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("six.CSV", DOWNLOAD)
        archive.writestr("__MACOSX/._six.CSV", b"\0\5")
    series = read_series(tmp_path / "six.zip")
    assert_array_equal(series, VALUES)
    assert (series.source, series.table) == ("six.zip (six.CSV)", "table 1 of 3: Value Weighted -- Monthly")


def test_table_by_number_or_title(write_file, get_read_error):
    path = write_file(DOWNLOAD)
    for table in (2, "2", "equal"):
        assert_array_equal(read_series(path, table=table), -VALUES)
    assert read_series(path, table="annual").times == ("1999", "2000")
    assert "several tables match" in get_read_error(path, table="value")
    assert "3 (Value Weighted -- Annual)" in get_read_error(path, table=4)


def test_untitled_tables_kept_separate(write_file):
    path = write_file(
        format_header(2, 3) + MONTHLY + "\n" + format_header(2, 3) + format_body([1999, 2000], VALUES[1:])
    )
    assert (read_series(path).shape, read_series(path, table=2).shape) == ((3, 2, 3), (2, 2, 3))


@requires_real_files
def test_real_hundred_portfolios():
    path = REAL_DATA_DIRECTORY / "100_Portfolios_10x10.CSV"
    expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:].reshape(-1, 10, 10)
    series = read_series(path)
    assert_array_equal(series, np.where(expected == -99.99, np.nan, expected))
    assert (series.times[0], series.times[-1]) == ("1960-01", "2022-12")


@requires_real_files
@pytest.mark.parametrize(("table", "period_count"), [(1, 1167), (3, 96), (10, 723)])
def test_real_multi_table_download(table, period_count):
    series = read_series(REAL_DATA_DIRECTORY / "25_Portfolios_5x5.CSV", table=table)
    assert series.shape == (period_count, 5, 5)
    assert series.table.startswith(f"table {table} of 10")


@requires_real_files
def test_real_market_factor():
    path = REAL_DATA_DIRECTORY / "F-F_Research_Data_Factors.CSV"
    expected = np.loadtxt(path, delimiter=",", skiprows=4, max_rows=1173, usecols=1)
    assert_array_equal(read_column(path, "Mkt-RF").values.ravel(), expected)
