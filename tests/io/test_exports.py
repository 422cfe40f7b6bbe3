"""Publishers' export formats: each is read correctly, or the first command that its error suggests is."""

import itertools
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mfm_sim import InputError, read_series
from tests.io.test_file_formats import make_zip
from tests.io.test_panels import BY_VARIABLE, LONG, VALUES, YEARS, format_csv

pytestmark = pytest.mark.filterwarnings("error")

EXPORTS = Path(__file__).parents[1] / "fixtures" / "exports"
EXPECTED = pd.read_csv(EXPORTS / "expected.csv", index_col="file")
AMBIGUOUS_FILES = {"compustat_indfmt.csv", "fao_unit_key.csv", "psd_two_years.csv"}
TABLES = {"by_country_and_weights.rda": "panel"}
SERIES_NAMES = ("INCOME", "OUTPUT", "JOBS", "PRICES")
LABELS = {
    "fao_unit_key.csv": ("col_labels", "Area harvested | ha", "Yield | No/An"),
    "fred_transform_row.csv": ("row_labels", "INCOME", "PRICES"),
    "plain_named_columns.csv": ("row_labels", "INCOME", "PRICES"),
    "bls_stacked_header.xlsx": ("times", "2001-01", "2002-12"),
    "psd_two_years.csv": ("times", "2001", "2008"),
    "ine_trimestre.csv": ("times", "2020Q1", "2021Q4"),
    "r_ts_times.rds": ("times", "2001Q1", "2006Q4"),
    "r_xts_times.rds": ("times", "2020-01-01", "2021-12-01"),
    "yearquarter.rds": ("times", "2005Q1", "2007Q4"),
    "series_workbook.xlsx": ("times", "2015-03-01", "2017-12-01"),
}


@pytest.mark.parametrize("name", EXPECTED.index.drop("trips.csv"))
def test_publisher_exports_match_expected(get_read_error, run_suggested_commands, name):
    path, expected = EXPORTS / name, EXPECTED.loc[name]
    series = (
        next(run_suggested_commands(get_read_error(path)))
        if name in AMBIGUOUS_FILES
        else read_series(path, table=TABLES.get(name))
    )
    assert [*series.shape, series.n_missing] == list(expected[["T", "p", "q", "missing"]])
    assert np.nansum(np.ldexp(series.values, 0)) == pytest.approx(expected["sum"], rel=1e-12)
    if name in LABELS:
        axis, first, last = LABELS[name]
        labels = getattr(series, axis)
        assert (labels[0], labels[-1]) == (first, last)


def test_ambiguity_error_suggests_commands(cli, run_suggested_commands):
    code, _, message = cli("fit", str(EXPORTS / "compustat_indfmt.csv"))
    assert code == 2
    assert "--aggregate" not in message
    assert "\n  indfmt    key     INDL, FS\n" in message
    assert len(list(run_suggested_commands(message))) == 3


CODES = np.resize([8, 1, 1, 5, 8], len(LONG))
ONE_COUNTRY = BY_VARIABLE[BY_VARIABLE["country"] == "Aland"]


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (LONG.assign(qtyUnitCode=CODES.astype(float)), VALUES),
        (LONG.assign(estimationFlag=CODES)[:6], VALUES[:1]),
        (BY_VARIABLE.assign(unit_code=CODES[:12]), VALUES),
        (ONE_COUNTRY.assign(fy=YEARS, periodId=[year * 100 + 1 for year in YEARS]), VALUES[:, :1]),
        (LONG.assign(unit=LONG["series"] + np.where(LONG["country"] == "Aland", "$", "")), VALUES),
        (BY_VARIABLE.rename(columns={"country": "unit"}).assign(region=np.repeat(list("NNS"), 4)), VALUES),
    ],
)
def test_auxiliary_columns_ignored(write_file, frame, expected):
    """Flags, codes, units and duplicates of the time column are neither keys nor values."""
    assert_array_equal(read_series(write_file(format_csv(frame, sep=";"))), expected)


