"""Reading text files and workbooks as `Sheet` objects, so that table detection is the same for both.

The encoding, line endings and delimiter of a text file are detected.
"""

import codecs
import csv
import io
import itertools
import re
from typing import Any

import numpy as np

from mfm_sim.data.cells import format_cell
from mfm_sim.data.limits import check_size, import_optional_module, wrap_parser_errors
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.table import Sheet

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INVISIBLE_CHARACTERS = "\ufeff\u200b\u200e\u200f"
_MAX_LINES_IN_CELL = 10


def read_text_sheet(content: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    text = _decode_text(content, options.encoding, notes).rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text[:10_000]) or "\x00" in text:
        raise InputError("this is not text or a known format, or it is damaged; save it again as CSV")
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise InputError("this is a web page or XML, not a table; save or download the data as CSV")
    for character in _INVISIBLE_CHARACTERS:
        text = text.replace(character, "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=([,;|\t])"?[,; ]*(?=\n|$)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        unsplit_sheet = Sheet(text, ",")
        nonempty_lines = np.flatnonzero(np.diff(unsplit_sheet.line_offsets) > 1)
        delimiter = _find_delimiter(
            unsplit_sheet.get_lines(nonempty_lines[:: 1 + len(nonempty_lines) // 200])
        )
    if delimiter == " ":
        chunks = (chunk[0].split("\n") for chunk in re.finditer(r"(?:.*\n){1,1000}|.+", text))
        split_fields = re.compile(r'"[^"]*"|#\s*\S+|\S+').findall
        text = "".join("\n".join("\t".join(split_fields(line)) for line in lines) for lines in chunks)
        delimiter = "\t"
    if '"' in text and re.search(r'(?m)^(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+"[^"\n]*+$', text):
        text = "\n".join(_join_wrapped_cells(text.split("\n"), delimiter))
    return Sheet(text, delimiter)


def _decode_text(content: bytes, encoding: str | None, notes: list[str]) -> str:
    bom_encoding = next((name for bom, name in _BYTE_ORDER_MARKS.items() if content.startswith(bom)), None)
    known_encoding = bom_encoding or encoding
    if known_encoding is None and b"\x00" in (head := content[:400]):
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if abs(even - odd) > len(head) / 4:
            known_encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = content.decode(known_encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    except ValueError as error:
        if known_encoding:
            raise InputError(
                f"it is not valid {known_encoding} ({error}); check --encoding or save it again"
            ) from error
        # Digits are the same in every code page, so a wrong guess can only corrupt a label.
        notes.append("the text is not UTF-8: read it as cp1252 (pass --encoding if labels look wrong)")
        return content.decode("cp1252", errors="backslashreplace")
    if known_encoding and not known_encoding.startswith("utf-8"):
        notes.append(f"read the text as {known_encoding}")
    return text


def _find_delimiter(lines: list[str]) -> str:
    # csv.Sniffer is misled by preambles and decimal commas. Only delimiters beside a number count.
    missing_or_flag = re.compile(r"(?<=\t)(:|\.\.)[ a-z]*(?=\t|$)|(?<=\d) [a-z]+(?=\t)")
    sample = [missing_or_flag.sub("0", line[:2000]) for line in lines]
    sample = [re.sub(r"([,;|])\s+", r"\1", re.sub(r'"[^"]*"', "0", line.strip())) for line in sample]
    counts = {
        delimiter: sum(bool(re.search(rf"\d *[{delimiter}]|[{delimiter}] *[-+]?\d", line)) for line in sample)
        for delimiter in "\t;|,"
    }
    space_count = sum(bool(re.fullmatch(r"\S+( +[-+]?[\d.]+([eE][-+]?\d+)?){2,}", line)) for line in sample)
    if space_count > max(counts.values()):
        return " "
    # The comma is tried last: it also appears inside numbers.
    return next((delimiter for delimiter, count in counts.items() if count > max(counts.values()) / 2), ",")


def _join_wrapped_cells(lines: list[str], delimiter: str) -> list[str]:
    """Join quoted cells that span lines. An unmatched quote in a preamble must not absorb the table."""
    opening_quote = re.compile(rf'(^|[{delimiter}])"([^"]|"")*$')
    closing_quote = re.compile(rf'([^"]|"")*"([{delimiter}]|$)')
    for start, line in enumerate(lines):
        end = start
        while line.count('"') % 2 and opening_quote.search(line):
            following = range(end + 1, min(end + _MAX_LINES_IN_CELL, len(lines)))
            end = next((index for index in following if lines[index].count('"')), start)
            if end == start or not closing_quote.match(lines[end]):
                break
            line = " ".join(filter(None, lines[start : end + 1]))
            lines[start : end + 1] = [line] + [""] * (end - start)
    return lines


def read_calamine_sheets(content: bytes, options: ReadOptions) -> list[Sheet]:
    """Read the sheets of an .xls, .xlsb or .ods file, visible ones first."""
    calamine, sheets = import_optional_module("python_calamine"), []
    with wrap_parser_errors("an .xls or .ods workbook without a password"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        for metadata in sorted(
            book.sheets_metadata,
            key=lambda worksheet: worksheet.visible != calamine.SheetVisibleEnum.Visible,
        ):
            sheet = book.get_sheet_by_name(metadata.name)
            check_size(8 * sheet.total_height * sheet.total_width, "the area of its cells")
            rows = sheet.to_python(skip_empty_area=False)
            is_hidden = metadata.visible != calamine.SheetVisibleEnum.Visible
            sheets.append(_convert_rows_to_sheet(metadata.name, is_hidden, rows, options.decimal))
    return sheets


def read_xlsx_sheets(content: bytes, options: ReadOptions) -> list[Sheet]:
    """Read xlsx sheets, visible ones first. Only openpyxl distinguishes errors and formulas from blanks."""
    with wrap_parser_errors("an xlsx workbook"):
        sheets = _load_workbook(content, data_only=False)
        if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
            for key, rows in _load_workbook(content, data_only=True).items():
                sheets[key] = [
                    list(map(_resolve_formula, *pair)) for pair in zip(sheets[key], rows, strict=True)
                ]
    return [_convert_rows_to_sheet(*key, rows, options.decimal) for key, rows in sheets.items()]


def _load_workbook(content: bytes, data_only: bool) -> dict[tuple[str, bool], list[list[Any]]]:
    """Return the rows of each sheet, keyed by its name and whether it is hidden."""
    import openpyxl  # slow to import, and most files are not workbooks

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    sheets: dict[tuple[str, bool], list[list[Any]]] = {}
    n_cells = 0
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        sheet.reset_dimensions()  # some writers state a wrong size, which would drop cells
        rows = sheets[sheet.title, sheet.sheet_state != "visible"] = []
        for row in sheet.iter_rows():
            n_cells += len(row) + 1
            check_size(8 * n_cells, "the area of its cells")
            rows.append([_get_cell_value(cell) for cell in row])
    return sheets


def _get_cell_value(cell: Any) -> object:
    if cell.data_type == "f":
        return cell.value if isinstance(cell.value, str) else "=..."
    return "" if cell.value is None and cell.data_type != "n" else cell.value


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and value.startswith("=")


def _resolve_formula(formula: object, result: object) -> object:
    """Return the cached result, or else the formula, so that it is not read as a missing value."""
    return formula if result is None else result


def _convert_rows_to_sheet(name: str, is_hidden: bool, rows: list[list[Any]], decimal: str | None) -> Sheet:
    def format_value(value: object) -> str:
        if isinstance(value, float):
            return format_cell(value).replace(".", decimal or ".")
        return format_cell(value).strip(_INVISIBLE_CHARACTERS)

    width = max(map(len, rows), default=0)
    check_size(8 * width * len(rows), "the area of its cells")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [*map(format_value, row), *[""] * (width - len(row))] for row in rows
    )
    has_floats = any(isinstance(value, float) for value in itertools.chain.from_iterable(rows))
    return Sheet(text.getvalue(), ",", name, decimal="." if has_floats else None, is_hidden=is_hidden)
