"""Fitting a table to the page: first by smaller fonts and wrapping, then by splitting columns and rows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mfm_sim.reporting.render.latex_sizes import (
    FOOTNOTE,
    NORMAL,
    PAGE_HEIGHT,
    PAGE_WIDTH,
    SMALL,
    FontSize,
    measure_cell_width,
    wrap_cell,
)
from mfm_sim.reporting.render.latex_text import to_tex
from mfm_sim.reporting.render.table import Cell, Span, Table

_RULE_HEIGHT = 6.0  # including the space around the rule
_RESERVED_HEIGHT = 45.0  # for the space around the caption, and for estimation error
_MAX_KEY_WIDTH_FRACTION = 0.5  # Wider key columns are merged and wrapped.
_MIN_WRAP_WIDTH = 80  # points; narrower lines would separate a number from its brackets
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


@dataclass(frozen=True)
class Typesetter:
    """A table with its font size and the width at which its cells wrap."""

    table: Table
    font_size: FontSize
    max_cell_width: float = math.inf
    can_split_words: bool = False
    has_narrow_header: bool = False  # wrap headings to the width of the values below them

    def wrap_lines(self, cell: Cell, max_width: float = math.inf) -> list[Cell]:
        wrapped = wrap_cell(cell, self.font_size, self.max_cell_width, self.can_split_words)
        return [line for part in wrapped for line in wrap_cell(part, self.font_size, max_width)]

    def _measure_lines(self, lines: list[Cell]) -> float:
        return max(measure_cell_width(line, self.font_size) for line in lines)

    @cached_property
    def body(self) -> list[list[list[Cell]]]:
        return [[self.wrap_lines(cell) for cell in row] for row in self.table.rows]

    @cached_property
    def _full_rows(self) -> list[list[Cell]]:
        return _forward_fill_keys(self.table)

    def wrap_first_row(self, row: int) -> list[list[Cell]]:
        """Return `row` as the first row of a part, where it repeats the keys of the groups it continues."""
        return [self.wrap_lines(cell) for cell in self._full_rows[row]]

    @cached_property
    def _body_widths(self) -> list[float]:
        widths = []
        for column in range(len(self.table.header)):
            # All digits are equally wide, so numbers of one form are measured once.
            cells = (row[column] for row in self.table.rows)
            forms = {(cell.text.translate(_DIGITS_TO_ZERO), cell.tex, cell.bold) for cell in cells}
            widths.append(
                max((self._measure_lines(self.wrap_lines(Cell(*form))) for form in forms), default=0)
            )
        return widths

    @cached_property
    def header(self) -> list[list[Cell]]:
        limits = self._body_widths if self.has_narrow_header else itertools.repeat(math.inf)
        return list(map(self.wrap_lines, self.table.header, limits))

    def select_spans(self, columns: Sequence[int]) -> list[list[Span]]:
        """Return the rows of group headings above the data columns `columns`."""
        span_rows = []
        for line in self.table.groups:
            span_indices = [index for index, span in enumerate(line) for _ in range(span.width)]
            runs = itertools.groupby(span_indices[column - self.table.key_columns] for column in columns)
            span_rows.append([Span(line[index].cell, len([*run])) for index, run in runs])
        return span_rows

    def wrap_headings(self, columns: Sequence[int]) -> list[list[tuple[list[Cell], int]]]:
        """Return the wrapped lines of each span, with its column count."""
        heading_rows: list[list[tuple[list[Cell], int]]] = []
        for line in self.select_spans(columns):
            heading_rows.append([])
            widths = iter(self._measure_columns(columns))
            for cell, count in line:
                span_width = sum(itertools.islice(widths, count)) - 2 * self.font_size.padding
                heading_rows[-1].append(
                    (self.wrap_lines(cell, span_width if self.has_narrow_header else math.inf), count)
                )
        return heading_rows

    def _measure_columns(self, columns: Sequence[int]) -> list[float]:
        spacing = 2 * self.font_size.padding
        return [
            max(self._body_widths[column], self._measure_lines(self.header[column])) + spacing
            for column in columns
        ]

    def measure_width(self, columns: Sequence[int]) -> float:
        """Return the total width of the key columns and the data columns `columns`."""
        key_count, spacing = self.table.key_columns, 2 * self.font_size.padding
        widths = self._measure_columns([*range(key_count), *columns])
        for line in reversed(self.wrap_headings(columns)):
            end = key_count
            for lines, count in line:
                end += count
                widths[end - 1] += max(
                    self._measure_lines(lines) + spacing - sum(widths[end - count : end]), 0
                )
        return sum(widths)

    def is_within_page_width(self, columns: Sequence[int]) -> bool:
        return self.measure_width(columns) <= PAGE_WIDTH

    def measure_row_height(self, row: int, columns: Sequence[int]) -> float:
        line_count = max(len(self.body[row][column]) for column in [*range(self.table.key_columns), *columns])
        return line_count * self.font_size.line_height + _RULE_HEIGHT * (row in self.table.breaks)

    def compute_available_height(self, columns: Sequence[int]) -> float:
        """Return the page height minus the caption, the headings and the notes."""

        def measure_paragraph(text: str, size: FontSize) -> float:
            return size.line_height * math.ceil(measure_cell_width(Cell(text), size) / (0.9 * PAGE_WIDTH))

        used_height = _RESERVED_HEIGHT + measure_paragraph(
            f"Table 100: {self.table.caption} (continued)", NORMAL
        )
        used_height += sum(
            measure_paragraph(note, self.font_size) + _RULE_HEIGHT for note in self.table.notes
        )
        used_height += self.font_size.line_height * max(map(len, self.header))
        for line in self.wrap_headings(columns):
            used_height += (
                self.font_size.line_height * max((len(lines) for lines, _ in line), default=1) + _RULE_HEIGHT
            )
        return PAGE_HEIGHT - used_height


def _get_data_columns(table: Table) -> range:
    return range(table.key_columns, len(table.header))


def _forward_fill_keys(table: Table) -> list[list[Cell]]:
    """Return the rows with their leading blank keys filled in from the row above."""
    rows: list[list[Cell]] = []
    for row in table.rows:
        blank_count = len([*itertools.takewhile(lambda cell: not cell.text, row[: table.key_columns])])
        rows.append([*rows[-1][:blank_count], *row[blank_count:]] if rows else row)
    return rows


def _merge_key_columns(table: Table) -> Table:
    """Merge each row's keys into one cell that can wrap, omitting keys that do not apply."""
    key_count, rows = table.key_columns, []
    for row in _forward_fill_keys(table):
        pairs = zip(table.header[:key_count], row, strict=False)
        parts = [(heading, cell) for heading, cell in pairs if cell.text not in ("", "–")]
        text = ", ".join("=".join(cell.text for cell in part) for part in parts)
        tex = ", ".join("=".join(map(to_tex, part)) for part in parts)
        rows.append(
            [Cell(text, tex if any(cell.tex for part in parts for cell in part) else None), *row[key_count:]]
        )
    return replace(table, header=[Cell(""), *table.header[key_count:]], rows=rows, key_columns=1)


