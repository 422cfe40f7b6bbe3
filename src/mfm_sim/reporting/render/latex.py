"""LaTeX output of a table, as one float or as several floats with the same table number."""

import re

from mfm_sim.reporting.render.latex_pagination import Typesetter, choose_typesetter, split_table
from mfm_sim.reporting.render.latex_sizes import NORMAL
from mfm_sim.reporting.render.latex_text import escape_latex, to_tex
from mfm_sim.reporting.render.table import Cell, Table

_MAX_PENDING_FLOATS = 12  # LaTeX fails at 52 unprocessed floats.
_MAX_WORD_LENGTH = 30


def _escape_paragraph(text: str) -> str:
    pieces = re.split(rf"(\S{{{_MAX_WORD_LENGTH},}})", text)
    return "".join(
        r"\allowbreak{}".join(map(escape_latex, piece)) if position % 2 else escape_latex(piece)
        for position, piece in enumerate(pieces)
    )


def _format_cell(lines: list[Cell], align: str, valign: str) -> str:
    texts = [rf"\textbf{{{to_tex(line)}}}" if line.bold else to_tex(line) for line in lines]
    text = r" \\ ".join(texts)
    if len(lines) > 1:
        text = rf"\begin{{tabular}}[{valign}]{{@{{}}{align}@{{}}}}{text}\end{{tabular}}"
    return r"\cellcolor[gray]{0.85}" + text if lines[0].shaded else text


def _format_group_headings(typesetter: Typesetter, columns: list[int]) -> list[str]:
    lines, key_count = [], typesetter.table.key_columns
    for spans in typesetter.wrap_headings(columns):
        parts, rules, start = [""] * key_count, [], key_count + 1
        for heading, width in spans:
            parts.append(rf"\multicolumn{{{width}}}{{c}}{{{_format_cell(heading, 'c', 'b')}}}")
            rules.append(rf"\cmidrule(lr){{{start}-{start + width - 1}}}")
            start += width
        lines += [" & ".join(parts) + r" \\", " ".join(rules)]
    return lines


def _format_tabular(typesetter: Typesetter, columns: list[int], rows: range) -> list[str]:
    alignments = dict.fromkeys(range(typesetter.table.key_columns), "l") | dict.fromkeys(columns, "r")

    def format_row(cells: list[list[Cell]], valign: str) -> str:
        return (
            " & ".join(_format_cell(cells[column], align, valign) for column, align in alignments.items())
            + r" \\"
        )

    lines = [rf"\begin{{tabular}}{{{''.join(alignments.values())}}}", r"\toprule"]
    lines += [*_format_group_headings(typesetter, columns), format_row(typesetter.header, "b")]
    for row in rows:
        if row == rows.start or row in typesetter.table.breaks:
            lines.append(r"\midrule")
        lines.append(
            format_row(typesetter.wrap_first_row(row) if row == rows.start else typesetter.body[row], "t")
        )
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def to_latex(table: Table) -> str:
    if table.is_bare:
        columns, rows = [*range(table.key_columns, len(table.header))], range(len(table.rows))
        return "\n".join(_format_tabular(Typesetter(table, NORMAL), columns, rows)) + "\n"
    caption, *notes = (
        table.tex.get(text) or _escape_paragraph(text) for text in [table.caption, *table.notes]
    )
    typesetter = choose_typesetter(table)
    is_shaded = any(cell.shaded for row in table.rows for cell in row)
    lines = [
        r"% Needs \usepackage{booktabs}" + (r"; shading needs \usepackage{colortbl}." if is_shaded else ".")
    ]
    for part_index, (columns, rows) in enumerate(split_table(typesetter)):
        if part_index and part_index % _MAX_PENDING_FLOATS == 0:
            lines.append(r"\clearpage")
        lines.append(r"\begin{table}[htbp]")
        if is_shaded:
            lines.append(r"\providecommand{\cellcolor}[2][]{}")
        lines.append(
            rf"\centering{typesetter.font_size.command}\setlength{{\tabcolsep}}{{{typesetter.font_size.padding}pt}}"
        )
        if part_index:
            lines.append(rf"\addtocounter{{table}}{{-1}}\caption[]{{{caption} (continued)}}")
        else:
            lines.append(rf"\caption{{{caption}}}\label{{tab:{re.sub(r'[^A-Za-z0-9]', '-', table.name)}}}")
        lines += [r"\smallskip", *_format_tabular(typesetter, columns, rows)]
        lines += [rf"\par\smallskip\parbox{{\linewidth}}{{{note}}}" for note in notes]
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"
