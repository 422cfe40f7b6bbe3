"""Parsing cells as numbers: decimal marks, thousands separators and missing-value markers."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from mfm_sim._utils import format_command
from mfm_sim.data.cells import (
    MISSING_MARKERS,
    VALUE_FLAG,
    convert_accounting_negative,
    is_missing,
    strip_unit_symbols,
)
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError
from mfm_sim.io.table import Column, Table, iter_pool_chunks

_MISSING_CODES = ("-99.99", "-999")
_MAX_SUGGESTED_MARKERS = 12

_TYPOGRAPHY_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019'", "--     ")
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_LEADING_ZERO = re.compile(r"0(?<![\d.,]0)")
_DIGITS_TO_ONES = str.maketrans("0123456789", "1" * 10)
_GROUPED_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _compute_digit_patterns(texts: list[str]) -> list[str]:
    """Replace every digit except a leading zero by 1. Texts with equal patterns are parsed alike."""
    return _LEADING_ZERO.sub("\0", "\n".join(texts)).translate(_DIGITS_TO_ONES).split("\n")


def parse_numeric_columns(
    table: Table, columns: list[Column], options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Parse `columns` as floats of shape (records, columns), with NaN for missing values."""
    pools = {id(column.pool): column.pool for column in columns if column.pool is not None}
    used_masks = {key: np.zeros(len(pool), bool) for key, pool in pools.items()}
    text_columns = [column for column in columns if column.pool is not None]
    for column in text_columns:
        used_masks[id(column.pool)][column.cells] = True
    markers = MISSING_MARKERS | {_normalize_typography(marker).lower() for marker in options.missing or ()}

    def locate_text(text: str) -> str:
        raw_text, first_indices = examples.get(text, text), {}
        for column in text_columns:
            match_mask = np.isin(column.cells, np.flatnonzero(column.pool == raw_text))
            if match_mask.any():
                first_indices[column] = int(match_mask.argmax())
        column = min(first_indices, key=first_indices.__getitem__)
        return (
            f"{table.describe_location(first_indices[column], column)} holds "
            f"{_normalize_typography(raw_text)[:40]!r}"
        )

    text_by_pattern: dict[str, str] = {}
    for key, pool in pools.items():
        for _, texts in iter_pool_chunks(pool, used_masks[key]):
            if options.missing:
                texts = [text for text in texts if _normalize_typography(text).lower() not in markers]
            text_by_pattern = dict(zip(_compute_digit_patterns(texts), texts, strict=False)) | text_by_pattern
    examples = {_strip_annotations(text): text for text in text_by_pattern.values()}
    markers |= {text.lower() for text in examples if is_missing(text)}
    _note_stripped_annotations([_normalize_typography(text) for text in text_by_pattern.values()], notes)
    if found_markers := sorted({text for text in examples if text.lower() in markers} - {""}):
        notes.append(f"read {', '.join(map(repr, found_markers))} as missing")
    non_missing = [text for text in examples if text.lower() not in markers]
    _check_brackets(list(text_by_pattern.values()), locate_text)
    mark = options.decimal or table.decimal or _infer_decimal_mark(non_missing, table.delimiter, locate_text)
    _check_number_syntax(non_missing, mark, locate_text, options, notes)

    clean = (
        _strip_annotations
        if any(_strip_annotations(text) != text.strip() for text in text_by_pattern.values())
        else str.strip
    )
    digit_map = str.maketrans({_OTHER_MARK[mark]: None, " ": None, mark: "."})
    numbers = {key: np.empty(len(pool)) for key, pool in pools.items()}
    for key, pool in pools.items():
        for positions, texts in iter_pool_chunks(pool, used_masks[key]):
            if options.missing:  # match the raw text, since (1) may be a marker while -1 is a number
                texts = ["" if _normalize_typography(text).lower() in markers else text for text in texts]
            text_block = "\n".join("nan" if text.lower() in markers else text for text in map(clean, texts))
            numbers[key][positions] = list(
                map(float, text_block.translate(digit_map).split("\n")[: len(texts)])
            )
    values = np.empty((len(table.line_indices), len(columns)))
    for index, column in enumerate(columns):
        values[:, index] = numbers[id(column.pool)][column.cells] if column.pool is not None else column.cells
        if (infinite := np.isinf(values[:, index])).any():
            location = table.describe_location(int(infinite.argmax()), column)
            raise InputError(f"{location} is not a finite number; correct it, or leave it empty")
    return values


def _is_within_range(values: np.ndarray, series_keys: list[np.ndarray], code: float) -> np.ndarray:
    """Return, for each entry, whether its series has values both below and above `code`."""
    series_index = np.zeros((), np.int64)
    for key in series_keys:
        series_index = series_index * (int(key.max()) + 1) + key
    series_index = np.broadcast_to(series_index, values.shape)
    return np.isin(series_index, np.intersect1d(series_index[values < code], series_index[values > code]))