@pytest.mark.parametrize(
    "frame",
    [
        LONG.assign(basis=CODES).iloc[:, [4, 0, 1, 2, 3]],
        LONG.assign(kg=np.arange(24) + 0.5, tonnes=np.arange(24) / 7).rename(columns={"amount": "Net value"}),
        LONG.rename(columns={"year": "season"}).assign(year=np.maximum(LONG["year"], 2003)),
        LONG.rename(columns={"year": "wave"}).assign(wave=LONG["year"] - 2000),
    ],
)
def test_first_suggestion_reads_panel(write_file, get_read_error, run_suggested_commands, frame):
    first, *_ = run_suggested_commands(get_read_error(write_file(format_csv(frame))))
    assert_array_equal(first, VALUES)


@pytest.mark.parametrize("header", [["year", "country", "series", "n"], False])
def test_unique_counts_are_values(write_file, header):
    counts = np.arange(24) ** 2 + 7
    assert_array_equal(
        read_series(write_file(format_csv(LONG.assign(amount=counts), header=header))).values.ravel(), counts
    )


def test_suggestion_selects_correct_table(write_file, get_read_error, run_suggested_commands):
    files = {
        "about.csv": "code,name,founded\nA,Aland,1\nB,Boria,7\n",
        "data.csv": format_csv(LONG.assign(n=CODES)),
    }
    assert_array_equal(next(run_suggested_commands(get_read_error(write_file(make_zip(files))))), VALUES)


@pytest.mark.parametrize(
    ("frame", "expected_hint"),
    [(LONG.assign(series=""), "empty column 'series'"), (LONG.drop(columns="series"), "add the column")],
)
def test_missing_key_not_aggregated(write_file, get_read_error, frame, expected_hint):
    message = get_read_error(write_file(format_csv(frame)))
    assert expected_hint in message
    assert "--aggregate" not in message


def test_series_names_preserved(write_file):
    path = EXPORTS / "plain_named_columns.csv"
    assert (
        read_series(path, shape=(4, 1)).row_labels
        == read_series(path, shape=(1, 4)).col_labels
        == SERIES_NAMES
    )
    region_path = write_file("year,CA,ID,NO\n2001,5,7,3\n2002,6,9,8\n2003,2,4,1\n")
    assert read_series(region_path).row_labels == ("CA", "ID", "NO")
    with pytest.raises(InputError, match="--shape 2 2"):
        read_series(write_file("year,V1,V2,V3,V4\n2001,5,7,3,1\n2002,6,9,8,2\n"))


def test_panel_preferred_to_summary(write_file):
    files = {"summary.csv": "year,low,high\n2001,1.5,7\n2002,2.5,9\n", "data.csv": format_csv(LONG)}
    assert_array_equal(read_series(write_file(make_zip(files))), VALUES)


def make_csv_with_cells(*cells):
    keys = itertools.product(YEARS, ["north", "south"])
    return "year;site;value\n" + "".join(
        f"{year};{site};{cell}\n" for (year, site), cell in zip(keys, cells, strict=False)
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,200.50", "-$3", "$-4.5", "€ 7"], [1200.5, -3, -4.5, 7]),
        (["3,5 €", "5%", "-0,25 %", "(D)"], [3.5, 5, -0.25, np.nan]),
        (["(1.5)", "($2,000.25)", "(3%)", "[x]"], [-1.5, -2000.25, -3, np.nan]),
    ],
)
def test_annotated_numbers_parsed(write_file, cells, expected):
    assert_array_equal(read_series(write_file(make_csv_with_cells(*cells))).values.ravel(), expected)


def test_ambiguous_brackets_rejected(write_file, get_read_error):
    """A number in brackets may be negative or a footnote."""
    message = get_read_error(write_file(make_csv_with_cells("(1.5)", "-2", "3", "4")))
    assert "'(1.5)'" in message
    assert "negative number" in message
    path = write_file(make_csv_with_cells("(1)", "2.5", "3", "-1"))
    assert "holds '(1)'" in get_read_error(path)
    assert_array_equal(read_series(path, missing="(1)").values.ravel(), [np.nan, 2.5, 3, -1])


def test_error_lists_all_markers(write_file, get_read_error):
    assert get_read_error(write_file(make_csv_with_cells("1.5", "x", "3", "?", "5", "6"))).endswith(
        "--missing x '?'"
    )


