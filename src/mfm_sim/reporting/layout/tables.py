"""Construction of a table from its layout. A sample's key `statistic` gives the kind of its cell."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfm_sim.config.catalog import Settings
from mfm_sim.exceptions import InputError
from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import LOWEST, SECONDS, UNRANKED, Metric, Optimum
from mfm_sim.metrics.statistics import Statistic
from mfm_sim.reporting.layout.labels import DisplayNames, is_method_key, to_token
from mfm_sim.reporting.layout.selection import (
    KeyedCell,
    arrange_table,
    collect_caveats,
    describe_fixed_settings,
    find_unassigned_keys,
    format_caption,
    format_replication_counts,
    group_by_keys,
    is_determined_by,
    matches_filter,
    select_samples,
)
from mfm_sim.reporting.layout.specs import TableLayout
from mfm_sim.reporting.published.comparison import PublishedByCell
from mfm_sim.reporting.published.significance import DIFFERS
from mfm_sim.reporting.render.table import (
    UNRELIABLE_MARK,
    Cell,
    Table,
    format_missing_counts,
    format_number,
    format_plain,
    make_number_formatter,
)
from mfm_sim.results.ranking import subtract_with_tolerance
from mfm_sim.results.results import Results
from mfm_sim.results.samples import RATIO_OF_MEANS, MetricSample

_STATISTICS_BY_CELL_KIND = {
    "mean_sd": ["mean", "sd"],
    "mean_se": ["mean"],
    "quartiles": ["median", "q25", "q75"],
}


def list_cell_statistics(kind: str) -> list[str]:
    """Return the statistics that a cell of `kind` shows, primary statistic first."""
    return _STATISTICS_BY_CELL_KIND.get(kind, [kind])


def has_no_mean(layout: TableLayout, sample: MetricSample) -> bool:
    is_mean = "mean" in sample.keys["statistic"]
    return is_mean and any(matches_filter(sample.keys, conditions) for conditions in layout.no_mean)


def compute_primary_statistic(layout: TableLayout, sample: MetricSample) -> Statistic:
    """Return the first statistic in the sample's cell, which determines the best method."""
    kind = sample.keys["statistic"]
    if kind == "frequencies":
        return statistics.estimate_proportion(sample.values == sample.keys["value"])
    return sample.get_statistic("median" if has_no_mean(layout, sample) else list_cell_statistics(kind)[0])


def resolve_digits(layout: TableLayout, metric: Metric) -> int:
    if layout.digits is not None:
        return layout.digits
    return 2 if "frequencies" in layout.cell else metric.digits


NumberFormatter = Callable[[float], str]


def make_column_formatter(layout: TableLayout, samples: list[MetricSample]) -> NumberFormatter:
    """Return one formatter for all `samples`. If `digits` is set, only values from 1e5 get an exponent."""
    if (digits := layout.digits) is not None:
        return lambda value: (
            f"{value * layout.scale:z.{digits}f}"
            if abs(value * layout.scale) < 1e5
            else format_number(value * layout.scale)
        )
    values = [compute_primary_statistic(layout, sample).value * layout.scale for sample in samples]
    max_digits = max(resolve_digits(layout, sample.metric) for sample in samples)
    resolution = max(sample.metric.resolution for sample in samples) * layout.scale
    format_value = make_number_formatter(values, max_digits, resolution)
    return lambda value: format_value(value * layout.scale)


class CellPart(NamedTuple):
    """A sample whose value appears in a cell, either first or in brackets."""

    sample: MetricSample | None  # None for a metric in brackets that this method lacks
    format_value: NumberFormatter


def _append_brackets(primary_text: str, bracket_texts: list[str], kind: str) -> str:
    separator = ", " if kind == "quartiles" else " | "
    return f"{primary_text} ({separator.join(bracket_texts)})" if bracket_texts else primary_text


def _format_simulated_text(
    layout: TableLayout, sample: MetricSample, format_value: NumberFormatter, bracket_parts: list[CellPart]
) -> str:
    kind, primary = sample.keys["statistic"], compute_primary_statistic(layout, sample)
    if has_no_mean(layout, sample):
        mean = sample.get_statistic(list_cell_statistics(kind)[0]).value
        mean_text = (
            format_value(mean) if abs(mean * layout.scale) < 1e5 else format_number(mean * layout.scale)
        )
        return f"{mean_text}† [{format_value(primary.value)}]"
    secondary_values = [sample.get_statistic(name).value for name in list_cell_statistics(kind)[1:]]
    if kind in ("mean_se", RATIO_OF_MEANS) and (
        layout.is_for_print or (primary.n > 1 and sample.metric.name != SECONDS.name)
    ):
        secondary_values = [primary.standard_error]
    bracket_texts = list(map(format_value, secondary_values))
    bracket_texts += [
        part.format_value(compute_primary_statistic(layout, part.sample).value) if part.sample else "–"
        for part in bracket_parts
    ]
    text = _append_brackets(format_value(primary.value), bracket_texts, kind)
    return text + (UNRELIABLE_MARK if is_unreliable(layout, sample) else "")


