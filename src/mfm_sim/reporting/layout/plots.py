"""Series of a figure, and drawing of one panel: boxes, bars, lines, QQ plots and histograms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics import statistics
from mfm_sim.reporting.layout.labels import DisplayNames, is_number
from mfm_sim.reporting.layout.selection import get_key_tokens, group_by_keys
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import draw_boxplots, set_log_scale, to_figure_text
from mfm_sim.reporting.render.styles import SeriesStyle
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample

_OUTLIER_IQR_FACTOR = 5  # An outlier lies this many interquartile ranges beyond a quartile.
_NORMAL_IQR = 1.349


def get_sorted_values(layout: FigureLayout, sample: MetricSample) -> Array:
    """Return the sample's finite values, sorted, and standardised if `layout.standardize` is set."""
    values = np.sort(sample.values[np.isfinite(sample.values)].to_numpy())
    if layout.standardize and len(values) > 1:
        return (values - values.mean()) / (statistics.estimate_sd(values).value or 1.0)
    return values


def _remove_outliers(values: Array) -> Array:
    low, high = np.quantile(values, [0.25, 0.75])
    margin = _OUTLIER_IQR_FACTOR * (high - low) or np.inf
    return values[(values >= low - margin) & (values <= high + margin)]


def compute_display_range(layout: FigureLayout, samples: Sequence[MetricSample]) -> tuple[float, float]:
    """Return `layout.limits`, or else the range of the values, without outliers that would double it."""
    if layout.limits:
        return layout.limits[0], layout.limits[1]
    sample_values = [get_sorted_values(layout, sample) for sample in samples]
    all_values, inliers = (
        np.concatenate(sample_values),
        np.concatenate([*map(_remove_outliers, sample_values)]),
    )
    displayed = inliers if np.ptp(all_values) > 2 * np.ptp(inliers) else all_values
    return float(displayed.min()), float(displayed.max())


def count_out_of_range(layout: FigureLayout, samples: Sequence[MetricSample], low: float, high: float) -> int:
    values = np.concatenate([get_sorted_values(layout, sample) for sample in samples])
    return int(((values < low) | (values > high)).sum())


def compute_bin_edges(layout: FigureLayout, samples: Sequence[MetricSample]) -> Array:
    low, high = compute_display_range(layout, samples)
    if high - low <= 1e-12 * abs(high):  # a constant
        low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
    default_bin_count = int(np.clip(np.sqrt(np.mean([len(sample.values) for sample in samples])), 5, 40))
    return np.linspace(low, high, (layout.bins or default_bin_count) + 1)


def should_draw_normal(layout: FigureLayout, samples: Sequence[MetricSample]) -> bool:
    """Return `layout.normal` if set, or else whether a sample's quartiles are on the scale of N(0, 1)."""
    if layout.normal is not None:
        return layout.normal
    quartiles = (np.quantile(get_sorted_values(layout, sample), [0.25, 0.5, 0.75]) for sample in samples)
    return layout.standardize or any(
        abs(median) < 1 and low < 0 < high and 0.4 < (high - low) / _NORMAL_IQR < 2.5
        for low, median, high in quartiles
    )


class Series(NamedTuple):
    style: SeriesStyle
    name: str
    samples: list[MetricSample]


def get_method_style(results: Results, sample: MetricSample) -> SeriesStyle:
    """Return the style of the sample's method, which is the same in all figures.

    A method that is named without its settings has the style of its first version.
    """
    methods, label = results.methods_by_display_label, results.methods[sample.key[1]].shown_as
    first_labels = {method.name: other for other, method in reversed(methods.items())}
    label = first_labels.get(sample.keys["method"], label)
    order = sorted(methods, key=lambda other: other not in first_labels.values())
    user_labels = [other for other, method in methods.items() if not method.is_builtin]
    is_highlighted = label in user_labels and len(user_labels) < len(methods)
    return SeriesStyle(order.index(label), user_labels.index(label) if is_highlighted else None)


