"""Table schemas of published panels. All cases except the real files hold the same synthetic values."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mfm_sim import InputError, read_series
from tests.io.test_file_formats import make_zip

FIXTURE_DIRECTORY = Path(__file__).parents[1] / "fixtures" / "panels"
REAL_DATA_DIRECTORY = Path(__file__).parents[3] / "shared" / "data"
READ_OPTIONS = {
    "third_key.csv": {"aggregate": "sum"},
    "fixest_trade.RData": {"aggregate": "sum"},
    "eurostat_demo_mlexpec.tsv.gz": {"where": {"sex": "T"}},
    "oecd_sdmx_health.csv.gz": {
        "where": ["SEX=_T,_Z", "AGE!=Y_LT15"],
        "row": "REF_AREA",
        "column": ["MEASURE", "UNIT_MEASURE", "AGE"],
    },
}

COUNTRIES, VARIABLES, YEARS = ["Aland", "Boria", "Corvia"], ["cpi", "gdp"], [2001, 2002, 2003, 2004]
VALUES = np.random.default_rng(0).integers(100, 999, (4, 3, 2)) / 8
VALUES[2, 1, 0] = np.nan
KEYS = pd.MultiIndex.from_product([YEARS, COUNTRIES, VARIABLES], names=["year", "country", "series"])
LONG = pd.DataFrame({"amount": VALUES.ravel()}, KEYS).reset_index()
BY_VARIABLE = LONG.pivot(index=["country", "year"], columns="series", values="amount").reset_index()
BY_YEAR = LONG.pivot(index=["country", "series"], columns="year", values="amount").reset_index()


def format_csv(frame, **options):
    return frame.to_csv(index=False, **options)


def make_codes(frame, column="country"):
    return frame[column].str[:3].str.upper()


def format_year_labels(frame, pattern):
    return frame.rename(columns=lambda label: pattern.format(label) if label in YEARS else label)


def format_with_joined_labels(pattern):
    frame = LONG.pivot(index="country", columns=["series", "year"], values="amount")
    return frame.set_axis([pattern.format(*label) for label in frame], axis=1).to_csv()


LAYOUTS = {
    "a column for each variable": format_csv(BY_VARIABLE),
    "with a code, a region and a number": format_csv(
        BY_VARIABLE.assign(
            iso=make_codes(BY_VARIABLE), region=np.repeat(["N", "N", "S"], 4), id=np.repeat([7, 3, 9], 4)
        )
        .iloc[:, ::-1]
        .pipe(lambda frame: frame[[*frame.columns[:3], "country", "year", "cpi", "gdp"]])
    ),
    "with a code for some": format_csv(
        BY_VARIABLE.assign(Code=make_codes(BY_VARIABLE).where(BY_VARIABLE["country"] == "Boria"))
    ),
    "with line numbers and comments": format_csv(
        BY_VARIABLE.assign(No=range(1, 13), remark=["", "revised, twice", ""] * 4)
    ),
    "with a varying text column": format_csv(BY_VARIABLE.assign(regime=["peg", "float", "float"] * 4)),
    "shuffled, with its index": BY_VARIABLE.sample(frac=1, random_state=0).to_csv(),
    "long": format_csv(LONG),
    "long, with codes first": format_csv(
        LONG.assign(c=make_codes(LONG), s=make_codes(LONG, "series"))[
            ["c", "country", "s", "series", "year", "amount"]
        ]
    ),
    "long, with units, flags and an id": format_csv(
        LONG.assign(
            unit=np.tile(["index", "dollars"], 12),
            flag=["", "e", "p"] * 8,
            vector=make_codes(LONG) + LONG["series"],
            decimals=3,
            freq="A",
        )
    ),
    "long, beside other numbers": format_csv(
        LONG.rename(columns={"amount": "OBS_VALUE"}).assign(lower=LONG["amount"] - 1)
    ),
    "years across": format_csv(BY_YEAR),
    "years across, newest first": format_csv(
        BY_YEAR[["country", "series", *YEARS[::-1]]], sep=";", decimal=","
    ),
    "years across, under a preamble": '"Data Source","Invented",\n\n"Last Updated Date","2020-10-15",\n\n'
    + format_csv(
        BY_YEAR.assign(code=make_codes(BY_YEAR))[["country", "code", "series", *YEARS]],
        quoting=1,
        lineterminator="\n",
    ).replace("\n", ",\n"),
    "years across, UTF-16 with notes": (
        format_csv(
            BY_YEAR.assign(Notes=[f"Source: office {n}, 2019" for n in range(6)], After=[2002, 2003] * 3),
            sep="\t",
            na_rep="n/a",
        )
        + "\nInvented Fund, April 2020\n"
    ).encode("utf-16-le"),
    "years with codes": format_csv(format_year_labels(BY_YEAR, "{0} [YR{0}]"), na_rep=".."),
    "years with R prefixes": format_year_labels(BY_YEAR, "X{}").to_csv(),
    "years with columns of flags": format_csv(
        format_year_labels(BY_YEAR, "Y{}").assign(Y2001F="A", Y2002F=["A", "E"] * 3)
    ),
    "years after the variable": format_with_joined_labels("{}_{}"),
    "years joined to the variable": format_with_joined_labels("{}{}"),
    "years before the variable": format_with_joined_labels("{1} {0}"),
    "years under the variable": LONG.pivot(
        index="country", columns=["series", "year"], values="amount"
    ).to_csv(),
    "both keys in one label": format_csv(
        BY_YEAR.assign(country=BY_YEAR["country"] + "_" + BY_YEAR["series"]).drop(columns="series")
    ),
    "packed keys and flags": "freq,geo,item\\TIME_PERIOD\t"
    + " \t".join(map(str, YEARS))
    + "\n"
    + "".join(
        f"A,{row[0]},{row[1]}\t" + " p\t".join(map(str, row[2:])).replace("nan p", ": c") + "e\n"
        for row in BY_YEAR.to_numpy()
    ),
    "a file for each country": make_zip(
        {
            f"data_{name}.csv": format_csv(rows.drop(columns="country"))
            for name, rows in BY_VARIABLE.groupby("country")
        }
    ),
    "a file for each year": make_zip(
        {f"{year}.csv": format_csv(rows.drop(columns="year")) for year, rows in BY_VARIABLE.groupby("year")}
    ),
    "long files for each year": make_zip(
        {f"{year}.csv": format_csv(rows) for year, rows in LONG.groupby("year")}
    ),
    "a zip that starts with notes": make_zip(
        {"about.csv": "code,name,founded\nA,Aland,1\nB,Boria,7\n", "data.csv": format_csv(BY_YEAR)}
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_read_without_options(write_file, layout):
    series = read_series(write_file(LAYOUTS[layout]))
    assert_array_equal(series, VALUES)
    assert (series.times, series.row_labels, series.col_labels) == (
        tuple(map(str, YEARS)),
        tuple(COUNTRIES),
        tuple(VARIABLES),
    )


def list_panel_cases(directory):
    if not directory.is_dir():
        return [pytest.param(None, None, marks=pytest.mark.skip(reason="the real panels cannot be shipped"))]
    return [
        pytest.param(directory, row, id=row["file"])
        for row in pd.read_csv(directory / "expected.csv").to_dict("records")
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("directory", "expected"),
    list_panel_cases(FIXTURE_DIRECTORY) + list_panel_cases(REAL_DATA_DIRECTORY / "panels"),
)
def test_panel_files_match_expected(directory, expected):
    series = read_series(directory / expected["file"], **READ_OPTIONS.get(expected["file"], {}))
    assert (*series.shape, series.n_missing) == tuple(expected[key] for key in ("T", "p", "q", "missing"))
    assert "sum" not in expected or np.nansum(series.values) == pytest.approx(expected["sum"], rel=1e-9)


@pytest.mark.skipif(not REAL_DATA_DIRECTORY.is_dir(), reason="Kenneth French's files cannot be shipped")
def test_real_files_with_extra_columns():
    directory = REAL_DATA_DIRECTORY / "fama_french" / "as_saved"
    assert read_series(directory / "ff100_r_export.csv.gz").shape == (696, 10, 10)
    numbered_series = read_series(directory / "ff25_numbered_plus_factors.csv.gz", shape=(5, 5))
    assert numbered_series.shape == (1088, 5, 5)
    assert "'Mkt-RF', 'SMB', 'HML', 'RF'" in " ".join(numbered_series.notes)


@pytest.mark.parametrize(
    ("time_columns", "times"),
    [
        ({"year": [2019, 2020, 2020, 2020], "week": [52, 1, 2, 10]}, ("2019-W52", "2020-W10")),
        ({"year_week": [201952, 202001, 202002, 202010]}, ("2019-W52", "2020-W10")),
        ({"Year": 2020, "Period": ["M01", "M02", "M03", "M11"]}, ("2020-01", "2020-11")),
        ({"yr": 2020, "month": ["Jan", "Feb", "Mar", "April"]}, ("2020-01", "2020-04")),
        ({"year": 2020, "qtr": [1, 2, 3, 4]}, ("2020Q1", "2020Q4")),
        ({"date": "2020-03-01", "hour": [0, 1, 9, 10]}, ("2020-03-01 00:00:00", "2020-03-01 10:00:00")),
        (
            {"Date": "2020-03-01", "Time": ["8:30", "9:00", "9:30", "10:00"]},
            ("2020-03-01 08:30:00", "2020-03-01 10:00:00"),
        ),
        ({"anno": [1990, 1995, 2000, 2005]}, ("1990", "2005")),
    ],
)
def test_multi_column_times(write_file, time_columns, times):
    frame = (
        pd.DataFrame(time_columns | {"key": YEARS})
        .merge(BY_VARIABLE.rename(columns={"year": "key"}))
        .drop(columns="key")
    )
    series = read_series(write_file(format_csv(frame.sample(frac=1, random_state=1))))
    assert_array_equal(series, VALUES)
    assert (series.times[0], series.times[-1]) == times


@pytest.mark.parametrize(
    "labels",
    [
        ["2001Q1", "2001Q2", "2001Q3", "2001Q4"],
        ["2001M01", "2001M02", "2001M03", "2001M04"],
        ["1/22/20", "1/23/20", "1/24/20", "1/25/20"],
        ["2020W01", "2020W02", "2020W03", "2020W10"],
    ],
)
def test_subannual_times_in_header(write_file, labels):
    frame = BY_YEAR.rename(columns=dict(zip(YEARS, labels, strict=True)))
    assert_array_equal(
        read_series(write_file(format_csv(frame.assign(Lat=np.repeat([1.5, 2.5, 3.5], 2))))), VALUES
    )


def test_integer_keys_versus_variables(write_file):
    rng = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product([range(100, 160), range(1990, 2000)], names=["firm", "year"])
    frame = pd.DataFrame(
        {"staff": rng.integers(0, 50, 600), "sites": rng.integers(0, 40, 600), "sales": rng.random(600)}, keys
    )
    assert read_series(write_file(frame.to_csv())).col_labels == ("staff", "sites", "sales")


def test_empty_series_become_missing(write_file):
    first_is_empty = BY_YEAR.copy()
    first_is_empty.loc[:1, YEARS] = np.nan
    assert_array_equal(read_series(write_file(format_csv(first_is_empty))), VALUES * [[np.nan], [1], [1]])
    trade = read_series(write_file("year,A_B,A_C,B_A,B_C,C_A,C_B,oil\n2001,1,2,3,4,5,6,9\n"))
    assert_array_equal(trade, [[[np.nan, 1, 2], [3, np.nan, 4], [5, 6, np.nan]]])


@pytest.mark.parametrize("frame", [LONG, BY_VARIABLE, BY_YEAR], ids=["long", "variables", "years"])
def test_misspelt_label_rejected(write_file, frame):
    frame = frame.copy()
    frame.loc[frame["country"].eq("Boria").idxmax(), "country"] = "Borai"
    with pytest.raises(InputError, match=r"'Bor..'.*misspelling.*'Bor..'"):
        read_series(write_file(format_csv(frame)))
    assert read_series(write_file(format_csv(frame)), distinct_labels=["Borai", "Boria"]).shape == (4, 4, 2)


def test_filter_and_aggregate_options(write_file):
    by_sex = pd.concat([BY_VARIABLE.assign(sex="F"), BY_VARIABLE.assign(sex="M", cpi=1.0, gdp=3.0)])
    path = write_file(format_csv(by_sex))
    assert_array_equal(read_series(path, where={"sex": "f"}), VALUES)
    assert_array_equal(read_series(path, where="sex!=M", row="variable"), VALUES.mT)
    assert_array_equal(read_series(path, drop=["M", "Aland", "cpi"]), VALUES[:, 1:, 1:])
    assert_array_equal(
        read_series(path, drop="sex", aggregate="sum"), np.nan_to_num(VALUES) + np.array([1, 3])
    )
    assert_array_equal(read_series(path, value="gdp", time="2").values[:, :, 0], VALUES[:, :, 1])
    joined_series = read_series(path, row=["sex", "country"])
    assert joined_series.shape == (4, 6, 2)
    assert joined_series.row_labels[1] == "F | Boria"
    assert_array_equal(
        read_series(write_file(format_with_joined_labels("{}_{}")), value="gdp"), VALUES[:, :, 1:]
    )
    for options, message in [
        ({"where": "sex=X"}, "allowed: F, M"),
        ({"drop": "contry"}, "did you mean country"),
        ({"row": "year", "time": "year"}, "year"),
    ]:
        with pytest.raises(InputError, match=message):
            read_series(write_file(format_csv(by_sex)), **options)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("frame", "expected_key"),
    [
        (
            pd.concat([LONG.assign(**{"age group": "it's 5, 6"}), LONG.assign(**{"age group": "7+"})]),
            "'age group' (it's 5, 6, 7+)",
        ),
        (pd.concat([LONG.assign(unit="kg"), LONG[:1].assign(unit="lb")]), "'unit' (kg, lb)"),
        (LONG.assign(weight=np.sqrt(np.arange(24))), "'variable' (amount, weight)"),
        (pd.concat([BY_YEAR.assign(sex="F"), BY_YEAR.assign(sex="M")]), "'sex' (F, M)"),
    ],
)
def test_third_key_suggests_command(cli, frame, expected_key):
    Path("my data.csv").write_text(format_csv(frame))
    exit_code, _, message = cli("fit", "my data.csv")
    assert exit_code == 2
    assert expected_key in message
    command = next(line for line in message.splitlines() if line.startswith("  mfm-sim fit "))
    assert cli(*shlex.split(command)[1:]).code == 0
    assert cli("fit", "my data.csv", "--aggregate", "sum").code == 0


def test_zipped_versions_not_stacked(write_file):
    series = read_series(
        write_file(make_zip({"a.csv": format_csv(LONG), "b.csv": format_csv(LONG.assign(amount=1))}))
    )
    assert_array_equal(series, VALUES)


@pytest.mark.parametrize(
    "frame",
    [
        BY_YEAR.assign(**{"2001Q1": 1.5, "2001Q2": 2.5}),
        pd.concat([LONG.assign(FREQ="A"), LONG[:6].assign(FREQ="Q", year="2001-Q1")]),
    ],
)
def test_mixed_frequencies_suggest_filter(write_file, get_read_error, run_suggested_commands, frame):
    path = write_file(format_csv(frame))
    assert_array_equal(next(run_suggested_commands(get_read_error(path))), VALUES)
