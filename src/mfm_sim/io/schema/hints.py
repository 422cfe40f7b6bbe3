"""Errors for a table that is not a single panel, with option overrides that may resolve them."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from mfm_sim.data.dates import TIME_NAME, infer_time_unit
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.schema.diagnostics import AmbiguousSchemaError, OptionOverrides, format_truncated_list
from mfm_sim.io.schema.inference import TableSchema, suggest_time_columns
from mfm_sim.io.schema.keys import (
    are_bilateral_keys,
    combine_codes,
    count_combinations,
    find_distinguishing_keys,
    is_determined_by,
    is_unit,
)
from mfm_sim.io.schema.time_columns import contains_modern_dates, is_part_of_year
from mfm_sim.io.table import Column, Table

_TOTAL_LABELS = ("t", "_t", "total", "all")
_MAX_CODE_LEVELS = 10

ModeKeys = list[Column]


def check_single_frequency(table: Table, schema: TableSchema, options: ReadOptions) -> None:
    """Raise if a key separates frequencies, such as years and quarters. Otherwise `parse_timeline` raises."""
    time = schema.time
    candidates = schema.header_keys if time in schema.header_keys else schema.unused
    keys = [column for column in candidates if 1 < column.n_levels <= 5]
    if time is None or not keys:
        return
    units = Column.from_texts("", -2, list(map(infer_time_unit, time.levels)), time.codes)
    for key in keys:
        if is_determined_by(units, [key]) and is_determined_by(key, [units]):
            codes_by_count = np.argsort(-np.bincount(key.codes), kind="stable")
            conditions = [f"{table.get_option_name(key)}={key.levels[code]}" for code in codes_by_count]
            raise AmbiguousSchemaError(
                f"the times mix frequencies ({format_truncated_list(units.levels)}); keep one with --where",
                [{"where": [*options.where, condition]} for condition in conditions],
                schema.get_column_roles(),
            )


def check_time_unambiguous(table: Table, schema: TableSchema, options: ReadOptions) -> None:
    """Raise if a key contains dates, unless the time column has a time name and the keys do not fix it."""
    time = schema.time
    if options.time or time is None or time in schema.header_keys:
        return
    named_keys = [table.find_column(name) for name in options.row + options.column]
    date_keys = [
        column for column in schema.keys if column not in named_keys and contains_modern_dates(column)
    ]
    if not date_keys:
        return
    has_time_name = TIME_NAME.fullmatch(time.label) and not is_part_of_year(time)
    if not has_time_name or is_determined_by(time, schema.keys):
        raise AmbiguousSchemaError(
            f"the time may be column {time} or column {date_keys[0]}; name it with --time",
            suggest_time_columns(table, [time, *date_keys]),
            schema.get_column_roles(),
        )


@dataclass(frozen=True)
class SchemaErrorBuilder:
    """Builds the errors for a table whose values do not fit the keys `rows` and `cols`."""

    table: Table
    schema: TableSchema
    options: ReadOptions
    rows: ModeKeys
    cols: ModeKeys

    def make_sparsity_error(self, n_values: int, shape: list[int]) -> InputError:
        n_times, p, q = shape
        choices = [self._build_overrides(self.rows, self.cols, [])]
        if self.cols and not self.options.row + self.options.column:
            choices.insert(0, self._build_overrides(self.rows + self.cols, [], []))
        return AmbiguousSchemaError(
            f"{n_values:,} values cannot fill {n_times} matrices of {p} x {q}; "
            "if that is intended, name the keys",
            choices,
            self.schema.get_column_roles(),
        )

    def make_extra_keys_error(self, extra: list[Column]) -> InputError:
        schema = self.schema
        record_keys = schema.filter_record_keys([schema.time, *self.rows, *self.cols, *extra])
        extra = extra + find_distinguishing_keys(
            self._get_unused_text_columns(), record_keys
        )  # even minor keys
        key_summary = "; ".join(f"{key} ({format_truncated_list(key.levels)})" for key in extra)
        reason = (
            f"a matrix has two keys, here {format_truncated_list(self.rows)} and "
            f"{format_truncated_list(self.cols) or 'none'}, but the "
            f"values also vary by {key_summary}. Keep one part, or join keys in --row or --column"
        )
        is_bilateral = self.rows and self.cols and are_bilateral_keys(self.rows[0], self.cols[0])
        has_units = any(is_unit(column) and column.n_levels > 1 for column in self.table.columns)
        if is_bilateral and len(schema.values) == 1 and not has_units:
            reason += ". If the parts are of one quantity, --aggregate sum adds them up"
        roles = schema.get_column_roles() | dict.fromkeys(schema.filter_record_keys(extra), "key")
        return AmbiguousSchemaError(reason, self._suggest_overrides(extra), roles)

    def make_duplicate_error(self, labels: list[str], first: int, second: int) -> InputError:
        table, schema = self.table, self.schema
        record, column = divmod(first, len(schema.values))
        other_record, other_column = divmod(second, len(schema.values))
        if record == other_record:
            return InputError(
                f"the columns {schema.values[column]} and {schema.values[other_column]} both hold the time "
                f"{labels[0]}; keep one of them"
            )
        record_keys = schema.filter_record_keys([schema.time, *self.rows, *self.cols])
        if schema.keys and count_combinations([*record_keys, *self._get_unused_text_columns()]) == len(
            table.line_indices
        ):
            return self.make_extra_keys_error([])
        subject = f"the value for ({', '.join(labels)})" if schema.keys else f"the time {labels[0]}"
        prefix = (
            f"{table.describe_location(record)} and {table.describe_location(other_record)} both hold "
            f"{subject}"
        )
        n_cells = count_combinations(record_keys)
        if count_combinations([*record_keys, *schema.values]) == n_cells:
            return InputError(f"{prefix}; they agree, so keep one of them, or add --aggregate mean")
        n_duplicates = len(table.line_indices) - n_cells
        if n_duplicates == 1:
            return InputError(f"{prefix}; keep one of them, or correct its labels")
        empty = [column for column in table.columns if column.kind == "empty"]
        advice = (
            f"fill in the empty column {format_truncated_list(empty)}"
            if empty
            else "add the column that names them"
        )
        return AmbiguousSchemaError(
            f"{prefix}, and {n_duplicates:,} records repeat another's labels. If a key is missing, {advice}",
            roles=schema.get_column_roles(),
        )

    def _get_unused_text_columns(self) -> list[Column]:
        return [column for column in self.schema.unused if column.kind == "text"]

    def _suggest_overrides(self, extra: list[Column]) -> list[OptionOverrides]:
        """Suggest the largest matrix of two modes, then all keys joined, then the other matrices."""
        if self.options.row or self.options.column:
            return [
                self._build_overrides(self.rows, self.cols, extra),
                self._build_overrides(self.rows, self.cols + extra, []),
            ]
        keys = sorted([*self.rows, *self.cols, *extra], key=lambda key: (key.position < 0, key.position))
        modes = self._group_units_with_keys(keys)
        if len(modes) < 2:
            return [self._build_overrides(keys, [], [])]
        pairs = sorted(itertools.combinations(modes, 2), key=self._score_mode_pair, reverse=True)[:3]
        choices = []
        for rows, cols in pairs:
            if len(rows) > len(cols):
                rows, cols = cols, rows
            remaining_keys = [key for key in keys if key not in rows + cols]
            choices.append(self._build_overrides(rows, cols, remaining_keys))
            if len(choices) == 1 and remaining_keys:
                choices.append(self._build_overrides(rows, cols + remaining_keys, []))
        return choices

    def _group_units_with_keys(self, keys: list[Column]) -> list[ModeKeys]:
        """Return one mode per key, except that a unit column joins the key that best determines it."""
        modes = {key: [key] for key in keys}
        record_keys = self.schema.filter_record_keys(keys)
        for unit in filter(is_unit, record_keys):
            others = [key for key in record_keys if not is_unit(key)]
            units_per_level = {key: count_combinations([key, unit]) / key.n_levels for key in others}
            if others and min(units_per_level.values()) < unit.n_levels:
                modes[min(others, key=units_per_level.__getitem__)] += modes.pop(unit)
        return list(modes.values())

    def _find_measure_columns(self) -> list[Column]:
        """Return the only value column with "value" in its label, or else those that are not codes."""
        values = self.schema.values
        named = [column for column in values if re.search(r"(?i)value", column.label)]
        max_code_levels = min(_MAX_CODE_LEVELS, len(self.table.line_indices) / 3)
        measures = [column for column in values if column.has_fractions or column.n_levels > max_code_levels]
        return named if len(named) == 1 else measures or values

    def _score_mode_pair(self, pair: tuple[ModeKeys, ModeKeys]) -> tuple[bool, int, int]:
        keys = [*pair[0], *pair[1]]
        record_keys = self.schema.filter_record_keys(keys)
        header_keys = [key for key in keys if key not in record_keys]
        is_bilateral = not header_keys and are_bilateral_keys(pair[0][0], pair[1][0])
        width = (
            len(self._find_measure_columns())
            if self._get_variable_key() in header_keys
            else count_combinations(header_keys)
        )
        return is_bilateral, count_combinations(record_keys) * width, -len(header_keys)

    def _get_variable_key(self) -> Column | None:
        """Return the header key that indexes the value columns, if the time is not in the header."""
        header_keys = self.schema.header_keys
        return header_keys[0] if len(header_keys) == 1 and self.schema.time not in header_keys else None

    def _build_overrides(self, rows: ModeKeys, cols: ModeKeys, filtered: list[Column]) -> OptionOverrides:
        """Build overrides with the modes `rows` and `cols`, and one level of each key in `filtered`."""
        schema, get_name = self.schema, self.table.get_option_name
        overrides: OptionOverrides = {"row": list(map(get_name, rows)), "column": list(map(get_name, cols))}
        header_keys = [key for key in filtered if key in schema.header_keys]
        if self._get_variable_key() in header_keys:
            overrides["value"] = [get_name(max(self._find_measure_columns(), key=lambda key: key.n_levels))]
            header_keys = []
        elif self._get_variable_key() and 1 < len(self._find_measure_columns()) < len(schema.values):
            overrides["value"] = list(map(get_name, self._find_measure_columns()))
        where = [
            *self.options.where,
            *self._build_where_conditions(schema.filter_record_keys(filtered)),
            *self._build_where_conditions(header_keys),
        ]
        return overrides | {"where": where}

    def _build_where_conditions(self, keys: list[Column]) -> list[str]:
        """Return the conditions that select the most frequent combination of `keys`, preferring totals."""
        if not keys:
            return []

        def count_totals(record: int) -> int:
            return sum(key.levels[key.codes[record]].lower() in _TOTAL_LABELS for key in keys)

        _, first_indices, counts = np.unique(combine_codes(keys), return_index=True, return_counts=True)
        best = max(first_indices[counts == counts.max()][:1000], key=count_totals)
        return [f"{self.table.get_option_name(key)}={key.levels[key.codes[best]]}" for key in keys]
