"""Parsing of a CSV file of published values with their precision, and matching its lines to runs."""

import csv
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from mfm_sim.config.catalog import Settings
from mfm_sim.data.cells import MISSING_MARKERS
from mfm_sim.data.labels import normalize_label
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.dispatch import prefix_errors_with
from mfm_sim.io.files import detect_format, read_file_members
from mfm_sim.io.table import Sheet
from mfm_sim.io.text import read_text_sheet
from mfm_sim.metrics.registry import get_metric
from mfm_sim.metrics.statistics import parse_quantile_level
from mfm_sim.reporting.layout.labels import (
    DisplayNames,
    check_key,
    collect_setting_keys,
    parse_setting_value,
    to_token,
)
from mfm_sim.reporting.layout.specs import Layouts
from mfm_sim.results.scenarios import MethodInScenario
from mfm_sim.storage.manifest import MethodRecord


def _resolve_value(key: str, raw_value: Any, values: Iterable[Any], name_sets: list[DisplayNames]) -> Any:
    """Return the unique value of `key` that `raw_value` refers to, or else `raw_value` itself.

    Match the value's own name first, then a display name, and then either of them ignoring case.
    """
    by_token = {to_token(value): value for value in values}
    text = to_token(raw_value)
    if not text or text in by_token:
        return raw_value
    display_names = {}
    for name, value in by_token.items():
        cells = [names.format_value(key, value) for names in name_sets]
        display_names[name] = [to_token(part) for cell in cells for part in (cell.text, cell.tex) if part]
    matches = [name for name in by_token if text in display_names[name]]
    matches = matches or [
        name
        for name in by_token
        if normalize_label(text) in map(normalize_label, [name, *display_names[name]])
    ]
    return by_token[matches[0]] if len(matches) == 1 else raw_value


def resolve_line_names(
    lines: list[Settings],
    runs: list[MethodInScenario],
    methods: list[MethodRecord],
    metrics: Collection[str],
    layouts: Layouts,
) -> list[Settings]:
    """Return `lines` with their methods, metrics and settings under the study's own names."""
    name_sets = [layouts.names | layout.names for layout in [*layouts.tables, *layouts.figures]]
    name_sets = [names.add_version_names(methods) for names in [layouts.names, *name_sets]]
    name_sets.append(
        DisplayNames.from_settings("names", {f"metric={name}": get_metric(name).label for name in metrics})
    )
    values = {key: [run.settings.get(key) for run in runs] for key in lines[0]["keys"]}
    values |= {"method": [alias for run in runs for alias in run.aliases], "metric": list(metrics)}
    resolved: dict[tuple[str, str], Any] = {}

    def resolve_cached(key: str, raw_value: Any) -> Any:
        if (key, repr(raw_value)) not in resolved:
            resolved[key, repr(raw_value)] = _resolve_value(key, raw_value, values[key], name_sets)
        return resolved[key, repr(raw_value)]

    return [
        line
        | {"keys": {key: resolve_cached(key, raw_value) for key, raw_value in line["keys"].items()}}
        | {key: resolve_cached(key, line[key]) for key in ("method", "metric")}
        | {"relative_to": resolve_cached("method", line["relative_to"])}
        for line in lines
    ]


def match_lines_to_runs(
    lines: list[Settings], runs: list[MethodInScenario]
) -> Iterator[tuple[Settings, list[MethodInScenario]]]:
    """Yield each line with the runs that it matches.

    A blank key matches where the key does not apply, and a blank method matches any method.
    """
    keys = list(lines[0]["keys"]) if lines else []
    runs_by_tokens = defaultdict(list)
    for run in runs:
        runs_by_tokens[tuple(to_token(run.settings.get(key)) for key in keys)].append(run)
    for line in lines:
        matching_runs = runs_by_tokens[tuple(to_token(line["keys"][key]) for key in keys)]
        yield line, [run for run in matching_runs if line["method"] in ("", *run.aliases)]


def is_single_cell(runs: list[MethodInScenario]) -> bool:
    """Return whether `runs` form a single cell, which may have been run with several seeds."""
    return len({to_token(run.settings["seed"]) for run in runs}) == len(runs)


def check_lines_unambiguous(
    file: str, lines: list[Settings], runs: list[MethodInScenario], metrics: dict[str, list[str]]
) -> None:
    """Raise InputError if a line matches several cells.

    `metrics` lists the known metrics of each role. For any other metric, the methods that produce it are
    unknown before the run.
    """
    for line, matches in match_lines_to_runs(lines, runs):
        roles = [role for role, names in metrics.items() if line["metric"] in names]
        if roles:
            matches = [run for run in matches if run.role in roles]
        elif not line["method"]:
            matches = [run for run in matches if run.label == matches[0].label]
        if is_single_cell(matches):
            continue
        differing_keys = [
            key
            for key in collect_setting_keys(matches)
            if len({to_token(run.settings.get(key)) for run in matches}) > 1
        ]
        if len({run.name for run in matches}) > 1:
            differing_keys.insert(0, "method")
        column = next((key for key in differing_keys if key != "seed"), "method")
        raise InputError(
            f"{file}: line {line['line']} matches {len(matches)} cells, which differ in {column}; "
            f"give it a {column} in a column of that name"
        )


