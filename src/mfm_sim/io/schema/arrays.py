"""Converting an array to a `MatrixSeries`, and inferring its time axis."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mfm_sim._validation import format_shape_hint
from mfm_sim.data.cells import format_cell
from mfm_sim.data.containers import fill_masked_entries, find_time_dimensions
from mfm_sim.data.labels import make_numeric_labels
from mfm_sim.data.limits import check_size, wrap_parser_errors
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError
from mfm_sim.io.binary import StoredArray, convert_frame_to_table
from mfm_sim.io.numbers import mask_missing_codes
from mfm_sim.io.schema.pivot import convert_table_to_series
from mfm_sim.io.schema.wide_format import build_positional_grid


def convert_data_array(array: Any, options: ReadOptions, notes: list[str]) -> MatrixSeries:
    """Convert an xarray DataArray, as a table whose keys preserve their order."""
    check_size(8 * array.size, f"an array of shape {array.shape}")
    labels = {
        str(name): list(map(format_cell, array.indexes[name]))
        if name in array.indexes
        else list(make_numeric_labels(size))
        for name, size in array.sizes.items()
    }
    time_dims = find_time_dimensions(labels)
    if not options.time:
        is_known = len(time_dims) == 1 and options.time_axis is None
        time = (
            time_dims[0] if is_known else list(labels)[_infer_time_axis(array.shape, False, options, notes)]
        )
        options = replace(options, time=time)
    if array.ndim < 3:
        frame = pd.DataFrame(array.values.reshape(len(array), -1), *labels.values())
        frame = frame if options.time == next(iter(labels)) else frame.T
        return convert_table_to_series(
            convert_frame_to_table(frame.rename_axis(options.time)), options, notes
        )
    axes = [
        pd.CategoricalIndex(axis_labels, list(dict.fromkeys(axis_labels)), ordered=True)
        for axis_labels in labels.values()
    ]
    frame = pd.DataFrame(
        {"value": array.values.ravel()}, pd.MultiIndex.from_product(axes, names=list(labels))
    )
    mode_names = [name for name in labels if name != options.time]
    if len(mode_names) == 2 and not options.row + options.column:
        options = replace(options, row=mode_names[:1], column=mode_names[1:])
    return convert_table_to_series(convert_frame_to_table(frame), options, notes)


def convert_stored_array(stored: StoredArray, options: ReadOptions, notes: list[str]) -> MatrixSeries:
    if flags := options.table_flags:
        raise InputError(
            f"{flags[0]} and --long-columns are for tables, and this is an array; leave that out"
        )
    check_size(8 * math.prod(stored.shape), f"an array of shape {stored.shape}")
    with wrap_parser_errors("an array"):
        array = fill_masked_entries(stored.load())
    if array.dtype.kind not in "fiub":
        content = "complex numbers" if array.dtype.kind == "c" else "text, cells, a struct or a sparse matrix"
        raise InputError(f"the array holds {content}; save a plain array of real numbers")
    if array.ndim > 3:
        hint = format_shape_hint(array.shape)
        raise InputError(f"the array has shape {array.shape}, and this takes matrices, (T, p, q); {hint}")
    if array.ndim != 3 and not (array.ndim == 2 and options.shape):
        advice = "pass --shape P Q if it is (T, p*q), or " if array.ndim == 2 else ""
        raise InputError(f"the array has shape {array.shape}; {advice}save it as (T, p, q)")
    if array.size == 0:
        raise InputError(f"the array is empty, with shape {array.shape}; save it again")
    if np.isinf(array).any():
        index = np.argwhere(np.isinf(array))[0] + (1 if stored.is_matlab else 0)
        raise InputError(f"the entry at {index.tolist()} is infinite; replace it by a number or NaN")

    axis = _infer_time_axis(stored.shape, stored.is_matlab, options, notes)
    values = np.moveaxis(array.astype(np.float64), axis, 0)
    mask_missing_codes(values, list(np.indices(values.shape[1:], sparse=True)), options, notes)
    if options.time_order == "newest-first":
        values = values[::-1]
    if options.shape and values.ndim == 2:
        grid = build_positional_grid(values.shape[1], options.shape, options.column_major, notes)
        values = values[:, grid.columns]
    n_times, p, q = values.shape
    return MatrixSeries(values, make_numeric_labels(n_times), make_numeric_labels(p), make_numeric_labels(q))


def _infer_time_axis(shape: tuple[int, ...], is_matlab: bool, options: ReadOptions, notes: list[str]) -> int:
    if options.time_axis is not None:
        if not -len(shape) <= options.time_axis < len(shape):
            raise InputError(
                f"an array of shape {shape} has no axis {options.time_axis}; pass --time-axis 0 or 1"
            )
        return options.time_axis
    if len(shape) == 3 and shape[0] == shape[1] and shape[2] >= 10 * shape[0]:
        notes.append(
            f"took the last axis of shape {shape} as time, since the others make a square (--time-axis "
            "changes this)"
        )
        return 2
    # Time comes first in this package, but MATLAB users tend to put it last.
    if len(shape) == 3 and max(shape) > shape[0] * (1 if is_matlab else 2):
        raise InputError(
            f"the array has shape {shape}, so time may not be its first axis; "
            "pass --time-axis 0 for (T, p, q), 1 for (p, T, q) or 2 for (p, q, T)"
        )
    notes.append(f"took the first axis of shape {shape} as time (--time-axis changes this)")
    return 0