def mask_missing_codes(
    values: np.ndarray, series_keys: list[np.ndarray], options: ReadOptions, notes: list[str]
) -> None:
    """Replace codes such as -99.99 by NaN in place, in float64 values that may once have been float32.

    `series_keys` broadcast to `values` and identify each entry's series. A default code that lies within the
    range of its series' other values is a value.
    """
    values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, of which NumPy warns at every step
    masks = {}
    for code in _MISSING_CODES if options.missing is None else options.missing:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):  # non-numeric markers
            number = float(code.replace(",", "."))
            mask = (values == number) | (values == (np.float32(number) if number % 1 else number))
            if mask.any():
                masks[code] = mask, values[mask]
                values[mask] = np.nan
    if options.missing is not None:
        notes += [f"read {mask.sum()} values of {code} as missing" for code, (mask, _) in masks.items()]
        return
    in_range = {code: _is_within_range(values, series_keys, float(code)) for code in masks}
    for code, (mask, originals) in masks.items():
        is_value = in_range[code][mask]
        values[mask] = np.where(is_value, originals, np.nan)
        if is_value.any():
            notes.append(
                f"kept {is_value.sum()} values of {code}, which lie within the range of their series "
                f"(--missing {code} reads them as missing)"
            )
        if not is_value.all():
            notes.append(f"read {np.sum(~is_value)} values of {code} as missing (--missing NA keeps them)")


def _strip_annotations(text: str) -> str:
    return convert_accounting_negative(strip_unit_symbols(VALUE_FLAG.sub("", _normalize_typography(text))))


def _note_stripped_annotations(texts: list[str], notes: list[str]) -> None:
    if flagged := [text for text in texts if VALUE_FLAG.search(text)]:
        notes.append(f"dropped the flags after values, as in {', '.join(map(repr, flagged[:3]))}")
    if symbol := next((text for text in texts if strip_unit_symbols(text) != text), None):
        notes.append(
            f"dropped signs such as $ and % without rescaling: {symbol!r} is {_strip_annotations(symbol)}"
        )
    if bracketed := next(filter(_is_bracketed, texts), None):
        notes.append(
            f"read numbers in brackets as negative: {bracketed!r} is {_strip_annotations(bracketed)}"
        )


def _is_bracketed(text: str) -> bool:
    return "(" in VALUE_FLAG.sub("", _normalize_typography(text)) and _strip_annotations(text).startswith("-")


def _check_brackets(texts: list[str], locate: Callable[[str], str]) -> None:
    """Reject brackets beside minus signs or only around single digits: they may be annotations."""
    bracketed = list(filter(_is_bracketed, texts))
    has_minus = any(re.match(r"-[\d.,]", strip_unit_symbols(_normalize_typography(text))) for text in texts)
    if bracketed and (
        has_minus or all(re.fullmatch(r"\(\d\)", _normalize_typography(text)) for text in bracketed)
    ):
        raise InputError(
            f"{locate(bracketed[0])}, which may be a negative number or an annotation; "
            "write it with a minus sign, or list it under --missing"
        )


def _normalize_typography(text: str) -> str:
    return text.translate(_TYPOGRAPHY_TO_ASCII).strip()


def _infer_decimal_mark(texts: list[str], delimiter: str, locate: Callable[[str], str]) -> str:
    texts_by_mark = {mark: [text for text in texts if mark in text] for mark in ".,"}
    if not texts_by_mark[","] and delimiter == ",":
        return "."
    # 1.234 and 1,234 are ambiguous; any other format determines the decimal mark.
    evidence = {}
    for mark, other in _OTHER_MARK.items():
        valid_texts = filter(
            _NUMBER_BY_DECIMAL_MARK[mark].fullmatch, texts_by_mark[mark] + texts_by_mark[other]
        )
        evidence[mark] = next(
            (text for text in valid_texts if not _NUMBER_BY_DECIMAL_MARK[other].fullmatch(text)), ""
        )
    if evidence["."] and evidence[","]:
        raise InputError(
            f"{locate(evidence['.'])} but {locate(evidence[','])}; use one decimal mark throughout"
        )
    ambiguous = [*texts_by_mark["."], *texts_by_mark[","]]
    if mark := next((mark for mark in evidence if evidence[mark]), ""):
        ambiguous = texts_by_mark[_OTHER_MARK[mark]]
        if not all(map(_GROUPED_OR_DECIMAL.fullmatch, ambiguous)) or not ambiguous:
            return mark
    elif len(texts_by_mark["."]) == len(texts):
        return "."
    elif len(texts_by_mark[","]) == len(texts) and delimiter == ";":
        return ","
    if example := next(filter(_GROUPED_OR_DECIMAL.fullmatch, ambiguous), None):
        raise InputError(
            f"{locate(example)}, which may be a fraction or thousands; pass --decimal . or --decimal ,"
        )
    return "."


def _check_number_syntax(
    texts: list[str], mark: str, locate: Callable[[str], str], options: ReadOptions, notes: list[str]
) -> None:
    other = _OTHER_MARK[mark]
    if invalid_texts := [text for text in texts if not _NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text)]:
        text = invalid_texts[0]
        markers = [invalid for invalid in invalid_texts if not re.search(r"\d", invalid)]
        advice = (
            f"pass --decimal {other}"
            if _NUMBER_BY_DECIMAL_MARK[other].fullmatch(text)
            else "list it under --missing"
        )
        if text.startswith("="):
            advice = "save the workbook from a spreadsheet program, which stores the results of formulas"
        elif text in markers and len(markers) <= _MAX_SUGGESTED_MARKERS:
            arguments = format_command([*(options.missing or ()), *markers])
            advice = f"if that marks a missing value, pass --missing {arguments}"
        kind = "finite number" if "inf" in text.lower() else "number"
        raise InputError(f"{locate(text)}, which is not a {kind}; correct it, or {advice}")
    if any(other in text or " " in text for text in texts):
        notes.append("ignored thousands separators")
    if mark == ",":
        notes.append("read the comma as the decimal mark")
