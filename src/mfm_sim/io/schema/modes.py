"""Assigning a table's keys to the row and column modes of the matrix."""

from dataclasses import replace

import numpy as np

from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.schema.inference import COL_NAME, FREQUENCY_KEY, ROW_NAME, TableSchema, make_grid_keys
from mfm_sim.io.schema.keys import choose_key_pair
from mfm_sim.io.schema.wide_format import find_complete_grids
from mfm_sim.io.table import Column, Table


def assign_keys_to_modes(
    table: Table, schema: TableSchema, options: ReadOptions, notes: list[str]
) -> tuple[list[Column], list[Column], list[Column]]:
    """Return the keys of the rows, the keys of the columns, and the remaining keys."""
    keys = schema.keys + [
        column for column in schema.header_keys if column is not schema.time and column.label != FREQUENCY_KEY
    ]
    key_table = replace(table, columns=[*schema.keys, *schema.header_keys, *schema.unused])
    rows = [key_table.get_column(name) for name in options.row]
    cols = [key_table.get_column(name) for name in options.column]
    if len({*rows, *cols, schema.time}) <= len(rows + cols):
        raise InputError("--time, --row, --column and --value must name different columns")
    unassigned = [key for key in keys if key not in rows + cols and (key.n_levels > 1 or len(keys) <= 2)]
    if not rows and not cols:
        if len(unassigned) == 1:
            unassigned = _split_single_key(unassigned[0], table, schema, notes)
        pair = _choose_mode_keys(unassigned, schema)
        rows, cols = pair[:1], pair[1:]
    elif rows and cols:
        if len(options.value) > 1:
            cols += [key for key in unassigned if key in schema.header_keys]
    elif unassigned:
        empty_mode = cols if rows else rows
        empty_mode.append(max(unassigned, key=lambda key: (key in schema.header_keys, key.n_levels)))
    return rows, cols, [key for key in unassigned if key not in rows + cols]


def _choose_mode_keys(keys: list[Column], schema: TableSchema) -> list[Column]:
    """Return at most two of `keys`, the row key first."""
    if len(keys) > 2:
        record_keys = schema.filter_record_keys(keys)
        keys = choose_key_pair(record_keys if len(record_keys) > 1 else keys)
    if len(keys) == 2 and (ROW_NAME.fullmatch(keys[1].label) or COL_NAME.fullmatch(keys[0].label)):
        return keys[::-1]
    return keys


def _split_single_key(key: Column, table: Table, schema: TableSchema, notes: list[str]) -> list[Column]:
    """Split labels such as US_gdp into both modes. Otherwise one mode has a single label."""
    if key not in schema.header_keys and len(grids := find_complete_grids(key.levels)) == 1:
        positions, modes = make_grid_keys(grids[0])
        notes.append(f"split the labels in column {key} into a row and a column")
        return [replace(mode, cells=mode.cells[np.argsort(positions)][key.codes]) for mode in modes]
    constant = [column for column in schema.unused if column.n_levels == 1 and column.kind != "empty"]
    constant_text = [column for column in constant if column.kind == "text"]
    if key in schema.header_keys and constant_text:
        return [constant_text[0], key]
    if len(table.columns) == 4 and len(constant) == 1 and len(schema.values) == 1:
        return sorted([key, *constant], key=lambda column: column.position)
    return [key]
