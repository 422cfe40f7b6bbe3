"""Detecting the tables among a sheet's titles, notes and blank lines, and parsing their headers."""

import itertools
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mfm_sim.data.cells import MISSING_MARKERS, NUMBER_PATTERN, is_counter, is_missing, is_numeric
from mfm_sim.data.dates import TIME_NAME, is_date, is_time
from mfm_sim.io.schema.wide_format import find_complete_grids
from mfm_sim.io.table import Sheet

_PROSE = re.compile(r"#(?!\d|div/0|n/a|name|null|num|ref|value)|(source|note)s?:|copyright ", re.IGNORECASE)
_BLANK, _TEXT, _RECORD = range(3)
_MAX_METADATA_LINES = 30
_MAX_HEADER_LINES = 5


@dataclass
class TableBlock:
    """The location of a table in its sheet, as zero-based line indices."""

    sheet: Sheet
    width: int
    preamble: list[int]
    header: int | None
    body: "array[int]"
    skipped: list[int] = field(default_factory=list)

    def add_text_lines(self, text_lines: list[int], *, at_end: bool) -> None:
        """Append to the body the non-numeric lines that look like records, to be parsed or rejected later."""
        header = None if self.header is None else self.sheet.get_cells(self.header)
        for line in text_lines:
            cells = self.sheet.get_cells(line)
            is_full = self.sheet.get_line(line).count(self.sheet.delimiter) + 1 >= self.width >= len(cells)
            is_record = (
                is_full and sum(map(bool, cells)) > 1 and cells != header and not _PROSE.match(cells[0])
            )
            is_footnote = at_end and line > self.body[-1] + 1
            if is_record and not is_footnote:
                self.body.append(line)
            else:
                self.skipped.append(line)

    @property
    def name(self) -> str:
        """The sheet's name and the paragraph above the header."""
        paragraph = self.preamble[-1:]
        while paragraph and paragraph[0] - 1 in self.preamble[-10:]:
            paragraph.insert(0, paragraph[0] - 1)
        # Text that is separated from the table is a preamble, not a title.
        if paragraph and paragraph[-1] + 1 not in (self.header, self.body[0]) and len(self.preamble) > 1:
            paragraph = []
        title = " ".join(", ".join(filter(None, self.sheet.get_cells(line))) for line in paragraph)
        return ": ".join(filter(None, [self.sheet.name, title]))


def find_table_blocks(sheet: Sheet) -> list[TableBlock]:
    """Find the tables. One ends only where another clearly begins, so a stray line cannot truncate it."""
    blocks: list[TableBlock] = []
    for text_lines, records in _iter_line_runs(sheet):
        block = _build_block(sheet, text_lines, records) if records else None
        if block and (not blocks or _is_new_table(blocks[-1], block, text_lines)):
            blocks.append(block)
        elif blocks:
            blocks[-1].add_text_lines(text_lines, at_end=not records)
            blocks[-1].body += records
    for block in blocks:
        if block.header is not None:
            labels = sheet.get_cells(block.header)
            has_repeated_labels = len(set(labels)) < len(labels)
            metadata_lines = _find_metadata_lines(sheet, block.body, has_repeated_labels)
            block.skipped = sorted(block.skipped + metadata_lines)
            block.body = block.body[len(metadata_lines) :]
    # A few numbers in a preamble or a footnote are not a table.
    min_width = min(max((block.width for block in blocks), default=0), 4)

    def is_table(block: TableBlock) -> bool:
        has_two_lines = len(block.body) > 1 or block.header is not None
        return len(block.body) > 5 or (block.width >= min_width and has_two_lines)

    return list(filter(is_table, blocks)) or blocks


def _is_record(cells: list[str]) -> bool:
    missing_mask = [is_missing(cell) for cell in cells]
    value_mask = [is_absent or is_numeric(cell) for is_absent, cell in zip(missing_mask, cells, strict=True)]
    if all(value_mask) or (len(cells) > 2 and all(value_mask[1:])):
        return bool(cells)
    if _PROSE.match(cells[0]):
        return False
    return (len(cells) > 2 and (value_mask != missing_mask or sum(missing_mask) > 1)) or is_date(cells[0])