def build_series(
    results: Results,
    layout: FigureLayout,
    samples: Sequence[MetricSample],
    names: DisplayNames,
    linked_keys: Sequence[str] = (),
) -> list[Series]:
    """Group a figure's samples by `layout.series`. The series names also show `linked_keys`."""
    keys = layout.series or ["method"]
    primary, secondary = (list(group_by_keys(samples, part, layout.where)) for part in (keys[:1], keys[1:]))
    label_keys = sorted([*keys, *linked_keys], key=lambda key: key != "method" or key in keys)
    label_keys = [key for key in label_keys if len(group_by_keys(samples, [key], {})) > 1] or keys
    series = []
    for group in group_by_keys(samples, keys, layout.where).values():
        first = group[0]
        style = (
            get_method_style(results, first)
            if keys[0] == "method"
            else SeriesStyle(primary.index(get_key_tokens(first, keys[:1])))
        )
        if len(secondary) > 1:
            style = SeriesStyle(
                style.color_index, style.user_index, secondary.index(get_key_tokens(first, keys[1:]))
            )
        parts = [
            names.format_heading(key, first.keys[key])
            for key in label_keys
            if first.keys.get(key) is not None
        ]
        series.append(Series(style, ", ".join(map(to_figure_text, parts)) or "–", group))
    return series


REFERENCE_LINE_STYLE: dict[str, Any] = {"color": "#555555", "linewidth": 0.8, "linestyle": "--"}
_RING_STYLE: dict[str, Any] = {
    "color": "black",
    "linestyle": "",
    "marker": "o",
    "markersize": 7,
    "fillstyle": "none",
    "markeredgewidth": 0.6,
}
_BAND_STYLE: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
_UNRELIABLE_LABEL = "band not to be trusted"


@dataclass(frozen=True)
class Panel:
    title: str
    layout: FigureLayout
    names: DisplayNames
    figure_series: list[Series]  # the series of all panels
    samples: list[MetricSample]

    @property
    def series(self) -> list[Series]:
        panel_samples, panel_series = set(self.samples), []
        for series in self.figure_series:
            if samples := [sample for sample in series.samples if sample in panel_samples]:
                panel_series.append(series._replace(samples=samples))
        return panel_series

    @property
    def metric_samples(self) -> list[MetricSample]:
        """The samples of this panel's metrics in all panels."""
        metrics = {sample.key[2] for sample in self.samples}
        samples = (sample for series in self.figure_series for sample in series.samples)
        return [sample for sample in samples if sample.key[2] in metrics]

    def set_category_axis(
        self, axes: Axes, key: str, samples: list[MetricSample]
    ) -> dict[tuple[str, ...], int]:
        """Put the values of `key` on a categorical x axis, and return the position of each."""
        groups = group_by_keys(samples, [key], self.layout.where)
        _set_category_ticks(
            axes,
            [
                to_figure_text(self.names.format_value(key, group[0].keys.get(key)))
                for group in groups.values()
            ],
        )
        return {tokens: index for index, tokens in enumerate(groups)}

    def set_series_axis(self, axes: Axes) -> Iterator[tuple[int, Series]]:
        """Put the series on a categorical x axis, and yield each with its position."""
        _set_category_ticks(axes, [series.name for series in self.series], is_rotated=not self.layout.series)
        return enumerate(self.series)


def _set_category_ticks(axes: Axes, labels: list[str], is_rotated: bool = False) -> None:
    axes.set_xticks(range(len(labels)), labels)
    if is_rotated or sum(map(len, labels)) > 30:
        axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_xlim(-0.5, len(labels) - 0.5)


def _draw_boxes(panel: Panel, axes: Axes) -> None:
    if not (x := panel.layout.x):
        for position, (style, _, (sample, *_)) in panel.set_series_axis(axes):
            draw_boxplots(axes, [sample.values.to_numpy()], style, [position], 0.68)
        return
    ticks, slot_count = panel.set_category_axis(axes, x, panel.samples), len(panel.series)
    for slot, (style, name, samples) in enumerate(panel.series):
        positions = [
            ticks[get_key_tokens(sample, [x])] + 0.8 * ((slot + 0.5) / slot_count - 0.5) for sample in samples
        ]
        draw_boxplots(
            axes, [sample.values.to_numpy() for sample in samples], style, positions, 0.68 / slot_count
        )
        axes.fill([np.nan], [np.nan], label=name, gid="series", **style.patch_style)


def _draw_bars(panel: Panel, axes: Axes) -> None:
    for position, (style, _, (sample, *_)) in panel.set_series_axis(axes):
        proportion, low, high = sample.mean.value, sample.mean.low, sample.mean.high
        axes.bar(position, proportion, yerr=[[proportion - low], [high - proportion]], **style.patch_style)


