"""The default figure of a method with two swept settings: a heat map for each scenario."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mfm_sim.metrics.registry import UNRANKED
from mfm_sim.reporting.layout.defaults import MAX_PANELS, DefaultLayouts
from mfm_sim.reporting.layout.labels import DisplayNames, is_number
from mfm_sim.reporting.layout.panels import format_panel_title
from mfm_sim.reporting.layout.selection import (
    collect_caveats,
    format_replication_counts,
    get_key_tokens,
    group_by_keys,
    select_samples,
)
from mfm_sim.reporting.layout.specs import Layout
from mfm_sim.reporting.render.figure import Plot, create_panel_grid, to_figure_text
from mfm_sim.reporting.render.table import make_number_formatter
from mfm_sim.results.samples import MetricSample

_MAX_DARK_TEXT_SHADE = 0.6


def _draw_heat_maps(
    samples: list[MetricSample], keys: list[str], panel_keys: list[str], names: DisplayNames, figure: Figure
) -> None:
    """Draw the mean of each sample. `keys` are the settings on the y axis and on the x axis."""
    ticks = []
    for key in keys:
        firsts = [first for first, *_ in group_by_keys(samples, [key], {}).values()]
        if all(is_number(first.keys[key]) for first in firsts):
            firsts.sort(key=lambda first: first.keys[key])
        ticks.append({get_key_tokens(first, [key]): first.keys[key] for first in firsts})
    row_count, column_count = map(len, ticks)
    groups = list(group_by_keys(samples, ["scenario"], {}).values())[:MAX_PANELS]
    panels_per_row = 2 if len(groups) == 4 and column_count <= 6 else min(3, max(1, 12 // column_count))
    grid = create_panel_grid(figure, len(groups), panels_per_row, height=0.9 + 0.24 * row_count)
    for axes, group in zip(grid, groups, strict=True):
        means, metric = np.full((row_count, column_count), np.nan), group[0].metric
        for sample in group:
            position = (
                list(tick).index(get_key_tokens(sample, [key])) for key, tick in zip(keys, ticks, strict=True)
            )
            means[tuple(position)] = sample.mean.value
        losses = np.vectorize(metric.compute_loss)(means)
        shades = (LogNorm() if np.nanmin(losses) > 0 else Normalize())(np.ma.masked_invalid(losses))
        axes.imshow(shades, vmin=0, vmax=1.15, cmap="Blues", aspect="auto", origin="lower")
        format_mean = make_number_formatter(means.flat, metric.digits, metric.resolution)
        for row, column in np.argwhere(np.isfinite(means)):
            color = "white" if shades[row, column] > _MAX_DARK_TEXT_SHADE else "black"
            axes.text(
                column, row, format_mean(means[row, column]), color=color, ha="center", va="center", size=6.5
            )
        for axis, key, tick in zip((axes.yaxis, axes.xaxis), keys, ticks, strict=True):
            labels = [to_figure_text(names.format_value(key, value)) for value in tick.values()]
            axis.set_ticks(range(len(labels)), labels)
            axis.set_label_text(to_figure_text(names.format_key(key)))
        axes.set_title(format_panel_title(names, panel_keys, group[0]))
        axes.grid(False)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)


def build_heat_maps(defaults: DefaultLayouts, metric_name: str) -> Iterator[Plot]:
    """Yield a heat map of one metric for each method with exactly two swept settings."""
    results, names = defaults.results, defaults.names
    panel_keys = defaults.get_config_keys(results.scenarios.name_columns)
    swept = {name: keys for name, keys in defaults.swept_keys_by_method.items() if len(keys) == 2}
    for name, keys in swept.items():
        selected = select_samples(results, Layout(name="", methods=[name]), [metric_name], keys)
        samples = [sample for sample in selected if sample.mean.n and all(key in sample.keys for key in keys)]
        value_counts = [len(group_by_keys(samples, [key], {})) for key in keys]
        if len(group_by_keys(samples, keys, {})) <= max(value_counts):  # The settings vary together.
            continue
        metric = samples[0].metric
        caption = (
            f"Mean {metric.label or metric.name} of {name} over "
            f"{format_replication_counts(samples)} replications. "
            f"In each panel, darker is {'higher' if metric.best == UNRANKED else 'worse'}."
        )
        if len({sample.key[0] for sample in samples}) > MAX_PANELS:
            caption += f" The first {MAX_PANELS} scenarios."
        if missing_count := sum(sample.missing_count for sample in selected):
            caption += f" Runs that failed or gave no value are left out: {missing_count:,}."
        yield Plot(
            f"{metric_name}_of_{name}",
            " ".join([caption, *collect_caveats(samples)]),
            partial(_draw_heat_maps, samples, keys, panel_keys, names),
        )
