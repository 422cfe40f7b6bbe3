"""Parsers for the values in the package's tables and figures, keyed by scenario and method."""

import re
from typing import NamedTuple

from matplotlib.figure import Figure

from mfm_sim.reporting.layout.figures import build_layout_figure
from mfm_sim.reporting.layout.specs import parse_layouts
from mfm_sim.reporting.layout.tables import build_layout_table
from tests.reference.study.planning import Scenario


class TableCell(NamedTuple):
    numbers: list[float]
    is_bold: bool


class LinePoint(NamedTuple):
    mean: float
    band: list[float]


def read_table(results, fields):
    """Return the cells of a single-metric table."""
    fields = fields | {"rows": ["dgp.noise_scale", "dgp.T", "method"], "digits": 8}
    layouts = parse_layouts({"tables": {"table": fields}})
    table = build_layout_table(results, layouts.tables[0], layouts.names, {})
    values, keys = {}, [None] * 3
    for row in table.rows if table else []:
        assert table.key_columns == len(keys), [cell.text for cell in table.header]
        keys = [cell.text or previous_key for cell, previous_key in zip(row, keys, strict=False)]
        cells = row[len(keys) :]
        text = " ".join(re.sub(r"\[.*|[(),]", "", cell.text).replace("n/a", "nan") for cell in cells)
        sample_key = Scenario(float(keys[0]), int(keys[1])), keys[2].removesuffix("*")
        assert sample_key not in values
        values[sample_key] = TableCell([*map(float, text.split())], any(cell.bold for cell in cells))
    return values


def read_line_plot(results, metric, noise_scale, statistic):
    """Return the points of a line plot of `metric` against T at one `noise_scale`."""
    fields = {"kind": "line", "metric": metric, "x": "dgp.T", "where": {"dgp.noise_scale": noise_scale}}
    fields["statistic"] = statistic
    fields["names"] = {f"method={label}": label for label in results.methods_by_display_label}
    layouts, figure, values = parse_layouts({"figures": {"figure": fields}}), Figure(), {}
    build_layout_figure(results, layouts.figures[0], layouts.names).draw(figure)
    (axes,) = figure.axes
    series = [line for line in axes.lines if line.get_gid() == "series"]
    for line, band in zip(series, axes.collections, strict=True):
        vertices = [vertex for path in band.get_paths() for vertex in path.vertices]
        for T, mean in line.get_xydata():
            heights = [y for x, y in vertices if x == T] or [float("nan")]
            values[Scenario(noise_scale, int(T)), line.get_label().removesuffix("*")] = LinePoint(
                mean, [min(heights), max(heights)]
            )
    return values
