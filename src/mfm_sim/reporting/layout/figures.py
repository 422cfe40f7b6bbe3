"""Construction of a figure from its layout: the role of each varying key, panels, axes and caption."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfm_sim._text import format_list
from mfm_sim.linalg.arrays import Array
from mfm_sim.reporting.layout.labels import DisplayNames, join_cells, to_token
from mfm_sim.reporting.layout.panels import (
    PanelGrid,
    arrange_panels,
    format_panel_title,
    repeat_across_panels,
)
from mfm_sim.reporting.layout.plots import (
    PLOT_KINDS,
    REFERENCE_LINE_STYLE,
    Panel,
    build_series,
    compute_bin_edges,
    compute_display_range,
    count_out_of_range,
)
from mfm_sim.reporting.layout.selection import (
    collect_caveats,
    describe_fixed_settings,
    find_scenario_differences,
    find_unassigned_keys,
    format_caption,
    format_replication_counts,
    get_key_tokens,
    group_by_keys,
    is_determined_by,
    select_samples,
)
from mfm_sim.reporting.layout.specs import FigureLayout
from mfm_sim.reporting.render.figure import (
    Plot,
    add_shared_legend,
    create_panel_grid,
    set_log_scale,
    set_symlog_scale,
    to_figure_text,
)
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample


class KeyRoles(NamedTuple):
    x_keys: list[str]  # These keys vary together with x and share its axis.
    series_keys: list[str]  # These keys are constant within each series and are added to its name.
    panel_keys: list[str]


def _are_keys_equal(samples: Sequence[MetricSample], key: str, other_key: str) -> bool:
    return all(get_key_tokens(sample, [key]) == get_key_tokens(sample, [other_key]) for sample in samples)


def assign_key_roles(
    results: Results, layout: FigureLayout, samples: list[MetricSample], assigned_keys: list[str]
) -> KeyRoles:
    x, series = layout.x or "", layout.series
    x_samples = [sample for sample in samples if sample.keys.get(x) is not None]
    free_keys = [key for key in find_scenario_differences(results, samples).keys if key not in assigned_keys]
    roles = KeyRoles(
        [key for key in free_keys if x_samples and _are_keys_equal(samples, key, x)], [], [*layout.panels]
    )
    extra_keys = [
        key for key in ("metric", "test_level", "method") if len(group_by_keys(samples, [key], {})) > 1
    ]
    extra_keys = [key for key in extra_keys if key not in assigned_keys]
    for key in [
        *extra_keys,
        *find_unassigned_keys(results, samples, [*assigned_keys, *extra_keys, *roles.x_keys]),
    ]:
        varies_with_x = is_determined_by(samples, [x], key) and is_determined_by(x_samples, [key], x)
        if varies_with_x and len(group_by_keys(x_samples, [x], {})) > 1:
            roles.x_keys.append(key)
        elif series and is_determined_by(samples, series, key):
            roles.series_keys.append(key)
        else:
            roles.panel_keys.append(key)
    return roles


def add_shared_axis_names(
    names: DisplayNames, layout: FigureLayout, samples: list[MetricSample], linked_keys: list[str]
) -> DisplayNames:
    """Name the x axis after all its keys, as in "p = q". If their values differ, each tick lists them."""
    if not layout.x or not linked_keys:
        return names
    equal_keys = [layout.x, *(key for key in linked_keys if _are_keys_equal(samples, key, layout.x))]
    other_keys = [key for key in linked_keys if key not in equal_keys]
    x_names = {
        layout.x: join_cells(
            [join_cells([*map(names.format_key, equal_keys)], " = "), *map(names.format_key, other_keys)],
            ", ",
        )
    }
    for keys in (sample.keys for sample in samples if other_keys):
        tick_names = [names.format_value(key, keys.get(key)) for key in [layout.x, *other_keys]]
        x_names[f"{layout.x}={to_token(keys.get(layout.x))}"] = join_cells(tick_names, ", ")
    return names | DisplayNames(x_names)


_MAX_SHARED_AXIS_RATIO = 1e8  # Above this ratio, one extreme panel flattens all the others.
_MAX_HISTOGRAM_WIDTH_RATIO = 5


def collect_y_values(kind: str, samples: Sequence[MetricSample], statistic: str = "mean") -> Array:
    """Return the values that a figure of `kind` plots on its y axis."""
    if kind in ("line", "bar"):
        return np.array([sample.get_statistic(statistic).value for sample in samples])
    return np.concatenate([sample.values for sample in samples])


def compute_range_ratio(values: Array) -> float:
    """Return max / min of `values`, or 1 if they are not all positive."""
    return values.max() / values.min() if values.min() > 0 else 1.0


def _format_axis_labels(panel: Panel) -> tuple[str, str]:
    layout, names = panel.layout, panel.names
    metrics = dict.fromkeys(sample.key[2] for sample in panel.samples)
    metric = to_figure_text(names.format_value("metric", *metrics)) if len(metrics) == 1 else "value"
    if layout.relative_to:
        metric += f" / {to_figure_text(names.format_value('method', layout.relative_to))}"
    if layout.standardize:
        metric += ", standardised"
    if layout.kind == "qq":
        return "normal quantile", metric
    if layout.kind == "histogram":
        return metric, "density"
    return to_figure_text(names.format_key(layout.x)) if layout.x not in (
        None,
        "method",
        "metric",
    ) else "", metric


def _choose_column_count(figure_panels: list[Panel]) -> int:
    layout = figure_panels[0].layout
    box_count = 0 if layout.x or layout.kind not in ("box", "bar") else len(figure_panels[0].figure_series)
    if len(figure_panels) == 4:
        return 4 if 0 < box_count <= 6 else 2
    return 3 if box_count < 8 else 2


def _find_reference_levels(panel: Panel) -> set[float]:
    """Return the y values of a panel's reference lines: 1 for ratios, or else its test levels."""
    if panel.layout.kind in ("qq", "histogram"):
        return set()
    levels = {
        sample.test_level for sample in panel.samples if sample.test_level and panel.layout.x != "test_level"
    }
    return {1.0} if panel.layout.relative_to else levels