def is_unreliable(layout: TableLayout, sample: MetricSample) -> bool:
    """Return whether the cell is marked unreliable. A quantile never is, since the mark recommends it."""
    return compute_primary_statistic(layout, sample).unreliable_reason not in (
        "",
        statistics.SPARSE_TAIL_REASON,
    )


def _format_published_text(
    layout: TableLayout, kind: str, parts: list[CellPart], published: PublishedByCell
) -> tuple[str, bool]:
    """Return the published text for a cell, and whether any value differs from the simulated one."""
    # A published mean with `relative_to` may be either of the two ratios.
    names = list_cell_statistics("mean" if kind == RATIO_OF_MEANS else kind)
    entries = [(part, name) for part in parts for name in names]
    lookup_keys = [(part.sample.key if part.sample else None, name) for part, name in entries]
    lines = [
        published.get((sample_key, name, layout.relative_to or "")) if sample_key else None
        for sample_key, name in lookup_keys
    ]
    texts = [
        part.format_value(line.theirs) if line else "–"
        for (part, _), line in zip(entries, lines, strict=True)
    ]
    if lines[0] and not layout.is_for_print:
        texts[0] = format_plain(lines[0].theirs)
    if lines[0] and kind == "mean_sd" and not np.isnan(lines[0].theirs_sd):
        texts[1] = parts[0].format_value(lines[0].theirs_sd)
    text = _append_brackets(texts[0], texts[1:] if set(texts[1:]) != {"–"} else [], kind)
    return text if any(lines) else "", any(line.verdict == DIFFERS for line in lines if line)


def build_table_cell(
    layout: TableLayout,
    sample: MetricSample,
    format_value: NumberFormatter,
    bracket_parts: list[CellPart],
    bold: bool,
    published: PublishedByCell,
) -> Cell:
    """Build the cell of `sample`. `bracket_parts` are the metrics in its brackets."""
    kind = sample.keys["statistic"]
    parts = [CellPart(sample, format_value), *bracket_parts]
    marks = format_missing_counts(sample.failure_count, sample.count_excluded_runs(kind))
    published_text, differs = _format_published_text(layout, kind, parts, published)
    text = _format_simulated_text(layout, sample, format_value, bracket_parts) + marks
    return Cell(
        text, bold=bold, subtext=published_text, tone="bad" if differs or sample.failure_count else ""
    )


_MAX_DISTINCT_VALUES = 30
_CELL_KIND_DESCRIPTIONS = {
    "mean_sd": "mean (standard deviation)",
    "mean_se": "mean (Monte Carlo standard error)",
    RATIO_OF_MEANS: "ratio of the means (paired standard error)",
    "sd": "standard deviation",
    "rmse": "root mean square",
    "quartiles": "median (lower quartile, upper quartile)",
    "frequencies": "proportion of each value",
}
_NO_MEAN_NOTE = "† No finite mean: the median is in brackets, and decides which is best."
_UNRELIABLE_NOTE = (
    f"{UNRELIABLE_MARK} Heavy tails or a few extreme runs: its Monte Carlo error cannot be trusted. Prefer "
    "the median."
)


def _expand_by_value(samples: list[MetricSample]) -> list[MetricSample]:
    """Copy each sample once per distinct value of its metric, for a frequency table."""
    values_by_metric: dict[str, set[float]] = {}
    for sample in samples:
        values_by_metric.setdefault(sample.key[2], set()).update(sample.values)
    for metric, values in values_by_metric.items():
        if len(values) > _MAX_DISTINCT_VALUES:
            raise InputError(
                f"{metric} takes {len(values):,} values, "
                f"too many for cell: frequencies (at most {_MAX_DISTINCT_VALUES})"
            )
    return [
        replace(sample, keys=sample.keys | {"value": value})
        for sample in samples
        for value in sorted(values_by_metric[sample.key[2]])
    ]


def _insert_key(key: str, samples: list[MetricSample], rows: list[str], columns: list[str]) -> None:
    """Insert `key` after the keys that determine it, leaving no cell empty, or else append it to `rows`."""
    for keys in (rows, columns):
        for end in range(1, len(keys) + 1):
            if is_determined_by(samples, keys[:end], key):
                keys.insert(end, key)
                return
    rows.append(key)