def _draw_lines(panel: Panel, axes: Axes) -> None:
    x = str(panel.layout.x)
    samples_with_x = [sample for sample in panel.samples if sample.keys.get(x) is not None]
    x_by_key: dict[tuple[str, ...], float] = {
        get_key_tokens(sample, [x]): sample.keys[x] for sample in samples_with_x
    }
    if not x_by_key:  # All lines are flat.
        axes.set_xticks([])
    elif not all(map(is_number, x_by_key.values())):
        x_by_key = dict(panel.set_category_axis(axes, x, samples_with_x))
    else:
        ticks = sorted(x_by_key.values())
        if "x" in panel.layout.log and ticks[0] > 0:
            set_log_scale(axes, "x", ticks[0], ticks[-1])
        labels = [panel.names.find_value_name(x, tick) for tick in ticks]
        if len(ticks) <= 7 or any(labels):
            axes.set_xticks(
                ticks,
                [
                    to_figure_text(name) if name else f"{tick:.10g}"
                    for tick, name in zip(ticks, labels, strict=True)
                ],
            )
    for style, name, samples in panel.series:
        points, unreliable_points = [], []
        for sample in samples:
            position = x_by_key.get(get_key_tokens(sample, [x]))
            center = sample.get_statistic(panel.layout.statistic)
            has_band = np.isfinite([center.low, center.high]).all()
            if position is None:  # The key x does not apply to this sample.
                flat_style = style.line_style | ({"linestyle": ":"} if style.secondary_index is None else {})
                axes.axhline(center.value, 0.02, 0.98, label=name, gid="series", **flat_style)
                if has_band:
                    axes.axhspan(center.low, center.high, color=style.color, **_BAND_STYLE)
                position = min(x_by_key.values(), default=0)
            else:
                points.append(
                    (position, center.value, *((center.low, center.high) if has_band else (np.nan, np.nan)))
                )
            if center.unreliable_reason:
                unreliable_points.append((position, center.value))
        if points:
            positions, centers, low, high = np.array(sorted(points)).T
            axes.plot(positions, centers, label=name, gid="series", **style.line_style)
            axes.fill_between(positions, low, high, color=style.color, **_BAND_STYLE)
        if unreliable_points:
            axes.plot(
                *zip(*unreliable_points, strict=True), label=_UNRELIABLE_LABEL, gid="mark", **_RING_STYLE
            )


def _draw_qq_plot(panel: Panel, axes: Axes) -> None:
    for style, name, (sample, *_) in panel.series:
        values = get_sorted_values(panel.layout, sample)
        normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
        line_style: dict[str, Any] = style.line_style | {"markersize": 2.5, "linewidth": 0.7}
        line_style |= {"linestyle": ""} if style.secondary_index is None else {}
        axes.plot(normal, values, label=name, gid="series", **line_style)
    if should_draw_normal(panel.layout, panel.metric_samples):
        axes.plot([-3, 3], [-3, 3], **REFERENCE_LINE_STYLE)


def _draw_histograms(panel: Panel, axes: Axes) -> None:
    edges = compute_bin_edges(panel.layout, panel.samples)
    for style, name, (sample, *_) in panel.series:
        values = get_sorted_values(panel.layout, sample)
        # Values outside the bins count too, so that the density is that of all runs.
        densities = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
        axes.stairs(densities, edges, fill=True, label=name, gid="series", **style.histogram_style)
    if should_draw_normal(panel.layout, panel.metric_samples):
        low, high = panel.layout.limits or (-4, 4)
        grid = np.linspace(low, high, 161)
        density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        axes.plot(grid, density, label="N(0, 1)", gid="mark", color="black", linewidth=0.8)
    if panel.layout.limits:
        axes.set_xlim(*panel.layout.limits)


class PlotKind(NamedTuple):
    draw: Callable[[Panel, Axes], None]
    caption: str


PLOT_KINDS = {
    "box": PlotKind(_draw_boxes, "{subject} over {n} replications."),
    "bar": PlotKind(_draw_bars, "Mean {subject} over {n} replications, with 95% intervals."),
    "line": PlotKind(_draw_lines, "{statistic} {subject} over {n} replications, with 95% Monte Carlo bands."),
    "qq": PlotKind(
        _draw_qq_plot, "Quantiles of {subject} over {n} replications, against the standard normal's."
    ),
    "histogram": PlotKind(_draw_histograms, "{subject} over {n} replications."),
}
