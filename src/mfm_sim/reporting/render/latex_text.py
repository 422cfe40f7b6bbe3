"""Escaping of user text for LaTeX."""

import re
import unicodedata
from functools import lru_cache

from mfm_sim.reporting.render.table import Cell

_TEX_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "−": "$-$",
    "\n": " ",
}
# Symbols that pdflatex provides without a package.
_SYMBOL_COMMANDS = (
    "times le ge ne approx sim equiv propto ll gg in subset infty surd partial nabla sum prod int ell"
)
_SYMBOL_COMMANDS += " cdot otimes mp rightarrow leftarrow Rightarrow uparrow downarrow"
_TEX_ESCAPES |= {
    sign: rf"$\{name}$"
    for sign, name in zip("×≤≥≠≈∼≡∝≪≫∈⊂∞√∂∇∑∏∫ℓ·⊗∓→←⇒↑↓", _SYMBOL_COMMANDS.split(), strict=True)
}
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LATIN = re.compile(f"[A-Za-z][{''.join(_ACCENTS)}]|[ßæÆøØœŒłŁı–—‘’“”°±]")
_GREEK = re.compile("[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ]")


def _escape_character(char: str) -> str:
    parts = unicodedata.normalize("NFD", char)
    if char in _TEX_ESCAPES or " " <= char <= "~":
        return _TEX_ESCAPES.get(char, char)
    if _LATIN.fullmatch(parts):
        return rf"\{_ACCENTS[parts[1]]}{{{parts[0]}}}" if len(parts) > 1 else char
    if _GREEK.fullmatch(char):
        name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
        return rf"$\{name.lower() if char.islower() else name.title()}$"
    script, base = unicodedata.decomposition(char).partition(" ")[0], unicodedata.normalize("NFKC", char)
    if script in _SCRIPTS:
        return rf"\{_SCRIPTS[script]}{{{escape_latex(base)}}}"
    # XeLaTeX and LuaLaTeX accept any character; pdflatex would fail on it.
    letter = char if char.isprintable() else ""
    return rf"\ifdefined\Umathcode {letter}\else(U+{ord(char):04X})\fi{{}}"


@lru_cache(maxsize=4096)  # a table is measured at several sizes
def escape_latex(text: str) -> str:
    tex = "".join(map(_escape_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", tex)


def to_tex(cell: Cell) -> str:
    return cell.tex or escape_latex(cell.text)