LABEL_COLUMNS = ("table", "note", "remarks", "comment")
_RESERVED_COLUMNS = ("method", "metric", "value", "sd", "se", "statistic", "relative_to")
_NUMERIC_COLUMNS = ("value", "sd", "se")
_BRACKETED_SD_PATTERN = re.compile(r"(.+?) *(\(.+\))")
_MISSING_VALUE_PATTERN = re.compile(r"[-\u2010-\u2015\u2212]+|n/?a|nan", re.IGNORECASE)
_NUMBER_PATTERN = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,2})?) ?(%?)")
_THOUSANDS_PATTERN = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MINUS_TRANSLATION = str.maketrans("\u2212\u2013", "--")


class _Row(NamedTuple):
    line: int
    texts: dict[str, str]

    def describe_cell(self, column: str) -> str:
        return f"line {self.line}, column {column} holds {self.texts[column][:40]!r}"


def _read_sheet(path: Path) -> Sheet:
    content, *others = read_file_members(path).values()
    if others or detect_format(content) != "text":
        raise InputError("this is not a CSV file; save the numbers as CSV, with the digits that were printed")
    return read_text_sheet(content, ReadOptions(), [])


def _parse_header(sheet: Sheet, keys: Collection[str]) -> tuple[int, list[str]]:
    """Find the header below any title, and return its line index and its canonical column names."""
    allowed = [*keys, *_RESERVED_COLUMNS, *LABEL_COLUMNS]
    lines = range(len(sheet.line_offsets) - 1)
    header_lines = (
        line for line in lines if {"metric", "value"} & set(map(normalize_label, sheet.get_cells(line)))
    )
    line = next(header_lines, None)
    if line is None:
        raise InputError("no line names the columns; add a header such as noise,dgp.p,method,metric,value,sd")
    columns: list[str] = []
    for position, text in enumerate(sheet.get_cells(line), 1):
        location = f"line {line + 1}, column {position}"
        matches = [name for name in allowed if normalize_label(name) == normalize_label(text)]
        name = matches[0] if len(matches) == 1 else text
        if name:
            check_key(location, name, allowed)
        if name and name in columns:
            raise InputError(f"{location}: there is already a column {name}")
        columns.append(name)
    for name in ("metric", "value"):
        if name not in columns:
            raise InputError(f"line {line + 1} has no column {name}")
    return line, columns


def _count_fields(sheet: Sheet, line: int) -> int:
    return len(next(csv.reader([sheet.get_line(line)], delimiter=sheet.delimiter, skipinitialspace=True)))


def _parse_rows(sheet: Sheet, header_index: int, columns: list[str]) -> list[_Row]:
    rows, header = [], sheet.get_cells(header_index)
    for line in range(header_index + 1, len(sheet.line_offsets) - 1):
        cells = sheet.get_cells(line)
        if not cells or cells[0].startswith("#") or cells == header:
            continue
        texts = dict(zip(columns, cells + [""] * len(columns), strict=False))
        # Without quotes, 0,25 would be parsed as a value of 0 with an sd of 25.
        is_split = texts.get("sd", "").isdecimal() and _count_fields(sheet, line) > _count_fields(
            sheet, header_index
        )
        if len(cells) > len(columns) or is_split:
            raise InputError(
                f"line {line + 1} has {_count_fields(sheet, line)} cells, and the header {len(columns)}; "
                "quote a cell that holds a comma"
            )
        texts.pop("", None)
        if match := _BRACKETED_SD_PATTERN.fullmatch(texts["value"]):
            if texts.get("sd"):
                raise InputError(
                    f"line {line + 1} has an sd both in brackets and in its own column; keep one"
                )
            texts["value"], texts["sd"] = match.groups()
        rows.append(_Row(line + 1, texts))
    if not rows:
        raise InputError(f"it has no numbers below line {header_index + 1}")
    return rows


