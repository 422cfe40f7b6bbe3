"""Splitting composite key columns, and filtering records and columns by --where and --drop."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.data.labels import normalize_label
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.table import Column, Table


def split_composite_keys(table: Table, notes: list[str]) -> Table:
    """Split a column such as `unit,geo\\time`. What follows the backslash names the header."""
    columns = []
    for column in table.columns:
        names = [name.strip() for name in re.split("[,;]", column.label.partition("\\")[0])]
        is_composite = len(names) > 1 and all(names) and column.kind == "text"
        parts = [re.split("[,;]", level) for level in column.levels] if is_composite else []
        if not is_composite or any(len(pieces) != len(names) for pieces in parts):
            columns.append(column)
            continue
        notes.append(f"split the column {column} into its keys")
        for index, name in enumerate(names):
            columns.append(
                Column.from_texts(name, column.position, [pieces[index] for pieces in parts], column.codes)
            )
    return replace(table, columns=columns)


def _match_records(column: Column, requested: str) -> np.ndarray:
    """Return a mask of the records that equal `requested`, or any of its comma-separated values."""
    levels = [normalize_label(level) for level in column.levels]
    values = [requested] if normalize_label(requested) in levels else requested.split(",")
    for value in values:
        if normalize_label(value) not in levels:
            raise InputError(
                f"--where: {make_unknown_value_error(f'value of {column}:', value, column.levels)}"[:400]
            )
    return np.isin(column.codes, [levels.index(normalize_label(value)) for value in values])


def filter_table(
    table: Table, options: ReadOptions, notes: list[str], is_header: bool = False
) -> tuple[Table, ReadOptions]:
    """Apply the filters that concern `table`, and return it with the options that remain.

    `is_header` means that `table` contains the header's keys, which are filtered last.
    """
    masks_by_column: dict[Column, list[np.ndarray]] = defaultdict(list)
    keep_mask = np.ones(len(table.line_indices), bool)
    remaining_where, remaining_drop, dropped = [], [], []
    for condition in options.where:
        key, _, value = condition.partition("=")
        if (column := table.find_column(key.removesuffix("!"))) is None:
            remaining_where.append(condition)
        elif key.endswith("!"):
            keep_mask &= ~_match_records(column, value)
        else:
            masks_by_column[column].append(_match_records(column, value))
    for name in options.drop:
        if not is_header and (column := table.find_column(name)):
            dropped.append(column)
        elif matching_columns := [
            column
            for column in table.columns
            if column.kind == "text" and normalize_label(name) in map(normalize_label, column.levels)
        ]:
            keep_mask &= ~_match_records(matching_columns[0], name)
        else:
            remaining_drop.append(name)
    for alternatives in masks_by_column.values():
        keep_mask &= np.any(alternatives, axis=0)
    table = table.drop_columns(dropped)
    if not keep_mask.any() or (not table.columns and dropped):
        raise InputError("--where and --drop leave nothing of the table; relax them")
    if not keep_mask.all():
        table = table.filter_records(keep_mask)
        noun = "columns of values" if is_header else "records"
        notes.append(f"kept {keep_mask.sum():,} of {len(keep_mask):,} {noun}, as requested")
    return table, replace(options, where=remaining_where, drop=remaining_drop)
