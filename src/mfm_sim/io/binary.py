"""Reading binary formats: NumPy and MATLAB arrays, pandas objects, and Stata and Parquet tables.

Nothing is ever unpickled.
"""

import functools
import io
import itertools
import subprocess
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from numpy.lib import format as npy

from mfm_sim.data.cells import format_cell
from mfm_sim.data.limits import check_size, import_optional_module, wrap_parser_errors
from mfm_sim.exceptions import InputError
from mfm_sim.io.table import TEXT_DTYPE, Column, Table

_MAT_TO_NPY_SCRIPT = """
import io, sys, numpy, scipy.io
name, file = sys.argv[1], io.BytesIO()
array = numpy.asarray(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=[name])[name])
numpy.save(file, numpy.array("not numbers") if array.dtype.hasobject else array, allow_pickle=False)
sys.stdout.buffer.write(file.getvalue())
"""


@dataclass(frozen=True)
class StoredArray:
    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    is_matlab: bool = False


def find_arrays(content: bytes, file_format: str) -> list[StoredArray]:
    """List the arrays that could contain a series, without loading them."""
    with wrap_parser_errors("a MATLAB v7.3 file" if file_format == "mat73" else f"a .{file_format} file"):
        if file_format == "npy":
            arrays = [_open_numpy_array("", content)]
        elif file_format == "npz":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                arrays = [_open_numpy_array(name[:-4], archive.read(name)) for name in archive.namelist()]
        elif file_format == "mat73":
            arrays = _find_hdf5_arrays(content)
        else:
            arrays = [
                StoredArray(
                    name, shape, functools.partial(_load_matlab_variable, content, name), is_matlab=True
                )
                for name, shape, _ in scipy.io.whosmat(io.BytesIO(content))
            ]
    # Labels, dates and settings are often stored beside the data.
    return [array for array in arrays if sum(size > 1 for size in array.shape) > 1] or arrays


def _find_hdf5_arrays(content: bytes) -> list[StoredArray]:
    """List the arrays of a v7.3 file, whose axes MATLAB stores reversed. External datasets are skipped."""
    h5py, arrays = import_optional_module("h5py"), []

    def visit_item(name: str, item: Any) -> None:
        is_local = isinstance(item, h5py.Dataset) and not (name[0] == "#" or item.external or item.is_virtual)
        if is_local and item.attrs.get("MATLAB_class") not in (b"char", b"cell"):
            arrays.append(StoredArray(name, item.shape[::-1], lambda: item[()].T, is_matlab=True))

    h5py.File(io.BytesIO(content)).visititems(visit_item)
    return arrays


def _open_numpy_array(name: str, content: bytes) -> StoredArray:
    file = io.BytesIO(content)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)

    def load_array() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(
                "the array holds pickled objects, which could run code; save array.astype(float)"
            )
        return npy.read_array(io.BytesIO(content), allow_pickle=False)

    return StoredArray(name, shape, load_array)


def _load_matlab_variable(content: bytes, name: str) -> np.ndarray:
    """Load a variable in a subprocess, because one corrupt byte can crash SciPy's reader."""
    process = subprocess.run(
        [sys.executable, "-P", "-c", _MAT_TO_NPY_SCRIPT, name], input=content, capture_output=True
    )
    if process.returncode:
        raise InputError(f"the variable {name!r} is cut off or damaged; save the file again")
    return npy.read_array(io.BytesIO(process.stdout), allow_pickle=False)


def _convert_pandas_column(label: str, position: int, cells: pd.Series) -> Column:
    if pd.api.types.is_any_real_numeric_dtype(cells.dtype):
        has_numpy_dtype = isinstance(cells.dtype, np.dtype)
        numbers = cells.to_numpy() if has_numpy_dtype else cells.to_numpy(float, na_value=np.nan)
        return Column(label, position, numbers)
    try:
        factor = cells.astype("category").array
    except TypeError:  # unhashable cells, such as lists
        factor = cells.astype(str).astype("category").array
    pool = np.array([*map(format_cell, factor.categories), ""], TEXT_DTYPE)
    return Column(label, position, factor.codes.astype(np.int32) % len(pool), pool, bool(factor.ordered))


def convert_frame_to_table(frame: pd.DataFrame) -> Table:
    """Convert a DataFrame. Its index levels become columns, unless the index only numbers the records."""
    if frame.empty:
        raise InputError("the table is empty")
    index = frame.index
    levels = [index.get_level_values(level).to_series() for level in range(index.nlevels)]
    names = ["" if name is None else format_cell(name) for name in index.names]
    if names == [""] and pd.to_numeric(levels[0].astype(str)[:200], errors="coerce").lt(1000).any():
        levels, names = [], []
    labels = [
        "|".join(filter(None, map(format_cell, label))) if isinstance(label, tuple) else format_cell(label)
        for label in frame.columns
    ]
    cells = [*levels, *(column for _, column in frame.items())]
    columns = list(map(_convert_pandas_column, [*names, *labels], itertools.count(), cells))
    return Table(columns, np.arange(len(frame)), lambda line: f"row {line + 1}", decimal=".")


def read_stata_frames(content: bytes) -> dict[str, Any]:
    with wrap_parser_errors("a Stata file"):
        try:
            frame = pd.read_stata(io.BytesIO(content), order_categoricals=False)
        except ValueError:  # two values with one label
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    check_size(8 * frame.size, "its table")
    return {"": frame}


def read_parquet_frames(content: bytes) -> dict[str, Any]:
    parquet = import_optional_module("pyarrow.parquet")
    with wrap_parser_errors("a Parquet file"):
        metadata = parquet.read_metadata(io.BytesIO(content))
        total_size = sum(
            metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups)
        )
        check_size(max(total_size, 8 * metadata.num_rows * metadata.num_columns), "its table")
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=metadata.schema.names)
        return {"": file.read().to_pandas()}