def choose_typesetter(table: Table) -> Typesetter:
    """Choose the largest font in which the table fits unsplit, or else one in which it can be split."""
    columns = _get_data_columns(table)
    compact = Typesetter(table, FOOTNOTE, has_narrow_header=True)
    for typesetter in (Typesetter(table, SMALL), Typesetter(table, FOOTNOTE), compact):
        heights = (typesetter.measure_row_height(row, columns) for row in range(len(table.rows)))
        if typesetter.is_within_page_width(columns) and (
            typesetter.font_size == FOOTNOTE or sum(heights) <= typesetter.compute_available_height(columns)
        ):
            return typesetter

    choices = [compact]
    if compact.measure_width([]) > _MAX_KEY_WIDTH_FRACTION * PAGE_WIDTH and table.key_columns > 2:
        compact = replace(compact, table=_merge_key_columns(table))
        choices.append(compact)
    limits = [math.inf, *(PAGE_WIDTH * 0.85**step for step in range(22))]
    for choice in choices:  # Prefer wrapped cells to a split table.
        narrowest = replace(choice, max_cell_width=_MIN_WRAP_WIDTH)
        if narrowest.is_within_page_width(_get_data_columns(choice.table)):
            wider = (
                replace(choice, max_cell_width=max_width)
                for max_width in limits
                if max_width > _MIN_WRAP_WIDTH
            )
            return next(
                (
                    candidate
                    for candidate in wider
                    if candidate.is_within_page_width(_get_data_columns(choice.table))
                ),
                narrowest,
            )
    for can_split_words, min_width in ((False, _MIN_WRAP_WIDTH), (True, 0)):
        for max_width in (limit for limit in limits if limit >= min_width):
            typesetter = replace(compact, max_cell_width=max_width, can_split_words=can_split_words)
            keys_fit = typesetter.measure_width([]) <= _MAX_KEY_WIDTH_FRACTION * PAGE_WIDTH
            if keys_fit and all(
                typesetter.is_within_page_width([column]) for column in _get_data_columns(typesetter.table)
            ):
                return typesetter
    return typesetter