def _assign_keys(
    results: Results, layout: TableLayout, samples: list[MetricSample]
) -> tuple[list[str], list[str]]:
    """Return the row keys and column keys, adding any varying key that the layout does not assign."""
    rows, columns = [*layout.rows], [*layout.columns]
    for key in ("method", "metric", "test_level", "statistic", "value"):
        varies = len({sample.keys.get(key) for sample in samples}) > 1
        is_needed = varies or (key == "value" and "frequencies" in layout.cell)
        if is_needed and key not in rows + columns:
            columns.append(key)
    for key in find_unassigned_keys(results, samples, rows + columns):
        _insert_key(key, samples, rows, columns)
    if not rows and "method" not in columns:
        rows.append("method")
    return rows, columns


def _resolve_direction(layout: TableLayout, sample: MetricSample) -> Optimum:
    """Return which value is best in the sample's cell: the table's `best`, or else the metric's."""
    metric, kind = sample.metric, sample.keys["statistic"]
    override = layout.best.get(metric.name) if isinstance(layout.best, dict) else layout.best
    direction = metric.best if override is None else override
    if kind in ("sd", "rmse"):  # Both are magnitudes, regardless of the metric's direction.
        return LOWEST if direction in (0, LOWEST) and (kind == "rmse" or override is not None) else UNRANKED
    return UNRANKED if kind == "frequencies" else direction


def _find_best_samples(
    results: Results, layout: TableLayout, samples: list[MetricSample], keys: list[str]
) -> set[MetricSample]:
    """Return the best methods of each scenario, by their values before any ratio is taken.

    A method with failed runs cannot be best.
    """
    winners: set[MetricSample] = set()
    group_keys = [key for key in keys if key != "method" and not is_method_key(key)]
    candidates = [sample for sample in samples if sample.is_rankable]
    for competitors in group_by_keys(candidates, [*group_keys, "scenario"], {}).values():
        metric = replace(competitors[0].metric, best=_resolve_direction(layout, competitors[0]))
        absolute_samples = {
            sample: replace(
                results.get_sample(sample.key, None, sample.test_level) or sample, keys=sample.keys
            )
            for sample in competitors
        }
        values = {
            sample: compute_primary_statistic(layout, absolute).value
            for sample, absolute in absolute_samples.items()
            if len(absolute.values) and not absolute.missing_count
        }
        if metric.best == UNRANKED or len(competitors) < 2 or not values:
            continue
        best, digits = min(values.values(), key=metric.compute_loss), resolve_digits(layout, metric)
        for sample, value in values.items():
            is_printed_equal = format_number(value * layout.scale, digits) == format_number(
                best * layout.scale, digits
            )
            if not subtract_with_tolerance(metric, value, best) or (
                metric.is_proportion and is_printed_equal
            ):
                winners.add(sample)
    return winners


def _describe_cell_kind(layout: TableLayout, kind: str) -> str:
    description = _CELL_KIND_DESCRIPTIONS.get(kind, kind)
    if not layout.relative_to or kind == RATIO_OF_MEANS:
        return description
    return (
        "ratio of the root mean squares"
        if kind == "rmse"
        else f"{description} of the ratios in each replication,"
    )


def _build_default_caption(
    layout: TableLayout,
    samples: list[MetricSample],
    keys: list[str],
    names: DisplayNames,
    has_bold_cells: bool,
) -> str:
    counts = format_replication_counts(samples)
    subject = ", ".join(names.format_value("metric", metric).text for metric in layout.metrics)
    if "method" not in keys:
        subject += f" of {names.format_value('method', samples[0].keys['method']).text}"
    if layout.relative_to:
        subject += f", as a ratio to {names.format_value('method', layout.relative_to).text}"
    statistic = " and ".join(_describe_cell_kind(layout, kind) for kind in layout.cell)
    if layout.brackets:
        statistic += (
            " (in brackets: "
            f"{' | '.join(names.format_value('metric', name).text for name in layout.brackets)})"
        )
    caption = f"{subject}: {statistic} over {counts} replications"
    caption = ", ".join([caption, *describe_fixed_settings(layout, samples, keys, names)])
    return f"{caption}. The best method is bold." if has_bold_cells else f"{caption}."


def _build_csv_record(layout: TableLayout, sample: MetricSample) -> Settings:
    """Return a sample's CSV record: its summary.csv fields plus the cells' other statistics."""
    record = sample.to_summary_row() | ({"test_level": sample.test_level} if layout.test_level else {})
    if "frequencies" in layout.cell:
        frequency = {
            "value": sample.keys["value"],
            "share": compute_primary_statistic(layout, sample).value,
            "n": record["n"],
        }
        return {
            key: record[key] for key in ("scenario", "method", "metric", "test_level") if key in record
        } | frequency
    for name in (name for kind in layout.cell for name in list_cell_statistics(kind) if name not in record):
        record[name], record[f"{name}_se"], *_ = sample.get_statistic(name)
    return record


