"""Present the changes since an earlier study: a message and a table for each changed method."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from mfm_sim._text import format_list, pluralize
from mfm_sim.metrics.registry import UNRANKED
from mfm_sim.plugins.references import split_target
from mfm_sim.reporting.leaderboard import format_comparison_columns
from mfm_sim.reporting.render.html import Section
from mfm_sim.reporting.render.table import (
    UNRELIABLE_MARK,
    Table,
    build_table_from_columns,
    make_number_formatter,
)
from mfm_sim.results.changes import Changes, MethodChange
from mfm_sim.results.results import Results
from mfm_sim.storage.manifest import Manifest

_MAX_LISTED_NAMES = 4


def _describe_effect(change: MethodChange) -> str:
    metric, (difference, statistic, _), rows = change.metric, change.overall, change.rows
    if metric.name not in change.changed_metrics:
        changed_names = format_list(change.changed_metrics, _MAX_LISTED_NAMES)
        return f"{metric.name} is unchanged; changes.csv has the effect on {changed_names}"
    parts = []
    if difference.n:
        format_value = make_number_formatter([difference.value], metric.digits, metric.resolution)
        text = f"{metric.name} {'+' * (difference.value > 0)}{format_value(difference.value)}"
        if np.isfinite([difference.low, difference.high]).all():
            text += f" [{format_value(difference.low)}, {format_value(difference.high)}]"
        parts.append(text + " at the median" * (statistic == "median"))
    if metric.best != UNRANKED:
        wins, ties, losses = (int((rows["outcome"] == outcome).sum()) for outcome in ("win", "tie", "loss"))
        parts.append(
            f"better in {wins}, tied in {ties} and worse in {losses} of {pluralize(len(rows), 'scenario')}"
        )
    failure_count, previous_failure_count = rows["failures"].sum(), rows["previous_failures"].sum()
    if failure_count != previous_failure_count:
        parts.append(f"{pluralize(failure_count, 'run')} without a value, against {previous_failure_count:,}")
    return "; ".join(parts) or f"{metric.name} changed"


def describe_changes(changes: Changes) -> list[str]:
    """Return a message for each changed method. Methods with the same message share one."""
    messages, study = [], f"study {changes.previous_number}"
    for change in changes.methods:
        if not change.changed_metrics and change.label != change.previous_label:
            messages.append(f"{change.label} has the same numbers as {change.previous_label} in {study}.")
        elif change.changed_metrics:
            reference = (
                study if change.label == change.previous_label else f"{change.previous_label} in {study}"
            )
            exclusion = (
                f" In the other scenarios, {change.excluded_reason}." if change.excluded_reason else ""
            )
            messages.append(f"{change.label} against {reference}: {_describe_effect(change)}.{exclusion}")
    edited = [change for change in changes.methods if change.label == change.previous_label]
    if unchanged := [change.label for change in edited if not change.changed_metrics]:
        messages.append(
            f"{format_list(unchanged, _MAX_LISTED_NAMES)} against {study}: the edit changes no number."
        )
    names_by_reason = defaultdict(list)
    for name, reason in changes.uncompared.items():
        names_by_reason[reason].append(name)
    return messages + [
        f"There is no comparison with {study} for {format_list(names, _MAX_LISTED_NAMES)}, since {reason}."
        for reason, names in names_by_reason.items()
    ]


def describe_rerun(last: Manifest, current: Manifest) -> list[str]:
    """Return a message if a study that needed no computation has edited files, such as a new comment."""
    figure_files = {split_target(figure.target)[0] for figure in current.drawings}
    edited = [
        PurePath(path).name
        for path, digest in current.files.items()
        if last.files.get(path, digest) != digest and path not in figure_files
    ]
    return [f"The edit of {format_list(edited, _MAX_LISTED_NAMES)} changes no number."] if edited else []


def _build_change_tables(results: Results, changes: Changes) -> Iterator[Table]:
    names = results.scenarios.format_names()
    for change in changes.methods:
        if change.metric.name not in change.changed_metrics:
            continue
        rows = change.rows
        columns = {"scenario": [names[index] for index in rows["scenario"]]}
        caption = f"{change.label} against study {changes.previous_number}: mean {change.metric.name}."
        if (rows["statistic"] == "median").any():
            caption += f" {UNRELIABLE_MARK} The median difference, where a mean cannot be trusted."
        comparison_columns = format_comparison_columns(change.metric, rows, "previous_mean", "previous mean")
        # The table has no files of its own, since it describes the directory's history and not the study.
        yield build_table_from_columns("", caption, rows, columns | comparison_columns)


def build_changes_section(results: Results, changes: Changes) -> Section:
    note = (
        "Both versions saw the same data. The intervals are widened so that all of a method's hold together "
        "at 95%. changes.csv has every metric."
    )
    tables = list(_build_change_tables(results, changes))
    return Section("Changes", [*tables, note] if tables else [])