def _group_by_y_axis(figure_panels: list[Panel]) -> list[list[Panel]]:
    """Group panels by shared y axis. All share one, unless that would flatten some or mix metrics."""
    layout, samples = figure_panels[0].layout, [sample for panel in figure_panels for sample in panel.samples]
    metrics = {frozenset(sample.key[2] for sample in panel.samples) for panel in figure_panels}
    is_shared = (
        len(metrics) == 1
        and compute_range_ratio(collect_y_values(layout.kind, samples, layout.statistic))
        <= _MAX_SHARED_AXIS_RATIO
    )
    if layout.kind == "histogram":  # A narrower histogram has higher densities.
        widths = np.array([np.ptp(compute_bin_edges(layout, panel.samples)) for panel in figure_panels])
        is_shared = len(metrics) == 1 and compute_range_ratio(widths) <= _MAX_HISTOGRAM_WIDTH_RATIO
    return [figure_panels] if is_shared or layout.limits else [[panel] for panel in figure_panels]


def _scale_y_axis(axes: Axes, layout: FigureLayout, samples: list[MetricSample]) -> None:
    y_values = collect_y_values(layout.kind, samples, layout.statistic)
    if "y" in layout.log and (y_values > 0).all():
        set_log_scale(axes, "y", y_values.min(), y_values.max())
    elif "y" in layout.log:
        set_symlog_scale(axes, y_values[np.isfinite(y_values)])
    if layout.limits and layout.kind != "histogram":
        axes.set_ylim(*layout.limits)
    elif layout.kind == "qq":
        bounds = compute_display_range(layout, samples)
        if count_out_of_range(layout, samples, *bounds):
            axes.set_ylim(bounds[0] - 0.05 * np.ptp(bounds), bounds[1] + 0.05 * np.ptp(bounds))


def draw_panels(figure_panels: list[Panel], panel_grid: PanelGrid | None, figure: Figure) -> None:
    layout, axis_groups = figure_panels[0].layout, _group_by_y_axis(figure_panels)
    column_count, indices = panel_grid or (_choose_column_count(figure_panels), range(len(figure_panels)))
    grid = create_panel_grid(figure, max(indices) + 1, column_count, height=2.1, sharey=len(axis_groups) == 1)
    for index in set(range(len(grid))).difference(indices):
        grid[index].remove()
    grid = [grid[index] for index in indices]
    if layout.size:
        figure.set_size_inches(layout.size[0], layout.size[1])
    labels = [_format_axis_labels(panel) for panel in figure_panels]
    for index, (axes, panel, (x_label, y_label)) in enumerate(zip(grid, figure_panels, labels, strict=True)):
        PLOT_KINDS[layout.kind].draw(panel, axes)
        for level in _find_reference_levels(panel):
            axes.axhline(level, **REFERENCE_LINE_STYLE)
        axes.set(title=panel.title, xlabel=x_label)
        is_first_in_row = not index or indices[index - 1] // column_count < indices[index] // column_count
        if is_first_in_row:
            axes.tick_params(labelleft=True)
        if is_first_in_row or y_label != labels[index - 1][1]:
            axes.set_ylabel(to_figure_text(layout.ylabel) if layout.ylabel else y_label, fontsize=9)
    # Where the y axis is shared, setting the first sets them all.
    for axes, group in zip(grid, axis_groups, strict=False):
        _scale_y_axis(axes, layout, [sample for panel in group for sample in panel.samples])
    if layout.x or layout.kind not in ("box", "bar"):
        add_shared_legend(figure)


