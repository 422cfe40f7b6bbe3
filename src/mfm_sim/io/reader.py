"""Reading a matrix time series from a file. docs/data-files.md lists the supported table formats."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfm_sim.data.read_options import ReadOptions
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.io.binary import StoredArray
from mfm_sim.io.dispatch import (
    FileItem,
    find_file_items,
    format_table_choices,
    prefix_errors_with,
    select_file_items,
    shorten_name,
)
from mfm_sim.io.files import read_file_members
from mfm_sim.io.schema.arrays import convert_data_array, convert_stored_array
from mfm_sim.io.schema.diagnostics import NoPanelError, format_truncated_list
from mfm_sim.io.schema.inference import SINGLE_COLUMN_NOTE
from mfm_sim.io.schema.pivot import convert_column_to_series, convert_table_to_series
from mfm_sim.io.stacking import stack_items
from mfm_sim.io.table import Table

Names = str | Sequence[str] | None
TableConverter = Callable[[Table, ReadOptions, list[str]], MatrixSeries]


def read_series(
    path: Any,
    *,
    table: int | str | None = None,
    time: str | None = None,
    row: Names = None,
    column: Names = None,
    value: Names = None,
    where: Mapping[str, Any] | Names = None,
    drop: Names = None,
    aggregate: str | None = None,
    shape: tuple[int, int] | None = None,
    column_major: bool = False,
    time_axis: int | None = None,
    long_columns: Sequence[str] | None = None,
    missing: Sequence[str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    time_order: str | None = None,
    distinct_labels: Names = None,
) -> MatrixSeries:
    """Read a matrix time series from a file, a pandas DataFrame, an xarray DataArray or an array.

    Most tables need no option. Columns are named by their label or by their number from 1.

    Parameters
    ----------
    path : path, DataFrame, DataArray or array
        The data.
    table : int or str, optional
        Which table, sheet, array or zip member: its number from 1, or part of its name.
    time : str, optional
        The column of the times.
    row, column : str or list, optional
        The keys that give the rows and the columns of the matrix. Several are joined.
    value : str or list, optional
        The columns of values.
    where : mapping or str, optional
        The records to keep, as `{"sex": "T"}`, `{"age": ["Y1", "Y2"]}` or `"sex=T"`.
    drop : str or list, optional
        Columns, or labels of rows and columns, to leave out.
    aggregate : one of "sum", "mean", optional
        How to combine values that share a time, a row and a column.
    shape : (int, int), optional
        (p, q), for columns whose labels do not give the row and the column.
    column_major : bool, default False
        With `shape`, the columns fill the matrix column by column, as vec() does.
    time_axis : int, optional
        The axis of an array that is time, from 0.
    long_columns : list, optional
        `time`, `row`, `column` and `value` at once.
    missing : list, optional
        The missing-value markers, instead of -99.99 and -999. Blanks and NA are always missing.
    decimal : one of ".", ",", optional
        The decimal mark.
    date_order : one of "dmy", "mdy", "ymd", optional
        The field order of dates such as 01/02/2024.
    encoding : str, optional
        The encoding of a text file without a byte-order mark.
    time_order : one of "oldest-first", "newest-first", optional
        The order of periods whose labels imply none. A forecast or a difference needs it.
    distinct_labels : str or list, optional
        Labels that are correct although they look like a misspelling of another.

    Returns
    -------
    MatrixSeries
        The values with their labels.

    Raises
    ------
    InputError
        If the data are unreadable or ambiguous. The message gives the location and the fix.

    References
    ----------
    See docs/data-files.md.

    Examples
    --------
    >>> import pandas as pd
    >>> from mfm_sim import read_series
    >>> table = pd.DataFrame({"year": [2001, 2001, 2002, 2002], "country": ["FR", "IT", "FR", "IT"]})
    >>> series = read_series(table.assign(gdp=[1.5, 1.2, 1.6, 1.3], cpi=[2.1, 2.7, 1.9, None]))
    >>> series.times, series.row_labels, series.col_labels
    (('2001', '2002'), ('FR', 'IT'), ('gdp', 'cpi'))
    """
    settings = {name: setting for name, setting in locals().items() if name != "path"}
    is_labelled = hasattr(path, "dims") and hasattr(path, "ndim")
    if isinstance(path, str | os.PathLike):
        series = _read_file(ReadOptions(**settings, file=os.fspath(path)), convert_table_to_series)
    elif isinstance(path, pd.DataFrame | pd.Series | np.ndarray) or is_labelled:
        series = _read_item(FileItem("", "", path), ReadOptions(**settings), convert_table_to_series)
    else:
        raise InputError(f"path must be a file, DataFrame, DataArray or array, not a {type(path).__name__}")
    return series


def read_column(path: str | os.PathLike[str], name: str, *, table: int | str | None = None) -> MatrixSeries:
    """Read one column of a table, such as "Mkt-RF" in any letter case, with shape (T, 1, 1)."""
    options = ReadOptions(table=table, value=name, file=os.fspath(path))
    return _read_file(
        options, lambda loaded, options, notes: convert_column_to_series(loaded, name, options, notes)
    )


def _read_item(item: FileItem, options: ReadOptions, convert_table: TableConverter) -> MatrixSeries:
    table, content = item.load_table(), item.content
    notes = [*item.notes]
    if table:
        if options.time_axis not in (None, 0):
            raise InputError("--time-axis is for arrays, and this is a table; leave it out")
        series = convert_table(table, options, notes)
    elif hasattr(content, "dims"):
        series = convert_data_array(content, options, notes)
    elif isinstance(content, StoredArray):
        series = convert_stored_array(content, options, notes)
    else:
        series = convert_stored_array(StoredArray("", content.shape, lambda: content), options, notes)
    _, p, q = series.shape
    if options.shape not in (None, (p, q)):
        raise InputError(f"its matrices are {p} x {q}, which contradicts --shape; leave that out")
    is_empty = np.isnan(series.values).all(axis=0)
    if is_empty.all():
        raise NoPanelError("every value is missing; check that this is the right table")
    if labels := [
        f"{series.row_labels[row]} / {series.col_labels[col]}" for row, col in np.argwhere(is_empty)
    ]:
        notes.append(f"{len(labels):,} series without values, such as {', '.join(labels[:3])}, stay missing")
    return dataclasses.replace(
        series, values=np.ascontiguousarray(series.values), notes=tuple(dict.fromkeys(notes))
    )


def _read_file(options: ReadOptions, convert_table: TableConverter) -> MatrixSeries:
    path = Path(options.file)
    with prefix_errors_with(options.file):
        items = [
            file_item
            for member in read_file_members(path.expanduser()).items()
            for file_item in find_file_items(*member, options)
        ]
        if not items:
            raise InputError("found no table of numbers; check that this is the right file")
        if options.table is None and (
            stacked_item := stack_items(items, lambda item: _read_item(item, options, convert_table))
        ):
            items = [stacked_item]
        indices = select_file_items(items, options.table)
    try:
        return _read_first_panel(items, indices, options, convert_table)
    except InputError as error:
        if len(indices) == 1:
            raise
        separator = "\n\n" if isinstance(error, MultilineError) else ". "
        advice = f"If the data are elsewhere in the file, {format_table_choices(items, indices)}"
        raise type(error)(f"{error}{separator}{advice}") from error.__cause__


def _read_first_panel(
    items: list[FileItem], indices: list[int], options: ReadOptions, convert_table: TableConverter
) -> MatrixSeries:
    path = Path(options.file)
    errors: list[InputError] = []
    vectors: list[MatrixSeries] = []
    catalogs: list[str] = []
    for index in indices:
        item = items[index]
        member = f" ({item.member})" if item.member else ""
        ordinal = f"table {index + 1} of {len(items)}" if len(items) > 1 else ""
        # A suggested command must select this table.
        table_options = options if index == indices[0] else dataclasses.replace(options, table=index + 1)
        try:
            with prefix_errors_with(f"{path}{member}, {ordinal}" if ordinal else f"{path}{member}"):
                series = _read_item(item, table_options, convert_table)
        except NoPanelError as error:
            errors.append(error)
            continue
        table = ": ".join(filter(None, [ordinal, shorten_name(item.name, 120)]))
        skipped = [f"skipped {str(error).splitlines()[0]}" for error in errors]
        skipped += [f"skipped {vector.table}, whose series make no matrix" for vector in vectors]
        skipped += [f"skipped {name}, in which no series has two values" for name in catalogs]
        if len(indices) > 1 and (np.isfinite(series.values).sum(axis=0) < 2).all():
            catalogs.append(table)  # for example, a list of the series with their dates and counts
            continue
        notes = [*skipped, *series.notes]
        if unread := [items[later].sheet for later in indices if later > index and items[later].sheet]:
            notes.append(f"did not read the sheets {format_truncated_list(unread)} (--table picks one)")
        series = dataclasses.replace(series, source=path.name + member, table=table, notes=tuple(notes))
        if SINGLE_COLUMN_NOTE not in series.notes:
            return series
        vectors.append(series)  # possibly only a summary that precedes the panel
    if vectors:
        return vectors[0]
    if catalogs:
        raise InputError(f"{path}: no series has two values in {catalogs[0]}, so it may only list the series")
    raise errors[0]
