"""Inferring the role of each column of a table (time, key, values or unused), and rejecting event logs."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mfm_sim.data.dates import TIME_NAME, infer_time_unit, parse_date
from mfm_sim.data.read_options import DATE_ORDERS, ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.schema.diagnostics import (
    AmbiguousSchemaError,
    NoPanelError,
    OptionOverrides,
    format_truncated_list,
)
from mfm_sim.io.schema.keys import (
    VALUE_NAME,
    add_variable_key,
    count_combinations,
    find_keys,
    is_annotation,
    is_code,
    is_determined_by,
    is_record_index,
)
from mfm_sim.io.schema.time_columns import (
    contains_dates,
    contains_modern_dates,
    find_header_times,
    find_time_column,
    is_redundant_with_time,
)
from mfm_sim.io.schema.wide_format import (
    Grid,
    are_series_names,
    are_unique_names,
    build_positional_grid,
    build_vector_grid,
    explain_grid_failure,
    find_complete_grids,
    find_partial_grid,
)
from mfm_sim.io.table import Column, Table

_MIN_TIME_COUNT, _MAX_TIME_COUNT = 20, 500


def _is_irregular(time: Column) -> bool:
    """Return whether under half of the time steps are near the median step, for every date order."""
    regular_fractions = []
    for order in DATE_ORDERS:
        dates = [parse_date(text, order) for text in time.levels[:_MAX_TIME_COUNT]]
        with contextlib.suppress(ValueError):  # a year of two digits may be 0
            timestamps = sorted({date.timestamp.replace(tzinfo=None) for date in dates if date})
            if len(timestamps) >= max(_MIN_TIME_COUNT, len(dates) / 2):
                steps = np.array([step.total_seconds() for step in np.diff(np.array(timestamps))])
                regular_fractions.append(np.mean(np.abs(steps / np.median(steps) - 1) < 0.15))
    return bool(regular_fractions) and max(regular_fractions) < 0.5


def check_not_event_log(table: Table, time: Column, options: ReadOptions) -> None:
    """Raise if each record is an event, whose matrix would have one value. `table` excludes `time`."""
    n_records = len(table.line_indices)
    if options.row or options.column or options.shape or time.n_levels <= n_records / 2:
        return
    text_columns = [column for column in table.columns if column.kind == "text" and not is_annotation(column)]
    keys = [column for column in text_columns if 1 < column.n_levels <= n_records / 2]
    labels = [column.label for column in table.columns if column.kind != "text"]
    if keys and _is_irregular(time) and not (find_complete_grids(labels) or find_partial_grid(labels)):
        raise AmbiguousSchemaError(
            f"the records seem to be single events: {n_records:,} of them have {time.n_levels:,} irregular "
            f"times. Group the times first: truncate column {time} to days or months, then add --aggregate "
            f"sum or mean, with the keys {format_truncated_list(keys)}. To keep each time as a period, name "
            "the keys with --row and --column"
        )


FREQUENCY_KEY = "frequency"  # a header key, used only by --where
SINGLE_COLUMN_NOTE = "the labels give no rows and columns: read the series as a matrix of one column"
ROW_NAME = re.compile(r"i|rows?([ _.]?(label|name|id|index))?", re.IGNORECASE)
COL_NAME = re.compile(r"j|col(umn)?s?([ _.]?(label|name|id|index))?", re.IGNORECASE)


@dataclass
class TableSchema:
    values: list[Column]
    time: Column | None
    """None for a table with one record per period and no time column."""
    keys: list[Column] = field(default_factory=list)
    header_keys: list[Column] = field(default_factory=list)
    """The keys, and possibly the time, parsed from the column labels: one cell per value column."""
    unused: list[Column] = field(default_factory=list)

    def filter_record_keys(self, columns: Sequence[Column | None]) -> list[Column]:
        """Return the `columns` that have one cell per record, that is, those that are not header keys."""
        return [column for column in columns if column and column not in self.header_keys]

    def get_column_roles(self) -> dict[Column, str]:
        roles = dict.fromkeys(self.unused, "unused") | dict.fromkeys(self.values, "values")
        return (
            roles
            | dict.fromkeys(self.keys, "key")
            | dict.fromkeys(self.filter_record_keys([self.time]), "time")
        )


def _filter_by_label(columns: list[Column], pattern: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(column.label)]


def _find_explicit_keys(table: Table, options: ReadOptions) -> list[Column]:
    return [column for name in options.row + options.column if (column := table.find_column(name))]


def _make_header_key(name: str, texts: list[str]) -> Column:
    return Column.from_texts(name, -2, texts)


def make_grid_keys(grid: Grid) -> tuple[np.ndarray, list[Column]]:
    """Return the indices of the labels in the grid, and the keys that give the row and column of each."""
    rows, cols = np.nonzero(grid.columns >= 0)
    modes = (("row", grid.row_labels, rows), ("column", grid.col_labels, cols))
    return grid.columns[rows, cols], [
        replace(Column.from_texts(name, -2, labels, cells), ordered=True) for name, labels, cells in modes
    ]


def _build_grid_from_shape(
    columns: list[Column], shape: tuple[int, int], options: ReadOptions, notes: list[str]
) -> Grid:
    labels = [column.label for column in columns]
    if 1 in shape and len(labels) == math.prod(shape) and are_unique_names(labels):
        return build_vector_grid(labels, shape)
    return build_positional_grid(len(columns), shape, options.column_major, notes)


def _infer_grid(
    table: Table, time: Column | None, options: ReadOptions, notes: list[str]
) -> tuple[list[Column], Grid] | None:
    """Infer a grid from all columns, else from the numeric ones, else from those with one label pattern."""
    columns = [table.get_column(name) for name in options.value] or table.columns
    numeric = [column for column in columns if column.kind != "text"]
    patterns = Counter(
        re.sub(r"\d+", "0", column.label) for column in numeric if re.search(r"\d", column.label)
    )
    similar = [
        column
        for column in numeric
        if patterns and re.sub(r"\d+", "0", column.label) == patterns.most_common(1)[0][0]
    ]
    for subset in (columns, numeric):
        if grids := find_complete_grids([column.label for column in subset]):
            matching_grids = [grid for grid in grids if options.shape in (None, grid.columns.shape)]
            if len(matching_grids) != 1:
                shapes = " or ".join("--shape {} {}".format(*grid.columns.shape) for grid in grids)
                problem = "can be split in several ways" if matching_grids else "contradict --shape"
                raise InputError(f"the column labels {problem}; pass {shapes}")
            return subset, matching_grids[0]
        if options.shape and len(subset) == math.prod(options.shape):
            return subset, _build_grid_from_shape(subset, options.shape, options, notes)
    grid = find_partial_grid([column.label for column in numeric])
    if grid and options.shape in (None, grid.columns.shape):
        return numeric, grid
    value_columns = similar if 2 * len(similar) > len(numeric) and len(similar) > 3 else numeric
    if options.shape:
        return value_columns, _build_grid_from_shape(value_columns, options.shape, options, notes)
    if not numeric:
        raise NoPanelError("the table has no columns of values; add them")
    if any(column.kind == "text" and column.n_levels == 1 for column in columns):
        return None
    if time is None or not (options.time or TIME_NAME.fullmatch(time.label) or contains_dates(time)):
        raise _make_shape_error(numeric, value_columns, time)
    series = numeric if options.value else _find_value_columns(numeric, time, [])
    if not series or not are_series_names([column.label for column in numeric]):
        raise _make_shape_error(numeric, value_columns, time)
    text_columns = [column for column in columns if column.kind == "text" and not is_annotation(column)]
    text_columns = [column for column in text_columns if not contains_dates(column)]
    if text_columns:
        names = list(map(table.get_option_name, text_columns))
        raise NoPanelError(
            f"each period has one record, so column {text_columns[0]} may be an annotation or a key",
            [{"drop": [*options.drop, *names]}, {"row": names[:1]}],
            {time: "time"} | dict.fromkeys(series, "values") | dict.fromkeys(text_columns, "unclear"),
        )
    notes.append(SINGLE_COLUMN_NOTE)
    return series, build_vector_grid([column.label for column in series], (len(series), 1))


def _suggest_shapes(columns: list[Column]) -> list[tuple[int, int]]:
    """Suggest matrix shapes for numbered columns, or a vector for named ones, which keeps their names."""
    size = len(columns)
    if not all(re.search(r"\d|^$", column.label) for column in columns):
        return [(size, 1)]
    q = max(q for q in range(1, math.isqrt(size) + 1) if size % q == 0)
    return [(size // q, q), (q, size // q), (size, 1)] if q > 1 else [(size, 1)]


def _make_shape_error(numeric: list[Column], value_columns: list[Column], time: Column | None) -> InputError:
    shapes = _suggest_shapes(value_columns)
    if (
        time
        and time.kind == "numbers"
        and not time.label
        and not contains_dates(time)
        and not time.is_record_counter
    ):
        shapes = (
            _suggest_shapes([time, *value_columns]) + shapes
        )  # it only increases regularly, so it may be values
    cause = explain_grid_failure([column.label for column in numeric])
    return NoPanelError(
        f"{cause}; label the columns like US_gdp, or pass --shape P Q "
        "to arrange the columns of values by position",
        [{"shape": shape} for shape in dict.fromkeys(shapes)],
        dict.fromkeys(value_columns, "values") | ({time: "time"} if time else {}),
    )


def _infer_wide_schema(
    table: Table, time: Column | None, options: ReadOptions, notes: list[str]
) -> TableSchema | None:
    """Infer the schema for one record per period, or None if the columns are the variables of one unit."""
    if not (inferred := _infer_grid(table, time, options, notes)):
        return None
    columns, grid = inferred
    if grid.note:
        notes.append(grid.note)
    positions, header_keys = make_grid_keys(grid)
    values = [columns[position] for position in positions]
    return TableSchema(values, time, [], header_keys, table.drop_columns(values).columns)


def _infer_header_time_schema(
    table: Table, time_labels: dict[Column, tuple[str, str]], options: ReadOptions
) -> TableSchema:
    others = table.drop_columns(list(time_labels)).columns
    explicit_keys = _find_explicit_keys(table, options)
    variables = [name for _, name in time_labels.values()]
    header_keys = [_make_header_key("time", [time for time, _ in time_labels.values()])]
    if len(set(variables)) > 1:
        header_keys.append(_make_header_key("variable", variables))
    expected_key_count = 3 - len(header_keys) - len(explicit_keys)
    header_keys.append(
        _make_header_key(FREQUENCY_KEY, [infer_time_unit(time) for time, _ in time_labels.values()])
    )
    candidates = [column for column in others if column not in explicit_keys and column.n_levels > 1]
    if any(column.kind == "text" for column in candidates):
        candidates = [
            column
            for column in candidates
            if column.kind == "text" or (column.is_integer and not contains_dates(column))
        ]
    inferred_keys = find_keys(candidates, explicit_keys, expected_key_count)
    keys = explicit_keys + add_variable_key(inferred_keys, explicit_keys, candidates)
    unused = [column for column in others if column not in keys]
    return TableSchema(list(time_labels), header_keys[0], keys, header_keys, unused)


def _is_sparse_unlabelled(column: Column) -> bool:
    """Return whether the column has no label and over 80% of its sampled cells are empty."""
    return not column.label and column.sample_cells.count("") > 0.8 * len(column.sample_cells)


def _find_value_columns(columns: list[Column], time: Column, keys: list[Column]) -> list[Column]:
    """Return the numeric columns that are not annotations, codes, or determined by the keys or the time."""
    numeric = [column for column in columns if column.kind != "text"]
    if len(keys) > 1:
        named = [column for column in _filter_by_label(numeric, VALUE_NAME) if column.kind != "empty"]
        if named:
            return named
    numeric = [
        column
        for column in numeric
        if not (is_annotation(column) or is_code(column) or _is_sparse_unlabelled(column))
    ]
    nonempty = [
        column for column in numeric if column.kind == "numbers" and not is_redundant_with_time(column, time)
    ]
    # If no key combination repeats, as in a single period, the keys determine every column.
    has_repeated_keys = count_combinations(keys) < len(time.cells)

    def is_determined(column: Column) -> bool:
        if not has_repeated_keys:
            return bool(keys) and column.n_levels == 1
        return is_determined_by(column, keys) or (
            bool(keys) and column.is_integer and is_determined_by(column, [time])
        )

    def is_index(column: Column) -> bool:
        if column is nonempty[0] or len(keys) > 1:
            return is_record_index(column) or column.is_record_counter
        return (
            is_record_index(column) if keys else column.is_record_counter
        )  # among variables, NO is also Norway

    varying = [column for column in nonempty if not is_index(column) and not is_determined(column)]
    non_index = [column for column in nonempty if not is_record_index(column)]
    varying = varying or _filter_by_label(nonempty, VALUE_NAME) or non_index or nonempty
    # Among the variables of several units, an empty one is missing data. Otherwise it is an annotation.
    has_variables = len(varying) > 1 and len(keys) == 1
    return [column for column in numeric if column in varying or (has_variables and column.kind == "empty")]


def _can_be_key(column: Column, time: Column) -> bool:
    """Return whether the levels repeat enough for a key: more if numeric, and not at all in one period."""
    n_records = len(column.cells)
    max_levels = n_records - 1 if column.kind == "text" else n_records / 2
    return column.n_levels > 1 and (time.n_levels == 1 or column.n_levels <= max_levels)


def _infer_long_schema(table: Table, time: Column, options: ReadOptions) -> TableSchema:
    explicit_keys = _find_explicit_keys(table, options)
    values = [table.get_column(name) for name in options.value]
    unassigned = table.drop_columns([*explicit_keys, *values]).columns
    rows, cols, named_values = (
        _filter_by_label(unassigned, name) for name in (ROW_NAME, COL_NAME, VALUE_NAME)
    )
    if not explicit_keys and len(rows) == len(cols) == 1 and (values or len(named_values) == 1):
        explicit_keys = rows + cols
        unassigned = [column for column in unassigned if column not in explicit_keys]
    numeric = [column for column in unassigned if column.kind == "numbers" and column.n_levels > 1]
    numeric = [column for column in numeric if not is_annotation(column) and not is_code(column)]
    known_values = values or _filter_by_label(numeric, VALUE_NAME)
    if not known_values and len(numeric) == 1:
        known_values = numeric
    candidates = [column for column in unassigned if column not in known_values and _can_be_key(column, time)]
    n_values = len(values or [column for column in numeric if column not in candidates])
    expected_key_count = 1 if n_values > 1 else 2  # several value columns form one mode themselves
    inferred_keys = find_keys(candidates, [time, *explicit_keys], expected_key_count - len(explicit_keys))
    keys = explicit_keys + add_variable_key(inferred_keys, explicit_keys, candidates)
    values = values or _find_value_columns(
        [column for column in unassigned if column not in keys], time, keys
    )
    if not values:
        raise NoPanelError(
            "no column clearly holds values; name one with --value, or check that this is the right file",
            roles=TableSchema([], time, keys, unused=table.drop_columns(keys).columns).get_column_roles(),
        )
    header_keys = []
    if len(values) > 1:
        names = [column.label or str(column.position + 1) for column in values]
        header_keys.append(replace(_make_header_key("variable", names), ordered=True))
    return TableSchema(values, time, keys, header_keys, table.drop_columns([*keys, *values]).columns)


def suggest_time_columns(table: Table, columns: list[Column]) -> list[OptionOverrides]:
    """Return a --time override per candidate: dates first (finest first), then counters, then codes."""
    with_digits = [
        column for column in columns if not column.has_fractions and re.search(r"\d", column.sample_cells[0])
    ]
    dated = sorted(filter(contains_modern_dates, columns), key=lambda column: -column.n_levels)
    repeating = [
        column
        for column in with_digits
        if 1 < column.n_levels <= len(column.cells) / 2 and column not in dated
    ]
    candidates = [*dated, *sorted(repeating, key=lambda column: is_code(column) or column.kind == "text")]
    return [{"time": table.get_option_name(column)} for column in candidates if column in table.columns]


def _make_time_error(table: Table) -> InputError:
    advice = "name it with --time"
    if len(table.columns) == 4:
        advice += ", or all four with --long-columns TIME ROW COLUMN VALUE"
    roles = {column: "values" if column.kind == "numbers" else "key" for column in table.columns}
    roles |= {
        column: "unclear" for column in table.columns if column.kind == "numbers" and not column.has_fractions
    }
    return NoPanelError(
        f"no column or label is clearly the time; {advice}", suggest_time_columns(table, table.columns), roles
    )


def _has_varying_text(table: Table) -> bool:
    return any(column.kind == "text" and column.n_levels > 1 for column in table.columns)


def _is_long_format(table: Table, time: Column, options: ReadOptions) -> bool:
    """Return whether a period spans several records."""
    if _find_explicit_keys(table, options):
        return True
    if _has_varying_text(table):
        if not find_complete_grids([column.label for column in table.columns if column.kind != "text"]):
            return time.n_levels < len(table.line_indices)
    elif len(table.columns) != 3 and (options.shape or find_complete_grids(table.labels)):
        return False
    return time.n_levels <= len(table.line_indices) / (1.5 if options.time or contains_dates(time) else 2)


def infer_schema(input_table: Table, options: ReadOptions, notes: list[str]) -> TableSchema:
    table, time = find_time_column(input_table, options, notes)
    full_table = table
    if time:
        full_table = replace(
            table, columns=sorted([*table.columns, time], key=lambda column: column.position)
        )
    if time_labels := find_header_times(full_table, time, options):
        return _infer_header_time_schema(full_table, time_labels, options)
    named_columns = [_filter_by_label(full_table.columns, name) for name in (ROW_NAME, COL_NAME, VALUE_NAME)]
    others = full_table.drop_columns([column for matches in named_columns for column in matches]).columns
    has_role_labels = all(len(matches) == 1 for matches in named_columns)
    has_four_unlabelled = len(full_table.columns) == 4 and not any(full_table.labels) and not options.shape
    if not options.time and (
        (has_role_labels and len(others) == 1) or (has_four_unlabelled and time is None)
    ):
        first = others[0]
        time = first if has_role_labels or first.n_levels <= len(table.line_indices) / 2 else None
        table = full_table.drop_columns([time]) if time else table
    if time is None:
        has_keys = _find_explicit_keys(table, options) or (
            _has_varying_text(table) and not options.shape and not find_partial_grid(table.labels)
        )
        if not has_keys and (schema := _infer_wide_schema(table, None, options, notes)):
            return schema
        raise _make_time_error(full_table)
    check_not_event_log(table, time, options)
    is_long = has_role_labels or _is_long_format(table, time, options)
    if not is_long and (schema := _infer_wide_schema(table, time, options, notes)):
        return schema
    is_named = options.time or has_role_labels or TIME_NAME.fullmatch(time.label)
    if any(full_table.labels) and not is_named and not contains_dates(time):
        raise _make_time_error(full_table)
    return _infer_long_schema(table, time, options)
