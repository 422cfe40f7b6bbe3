"""Assemble the report of a simulation study from its layouts, published values, rankings and defaults."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from mfm_sim._text import pluralize
from mfm_sim.config.catalog import ROLES
from mfm_sim.exceptions import InputError
from mfm_sim.metrics.registry import COVERAGE, INTERVAL_WIDTH, REJECTS, ROW_DISTANCE, Visibility
from mfm_sim.reporting.changes import build_changes_section, describe_changes
from mfm_sim.reporting.custom_figures import FigureRenderer, build_custom_figure
from mfm_sim.reporting.layout.defaults import MAX_PANELS, MAX_USER_METRICS, DefaultLayouts
from mfm_sim.reporting.layout.figures import build_layout_figure
from mfm_sim.reporting.layout.heat_map import build_heat_maps
from mfm_sim.reporting.layout.specs import FigureLayout, Layouts, TableLayout, parse_layouts
from mfm_sim.reporting.layout.tables import build_layout_table
from mfm_sim.reporting.leaderboard import (
    build_ranking_notes,
    build_ranking_tables,
    build_ratio_plots,
    describe_ranks,
    select_terminal_tables,
)
from mfm_sim.reporting.notes import (
    build_alerts,
    build_failure_section,
    build_study_notes,
    describe_state_changes,
)
from mfm_sim.reporting.published.comparison import Comparison, compare_with_published
from mfm_sim.reporting.published.verdict import build_discrepancy_items, summarize_comparison
from mfm_sim.reporting.render.figure import Plot
from mfm_sim.reporting.render.html import CustomFigure, Note, Report, Section, SectionItem
from mfm_sim.reporting.render.table import Table
from mfm_sim.reporting.summary import (
    get_default_summary_specs,
    get_requested_summary_specs,
    summarize_coverage,
    summarize_metrics,
)
from mfm_sim.reporting.tuning import build_settings_table
from mfm_sim.results.changes import Changes
from mfm_sim.results.leaderboard import build_leaderboards
from mfm_sim.results.results import Results

_NO_VALUE_MESSAGE = "the study has no value for it"


@dataclass
class ReportContents:
    """The tables, figures and conclusions that a study's config requests. They replace the defaults."""

    # If there are conclusions, the summary names no best method.
    conclusions: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    appendix: list[Table] = field(default_factory=list)  # after the default tables
    sections: list[Section] = field(default_factory=list)
    comparison: Comparison | None = None
    notes: list[Note] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    changes: Changes = field(default_factory=Changes)

    def add_comparison_summary(self, results: Results, comparison: Comparison) -> None:
        messages, notes = summarize_comparison(results, comparison)
        self.conclusions += messages
        self.notes += notes

    def add_custom_figure(self, results: Results, layout: FigureLayout, draw: FigureRenderer | None) -> None:
        try:
            self.plots.append(build_custom_figure(results, layout, draw))
        except InputError as error:
            self.alerts.append(f"The figure {layout.name} is left out: {str(error).rstrip('.')}.")
        else:
            if not draw:
                self.notes.append(Note(f"The figure {layout.name} is kept as the last run drew it."))


def build_layout_contents(
    results: Results, layouts: Layouts, comparison: Comparison | None, draw: FigureRenderer | None = None
) -> ReportContents:
    contents = ReportContents(comparison=comparison)
    published = comparison.lines_by_cell if comparison else {}
    for layout in layouts.tables:
        try:
            if table := build_layout_table(results, layout, layouts.names, published):
                contents.tables.append(replace(table, title=layout.title or layout.name))
            else:
                contents.notes.append(Note(f"The table {layout.name} is left out: {_NO_VALUE_MESSAGE}."))
        except InputError as error:  # an error that only the computed values reveal
            contents.notes.append(Note(f"The table {layout.name} is left out: {error}."))
    for figure in layouts.figures:
        if figure.draw:
            contents.add_custom_figure(results, figure, draw)
        elif plot := build_layout_figure(results, figure, layouts.names):
            contents.plots.append(plot)
        else:
            contents.notes.append(Note(f"The figure {figure.name} is left out: {_NO_VALUE_MESSAGE}."))
    return contents


