"""Format-independent representations of tabular input.

`Sheet` is a text file or a worksheet as numbered lines of delimited cells. `Table` is a list of labelled
columns of text or numbers.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfm_sim._validation import make_unknown_value_error
from mfm_sim.data.cells import NUMBER_LIKE, VALUE_FLAG, format_cell, is_counter, is_missing
from mfm_sim.data.labels import normalize_label
from mfm_sim.exceptions import InputError


@dataclass(frozen=True)
class Sheet:
    """Delimited text whose lines are sliced on demand: a list of lines would take several times its size."""

    text: str
    delimiter: str
    name: str | None = None  # None for a text file
    decimal: str | None = None  # set if the file format determines it
    is_hidden: bool = False

    @cached_property
    def line_offsets(self) -> np.ndarray:
        """The offset in `text` of each line, followed by an end sentinel."""
        ends = (match.end() for match in re.finditer("\n", self.text))
        return np.fromiter(itertools.chain([0], ends, [len(self.text) + 1]), np.int32)

    def get_line(self, line: int) -> str:
        return self.text[self.line_offsets[line] : self.line_offsets[line + 1] - 1]

    def get_lines(self, lines: np.ndarray) -> list[str]:
        bounds = zip(self.line_offsets[lines].tolist(), self.line_offsets[lines + 1].tolist(), strict=True)
        return [self.text[start : end - 1] for start, end in bounds]

    def split_fields(self, line: int) -> list[str]:
        return next(csv.reader([self.get_line(line)], delimiter=self.delimiter, skipinitialspace=True), [])

    def get_cells(self, line: int) -> list[str]:
        """Return the stripped cells of a line, without trailing empty ones."""
        cells = [" ".join(cell.split()) for cell in self.split_fields(line)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    @property
    def describe_line(self) -> Callable[[int], str]:
        noun = "line" if self.name is None else "row"
        return lambda line: f"{noun} {line + 1}"


TEXT_DTYPE = np.dtypes.StringDType()


def iter_pool_chunks(pool: np.ndarray, used_mask: np.ndarray) -> Iterator[tuple[np.ndarray, list[str]]]:
    """Yield the indices and texts of a pool's used entries in chunks, since Python strings are large."""
    for start in range(0, len(pool), 100_000):
        indices = start + np.flatnonzero(used_mask[start : start + 100_000])
        yield indices, pool[indices].tolist()


