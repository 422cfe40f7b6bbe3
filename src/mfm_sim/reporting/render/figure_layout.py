"""Adjustment of a figure until no label is clipped or overlaps another, and no panel is too small."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axis import Axis, XAxis
from matplotlib.category import StrCategoryLocator
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine, LayoutEngine
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.ticker import FixedFormatter, FixedLocator, FuncFormatter, Locator, ScalarFormatter
from matplotlib.transforms import Affine2D, Bbox

# A line may break after a word, but not within a formula. Words of over 20 characters are split.
_WORD_PATTERN = re.compile(r"(?:\\\$|\$(?:\\.|[^$\\])+\$|[^ _,(/]){1,20}[ _,(/]*|[ _,(/]+")


def list_visible_axes(figure: Figure) -> list[Axis]:
    """Return each visible x and y axis. Polar and 3D axes position their labels by their own rules."""
    rectilinear_axes = (
        axes for axes in figure.axes if axes.name == "rectilinear" and axes.axison and axes.get_visible()
    )
    return [axis for axes in rectilinear_axes for axis in (axes.xaxis, axes.yaxis) if axis.get_visible()]


def list_tick_labels(axis: Axis) -> list[tuple[float, Text]]:
    """Return the position and label of each visible tick."""
    low, high = sorted(axis.get_view_interval())
    tolerance, positions = 1e-10 * (high - low), axis.get_majorticklocs()
    return [
        (position, label)
        for position, tick in zip(positions, axis.get_major_ticks(len(positions)), strict=True)
        for label in (tick.label1, tick.label2)
        if low - tolerance <= position <= high + tolerance and label.get_visible() and label.get_text()
    ]


def _iter_labels(figure: Figure) -> Iterator[Artist]:
    """Yield the texts around the panels. A legend counts as one."""
    for part in [figure, *figure.subfigs]:
        yield from [*part.texts, *part.legends]
    yield from (axes.title for axes in figure.axes if axes.get_visible())
    for axis in list_visible_axes(figure):
        yield from [axis.label, axis.get_offset_text(), *(label for _, label in list_tick_labels(axis))]


@lru_cache
def _get_blank_figure(dpi: float) -> Figure:
    return Figure((1, 1), dpi)


@lru_cache(maxsize=4096)
def _measure_text_extent(text: str, font: FontProperties, dpi: float) -> Bbox:
    return Text(text=text, fontproperties=font, figure=_get_blank_figure(dpi)).get_window_extent()


def measure_unrotated_text(label: Text, text: str) -> Bbox:
    """Return the extent of `text` in the font of `label`, without rotation."""
    return _measure_text_extent(text, label.get_fontproperties().copy(), label.figure.dpi)


def _compute_label_outline(label: Artist, box: Bbox) -> Path:
    width, height, angle = box.width, box.height, 0.0
    if isinstance(label, Text) and label.get_rotation() % 90:
        (width, height), angle = measure_unrotated_text(label, label.get_text()).size, label.get_rotation()
    transform = Affine2D().translate(-0.5, -0.5).scale(width, height).rotate_deg(angle)
    return Path.unit_rectangle().transformed(transform.translate(*box.get_points().mean(axis=0)))


def find_overlapping_labels(figure: Figure) -> set[Artist]:
    """Return the labels that are clipped or overlap another, as the figure was last drawn."""
    nonempty = (label for label in _iter_labels(figure) if not isinstance(label, Text) or label.get_text())
    labels = [label for label in nonempty if label.get_visible()]
    boxes = [label.get_window_extent() for label in labels]
    corners = np.reshape([box.extents for box in boxes], (-1, 4))
    low, high = corners[:, :2], corners[:, 2:]
    is_outside = ((low < 0) | (high > figure.bbox.max)).any(axis=1)
    overlapping = {labels[index] for index in np.flatnonzero(is_outside)}
    spacing = np.array([figure.dpi / 36, -0.1])  # Labels may touch vertically; horizontal spacing is 2 pt.
    are_near = ((low[:, None] < high + spacing) & (low < high[:, None] + spacing)).all(axis=2)
    for pair in np.argwhere(np.triu(are_near, 1)):
        are_axis_aligned = not any(getattr(labels[index], "get_rotation", int)() % 90 for index in pair)
        outline, other_outline = (_compute_label_outline(labels[index], boxes[index]) for index in pair)
        if are_axis_aligned or outline.intersects_path(other_outline):
            overlapping.update(labels[index] for index in pair)
    return overlapping


def wrap_label_text(label: Text, text: str, max_width: float) -> str:
    """Wrap `text` at word boundaries to about `max_width` pixels in the font of `label`."""
    space_width = measure_unrotated_text(label, "x x").width - measure_unrotated_text(label, "xx").width
    lines: list[str] = []
    for paragraph in text.split("\n"):
        lines.append("")
        line_width = 0.0
        for word in _WORD_PATTERN.findall(paragraph):
            width = measure_unrotated_text(label, word.rstrip()).width
            if lines[-1] and line_width + width > max_width:
                lines.append("")
                line_width = 0.0
            lines[-1] += word
            line_width += width + space_width * word.endswith(" ")
    return "\n".join(line.rstrip() for line in lines)


_MIN_FONT_SIZE = 6.0  # in points
_MIN_PANEL_SIZE, _PREFERRED_PANEL_SIZE = 0.4, 1.0  # in inches
_MAX_ROTATED_LENGTH, _MAX_FIGURE_SIZE = 1.5, 40.0  # in inches
_MIN_WRAP_WIDTH = 0.8  # in inches
_LABEL_ROTATION = 40  # in degrees
_MAX_ITERATIONS = 30


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]], font_size: float | None = None) -> None:
    """Add a legend below the panels, in as many columns as fit."""
    max_width = figure.bbox.width - 0.1 * figure.dpi
    for column_count in range(min(4, len(entries)), 0, -1):
        handles, names = zip(*entries, strict=True)
        legend = figure.legend(
            handles, names, loc="outside lower center", ncols=column_count, fontsize=font_size
        )
        legend.set_gid("below")
        if column_count == 1 or legend.get_window_extent().width <= max_width:
            return
        legend.remove()


def _is_numeric_label(text: str, position: float) -> bool:
    try:
        return math.isclose(float(text.replace("\N{MINUS SIGN}", "-")), position, rel_tol=1e-5)
    except ValueError:
        return False


def _measure_tick_spacings(axis: Axis) -> list[float]:
    """Return the distances between neighbouring ticks in pixels, or the axis's length if it has one tick."""
    dimension = 0 if isinstance(axis, XAxis) else 1
    scale = axis.axes.get_yaxis_transform() if dimension else axis.axes.get_xaxis_transform()
    pixels = sorted(
        {scale.transform((position, position))[dimension] for position, _ in list_tick_labels(axis)}
    )
    return [after - before for before, after in itertools.pairwise(pixels)] or [
        axis.axes.bbox.size[dimension]
    ]


