"""Arranging the columns of a wide table in a matrix, by their labels or by position."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mfm_sim.data.labels import factorize_labels, make_natural_sort_key, make_numeric_labels, normalize_label
from mfm_sim.exceptions import InputError

_SEPARATOR = re.compile(r"[\s_.:/|,;*\u00d7\u2013-]+")
_BOUNDARY = re.compile(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)")  # as in r1c2
_LEVEL_SEPARATOR = re.compile(r"\|")  # between the lines of a header
_SPLIT_PATTERNS = (_LEVEL_SEPARATOR, _SEPARATOR, _BOUNDARY)  # the most reliable first
_MIN_GRID_DENSITY = 0.6
_FRENCH_TOKEN = re.compile(
    r"(?P<size>SMALL|BIG)|(?P<sort>[A-Z]+)(?P<rank>\d{1,3})|(?P<end>LO|HI)(?P<of>[A-Z]+)"
)

LabelPair = tuple[str, str]


@dataclass(frozen=True)
class Grid:
    row_labels: tuple[str, ...]
    col_labels: tuple[str, ...]
    columns: np.ndarray  # (p, q): the index of the table column for each entry, or -1
    note: str = ""


def build_positional_grid(
    n_columns: int, shape: tuple[int, int], column_major: bool, notes: list[str]
) -> Grid:
    p, q = shape
    if n_columns != p * q:
        raise InputError(
            f"--shape {p} {q} needs {p * q} columns of values, but there are {n_columns}; correct it"
        )
    order = "column by column" if column_major else "row by row (--column-major fills it column by column)"
    notes.append(f"arranged the columns by position, filling the {p} x {q} matrix {order}")
    return Grid(
        make_numeric_labels(p),
        make_numeric_labels(q),
        np.arange(n_columns).reshape(shape, order="F" if column_major else "C"),
    )


def build_vector_grid(labels: list[str], shape: tuple[int, int]) -> Grid:
    """Build a grid with one column or one row that preserves `labels`."""
    columns = np.arange(len(labels)).reshape(shape)
    if shape[1] == 1:
        return Grid(tuple(labels), ("value",), columns)
    return Grid(("value",), tuple(labels), columns)


def find_complete_grids(labels: list[str]) -> list[Grid]:
    """Find every way in which the labels fill a complete grid of at least 2 x 2, each entry once."""
    if len(labels) < 4 or not all(labels):
        return []
    if grid := _find_french_grid(labels):
        return [grid]
    for pattern in _SPLIT_PATTERNS:
        if grids := _find_grids_by_separator(pattern, labels):
            return grids
    return []


def find_partial_grid(labels: list[str]) -> Grid | None:
    """Find a grid that omits some labels, or that has entries without a label."""
    french = [
        label
        for label in labels
        if _parse_french_labels([label]) or re.fullmatch(r"(?i)[a-z]+\d+\W[a-z]+\d+", label)
    ]
    parses = [dict(zip(french, pairs, strict=True)) for pairs in _parse_french_labels(french)]
    candidates = parses or [
        _keep_largest_component(_choose_label_splits(pattern, labels)) for pattern in _SPLIT_PATTERNS
    ]
    for pairs in candidates:
        indices = [index for index, label in enumerate(labels) if label in pairs]
        if 2 * len(indices) <= len(labels):
            continue
        members = [labels[index] for index in indices]
        grids = [] if parses else find_complete_grids(members)
        row, col = pairs[members[-1]]
        note = f"arranged the columns by label, such as {members[-1]!r} at {row!r} and {col!r}"
        grid = (
            grids[0]
            if len(grids) == 1
            else _build_grid([pairs[member] for member in members], note, _MIN_GRID_DENSITY)
        )
        if grid is None:
            continue
        diagonal = len(grid.columns) if grid.row_labels == grid.col_labels else 0
        if grid.columns.size - len(indices) <= diagonal or len(indices) == len(labels):
            return replace(grid, columns=np.where(grid.columns < 0, -1, np.array(indices)[grid.columns]))
    return None


def _choose_label_splits(pattern: re.Pattern[str], labels: list[str]) -> dict[str, LabelPair]:
    """Choose each label's split whose parts other labels share most. Omit labels that share neither part."""
    by_label = {label: _split_label(pattern, label) for label in labels}
    rows, cols = (
        Counter(normalize_label(split[mode]) for splits in by_label.values() for split in splits)
        for mode in (0, 1)
    )

    def count_shared_parts(split: LabelPair) -> list[int]:
        return sorted([rows[normalize_label(split[0])], cols[normalize_label(split[1])]])

    best = {label: max(splits, key=count_shared_parts) for label, splits in by_label.items() if splits}
    return {label: split for label, split in best.items() if max(count_shared_parts(split)) > 1}


def _keep_largest_component(pairs: dict[str, LabelPair]) -> dict[str, LabelPair]:
    """Drop groups of labels, such as World_oil and World_rate, that share no row or column with the rest."""
    if not pairs:
        return pairs
    rows, cols = (factorize_labels(pair[mode] for pair in pairs.values())[1] for mode in (0, 1))
    node_count = 2 * len(pairs)
    graph = coo_array((np.ones(len(pairs)), (rows, cols + len(pairs))), shape=(node_count, node_count))
    components = connected_components(graph, directed=False)[1][rows]
    return dict(itertools.compress(pairs.items(), components == np.bincount(components).argmax()))


