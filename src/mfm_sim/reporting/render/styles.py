"""Series styles that remain distinct in greyscale, and fallback fonts for missing glyphs."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from matplotlib.colors import to_rgb
from matplotlib.font_manager import fontManager, get_font

from mfm_sim._text import print_notice


@contextlib.contextmanager
def capture_missing_glyphs() -> Iterator[set[str]]:
    """Collect the characters that Matplotlib cannot draw in this block, and suppress their warnings."""
    missing: set[str] = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph ")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield missing
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+)", str(warning.message)):
            missing.add(chr(int(glyph[1])))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


@cache
def find_font_families(characters: frozenset[str]) -> list[str]:
    """Find font families that cover `characters`, and print a notice for any that none covers."""
    families, missing = [], set(characters)
    for entry in sorted(fontManager.ttflist, key=lambda entry: entry.name):
        # Matplotlib's Last Resort font draws a box for every character.
        if missing and entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            with contextlib.suppress(OSError, RuntimeError):
                font = get_font(entry.fname)
                if covered := {character for character in missing if font.get_char_index(ord(character))}:
                    families.append(entry.name)
                    missing -= covered
    if missing:
        print_notice(
            f"No installed font has {''.join(sorted(missing))[:20]}, so figures show boxes there. "
            "Install one, such as Noto Sans, or set other `names`."
        )
    return families


# Okabe and Ito's colours for colour-blind readers, extended by Paul Tol's muted ones.
_COLORS = [
    "#E69F00",
    "#0072B2",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#999933",
    "#882255",
    "#44AA99",
    "#777777",
    "#D55E00",
    "#332288",
    "#DDCC77",
]
_MARKERS = "osD^vP<>X*ph"
_DASHES: list[Any] = ["-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (3, 4))]
_HATCHES = ["", "////", "....", "xxxx", "\\\\\\\\", "++++", "oo", "||||"]
_MIN_FILL_LUMINANCE = 0.6


def get_color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]


class SeriesStyle(NamedTuple):
    """The style of a series. A user's method gets heavy black lines and hatching, which need no colour."""

    color_index: int  # selects the colour and the marker
    user_index: int | None = None  # index among the user-defined methods
    secondary_index: int | None = None  # index of a second key's value; selects dashes and hatching

    @property
    def color(self) -> str:
        return "black" if self.user_index == 0 else get_color(self.color_index)

    @property
    def line_style(self) -> dict[str, Any]:
        # A repeated colour gets a different marker.
        cycle, offset = divmod(self.color_index, len(_COLORS))
        style = {"color": self.color, "marker": _MARKERS[(offset + cycle) % len(_MARKERS)], "markersize": 4}
        style["linestyle"] = _DASHES[(self.secondary_index or 0) % len(_DASHES)]
        return style if self.user_index is None else style | {"linewidth": 2.2, "markersize": 5, "zorder": 3}

    @property
    def fill_color(self) -> tuple[float, float, float]:
        """The colour, lightened so that a black median line is visible on it, also in greyscale."""
        red, green, blue = to_rgb(self.color)
        luminance = 0.3 * red + 0.59 * green + 0.11 * blue
        white_fraction = max(0.0, (_MIN_FILL_LUMINANCE - luminance) / (1 - luminance))
        return (
            red + white_fraction * (1 - red),
            green + white_fraction * (1 - green),
            blue + white_fraction * (1 - blue),
        )

    @property
    def patch_style(self) -> dict[str, Any]:
        style: dict[str, Any] = {"facecolor": self.fill_color, "edgecolor": "black", "linewidth": 0.6}
        if self.user_index is not None:
            style |= {
                "facecolor": "white" if self.user_index == 0 else self.fill_color,
                "linewidth": 1.4,
                "hatch": "////",
            }
        return (
            style
            if self.secondary_index is None
            else style | {"hatch": _HATCHES[self.secondary_index % len(_HATCHES)]}
        )

    @property
    def histogram_style(self) -> dict[str, Any]:
        """The style of a histogram. Histograms overlap and have no markers, so dashes distinguish them."""
        return {
            "facecolor": (*to_rgb(self.color), 0.18),
            "edgecolor": self.color,
            "linewidth": 1.1 if self.user_index is None else 1.8,
            "linestyle": _DASHES[self.color_index % len(_DASHES)],
            "hatch": _HATCHES[(self.secondary_index or 0) % len(_HATCHES)],
        }