def _is_time_header(cells: list[str], previous_cells: list[str]) -> bool:
    """Return whether a line of names and dates is a header, which it is if the line above cannot be one."""
    dates = {cell for cell in cells if len(cell) > 3 and is_date(cell)}
    others = [cell for cell in cells if cell not in dates]
    has_header = len(set(filter(None, previous_cells))) >= len(cells) - 1
    return len(dates) > 1 and bool(others) and not any(map(is_numeric, others)) and not has_header


def _classify_lines(sheet: Sheet) -> np.ndarray:
    delimiter = re.escape(sheet.delimiter)
    digits = NUMBER_PATTERN.replace(",", "") if sheet.delimiter == "," else NUMBER_PATTERN
    number = f'{digits}"? *(?:{delimiter}|$)'
    # Fast path for most records: they start with a number, or have one after two text cells.
    word = rf'"? *\w[^{delimiter}"\n]*+"?{delimiter}'
    leading_number = rf'(?:[^\S\n]|["{delimiter}])*{number}'
    later_number = rf'{word}{word}(?:[^{delimiter}"\n]*+{delimiter}|"[^"\n]*+"{delimiter})*?"? *{number}'
    record_pattern = rf'{leading_number}|(?!"? *(?i:source|note|copyright)){later_number}'
    kinds = np.full(len(sheet.line_offsets) - 1, _RECORD, np.int8)
    for match in re.finditer(rf"(?m)^(?!{record_pattern})", sheet.text):
        line = int(sheet.line_offsets.searchsorted(np.int32(match.start())))
        if re.fullmatch(rf'[\s"{delimiter}]*', sheet.get_line(line)):
            kinds[line] = _BLANK
        elif not _is_record(list(filter(None, sheet.get_cells(line)))):
            kinds[line] = _TEXT
    kinds[_find_metadata_span(sheet, kinds)] = _RECORD  # so that none is detected as the header
    return kinds


def _find_metadata_span(sheet: Sheet, kinds: np.ndarray) -> slice:
    """Return the lines between the series' names and their first date, if some of them contain numbers."""
    rows = [sheet.get_cells(line) for line in range(min(len(kinds), _MAX_METADATA_LINES))]
    first_date_line = next((line for line, row in enumerate(rows) if len(row) > 1 and is_time(row[0])), 0)
    names_line, has_numbers = None, False
    for line in reversed(range(first_date_line)):
        if len(rows[line]) != len(rows[first_date_line - 1]) or len(rows[line]) < 2:
            break
        if kinds[line] == _RECORD and _is_word(rows[line][0]):
            names_line, has_numbers = None, True
        elif has_numbers and names_line is None and len(set(rows[line])) == len(rows[line]):
            names_line = line
    return slice(0) if names_line is None else slice(names_line + 1, first_date_line)


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or re.search(r"\d", cell))


def _iter_line_runs(sheet: Sheet) -> Iterator[tuple[list[int], "array[int]"]]:
    """Yield alternating runs of text lines and of records. Blank lines belong to neither."""
    kinds = _classify_lines(sheet)
    nonblank_lines = np.flatnonzero(kinds).astype(np.int32)
    if not len(nonblank_lines):
        return
    text_lines: list[int] = []
    for run in np.split(nonblank_lines, 1 + np.flatnonzero(np.diff(kinds[nonblank_lines]))):
        previous_cells = sheet.get_cells(text_lines[-1]) if text_lines else []
        if kinds[run[0]] == _RECORD and _is_time_header(sheet.get_cells(run[0]), previous_cells):
            text_lines, run = [*text_lines, int(run[0])], run[1:]
        if len(run) and kinds[run[0]] == _RECORD:
            yield text_lines, array("i", run.tobytes())
            text_lines = []
        else:
            text_lines += run.tolist()
    yield text_lines, array("i")