def _check_decimal_mark(rows: list[_Row]) -> None:
    """Reject ambiguous commas, so that any remaining comma in a number is a decimal mark."""
    cells = [(row, column) for row in rows for column in _NUMERIC_COLUMNS if column in row.texts]
    numbers = [
        (row, column)
        for row, column in cells
        if _NUMBER_PATTERN.fullmatch(row.texts[column].translate(_MINUS_TRANSLATION))
    ]
    points = [row.describe_cell(column) for row, column in numbers if "." in row.texts[column]]
    commas = {
        row.describe_cell(column): row.texts[column] for row, column in numbers if "," in row.texts[column]
    }
    if points and commas:
        raise InputError(
            f"{points[0]} but {next(iter(commas))}; use one decimal mark, and none for thousands"
        )
    if commas and all(
        _THOUSANDS_PATTERN.fullmatch(text.translate(_MINUS_TRANSLATION)) for text in commas.values()
    ):
        raise InputError(f"{next(iter(commas))}, which may be a fraction or thousands; use a decimal point")


def _parse_number(row: _Row, column: str) -> tuple[float, int]:
    """Return a cell's value and its number of printed decimals, such as 4 for 120e-4."""
    text = row.texts[column].translate(_MINUS_TRANSLATION)
    if column != "value":
        text = text.removeprefix("(").removesuffix(")")
    if not (match := _NUMBER_PATTERN.fullmatch(text)):
        raise InputError(f"{row.describe_cell(column)}, which is not a number such as 0.020 or 120e-4")
    is_percent = match[2] or row.texts["value"].endswith("%")  # sd and se have the unit of the value
    number = Decimal(match[1].replace(",", ".")).scaleb(-2 if is_percent else 0)
    return float(number), -int(number.as_tuple().exponent)


def _parse_setting(text: str) -> Any:
    text = (
        text.translate(_MINUS_TRANSLATION)
        if _NUMBER_PATTERN.fullmatch(text.translate(_MINUS_TRANSLATION))
        else text
    )
    if normalize_label(text) in ("na", "n/a", "#n/a", "nan"):
        return None
    return parse_setting_value(text.replace(",", ".") if _NUMBER_PATTERN.fullmatch(text) else text)


def _parse_dispersion(row: _Row, column: str) -> float | None:
    text = row.texts.get(column, "")
    if text.lower() in MISSING_MARKERS or _MISSING_VALUE_PATTERN.fullmatch(text.strip("()")):
        return None
    dispersion = _parse_number(row, column)[0]
    if dispersion < 0:
        raise InputError(f"{row.describe_cell(column)}, and a standard deviation or error cannot be negative")
    return dispersion


def make_proportion_error(location: str, metric: str) -> InputError:
    return InputError(f"{location}, and {metric} is a proportion: write 0.95 or 95%")


def _parse_line(row: _Row, variants: Settings) -> Settings:
    texts = row.texts
    if not texts["metric"]:
        raise InputError(f"line {row.line}, column metric is empty; start a comment line with #")
    value, decimals = _parse_number(row, "value")
    statistic, baseline = texts.get("statistic", "").lower() or "mean", texts.get("relative_to", "")
    if statistic not in ("mean", "sd", "rmse") and not parse_quantile_level(statistic):
        raise InputError(
            f"{row.describe_cell('statistic')}; write mean, median, sd, rmse, or a quantile such as q25"
        )
    metric = get_metric(texts["metric"])
    if metric.is_proportion and metric.is_reserved and not baseline and not 0 <= value <= 1:
        raise make_proportion_error(row.describe_cell("value"), texts["metric"])
    return {
        "line": row.line,
        "labels": {name: text for name, text in texts.items() if name in LABEL_COLUMNS},
        "keys": {
            name: text if text in variants.get(name, ()) else _parse_setting(text)
            for name, text in texts.items()
            if name not in (*_RESERVED_COLUMNS, *LABEL_COLUMNS)
        },
        "method": texts.get("method", ""),
        "metric": texts["metric"],
        "statistic": "median" if statistic == "q50" else statistic,
        "relative_to": baseline,
        "value": value,
        "decimals": decimals,
        "sd": _parse_dispersion(row, "sd"),
        "se": _parse_dispersion(row, "se"),
    }


def read_published_lines(
    path: Path, keys: Collection[str], variants: Settings | None = None
) -> tuple[list[Settings], list[int]]:
    """Return the file's lines as plain JSON, and the numbers of the lines whose value is missing.

    `keys` are the settings that a column may name. Names of `variants` are not parsed as values.
    """
    with prefix_errors_with(str(path)):
        sheet = _read_sheet(path)
        rows = _parse_rows(sheet, *_parse_header(sheet, keys))
        _check_decimal_mark(rows)
        missing_lines = [row.line for row in rows if _MISSING_VALUE_PATTERN.fullmatch(row.texts["value"])]
        if len(missing_lines) == len(rows):
            raise InputError("every value is marked as not printed, so there is nothing to compare")
        return [
            _parse_line(row, variants or {}) for row in rows if row.line not in missing_lines
        ], missing_lines
