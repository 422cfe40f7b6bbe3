"""Figure rendering and shared styling, without pyplot, so that no display or global state is needed."""

import io
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mfm_sim._text import print_notice
from mfm_sim.linalg.arrays import Array
from mfm_sim.reporting.render.figure_layout import FigureLayoutAdjuster, add_legend
from mfm_sim.reporting.render.styles import SeriesStyle, capture_missing_glyphs, find_font_families
from mfm_sim.reporting.render.table import Cell

_RC_PARAMS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.2,
    "hatch.linewidth": 0.3,
    "pdf.fonttype": 42,  # journals reject Type 3 fonts
    "text.usetex": False,  # a user's matplotlibrc may set it, and names are not escaped for LaTeX
    "text.parse_math": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_OUTLIER_STYLE: dict[str, Any] = {
    "color": "black",
    "linestyle": "",
    "marker": "o",
    "markersize": 1.8,
    "markeredgewidth": 0.4,
    "fillstyle": "none",
}
_MIN_BOX_HEIGHT = 3.4  # points
PAGE_WIDTH = 7.0
_REPRODUCIBLE_METADATA: dict[str, Any] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None},
}

FigureFiles = dict[str, bytes]


def _encode_figure(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi="figure", metadata=_REPRODUCIBLE_METADATA[file_format])
    return buffer.getvalue()


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    draw: Callable[[Figure], None]
    dpi: int = 170
    has_fixed_size: bool = False

    def _render_with_style(self, style: dict[Any, Any]) -> tuple[FigureFiles, frozenset[str], str]:
        """Return the PNG and PDF, the characters that the fonts lack, and a message for the user."""
        with matplotlib.rc_context(style), capture_missing_glyphs() as missing:
            figure, message = Figure(dpi=self.dpi, layout="constrained"), ""
            self.draw(figure)
            adjuster, initial_size = FigureLayoutAdjuster(figure), [*figure.get_size_inches()]
            png = _encode_figure(figure, "png")  # Saving positions all labels, so the check need not draw.
            if adjuster.needs_adjustment():
                if not adjuster.resolve_overlaps(self.has_fixed_size):
                    message = "has labels that overlap or are cut off; give it fewer or shorter ones"
                elif self.has_fixed_size and initial_size != [*figure.get_size_inches()]:
                    width, height = figure.get_size_inches()
                    message = f"is {width:g} by {height:g} inches, since its text does not fit its `size`"
                png = _encode_figure(figure, "png")
            files = {"png": png, "pdf": _encode_figure(figure, "pdf")}
        return files, frozenset(missing), message

    def render(self) -> FigureFiles:
        """Return the PNG and PDF, using fallback fonts if the default font lacks glyphs."""
        files, missing, message = self._render_with_style(_RC_PARAMS)
        if families := find_font_families(missing):
            style = _RC_PARAMS | {"font.family": [*matplotlib.rcParams["font.family"], *families]}
            files, _, message = self._render_with_style(style)
        if message:
            print_notice(f"The figure {self.name} {message}.")
        return files