def _build_block(sheet: Sheet, text_lines: list[int], records: "array[int]") -> TableBlock:
    widths = sorted(len(sheet.get_cells(line)) for line in records[:: 1 + len(records) // 50])
    width = widths[len(widths) // 2]
    for index in reversed(range(len(text_lines))):
        cells = sheet.get_cells(text_lines[index])
        is_comment = "".join(cells).startswith("#") and abs(len(cells) - width) > 1
        if len(cells) < max(width - 1, min(width, 2)) or is_comment:
            continue
        previous_cells = sheet.get_cells(text_lines[index - 1]) if index else []
        if len(set(cells)) < len(cells) == len(set(previous_cells)) == len(previous_cells):
            continue  # units, under a header that needs no second line
        if index and len(previous_cells) == width and _has_common_key(cells, sheet, records):
            records = array("i", [text_lines[index]]) + records  # a row without a value, as in "t1,US,gdp,"
            continue
        below = [line for line in text_lines[index + 1 :] if line < records[0]]
        empty = [
            line for line in below if _is_empty_record(sheet.get_cells(line), sheet.get_cells(records[0]))
        ]
        body = array("i", empty) + records
        below = [line for line in below if line not in empty]
        return TableBlock(sheet, max(width, len(cells)), text_lines[:index], text_lines[index], body, below)
    if len(records) > 1 and _is_numeric_header(sheet.get_cells(records[0])):
        return TableBlock(sheet, width, text_lines, records[0], records[1:])
    return TableBlock(sheet, width, text_lines, None, records)


def _find_metadata_lines(sheet: Sheet, records: "array[int]", has_repeated_labels: bool) -> list[int]:
    """Return the leading lines that describe the series: they have text where later lines have a date.

    Under repeated labels, a line with a blank there continues the header.
    """
    rows = [sheet.get_cells(line) for line in records[:_MAX_METADATA_LINES]]
    # Past the first column, a number that parses as a year may be a value.
    date_columns = (
        n for n, cell in enumerate(rows[-1]) if is_time(cell) and not (n and re.fullmatch(r"[\d.,]+", cell))
    )
    column = next(date_columns, 0)
    cells = ["".join(row[column : column + 1]) for row in rows]
    words = list(
        itertools.takewhile(lambda cell: _is_word(cell) or (has_repeated_labels and not cell), cells)
    )
    dates = cells[len(words) :][:4]
    if len(dates) > min(len(words), 3) and all(map(is_time, dates)):
        return list(records[: len(words)])
    return []


def _is_empty_record(cells: list[str], record: list[str]) -> bool:
    """Return whether `cells` has keys and, unlike a line of units, no values where `record` has numbers."""
    pairs = list(zip(cells, record, strict=False))
    return len(pairs) > 1 and all(
        is_missing(cell) for cell, other in pairs if is_numeric(other) or is_missing(other)
    )


def _has_common_key(cells: list[str], sheet: Sheet, records: "array[int]") -> bool:
    return any(
        cell and cell == other for cell, other in zip(cells, sheet.get_cells(records[0]), strict=False)
    )


def _is_numeric_header(cells: list[str]) -> bool:
    """Return whether a numeric line is a header, such as `date,1,2,3`, `0,1,2,3` or `1.1,1.2,2.1,2.2`."""
    if len(cells) < 3:
        return False
    starts_with_name = not (
        is_numeric(cells[0]) or is_date(cells[0]) or (cells[0] and cells[0].lower() in MISSING_MARKERS)
    )
    labels = cells[1:] if starts_with_name else cells
    numbers = list(itertools.takewhile(is_numeric, cells[1:]))
    names = cells[1 + len(numbers) :]  # as in `,1,2,3,4,MKT`
    has_names = len(numbers) > 3 and names and not any(is_numeric(name) or is_missing(name) for name in names)
    is_counter_then_names = has_names and not is_numeric(cells[0]) and is_counter(numbers)
    if is_counter(labels) or TIME_NAME.fullmatch(cells[0]) or is_counter_then_names:
        return True
    grids = find_complete_grids(labels)
    return any(is_counter(grid.row_labels) and is_counter(grid.col_labels) for grid in grids)


def _is_new_table(current: TableBlock, following: TableBlock, text_lines: list[int]) -> bool:
    sheet = current.sheet
    if len(current.body) == 1 and current.header is None and following.header is not None:
        return True
    if following.header is None:
        return current.width < following.width - 1 and len(current.body) <= 5
    if any(sum(map(bool, sheet.get_cells(line))) < max(2, current.width - 1) for line in following.preamble):
        return True  # it has a title
    if current.header is not None and sheet.get_cells(current.header) == sheet.get_cells(following.header):
        # Concatenated exports repeat the header, but continue with new times of the same kind.
        earlier_times = {"".join(sheet.get_cells(line)[:1]) for line in current.body}
        next_time = "".join(sheet.get_cells(following.body[0])[:1])
        is_continuation = next_time not in earlier_times and len(next_time) in map(len, earlier_times)
        return text_lines[0] > current.body[-1] + 1 and not is_continuation
    return len(sheet.get_cells(following.body[0])) != current.width != following.width


def parse_header_labels(block: TableBlock, notes: list[str]) -> list[str]:
    sheet = block.sheet
    if block.header is None:
        notes.append(f"found no header: the data start at {sheet.describe_line(block.body[0])}")
        sample = block.body[:: 1 + len(block.body) // 50]
        return [""] * max(len(sheet.get_cells(line)) for line in sample)
    lines = _find_header_lines(block, block.header)
    labels = _join_header_lines([sheet.get_cells(line) for line in lines])
    labels[0] = labels[0].removeprefix("#").strip()  # as numpy.savetxt writes it
    if len(lines) > 1:
        notes.append(
            f"joined {sheet.describe_line(lines[0])} to {sheet.describe_line(lines[-1])} into one header"
        )
    elif any(is_numeric(label) and not is_date(label) for label in labels):
        notes.append(f"took {sheet.describe_line(block.header)} as the header")
    if block.width == len(labels) + 1 and labels[0]:
        rows = [sheet.get_cells(line) or [""] for line in block.body[:50]]
        if all(is_date(row[-1]) for row in rows) and not all(is_date(row[0]) for row in rows):
            return [*labels, ""]
        # If the header already names the time, the extra field is an error, or else R's row numbers.
        if not any(map(TIME_NAME.fullmatch, labels)) or is_counter([row[0] for row in rows]):
            notes.append("the header is one field short: took the first column as unnamed")
            return ["", *labels]
    return labels


def _find_header_lines(block: TableBlock, header: int) -> list[int]:
    """Extend the header to adjacent lines while its labels have duplicates or blanks."""
    sheet, lines = block.sheet, [header]

    def get_labels() -> list[str]:
        joined = _join_header_lines([sheet.get_cells(line) for line in lines])
        return joined + [""] * (block.width - len(joined))

    def can_fill_blank(line: int) -> bool:
        return any(
            cell and not label
            for cell, label in zip(sheet.get_cells(line)[1:], get_labels()[1:], strict=False)
        )

    def can_split_repeats(line: int) -> bool:
        """Return whether the line distinguishes columns with equal labels, or under one merged label."""
        extended = _join_header_lines([sheet.get_cells(index) for index in [*lines, line]])
        return len(set(extended)) == len(extended) > len(set(get_labels()))

    while (line := lines[-1] + 1) in block.skipped and (can_fill_blank(line) or can_split_repeats(line)):
        block.skipped.remove(line)
        lines.append(line)

    def can_extend_upward(line: int) -> bool:
        """Return whether this line, or one above it with no title or empty line between, fills a blank."""
        if line not in block.preamble[-_MAX_HEADER_LINES:] or len(sheet.get_cells(line)) < 2:
            return False
        return can_fill_blank(line) or can_extend_upward(line - 1)

    while block.preamble:
        upper, nonempty = sheet.get_cells(block.preamble[-1]), list(filter(None, get_labels()))
        has_repeats = len(set(nonempty)) < len(nonempty) and sum(map(bool, upper[1:])) > 1
        if len(upper) > block.width or not (has_repeats or can_extend_upward(lines[0] - 1)):
            break
        lines.insert(0, block.preamble.pop())
    return lines


def _join_header_lines(lines: list[list[str]]) -> list[str]:
    """Join each column's header cells from the top. An upper cell may be merged over those to its right."""
    labels: list[str] = []
    path: list[str] = []
    for column in range(max(map(len, lines))):
        cells = ["".join(line[column : column + 1]) for line in lines]
        nonempty_levels = [level for level, cell in enumerate(cells) if cell]
        if not nonempty_levels:
            labels.append("")
            continue
        path = (path or cells)[: nonempty_levels[0]] + cells[nonempty_levels[0] :]
        labels.append("|".join(filter(None, path)))
    last_line = lines[-1]
    if last_line[0] and last_line.count(last_line[0]) == 1:  # above it, pandas writes the level names
        labels[0] = last_line[0]
    return labels
