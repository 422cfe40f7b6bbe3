"""Default tables and figures of a study, which adapt to the settings that vary."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfm_sim.config.catalog import ROLES
from mfm_sim.metrics.registry import (
    REJECTS,
    SECONDS,
    Metric,
    Visibility,
    get_metric,
    get_rejection_metric_name,
    list_selector_metrics,
)
from mfm_sim.reporting.layout.figures import collect_y_values, compute_range_ratio
from mfm_sim.reporting.layout.labels import DisplayNames
from mfm_sim.reporting.layout.specs import FigureLayout, TableLayout
from mfm_sim.reporting.render.table import Cell
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample
from mfm_sim.results.scenarios import find_varying_params_by_name

MAX_PANELS = 18
MAX_USER_METRICS = 10
_MAX_LINEAR_RATIO = 30
_MAX_SWEPT_COLUMNS = 4
_STATISTIC_DESCRIPTION = "mean (Monte Carlo standard error)"


def _find_varying_numeric_columns(frame: pd.DataFrame) -> list[str]:
    numeric = [key for key in frame if key != "seed" and pd.api.types.is_numeric_dtype(frame[key])]
    return [key for key in numeric if frame[key].nunique() > 1]


class DefaultLayouts:
    def __init__(self, results: Results, names: DisplayNames) -> None:
        self.results, self.scenarios = results, results.scenarios
        # Keys are shown, and may be named, as the columns of summary.csv.
        columns = self.scenarios.columns
        display_names = {key: Cell(column) for column, key in columns.items()} | names.overrides
        for name, cell in names.overrides.items():
            column, equals, value = name.partition("=")
            display_names[columns.get(column, column) + equals + value] = cell
        self.names = DisplayNames(display_names)
        self._labels_by_metric: dict[str, set[str]] = {}
        for _, label, metric in results.samples:
            self._labels_by_metric.setdefault(metric, set()).add(label)
        requested = [
            *results.manifest.requested_metrics,
            results.config.leaderboard,
            results.config.target_metric,
        ]
        user_metrics = [
            name
            for name in self._labels_by_metric
            if not get_metric(name).is_builtin and name not in requested
        ]
        self.omitted_metrics = user_metrics[MAX_USER_METRICS:]
        """The user-defined metrics beyond `MAX_USER_METRICS`, which get no default table or figure."""
        for name in self.omitted_metrics:
            del self._labels_by_metric[name]

    @cached_property
    def swept_keys_by_method(self) -> dict[str, list[str]]:
        """By method name: the config keys of its swept settings, without those that follow the scenario."""
        methods = list(self.results.methods.values())
        roles = {method.name: method.role for method in methods}
        dependent_keys = {key for keys in self.scenarios.scenario_dependent_params for key in keys}
        return {
            name: [key for param in params if (key := f"{roles[name]}.{name}.{param}") not in dependent_keys]
            for name, params in find_varying_params_by_name(methods).items()
        }

    def get_config_keys(self, columns: list[str]) -> list[str]:
        return [self.scenarios.columns[column] for column in columns]

    def _find_labels_with_metric(self, role: str, metric: str) -> list[str]:
        return [
            label
            for label in self.results.list_labels(role)
            if label in self._labels_by_metric.get(metric, ())
        ]

    def select_metrics(self, role: str, visibility: Visibility) -> list[str]:
        """Return the metrics of `role` that are shown at `visibility`."""
        names = [name for name in self.results.metrics[role] if self._find_labels_with_metric(role, name)]
        requested = self.results.manifest.requested_metrics
        if visibility == Visibility.IN_TERMINAL:
            requested = [*requested, str(self.results.config.target_metric)]
        elif visibility == Visibility.IN_FIGURES:
            requested = [
                name for name in requested if self.results.get_metric(name).visibility == Visibility.IN_FILES
            ]
        return [
            name
            for name in names
            if self.results.get_metric(name).visibility >= visibility or name in requested
        ]

    def _build_scenario_table(self, table: TableLayout, role: str, metric: str) -> TableLayout:
        metric_role = (
            "selector"
            if metric in list_selector_metrics(len(self.scenarios.records[0].n_factors))
            else "estimator"
        )
        name = (
            f"{role}_{metric}"
            if role != metric_role and self._find_labels_with_metric(metric_role, metric)
            else metric
        )
        caption = f"{self.names.format_value('metric', metric).text}: {_STATISTIC_DESCRIPTION}."
        if metric == SECONDS.name:
            name, caption = f"{role}_seconds", f"Mean seconds per {role} run."
        elif (label := self.results.get_metric(metric).label).startswith(REJECTS.label):
            level = self.results.config.test_level
            caption = f"Size and power: {label} at level {level} (Monte Carlo standard error)."
        rows, columns = self.get_config_keys(self.scenarios.distinguishing_columns or ["noise"]), ["method"]
        has_sweep = any(
            self.swept_keys_by_method[self.results.methods_by_display_label[label].name]
            for label in table.methods
        )
        if has_sweep and len(table.methods) > max(len(self.scenarios), _MAX_SWEPT_COLUMNS):
            rows, columns = columns, rows  # The labels of swept methods are long.
        return replace(table, name=name, caption=Cell(caption), metrics=[metric], rows=rows, columns=columns)

    def iter_tables(
        self, visibility: Visibility, include_first_metric: bool = False
    ) -> Iterator[TableLayout]:
        """Yield a table for each metric, or for each role if there is one scenario.

        Only metrics shown at `visibility` get a table. `include_first_metric` adds each role's first metric.
        """
        for role in ROLES:
            shown = self.select_metrics(role, Visibility.IN_TABLES)
            first = (
                [name for name in shown if not get_rejection_metric_name(name)][:1]
                if include_first_metric
                else []
            )
            metrics = [
                name for name in shown if name in first or name in self.select_metrics(role, visibility)
            ]
            table = TableLayout(
                name=f"{role}s",
                caption=Cell(f"{role.capitalize()}s: {_STATISTIC_DESCRIPTION}."),
                methods=[
                    label
                    for label, method in self.results.methods_by_display_label.items()
                    if method.role == role
                ],
                metrics=shown,
                rows=["method"],
                columns=["metric"],
                names=self.names | DisplayNames({"method": Cell(role)}),
                repeats=True,
                is_for_print=False,
            )
            if len(self.scenarios) > 1:
                yield from (self._build_scenario_table(table, role, metric) for metric in metrics)
            elif metrics:
                yield replace(table, filed=[name for name in self.results.metrics[role] if name not in shown])

    def _choose_x_axis(self) -> tuple[str, list[str], set[int]]:
        """Choose the x axis that puts the most scenarios on the fewest lines.

        Return that column, the columns that define the panels, and the scenarios that lie on a line.
        """
        table, varying = self.scenarios.table, self.scenarios.distinguishing_columns
        max_segments, best = 0, ("", list[str](), set[int]())
        for x in _find_varying_numeric_columns(table[varying]):
            # Dimensions that vary together, as in p = q, lie on one line.
            panel_columns = [
                column for column in varying if column != x and not table[column].equals(table[x])
            ]
            by_panel = table[x].groupby(pd.Series(self.scenarios.format_names(panel_columns)))
            lines = [line.index for _, line in by_panel if line.nunique() > 1]
            segment_count = sum(len(line) - 1 for line in lines)
            if segment_count > max_segments:
                max_segments = segment_count
                best = (x, panel_columns, {index for line in lines for index in line})
        return best

    def _build_figure_layout(self, samples: list[MetricSample], panels: list[str], kind: str) -> FigureLayout:
        metric = samples[0].metric
        needs_log_scale = (
            not metric.is_proportion
            and compute_range_ratio(collect_y_values(kind, samples)) > _MAX_LINEAR_RATIO
        )
        return FigureLayout(
            name=metric.name,
            kind=kind,
            metric=metric.name,
            panels=self.get_config_keys(sorted(panels, key=lambda column: column not in ("model", "file"))),
            scenarios={sample.key[0] for sample in samples},
            limits=[-0.03, 1.03] if metric.is_proportion else None,
            log=["y"] if needs_log_scale else [],
            names=DisplayNames({metric.name: Cell(metric.label)}) | self.names,
            most_panels=MAX_PANELS,
            dpi=170,
        )

    def _build_line_layout(
        self, samples: list[MetricSample], panels: list[str], x: pd.Series, key: str
    ) -> FigureLayout:
        """Build the layout of a line figure along the column `x`, whose config key is `key`."""
        figure, x_values = self._build_figure_layout(samples, panels, "line"), np.unique(x.dropna())
        if x_values[0] > 0 and x_values[-1] >= 10 * x_values[0] and np.median(x_values) < 0.4 * x_values[-1]:
            figure.log.append("x")
        names = DisplayNames({key: Cell(str(x.name))}) | figure.names
        return replace(figure, name=f"{figure.metric}_by_{x.name}", x=key, names=names)

    def _iter_metric_figures(self, metric: Metric) -> Iterator[FigureLayout]:
        results, panels = self.results, self.scenarios.name_columns
        samples = [sample for sample in results.samples.values() if sample.metric == metric and sample.mean.n]
        x, panel_columns, covered_scenarios = self._choose_x_axis()
        if line_samples := [sample for sample in samples if sample.key[0] in covered_scenarios]:
            yield self._build_line_layout(
                line_samples, panel_columns, self.scenarios.table[x], self.scenarios.columns[x]
            )
        # A method's setting becomes the x axis if no other varies and it has at least three values.
        settings = results.method_settings.loc[list({sample.key[1] for sample in samples})]
        dependent_settings = {
            key.partition(".")[2] for keys in self.scenarios.scenario_dependent_params for key in keys
        }
        settings = settings.drop(columns=dependent_settings, errors="ignore").dropna(axis=1, how="all")
        linked_settings = {
            key.partition(".")[2] for run in self.scenarios.runs for key in run.linked_params or ()
        }
        # Linked settings count as one.
        settings = settings.drop(columns=sorted(linked_settings.intersection(settings))[1:])
        if (
            settings.shape[1] == 1
            and _find_varying_numeric_columns(settings)
            and settings.iloc[:, 0].nunique() >= 3
        ):
            setting = settings.iloc[:, 0].dropna()
            swept_scenarios = {sample.key[0] for sample in samples if sample.key[1] in setting.index}
            key = f"{results.methods[setting.index[0]].role}.{setting.name}"
            yield self._build_line_layout(
                [sample for sample in samples if sample.key[0] in swept_scenarios], panels, setting, key
            )
            covered_scenarios |= swept_scenarios
        if remaining_samples := [sample for sample in samples if sample.key[0] not in covered_scenarios]:
            yield self._build_figure_layout(
                remaining_samples, panels, "bar" if metric.is_proportion else "box"
            )

    def select_figure_metrics(self, requested: Collection[str] | None = None) -> list[str]:
        """Return the metrics that get a default figure. `requested` replaces the default metrics."""
        visibility = Visibility.IN_FIGURES if requested is None else Visibility.IN_TABLES
        names = dict.fromkeys(name for role in ROLES for name in self.select_metrics(role, visibility))
        return [name for name in names if requested is None or name in requested]

    def iter_figures(self, metric_names: Collection[str]) -> Iterator[FigureLayout]:
        """Yield lines where a numeric setting varies, or else boxes or bars."""
        for name in metric_names:
            yield from self._iter_metric_figures(self.results.get_metric(name))
