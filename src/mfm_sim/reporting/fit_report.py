"""The report of a fit: its figures, CSV files and HTML page."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from mfm_sim._text import pluralize
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.fitting.forecast_result import Forecast
from mfm_sim.fitting.result import FitResult
from mfm_sim.fitting.summary import ALERTS_TITLE, CaptionedTable
from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics.intervals import LoadingIntervals
from mfm_sim.reporting.render.figure import (
    PAGE_WIDTH,
    Plot,
    create_panel_grid,
    escape_mathtext,
    set_log_scale,
    shorten_labels,
)
from mfm_sim.reporting.render.html import Report, Section, SectionItem
from mfm_sim.reporting.render.styles import get_color
from mfm_sim.reporting.render.table import Cell, Table, format_number, make_cells

MAX_FACTOR_PANELS = 16
_LABELS_PER_STRIP, _MAX_STRIPS = 70, 3


def set_time_ticks(axes: Axes, times: Sequence[str], max_ticks: int) -> None:
    """Set ticks at round years if `times` are dates over more than `max_ticks` years, and else evenly."""
    year_starts = {time[:4]: index for index, time in reversed(list(enumerate(times)))}
    if (
        len(year_starts) > max_ticks
        and all(len(year) == 4 and year.isdigit() for year in year_starts)
        and "-" in times[0].replace("Q", "-")
    ):
        years = MaxNLocator(max_ticks, integer=True, steps=[1, 2, 5, 10]).tick_values(
            int(min(year_starts)), int(max(year_starts))
        )
        ticks = {year_starts[name]: name for year in years if (name := f"{year:.0f}") in year_starts}
    else:
        ticks = {
            index: times[index] for index in np.linspace(0, len(times) - 1, min(max_ticks, 4)).astype(int)
        }
    axes.set_xticks(list(ticks), shorten_labels([*ticks.values()]))
    axes.margins(x=0.01)


def draw_series_grid(
    values: Array, times: Sequence[str], rows: Sequence[str], cols: Sequence[str], figure: Figure
) -> None:
    """Draw all series on one pair of axes, each in its own cell and all on one scale."""
    period_count, p, q = values.shape
    figure.set_size_inches(PAGE_WIDTH, min(8.5, 0.6 + 0.55 * p))
    axes, height = figure.subplots(), 2.05 * np.abs(values).max()
    for row, col in np.ndindex(p, q):
        axes.plot(
            col + np.linspace(-0.46, 0.46, period_count),
            -row + values[:, row, col] / height,
            color=get_color(1),
            linewidth=0.25,
            rasterized=True,
        )
    axes.set(
        xlim=(-0.5, q - 0.5),
        ylim=(0.5 - p, 0.5),
        xlabel=f"each panel: {times[0]} to {times[-1]}, from {-height / 2:.1f} to {height / 2:.1f}",
    )
    axes.set_xticks(range(q), map(escape_mathtext, cols))
    axes.set_yticks(-np.arange(p), map(escape_mathtext, rows))
    axes.hlines(0.5 - np.arange(p + 1), -0.5, q - 0.5, color="#CCCCCC", linewidth=0.4, clip_on=False)
    axes.vlines(np.arange(q + 1) - 0.5, 0.5 - p, 0.5, color="#CCCCCC", linewidth=0.4, clip_on=False)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)


def draw_factors(series: dict[str, Array], times: Sequence[str], column_count: int, figure: Figure) -> None:
    plotted_series = list(series.items())[:MAX_FACTOR_PANELS]
    for axes, (title, values) in zip(
        create_panel_grid(figure, len(plotted_series), column_count, height=1.45), plotted_series, strict=True
    ):
        axes.plot(values, color=get_color(1), linewidth=0.6)
        axes.set_title(title)
        set_time_ticks(axes, times, 6 if column_count < 3 else 3)


def _draw_heat_map(axes: Axes, loadings: Array, labels: Sequence[str], limit: float) -> AxesImage:
    image = axes.imshow(
        loadings, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    axes.set_yticks(range(len(labels)), shorten_labels(labels), fontsize=8 if len(labels) <= 30 else 6)
    axes.set_xticks(range(loadings.shape[1]), map(str, range(1, loadings.shape[1] + 1)))
    axes.set(xlabel="factor")
    axes.spines[:].set_visible(False)
    if len(labels) <= 30 and loadings.shape[1] <= 6:
        for (row, col), value in np.ndenumerate(loadings):
            text_color = "white" if abs(value) > 0.6 * limit else "black"
            axes.text(col, row, f"{value:.2f}", ha="center", va="center", fontsize=7, color=text_color)
    return image


def select_largest_rows(title: str, loadings: Array, max_rows: int) -> tuple[str, Array]:
    """Return `title`, extended if rows are omitted, and the indices of the `max_rows` largest rows."""
    indices = np.sort(np.argsort(-np.abs(loadings).max(axis=1))[:max_rows])
    if len(indices) < len(loadings):
        title += f": the {len(indices)} largest of {len(loadings):,}"
    return title, indices


def _split_into_strips(
    title: str, loadings: Array, labels: Sequence[str]
) -> list[tuple[str, Array, list[str]]]:
    """Split the loadings into strips short enough to label every row; keep only the largest if too many."""
    indices = np.arange(len(labels))
    if len(labels) > _MAX_STRIPS * _LABELS_PER_STRIP:
        title, indices = select_largest_rows(title, loadings, _LABELS_PER_STRIP)
    chunks = np.array_split(indices, -(-len(indices) // _LABELS_PER_STRIP))
    return [(title, loadings[chunk], [labels[index] for index in chunk]) for chunk in chunks]


def draw_loadings(loadings_by_mode: Mapping[str, tuple[Array, Sequence[str]]], figure: Figure) -> None:
    row_strips, col_strips = (_split_into_strips(title, *mode) for title, mode in loadings_by_mode.items())
    bands = [row_strips + col_strips] if len(row_strips + col_strips) == 2 else [row_strips, col_strips]
    label_counts = [max(len(labels) for _, _, labels in band) for band in bands]
    heights = [0.9 + min(0.22 * count, max(6.0, 0.105 * count)) for count in label_counts]
    figure.set_size_inches(PAGE_WIDTH, sum(heights) + 0.3)
    limit = max(np.abs(loadings).max() for loadings, _ in loadings_by_mode.values())
    subfigures = figure.subfigures(len(bands), squeeze=False, height_ratios=heights).flat
    for subfigure, band in zip(subfigures, bands, strict=True):
        for axes, (title, loadings, labels) in zip(
            subfigure.subplots(1, len(band), squeeze=False).flat, band, strict=True
        ):
            image = _draw_heat_map(axes, loadings, labels, limit)
            axes.set_title(title)
        subfigure.colorbar(image, ax=subfigure.axes, shrink=0.8, aspect=40 if max(label_counts) > 30 else 20)


def _draw_factor_pair_grid(axes: Axes, table: Array, shades: Array, format_spec: str, title: str) -> None:
    """Draw a table with a number for each pair of a row factor and a column factor."""
    axes.imshow(shades, cmap="Blues", vmin=0, vmax=1.6, aspect="auto")
    if table.size <= 100:
        fontsize = 7 if table.shape[1] < 6 else 5.5
        for (row, col), value in np.ndenumerate(table):
            axes.text(col, row, format(value, format_spec), ha="center", va="center", fontsize=fontsize)
    for axis, size in ((axes.yaxis, table.shape[0]), (axes.xaxis, table.shape[1])):
        axis.set_ticks(range(size), map(str, range(1, size + 1)))
    axes.set_title(title)
    axes.grid(False)
    axes.spines[:].set_visible(False)


def draw_explained_variation(
    by_factor: Array, by_series: Array, n_factors: tuple[int, ...], series: MatrixSeries, figure: Figure
) -> None:
    figure.set_size_inches(PAGE_WIDTH, 3.2)
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.2])
    by_factor = np.nan_to_num(by_factor).reshape(n_factors)
    _draw_factor_pair_grid(left, by_factor, np.sqrt(by_factor / (by_factor.max() or 1)), ".1%", "By factor")
    left.set(ylabel="row factor", xlabel="column factor")
    image = right.imshow(
        by_series.reshape(series.shape[1:]),
        cmap="viridis",
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
    )
    for axis, labels in ((right.yaxis, series.row_labels), (right.xaxis, series.col_labels)):
        step = -(-len(labels) // 20)
        axis.set_ticks(range(0, len(labels), step), shorten_labels(labels, 16)[::step], fontsize=6)
    right.tick_params(axis="x", rotation=90)
    right.set_title("By series")
    figure.colorbar(image, ax=right)


def draw_eigenvalue_ratios(selection: Selection, n_factors: tuple[int, ...], figure: Figure) -> None:
    errors = getattr(selection, "errors", np.zeros(0))
    if errors.size:
        figure.set_size_inches(PAGE_WIDTH, 3.2)
        surface, *grid = figure.subplot_mosaic("AB;AC", width_ratios=[1.4, 1]).values()
        _draw_factor_pair_grid(
            surface,
            errors,
            (1.1 * errors.min() - errors).clip(0) / (0.1 * errors.min() or 1),
            ".3f",
            "Error on held-out entries",
        )
        surface.add_patch(
            Rectangle(
                (n_factors[1] - 1.5, n_factors[0] - 1.5),
                1,
                1,
                fill=False,
                edgecolor=get_color(0),
                linewidth=2,
            )
        )
        surface.set(ylabel="row factors", xlabel="column factors")
    else:
        grid = create_panel_grid(figure, 2, 2)
    modes = zip(
        grid, ("Rows", "Columns"), (selection.row_ratios, selection.col_ratios), n_factors, strict=True
    )
    for axes, title, ratios, selected_count in modes:
        counts = np.arange(1, len(ratios) + 1)
        axes.plot(counts, ratios, marker="o", color=get_color(1))
        axes.axvline(selected_count, color=get_color(0), linestyle="--")
        axes.set(title=title, xlabel="number of factors", ylabel="ratio to the next", xticks=counts)
        if ratios.max() > 50 * ratios.min():
            set_log_scale(axes, "y", ratios.min(), ratios.max())


_MAX_INTERVAL_LABELS, _MAX_FORECAST_PANELS = 60, 12


def draw_intervals(intervals: LoadingIntervals, series: MatrixSeries, figure: Figure) -> None:
    labels_by_mode = {"Row": series.row_labels, "Column": series.col_labels}
    heights = [0.9 + 0.13 * min(len(labels), _MAX_INTERVAL_LABELS) for labels in labels_by_mode.values()]
    figure.set_size_inches(PAGE_WIDTH, sum(heights))
    subfigures = figure.subfigures(2, squeeze=False, height_ratios=heights).flat
    for subfigure, (mode, labels), (loadings, lower, upper) in zip(
        subfigures,
        labels_by_mode.items(),
        zip(intervals.loadings, intervals.lower, intervals.upper, strict=True),
        strict=True,
    ):
        title, indices = select_largest_rows(f"{mode} loadings", loadings, _MAX_INTERVAL_LABELS)
        y_positions = np.arange(len(indices))
        grid = subfigure.subplots(1, loadings.shape[1], sharey=True, squeeze=False)[0]
        for factor, axes in enumerate(grid):
            axes.axvline(0, color="#BBBBBB", linewidth=0.6)
            axes.hlines(
                y_positions, lower[indices, factor], upper[indices, factor], color=get_color(1), linewidth=1.2
            )
            axes.plot(loadings[indices, factor], y_positions, "o", markersize=2.2, color="black")
            axes.set_xlabel(f"factor {factor + 1}")
        grid[0].set_yticks(y_positions, shorten_labels([labels[index] for index in indices]), fontsize=7)
        grid[0].set_ylim(len(indices) - 0.4, -0.6)
        subfigure.suptitle(title)


def draw_forecasts(forecast: Forecast, figure: Figure) -> None:
    history, steps = forecast.history, len(forecast.times)
    entries = np.argwhere(~np.isnan(forecast.values[0, 0]))
    history_length = min(history.shape[0], max(30, 4 * steps))
    entries = entries[np.sort(np.random.default_rng(0).permutation(len(entries))[:_MAX_FORECAST_PANELS])]
    rows, cols = shorten_labels(history.row_labels), shorten_labels(history.col_labels)
    for axes, (row, col) in zip(
        create_panel_grid(figure, max(1, len(entries)), 3, height=1.5), entries, strict=False
    ):
        value, lower, upper = forecast.values[:, :, row, col].T
        observed = history.values[-history_length:, row, col]
        future = np.arange(history_length - 1, history_length + steps)
        axes.plot(observed, color="#444444", linewidth=0.8)
        axes.fill_between(
            future,
            [observed[-1], *lower],
            [observed[-1], *upper],
            color=get_color(1),
            alpha=0.25,
            linewidth=0,
        )
        axes.plot(future, [observed[-1], *value], color=get_color(1), marker="o", markersize=1.5, linewidth=1)
        axes.set_title(f"{rows[row]} / {cols[col]}", fontsize=8)
        set_time_ticks(
            axes, [*history.times[-history_length:], *forecast.times], 2 if len(forecast.times[0]) > 4 else 4
        )
        axes.tick_params(labelsize=6)


FIT_CSV_FILES = (
    "row_loadings.csv",
    "col_loadings.csv",
    "factors.csv",
    "common_components.csv",
    "filled.csv",
    "scaling.csv",
    "levels.csv",
    "explained_by_factor.csv",
    "explained_by_series.csv",
    "row_intervals.csv",
    "col_intervals.csv",
    "forecast.csv",
    "forecast_comparison.csv",
)
_ROWS_PER_CHUNK = 200_000


def _build_figures(result: FitResult) -> list[SectionItem]:
    series, q0 = result.series, result.n_factors[1]
    loadings_by_mode = {
        "Row loadings": (result.row_loadings.to_numpy(), series.row_labels),
        "Column loadings": (result.col_loadings.to_numpy(), series.col_labels),
    }
    factors = {name: column.to_numpy() for name, column in result.factors.items()}
    caption = "Factors: F_i_j belongs to row factor i and column factor j."
    if len(factors) > MAX_FACTOR_PANELS:
        caption += f" The first {MAX_FACTOR_PANELS}."
    plots: list[SectionItem] = [
        Plot(
            "loadings",
            "Loadings, scaled so that R'R = p I and C'C = q I.",
            partial(draw_loadings, loadings_by_mode),
        ),
        Plot("factors", caption, partial(draw_factors, factors, series.times, q0 if 2 <= q0 <= 3 else 2)),
    ]
    caption = (
        "The proportion of variation around the series' means that is explained, by factor and by series."
    )
    by_factor, by_series = (
        explained["share"].to_numpy()
        for explained in (result.explained_by_factor, result.explained_by_series)
    )
    plots.append(
        Plot(
            "explained",
            caption,
            partial(draw_explained_variation, by_factor, by_series, result.n_factors, series),
        )
    )
    if result.selection:
        caption = "The selector's eigenvalue ratios (log-compressed for huber_er). Dashed: the number used."
        if getattr(result.selection, "errors", np.zeros(0)).size:
            caption = (
                "The typical error on held-out entries, relative to that of no factors, and "
                "eigenvalue ratios. Marked: the numbers used."
            )
        plots.append(
            Plot(
                "eigenvalue_ratios",
                caption,
                partial(draw_eigenvalue_ratios, result.selection, result.n_factors),
            )
        )
    if result.intervals:
        caption = f"Loadings with {100 * result.intervals.level:g}% intervals, which are pointwise."
        plots.insert(1, Plot("loading_intervals", caption, partial(draw_intervals, result.intervals, series)))
    if result._forecast:
        caption = (
            "The latest periods and the forecast with its band, for up to twelve series, drawn at random."
        )
        plots.append(Plot("forecast", caption, partial(draw_forecasts, result._forecast)))
    return plots


def _build_report_item(entry: str | CaptionedTable) -> SectionItem:
    if isinstance(entry, str):
        return entry
    rows = [
        [Cell(str(name)), *(Cell(format_number(value, 2)) for value in row)]
        for name, row in entry.table.iterrows()
    ]
    return Table("", entry.caption, make_cells("", *entry.table.columns), rows, entry.table)


def build_fit_report(result: FitResult, provenance: dict[str, Any]) -> Report:
    period_count, p, q = result.series.shape
    report = Report(
        f"mfm-sim fit: {result.series.source}", f"{period_count} periods of {p} x {q}", provenance
    )
    report.summary = result.findings[:1]
    if result.alerts:
        report.alerts = [
            f"This fit has {pluralize(len(result.alerts), 'warning')}; see “{ALERTS_TITLE}” below."
        ]
    report.sections += [
        Section(title, list(map(_build_report_item, items)))
        for title, items in result._summary_sections.items()
    ]
    report.sections.append(Section("Figures", _build_figures(result)))
    for name in FIT_CSV_FILES:
        if len(table := getattr(result, name.removesuffix(".csv"))):
            chunks = [
                table.iloc[start : start + _ROWS_PER_CHUNK] for start in range(0, len(table), _ROWS_PER_CHUNK)
            ]
            report.csv_files[name] = (chunk.reset_index() for chunk in chunks)
    return report
