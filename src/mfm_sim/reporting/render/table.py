"""Tables, number formatting, and Markdown and CSV output with escaping of user text."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")
_MAX_DECIMALS, _MAX_FIXED_POINT = 5, 1e5
UNRELIABLE_MARK = "‡"  # follows a value whose standard error is unreliable


@dataclass(frozen=True)
class Cell:
    text: str
    tex: str | None = None
    bold: bool = False
    shaded: bool = False
    subtext: str = ""  # a second line, only on the HTML page
    tone: str = ""  # "good" or "bad"


class Span(NamedTuple):
    """A heading over several columns."""

    cell: Cell
    width: int


@dataclass
class Table:
    name: str
    caption: str
    header: list[Cell]
    rows: list[list[Cell]]
    frame: pd.DataFrame
    """The numbers at full precision, for the CSV file."""
    key_columns: int = 1
    breaks: set[int] = field(default_factory=set)  # rows with a rule above
    notes: list[str] = field(default_factory=list)
    groups: list[list[Span]] = field(default_factory=list)
    """Rows of headings above the header, which start after the key columns."""
    title: str | None = None  # only on the HTML page
    tex: dict[str, str] = field(default_factory=dict)  # TeX by the text of the caption or a note
    is_bare: bool = False  # The LaTeX file holds only the tabular.

    def get_group_headings(self, column: int) -> list[Span]:
        """Return the heading above `column` in each row of `groups`."""
        if column < self.key_columns:
            return []
        expanded_rows = ([span for span in spans for _ in range(span.width)] for spans in self.groups)
        return [spans[column - self.key_columns] for spans in expanded_rows]

    def drop_columns(self, *headings: str) -> "Table":
        retained_columns = [
            i for i, cell in enumerate(self.header) if i < self.key_columns or cell.text not in headings
        ]
        header, *rows = ([row[i] for i in retained_columns] for row in [self.header, *self.rows])
        return replace(self, header=header, rows=rows)


def make_cells(*texts: Any) -> list[Cell]:
    return [text if isinstance(text, Cell) else Cell(format_plain(text)) for text in texts]


def build_table_from_columns(
    name: str,
    caption: str,
    frame: pd.DataFrame,
    columns: Mapping[str, Iterable[Any]],
    key_column_count: int = 1,
) -> Table:
    """Build a table with one row per row of `frame`. `columns` maps each heading to its values."""
    rows = [make_cells(*row) for row in zip(*columns.values(), strict=True)]
    return Table(name, caption, make_cells(*columns), rows, frame, key_column_count)


def format_plain(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return f"{value:g}" if isinstance(value, float) else str(value)


def format_number(value: float, digits: int = 4) -> str:
    """Format `value` with `digits` decimals, or with an exponent if it is too small or too large."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.{digits}f}" if value == 0 or 0.5 * 10.0**-digits <= abs(value) < 1e5 else f"{value:.1e}"


def make_number_formatter(
    values: Iterable[float], digits: int, resolution: float = 0.0
) -> Callable[[float], str]:
    """Return one formatter for a column of `values`. Values below `resolution` count as rounding error.

    The format has `digits` decimals, or one if all values are large, or more if the smallest would print as
    zero. If no number of decimals suits all values, it has an exponent.
    """
    magnitudes = [abs(value) for value in values if resolution < abs(value) < math.inf] or [1.0]
    required_digits = -math.floor(math.log10(2 * min(magnitudes)))
    if min(magnitudes) >= 10 and max(magnitudes) >= 100:
        digits = min(digits, 1)
    is_fixed = required_digits <= max(digits, _MAX_DECIMALS) and max(magnitudes) < _MAX_FIXED_POINT
    spec = f"z.{digits if required_digits <= digits else required_digits + 1}f" if is_fixed else ".2e"
    return lambda value: "n/a" if math.isnan(value) else format(value, spec)


def format_column(values: Collection[float], digits: int) -> list[str]:
    """Format all `values` of a column with one formatter."""
    return list(map(make_number_formatter(values, digits), values))


def format_missing_counts(failures: int, undefined: int = 0) -> str:
    """Return the marks, such as [2 failed], that follow a value which excludes some runs."""
    marks = f" [{failures} failed]" if failures else ""
    return f"{marks} [{undefined} undefined]" if undefined else marks


def escape_markdown(text: str) -> str:
    """Escape Markdown markup in `text`. An underscore is safe only between letters or digits."""
    markup = r"[\\`*|<>\[\]&$~]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(markup, lambda match: "\\" + match[0], " ".join(text.split()))


def to_markdown(table: Table) -> str:
    def format_row(row: list[Cell]) -> str:
        texts = (
            f"**{escape_markdown(cell.text)}**" if cell.bold or cell.shaded else escape_markdown(cell.text)
            for cell in row
        )
        return "| " + " | ".join(texts) + " |"

    rule = "|" + ":--|" * table.key_columns + "--:|" * (len(table.header) - table.key_columns)
    # Markdown has no spans, so each column repeats the headings above it.
    header = [
        Cell(
            " / ".join(
                filter(None, [*(span.cell.text for span in table.get_group_headings(index)), cell.text])
            )
        )
        for index, cell in enumerate(table.header)
    ]
    body = "\n".join([format_row(header), rule, *map(format_row, table.rows)])
    return "\n\n".join([escape_markdown(table.caption), body, *map(escape_markdown, table.notes)]) + "\n"


def _escape_formula(value: Any) -> Any:
    """Prefix a quote to text that a spreadsheet would evaluate as a formula."""
    is_formula = (
        isinstance(value, str)
        and value.startswith(_FORMULA_PREFIXES)
        and not re.fullmatch(r"[+-]?[\d.]+", value)
    )
    return f"'{value}" if is_formula else value


def to_csv(frame: pd.DataFrame, header: bool = True) -> str:
    escaped_frame = frame.copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column) and any(
            _escape_formula(value) is not value for value in column.unique()
        ):
            escaped_frame.isetitem(position, column.map(_escape_formula))
    escaped_frame.columns = [_escape_formula(name) for name in frame.columns]
    return escaped_frame.to_csv(index=False, header=header, lineterminator="\n")
