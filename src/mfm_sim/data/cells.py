"""Classifying a table cell as a number, a missing value or text."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

NUMBER_PATTERN = r"[-+\u2212]?[.,]?\d[\d.,/:\-\u00a0\u202f' ]*(?:[eE][-+]?\d+)?"
# A single dash is not a marker: in accounting formats it means zero.
MISSING_MARKERS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "none",
        "no data",
        ".",
        "..",
        "...",
        "…",
        ":",
        "--",
    ]
)
# Flag letters (provisional, estimated and so on) in alphabetical order, except "bn", which may mean billion.
_FLAG_LETTERS = "(?=[a-z])(?!bn$)b?c?d?e?f?i?n?p?r?s?u?z?"
_SPACED_FLAG = re.compile(rf"(?<=\d)( +{_FLAG_LETTERS}| ?\*+| ?\([a-zA-Z]\))$|(?<=^:) *@?[a-zA-Z]{{1,4}}$")
VALUE_FLAG = re.compile(rf"{_SPACED_FLAG.pattern}|(?<=\d)(?!b$|n$){_FLAG_LETTERS}$")
_NUMERIC = re.compile(NUMBER_PATTERN)
NUMBER_LIKE = re.compile(rf"[-+(<>$€£¥ ]*(?![^/:]*[/:]|.*\d-\d){NUMBER_PATTERN}[%)$€£¥ ]*|[-–]|=.*")
# Markers of a value that is withheld or not applicable: (D), (NA), [x].
_SUPPRESSED_MARKER = re.compile(r"\(([A-Z]{1,2}|(?i:n[/.]?a\.?))\)|\[([a-zA-Z]|NA)\]")
_UNIT_SYMBOL = re.compile(r"^([-+(]?) *[$€£¥] *(?=[-(\d.,])|(?<=[\d)]) *[%$€£¥](?=\)?$)")
_PARENTHESIZED = re.compile(r"\( *([.,]?\d[^()]*?) *\)")
_HEADER_ANNOTATION = re.compile(r"\(\d\d?\)|[($€£¥]+(1,?)?000\)?")  # a column's number, or its unit


def strip_unit_symbols(cell: str) -> str:
    """Remove a currency symbol or a percent sign."""
    return _UNIT_SYMBOL.sub(r"\1", cell)


def convert_accounting_negative(cell: str) -> str:
    """Convert the accounting notation (1.5) to -1.5."""
    match = _PARENTHESIZED.fullmatch(cell)
    return f"-{match[1]}" if match else cell


def is_numeric(cell: str) -> bool:
    """Return whether the cell consists of digits and numeric punctuation. The syntax is not validated."""
    cell = _SPACED_FLAG.sub("", cell.strip())
    if _NUMERIC.fullmatch(cell):
        return True
    return not _HEADER_ANNOTATION.fullmatch(cell) and bool(
        _NUMERIC.fullmatch(convert_accounting_negative(strip_unit_symbols(cell)))
    )


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return VALUE_FLAG.sub("", cell).lower() in MISSING_MARKERS or bool(_SUPPRESSED_MARKER.fullmatch(cell))


def is_counter(cells: Sequence[str]) -> bool:
    """Return whether the cells are consecutive integers from 0 or from 1."""
    return any(
        all(cell.strip() == str(expected) for expected, cell in enumerate(cells, start)) for start in (0, 1)
    )


def format_cell(value: object) -> str:
    """Format a typed value as the text that a file would contain."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else " ".join(str(value).split())
