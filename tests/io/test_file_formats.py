import datetime
import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal

from mfm_sim.data import limits
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.io.reader import read_series

VALUES = np.arange(28.0).reshape(7, 2, 2) + 0.125
HEADER = ["date", "a_x", "a_y", "b_x", "b_y"]
ROWS = [[datetime.date(2020, 1, day + 1), *matrix.ravel().tolist()] for day, matrix in enumerate(VALUES)]
CSV = "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *ROWS]).encode()


def save_to_bytes(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def make_workbook(**sheets):
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return save_to_bytes(workbook.save)


def make_zip(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


FILES = {
    "csv": CSV,
    "gz": gzip.compress(CSV, mtime=0),
    "zip": make_zip({"readme.txt": "Some words.", "directory/data.csv": CSV}),
    "xlsx": make_workbook(
        About=[["Words"]], Data=[["Title"], [], *([None, *row] for row in [HEADER, *ROWS])]
    ),
    "npy": save_to_bytes(np.save, VALUES.astype(">f4")),
    "npz": save_to_bytes(np.savez, names=np.array(["a", None]), weights=np.eye(2), X=VALUES),
    "mat": save_to_bytes(scipy.io.savemat, {"dates": np.arange(7), "X": VALUES}),
}


@pytest.mark.parametrize("file_format", FILES)
def test_format_detected_from_content(write_file, file_format):
    series = read_series(write_file(FILES[file_format], "data.bin"))
    assert_array_equal(series, VALUES)
    assert series.values.dtype == np.float64


@pytest.mark.parametrize("file_format", sorted(FILES.keys() - {"csv"}))
def test_truncated_files_rejected(write_file, get_read_error, file_format):
    assert "again" in get_read_error(write_file(FILES[file_format][:-40], f"data.{file_format}"))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["csv", "npy", "npz", "zip"]),
    st.integers(0, 300),
    st.integers(0, 20),
    st.binary(max_size=5),
)
def test_corruption_raises_only_input_error(tmp_path_factory, file_format, start, length, patch):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(FILES[file_format][:start] + patch + FILES[file_format][start + length :])
    try:
        assert read_series(path).values.ndim == 3
    except InputError as error:
        assert str(error).startswith(str(path))
        assert isinstance(error, MultilineError) or len(str(error).splitlines()) == 1


UNUSABLE_FILES = {
    "empty": b"",
    "not text": bytes(range(256)),
    "web page": b"<!DOCTYPE html><html>404</html>",
    "v7.3": b"MATLAB 7.3 MAT-file".ljust(600),
    ".xls": b"\xd0\xcf\x11\xe0".ljust(600),
    "a pickle": pickle.dumps(VALUES, protocol=4),
    "pickled objects": save_to_bytes(np.save, VALUES.astype(object)),
    "complex": save_to_bytes(np.save, VALUES * 1j),
    "struct": save_to_bytes(scipy.io.savemat, {"s": {"X": VALUES}}),
    "[0, 0, 1] is infinite": save_to_bytes(np.save, np.where(VALUES == 1.125, np.inf, VALUES)),
    "every value is missing": save_to_bytes(np.save, VALUES * np.nan),
    "--shape P Q": save_to_bytes(np.save, VALUES.reshape(7, 4)),
    "--time-axis": save_to_bytes(np.save, VALUES.T),
    "several arrays": save_to_bytes(np.savez, X=VALUES, F=VALUES),
    "holds no CSV": make_zip({"notes.pdf": "words"}),
    "results of formulas": make_workbook(Data=[HEADER, *ROWS, ["2020-01-08", 1, 2, 3, "=1+1"]]),
    "row 9, column 'b_y' holds '1,5'": make_workbook(Data=[HEADER, *ROWS, ["2020-01-08", 1, 2, 3, "1,5"]]),
}


@pytest.mark.parametrize("expected", UNUSABLE_FILES)
def test_unusable_files_rejected(write_file, get_read_error, expected):
    assert expected in get_read_error(write_file(UNUSABLE_FILES[expected]))


def test_corrupt_mat_file_rejected(write_file, get_read_error):
    """This corruption crashes SciPy's reader."""
    content = bytearray(save_to_bytes(scipy.io.savemat, {"X": VALUES}))
    content[185] = 197  # a byte of the data type tag
    assert "damaged" in get_read_error(write_file(bytes(content), "data.mat"))


def test_non_file_paths_rejected(tmp_path, get_read_error):
    assert "is a directory" in get_read_error(tmp_path)
    assert "check the path" in get_read_error(tmp_path / "absent.csv")


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_time_axis_option(write_file, axis):
    path = write_file(save_to_bytes(np.save, np.moveaxis(VALUES, 0, axis)), "data.npy")
    assert_array_equal(read_series(path, time_axis=axis), VALUES)


def test_flat_array_reshaped(write_file, get_read_error):
    path = write_file(save_to_bytes(np.save, VALUES.reshape(7, 4)), "data.npy")
    assert_array_equal(read_series(path, shape=(2, 2), column_major=True), VALUES.mT)
    assert "contradicts --shape" in get_read_error(write_file(FILES["npy"]), shape=(1, 4))


def test_float32_missing_codes_detected(write_file):
    coded_values = np.where(VALUES < 1, -99.99, VALUES).astype(np.float32)
    assert read_series(write_file(save_to_bytes(np.save, coded_values))).n_missing == 1


@pytest.mark.parametrize(
    "content",
    [
        save_to_bytes(np.savez, second_try=VALUES[:3], second=VALUES),
        make_workbook(First=[HEADER, *ROWS[:3]], Second=[HEADER, *ROWS]),
        make_zip({"first.csv": CSV.replace(b".125", b""), "second.npy": FILES["npy"]}),
    ],
    ids=["npz", "xlsx", "zip"],
)
def test_table_option_selects_item(write_file, content):
    series = read_series(write_file(content), table="second")
    assert_array_equal(series, VALUES)
    assert series.table.startswith("table 2 of 2")


def test_decimal_applies_to_text_cells(write_file):
    path = write_file(make_workbook(Data=[HEADER, *ROWS, ["2020-01-08", 1, 2, 3, "1,5"]]), "data.xlsx")
    assert_array_equal(read_series(path, decimal=","), [*VALUES, [[1, 2], [3, 1.5]]])


@pytest.mark.parametrize(
    "compress",
    [
        bytes,
        gzip.compress,
        lambda content: make_zip({"data.csv": content}),
        lambda content: save_to_bytes(
            scipy.io.savemat, {"X": np.zeros((len(content), 2, 2))}, do_compression=True
        ),
    ],
)
def test_size_limit_after_decompression(write_file, get_read_error, monkeypatch, compress):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    assert "over the limit" in get_read_error(write_file(compress(CSV * 50)))