def test_short_last_header_line(write_file):
    body = format_csv(
        BY_VARIABLE.assign(year=2020, month=BY_VARIABLE["year"] - 2000).iloc[:, [0, 1, 4, 2, 3]], header=False
    )
    series = read_series(write_file(f"Prices\n\nArea,Period,,cpi,gdp\n,Year,Month,,\n{body}"))
    assert_array_equal(series, VALUES)
    assert (series.times[0], series.col_labels) == ("2020-01", ("cpi", "gdp"))


def test_number_outside_table_rejected(write_file, get_read_error):
    lines = "year,a,b,\n2001,1.5,2,\n2002,3,5,{}\n2003,4,6,\n"
    message = get_read_error(write_file(lines.format(7)))
    assert "line 3 holds '7' in column 4" in message
    assert "no label" in message
    assert read_series(write_file(lines.format("revised"))).shape == (3, 2, 1)


def test_short_codes_not_misspellings(write_file):
    frame = LONG.replace({"Aland": "CHL", "Boria": "COL"})
    is_early = frame["year"] < 2003
    keep_mask = (frame["country"] == "Corvia") | (is_early == (frame["country"] == "CHL"))
    assert read_series(write_file(format_csv(frame[keep_mask]))).shape == (4, 3, 2)


@pytest.mark.parametrize("timestamp_length", [19, 13], ids=["seconds", "hours with duplicates"])
def test_event_log_requires_grouping(write_file, get_read_error, timestamp_length):
    trips, expected = pd.read_csv(EXPORTS / "trips.csv"), EXPECTED.loc["trips.csv"]
    log = trips.assign(start=trips["start"].str[:timestamp_length] + ":00:00"[: 19 - timestamp_length])[
        :: 1 if timestamp_length == 19 else 9
    ]
    assert "Group the times first" in get_read_error(write_file(format_csv(log)))
    series = read_series(write_file(format_csv(trips.assign(start=trips["start"].str[:10]))), aggregate="sum")
    assert [*series.shape, series.n_missing] == list(expected[["T", "p", "q", "missing"]])
    assert np.nansum(series.values) == pytest.approx(expected["sum"])


def test_series_catalog_not_read(tmp_path, get_read_error):
    workbook, path = openpyxl.load_workbook(EXPORTS / "series_workbook.xlsx"), tmp_path / "book.xlsx"
    workbook["Data1"].insert_rows(6)
    for cell in workbook["Data1"][6]:
        cell.value = "Kind" if cell.column == 1 else "Flow"
    workbook.save(path)
    assert read_series(path).shape == (12, 3, 2)
    month_cells = workbook["Index"]["J"][7:]
    for cell in month_cells:
        cell.value = 3 + 3 * (cell.row % 2)
    workbook.save(path)
    assert re.search(r"--table.*1 \(Index\); 2 \(Data1\)", get_read_error(path))
    for cell in month_cells:
        cell.value = 3
    del workbook["Data1"]
    workbook.copy_worksheet(workbook["Index"]).title = "Again"
    workbook.save(path)
    assert re.search(r"--table.*1 \(Index\); 2 \(Again\)", get_read_error(path))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.parametrize(
    ("classes", "step", "expected_second_time"),
    [
        ("c('yearmonth', 'vctrs_vctr')", "month", "2001-02-01"),
        ("c('yearweek', 'vctrs_vctr')", "week", "2001-01-08"),
        ("c('mine', 'Date')", "day", "2001-01-02"),
        ("'fiscal'", "6 months", "2001-07-01"),
        ("'labelled'", "week", "11330"),
    ],
)
def test_r_date_classes_preserved(tmp_path, classes, step, expected_second_time):
    script = f"""
    frame <- expand.grid(time = as.numeric(seq(as.Date('2001-01-01'), by = '{step}', length.out = 6)),
                         row = c('a', 'b'), column = c('x', 'y'))
    frame$value <- structure(1:24 * 31, class = 'units')
    class(frame$time) <- {classes}
    saveRDS(frame, 'panel.rds')"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    series = read_series(tmp_path / "panel.rds")
    assert series.times[1] == expected_second_time
    assert series.values.sum() == 9300