def _describe_clipped_values(figure_panels: list[Panel]) -> str:
    """Return the caption text on values outside the range of a histogram or QQ plot, if there are any."""
    layout = figure_panels[0].layout
    groups = _group_by_y_axis(figure_panels) if layout.kind == "qq" else [[panel] for panel in figure_panels]
    pooled = [[sample for panel in group for sample in panel.samples] for group in groups]
    clipped_count = sum(
        count_out_of_range(layout, samples, *compute_display_range(layout, samples)) for samples in pooled
    )
    if not clipped_count:
        return ""
    total = sum(len(sample.values) for samples in pooled for sample in samples)
    verb = "lies" if clipped_count == 1 else "lie"
    return f" {clipped_count:,} of the {total:,} values {verb} outside the range shown."


_RING_NOTES = {
    "mean": " A ring marks a mean whose band cannot be trusted; prefer the median there.",
    "median": " A ring marks a median with too few runs for a band.",
}


def _build_caption(
    figure_panels: list[Panel], samples: list[MetricSample], assigned_keys: list[str], method_suffix: str
) -> str:
    """Return the figure's caption. `method_suffix` names its method, if the figure itself does not."""
    layout, names = figure_panels[0].layout, figure_panels[0].names
    subject = (
        format_list([names.format_value("metric", metric).text for metric in layout.metrics]) + method_suffix
    )
    if layout.relative_to:
        subject += (
            f" as a ratio to {names.format_value('method', layout.relative_to).text} in each replication,"
        )
    if fixed := describe_fixed_settings(layout, samples, assigned_keys, names):
        subject += f" ({', '.join(fixed)})"
    fields = {"n": format_replication_counts(samples), "subject": subject}
    template = PLOT_KINDS[layout.kind].caption
    default_caption = template.format(**fields, statistic=layout.statistic.capitalize())
    caption = format_caption(layout.caption, default_caption, samples, fields).text
    if layout.kind == "line" and any(
        sample.get_statistic(layout.statistic).unreliable_reason for sample in samples
    ):
        caption += _RING_NOTES[layout.statistic]
    if layout.kind in ("qq", "histogram"):
        caption += _describe_clipped_values(figure_panels)
    if missing_count := sum(sample.missing_count for sample in samples):
        caption += f" Runs that failed or gave no value are left out: {missing_count:,}."
    return " ".join([caption, *collect_caveats(samples)])


def build_layout_figure(results: Results, layout: FigureLayout, names: DisplayNames) -> Plot | None:
    """Build the figure of `layout`, or return None if the study has no value for it."""
    if layout.x == "method" and not layout.series:
        layout = replace(layout, x=None)
    assigned_keys = [*layout.panels, *(layout.series or ["method"]), *filter(None, [layout.x])]
    samples = select_samples(results, layout, layout.metrics, assigned_keys)
    finite_samples = [sample for sample in samples if np.isfinite(sample.values).any()]
    if not finite_samples:
        return None
    methods = {sample.keys["method"]: results.methods[sample.key[1]] for sample in finite_samples}
    names, bare_names = names | layout.names, {method.name for method in methods.values()}
    # A method that the layout selects by its settings must display them.
    names = names.add_difference_names({} if {*layout.methods} - bare_names else methods)
    names = names.add_version_names([*results.methods.values()]).mark_oracles(results.methods.values())
    roles = assign_key_roles(results, layout, finite_samples, assigned_keys)
    names = add_shared_axis_names(names, layout, finite_samples, roles.x_keys)
    panel_samples = repeat_across_panels(finite_samples, roles.panel_keys)
    series = build_series(results, layout, panel_samples, names, roles.series_keys)
    panel_keys, panel_grid = arrange_panels(layout, panel_samples, roles.panel_keys)
    groups = list(group_by_keys(panel_samples, panel_keys, layout.where).values())
    figure_panels = [
        Panel(format_panel_title(names, roles.panel_keys, group[0]), layout, names, series, group)
        for group in groups[: layout.most_panels]
    ]
    shows_method = len(bare_names) > 1 or (len(methods) == 1 and not layout.series)
    method_suffix = "" if shows_method else f" of {names.format_value('method', *bare_names).text}"
    caption = _build_caption(figure_panels, samples, [*assigned_keys, *roles.panel_keys], method_suffix)
    if len(groups) > layout.most_panels:
        caption += (
            f" The first {layout.most_panels} of {len(groups)} panels; a figure's `where` chooses others."
        )
    if "y" in layout.log and (collect_y_values(layout.kind, finite_samples, layout.statistic) <= 0).any():
        caption += " Some values are not positive, so the axis is logarithmic on both sides of zero."
    return Plot(
        layout.name, caption, partial(draw_panels, figure_panels, panel_grid), layout.dpi, bool(layout.size)
    )
