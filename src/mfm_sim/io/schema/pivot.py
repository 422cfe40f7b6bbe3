"""Converting a table to a `MatrixSeries`: filtering, schema inference, and pivoting values into an array."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from mfm_sim._utils import format_command
from mfm_sim.data.labels import factorize_labels, make_numeric_labels
from mfm_sim.data.limits import check_size
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.data.series import MatrixSeries
from mfm_sim.data.timeline import parse_timeline
from mfm_sim.exceptions import InputError
from mfm_sim.io.filtering import filter_table, split_composite_keys
from mfm_sim.io.numbers import mask_missing_codes, parse_numeric_columns
from mfm_sim.io.schema.diagnostics import AmbiguousSchemaError, add_suggestions, format_truncated_list
from mfm_sim.io.schema.hints import SchemaErrorBuilder, check_single_frequency, check_time_unambiguous
from mfm_sim.io.schema.inference import TableSchema, infer_schema
from mfm_sim.io.schema.keys import combine_codes
from mfm_sim.io.schema.misspellings import find_misspelling
from mfm_sim.io.schema.modes import assign_keys_to_modes
from mfm_sim.io.schema.time_columns import find_time_column
from mfm_sim.io.table import Column, Table

_MAX_ENTRIES_PER_VALUE = 10


@dataclass(frozen=True)
class AxisKey:
    """The labels of one axis. `codes` is (records, 1) for a record key and (1, columns) for a header key."""

    labels: tuple[str, ...]
    codes: np.ndarray
    describe_position: Callable[[int], str] = str  # of a flat index into `codes`

    def describe_first_occurrence(self, label_index: int) -> str:
        """Describe the first position in the file that has this label."""
        return self.describe_position(int(np.argmax(self.codes == label_index)))

    def join_with(self, other: "AxisKey") -> "AxisKey":
        """Return a key whose labels are the pairs of labels that occur."""
        size = len(other.labels)
        pairs = self.codes.astype(np.int64) * size + other.codes
        codes, unique_pairs = pd.factorize(pairs.ravel(), sort=True)
        labels = tuple(f"{self.labels[pair // size]} | {other.labels[pair % size]}" for pair in unique_pairs)
        width = pairs.shape[1] if pairs.shape != self.codes.shape else 1
        is_record_key = self.codes.shape[1] == 1

        def describe_position(index: int) -> str:
            return self.describe_position(index // width if is_record_key else index % self.codes.size)

        return AxisKey(labels, codes.reshape(pairs.shape), describe_position)


def pivot_values(
    keys: list[AxisKey],
    values: np.ndarray,
    options: ReadOptions,
    make_duplicate_error: Callable[[list[str], int, int], Exception],
    notes: list[str],
) -> MatrixSeries:
    """Pivot `values` into an array indexed by the time, row and column `keys`.

    `make_duplicate_error` takes the labels of an entry and the flat indices of two values for it.
    """
    aggregate = options.aggregate
    times, rows, cols = (key.labels for key in keys)
    shape = len(times), len(rows), len(cols)
    check_size(8 * shape[0] * shape[1] * shape[2], "an array of {} x {} x {}".format(*shape))
    offsets = np.ravel_multi_index([np.broadcast_to(key.codes, values.shape) for key in keys], shape).ravel()
    is_present = np.zeros(shape, bool)
    is_present.flat[offsets] = True
    if np.count_nonzero(is_present) < len(offsets):
        if aggregate is None:
            second = int(pd.Index(offsets).duplicated().argmax())
            time, row, col = np.unravel_index(offsets[second], shape)
            first = int((offsets == offsets[second]).argmax())
            raise make_duplicate_error([times[time], rows[row], cols[col]], first, second)
        groups = pd.Series(values.ravel(), copy=False).groupby(offsets)
        aggregated = groups.sum(min_count=1) if aggregate == "sum" else groups.mean()
        offsets, values = aggregated.index, aggregated.to_numpy()
        notes.append(
            f"took the {aggregate} of the values that share a time, a row and a column, ignoring NaN"
        )
    array = np.full(shape, np.nan)
    array.flat[offsets] = values.ravel()
    if absent_count := array.size - len(offsets):
        notes.append(
            f"{absent_count} combinations of time, row and column are not in the table: read them as missing"
        )
        for axis in (1, 2):
            labels = keys[axis].labels
            by_label = np.moveaxis(array, axis, 0), np.moveaxis(is_present, axis, 0)
            if indices := find_misspelling(labels, *by_label, options.distinct_labels):
                rare, common = (labels[index] for index in indices)
                location = keys[axis].describe_first_occurrence(indices[0])
                raise InputError(
                    f"{location} holds {rare!r}, which looks like a misspelling of {common!r}; correct it, "
                    f"or pass --distinct-labels {format_command([rare])} if the two are different"
                )
    return MatrixSeries(array, times, rows, cols)


@dataclass(frozen=True)
class _SeriesBuilder:
    table: Table
    schema: TableSchema
    options: ReadOptions
    notes: list[str]

    def build_series(self) -> MatrixSeries:
        table, schema, options, notes = self.table, self.schema, self.options, self.notes
        check_single_frequency(table, schema, options)
        check_time_unambiguous(table, schema, options)
        rows, cols, extra_keys = assign_keys_to_modes(table, schema, options, notes)
        error_builder = SchemaErrorBuilder(table, schema, options, rows, cols)
        if extra_keys and not options.aggregate:
            raise error_builder.make_extra_keys_error(extra_keys)
        row, col = self._build_mode_key(rows), self._build_mode_key(cols)
        self._note_roles(rows, cols, extra_keys)
        time, is_ordered = self._build_time_key()
        keys = [time, row, col]
        values = parse_numeric_columns(table, schema.values, options, notes)
        mask_missing_codes(values, [row.codes, col.codes], options, notes)
        shape = [len(key.labels) for key in keys]
        has_explicit_keys = options.row and (options.column or not cols)
        if math.prod(shape) > _MAX_ENTRIES_PER_VALUE * values.size and not has_explicit_keys:
            raise error_builder.make_sparsity_error(values.size, shape)
        series = pivot_values(keys, values, options, error_builder.make_duplicate_error, notes)
        if is_ordered:
            return series
        if options.time_order == "newest-first":
            times = series.times[::-1] if schema.time else series.times
            series = replace(series, values=series.values[::-1], times=times)
        return replace(series, is_ordered=bool(options.time_order) or schema.time is None)

    def _note_roles(self, rows: list[Column], cols: list[Column], extra_keys: list[Column]) -> None:
        schema, notes = self.schema, self.notes
        mode_summary = (
            f"rows from {format_truncated_list(rows) or 'no key'}, columns from "
            f"{format_truncated_list(cols) or 'no key'}"
        )
        if schema.keys and schema.time in schema.header_keys:
            notes.append(f"took time from the header, {mode_summary}")
        elif schema.keys:
            values = format_truncated_list(schema.values, 3)
            notes.append(f"took time from column {schema.time}, {mode_summary} and values from {values}")
        if unused := [column for column in schema.unused if column not in rows + cols]:
            notes.append(f"ignored as neither a key nor values: {format_truncated_list(unused, 40)}")
        if schema.keys and (counters := [column for column in schema.values if column.is_record_counter]):
            notes.append(
                f"kept {format_truncated_list(counters)} as values; if it only numbers the records, --drop it"
            )
        if extra_keys:
            notes.append(
                f"aggregated over {format_truncated_list(extra_keys)}; leave any total among them out with "
                "--drop"
            )

    def _orient_codes(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return codes[None, :] if column in self.schema.header_keys else codes[:, None]

    def _describe_location(self, column: Column, index: int) -> str:
        is_header_key = column in self.schema.header_keys
        return (
            f"the label {self.schema.values[index]}"
            if is_header_key
            else self.table.describe_location(index, column)
        )

    def _build_time_key(self) -> tuple[AxisKey, bool]:
        """Return the time key, and whether its labels determine the order of the periods."""
        column, keys, lines = self.schema.time, self.schema.keys, self.table.line_indices
        if column is None:
            order = (self.options.time_order or "oldest-first").replace("-", " ")
            self.notes.append(f"found no time column: took the file's order as {order}")
            if blank_count := lines[-1] - lines[0] + 1 - len(lines):
                self.notes.append(f"lines without numbers ({blank_count}) were not counted as periods")
            return AxisKey(make_numeric_labels(len(lines)), np.arange(len(lines))[:, None]), False

        def describe_level(level: int) -> str:
            return self._describe_location(column, column.first_indices[level])

        timeline = parse_timeline(column.levels, self.options.date_order, describe_level, self.notes)
        index = timeline.period_indices.astype(np.int32)[column.codes]
        if not keys and column not in self.schema.header_keys and (np.diff(index) < 0).any():
            input_order = "newest first" if (np.diff(index) < 0).all() else "out of order"
            self.notes.append(f"the rows were {input_order}: sorted them oldest first")
        if (
            keys
            and not timeline.is_ordered
            and (pd.Series(index).groupby(combine_codes(keys)).diff() < 0).any()
        ):
            raise InputError(
                f"the times in column {column} are not dates and come in no single order; "
                "write them as dates or numbers, or sort the records oldest first"
            )
        return AxisKey(timeline.labels, self._orient_codes(column, index)), timeline.is_ordered

    def _build_mode_key(self, columns: list[Column]) -> AxisKey:
        if columns:
            return reduce(AxisKey.join_with, map(self._build_column_key, columns))
        label = "" if self.schema.time in self.schema.header_keys else self.schema.values[0].label
        return AxisKey((label or "value",), np.zeros((1, 1), np.int8))

    def _build_column_key(self, column: Column) -> AxisKey:
        codes, distinct = pd.factorize(column.cells, sort=column.ordered, use_na_sentinel=False, size_hint=1)
        texts = column.format_cells(distinct)
        if "" in texts:
            location = self._describe_location(column, int((codes == texts.index("")).argmax()))
            message = f"{location} is empty; give every record its labels"
            if column not in self.schema.header_keys:
                message += f", or add --where {format_command([self.table.get_option_name(column) + '!='])}"
            raise InputError(message)
        is_ordered = column.ordered and len(set(texts)) == len(texts)
        labels, index = (tuple(texts), np.arange(len(texts))) if is_ordered else factorize_labels(texts)
        for label in labels:
            if label.lower() in ("total", "world") and len(labels) > 1:
                self.notes.append(f"{label!r} is kept like any other label; --drop {label} leaves it out")
        if len(labels) < len(set(texts)):
            self.notes.append(f"merged labels in column {column} that differ only in case or spacing")
        return AxisKey(
            labels,
            self._orient_codes(column, index.astype(np.int32)[codes]),
            partial(self._describe_location, column),
        )


def convert_table_to_series(table: Table, options: ReadOptions, notes: list[str]) -> MatrixSeries:
    if not table.columns:
        raise InputError("the table has no cells; check that this is the right file")
    source = split_composite_keys(table, notes)
    try:
        return _filter_and_pivot(source, options, notes)
    except AmbiguousSchemaError as error:
        raise add_suggestions(
            error, source, options, lambda attempt: _filter_and_pivot(source, attempt, [])
        ) from None


def _filter_and_pivot(source: Table, options: ReadOptions, notes: list[str]) -> MatrixSeries:
    table, pending = filter_table(source, options, notes)
    schema = infer_schema(table, options, notes)
    if options.value and schema.time in schema.header_keys:
        pending = replace(pending, where=[*pending.where, *(f"variable={name}" for name in options.value)])
    header_table = Table(schema.header_keys, np.arange(len(schema.values)), str)
    filtered_header, pending = filter_table(header_table, pending, notes, is_header=True)
    unmatched_keys = [condition.partition("=")[0].removesuffix("!") for condition in pending.where]
    for name in [*unmatched_keys, *pending.drop]:
        replace(source, columns=[*source.columns, *schema.header_keys]).get_column(
            name
        )  # raises: unknown name
    time = filtered_header.columns[0] if schema.time in schema.header_keys else schema.time
    values = [schema.values[index] for index in filtered_header.line_indices]
    schema = replace(schema, values=values, header_keys=filtered_header.columns, time=time)
    return _SeriesBuilder(table, schema, options, notes).build_series()


def convert_column_to_series(table: Table, name: str, options: ReadOptions, notes: list[str]) -> MatrixSeries:
    column = table.get_column(name)
    _, time = find_time_column(table, replace(options, value=[name]), notes)
    return _SeriesBuilder(table, TableSchema([column], time), options, notes).build_series()
