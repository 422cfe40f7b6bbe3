"""Terminal output: the progress bar, tables and the summary of a report."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import rich.box
import rich.progress
import rich.table
from rich.console import Console
from rich.text import Text

from mfm_sim._text import pluralize
from mfm_sim.planning.resources import DRIVER_BYTES, compute_worker_count
from mfm_sim.planning.study import Study
from mfm_sim.reporting.render.html import Report
from mfm_sim.reporting.render.table import Cell, Table, make_cells
from mfm_sim.runner.runner import ProgressCallback

_MAX_ROWS = 60
_MAX_NOTE_LENGTH = 120


def format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextlib.contextmanager
def open_progress_bar() -> Iterator[ProgressCallback]:
    columns = (
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(20),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
        rich.progress.TextColumn("left"),
        rich.progress.TextColumn(
            "{task.fields[message]}", "yellow", markup=False, table_column=rich.table.Column(overflow="fold")
        ),
    )
    bar = rich.progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        speed_estimate_period=600,
        refresh_per_second=4,
    )
    task = bar.add_task("Simulating", total=None, message="")

    def update_progress(completed: float, total: float, message: str) -> None:
        bar.update(
            task,
            completed=completed,
            total=total,
            description="Simulating" if completed < total else "Rendering",
            message=message,
        )

    def start_debugger() -> None:
        """Stop the progress bar, which would overwrite the prompt, and start the debugger."""
        import pdb

        bar.stop()
        pdb.Pdb().set_trace(sys._getframe(1))

    with contextlib.ExitStack() as stack:
        if sys.stderr.isatty():
            stack.enter_context(bar)
            if "PYTHONBREAKPOINT" not in os.environ:
                stack.callback(setattr, sys, "breakpointhook", sys.breakpointhook)
                sys.breakpointhook = start_debugger
        yield update_progress


def _style_cell(cell: Cell) -> Text:
    if cell.tone == "bad":
        return Text(cell.text, "red")
    return Text(cell.text, "bold" if cell.bold else "")


def _format_heading(table: Table, column: int, is_first: bool) -> str:
    """Return a column's heading. A group is labelled above its first column in each block."""
    previous_spans = [] if is_first else table.get_group_headings(column - 1)
    lines = [
        "" if any(span is other for other in previous_spans) else span.cell.text
        for span in table.get_group_headings(column)
    ]
    return "\n".join([*lines, table.header[column].text])


def print_table(table: Table, max_rows: int | None = _MAX_ROWS) -> None:
    """Print a table. Columns that do not fit the terminal continue in another block."""
    rows, key_columns = table.rows[:max_rows], list(range(table.key_columns))
    widths = [max(len(cell.text) for cell in column) + 2 for column in zip(table.header, *rows, strict=True)]
    for index in range(len(key_columns), len(widths)):
        widths[index] = max(
            [widths[index], *(len(span.cell.text) + 2 for span in table.get_group_headings(index))]
        )
    available_width = Console().width if sys.stdout.isatty() else 160
    blocks: list[list[int]] = [[]]
    for index in range(len(key_columns), len(widths)):
        if (
            blocks[-1]
            and sum(widths[column_index] for column_index in [*key_columns, *blocks[-1], index])
            > available_width
        ):
            blocks.append([])
        blocks[-1].append(index)
    print(f"\n{table.caption}")
    for block in blocks:
        rich_table = rich.table.Table(
            box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
        )
        for index in key_columns + block:
            heading = Text(_format_heading(table, index, is_first=index in block[:1]))
            rich_table.add_column(heading, justify="left" if index in key_columns else "right", no_wrap=True)
        for row in rows:
            rich_table.add_row(*(_style_cell(row[index]) for index in key_columns + block))
        Console(width=sum(widths) + 10).print(rich_table)
    if len(rows) < len(table.rows):
        print(f"... and {len(table.rows) - len(rows):,} more rows in the report")


def print_findings(report: Report) -> None:
    print(report.subtitle)
    for table in report.terminal_tables:
        print_table(table)
    notes = [f"- {note.line}" for note in report.notes]
    notes = [
        note if len(note) <= _MAX_NOTE_LENGTH else f"{note[: _MAX_NOTE_LENGTH - 3]}..." for note in notes
    ]
    print("", *report.summary, *report.changes, *notes, sep="\n", flush=True)
    for line in report.alerts:
        print(line, file=sys.stderr)


def print_report_path(output_directory: Path, prefix: str = "") -> None:
    print(f"{prefix} Report: {output_directory / 'report.html'}".strip())


def print_report(report: Report, output_directory: Path) -> None:
    print_findings(report)
    print_report_path(output_directory)


def print_costs(study: Study, costs: pd.DataFrame) -> None:
    n_workers = 1 if study.config.backend.get("address") else compute_worker_count(study)
    rows = [
        make_cells(*row[:-2], format_duration(row[-2]), f"{row[-1]:,.0f} MB")
        for row in costs.itertuples(index=False)
    ]
    header = make_cells(*costs.columns[:-2], "time", "memory")
    print_table(
        Table("", "Dry run: nothing is stored or written.", header, rows, costs, len(header) - 4), None
    )
    labels = dict.fromkeys(
        method.label for scenario_plan in study.scenario_plans for method in scenario_plan.methods
    )
    print(f"\nMethods: {', '.join(labels)}")
    print(
        f"{costs['stored'].sum():,} of {costs['runs'].sum():,} method runs are stored in "
        f"{study.output_directory}."
    )
    print(
        f"The rest takes about {format_duration(costs['seconds'].sum() / n_workers)} on "
        f"{pluralize(n_workers, 'worker')}, with up to {costs['megabytes'].max():,.0f} MB of memory each."
    )
    if study.shard:
        megabytes = n_workers * costs["megabytes"].max() + DRIVER_BYTES / 1e6
        print(
            f"Part {study.shard.number}/{study.shard.total} takes about "
            f"{format_duration(costs['seconds'].sum())} on "
            f"one core. Its job needs about {megabytes:,.0f} MB with {pluralize(n_workers, 'worker')}."
        )
    if study.target:
        print(f"That is the first round; target_se may raise it to {study.target.limit:,} replications.")
