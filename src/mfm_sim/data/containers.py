"""Converting arrays, masked arrays, and pandas, Polars and xarray objects to labelled NumPy arrays."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfm_sim._utils import get_loaded_class
from mfm_sim.data.alignment import AxisLabels, Labels, compute_alignment, is_default_numbering
from mfm_sim.data.cells import format_cell
from mfm_sim.data.dates import TIME_NAME, is_time
from mfm_sim.data.timeline import Timeline, parse_timeline
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array


class LabelledArray(NamedTuple):
    values: Array
    axes: AxisLabels


def fill_masked_entries(values: Any) -> Any:
    """Replace the masked entries of a masked array by NaN. Anything else is returned as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else np.asarray(values)


def _convert_values(container: Any, name: str) -> Array:
    try:
        array = np.asarray(fill_masked_entries(container))
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"it holds {array.dtype} values")
        if array.dtype.kind == "O" and hasattr(container, "isna"):  # pandas' nullable types hold pd.NA.
            array = np.where(container.isna(), np.nan, array)
        return np.asarray(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def _format_labels(index: Any) -> Labels:
    return tuple(str(label).removesuffix(".0") if isinstance(label, float) else str(label) for label in index)


def _is_pandas(container: Any) -> bool:
    return isinstance(
        container, get_loaded_class("pandas", "DataFrame") | get_loaded_class("pandas", "Series")
    )


def _get_axes(container: Any) -> AxisLabels | None:
    if isinstance(container, get_loaded_class("xarray", "DataArray")):
        names = tuple(map(str, container.dims))
        labels = [_format_labels(container.get_index(name)) for name in container.dims]
        return AxisLabels(labels, () if any(re.fullmatch(r"dim_\d+", name) for name in names) else names)
    if _is_pandas(container):
        return AxisLabels(list(map(_format_labels, container.axes)))
    if isinstance(container, get_loaded_class("polars", "DataFrame")):
        return AxisLabels([(), tuple(container.columns)])
    if isinstance(container, get_loaded_class("mfm_sim.data.series", "MatrixSeries")):
        return AxisLabels([(), *map(_format_labels, (container.row_labels, container.col_labels))])
    return None


def _stack_items(items: Sequence[Any], name: str) -> LabelledArray:
    """Stack the items of a list, each matched by its labels with the items before it."""
    reference, reference_name, arrays = AxisLabels(), name, []
    for index, item in enumerate(items):
        values, axes = convert_array(item, f"{name}[{index}]")
        if not reference.labels:
            reference, reference_name = axes, f"{name}[{index}]"
        alignment = compute_alignment(axes, reference, f"{name}[{index}]", reference_name)
        arrays.append(alignment.apply_to(values))
        if alignment.is_identity and len(axes.labels) == len(reference.labels):
            # An axis that has had no labels so far takes those of this item.
            pairs = zip(reference.labels, axes.labels, strict=True)
            labels = [new if is_default_numbering(old) and new else old for old, new in pairs]
            reference = AxisLabels(labels, reference.names or axes.names)
    names = ("", *reference.names) if reference.names else ()
    return LabelledArray(_convert_values(arrays, name), AxisLabels([(), *reference.labels], names))


def convert_array(container: Any, name: str) -> LabelledArray:
    """Convert any supported container to floats, with NaN for masked entries, and return its labels too."""
    if isinstance(container, list | tuple) and not all(map(np.isscalar, container)):
        return _stack_items(container, name)
    values = _convert_values(container, name)
    return LabelledArray(values, _get_axes(container) or AxisLabels([()] * values.ndim))


def find_time_dimensions(labels: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the dimensions that may be the time, by their names and by whether their labels are dates."""
    if named_time := [name for name in labels if name.casefold() == "time"]:
        return named_time
    with_dates = [name for name, texts in labels.items() if texts and all(map(is_time, texts))]
    with_time_name = list(filter(TIME_NAME.fullmatch, labels))
    return [name for name in with_dates if name in with_time_name] or with_dates or with_time_name


def _find_time_axis(indexes: Mapping[str, Any], name: str) -> int | None:
    labels = {dimension: list(map(format_cell, index)) for dimension, index in indexes.items()}
    candidates, dimensions = find_time_dimensions(labels), list(labels)
    if not candidates:
        return None
    # Numbers such as 1964 may be years or identifiers.
    may_be_id = not TIME_NAME.fullmatch(candidates[0]) and all(map(str.isdecimal, labels[candidates[0]]))
    if len(candidates) == 1 and (candidates[0] == dimensions[0] or not may_be_id):
        return dimensions.index(candidates[0])
    raise InputError(
        f"it is unclear which of the dimensions {tuple(dimensions)} of {name} is the time; call that one "
        f"'time', or pass np.asarray({name}) to take the first"
    )


def _rank_times(index: Any, name: str) -> Array:
    if index.dtype.kind in "Mmiuf" or isinstance(index, get_loaded_class("pandas", "PeriodIndex")):
        if index.hasnans:
            raise InputError(f"{name} has a missing time; fill it in or drop that period")
        return index.factorize(sort=True)[0]
    try:
        return parse_timeline(
            list(map(format_cell, index)), None, lambda row: f"period {row} of {name}", []
        ).period_indices
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(
            f"{cause}; use a datetime index, or pass np.asarray({name}) to keep the given order"
        ) from None


def _sort_periods(values: Array, index: Any, name: str) -> Array:
    ranks = _rank_times(index, name)
    if (np.diff(ranks) >= 0).all():
        return values
    if len(np.unique(ranks)) < len(ranks):
        raise InputError(
            f"the times of {name} are out of order and some repeat; sort them, or pass np.asarray({name}) "
            "to keep the given order"
        )
    return values[np.argsort(ranks)]


def _get_indexes(container: Any) -> dict[str, Any]:
    if isinstance(container, get_loaded_class("xarray", "DataArray")):
        return {str(dimension): container.get_index(dimension) for dimension in container.dims}
    if _is_pandas(container) and container.index.nlevels == 1:
        return {str(container.index.name): container.index}
    return {}


def get_timeline(container: Any) -> Timeline | None:
    """Return the sorted time labels of a container, or None if it has none."""
    if isinstance(container, get_loaded_class("mfm_sim.data.series", "MatrixSeries")):
        return Timeline(container.times, np.arange(len(container.times)), container.is_ordered)
    indexes = _get_indexes(container)
    time_axis = _find_time_axis(indexes, "X")
    if time_axis is None:
        return None
    texts = list(map(format_cell, list(indexes.values())[time_axis]))
    return parse_timeline(texts, None, lambda row: f"period {row} of X", [])


def convert_series(container: Any, name: str = "X") -> LabelledArray:
    """Convert a time series to an array with time first and oldest first. The labels are the other axes'."""
    values, (labels, names) = convert_array(container, name)
    indexes = _get_indexes(container)
    time_axis = _find_time_axis(indexes, name)
    if time_axis is not None:
        values = _sort_periods(np.moveaxis(values, time_axis, 0), list(indexes.values())[time_axis], name)
    modes = [axis for axis in range(values.ndim) if axis != (time_axis or 0)]
    axes = AxisLabels([labels[axis] for axis in modes], tuple(names[axis] for axis in modes) if names else ())
    return LabelledArray(np.asarray(values, order="C"), axes)