def _split_columns(typesetter: Typesetter, columns: list[int], depth: int = 0) -> list[list[int]]:
    """Split the columns into parts of about equal width. Groups stay together where they fit."""
    if typesetter.is_within_page_width(columns) or len(columns) < 2:
        return [columns]
    groups = typesetter.select_spans(columns)
    counts = [span.width for span in groups[depth]] if depth < len(groups) else [1] * len(columns)
    ends = list(itertools.accumulate(counts))
    blocks = [
        _split_columns(typesetter, columns[end - count : end], depth + 1)
        for count, end in zip(counts, ends, strict=True)
    ]

    def pack_blocks(max_columns: int) -> list[list[int]]:
        parts: list[list[int]] = []
        is_open = False  # A group that was split shares no part with another group.
        for block in blocks:
            merged = parts[-1] + block[0] if is_open and len(block) == 1 else []
            if merged and len(merged) <= max_columns and typesetter.is_within_page_width(merged):
                parts[-1] = merged
            else:
                parts += block
            is_open = len(block) == 1
        return parts

    greedy_parts = pack_blocks(len(columns))
    balanced_parts = pack_blocks(math.ceil(len(columns) / len(greedy_parts)))
    return balanced_parts if len(balanced_parts) == len(greedy_parts) else greedy_parts


def _split_rows(typesetter: Typesetter, columns: list[int]) -> Iterator[range]:
    """Split the rows into pages. A page ends with a group of rows, if one ends in its second half."""
    available_height, row_count, start = (
        typesetter.compute_available_height(columns),
        len(typesetter.table.rows),
        0,
    )
    while True:
        heights = itertools.accumulate(
            typesetter.measure_row_height(row, columns) for row in range(start, row_count)
        )
        # A first row may grow by the keys that it repeats.
        key_columns = range(typesetter.table.key_columns)
        growth = max((len(row[key]) - 1 for row in typesetter.body[:start] for key in key_columns), default=0)
        remaining_height = available_height - growth * typesetter.font_size.line_height
        end = start + max(len([*itertools.takewhile(remaining_height.__ge__, heights)]), 1)
        if end >= row_count:
            yield range(start, row_count)
            return
        end = max((row for row in typesetter.table.breaks if (start + end) / 2 <= row <= end), default=end)
        yield range(start, end)
        start = end


def split_table(typesetter: Typesetter) -> list[tuple[list[int], range]]:
    """Return the data columns and the rows of each part of the table."""
    by_columns = _split_columns(typesetter, [*_get_data_columns(typesetter.table)])
    return [(columns, rows) for columns in by_columns for rows in _split_rows(typesetter, columns)]
