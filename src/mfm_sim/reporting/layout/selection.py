"""Selection and grouping of a layout's samples, and arrangement of cells into rows and columns.

Samples are distinguished by their keys and are never pooled.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import pandas as pd

from mfm_sim.config.catalog import Settings
from mfm_sim.reporting.layout.labels import ORACLE_MARK, DisplayNames, is_method_key, is_number, to_token
from mfm_sim.reporting.layout.specs import Layout, TableLayout
from mfm_sim.reporting.render.latex_text import escape_latex
from mfm_sim.reporting.render.table import Cell, Span, Table
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.results.scenarios import MethodInScenario, SettingDifferences


class Keyed(Protocol):
    @property
    def keys(self) -> Settings: ...


class KeyedCell(NamedTuple):
    keys: Settings
    cell: Cell


_KeyedT = TypeVar("_KeyedT", bound=Keyed)


def get_key_tokens(item: Keyed, keys: Sequence[str]) -> tuple[str, ...]:
    """Return the item's values for `keys` as comparison tokens."""
    return tuple(to_token(item.keys.get(key)) for key in keys)


def list_allowed_values(requested: Any, available: Sequence[Any]) -> list[Any]:
    """Return the values that a filter allows. A flat list can be one value, for a key such as dgp.dims."""
    if not isinstance(requested, list):
        return [requested]
    is_flat = not any(isinstance(value, list) for value in requested)
    if is_flat and any(
        isinstance(value, list) and to_token(value) == to_token(requested) for value in available
    ):
        return [requested]
    return requested


def _rank_key_values(items: Sequence[Keyed], key: str, where: Settings) -> dict[str, int]:
    values = [item.keys.get(key) for item in items]
    if key == "value":
        values.sort()
    requested = list_allowed_values(where[key], values) if key in where else []
    return {value: index for index, value in enumerate(dict.fromkeys(map(to_token, [*requested, *values])))}


def group_by_keys(
    items: Sequence[_KeyedT], keys: Sequence[str], where: Settings
) -> dict[tuple[str, ...], list[_KeyedT]]:
    """Group `items` by `keys`, with the first key varying slowest.

    Groups follow the order of the values in the filter `where`, or otherwise the order of `items`.
    """
    orders = [_rank_key_values(items, key, where) for key in keys]
    groups: dict[tuple[str, ...], list[_KeyedT]] = {}
    for item in items:
        groups.setdefault(get_key_tokens(item, keys), []).append(item)
    ranks = {tokens: [order[value] for order, value in zip(orders, tokens, strict=True)] for tokens in groups}
    return {tokens: groups[tokens] for tokens in sorted(groups, key=ranks.__getitem__)}


def is_determined_by(items: Sequence[Keyed], determining_keys: Sequence[str], key: str) -> bool:
    """Return whether `key` is constant within each group of equal `determining_keys`."""
    return len(group_by_keys(items, [*determining_keys, key], {})) == len(
        group_by_keys(items, determining_keys, {})
    )


def _build_row_headers(
    first_entries: list[KeyedCell], layout: TableLayout
) -> tuple[list[list[Cell]], set[int]]:
    """Return the key cells at the left of each row, and the indices of the rows that start a group."""
    keys, group_depth = layout.rows, len(layout.rows)
    # Trailing numeric keys, such as p and q, are read together and form no groups.
    while (
        not layout.repeats
        and group_depth
        and all(is_number(first.keys.get(keys[group_depth - 1])) for first in first_entries)
    ):
        group_depth -= 1
    group_depth = min(group_depth, len(keys) - 1)
    row_headers, breaks = [], set()
    for index, first in enumerate(first_entries):
        row = [layout.names.format_value(key, first.keys.get(key)) for key in keys]
        for depth in range(group_depth if index else 0):
            is_same_group = get_key_tokens(first, keys[: depth + 1]) == get_key_tokens(
                first_entries[index - 1], keys[: depth + 1]
            )
            if is_same_group and not layout.repeats:
                row[depth] = Cell("")
            if depth == 0 and not is_same_group:
                breaks.add(index)
        row_headers.append(row)
    return row_headers, breaks


def _build_column_spans(first_entries: list[KeyedCell], keys: list[str], names: DisplayNames) -> list[Span]:
    """Return the column headings for the last of `keys`, each with its column span."""
    runs = (
        list(group)
        for _, group in itertools.groupby(first_entries, lambda first: get_key_tokens(first, keys))
    )
    return [Span(names.format_heading(keys[-1], run[0].keys.get(keys[-1])), len(run)) for run in runs]