def _is_categorical(axis: Axis) -> bool:
    """Return whether the labels were set explicitly at about equal spacing and are not their positions."""
    locator, formatter, ticks = axis.get_major_locator(), axis.get_major_formatter(), list_tick_labels(axis)
    if not isinstance(locator, FixedLocator | StrCategoryLocator) or isinstance(formatter, ScalarFormatter):
        return False
    if isinstance(formatter, FixedFormatter) or [position for position, _ in ticks] == [*range(len(ticks))]:
        return True
    are_numbers = all(_is_numeric_label(label.get_text(), position) for position, label in ticks)
    return not are_numbers and max(_measure_tick_spacings(axis)) < 3 * min(_measure_tick_spacings(axis))


def _has_duplicate_numbers(axis: Axis) -> bool:
    texts = {position: label.get_text() for position, label in list_tick_labels(axis)}
    return len({*texts.values()}) < len(texts) and all(map(_is_numeric_label, texts.values(), texts))


def _increase_tick_precision(axis: Axis) -> None:
    positions = {position for position, _ in list_tick_labels(axis)}
    digits = next(
        n
        for n in itertools.count(7)
        if len({f"{position:.{n}g}" for position in positions}) == len(positions)
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.{digits}g}"))


def _drop_overlapping_ticks(axis: Axis) -> None:
    """Keep the first tick, the last, and those between them whose labels do not overlap."""
    retained_labels: dict[float, Text] = {}
    ticks = list_tick_labels(axis)
    for position, label in [ticks[0], ticks[-1], *ticks[1:-1]]:
        box = label.get_window_extent().padded(axis.axes.figure.dpi / 24, 0)
        if not any(box.overlaps(other.get_window_extent()) for other in retained_labels.values()):
            retained_labels[position] = label
    axis.set_major_locator(FixedLocator(sorted(retained_labels)))


