"""Stacking the sheets of a workbook, or the files of a zip archive, that have the same columns."""

import contextlib
from collections.abc import Callable

from mfm_sim.data.dates import infer_time_unit
from mfm_sim.data.labels import normalize_label
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError
from mfm_sim.io.dispatch import FileItem, prefix_errors_with
from mfm_sim.io.table import Table, concatenate_tables

ItemReader = Callable[[FileItem], MatrixSeries]


def _load_tables(items: dict[str, FileItem]) -> dict[str, Table]:
    tables = {}
    for name, item in items.items():
        with contextlib.suppress(InputError):
            if table := item.load_table():
                tables[name] = table
    return tables


def _have_same_header(table: Table, other: Table) -> bool:
    return table.labels == other.labels


def _have_similar_header(table: Table, other: Table) -> bool:
    """Return whether the columns can be matched by label, and over half of each table's have a match."""
    labels, other_labels = set(map(normalize_label, table.labels)), set(map(normalize_label, other.labels))
    if len(labels) < len(table.labels) or len(other_labels) < len(other.labels):
        return _have_same_header(table, other)
    return 2 * len(labels & other_labels) > max(len(labels), len(other_labels))


def _find_largest_group(
    tables: dict[str, Table], matches: Callable[[Table, Table], bool]
) -> dict[str, Table]:
    references = {tuple(table.labels): table for table in tables.values()}.values()
    groups = (
        {name: table for name, table in tables.items() if matches(reference, table)}
        for reference in references
    )
    return max(groups, key=len, default={})


def _are_alternative_versions(first: FileItem, second: FileItem, read: ItemReader) -> bool:
    """Return whether two tables are alternatives: the same panel twice, or at two frequencies."""
    try:
        series, other = read(first), read(second)
    except InputError:
        return False
    if infer_time_unit(series.times[0]) != infer_time_unit(other.times[0]):
        return True
    axes = ("times", "row_labels", "col_labels")
    overlap = all(set(getattr(series, axis)) & set(getattr(other, axis)) for axis in axes)
    return overlap and min(series.shape[1:]) > 1


def stack_items(items: list[FileItem], read: ItemReader) -> FileItem | None:
    """Stack the first table of each file or visible sheet, or return None if no two make one panel."""
    is_zip = len({item.member for item in items}) > 1
    kind = "file" if is_zip else "sheet"
    by_name: dict[str, FileItem] = {}
    for item in items:
        if not item.is_hidden:
            by_name.setdefault(item.member if is_zip else item.sheet or "", item)
    if len(by_name) < 2:
        return None
    tables = _find_largest_group(_load_tables(by_name), _have_same_header if is_zip else _have_similar_header)
    members = [by_name[name] for name in tables]
    if len(members) < 2 or _are_alternative_versions(members[0], members[1], read):
        return None
    notes = [note for item in members for note in item.notes]
    notes.append(f"joined {len(tables)} {kind}s that have the same header (--table picks one)")
    for name, item in by_name.items():
        if name not in tables:
            with prefix_errors_with(name):  # A damaged table is an error, and is not silently omitted.
                item.load_table()
            notes.append(f"left out {name}, which has another header")
    return FileItem("", "", concatenate_tables(tables, kind), notes)
