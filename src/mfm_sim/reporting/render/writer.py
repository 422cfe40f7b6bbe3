"""Writing a report to a directory without overwriting files that mfm-sim did not create."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from mfm_sim._text import print_notice
from mfm_sim._utils import (
    hash_file,
    rename_to_unused_path,
    replace_atomically,
    report_write_errors,
    write_file,
)
from mfm_sim.exceptions import InputError
from mfm_sim.reporting.render.figure import Plot
from mfm_sim.reporting.render.html import Report, to_html
from mfm_sim.reporting.render.latex import to_latex
from mfm_sim.reporting.render.table import Table, to_csv, to_markdown

_ItemT = TypeVar("_ItemT", Table, Plot)
_PROVENANCE_FILE = "provenance.json"
_MAX_STEM_BYTES = 200  # keeps the name of a temporary file below the common limit of 255


def _reserve_file_stem(name: str, used_stems: set[str]) -> str:
    """Return a safe file stem that is not in `used_stems`, ignoring case, and add it to them."""
    safe_name = re.sub(r"[^\w-]", "_", name).encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    stems = itertools.chain([safe_name], (f"{safe_name}_{suffix}" for suffix in itertools.count(2)))
    stem = next(stem for stem in stems if stem.casefold() not in used_stems)
    used_stems.add(stem.casefold())
    return stem


def collect_items_by_stem(report: Report, item_type: type[_ItemT]) -> dict[str, _ItemT]:
    """Return the report's tables or figures that get their own files, by file stem."""
    items, used_stems = (item for section in report.sections for item in section.items), set[str]()
    return {
        _reserve_file_stem(item.name, used_stems): item
        for item in items
        if isinstance(item, item_type) and item.name
    }


def render_table_files(report: Report) -> Iterator[tuple[str, str]]:
    for stem, table in collect_items_by_stem(report, Table).items():
        yield f"tables/{stem}.tex", to_latex(replace(table, name=stem))
        yield f"tables/{stem}.md", to_markdown(table)
        yield f"tables/{stem}.csv", to_csv(table.frame)


def _render_report_files(report: Report) -> Iterator[tuple[str, Iterable[str | bytes]]]:
    images, plots = {}, collect_items_by_stem(report, Plot)
    for name, chunks in report.csv_files.items():
        yield name, (to_csv(chunk, header=index == 0) for index, chunk in enumerate(chunks))
    yield from ((name, [text]) for name, text in render_table_files(report))
    for stem, plot in plots.items():
        files = replace(plot, name=stem).render()
        images[plot.name] = files["png"]
        yield from ((f"figures/{stem}.{suffix}", [content]) for suffix, content in files.items())
    yield "report.html", [to_html(report, images)]


def _read_recorded_hashes(output_directory: Path) -> dict[str, set[str]]:
    """Return the files of the previous report, each with the hashes that mfm-sim may have written."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = read_provenance(output_directory)
        if "mfm-sim" in record["packages"]:
            hashes, replaced = record.get("sha256", {}), record.get("being_replaced", {})
            return {
                name: {hashes.get(name), *replaced.get(name, ())} - {None}
                for name in [*record["files"], *replaced, _PROVENANCE_FILE]
                if (output_directory / name).resolve().is_relative_to(output_directory.resolve())
            }
    return {}


def read_provenance(output_directory: Path) -> dict[str, Any]:
    """Return the provenance of the previous report in `output_directory`."""
    return json.loads((output_directory / _PROVENANCE_FILE).read_text(encoding="utf-8"))


def check_no_foreign_files(output_directory: Path, names: Iterable[str]) -> None:
    recorded = _read_recorded_hashes(output_directory)
    unrecorded = [name for name in [*names, _PROVENANCE_FILE] if name not in recorded]
    if foreign_names := [name for name in unrecorded if (output_directory / name).exists()]:
        raise InputError(
            f"the report would overwrite {', '.join(foreign_names)} in {output_directory}, "
            "which mfm-sim has no record of writing; move those files, or choose another out"
        )


def _back_up_edited_file(path: Path) -> None:
    backup_path = rename_to_unused_path(path, "edited")
    print_notice(f"{path} was edited since mfm-sim wrote it, so it is kept as {backup_path.name}.")


def write_report(report: Report, output_directory: Path) -> None:
    """Replace the report in `output_directory` as a whole, after all new files are written."""
    with contextlib.ExitStack() as staged:
        hashes = {}
        for name, chunks in _render_report_files(report):
            temp_path = staged.enter_context(replace_atomically(output_directory / name))
            with temp_path.open("wb") as file:
                file.writelines(chunk.encode() if isinstance(chunk, str) else chunk for chunk in chunks)
            hashes[name] = hash_file(temp_path)
        recorded = _read_recorded_hashes(output_directory)
        current = {
            name: hash_file(output_directory / name)
            for name in recorded | hashes
            if (output_directory / name).is_file()
        }
        changed = [
            name
            for name in recorded | hashes
            if current.get(name) != hashes.get(name) and name != _PROVENANCE_FILE
        ]
        check_no_foreign_files(output_directory, changed)
        record = report.provenance | {"files": list(hashes), "sha256": hashes}
        # Record the old hashes first, so that a locked file is still recognised as generated.
        replaced_hashes = {name: sorted(recorded[name]) for name in current.keys() & changed}
        write_file(
            output_directory / _PROVENANCE_FILE,
            json.dumps(record | {"being_replaced": replaced_hashes}, indent=2) + "\n",
        )
        for name, generated_hashes in replaced_hashes.items():
            with report_write_errors(output_directory / name):
                if current[name] not in generated_hashes:
                    _back_up_edited_file(output_directory / name)
                elif name not in hashes:
                    (output_directory / name).unlink()
    write_file(output_directory / _PROVENANCE_FILE, json.dumps(record, indent=2) + "\n")
