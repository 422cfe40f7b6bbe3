"""A check of figures that shares no code with the fitting: it looks at the texts that Matplotlib draws."""

import itertools
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfm_sim.reporting.render.figure import Plot

_RENDER = Plot.render


def render_and_inspect(plot):
    """The figure as `render` saves it, with the defects of its last PNG and of its PDF."""
    saved, defects, drawn = [], {}, []
    savefig, draw = Figure.savefig, Text.draw

    def save(figure, *arguments, format, **options):
        def record_texts(_):
            figure.shown = [text for text in dict.fromkeys(drawn) if text.get_visible() and text.get_text()]
            defects[format] = [f"{format}: {defect}" for defect in _find_defects(figure)]

        drawn.clear()
        saved.append(figure)
        listener = figure.canvas.mpl_connect("draw_event", record_texts)
        with mock.patch.object(Text, "draw", lambda text, *rest: (drawn.append(text), draw(text, *rest))):
            if format == "pdf":
                savefig(figure, *arguments, format=format, **options)
            else:  # The pixels take long, and do not matter here.
                figure.draw_without_rendering()
        figure.canvas.mpl_disconnect(listener)

    with mock.patch.object(Figure, "savefig", save):
        _RENDER(plot)
    saved[-1].defects = defects["png"] + defects["pdf"]
    return saved[-1]


def _compute_corners(text):
    middle, degrees = text.get_window_extent().get_points().mean(axis=0), text.get_rotation()
    text.set_rotation(0)
    half = text.get_window_extent().size / 2 - 0.05  # Matplotlib lets a title touch the offset below it.
    text.set_rotation(degrees)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return middle + (half * [[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ [[cos, sin], [-sin, cos]]


def _are_overlapping(one, other):
    """Two rectangles overlap unless one of their sides separates them."""
    sides = np.vstack([np.diff(one[:3], axis=0), np.diff(other[:3], axis=0)])
    first, second = one @ sides.T, other @ sides.T
    return ((first.min(axis=0) < second.max(axis=0)) & (second.min(axis=0) < first.max(axis=0))).all()


def _find_defects(figure):
    boxes = {text: text.get_window_extent() for text in figure.shown}
    defects = [
        f"{text.get_text()!r} leaves the figure"
        for text, box in boxes.items()
        if (box.min < -0.5).any() or (box.max > figure.bbox.max + 0.5).any()
    ]
    labels = [text for text in boxes if not any(text in axes.texts for axes in figure.axes)]
    defects += [
        f"{one.get_text()!r} overlaps {other.get_text()!r}"
        for one, other in itertools.combinations(labels, 2)
        if boxes[one].overlaps(boxes[other])
        and _are_overlapping(_compute_corners(one), _compute_corners(other))
    ]
    defects += [f"{text.get_text()!r} is tiny" for text in labels if text.get_fontsize() < 6]
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            ticks = [label.get_text() for label in axis.get_ticklabels() if label in boxes]
            if len(set(ticks)) < len(ticks):
                defects.append(f"ticks read the same: {ticks}")
        if axes.get_label() != "<colorbar>" and min(axes.bbox.size) < 0.25 * figure.dpi:
            defects.append("a panel has collapsed")
    return defects