class FigureLayoutAdjuster:
    """Adjusts the layout of one figure. Panels that a user positioned explicitly are not changed."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure
        self._engine: LayoutEngine | None = figure.get_layout_engine()
        self._unwrapped_texts: dict[Text, str] = {}
        self._category_labels: dict[Axis, dict[float, str]] = {}
        self._original_locators: dict[Axis, Locator] = {}
        self._run_layout_engine()

    def _run_layout_engine(self) -> None:
        self._is_collapsed = False
        self.figure.set_layout_engine(self._engine)
        if self.figure.axes and self._engine:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "constrained_layout not applied")
                warnings.filterwarnings("ignore", "There are no gridspecs with layoutgrids")
                try:
                    self._engine.execute(self.figure)
                except UserWarning:
                    self._is_collapsed = True
        # With any engine, even "none", saving would draw the figure twice for each file.
        self.figure.set_layout_engine(None)

    def _measure_largest_panel(self, dimension: int) -> float:
        """Return the largest extent allotted to a panel, in inches. A fixed aspect may use less."""
        boxes = (
            axes.get_position(original=True).transformed(axes.figure.transSubfigure)
            for axes in self.figure.axes
        )
        return max((box.size[dimension] / self.figure.dpi for box in boxes), default=math.inf)

    def _estimate_min_size(self, dimension: int, panel_size: float) -> float:
        """Estimate the figure's width (`dimension` 0) or height, in inches, for panels of `panel_size`."""
        required_sizes = [0.0]
        for axes in self.figure.axes:
            if (grid := axes.get_gridspec()) and (tight_box := axes.get_tightbbox(for_layout_only=True)):
                margins = (tight_box.size[dimension] - axes.bbox.size[dimension]) / self.figure.dpi
                required_sizes.append((grid.ncols, grid.nrows)[dimension] * (margins + panel_size + 0.1))
        legend_height = sum(legend.get_window_extent().height for legend in self.figure.legends)
        return max(required_sizes) + dimension * legend_height / self.figure.dpi

    def _has_undersized_panels(self, min_height: float = _MIN_PANEL_SIZE) -> bool:
        return (
            self._is_collapsed
            or self._measure_largest_panel(0) < _MIN_PANEL_SIZE
            or self._measure_largest_panel(1) < min_height
        )

    def needs_adjustment(self) -> bool:
        """Return whether the figure, as it was last drawn, has a layout problem."""
        if not isinstance(self._engine, ConstrainedLayoutEngine):
            return False
        has_duplicates = any(map(_has_duplicate_numbers, list_visible_axes(self.figure)))
        return has_duplicates or self._has_undersized_panels() or bool(find_overlapping_labels(self.figure))

    def _wrap_label(self, label: Text, max_width: float) -> None:
        label.set_text(
            wrap_label_text(label, self._unwrapped_texts.setdefault(label, label.get_text()), max_width)
        )

    def _arrange_category_labels(self, axis: Axis) -> None:
        """Make the labels horizontal, rotated or vertical: the first of these that fits."""
        ticks, dpi = list_tick_labels(axis), self.figure.dpi
        names = self._category_labels.setdefault(
            axis, {position: label.get_text() for position, label in ticks}
        )
        spacing = min(_measure_tick_spacings(axis)) - dpi / 24
        max_length = min(_MAX_ROTATED_LENGTH * dpi, self.figure.bbox.height / 3)
        candidates = [
            (0, spacing),
            (_LABEL_ROTATION, max_length),
            *((90, max_length * factor) for factor in (1, 1.5, 2, 3, 5, math.inf)),
        ]
        if not isinstance(axis, XAxis):
            candidates = [(0, self.figure.bbox.width / 4)]
        for angle, max_width in candidates:
            texts = {
                position: wrap_label_text(label, names[position], max_width) for position, label in ticks
            }
            boxes = [measure_unrotated_text(label, texts[position]) for position, label in ticks]
            sine = math.sin(math.radians(angle))
            required_spacing = max(box.height / sine if angle else box.width for box in boxes)
            if required_spacing <= spacing and (
                angle or all(text.count("\n") < 4 for text in texts.values())
            ):
                break
        axis.set_major_formatter(FuncFormatter(lambda position, _: texts.get(position, "")))
        for _, label in ticks if isinstance(axis, XAxis) else []:
            is_above = label.get_position()[1] > 0.5
            end, edge = ("left", "bottom") if is_above else ("right", "top")
            label.set(rotation=angle, rotation_mode="anchor", ha=end if angle else "center")
            label.set(va="center" if angle == 90 else edge)

    def _rearrange_labels(self, overlapping: set[Artist]) -> None:
        """Apply the adjustments that preserve the font size and the figure size."""
        figure, dpi = self.figure, self.figure.dpi
        max_widths = {axes.title: max(axes.bbox.width, _MIN_WRAP_WIDTH * dpi) for axes in figure.axes}
        max_widths |= dict.fromkeys(figure.texts, 0.95 * figure.bbox.width)
        for axis in list_visible_axes(figure):
            max_widths[axis.label] = max(
                axis.axes.bbox.size[0 if isinstance(axis, XAxis) else 1], _MIN_WRAP_WIDTH * dpi
            )
            if isinstance(axis, XAxis) and axis.get_offset_text() in overlapping:
                axis.labelpad = 2 * axis.label.get_fontproperties().get_size()
            labels = {label for _, label in list_tick_labels(axis)}
            if _has_duplicate_numbers(axis):
                _increase_tick_precision(axis)
            elif labels and (axis in self._category_labels or _is_categorical(axis)):
                if labels & overlapping or axis in self._category_labels or self._has_undersized_panels():
                    self._arrange_category_labels(axis)
            elif labels & overlapping and not self._has_undersized_panels():
                self._original_locators.setdefault(axis, axis.get_major_locator())
                _drop_overlapping_ticks(axis)
        for label, max_width in max_widths.items():
            if label in overlapping or label in self._unwrapped_texts:
                self._wrap_label(label, max_width)
        for legend in [legend for legend in figure.legends if legend.get_gid() == "below"]:
            names = [self._unwrapped_texts.get(text, text.get_text()) for text in legend.texts]
            font_size = legend.texts[0].get_fontproperties().get_size()
            legend.remove()
            add_legend(figure, [*zip(legend.legend_handles, names, strict=True)], font_size)  # type: ignore[list-item]
            for text in figure.legends[-1].texts:
                self._wrap_label(text, figure.bbox.width - (0.1 + 4 * font_size / 72) * dpi)

    def _shrink_fonts(self) -> bool:
        """Reduce the labels to 7 pt, or next to 6 pt, and return whether any became smaller."""
        texts = [axes.title for axes in self.figure.axes] + self.figure.texts
        texts += [text for legend in self.figure.legends for text in legend.texts]
        for axis in list_visible_axes(self.figure):
            texts += [axis.label, axis.get_offset_text(), *axis.get_ticklabels()]
        sizes = {text: text.get_fontproperties().get_size() for text in texts}
        for text, size in sizes.items():
            text.set_fontsize(min(size, _MIN_FONT_SIZE + (size > _MIN_FONT_SIZE + 1)))
        return max(sizes.values(), default=0) > _MIN_FONT_SIZE

    def _increase_space(self, overlapping: set[Artist], has_fixed_size: bool) -> None:
        """Enlarge the figure. If it is too narrow or has a fixed size, shrink the fonts first."""
        horizontal_labels: set[Artist] = {axes.title for axes in self.figure.axes} | {*self.figure.legends}
        for axis in list_visible_axes(self.figure):
            if isinstance(axis, XAxis):
                horizontal_labels |= {axis.label, *axis.get_ticklabels()}
        size = self.figure.get_size_inches()
        is_narrow = bool(overlapping) and overlapping <= horizontal_labels and not self._is_collapsed
        is_narrow |= size[0] < self._estimate_min_size(0, _MIN_WRAP_WIDTH)
        if not (is_narrow or has_fixed_size) or not self._shrink_fonts():
            dimension = 0 if is_narrow else 1
            target_size = max(
                1.1 * size[dimension] + 0.1, self._estimate_min_size(dimension, _PREFERRED_PANEL_SIZE)
            )
            size[dimension] = max(size[dimension], min(target_size, _MAX_FIGURE_SIZE))
            self.figure.set_size_inches(*size.round(2))
        for axis, locator in reversed(self._original_locators.items()):
            axis.set_major_locator(locator)

    def resolve_overlaps(self, has_fixed_size: bool) -> bool:
        """Adjust the figure as it was last drawn, and return whether no layout problem remains."""
        min_height = _MIN_PANEL_SIZE if has_fixed_size else _PREFERRED_PANEL_SIZE
        attempt_count = 0
        for _ in range(_MAX_ITERATIONS):
            overlapping = find_overlapping_labels(self.figure)
            # Wrapping and rotation move the panels, so each size gets a second attempt.
            if attempt_count >= (1 if self._is_collapsed else 2):
                self._increase_space(overlapping, has_fixed_size)
                attempt_count = 0
            else:
                self._rearrange_labels(overlapping)
                attempt_count += 1
            self._run_layout_engine()
            self.figure.draw_without_rendering()
            if not self.needs_adjustment() and not self._has_undersized_panels(min_height):
                return True
        return not self.needs_adjustment()
