"""Formats and objects that hold typed values."""

import io
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import xlwt
from numpy.testing import assert_array_equal

from mfm_sim import InputError, fit_series, read_series
from mfm_sim.data import limits
from tests.io.test_file_formats import save_to_bytes
from tests.io.test_panels import BY_VARIABLE, BY_YEAR, COUNTRIES, LONG, VALUES, VARIABLES, YEARS


def make_xls_workbook(frame):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("Data")
    for (row, col), cell in np.ndenumerate(np.vstack([frame.columns, frame.to_numpy()])):
        sheet.write(row, col, None if pd.isna(cell) else cell)
    return save_to_bytes(workbook.save)


def make_matlab_73_file(array):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as store:
        store.create_dataset("X", data=array.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


DATED = BY_VARIABLE.assign(
    year=pd.to_datetime(BY_VARIABLE["year"].astype(str)), country=BY_VARIABLE["country"].astype("category")
)
FILES = {
    "stata 114": lambda: save_to_bytes(DATED.to_stata, write_index=False, convert_dates={"year": "ty"}),
    "stata 118": lambda: save_to_bytes(BY_VARIABLE.to_stata, version=118),
    "parquet": lambda: save_to_bytes(DATED.set_index(["country", "year"]).to_parquet),
    "xls": lambda: make_xls_workbook(BY_YEAR),
    "ods": lambda: save_to_bytes(BY_YEAR.to_excel, engine="odf", index=False),
    "xlsx": lambda: save_to_bytes(BY_YEAR.to_excel, index=False),
    "matlab 7.3": lambda: make_matlab_73_file(VALUES),
}


@pytest.mark.parametrize("kind", FILES)
def test_complete_and_truncated_files(write_file, get_read_error, kind):
    content = FILES[kind]()
    assert_array_equal(read_series(write_file(content, "data.bin")), VALUES)
    assert "again" in get_read_error(write_file(content[: len(content) // 2], "truncated.bin"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_data_files_read(tmp_path, get_read_error, monkeypatch):
    LONG.to_csv(tmp_path / "long.csv", index=False)
    script = """
    long <- read.csv("long.csv", stringsAsFactors = TRUE)
    X <- tapply(long$amount, long[1:3], identity)
    long$year <- as.Date(paste0(long$year, "-12-31"))
    create_marker <- function() file.create("ran")
    setClass("Tensor", representation(num_modes = "integer", modes = "integer", data = "array"))
    saveRDS(new("Tensor", num_modes = 3L, modes = dim(X), data = unname(X)), "tensor.rds", compress = "xz")
    saveRDS(aperm(X, c(2, 3, 1)), "named.rds", compress = "bzip2")
    saveRDS(list(about = "text", data = long), "list.rds", compress = FALSE)
    save(long, create_marker, file = "frame.RData")
    saveRDS(list(1:2e9, X), "huge.rds")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    monkeypatch.chdir(tmp_path)
    for name in ("tensor.rds", "named.rds", "list.rds", "frame.RData"):
        assert_array_equal(series := read_series(name), VALUES)
    assert series.times[0] == "2001-12-31"
    assert not (tmp_path / "ran").exists()
    assert "over the limit" in get_read_error(tmp_path / "huge.rds")


@pytest.mark.parametrize(
    "make_content",
    [
        lambda: make_matlab_73_file(np.zeros((5000, 3, 3))),
        lambda: save_to_bytes(pd.DataFrame({"value": np.zeros(50_000)}).to_parquet),
    ],
)
def test_size_limit_for_compressed_formats(write_file, get_read_error, monkeypatch, make_content):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    assert "the file is" not in (message := get_read_error(write_file(make_content())))
    assert "over the limit" in message


def test_missing_library_names_extra(write_file, get_read_error, monkeypatch):
    path = write_file(FILES["matlab 7.3"]())
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "'.[formats]'" in get_read_error(path)


WIDE = LONG.pivot(index="year", columns=["country", "series"], values="amount")
DATA_ARRAY = xarray.DataArray(VALUES, {"year": YEARS, "country": COUNTRIES, "series": VARIABLES})
OBJECTS = {
    "long": LONG.sample(frac=1, random_state=0),
    "nullable": BY_VARIABLE.convert_dtypes(),
    "indexed": BY_VARIABLE.set_index(["country", "year"]),
    "a series": LONG.set_index(["year", "country", "series"])["amount"],
    "two levels of columns": WIDE,
    "an unnamed index of periods": WIDE.set_axis(pd.period_range("2001", periods=4, freq="Y")),
    "years across": BY_YEAR.set_index(["country", "series"]),
    "xarray": DATA_ARRAY,
    "xarray with time last and reversed": DATA_ARRAY.transpose("country", "series", "year")[:, :, ::-1],
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_in_memory_objects(kind):
    series = read_series(OBJECTS[kind])
    assert_array_equal(series, VALUES)
    assert (series.times[0], series.row_labels) == ("2001", tuple(COUNTRIES))


def test_frame_round_trip_preserves_order():
    series = read_series(DATA_ARRAY[:, ::-1])
    restored = read_series(series.to_frame())
    assert series.row_labels == restored.row_labels == tuple(COUNTRIES[::-1])
    assert_array_equal(restored, VALUES[:, ::-1])
    assert list(fit_series(BY_VARIABLE, n_factors=(1, 1)).row_loadings.index) == COUNTRIES


def test_fourth_axis_suggests_call():
    data_array = DATA_ARRAY.expand_dims(sex=["F", "M"], axis=3)
    with pytest.raises(InputError) as exc_info:
        read_series(data_array)
    call = next(line for line in str(exc_info.value).splitlines() if "read_series(" in line)
    assert_array_equal(eval(call, {"read_series": read_series, "data": data_array}), VALUES)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_dates_and_integer64(tmp_path):
    script = """
    m <- matrix(c(1.5, 2.5, NA, 7, 4, 9), 3, dimnames = list(NULL, c("gdp", "cpi")))
    saveRDS(ts(m, start = c(1999, 11), frequency = 12), "1999-11")
    saveRDS(ts(m, start = 1990), "1990")
    saveRDS(structure(m, index = as.Date("2020-03-05") + 0:2, class = "zoo"), "2020-03-05")
    quarters <- structure(2000.25 + 0:2 / 4, class = "yearqtr")
    saveRDS(structure(m, index = quarters, class = "zoo"), "2000Q2")
    midnights <- structure(1577804400 + 86400 * 0:2, tzone = "Asia/Tokyo", tclass = "POSIXct")
    saveRDS(structure(m, index = midnights, class = c("xts", "zoo")), "2020-01-01")
    bits <- as.raw(c(7, rep(0, 7), 254, rep(255, 7), rep(0, 7), 128))
    long <- data.frame(year = 2001:2003)
    long$net <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
    saveRDS(long, "long.rds")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for first_time in ("1999-11", "1990", "2020-03-05", "2000Q2", "2020-01-01"):
        series = read_series(tmp_path / first_time)
        assert (series.times[0], series.row_labels, series.n_missing) == (first_time, ("gdp", "cpi"), 1)
    assert_array_equal(read_series(tmp_path / "long.rds").values.ravel(), [7, -2, np.nan])
