"""Measurement and line wrapping of text for LaTeX's article class at 10 pt."""

import math
import re
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font, LoadFlags
from matplotlib.mathtext import MathTextParser

from mfm_sim.reporting.render.latex_text import to_tex
from mfm_sim.reporting.render.table import Cell

PAGE_WIDTH, PAGE_HEIGHT = 345.0, 550.0  # in points
_BOLD_WIDTH_FACTOR = 1.17
_SYMBOL_WIDTH = 0.8  # in ems; few symbols are wider
_FORMULA_PATTERN = re.compile(r"(?<!\\)\$.*?(?<!\\)\$")
_RELATION_PATTERN = re.compile(r"[=<>+]|\\(?:times|le|ge|ne|approx|sim|in|to|pm|\w*arrow)\b")
_WORD_PATTERN = r"(?:\[[^\[\]]{1,20}\]|.)*?(?:[ _/,]+(?:= )?|$)"


class FontSize(NamedTuple):
    command: str
    em: float  # Computer Modern's smaller sizes are wider than their height suggests
    line_height: float
    padding: float  # on each side of a column


NORMAL = FontSize(r"\normalsize", 10.0, 12.0, 6)
SMALL = FontSize(r"\small", 9.25, 11.0, 3)
FOOTNOTE = FontSize(r"\footnotesize", 8.51, 9.5, 2)


@cache
def _load_character_widths() -> dict[str, float]:
    """Read the character widths of Computer Modern, in ems, from Matplotlib's copy of the font."""
    font = FT2Font(str(Path(matplotlib.get_data_path(), "fonts", "ttf", "cmr10.ttf")))
    codes = (code for code in range(33, 127) if font.get_char_index(code) and chr(code) not in '"<>|_')
    widths = {chr(code): font.load_char(code, LoadFlags.NO_SCALE).horiAdvance for code in codes}
    return {char: width / widths["0"] / 2 for char, width in widths.items()} | {" ": 0.34}


@lru_cache(maxsize=4096)
def _measure_formula(formula: str) -> float:
    """Measure `formula` in ems with mathtext, or estimate its width if mathtext cannot parse it."""
    inline = re.sub(r"(\\[A-Za-z]+)(?=[_^])", r"\1{}", formula)  # Inline limits are set beside a sum.
    try:
        font = FontProperties(size=100, math_fontfamily="cm")
        width = MathTextParser("path").parse(inline, 72, font).width / 100
    except (ValueError, RecursionError):
        return _estimate_width_from_characters(formula)
    width *= _BOLD_WIDTH_FACTOR if re.search(r"\\(math)?bf|\\bold", formula) else 1
    # TeX sets small fonts, scripts and relations slightly wider than Matplotlib does.
    return (
        1.03 * width + 0.08 * len(re.findall("[_^]", formula)) + 0.2 * len(_RELATION_PATTERN.findall(formula))
    )


@lru_cache(maxsize=4096)
def _measure_tex(tex: str) -> float:
    tex = re.sub(r"\\ifdefined\\Umathcode .?\\else(.*?)\\fi", r"\1", tex).replace("$-$", "\0")
    # All digits are equally wide, so numbers of one form are measured once.
    formulas = (re.sub(r"\d", "0", formula) for formula in _FORMULA_PATTERN.findall(tex))
    return sum(map(_measure_formula, formulas)) + _estimate_width_from_characters(
        _FORMULA_PATTERN.sub("", tex)
    )


def _estimate_width_from_characters(tex: str) -> float:
    formulas = "".join(_FORMULA_PATTERN.findall(tex))
    extra_width = 0.56 * len(_RELATION_PATTERN.findall(formulas)) + 0.1 * len(
        re.sub(r"\\[A-Za-z]+|[\W_]", "", formulas)
    )
    extra_width += 0.12 * len(re.findall("[.:?!] ", tex))  # TeX adds end-of-sentence space after these.
    glyphs = re.sub(r"[${}^_]", "", re.sub(r"\\[A-Za-z]+|\\.", "\0", tex.replace(r"\_", "i")))
    return (
        extra_width
        + 0.1 * tex.count(r"\_")
        + sum(_load_character_widths().get(char, _SYMBOL_WIDTH) for char in glyphs)
    )


def measure_cell_width(cell: Cell, size: FontSize) -> float:
    return _measure_tex(to_tex(cell)) * size.em * (_BOLD_WIDTH_FACTOR if cell.bold else 1)


def _split_words(cell: Cell) -> list[str]:
    """Split a cell where a line may break: not within a short list, nor within a group of user TeX."""
    if not cell.tex:
        return re.findall(_WORD_PATTERN, " ".join(cell.text.split()))[:-1] or [""]
    words = [""]
    for word in re.findall(r"\S+\s*", cell.tex):
        unescaped = re.sub(r"\\.", "", words[-1])
        is_open = unescaped.count("$") % 2 or unescaped.count("{") != unescaped.count("}")
        if is_open or re.search(r"\\[A-Za-z]*\s*$", words[-1]) or not words[-1]:
            words[-1] += word
        else:
            words.append(word)
    return words


def wrap_cell(cell: Cell, size: FontSize, max_width: float, can_split_words: bool = False) -> list[Cell]:
    """Wrap `cell` into lines no wider than `max_width`, as far as its words allow."""
    if max_width == math.inf or measure_cell_width(cell, size) <= max_width:
        return [cell]

    def make_line(content: str) -> Cell:
        return replace(cell, tex=content.strip()) if cell.tex else replace(cell, text=content.strip())

    pieces: list[str] = []
    for word in _split_words(cell):
        is_split = can_split_words and not cell.tex and measure_cell_width(make_line(word), size) > max_width
        pieces += word if is_split else [word]
    lines = pieces[:1]
    for piece in pieces[1:]:
        if measure_cell_width(make_line(lines[-1] + piece), size) <= max_width:
            lines[-1] += piece
        else:
            lines.append(piece)
    return [make_line(content) for content in lines]
