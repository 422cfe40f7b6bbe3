import codecs
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal

from mfm_sim.exceptions import InputError
from mfm_sim.io.reader import read_column, read_series

HEADER = "date,Perú_cpi,Perú_gdp,US_cpi,US_gdp\n"
LINES = ["2020-01,1.5,-2.25,3,4\n", "2020-02,5,6.5,,8\n", "2020-03,9,1234.5,11,0.125\n"]
CLEAN = HEADER + "".join(LINES)
VALUES = np.array([1.5, -2.25, 3, 4, 5, 6.5, np.nan, 8, 9, 1234.5, 11, 0.125]).reshape(3, 2, 2)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
UNDATED = "".join(line[8:] for line in LINES)

VARIANTS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "padded": CLEAN.replace(",", " , "),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "typographic minus": CLEAN.replace("-2.25", "−2.25"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "title": "Prices, output, and so on, 1990, 2020, all of it\n\n" + CLEAN,
    "stray quote": '"Prices\n' + CLEAN,
    "numeric preamble": "Period,2000,2020\nCreated,2024-01-01\n\n" + CLEAN,
    "wrapped header cell": CLEAN.replace("US_cpi", '"US\ncpi"'),
    "units": HEADER + ",%,bn,%,bn\n" + "".join(LINES),
    "two header lines": ",Perú,,US,\ndate,cpi,gdp,cpi,gdp\n" + "".join(LINES),
    "footnote": CLEAN + "\nSource: one, two, three, 2020\n",
    "comment inside": HEADER + LINES[0] + "A break, see below\n" + LINES[1] + LINES[2],
    "joined exports": HEADER + LINES[0] + LINES[1] + "\n" + HEADER + LINES[2],
    "newest first": HEADER + "".join(reversed(LINES)),
    "any time name": CLEAN.replace("date", "when_seen"),
    "year and month": CLEAN.replace("date", "Year,Month").replace("2020-0", "2020,"),
    "pandas index": "," + HEADER + "".join(f"{n},{line}" for n, line in enumerate(LINES)),
    "R row names": HEADER + "".join(f'"{n}",{line}' for n, line in enumerate(LINES, 1)),
    "missing word": CLEAN.replace(",,", ",#N/A,"),
    "missing code": CLEAN.replace(",,", ",-999,"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_match_clean_file(write_file, variant):
    series = read_series(write_file(VARIANTS[variant]))
    assert_array_equal(series, VALUES)
    assert series.times == ("2020-01", "2020-02", "2020-03")
    assert (series.row_labels, series.col_labels) == (("Perú", "US"), ("cpi", "gdp"))


@pytest.mark.parametrize(
    ("variant", "note"),
    [
        ("cp1252", "cp1252"),
        ("semicolons", "decimal mark"),
        ("newest first", "newest first"),
        ("missing code", "-999 as missing"),
        ("comment inside", "line 3"),
    ],
)
def test_parsing_decisions_noted(write_file, variant, note):
    assert note in " ".join(read_series(write_file(VARIANTS[variant])).notes)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (CLEAN.replace("6.5", "oops"), "line 3, column 'Perú_gdp' holds 'oops'"),
        (CLEAN.replace("6.5", "6_5"), "holds '6_5'"),
        (CLEAN.replace("6.5", "-"), "--missing"),
        (CLEAN.replace("6.5", "inf"), "not a finite number"),
        (CLEAN.replace("6.5", "6,5"), "line 3 has 6 fields"),
        (CLEAN.replace("6.5", '"6.5'), "line 3 opens a quote"),
        (CLEAN.replace("6.5", '"6,5"'), "one decimal mark"),
        (CLEAN.replace("2020-02", "2020-01"), "line 2 and line 3 .* 2020-01"),
        (CLEAN.replace("2020-02", ""), "line 3, column 'date' has no time"),
        (CLEAN.replace("US_gdp", "us_CPI"), "appears 2 times"),
        (CLEAN.replace("US_gdp", "Remarks"), "'Remarks' fits no grid"),
        (CLEAN[:-10], "line 4 has 3 fields"),
        (CLEAN + "2020-", "line 5 has 1 fields"),
        (CLEAN + "Total,1,2,3,4\n", "holds 'Total'"),
        (CLEAN + HEADER.replace("US", "UK") + "2020-04,1,2,3,4\n", "line 5"),
        (HEADER + "".join(f"200{n},1,2,3,4.50\n" for n in range(8))[:-2], "line 9 seems cut off"),
        (HEADER + "".join(line.replace("\n", ",7\n") for line in LINES), "line 2 has 6 fields"),
        (HEADER, "no table"),
        (UNDATED, "--shape P Q"),
    ],
)
def test_errors_report_location(write_file, get_read_error, content, expected):
    assert re.search(expected, get_read_error(write_file(content)))