def _build_csv_frame(results: Results, layout: TableLayout, samples: list[MetricSample]) -> pd.DataFrame:
    """Return the table's unscaled values, with a column for each assigned key that summary.csv lacks."""
    order = {sample_key: index for index, sample_key in enumerate(results.samples)}
    samples = [sample for sample in samples if sample.keys.get("statistic") in (None, layout.cell[0])]
    samples.sort(key=lambda sample: order[sample.key])
    frame = pd.DataFrame([_build_csv_record(layout, sample) for sample in samples])
    if layout.relative_to:
        frame.insert(3, "relative_to", layout.relative_to)
    frame = results.expand_scenario_columns(frame)
    for key in reversed(layout.rows + layout.columns if layout.is_for_print else []):
        if key not in (*frame, "statistic") and key.rpartition(".")[2] not in frame:
            frame.insert(0, key, [to_token(sample.keys.get(key)) for sample in samples])
    return frame


def _build_bracket_parts(
    results: Results, layout: TableLayout, samples: list[MetricSample], metric_name: str
) -> dict[MetricSample, CellPart]:
    """Pair each sample with the sample of `metric_name` for the same method and scenario."""
    matches = {
        sample: results.get_sample((*sample.key[:2], metric_name), layout.relative_to, sample.test_level)
        for sample in samples
    }
    bracket_samples = {sample: replace(other, keys=sample.keys) for sample, other in matches.items() if other}
    format_value = make_column_formatter(layout, list(bracket_samples.values()) or samples)
    return {sample: CellPart(bracket_samples.get(sample), format_value) for sample in samples}


def build_layout_table(
    results: Results, layout: TableLayout, names: DisplayNames, published: PublishedByCell
) -> Table | None:
    """Build the table of `layout`, or return None if the study has no value for it."""
    names = (names | layout.names).add_version_names([*results.methods.values()])
    names = names.mark_oracles(results.methods.values())
    selected = select_samples(results, layout, layout.metrics, layout.rows + layout.columns)
    samples = [
        replace(sample, keys=sample.keys | {"statistic": kind}) for sample in selected for kind in layout.cell
    ]
    if "frequencies" in layout.cell:
        samples = _expand_by_value(samples)
    if not samples:
        return None
    rows, columns = _assign_keys(results, layout, samples)
    winners = _find_best_samples(results, layout, samples, rows + columns)
    entries = []
    csv_samples = select_samples(results, layout, layout.filed, [])
    # Columns with the same metric and statistic share a format, so that they are comparable.
    format_groups = group_by_keys(
        samples, [key for key in columns if key in ("metric", "statistic")], {}
    ).values()
    formatters: dict[MetricSample, NumberFormatter] = {}
    for group in format_groups:
        formatters |= dict.fromkeys(group, make_column_formatter(layout, group))
    brackets = [_build_bracket_parts(results, layout, samples, name) for name in layout.brackets]
    for sample in samples:
        bracket_parts = [parts[sample] for parts in brackets]
        # Published values are compared only at the study's test_level.
        references = published if sample.test_level in (None, results.config.test_level) else {}
        cell = build_table_cell(
            layout, sample, formatters[sample], bracket_parts, sample in winners, references
        )
        entries.append(KeyedCell(sample.keys, cell))
        csv_samples += [sample, *(part.sample for part in bracket_parts if part.sample)]
    default_caption = _build_default_caption(layout, samples, rows + columns, names, bool(winners))
    scale_note = f" Values are multiplied by {layout.scale:g}." if layout.scale != 1 else ""
    caption = format_caption(
        layout.caption, default_caption, samples, {"n": format_replication_counts(samples)}
    )
    caption = Cell(caption.text + scale_note, caption.tex and caption.tex + scale_note)
    displayed = [*samples, *(part.sample for parts in brackets for part in parts.values() if part.sample)]
    notes = [*layout.notes, *map(Cell, collect_caveats(displayed))]
    if any(has_no_mean(layout, sample) for sample in samples):
        notes.append(Cell(_NO_MEAN_NOTE))
    if any(is_unreliable(layout, sample) for sample in samples):
        notes.append(Cell(_UNRELIABLE_NOTE))
    layout = replace(layout, rows=rows, columns=columns, names=names, caption=caption, notes=notes)
    return arrange_table(entries, layout, _build_csv_frame(results, layout, csv_samples))