def escape_mathtext(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not parse `text` as mathtext."""
    return text.replace("$", r"\$")


def shorten_labels(names: Sequence[str], max_length: int = 34) -> list[str]:
    """Escape `names`, and truncate those above `max_length` in the middle unless two would be equal."""
    truncated = {
        name: f"{name[: max_length // 2]}…{name[1 - max_length // 2 :]}" if len(name) > max_length else name
        for name in names
    }
    counts = Counter(truncated.values())
    return [escape_mathtext(truncated[name] if counts[truncated[name]] == 1 else name) for name in names]


def to_figure_text(name: Cell) -> str:
    """Return the TeX of `name` if Matplotlib can parse it, or else its escaped text."""
    if not name.tex or re.search(r"[\\{}$~]", re.sub(r"\$[^$]+\$", "", name.tex)):
        return escape_mathtext(name.text)
    try:
        MathTextParser("path").parse(name.tex)
    except (ValueError, RecursionError):
        return escape_mathtext(name.text)
    return name.tex


def create_panel_grid(
    figure: Figure, panel_count: int, column_count: int = 3, height: float = 2.0, **subplot_options: Any
) -> list[Axes]:
    column_count = min(column_count, panel_count)
    row_count = math.ceil(panel_count / column_count)
    figure.set_size_inches(
        PAGE_WIDTH if column_count > 1 else 5.0,
        row_count * (height if column_count > 1 else 1.4 * height) + 0.5,
    )
    axes = list(figure.subplots(row_count, column_count, squeeze=False, **subplot_options).flat)
    for unused in axes[panel_count:]:
        unused.remove()
    for used in axes[:panel_count]:
        used.grid(axis="y")
    return axes[:panel_count]


def add_shared_legend(figure: Figure) -> None:
    """Add one legend for all panels. It lists the artists with the gid "series", then those with "mark".

    Entries keep the order in which they were drawn, even if the first panel lacks some.
    """
    entries: dict[str, Artist] = {}
    order: list[str] = []
    for axes in figure.axes:
        artists = [artist for artist in axes.get_children() if artist.get_gid() in ("series", "mark")]
        panel_entries = {str(artist.get_label()): artist for artist in artists}
        entries = entries | panel_entries
        index = len(order)
        for name in reversed(panel_entries):  # Insert a new entry before its successor in this panel.
            if name not in order:
                order.insert(index, name)
            index = order.index(name)
    order.sort(key=lambda name: entries[name].get_gid() == "mark")
    # Matplotlib labels an unlabelled artist "_child" plus a number.
    labels = [name for name in order if not re.fullmatch(r"(_child\d+)?", name)]
    add_legend(figure, [(entries[name], name) for name in labels])


def set_log_scale(axes: Axes, axis_name: str, low: float, high: float) -> None:
    """Give an axis a log scale with plain numbers as labels."""
    axes.set(**{f"{axis_name}scale": "log"})
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,), numticks=12 if high < 200 * low else 6)
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis=axis_name, which="minor", length=0)  # type: ignore[arg-type]
    axis.set_ticks([], minor=True)


def set_symlog_scale(axes: Axes, values: Array) -> None:
    """Make the y axis logarithmic on both sides of zero, and linear only below the smallest value."""
    magnitudes = abs(values[values != 0])
    min_magnitude = max(magnitudes.min(), magnitudes.max() / 1e6) if len(magnitudes) else 1.0
    axes.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(min_magnitude)))
    axes.locator_params(axis="y", numticks=7)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_ticks([], minor=True)


def draw_boxplots(
    axes: Axes, samples: Sequence[Array], style: SeriesStyle, positions: Sequence[float], width: float
) -> None:
    """Draw boxplots with half as many artists as `Axes.boxplot`, since artists dominate the run time.

    The median line extends beyond both sides of the box and lies on a strip of its colour, so that both are
    visible in a thin box.
    """
    for position, box in zip(positions, boxplot_stats(samples), strict=True):
        left, right, inset = position - width / 2, position + width / 2, width / 4
        strip = Line2D([left, right], [box["med"]] * 2, color=style.fill_color)
        strip.set(
            solid_capstyle="butt", zorder=0.9, linewidth=_MIN_BOX_HEIGHT + (style.user_index is not None)
        )
        axes.add_artist(strip)
        axes.add_artist(Rectangle((left, box["q1"]), width, box["q3"] - box["q1"], **style.patch_style))
        x, y = [], []
        for hinge, end in ((box["q1"], box["whislo"]), (box["q3"], box["whishi"])):
            x += [position, position, math.nan, left + inset, right - inset, math.nan]
            y += [hinge, end, math.nan, end, end, math.nan]
        axes.add_line(Line2D(x, y, color="black", linewidth=0.6))
        median = Line2D([left - width / 12, right + width / 12], [box["med"]] * 2, color="black")
        median.set(solid_capstyle="butt", linewidth=1.0 if style.user_index is None else 1.6)
        axes.add_artist(median)
        if len(outliers := box["fliers"]):
            axes.add_line(Line2D([position] * len(outliers), outliers, **_OUTLIER_STYLE))
    axes.autoscale(axis="y")
