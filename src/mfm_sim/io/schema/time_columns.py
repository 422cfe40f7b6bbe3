"""Finding the times of a table: in one column, split over several, or in the header."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mfm_sim.data.cells import is_missing
from mfm_sim.data.dates import TIME_NAME, is_time, split_time_label
from mfm_sim.data.labels import normalize_label
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.io.schema.keys import is_determined_by
from mfm_sim.io.schema.wide_format import find_complete_grids
from mfm_sim.io.table import Column, Table

_INDEX_LABEL = re.compile(r"|unnamed: \d+|index|x|\.\.\.1", re.IGNORECASE)  # from pandas and R
_DATE_PART_NAMES = {
    "year": "year|yr",
    "quarter": "quarter|qtr",
    "month": "month|mon?",
    "week": "week|wk",
    "day": "day",
    "date": "date",
    "hour": "hour|hr|time",
    "minute": "minute|min",
}
_DATE_TEMPLATES = {
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "month"): "{}-{}",
    ("year", "quarter"): "{}Q{}",
    ("year", "week"): "{}-W{:0>2}",
    ("date",): "{}",
}


def contains_dates(column: Column) -> bool:
    cells = column.sample_cells
    times = list(filter(is_time, cells))
    if not all(re.fullmatch(r"\d{4}([.,]\d+)?|\d{6}", cell) for cell in times):
        return len(times) > 0.8 * len(cells)
    is_uniform = len(set(map(len, cells))) == 1 and all(map(str.isdigit, cells))
    if len(times) <= 0.8 * len(cells) or (is_uniform and len(times) < len(cells)):
        return False
    # Values such as 1850 or 2013.4 also parse as dates, but do not cover a contiguous range of years.
    years = sorted({int(cell[:4]) for cell in column.levels if re.match(r"\d{4}", cell)})
    is_regular = len(set(np.diff(years))) == 1 and 2 < len(years) == column.n_levels <= len(column.cells) / 2
    return years[-1] - years[0] < 1.2 * len(years) or is_regular or _is_regular_sequence(column)


def contains_modern_dates(column: Column) -> bool:
    """Return whether the column has dates, excluding identifiers such as 1001 that also parse as years."""
    return contains_dates(column) and not re.fullmatch(r"(1[0-4]|2[2-9])\d\d", column.sample_cells[0])


def _contains_text(column: Column) -> bool:
    cells = [cell for cell in column.sample_cells if not is_missing(cell)]
    text_count = sum(bool(re.search(r"[^\W\d_eE]|\d:\d|^\d{3} \d{3}$", cell)) for cell in cells)
    return text_count > len(cells) / 2


def _is_regular_sequence(column: Column) -> bool:
    """Return whether the column is monotonic with mostly equal steps."""
    levels = pd.to_numeric(pd.Series(column.levels).str.replace(",", "."), errors="coerce").to_numpy(float)
    numbers = levels[column.codes]
    steps = np.diff(numbers[np.isfinite(numbers)])
    if not len(steps) or not ((steps >= 0).all() or (steps <= 0).all()) or not steps.any():
        return False
    return bool(np.isclose(steps, np.median(steps), rtol=0.11, atol=0).mean() > 0.7)


def _find_time_named_columns(columns: list[Column]) -> list[Column]:
    return [column for column in columns if TIME_NAME.fullmatch(column.label) and column.kind != "empty"]


def _drop_index_column(table: Table, notes: list[str]) -> Table:
    first = table.columns[0]
    if len(table.columns) < 2 or not any(table.labels) or not _INDEX_LABEL.fullmatch(first.label):
        return table
    # Rows that were sorted or filtered keep their old numbers.
    is_index = (
        not first.label.isalpha() and all(map(str.isdigit, first.sample_cells)) and not contains_dates(first)
    )
    if not (is_index or first.is_record_counter) or not (
        _find_time_named_columns(table.columns) or contains_dates(table.columns[1])
    ):
        return table
    notes.append("ignored the first column, which numbers the rows")
    return table.drop_columns([first])


def _identify_date_part(name: str) -> str | None:
    return next((part for part, names in _DATE_PART_NAMES.items() if re.fullmatch(names, name)), None)


def is_part_of_year(column: Column) -> bool:
    """Return whether the column is a quarter, month, week or day without its year."""
    return _identify_date_part(normalize_label(column.label)) in (
        "quarter",
        "month",
        "week",
        "day",
    ) and not contains_dates(column)


def is_redundant_with_time(column: Column, time: Column) -> bool:
    """Return whether a numeric column only restates the time of each record."""
    if column.has_fractions or not is_determined_by(column, [time]):
        return False
    has_same_year = column.sample_cells[0][:4] in time.sample_cells[0] or "year" in normalize_label(
        column.label
    )
    return bool(TIME_NAME.fullmatch(column.label)) or (has_same_year and contains_dates(column))


def _find_date_parts(columns: list[Column]) -> dict[str, Column]:
    parts: dict[str, Column] = {}
    for column in columns:
        name = normalize_label(column.label)
        if "|" in name and (column.kind == "text" or column.is_integer):  # under a header of several lines
            name = next((level for level in name.split("|") if _identify_date_part(level)), name)
            if _identify_date_part(name) in ("year", "date") and not contains_dates(column):
                continue
        if name == "period" and (kind := re.fullmatch(r"([QM])\d\d?", column.sample_cells[0])):
            name = {"Q": "quarter", "M": "month"}[kind[1]]
        part = _identify_date_part(name)
        pattern = r"\d\d?:\d\d.*" if name == "time" else r"[A-Za-z]?\d\d?(:\d\d.*|\.0)?|[A-Za-z]+"
        if part in ("year", "date") or (part and re.fullmatch(pattern, column.sample_cells[0])):
            parts.setdefault(part, column)
    return parts


def _join_date_parts(table: Table, unassigned: list[Column], notes: list[str]) -> Table:
    by_part = _find_date_parts(unassigned)
    complete = [names for names in _DATE_TEMPLATES if set(names) <= set(by_part)]
    if not complete:
        return table
    names = ("date",) if "date" in by_part else complete[0]
    template, parts = _DATE_TEMPLATES[names], [by_part[name] for name in names]
    if names[-1] in ("day", "date") and "hour" in by_part:
        time_parts = [
            by_part[name] for name in ("hour", "minute") if name in by_part and by_part[name].n_levels <= 1440
        ]
        if ":" in by_part["hour"].sample_cells[0]:
            template += " {}"
            parts += time_parts[:1]
        else:
            template += " {}:{:0>2}" if len(time_parts) > 1 else " {}:00"
            parts += time_parts
    # In date,hour,site,value the hours are one mode of each day's matrix.
    if parts[-1] in (by_part.get("hour"), by_part.get("week")) and len(table.columns) - len(parts) == 2:
        notes.append(f"took column {parts.pop()} as a key, since the table has only one other")
        template = _DATE_TEMPLATES[names] if len(parts) == len(names) else "{}"
    if len(parts) < 2:
        return table
    codes, combinations = pd.MultiIndex.from_arrays([part.codes for part in parts]).factorize()
    texts = []
    for combination in combinations:
        cells = [part.levels[code] for part, code in zip(parts, combination, strict=True)]
        texts.append(template.format(*(re.sub(r"^[QqWw](?=\d)|\.0$", "", cell) for cell in cells)))
    notes.append(f"joined the columns {', '.join(part.label for part in parts)} into one date")
    date = Column.from_texts("date", parts[0].position, texts, codes)
    return replace(table, columns=[date, *table.drop_columns(parts).columns])


def _convert_week_codes(column: Column) -> Column:
    """Convert codes such as 202005 to ISO weeks, not months, if the label contains "week"."""
    if "week" in column.label.lower() and all(
        re.fullmatch(r"\d{4}\W?\d\d", level) for level in column.levels
    ):
        weeks = [f"{level[:4]}-W{level[-2:]}" for level in column.levels]
        return Column.from_texts(column.label, column.position, weeks, column.codes)
    return column


def _choose_time_column(columns: list[Column], shape: tuple[int, int] | None) -> Column | None:
    labels = [column.label for column in columns]
    if named := _find_time_named_columns(columns):
        # Beside "date", a column such as "month" is a key.
        return max(
            named,
            key=lambda column: (
                contains_dates(column),
                bool(re.search("date|time", normalize_label(column.label))),
            ),
        )
    if not columns or find_complete_grids(labels):
        return None
    if any(labels) and labels.count("") == 1:
        unlabelled = columns[labels.index("")]
        if contains_dates(unlabelled) or all(map(str.isdigit, unlabelled.sample_cells)):
            return unlabelled
    if date_column := next(filter(contains_dates, columns), None):
        return date_column
    are_all_values = shape is not None and shape[0] * shape[1] == len(columns)
    is_sequence = columns[0].is_record_counter if are_all_values else _is_regular_sequence(columns[0])
    return columns[0] if is_sequence or _contains_text(columns[0]) else None


def find_time_column(table: Table, options: ReadOptions, notes: list[str]) -> tuple[Table, Column | None]:
    """Return the table without its time and index columns, and the most likely time column."""
    if options.time:
        time: Column | None = table.get_column(options.time)
    else:
        used = [table.find_column(name) for name in [*options.row, *options.column, *options.value]]
        table = table if table.columns[0] in used else _drop_index_column(table, notes)
        table = _join_date_parts(
            table, table.drop_columns([column for column in used if column]).columns, notes
        )
        time = _choose_time_column([column for column in table.columns if column not in used], options.shape)
    return (table.drop_columns([time]), _convert_week_codes(time)) if time else (table, None)


def find_header_times(
    table: Table, time: Column | None, options: ReadOptions
) -> dict[Column, tuple[str, str]]:
    """Map each column with a time in its label to (time, variable). Empty if a column contains the time."""
    splits = {column: split for column in table.columns if (split := split_time_label(column.label))}
    variables = {name for column, (_, name) in splits.items() if column.kind == "numbers"}
    time_labels = {column: (period, name) for column, (period, name) in splits.items() if name in variables}
    others = [column for column in table.columns if column not in time_labels]
    if options.time or len({period for period, _ in time_labels.values()}) < 2 or not others:
        return {}
    if time is None:
        return time_labels
    is_numeric_time = time.kind == "numbers" and (
        _find_time_named_columns([time]) or (len(others) == 1 and not time.label)
    )
    is_leading = _find_time_named_columns([time]) or (
        any(variables) and time.position < min(column.position for column in time_labels)
    )
    return {} if is_numeric_time or (is_leading and contains_dates(time)) else time_labels