@pytest.mark.parametrize(
    ("rows", "separator", "cols"),
    [
        (("S1", "S2", "S10"), ".", ("BE1", "BE2", "BE10")),
        (("Korea", "Korea_North", "US"), "_", ("gdp", "real_gdp")),
        (("r1", "r2"), "", ("c1", "c2", "c3")),
        (("1", "2"), "_", ("1", "2", "3")),
    ],
)
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(random=st.randoms(use_true_random=False))
def test_columns_arranged_by_label(tmp_path_factory, rows, separator, cols, random):
    values = np.arange(3.0 * len(rows) * len(cols)).reshape(3, len(rows), len(cols))
    frame = pd.DataFrame(values.reshape(3, -1), columns=map(separator.join, itertools.product(rows, cols)))
    frame[""] = [196401, 196402, 196403]
    path = tmp_path_factory.mktemp("shuffled") / "data.csv"
    frame[random.sample(list(frame), frame.shape[1])].to_csv(path, index=False)
    series = read_series(path)
    assert_array_equal(series, values)
    assert (series.times[0], series.row_labels, series.col_labels) == ("1964-01", rows, cols)


def test_shape_disambiguates_labels(write_file, get_read_error):
    labels = ",".join(map("_".join, itertools.product("ab", "cd", "ef")))
    path = write_file(f"year,{labels}\n2020,1,2,3,4,5,6,7,8\n")
    assert "--shape 2 4 or --shape 4 2" in get_read_error(path)
    assert read_series(path, shape=(4, 2)).row_labels == ("a_c", "a_d", "b_c", "b_d")
    assert "contradict" in get_read_error(path, shape=(1, 8))


@pytest.mark.parametrize(
    "content",
    [
        UNDATED,
        "a,b,c,d\n" + UNDATED,
        "0,1,2,3\n" + UNDATED,
        "".join(LINES),
        "when,1,2,3,4\n" + "".join(LINES),
    ],
)
def test_unlabelled_columns_arranged_by_shape(write_file, content):
    assert_array_equal(read_series(write_file(content), shape=(2, 2)), VALUES)
    assert_array_equal(read_series(write_file(content), shape=(2, 2), column_major=True), VALUES.mT)


@pytest.mark.parametrize("first_row", ["NA,NA,NA,NA", ",1.5,2.5,3.5", "#N/A,1,2,3", "NA,,2,"])
@pytest.mark.parametrize("header", ["", "a,b,c,d\n"])
def test_incomplete_first_row_kept(write_file, header, first_row):
    """A first row with missing values is not parsed as a header."""
    assert read_series(write_file(f"{header}{first_row}\n{UNDATED}"), shape=(2, 2)).shape == (4, 2, 2)


def test_wrong_shape_rejected(write_file, get_read_error):
    """A wrong `shape` does not reinterpret dates as values, or values as dates."""
    assert "there are 4" in get_read_error(write_file("".join(LINES).replace("2020-", "2020")), shape=(1, 5))
    assert "there are 4" in get_read_error(write_file("0.3,1,2,3\n-1.1,4,5,6\n0.2,7,8,9\n"), shape=(1, 3))


def test_ambiguous_separator_requires_decimal(write_file, get_read_error):
    path = write_file("year;a_x;a_y;b_x;b_y\n2020;1.234;987;12;5\n2021;2.500;4;3;2\n")
    assert "--decimal" in get_read_error(path)
    assert read_series(path, decimal=",").values[0, 0, 0] == 1234
    assert read_series(path, decimal=".").values[0, 0, 0] == 1.234


def test_missing_overrides_default_codes(write_file):
    series = read_series(write_file(CLEAN.replace(",,", ",?,").replace(",8", ",-999")), missing=["?", "11"])
    assert series.n_missing == 2
    assert series.values[1, 1, 1] == -999


def test_encoding_option_applied(write_file, get_read_error):
    path = write_file(CLEAN.replace("Perú", "Łódź").encode("cp1250"))
    assert "Łódź" in read_series(path, encoding="cp1250").row_labels
    assert "not valid utf-8" in get_read_error(path, encoding="utf-8")
    assert "unknown --encoding" in get_read_error(path, encoding="klingon")


def test_read_column_without_grid(write_file):
    path = write_file(",Mkt-RF,SMB,RF\n200002,1.5,2,3\n200001,4.5,x,6\n")
    series = read_column(path, "mkt-rf")
    assert_array_equal(series, [[[4.5]], [[1.5]]])
    assert series.times == ("2000-01", "2000-02")
    with pytest.raises(InputError, match="did you mean Mkt-RF"):
        read_column(path, "Mkt_RF")


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (2,)},
        {"shape": (0, 4)},
        {"table": 0},
        {"decimal": ";"},
        {"date_order": "us"},
        {"column_major": True},
        {"long_columns": "date"},
        {"time_axis": 1},
    ],
)
def test_invalid_options_name_flag(write_file, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read_series(write_file(CLEAN), **options)
