"""Splitting the lines of a table into labelled columns."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.data.cells import is_missing, is_numeric
from mfm_sim.exceptions import InputError
from mfm_sim.io.table import TEXT_DTYPE, Column, Table
from mfm_sim.io.table_detection import TableBlock, parse_header_labels

_CELLS_PER_CHUNK = 200_000


def tokenize_block(block: TableBlock, notes: list[str]) -> Table:
    sheet, lines, labels = block.sheet, np.array(block.body), parse_header_labels(block, notes)
    overflow: list[str] = []
    cells, pools, pool_size = np.empty((len(lines), len(labels)), np.int32, order="F"), [], 0
    chunk_size = max(1, _CELLS_PER_CHUNK // max(1, len(labels)))
    for start in range(0, len(lines), chunk_size):
        rows = _iter_records(block, lines[start : start + chunk_size], len(labels), overflow)
        flat = [cell for row in rows for cell in row]
        codes, distinct = pd.factorize(np.array(flat, object))
        cells[start : start + chunk_size] = pool_size + codes.reshape(-1, len(labels))
        pools.append(distinct.astype(TEXT_DTYPE))
        pool_size += len(distinct)
    pool = np.concatenate(pools)
    columns = [Column(label, position, cells[:, position], pool) for position, label in enumerate(labels)]
    columns = [column for column in columns if column.label or any(column.sample_cells) or any(column.levels)]
    table = Table(columns, lines, sheet.describe_line, sheet.delimiter, sheet.decimal)
    if columns and lines[-1] == len(sheet.line_offsets) - 2:
        _check_truncation(table)
    if overflow:
        notes.append(f"ignored cells beside the table on {pluralize(len(overflow), 'line')}: {overflow[0]}")
    if ignored := [line for line in block.skipped if "copyright" not in sheet.get_line(line).lower()]:
        suffix = f" and {len(ignored) - 1} more" if len(ignored) > 1 else ""
        text = " ".join(sheet.get_cells(ignored[0]))[:60]
        notes.append(f"skipped text that is not data: {sheet.describe_line(ignored[0])} ({text!r}){suffix}")
    return table


def _iter_records(
    block: TableBlock, lines: np.ndarray, width: int, overflow: list[str]
) -> Iterator[list[str]]:
    sheet = block.sheet
    n_fields = width if block.header is None else len(sheet.split_fields(block.header))
    reader = csv.reader(sheet.get_lines(lines), delimiter=sheet.delimiter, skipinitialspace=True)
    for index, row in enumerate(reader):
        if reader.line_num != index + 1:
            raise InputError(
                f"{sheet.describe_line(lines[index])} opens a quote that it does not close; remove it"
            )
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            location = sheet.describe_line(lines[index])
            if not width < len(row) <= n_fields:
                expected = width if len(row) < width else max(width, n_fields)
                raise InputError(
                    f"{location} has {len(row)} fields where the table has {expected}; "
                    "complete or remove it (is it cut off, or is a delimiter missing or unquoted?)"
                )
            overflow.append(_describe_unlabelled_cell(row, width, location))
        yield row[:width]


def _describe_unlabelled_cell(row: list[str], width: int, location: str) -> str:
    """Describe a cell without a column label. Raise if it is adjacent to the table and may be shifted."""
    position = next(position for position in range(width, len(row)) if row[position].strip())
    message = f"{location} holds {row[position].strip()[:40]!r} in column {position + 1}, which has no label"
    is_comment = is_numeric(row[width - 1]) and not is_numeric(row[width]) and not is_missing(row[width])
    if position == width and not is_comment:
        raise InputError(f"{message}; clear the cell or label the column, unless the line is shifted right")
    return message


def _check_truncation(table: Table) -> None:
    """Raise if the file seems truncated in its last number: it has every field, but too few decimals."""
    *tail, last_cell = table.columns[-1].format_cells(table.columns[-1].cells[-30:])
    *widths, last_width = (len(re.sub(r"^[^.,]*[.,]?", "", cell)) for cell in [*tail, last_cell])
    recent_cells = [cell for column in table.columns for cell in column.format_cells(column.cells[-30:-1])]
    is_padded = any(re.search(r"[.,]\d*0$", cell) for cell in recent_cells)
    if is_padded and len(widths) >= 5 and min(widths) == max(widths) > last_width and is_numeric(last_cell):
        raise InputError(
            f"{table.describe_location(-1)} seems cut off at {last_cell!r}; "
            "complete it, or end it with a line break if it is complete"
        )