def are_series_names(labels: list[str]) -> bool:
    """Return whether the labels name one series each: neither numbered entries nor most of a grid."""
    if not are_unique_names(labels):
        return False
    n_same_pattern = max(Counter(re.sub(r"\d+", "0", label) for label in labels).values())
    if n_same_pattern > 3 and 2 * n_same_pattern > len(labels):
        return False
    pairs = _choose_label_splits(_SEPARATOR, labels).values()
    n_rows, n_cols = (len({normalize_label(pair[mode]) for pair in pairs}) for mode in (0, 1))
    is_mostly_grid = 2 * len(pairs) > len(labels) and 2 * len(pairs) > n_rows * n_cols
    return not (is_mostly_grid and min(n_rows, n_cols) > 1)


def are_unique_names(labels: list[str]) -> bool:
    return all(labels) and len(set(map(normalize_label, labels))) == len(labels)


def explain_grid_failure(labels: list[str]) -> str:
    if not all(labels):
        return "a column has no label" if any(labels) else "the columns have no labels"
    repeated, count = Counter(map(normalize_label, labels)).most_common(1)[0]
    if count > 1:
        label = next(label for label in labels if normalize_label(label) == repeated)
        return f"the column label {label!r} appears {count} times"
    members = _keep_largest_component(_choose_label_splits(_SEPARATOR, labels))
    if 2 * len(members) > len(labels) > len(members):
        return f"the column {next(label for label in labels if label not in members)!r} fits no grid"
    return f"the labels {', '.join(labels[:3])[:80]}... fit no grid"


def _build_grid(pairs: list[LabelPair], note: str, min_density: float = 1) -> Grid | None:
    row_labels, rows = factorize_labels(row for row, _ in pairs)
    col_labels, cols = factorize_labels(col for _, col in pairs)
    p, q = len(row_labels), len(col_labels)
    if min(p, q) < 2 or not min_density * p * q <= len(pairs) == len(set(rows * q + cols)):
        return None
    columns = np.full((p, q), -1)
    columns[rows, cols] = range(len(pairs))
    return Grid(row_labels, col_labels, columns, note)


def _split_label(pattern: re.Pattern[str], label: str) -> list[LabelPair]:
    halves = ((label[: match.start()], label[match.end() :]) for match in pattern.finditer(label[:200]))
    return [(row, col) for row, col in halves if row and col]


def _find_grids_by_separator(pattern: re.Pattern[str], labels: list[str]) -> list[Grid]:
    """Try every split at `pattern`, since names may contain the separator (New_Zealand_real_gdp)."""
    splits = [
        {
            (normalize_label(row), normalize_label(col)): (row, col)
            for row, col in _split_label(pattern, label)
        }
        for label in labels
    ]
    all_splits = set().union(*splits)
    grids: dict[tuple[int, ...], Grid] = {}
    # The halves of the longest label cannot be mistaken for parts of other names.
    longest = max(range(len(labels)), key=lambda index: (len(labels[index]), labels[index]))
    for (anchor_row, anchor_col), example in splits[longest].items():
        rows = {row for row, col in all_splits if col == anchor_col}
        cols = {col for row, col in all_splits if row == anchor_row}
        pairs = [
            pair for split in splits for (row, col), pair in split.items() if row in rows and col in cols
        ]
        note = (
            f"arranged the columns by label: {labels[longest]!r} is row {example[0]!r}, column {example[1]!r}"
        )
        if len(pairs) == len(labels) and (grid := _build_grid(pairs, f"{note}; labels are in natural order")):
            grids.setdefault(grid.columns.shape, grid)
    return list(grids.values())


def _find_french_grid(labels: list[str]) -> Grid | None:
    for pairs in _parse_french_labels(labels):
        corner = max(range(len(pairs)), key=lambda index: make_natural_sort_key(" ".join(pairs[index])))
        note = f"arranged the columns by label, with corners such as {labels[corner]!r} as "
        if grid := _build_grid(pairs, note + " ".join(pairs[corner])):
            return grid
    return None


def _parse_french_labels(labels: list[str]) -> list[list[LabelPair]]:
    """Parse Kenneth French's labels in every possible way: SMALL HiBM is ME1 BM5 in a 5 x 5 sort."""
    modes: tuple[list[tuple[str, int]], ...] = ([], [])  # (sort, rank), with rank 0 for the highest
    has_corner = False
    for label in labels:
        parts = [_FRENCH_TOKEN.fullmatch(part) for part in _SEPARATOR.split(label.upper())]
        for mode, part in itertools.zip_longest(modes, parts):
            if mode is None or part is None:
                return []
            corner = 1 if part["size"] == "SMALL" or part["end"] == "LO" else 0
            mode.append((part["sort"] or part["of"] or "ME", int(part["rank"] or corner)))
            has_corner |= not part["rank"]
    if not has_corner or any(len({sort for sort, _ in mode}) > 1 for mode in modes):
        return []

    def iter_label_variants(mode: list[tuple[str, int]]) -> Iterator[list[str]]:
        # The highest rank appears as a number unless it has only corners, as BM3 in a 2 x 3 sort.
        max_rank = max(rank for _, rank in mode)
        for highest in (max_rank, max_rank + 1):
            yield [f"{sort}{rank or highest}" for sort, rank in mode]

    rows, cols = map(iter_label_variants, modes)
    parses = [list(zip(row, col, strict=True)) for row, col in itertools.product(rows, cols)]
    return [pairs for pairs in parses if len(set(pairs)) == len(pairs)]
