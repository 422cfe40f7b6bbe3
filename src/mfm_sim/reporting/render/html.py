"""A report, with its summary, sections and files, and its HTML page."""

import base64
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from mfm_sim._text import format_list
from mfm_sim.reporting.render.figure import FigureFiles, Plot
from mfm_sim.reporting.render.table import Table

_MAX_SUMMARY_LINES = 3
_MAX_NOTE_LENGTH = 116  # characters in `Note.line`


@dataclass(frozen=True)
class Disclosure:
    """A collapsible element that contains preformatted text."""

    summary: str
    body: str


@dataclass(frozen=True)
class CustomFigure(Plot):
    """A figure that a user-defined function has already rendered to files."""

    draw: Callable[..., None] = lambda _: None
    files: FigureFiles = field(default_factory=dict)
    checksum: str = ""  # a hash of the files and of all their inputs

    def render(self) -> FigureFiles:
        return self.files


SectionItem = str | Table | Plot | Disclosure


class Note(NamedTuple):
    """A message that is shown after the report's summary."""

    line: str  # short enough for one line of a terminal
    detail: str = ""  # Only the page shows this.
    full_text: str = ""  # replaces `line` on the page if `line` omits names


def make_note_with_names(template: str, names: Iterable[str], detail: str = "") -> Note:
    """Build a note from `template`, replacing {names} by `names` and {was} by "was" or "were".

    The note's line holds as many names as fit, and the page shows them all.
    """
    names = list(dict.fromkeys(names))
    template = template.replace("{was}", "was" if len(names) == 1 else "were")
    lines = [
        template.replace("{names}", format_list(names, max_items))
        for max_items in range(max(len(names), 2), 1, -1)
    ]
    return Note(next((line for line in lines if len(line) <= _MAX_NOTE_LENGTH), lines[-1]), detail, lines[0])


@dataclass
class Section:
    title: str
    items: list[SectionItem]


@dataclass
class Report:
    title: str
    subtitle: str
    provenance: dict[str, Any]
    summary: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    """The effect of each edit since an earlier study."""
    alerts: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    terminal_tables: list[Table] = field(default_factory=list)
    """The tables that the terminal shows."""
    csv_files: dict[str, Iterable[pd.DataFrame]] = field(default_factory=dict)
    """The CSV files by name. Each comes in pieces, so that a large one is never whole in memory."""

    def set_summary(self, conclusions: Sequence[str], notes: Sequence[Note]) -> None:
        """Make the first three `conclusions` the summary, and put any others before `notes`."""
        self.summary = list(conclusions[:_MAX_SUMMARY_LINES])
        self.notes = [*map(Note, conclusions[_MAX_SUMMARY_LINES:]), *notes]


def to_html(report: Report, images: dict[str, bytes]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mfm_sim.reporting.render", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        report=report,
        sections=[section for section in report.sections if section.items],
        images={name: base64.b64encode(png).decode() for name, png in images.items()},
        kind=lambda item: type(item).__name__,
        provenance=json.dumps(report.provenance, indent=2),
    )
