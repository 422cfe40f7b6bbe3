import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mfm_sim.io.reader import read_series

VALUES = np.arange(24).reshape(4, 3, 2) + 0.5


@pytest.fixture
def frame():
    keys = [range(2001, 2005), ["NA", "S2", "S10"], [1, 2]]  # NA is Namibia here
    index = pd.MultiIndex.from_product(keys, names=["time", "row", "column"])
    return pd.DataFrame({"value": VALUES.ravel()}, index).reset_index()


@pytest.mark.parametrize(
    "serialize",
    [
        lambda frame: frame.to_csv(index=False),
        lambda frame: frame.to_csv(),
        lambda frame: frame.to_csv(index=False, header=False),
        lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
        lambda frame: frame.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False),
        lambda frame: frame.assign(unit="kg").to_csv(index=False),
        lambda frame: frame.iloc[:, [1, 3, 0, 2]].to_csv(index=False, header=["who", "y", "when", "what"]),
    ],
)
def test_record_and_column_order_ignored(write_file, frame, serialize):
    series = read_series(write_file(serialize(frame.sample(frac=1, random_state=0))))
    assert_array_equal(series, VALUES)
    assert series.times == ("2001", "2002", "2003", "2004")
    assert (series.row_labels, series.col_labels) == (("NA", "S2", "S10"), ("1", "2"))


def test_absent_records_become_missing(write_file, frame):
    series = read_series(write_file(frame.drop(index=[3, 7]).to_csv(index=False)))
    assert list(np.flatnonzero(np.isnan(series))) == [3, 7]
    assert "2 combinations" in " ".join(series.notes)


def test_keys_case_insensitive(write_file, frame):
    frame.loc[2, "row"] = " s2"
    assert read_series(write_file(frame.to_csv(index=False))).row_labels == ("NA", "S2", "S10")


def test_record_without_value_kept(write_file):
    lines = [f"t{t},{row},{col},{t}" for t in (1, 2, 10) for row in "AB" for col in "xy"]
    lines[0], lines[5] = "t1,A,x,", "t2,A,y,"
    series = read_series(write_file("\n".join(["time,row,column,value", *lines])))
    assert (series.times, series.n_missing, series.table) == (("t1", "t2", "t10"), 2, "")


def test_long_columns_assigns_roles(write_file, get_read_error, frame):
    frame["time"] -= 2000
    path = write_file(frame.to_csv(index=False, header=["wave", "who", "what", "y"]))
    assert "--long-columns" in get_read_error(path)
    assert_array_equal(read_series(path, long_columns=["wave", "what", "WHO", "4"]), VALUES.mT)
    assert "unknown column 'z'" in get_read_error(path, long_columns=["wave", "what", "who", "z"])


@pytest.mark.parametrize(
    ("corrupt", "expected"),
    [
        (
            lambda frame: pd.concat([frame, frame[:1]]),
            r"line 2 and line 26 .*\(2001, NA, 1\)",
        ),
        (lambda frame: frame.replace({"S2": ""}), "line 4, column 'row' is empty"),
        (lambda frame: frame.replace({23.5: "oops"}), "line 25, column 'value' holds 'oops'"),
        (lambda frame: frame.assign(column=frame["value"]), "cannot fill"),
        (
            lambda frame: frame.assign(time=np.repeat(list("dcba"), 6)).sample(frac=1, random_state=0),
            "no single order",
        ),
    ],
)
def test_errors_report_location(write_file, get_read_error, frame, corrupt, expected):
    assert re.search(expected, get_read_error(write_file(corrupt(frame).to_csv(index=False))))
