"""Tables whose times, labels, codes or sheets could be misread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mfm_sim as m

pytestmark = pytest.mark.usefixtures("working_directory")

VALUES = np.random.default_rng(0).normal(500, 10, (24, 3, 2)).round(1)
ROWS, COLUMNS = ["north", "south", "west"], ["calls", "visits"]
WEEKS = list(map(str, pd.period_range("2022-01-03", periods=24, freq="W")))
YEARS = list(map(str, range(2000, 2024)))
NAMES = [f"wave {letter}" for letter in "zyxwvutsrqponmlkjihgfedc"]


def make_wide(times, values=VALUES):
    labels = [f"{row}_{column}" for row in ROWS for column in COLUMNS]
    return pd.DataFrame(values.reshape(len(times), -1), times, labels)


def make_long(times, values=VALUES):
    index = pd.MultiIndex.from_product([times, ROWS, COLUMNS], names=["period", "region", "variable"])
    return pd.DataFrame({"value": values.ravel()}, index)


def read_csv(frame, **options):
    frame.to_csv("panel.csv")
    return m.read_series("panel.csv", **options)


@pytest.mark.parametrize("times", [WEEKS, NAMES], ids=["weeks", "names"])
def test_counts_not_parsed_as_years(times):
    values = VALUES.round()
    values[:, 1, 1] = np.r_[np.random.default_rng(1).integers(1000, 2400, 23), 875]
    series = read_csv(make_wide(times, values.astype(int)))
    assert series.times == tuple(times)
    assert_array_equal(series, values)


@pytest.mark.parametrize("make_frame", [make_wide, make_long])
@pytest.mark.parametrize("pattern", ["H{1} {0}", "{0}H{1}", "{0}-S{1}", "{1}H{0}", None])
def test_newest_first_periods(make_frame, pattern):
    times = (
        [pattern.format(year, half) for year in range(2010, 2022) for half in (1, 2)] if pattern else WEEKS
    )
    series = read_csv(make_frame(times[::-1], VALUES[::-1]))
    assert series.times == tuple(times)
    assert_array_equal(series, VALUES)
    assert m.fit_series(series, start=times[4], n_factors=(1, 1)).series.times == tuple(times[4:])


@pytest.mark.parametrize("options", [{"forecast": 1}, {"transform": "diff"}])
def test_unordered_labels_require_time_order(options):
    series = read_csv(make_long(NAMES[::-1], VALUES[::-1]))
    with pytest.raises(m.InputError, match="--time-order"):
        m.fit_series(series, **options)
    with pytest.raises(m.InputError, match="--time-order"):
        m.forecast(m.PE((1, 1)), series)
    result = m.fit_series("panel.csv", time_order="newest-first", **options)
    assert result.series.times[-1] == NAMES[-1]
    assert_array_equal(m.read_series("panel.csv", time_order="newest-first"), VALUES)
    assert m.fit_series(series).series.shape == VALUES.shape


@pytest.mark.parametrize("transform", [None, "diff"])
def test_skipped_years_treated_as_missing(transform):
    values = VALUES / 10 + 10 * np.arange(24)[:, None, None]
    values[15:20] = np.nan
    explicit, skipped = (
        m.fit_series(read_csv(frame), transform=transform, forecast=1).forecast
        for frame in (make_long(YEARS, values), make_long(YEARS, values).dropna())
    )
    pd.testing.assert_frame_equal(skipped, explicit)
    assert skipped["value"].between(280, 300).all()


def test_misspelt_label_reports_line():
    frame = make_long(YEARS).reset_index()
    frame.loc[20, "region"] = "suoth"
    frame = frame.set_index("period")
    with pytest.raises(m.InputError, match=r"line 22.*'suoth'.*'south'"):
        read_csv(frame)
    assert read_csv(frame, distinct_labels="suoth").shape == (24, 4, 2)


def test_similar_label_kept_distinct():
    """A similar label is no misspelling if it duplicates an existing entry."""
    frame = make_long(YEARS).reset_index()
    frame.loc[len(frame)] = ["2003", "southe", "calls", 1.5]
    assert read_csv(frame.set_index("period")).shape == (24, 4, 2)


@pytest.mark.parametrize("read", [m.read_series, lambda values: read_csv(make_long(YEARS, values))])
def test_code_within_range_kept(read):
    values = VALUES.copy()
    values[:, 0, 0] -= 1499
    values[[3, 9], :2, 0] = -999
    expected = values.copy()
    expected[[3, 9], 1, 0] = np.nan
    assert_array_equal(read(values), expected)


def test_explicit_code_always_missing():
    values = VALUES - 1499
    values[3, 0, 0] = -999
    assert np.isnan(m.read_series(values, missing=["-999"]).values[3, 0, 0])


def test_global_series_ignored():
    series = read_csv(make_wide(YEARS).assign(World_oil=VALUES[:, 0, 0] + 1, World_rate=VALUES[:, 0, 0] + 2))
    assert_array_equal(series, VALUES)
    assert any("World_oil" in note and "World_rate" in note for note in series.notes)


@pytest.mark.parametrize("names", [["region", "code"], [None, None]])
@pytest.mark.parametrize("index_name", [None, "date"])
def test_numeric_second_header_line(names, index_name):
    frame = make_wide(pd.date_range("2021-01-04", periods=24, freq="W", name=index_name))
    frame.columns = pd.MultiIndex.from_product([ROWS, ["01", "02"]], names=names)
    assert_array_equal(read_csv(frame), VALUES)


def write_workbook(sheets, hidden=()):
    with pd.ExcelWriter("panel.xlsx") as writer:
        for name, frame in sheets.items():
            frame.rename_axis("date").to_excel(writer, sheet_name=name)
            writer.sheets[name].sheet_state = "hidden" if name in hidden else "visible"
    return "panel.xlsx"


def test_workbook_sheets_stacked():
    sheets = {name: pd.DataFrame(VALUES[:, row], YEARS, COLUMNS) for row, name in enumerate(ROWS)}
    sheets["south"] = sheets["south"].iloc[::-1, ::-1]
    sheets["west"] = sheets["west"].iloc[2:, :1]
    path = write_workbook(sheets | {"old": sheets["north"]}, hidden=["old"])
    expected = VALUES.copy()
    expected[:2, 2] = expected[:, 2, 1] = np.nan
    assert_array_equal(m.read_series(path), expected)
    assert m.read_series(path).row_labels == tuple(ROWS)
    assert_array_equal(m.read_series(path, table="north").values[:, :, 0], VALUES[:, 0])


def test_alternative_sheets_not_stacked():
    series = m.read_series(write_workbook({"raw": make_wide(YEARS), "adjusted": make_wide(YEARS) + 1}))
    assert_array_equal(series, VALUES)
    assert any("adjusted" in note for note in series.notes)


def test_total_among_weeks_rejected():
    with pytest.raises(m.InputError, match="'Total'"):
        read_csv(make_wide([*WEEKS[:-1], "Total"]))
