"""Reporting an ambiguous table: the roles of its columns, and commands that were tested on it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mfm_sim.data.read_options import ReadOptions
from mfm_sim.data.series import MatrixSeries
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.io.table import Column, Table

OptionOverrides = dict[str, Any]

_MAX_LISTED_COLUMNS = 8
_MAX_ATTEMPTS = 8
_LARGE_CELL_COUNT = 2_000_000  # above this, one attempt takes about a second


class AmbiguousSchemaError(MultilineError):
    """`choices` may resolve the ambiguity, most likely first. `roles` are the inferred column roles."""

    def __init__(
        self, reason: str, choices: Iterable[OptionOverrides] = (), roles: Mapping[Column, str] | None = None
    ) -> None:
        super().__init__(reason)
        self.choices, self.roles = list(choices), roles


class NoPanelError(AmbiguousSchemaError):
    """The table has no times or no values, so it may contain a file's notes instead of its data."""


def format_truncated_list(items: Sequence[object], max_items: int = 8) -> str:
    text = ", ".join(map(str, items[:max_items]))
    return f"{text} and {len(items) - max_items:,} more" if len(items) > max_items else text


def add_suggestions(
    error: AmbiguousSchemaError,
    table: Table,
    options: ReadOptions,
    read: Callable[[ReadOptions], MatrixSeries],
) -> AmbiguousSchemaError:
    lines = [str(error)]
    if error.roles is not None:
        lines += ["", *_format_column_roles(table, error.roles)]
    attempts = itertools.islice(_try_overrides(error.choices, options, read), _MAX_ATTEMPTS)
    max_suggestions = 2 if len(table.line_indices) * len(table.columns) > _LARGE_CELL_COUNT else 3
    commands: dict[tuple[object, ...], list[str]] = {}
    failures = []
    for attempt, outcome in attempts:
        if isinstance(outcome, MatrixSeries):
            key = (outcome.times, *sorted([outcome.row_labels, outcome.col_labels]), tuple(attempt.where))
            entry = [f"  {attempt.format_read_command()}", f"    gives {_describe_series(outcome)}"]
            commands.setdefault((*key, *attempt.value), entry)
        elif outcome:
            failures.append(outcome)
        if len(commands) == max_suggestions:
            break
    if commands:
        lines += ["", "Tried on this table, most likely first:", *itertools.chain(*commands.values())]
    elif failures:
        lines += ["", f"The most likely interpretation raises another error: {failures[0]}"]
    return type(error)("\n".join(lines))


def _try_overrides(
    choices: list[OptionOverrides],
    options: ReadOptions,
    read: Callable[[ReadOptions], MatrixSeries],
    depth: int = 2,
) -> Iterator[tuple[ReadOptions, MatrixSeries | str]]:
    """Yield the options of each choice with the resulting series or error message.

    If a choice is still ambiguous, try the first choice of the new error, up to `depth` times.
    """
    for choice in choices:
        candidate = replace(options, **choice)
        try:
            yield candidate, read(candidate)
        except AmbiguousSchemaError as ambiguity:
            yield candidate, "" if ambiguity.choices and depth else str(ambiguity)
            if depth:
                yield from _try_overrides(ambiguity.choices[:1], candidate, read, depth - 1)
        except InputError as error:
            yield candidate, str(error)


def _describe_series(series: MatrixSeries) -> str:
    n_times, p, q = series.shape
    rows, cols = (
        format_truncated_list(list(map(_truncate_text, axis)), 3)
        for axis in (series.row_labels, series.col_labels)
    )
    return (
        f"{n_times} x {p} x {q} with {series.n_missing:,} missing: {series.times[0]} to {series.times[-1]}; "
        f"rows {rows}; columns {cols}"
    )


def _format_column_roles(table: Table, roles: Mapping[Column, str]) -> list[str]:
    """Format one line per column, abbreviating a long run of columns with the same role."""
    # Filtering and joining create new Column objects, so columns are matched by position.
    by_label = {(column.position, column.label): role for column, role in roles.items()}
    by_position = {column.position: role for column, role in roles.items()}

    def get_role(column: Column) -> str:
        return by_label.get((column.position, column.label)) or by_position.get(column.position, "-")

    lines = [("column", "role", "holds")]
    for role, group in itertools.groupby(table.columns, get_role):
        run = list(group)
        listed_columns = run if len(run) <= _MAX_LISTED_COLUMNS else run[:3]
        lines += [
            (column.label[:40] or f"{column.position + 1} (no label)", role, _preview_cells(column))
            for column in listed_columns
        ]
        if len(listed_columns) < len(run):
            lines.append((f"and {len(run) - len(listed_columns):,} more", role, ""))
    name_width, role_width = (max(len(line[part]) for line in lines) for part in (0, 1))
    return [f"  {name:<{name_width}}  {role:<{role_width}}  {cells}".rstrip() for name, role, cells in lines]


def _preview_cells(column: Column) -> str:
    cells = [cell or "(blank)" for cell in column.format_cells(column.cells[column.first_indices[:3]])]
    preview = ", ".join(map(_truncate_text, cells))
    return f"{preview}, ... ({column.n_levels:,} distinct)" if column.n_levels > 3 else preview


def _truncate_text(text: str) -> str:
    return text if len(text) <= 30 else f"{text[:27]}..."