def build_published_comparison(results: Results) -> Comparison | None:
    """Compare the results with the values in `published.file`, or return None if it is not set."""
    published = results.manifest.published
    return compare_with_published(results, published, results.scenarios.runs) if published else None


def build_requested_contents(results: Results, draw: FigureRenderer | None = None) -> ReportContents:
    """Build the contents that the study's config requests. If `draw` is None, no user code is run."""
    contents = build_layout_contents(
        results, parse_layouts(results.manifest.layouts), build_published_comparison(results), draw
    )
    if comparison := contents.comparison:
        contents.add_comparison_summary(results, comparison)
        contents.sections.append(
            Section(f"Comparison with {comparison.source}", build_discrepancy_items(results, comparison))
        )
    return contents


STUDY_REPORT_FILES = ("report.html", "replications.csv", "summary.csv", "diagnostics.csv", "comparison.csv")
_VALUES_PER_CHUNK = 200_000
_PUBLISHED_VALUE_LEGEND = "Where a cell has two lines, the published value is below ours. Red cells differ."


def _format_subtitle(results: Results) -> str:
    scenarios, sampling_unit = results.manifest.scenarios, results.sampling_unit
    counts = sorted({scenario.replications for scenario in scenarios})
    count_text = (
        pluralize(counts[0], sampling_unit.noun)
        if len(counts) == 1
        else f"{counts[0]:,} to {counts[-1]:,} {sampling_unit.noun}s"
    )
    if not sampling_unit.are_independent:
        files = dict.fromkeys(scenario.model.params["file"] for scenario in scenarios)
        return f"{count_text} of held-out periods: {', '.join(files)}"
    fixed = [
        f"{column}={values.iloc[0]}"
        for column, values in results.scenarios.table.items()
        if values.nunique(dropna=False) == 1 and values.notna().all()
        if column != "noise" or any(scenario.uses_noise for scenario in scenarios)
    ]
    if "model" not in results.scenarios.columns:
        fixed.insert(0, f"dgp={scenarios[0].model.name}")
    if "center" not in results.scenarios.columns and scenarios[0].center != "none":
        fixed.append(f"center={scenarios[0].center}")
    if "seed" not in results.scenarios.columns:
        fixed.append(f"seed={scenarios[0].seed}")
    if results.config.common_draws:
        fixed.append("common_draws=true")
    return f"{pluralize(len(scenarios), 'scenario')}, {count_text}: {' '.join(fixed)}"