def arrange_table(entries: Sequence[KeyedCell], layout: TableLayout, frame: pd.DataFrame) -> Table:
    """Build a table with each entry in the row and column given by its keys."""
    rows, columns, names = layout.rows, layout.columns, layout.names
    by_row, by_column = (group_by_keys(entries, keys, layout.where) for keys in (rows, columns))
    cells = {get_key_tokens(entry, rows + columns): entry.cell for entry in entries}
    row_headers, breaks = _build_row_headers([row[0] for row in by_row.values()], layout)
    body = [
        [*row_header, *(cells.get(row + column, Cell("")) for column in by_column)]
        for row_header, row in zip(row_headers, by_row, strict=True)
    ]
    first_entries = [column[0] for column in by_column.values()]
    levels = [columns[: depth + 1] for depth in range(len(columns))] or [["metric"]]
    *groups, last_level = (_build_column_spans(first_entries, level, names) for level in levels)
    header = [*map(names.format_key, rows), *(span.cell for span in last_level)]
    caption, notes = layout.caption or Cell(""), [note.text for note in layout.notes]
    table = Table(
        layout.name, caption.text, header, body, frame, len(rows), breaks, notes, groups, layout.title
    )
    tex = {paragraph.text: paragraph.tex for paragraph in [caption, *layout.notes] if paragraph.tex}
    return replace(table, tex=tex, is_bare=layout.bare)


EXTREME_SELECTORS = {"largest": max, "smallest": min}
_ORACLE_NOTE = f"{ORACLE_MARK} An oracle: it is given true loadings or factors, so it is not ranked."
_PLACEHOLDER = re.compile(r"\{([\w.]+)\}")


def matches_filter(keys: Settings, conditions: Settings) -> bool:
    return all(
        to_token(keys.get(key)) in map(to_token, list_allowed_values(requested, [keys.get(key)]))
        for key, requested in conditions.items()
    )


def filter_runs(runs: list[MethodInScenario], where: Settings) -> list[MethodInScenario]:
    """Return the runs that match `where`. A condition on a method's setting applies only to that method."""
    for key, requested in where.items():
        if isinstance(requested, str) and requested in EXTREME_SELECTORS:
            numbers = [run.settings[key] for run in runs if is_number(run.settings.get(key))]
            requested = EXTREME_SELECTORS[requested](numbers, default=None)
        runs = [
            run
            for run in runs
            if matches_filter(run.settings, {key: requested})
            or (is_method_key(key) and key not in run.settings)
        ]
    return runs


def select_samples(
    results: Results, layout: Layout, metrics: Sequence[str], assigned_keys: Sequence[str]
) -> list[MetricSample]:
    """Return the samples that `layout` selects, keyed by their settings, `method` and `metric`."""
    runs = filter_runs(results.scenarios.runs, layout.where)
    if layout.scenarios is not None:
        runs = [run for run in runs if run.scenario_index in layout.scenarios]
    if layout.methods:
        runs = [run for method in layout.methods for run in runs if method in run.aliases]
    samples, dependent_settings = {}, results.scenarios.scenario_dependent_params
    levels = layout.test_level if isinstance(layout.test_level, list) else [layout.test_level]
    for metric, level, run in itertools.product(metrics, levels, runs):
        if sample := results.get_sample((run.scenario_index, run.label, metric), layout.relative_to, level):
            settings = (run.linked_params or {}) | run.settings
            # If a method's settings are assigned keys, it is labelled by its name alone.
            use_name = any(is_method_key(key) and key in settings for key in assigned_keys)
            label = run.label if run.label in layout.methods else results.methods[run.label].shown_as
            keys = {
                "method": run.name if use_name else label,
                "metric": metric,
                "scenario": run.scenario_index,
            }
            keys |= {"test_level": sample.test_level} if level and sample.test_level else {}
            samples[sample.key, sample.test_level] = replace(
                sample, keys=dependent_settings[run.scenario_index] | settings | keys
            )
    return list(samples.values())


def _find_hidden_method_keys(
    results: Results, samples: Sequence[MetricSample], assigned_keys: Sequence[str]
) -> list[str]:
    """Return the settings that differ among samples displayed under the same method name.

    A setting that depends on the scenario, such as the contents of a variant, is omitted unless it was swept.
    """
    dependent_keys = {key for settings in results.scenarios.scenario_dependent_params for key in settings}
    requested_keys = assigned_keys
    assigned_keys = [*assigned_keys, *dependent_keys.difference(results.scenarios.swept_keys)]
    hidden_keys: dict[str, None] = {}
    for group in group_by_keys(samples, ["method"], {}).values():
        keys = dict.fromkeys(key for sample in group for key in sample.keys if is_method_key(key))
        if len({sample.key[1] for sample in group}) > 1:
            hidden_keys |= {
                key: None
                for key in keys
                if key not in assigned_keys and len(group_by_keys(group, [key], {})) > 1
            }
    # Linked settings with equal names and values, such as the k of two methods, are shown once.
    unique_keys = {
        (key.rpartition(".")[2], *(get_key_tokens(sample, [key]) for sample in samples)): key
        for key in [*reversed(hidden_keys), *requested_keys]
    }
    return [key for key in hidden_keys if key in unique_keys.values()]


