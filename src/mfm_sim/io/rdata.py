"""Reading data frames, arrays and time series from R data files.

A named list with one matrix per country, firm or period is also stacked into a panel.
"""

import functools
import re
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from mfm_sim.data.cells import format_cell
from mfm_sim.data.limits import check_size, import_optional_module, wrap_parser_errors


def _find_list_panels(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield an array with three labelled axes for each named list of matrices in an R object."""
    if not isinstance(value, dict):
        return
    if (panel := _stack_matrices(value)) is not None:
        yield name, panel
    for key, part in value.items():
        yield from _find_list_panels(f"{name}${key}".lstrip("$"), part)


def _convert_matrix_to_frame(value: Any) -> pd.DataFrame | None:
    """Return a matrix or time series with its labels, or None for a data frame, which may contain keys."""
    if isinstance(value, pd.DataFrame):
        return value if value.index.name == "time" else None
    if getattr(value, "ndim", 0) != 2 or value.dtype.kind not in "fi":
        return None
    if hasattr(value, "dims"):
        return value.to_pandas().astype(float)
    return pd.DataFrame(np.ma.filled(value.astype(float), np.nan))


def _merge_axis_labels(axes: list[pd.Index]) -> pd.Index | None:
    """Return the labels of all matrices along one axis, or None if they cannot be matched."""
    if any(isinstance(axis, pd.RangeIndex) for axis in axes):  # Without names, only the position matches.
        return axes[0] if all(axis.equals(axes[0]) for axis in axes) else None
    labels = axes[0].append(axes[1:])
    shared = labels[labels.duplicated()]
    if not all(axis.is_unique and axis.isin(shared).any() for axis in axes):
        return None
    return labels.unique()


def _stack_matrices(members: dict[str, Any]) -> Any:
    frames = [frame for frame in map(_convert_matrix_to_frame, members.values()) if frame is not None]
    if not 1 < len(frames) == len(members):
        return None
    rows, columns = (_merge_axis_labels([frame.axes[axis] for frame in frames]) for axis in (0, 1))
    if rows is None or columns is None:
        return None
    if len(frames) == 2 and isinstance(columns, pd.RangeIndex):  # Such a pair is more likely two loadings.
        return None
    check_size(8 * len(rows) * len(frames) * len(columns), "a list of matrices in it")
    values = np.stack(
        [frame.reindex(index=rows, columns=columns).to_numpy(float) for frame in frames], axis=1
    )
    axes = {"time" if rows.name == "time" else "line": rows, "name": pd.Index(members), "variable": columns}
    coordinates = {
        axis: labels.to_numpy() for axis, labels in axes.items() if not isinstance(labels, pd.RangeIndex)
    }
    return import_optional_module("xarray").DataArray(values, coordinates, list(axes))


_PERIOD_FORMATS: dict[float, str] = {4: "{}Q{}", 12: "{}-{:02}"}
_MAX_EPOCH_DAYS = 100_000  # from 1970; within the range of pandas timestamps
_MIN_DISTINCT_DAYS = 5


def _find_data_objects(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the data frames and arrays in an R object. An rTensor object has its array in a slot."""
    if isinstance(value, pd.DataFrame) or getattr(value, "ndim", 0) > 1:
        yield name, value
    elif isinstance(value, SimpleNamespace):
        yield from _find_data_objects(name, getattr(value, "data", None))
    elif isinstance(value, dict | list):
        parts = value.items() if isinstance(value, dict) else enumerate(value, 1)
        for key, part in parts:
            yield from _find_data_objects(f"{name}${key}".lstrip("$"), part)


def _expand_within_limit(expand: Any, state: Any) -> Any:
    check_size(8 * int(state.value[0]), "a sequence in it")
    return expand(state)


def read_r_objects(content: bytes) -> dict[str, Any]:
    """Return the data objects of an R file by name. The file is only parsed: no code in it is run."""
    rdata = import_optional_module("rdata")
    expanders = {
        name: functools.partial(_expand_within_limit, expand) if name.startswith(b"compact") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASS_CONVERTERS}
    code_types = {
        rdata.parser.RObjectType[name]
        for name in ("CLO", "ENV", "LANG", "BCODE", "PROM", "EXTPTR", "BUILTIN", "SPECIAL")
    }

    class DataOnlyConverter(rdata.conversion.SimpleConverter):  # type: ignore[name-defined]
        def _convert_next(self, data: Any) -> Any:
            item = getattr(data, "object", data)
            if item.info.type in code_types:
                return None
            value = super()._convert_next(data)
            if item.attributes is None or not isinstance(value, np.ndarray) or value.dtype.kind not in "fi":
                return value
            attributes = rdata.conversion.convert_attrs(item, self._convert_next)
            if item.info.object:
                return _convert_if_epoch_days(value, " ".join(attributes.get("class", ())).lower())
            is_datetime = "tzone" in attributes or "tclass" in attributes  # the index of an xts has no class
            return _to_datetime_index(value, "s", attributes) if is_datetime else value

    with wrap_parser_errors("an R data file"):
        parsed = rdata.parser.parse_data(content, altrep_constructor_dict=expanders)
        converted = DataOnlyConverter(classes, default_encoding="utf-8").convert(parsed)
        # The objects of an .rda file come as a mapping too, but they are not one list.
        objects = converted if content.startswith(b"RD") else {"": converted}
        panels = [panel for name, value in objects.items() for panel in _find_list_panels(name, value)]
        return dict(
            [*_find_data_objects("", converted), *panels]
        )  # Panels come last, so tables keep their numbers.


def _to_datetime_index(offsets: np.ndarray, unit: str, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    zone = next(iter(attributes.get("tzone", ())), None)
    timestamps = pd.to_datetime(np.ma.filled(np.ma.asarray(offsets, float), np.nan), unit=unit)
    return timestamps.tz_localize("UTC").tz_convert(str(zone)).tz_localize(None) if zone else timestamps


def _convert_if_epoch_days(values: np.ndarray, classes: str) -> Any:
    """Convert `values` to dates if they look like days since 1970, as tsibble's classes store them.

    Such classes do not inherit from Date. Other numbers rarely all fall on the first of a month or, in a
    class whose name contains "week", on one weekday.
    """
    days = np.unique(np.ma.masked_invalid(values).compressed())
    if values.ndim != 1 or not len(days) or (days % 1).any() or np.abs(days).max() > _MAX_EPOCH_DAYS:
        return values
    dates = _to_datetime_index(days, "D", {})
    has_evidence = len(days) >= _MIN_DISTINCT_DAYS or re.search("year|quarter|month|date", classes)
    is_weekly = "week" in classes and dates.dayofweek.nunique() == 1
    if not (is_weekly or (has_evidence and dates.is_month_start.all())):
        return values
    timestamps = _to_datetime_index(values, "D", {})
    if "quarter" in classes and dates.is_quarter_start.all():
        return np.array(_format_periods(timestamps.year + (timestamps.quarter - 1) / 4, 4))
    return timestamps


def _format_periods(years: np.ndarray, frequency: float) -> list[str]:
    """Format quarters or months, which R stores as fractional years."""
    return [_format_period(float(year), frequency) for year in np.asarray(years)]


def _format_period(year: float, frequency: float) -> str:
    if frequency in _PERIOD_FORMATS and year >= 1000:
        whole_year, period_index = divmod(round(year * frequency), int(frequency))
        return _PERIOD_FORMATS[frequency].format(whole_year, period_index + 1)
    return format_cell(year) if frequency <= 1 or np.isnan(year) else f"{year:.6f}"


def _attach_time_index(matrix: Any, times: Any, attributes: Mapping[str, Any]) -> Any:
    if np.ndim(matrix) != 2:
        return matrix
    names = matrix.indexes.get(matrix.dims[1]) if hasattr(matrix, "dims") else None
    if names is None:
        names = range(1, attributes["dim"][1] + 1)
    return pd.DataFrame(getattr(matrix, "values", matrix), pd.Index(times, name="time"), names)


def _convert_ts(matrix: Any, attributes: Mapping[str, Any]) -> Any:
    start, _, frequency = attributes["tsp"]
    return _attach_time_index(
        matrix, _format_periods(start + np.arange(len(matrix)) / frequency, frequency), attributes
    )


def _convert_integer64(doubles: Any, _: Mapping[str, Any]) -> Any:
    """Decode bit64 integers, each stored in the bits of a double, with the minimum int64 for NA."""
    integers = np.asarray(doubles, np.float64).view(np.int64)
    numbers = np.where(integers == np.iinfo(np.int64).min, np.nan, integers)
    return doubles.copy(data=numbers) if hasattr(doubles, "dims") else numbers


_CLASS_CONVERTERS = {
    "Date": lambda days, _: _to_datetime_index(days, "D", {}),
    "POSIXct": lambda seconds, attributes: _to_datetime_index(seconds, "s", attributes),
    "yearqtr": lambda years, _: np.array(_format_periods(years, 4)),
    "yearmon": lambda years, _: np.array(_format_periods(years, 12)),
    "ts": _convert_ts,
    "zoo": lambda matrix, attributes: _attach_time_index(matrix, attributes["index"], attributes),
    "integer64": _convert_integer64,
}