def _build_csv_files(results: Results) -> dict[str, Iterable[pd.DataFrame]]:
    scenario_indices = range(len(results.scenarios))
    value_count = sum(frame.size for frame in results.values.values())
    chunk_size = max(1, _VALUES_PER_CHUNK * len(scenario_indices) // max(value_count, 1))
    chunks = (scenario_indices[start : start + chunk_size] for start in scenario_indices[::chunk_size])
    files: dict[str, Iterable[pd.DataFrame]] = {
        "replications.csv": map(results.build_replications_table, chunks),
        "summary.csv": [results.expand_scenarios_with_ids(results.summary)],
        "diagnostics.csv": [results.expand_scenarios_with_ids(results.diagnostics)],
    }
    if len(results.failures):
        files["failures.csv"] = [results.expand_scenario_columns(results.failures)]
    if len(results.distinct_warnings):
        files["warnings.csv"] = [results.expand_scenario_columns(results.distinct_warnings)]
    return files


def _deduplicate_by_name(items: Sequence[Table | Plot]) -> list[SectionItem]:
    """Keep the first item of each name, which is the one that the config requests."""
    items_by_name: dict[str, SectionItem] = {}
    for item in items:
        items_by_name.setdefault(item.name, item)
    return list(items_by_name.values())


class _ReportBuilder:
    """Builds the parts of a report: the requested contents, the rankings, and defaults for the rest."""

    def __init__(self, results: Results, contents: ReportContents) -> None:
        self.results, self.contents = results, contents
        self.leaderboards = build_leaderboards(results)
        self.coverage_summary = summarize_coverage(results)
        self.defaults = DefaultLayouts(results, parse_layouts(results.manifest.layouts).names)
        self.leaderboard_tables = [
            build_ranking_tables(results, board, name) for name, board in self.leaderboards.items()
        ]
        self.settings_tables = [
            build_settings_table(self.defaults, board, name)
            for name, board in self.leaderboards.items()
            if board.entrants.tunings
        ]

    def _build_from_layouts(self, specs: Iterable[TableLayout]) -> list[Table]:
        comparison = self.contents.comparison if self.results.manifest.published else None
        published = comparison.lines_by_cell if comparison else {}
        return list(
            filter(None, (build_layout_table(self.results, spec, spec.names, published) for spec in specs))
        )

    def _summarize_main_metrics(self, has_conclusions: bool) -> tuple[list[str], list[Note]]:
        """Summarise the requested metrics, or the defaults if that gives nothing and none is ranked."""
        results, layouts = self.results, parse_layouts(self.results.manifest.layouts)
        if has_conclusions:
            return [], []
        ranked_metrics = {board.metric.name for board in self.leaderboards.values()}
        summary_specs = [
            spec
            for spec in get_requested_summary_specs(results, layouts)
            if spec.metric not in ranked_metrics
        ]
        messages, notes = summarize_metrics(results, summary_specs, layouts.names)
        if messages or self.leaderboards:
            return messages, notes
        return summarize_metrics(results, get_default_summary_specs(results), layouts.names)

    def build_conclusions(self) -> tuple[list[str], list[Note]]:
        results = self.results
        coverage, notes = self.coverage_summary
        if not results.diagnostics["succeeded"].any():
            return ["No replication has succeeded."], []
        conclusions = [*coverage, *self.contents.conclusions]
        rank_messages = [line for board in self.leaderboards.values() for line in describe_ranks(board)]
        summary, summary_notes = self._summarize_main_metrics(bool(conclusions))
        # `plugin` implies a ranking on the row distance, which the user may not have requested.
        config = results.config
        is_implied = config.plugin and not config.baseline and config.leaderboard == ROW_DISTANCE.name
        messages = (
            [*summary, *rank_messages, *conclusions]
            if is_implied
            else [*rank_messages, *summary, *conclusions]
        )
        notes = [*notes, *summary_notes, *self.contents.notes]
        notes += [
            note for board in self.leaderboards.values() for note in build_ranking_notes(results, board)
        ]
        if omitted_count := len(self.defaults.omitted_metrics):
            notes.append(
                Note(
                    f"{omitted_count:,} more of your numbers are only in the CSV files. Name "
                    "them in `tables` or `figures` to see them.",
                    f"Default tables and figures are made for the first {MAX_USER_METRICS}.",
                )
            )
        table_metrics = [
            name for role in ROLES for name in self.defaults.select_metrics(role, Visibility.IN_TABLES)
        ]
        return messages, notes + build_study_notes(results, table_metrics)

    def build_figures(self) -> list[SectionItem]:
        plots = [*build_ratio_plots(self.results, self.leaderboards), *self.contents.plots]
        metric_names = [] if self.contents.plots else [REJECTS.name]
        if self.leaderboards and len(self.results.scenarios) <= MAX_PANELS:
            metric_names = [str(self.results.config.leaderboard), REJECTS.name]
        metric_names = self.defaults.select_figure_metrics(
            metric_names if plots or self.contents.tables else None
        )
        heat_maps = {name: list(build_heat_maps(self.defaults, name)) for name in metric_names}
        plots += itertools.chain(*heat_maps.values())
        # A heat map replaces the boxes, which would each have a long label.
        specs = [
            spec for spec in self.defaults.iter_figures(metric_names) if spec.x or not heat_maps[spec.metric]
        ]
        plots += filter(None, (build_layout_figure(self.results, spec, spec.names) for spec in specs))
        return _deduplicate_by_name(plots)

    def build_tables(self) -> list[SectionItem]:
        items = [*self.contents.tables]
        if not self.contents.tables or self.results.manifest.plugin_metrics:
            items += self._build_from_layouts(self.defaults.iter_tables(Visibility.IN_TABLES))
        if not self.leaderboards:
            items += self.contents.appendix
        is_compared = any(cell.subtext for table in items for row in table.rows for cell in row)
        return (
            [_PUBLISHED_VALUE_LEGEND, *_deduplicate_by_name(items)]
            if is_compared
            else _deduplicate_by_name(items)
        )

    def build_terminal_tables(self) -> list[Table]:
        requested_tables, table_layouts = (
            self.contents.tables,
            self.results.manifest.layouts.get("tables", {}),
        )
        leaderboard_tables = self.settings_tables + [
            table
            for board, tables in zip(self.leaderboards.values(), self.leaderboard_tables, strict=True)
            for table in select_terminal_tables(board, *tables)
        ]
        if configured_tables := [table for table in requested_tables if table.name in table_layouts]:
            return leaderboard_tables + configured_tables
        interval_metrics = (COVERAGE.name, INTERVAL_WIDTH.name) if self.coverage_summary[0] else ()
        if specs := [
            spec for spec in self.defaults.iter_tables(Visibility.IN_TABLES) if spec.name in interval_metrics
        ]:
            return self._build_from_layouts(specs)
        if self.settings_tables:  # A table of each other metric would have a row for each setting too.
            return leaderboard_tables
        if not leaderboard_tables and 0 < len(requested_tables) <= 2:
            return requested_tables
        return (
            self._build_from_layouts(
                self.defaults.iter_tables(Visibility.IN_TERMINAL, include_first_metric=not leaderboard_tables)
            )
            + leaderboard_tables
        )


def build_study_report(results: Results, contents: ReportContents) -> Report:
    builder = _ReportBuilder(results, contents)
    provenance = results.manifest.provenance | {"origins": results.origins.with_run_counts}
    report = Report(f"mfm-sim: {results.config.name}", _format_subtitle(results), provenance)
    report.set_summary(*builder.build_conclusions())
    report.changes = describe_changes(contents.changes)
    report.terminal_tables = builder.build_terminal_tables()
    report.alerts = [
        *results.manifest.warnings,
        *describe_state_changes(results),
        *build_alerts(results),
        *contents.alerts,
    ]
    if checksums := {plot.name: plot.checksum for plot in contents.plots if isinstance(plot, CustomFigure)}:
        report.provenance = report.provenance | {"drawings": checksums}
    report.sections = [
        build_changes_section(results, contents.changes),
        Section("Leaderboard", [*builder.settings_tables, *itertools.chain(*builder.leaderboard_tables)]),
        Section("Figures", builder.build_figures()),
        *contents.sections,
        Section("Tables", builder.build_tables()),
        build_failure_section(results),
    ]
    report.csv_files = _build_csv_files(results)
    if contents.changes.records:
        report.csv_files["changes.csv"] = [contents.changes.to_frame(results)]
    if contents.comparison:
        report.csv_files["comparison.csv"] = [contents.comparison.public_frame]
        report.csv_files["comparison_groups.csv"] = [contents.comparison.groups]
    report.csv_files |= {
        f"{name}.csv": [results.expand_scenario_columns(board.comparisons)]
        for name, board in builder.leaderboards.items()
    }
    return report