def find_scenario_differences(results: Results, samples: Sequence[MetricSample]) -> SettingDifferences:
    return results.scenarios.compare_settings(dict.fromkeys(sample.key[0] for sample in samples))


def find_unassigned_keys(
    results: Results, samples: Sequence[MetricSample], assigned_keys: Sequence[str]
) -> list[str]:
    """Return the keys to add to `assigned_keys` so that every difference between the samples is shown."""
    added_keys = find_scenario_differences(results, samples).find_additional_keys(
        assigned_keys, results.scenarios.swept_keys
    )
    added_keys += _find_hidden_method_keys(results, samples, assigned_keys)
    return added_keys + _find_distinguishing_keys(samples, [*assigned_keys, *added_keys])


def _find_distinguishing_keys(samples: Sequence[MetricSample], assigned_keys: Sequence[str]) -> list[str]:
    """Return the keys to add to `assigned_keys` so that they identify each sample uniquely."""
    all_keys = dict.fromkeys(key for sample in samples for key in sample.keys)
    # Try these last: T often depends on the dimensions, and a scenario index is uninformative.
    candidates = sorted(all_keys, key=lambda key: (key == "scenario", key == "dgp.T"))
    sample_ids, added_keys = [get_key_tokens(sample, assigned_keys) for sample in samples], []
    for key in candidates:
        if len(set(sample_ids)) == len(samples):
            break
        refined = [
            sample_id + get_key_tokens(sample, [key])
            for sample_id, sample in zip(sample_ids, samples, strict=True)
        ]
        if len(set(refined)) > len(set(sample_ids)):
            sample_ids = refined
            added_keys.append(key)
    return added_keys


def format_replication_counts(samples: Sequence[MetricSample]) -> str:
    counts = [
        len(sample.values)
        + sample.undefined_count
        - sample.count_excluded_runs(sample.keys.get("statistic", ""))
        for sample in samples
    ]
    return " to ".join(map(str, sorted({min(counts), max(counts)})))


def collect_caveats(samples: Sequence[MetricSample]) -> list[str]:
    """Return the distinct warnings that a table or figure of `samples` must include."""
    caveats = list(dict.fromkeys(sample.caveat for sample in samples if sample.caveat))
    return [*caveats, _ORACLE_NOTE] if any(sample.is_oracle for sample in samples) else caveats


def describe_fixed_settings(
    layout: Layout, samples: Sequence[MetricSample], assigned_keys: Sequence[str], names: DisplayNames
) -> list[str]:
    """Describe the settings that the filter fixes, which the table or figure does not otherwise show."""
    fixed_keys = [
        key
        for key in [*layout.where, *(["test_level"] if "test_level" in samples[0].keys else [])]
        if key not in assigned_keys and len({get_key_tokens(sample, [key]) for sample in samples}) == 1
    ]
    return [names.format_heading(key, samples[0].keys.get(key)).text for key in fixed_keys]


def format_caption(
    caption: Cell | None,
    default_caption: str,
    samples: Sequence[MetricSample],
    extra_values: Mapping[str, str],
) -> Cell:
    """Return `caption`, with each {KEY} replaced by that key's values, or else `default_caption`."""

    def format_values(match: re.Match[str]) -> str | None:
        tokens = [to_token(sample.keys[match[1]]) for sample in samples if match[1] in sample.keys]
        return extra_values.get(match[1]) or ", ".join(dict.fromkeys(tokens)) or None

    def format_tex_values(match: re.Match[str]) -> str:
        # In TeX, braces directly after a command, a group, ^ or _ delimit an argument, as in \sqrt{n}.
        is_argument = re.search(r"(\\[A-Za-z]+\s*|[}\]^_])$", match.string[: match.start()])
        replacement = None if is_argument and "." not in match[1] else format_values(match)
        if replacement is None:
            return match[0]
        return f"{{{escape_latex(replacement)}}}" if is_argument else escape_latex(replacement)

    if caption is None or (caption.tex and not caption.text):
        text = default_caption
    else:
        text = _PLACEHOLDER.sub(lambda match: format_values(match) or match[0], caption.text)
    return Cell(text, _PLACEHOLDER.sub(format_tex_values, caption.tex) if caption and caption.tex else None)
