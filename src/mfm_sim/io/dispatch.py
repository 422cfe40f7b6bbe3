"""Listing the tables and arrays in a file, and selecting among them with --table."""

import contextlib
import csv
import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mfm_sim.data.labels import normalize_label
from mfm_sim.data.read_options import ReadOptions
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.io.binary import convert_frame_to_table, find_arrays, read_parquet_frames, read_stata_frames
from mfm_sim.io.files import detect_format
from mfm_sim.io.rdata import read_r_objects
from mfm_sim.io.table import Table
from mfm_sim.io.table_detection import TableBlock, find_table_blocks
from mfm_sim.io.text import read_calamine_sheets, read_text_sheet, read_xlsx_sheets
from mfm_sim.io.tokenizer import tokenize_block

_OBJECT_READERS = {"stata": read_stata_frames, "parquet": read_parquet_frames, "r": read_r_objects}
_SHEET_READERS = {"xlsx": read_xlsx_sheets, "xls": read_calamine_sheets}


@dataclasses.dataclass
class FileItem:
    """One table or array of a file."""

    member: str
    name: str
    content: Any  # a Block, a Table, a StoredArray, or an object of pandas, NumPy or xarray
    notes: list[str] = dataclasses.field(default_factory=list)
    sheet: str | None = None
    is_hidden: bool = False

    def load_table(self) -> Table | None:
        """Return the item as a table, or None if it is an array.

        The table replaces the text, to save memory.
        """
        if isinstance(self.content, TableBlock):
            self.content = tokenize_block(self.content, self.notes)
        elif isinstance(self.content, pd.DataFrame | pd.Series):
            self.content = convert_frame_to_table(pd.DataFrame(self.content))
        return self.content if isinstance(self.content, Table) else None


@contextlib.contextmanager
def prefix_errors_with(source: str) -> Iterator[None]:
    """Prefix with `source` any error about the file's content that the block raises."""
    try:
        yield
    except MultilineError as error:
        raise type(error)(f"{source}: {error}") from None
    except InputError as error:
        raise type(error)(" ".join(f"{source}: {error}".splitlines())) from error.__cause__
    except csv.Error as error:
        raise InputError(f"{source}: this is not a table ({error}); save it again as CSV") from error
    except MemoryError:
        raise InputError(f"{source}: too large for the free memory; keep only the part you need") from None


def find_file_items(member: str, content: bytes, options: ReadOptions) -> list[FileItem]:
    with prefix_errors_with(member) if member else contextlib.nullcontext():
        kind = detect_format(content)
        if kind in _OBJECT_READERS:
            return [FileItem(member, name, stored) for name, stored in _OBJECT_READERS[kind](content).items()]
        if kind not in ("text", "zip", *_SHEET_READERS):
            return [FileItem(member, array.name, array) for array in find_arrays(content, kind)]
        notes: list[str] = []
        if kind in _SHEET_READERS:
            sheets = _SHEET_READERS[kind](content, options)
        else:
            sheets = [read_text_sheet(content, options, notes)]
        return [
            FileItem(member, block.name, block, [*notes], sheet.name or "", sheet.is_hidden)
            for sheet in sheets
            for block in find_table_blocks(sheet)
        ]


def _get_item_names(items: list[FileItem]) -> list[str]:
    if len({item.member for item in items}) > 1:
        return [": ".join(filter(None, [item.member, item.name])) for item in items]
    return [item.name for item in items]


def format_table_choices(items: list[FileItem], indices: list[int]) -> str:
    names = _get_item_names(items)
    choices = "; ".join(f"{n + 1} ({shorten_name(names[n], 80) or 'unnamed'})" for n in indices[:20])
    return f"pass --table with one of: {choices}"


def select_file_items(items: list[FileItem], table: int | str | None) -> list[int]:
    """Return the indices of the tables and arrays that the reader tries, in order."""
    all_indices = list(range(len(items)))
    names = _get_item_names(items)
    if table is None:
        if items[0].sheet is not None:  # the first table of each sheet, since a sheet may have only notes
            return sorted({(items[n].member, items[n].sheet): n for n in reversed(all_indices)}.values())
        # Unlike the tables of a sheet, arrays have no meaningful order.
        matches = [n for n in all_indices if len(getattr(items[n].content, "shape", ())) == 3] or all_indices
        message = "it holds several arrays or tables"
    elif str(table).isdecimal() and str(table) in (str(n + 1) for n in all_indices):
        return [int(table) - 1]
    else:
        requested = normalize_label(str(table))
        matches = [
            n for n in all_indices if requested in (normalize_label(names[n]), normalize_label(items[n].name))
        ]
        if not matches and not (requested.isdecimal() and len(requested) < 4):
            matches = [
                n for n in all_indices if requested in normalize_label(f"{items[n].member}: {items[n].name}")
            ]
        message = f"several tables match {table!r}" if matches else f"it has no table {table!r}"
    if len(matches) == 1:
        return matches
    raise InputError(f"{message}; {format_table_choices(items, matches or all_indices)}")


def shorten_name(name: str, width: int) -> str:
    return textwrap.shorten(name, width, placeholder="...")