@dataclass(frozen=True, eq=False)
class Column:
    label: str
    position: int  # in the file, from 0
    cells: np.ndarray  # numbers, or indices into `pool`
    pool: np.ndarray | None = None
    ordered: bool = False  # whether the order of the labels in `pool` must be preserved

    @classmethod
    def from_texts(
        cls, label: str, position: int, texts: Sequence[str], cells: np.ndarray | None = None
    ) -> "Column":
        return cls(
            label, position, np.arange(len(texts)) if cells is None else cells, np.array(texts, TEXT_DTYPE)
        )

    def __str__(self) -> str:
        return repr(self.label or self.position + 1)

    def format_cells(self, cells: np.ndarray) -> list[str]:
        return [format_cell(cell) for cell in (cells if self.pool is None else self.pool[cells])]

    @cached_property
    def codes(self) -> np.ndarray:
        """An integer code per cell, equal for equal cells and numbered in order of first appearance."""
        identities = self.cells
        if self.pool is not None:
            used_mask, hashes = np.zeros(len(self.pool), bool), np.zeros(len(self.pool), np.int64)
            used_mask[self.cells] = True
            for indices, texts in iter_pool_chunks(self.pool, used_mask):
                hashes[indices] = [hash(text.strip().casefold()) for text in texts]
            identities = hashes[self.cells]
        return pd.factorize(identities, use_na_sentinel=False, size_hint=1)[0].astype(np.int32)

    @cached_property
    def first_indices(self) -> np.ndarray:
        """The index of the first record with each code."""
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=np.int32(-1)))

    @property
    def n_levels(self) -> int:
        return len(self.first_indices)

    @cached_property
    def levels(self) -> list[str]:
        return self.format_cells(self.cells[self.first_indices])

    @cached_property
    def sample_cells(self) -> list[str]:
        """The first cells and a strided sample of the rest, since a stride alone can alias a key's period."""
        cells = self.cells
        if len(cells) > 200:
            cells = np.r_[cells[:100], cells[100 :: len(cells) // 100]]
        return self.format_cells(cells)

    @cached_property
    def kind(self) -> str:
        """One of "numbers", "text" and "empty". A few text cells among numbers are errors, raised later."""
        observed = [cell for cell in self.sample_cells if not is_missing(cell)]
        if not observed:
            observed = [
                cell
                for cell in self.format_cells(self.cells[self.first_indices[:200]])
                if not is_missing(cell)
            ]
        if not observed:
            return "empty"
        number_count = sum(bool(NUMBER_LIKE.fullmatch(VALUE_FLAG.sub("", cell))) for cell in observed)
        return "numbers" if self.pool is None or 2 * number_count >= len(observed) else "text"

    @property
    def is_integer(self) -> bool:
        return all(cell.isdigit() or is_missing(cell) for cell in self.sample_cells)

    @property
    def has_fractions(self) -> bool:
        """Whether a sampled number has a fractional part. Identifiers have none, even if written as 8.0."""
        return self.kind == "numbers" and any(re.search(r"[.,]\d*[1-9]", cell) for cell in self.sample_cells)

    @property
    def is_record_counter(self) -> bool:
        return (
            is_counter(self.sample_cells[:100])
            and self.n_levels == len(self.cells)
            and is_counter(self.levels)
        )


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    line_indices: np.ndarray  # of each record in the source
    describe_line: Callable[[int], str]
    delimiter: str = ","
    decimal: str | None = None  # set if the file format determines it

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.columns]

    def describe_location(self, record_index: int, column: Column | None = None) -> str:
        line = self.describe_line(int(self.line_indices[record_index]))
        return line if column is None else f"{line}, column {column}"

    def drop_columns(self, dropped: Sequence[Column]) -> "Table":
        return replace(self, columns=[column for column in self.columns if column not in dropped])

    def filter_records(self, keep_mask: np.ndarray) -> "Table":
        columns = [replace(column, cells=column.cells[keep_mask]) for column in self.columns]
        return replace(self, columns=columns, line_indices=self.line_indices[keep_mask])

    def find_column(self, name: str) -> Column | None:
        """Find a column by its exact label, else by its label in any case, else by its number from 1."""
        matches = (
            [column for column in self.columns if column.label == name]
            or [column for column in self.columns if normalize_label(column.label) == normalize_label(name)]
            or [column for column in self.columns if str(column.position + 1) == name]
        )
        if len(matches) > 1:
            numbers = " or ".join(str(column.position + 1) for column in matches)
            raise InputError(f"{len(matches)} columns are called {name!r}; name one by its number, {numbers}")
        return matches[0] if matches else None

    def get_column(self, name: str) -> Column:
        if column := self.find_column(name):
            return column
        message = str(make_unknown_value_error("column", name, filter(None, self.labels)))
        raise InputError(f"{message[:400]}..." if len(message) > 400 else message)

    def get_option_name(self, column: Column) -> str:
        """Return the name that selects `column` in an option. A header key has only its label."""
        if column not in self.columns or (column.label and self.labels.count(column.label) == 1):
            return column.label
        return str(column.position + 1)


def _align_columns(tables: list[Table]) -> list[list[Column]]:
    """Give every table the same columns, matched by label. A column that a table lacks is empty."""
    if all(table.labels == tables[0].labels for table in tables):
        return [table.columns for table in tables]
    labels: dict[str, str] = {}
    for table in tables:
        for label in table.labels:
            labels.setdefault(normalize_label(label), label)
    aligned = []
    for table in tables:
        columns = {normalize_label(column.label): column for column in table.columns}
        empty = Column("", 0, np.full(len(table.line_indices), np.nan))
        aligned.append(
            [
                replace(columns.get(key, empty), label=label, position=position)
                for position, (key, label) in enumerate(labels.items())
            ]
        )
    return aligned


def concatenate_tables(tables: dict[str, Table], source_label: str) -> Table:
    """Concatenate tables, and add a column `source_label` ("file" or "sheet") with each record's source."""
    names, parts = list(tables), list(tables.values())
    sizes = [len(table.line_indices) for table in parts]
    sources = np.repeat(np.arange(len(parts)), sizes)
    lines = np.concatenate([table.line_indices for table in parts])
    columns = []
    for pieces in zip(*_align_columns(parts), strict=True):
        if all(column.pool is None for column in pieces):
            columns.append(replace(pieces[0], cells=np.concatenate([column.cells for column in pieces])))
            continue
        distinct = [np.unique(column.cells, return_inverse=True) for column in pieces]
        pools = [
            np.array(column.format_cells(cells), TEXT_DTYPE)
            for column, (cells, _) in zip(pieces, distinct, strict=True)
        ]
        starts = np.cumsum([0, *map(len, pools)])
        cells = np.concatenate([start + index for start, (_, index) in zip(starts, distinct, strict=False)])
        columns.append(Column(pieces[0].label, pieces[0].position, cells, np.concatenate(pools)))
    words = [re.findall(r"[^\W_]+", name) for name in names]
    common = set.intersection(*map(set, words))
    labels = [" ".join(word for word in label_words if word not in common) for label_words in words]
    are_distinct = all(labels) and len(set(labels)) == len(labels)
    labels = labels if are_distinct and source_label == "file" else names
    columns.append(Column.from_texts(source_label, len(columns), labels, sources))

    def describe_line(line: int) -> str:
        return f"{names[sources[line]]}, {parts[sources[line]].describe_line(int(lines[line]))}"

    return replace(parts[0], columns=columns, line_indices=np.arange(len(lines)), describe_line=describe_line)
