"""Finding the key columns, which identify a table's records, as opposed to those that describe them."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mfm_sim.io.table import Column

VALUE_NAME = re.compile(r"(obs[ _.]?)?val(ue)?s?", re.IGNORECASE)
_ANNOTATION_NAME = re.compile(
    r"(.*[\W_])?(flags?|status|comments?|(foot)?notes?|remarks?)([\W_](codes?|symbols?))?|decimals?|unit_mult",
    re.IGNORECASE,
)
_INDEX_NAME = re.compile(r"|no\.?|nr|n|#|id|index|row(name)?s?|line|unnamed: \d+", re.IGNORECASE)
_COUNT_NAME = re.compile(r"(.*[\W_])?(no\.?|nr|num(ber)?|index|obs|seq|record|row|line)", re.IGNORECASE)
_CODE_NAME = re.compile(r"(.*code|(.*[\W_])?id)(\W*\(.*\))?", re.IGNORECASE)
_UNIT_NAME = re.compile(r"(.*[\W_])?units?([\W_].*)?", re.IGNORECASE)
# A column that distinguishes less than this fraction of the records is not a key: those records are errors.
_MIN_KEY_GAIN = 0.1


def _matches_label(column: Column, pattern: re.Pattern[str]) -> bool:
    """Return whether `pattern` matches the label, either as is or split at camel case, as in unitCode."""
    spellings = column.label, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.label)
    return any(map(pattern.fullmatch, spellings))


def is_annotation(column: Column) -> bool:
    return _matches_label(column, _ANNOTATION_NAME) and not column.has_fractions


def is_code(column: Column) -> bool:
    """Return whether the label names a code and the levels repeat, since ID is also Idaho."""
    has_repeats = column.n_levels <= len(column.cells) / 2
    return _matches_label(column, _CODE_NAME) and has_repeats and not column.has_fractions


def is_unit(column: Column) -> bool:
    return _matches_label(column, _UNIT_NAME)


def combine_codes(columns: Sequence[Column]) -> np.ndarray:
    """Return one integer per record, equal for records that agree in all `columns`."""
    codes, size = np.zeros(1, np.int64), 1
    for column in columns:
        if size * column.n_levels > 2**62:
            codes, size = pd.factorize(codes)[0], len(codes)
        codes, size = codes * column.n_levels + column.codes, size * column.n_levels
    return codes


def count_combinations(columns: Sequence[Column]) -> int:
    codes = combine_codes(columns)
    codes.sort()
    return 1 + int(np.count_nonzero(codes[1:] != codes[:-1]))


def is_determined_by(column: Column, keys: Sequence[Column]) -> bool:
    key_count = count_combinations(keys)
    return column.n_levels <= key_count and count_combinations([*keys, column]) == key_count


def is_record_index(column: Column) -> bool:
    """Return whether both the label and the cells indicate a column of record numbers."""
    if not column.label and column.position > 0:
        return column.is_record_counter
    is_named = _INDEX_NAME.fullmatch(column.label) or (
        column.is_record_counter and _matches_label(column, _COUNT_NAME)
    )
    return (
        bool(is_named) and all(map(str.isdigit, column.sample_cells)) and column.n_levels == len(column.cells)
    )


def are_bilateral_keys(first: Column, other: Column) -> bool:
    """Return whether two columns share one set of labels, as exporter and importer do."""
    if first.kind != "text" or other.kind != "text":
        return False
    mostly_differ = np.mean(np.array(first.sample_cells) != np.array(other.sample_cells)) >= 0.5
    return bool(
        mostly_differ and 2 * len(set(first.levels) & set(other.levels)) > max(first.n_levels, other.n_levels)
    )


def _drop_redundant_keys(
    candidates: list[Column], fixed_keys: list[Column], tolerance: float = 0
) -> list[Column]:
    """Drop each candidate in turn without which `1 - tolerance` of the key combinations remain."""
    retained, total = candidates, count_combinations([*fixed_keys, *candidates])
    for column in candidates:
        remaining = [other for other in retained if other is not column]
        if count_combinations([*fixed_keys, *remaining]) >= (1 - tolerance) * total:
            retained = remaining
    return retained


def _choose_readable_key(key: Column, columns: list[Column]) -> Column:
    """Choose among the columns equivalent to `key`: a name before a code, else the first."""

    def score_readability(candidate: Column) -> tuple[bool, ...]:
        is_metadata = is_annotation(candidate) or is_unit(candidate) or re.match("(?i)unit", candidate.label)
        has_lowercase = re.search("[a-z]", "".join(candidate.sample_cells))
        is_short = re.search(r"(?i)code|iso\d?$|(\b|_)id$", candidate.label) or not has_lowercase
        is_name = bool(re.search("(?i)name|label", candidate.label))
        return "" not in candidate.levels, not is_metadata, not is_short, is_name, candidate.kind == "text"

    equivalents = [
        other
        for other in columns
        if other.n_levels == key.n_levels
        and is_determined_by(other, [key])
        and not are_bilateral_keys(other, key)
    ]
    return max(equivalents, key=score_readability)


def find_distinguishing_keys(
    columns: list[Column], fixed_keys: list[Column], expected_count: int = 1, tolerance: float = 0
) -> list[Column]:
    """Return the keys that, with `fixed_keys`, distinguish the records, in file order.

    If `expected_count` keys can replace a larger set, as a series code does its name and unit, prefer them.
    """

    def rank_candidate(candidate: Column) -> tuple[int, ...]:
        return (
            not is_annotation(candidate),
            candidate.kind == "text",
            -candidate.n_levels,
            -candidate.position,
        )

    def count_cells(subset: list[Column]) -> int:
        return math.prod(column.n_levels for column in subset)

    ranked = sorted(columns, key=rank_candidate)
    keys = _drop_redundant_keys(ranked, fixed_keys)
    for column in reversed(ranked):
        if column in keys or is_annotation(column):
            continue
        has_numbers = any(key.kind != "text" for key in keys)
        if len(keys) > expected_count or (len(keys) > 1 and has_numbers):
            reduced = [*_drop_redundant_keys(keys, [*fixed_keys, column]), column]
            penalty = 1 if len(reduced) >= expected_count else 4
            if len(reduced) < len(keys) and count_cells(reduced) * penalty <= count_cells(keys):
                keys = reduced
    if tolerance:
        keys = _drop_redundant_keys(keys, fixed_keys, tolerance)
    for column in columns:  # between two countries, the exporter determines the importer
        if (
            column not in keys
            and column.n_levels == 2
            and any(are_bilateral_keys(column, key) for key in keys)
        ):
            keys.append(column)
            break
    return [_choose_readable_key(key, columns) for key in sorted(keys, key=lambda column: column.position)]


def find_keys(columns: list[Column], fixed_keys: list[Column], expected_count: int) -> list[Column]:
    return find_distinguishing_keys(columns, fixed_keys, expected_count, _MIN_KEY_GAIN)


def add_variable_key(keys: list[Column], fixed_keys: list[Column], columns: list[Column]) -> list[Column]:
    """If a unit column is a key, add the variable that it measures, and drop the unit if it is redundant."""
    unit = next(filter(is_unit, keys), None)
    if unit is None:
        return keys
    others = [*fixed_keys, *(key for key in keys if key is not unit)]
    text_columns = [
        column
        for column in columns
        if column.kind == "text" and not is_unit(column) and not is_annotation(column)
    ]
    fixed = [
        column
        for column in text_columns
        if column.n_levels <= unit.n_levels and is_determined_by(column, [*others, unit])
    ]
    variables = [
        column
        for column in fixed
        if not is_determined_by(column, others) and not is_determined_by(unit, [column])
    ]
    if not variables:
        return keys
    variable = _choose_readable_key(
        max(variables, key=lambda column: count_combinations([*others, column])), variables
    )
    n_series = count_combinations([*others, unit])
    distinguished_fraction = count_combinations([*others, variable]) / n_series
    # A unit may also be a firm or a region. Then it fills the matrix, and its group separates few series.
    if distinguished_fraction <= 2 / 3 and n_series >= 0.8 * count_combinations(others) * unit.n_levels:
        return keys
    retained = [key for key in keys if key is not unit or distinguished_fraction < 1]
    return sorted([*retained, variable], key=lambda column: column.position)


def choose_key_pair(keys: list[Column]) -> list[Column]:
    """Choose the keys of the two modes from more than two keys."""
    pairs = map(list, itertools.combinations(keys, 2))
    return max(pairs, key=lambda pair: (are_bilateral_keys(*pair), pair[0].n_levels * pair[1].n_levels))
