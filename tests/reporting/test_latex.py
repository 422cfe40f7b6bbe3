"""Tables fit an article page, and tables and figures omit no content."""

import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mfm_sim.reporting.render.figure import Plot, draw_boxplots, escape_mathtext
from mfm_sim.reporting.render.latex import to_latex
from mfm_sim.reporting.render.styles import SeriesStyle
from mfm_sim.reporting.render.table import Cell, Span, Table, make_cells
from tests.latex import assert_tables_fit_page, needs_latex
from tests.studies import INVALID_INPUTS, ROOT, SMALL, run_small_study

RUN_ARGS = ("run", *SMALL, "selectors=[]", "replications=2", "n_jobs=1")


def make_table(rows, columns, text="0.1234 (0.0056)", heading="method", keys=2):
    body = [
        [*make_cells(*[f"group{row // 9}" if row % 9 == 0 else ""] * (keys - 1), f"row{row}")]
        + [Cell(f"{text}{row}x{column}", bold=column % 3 == 0) for column in range(columns)]
        for row in range(rows)
    ]
    header = make_cells(*["noise_scale"] * keys, *(f"{heading}{column}" for column in range(columns)))
    groups = [
        [Span(Cell(f"{heading} group {start}"), min(4, columns - start)) for start in range(0, columns, 4)]
    ]
    breaks = {*range(9, rows, 9)}
    return Table("t", f"About {heading}.", header, body, pd.DataFrame(), keys, breaks, ["A note."], groups)


STRESS_TABLES = [
    make_table(3, 2),
    make_table(72, 3),
    make_table(150, 14),
    make_table(4, 3, heading="W" * 300),
    make_table(60, 2, text="Many words in one cell, as in a list of failures. " * 3),
    make_table(5, 9, keys=11),
    make_table(5, 9, heading="方法 √T t₃ → ∞"),
]


@pytest.mark.parametrize("table", STRESS_TABLES[:3])
def test_split_table_preserves_cells(table):
    tex = to_latex(table)
    cell_ids = re.findall(r"\(0\.0056\)(\d+x\d+)", tex)
    assert len(cell_ids) == len(set(cell_ids)) == len(table.rows) * (len(table.header) - 2)
    parts = tex.split(r"\begin{table}")[1:]
    assert [part.count("(continued)") for part in parts] == [0] + [1] * (len(parts) - 1)
    assert all("noise" in part for part in parts)
    assert all(re.search(r"\\midrule\ngroup\d", part) for part in parts)
    assert r"\scriptsize" not in tex


@needs_latex
@pytest.mark.slow
def test_oversized_tables_fit_page(cli, tmp_path, no_figures):
    assert cli("run", f"experiment={INVALID_INPUTS}/studies/page_overflow.yaml", "out=o").code == 0
    for index, table in enumerate(STRESS_TABLES):
        (tmp_path / "o" / "tables" / f"stress{index}.tex").write_text(to_latex(table), encoding="utf-8")
    assert "U+" not in (tmp_path / "o" / "tables" / "signs.tex").read_text(encoding="utf-8")
    assert_tables_fit_page(tmp_path.glob("o/tables/*.tex"), tmp_path)


@needs_latex
@pytest.mark.slow
def test_reference_tables_fit_page(tmp_path):
    assert_tables_fit_page((ROOT / "results" / "reference").glob("*/tables/*.tex"), tmp_path)


@needs_latex
@pytest.mark.slow
def test_page_check_detects_overflow(tmp_path):
    overflowing_tex = to_latex(make_table(3, 3)).replace(
        r"\centering", r"\centering\Huge\let\small\relax\let\footnotesize\relax"
    )
    (tmp_path / "wide.tex").write_text(overflowing_tex)
    with pytest.raises(AssertionError, match="Overfull"):
        assert_tables_fit_page([tmp_path / "wide.tex"], tmp_path)


def test_metric_file_names_unique(tmp_path, no_figures):
    names = ["err", "Err", "|e|", "(e)", "x" * 300, "x" * 301]

    def method(X, n_factors):
        return {name: float(value) for value, name in enumerate(names)}

    run_small_study(estimators=[method], grid={"dgp.noise_scale": [1, 2]}, replications=2, out=tmp_path)
    files = list(tmp_path.glob("tables/*.csv"))
    assert {*names} <= {pd.read_csv(file)["metric"][0] for file in files}
    assert len({file.name.casefold() for file in files}) == len(files)


def test_log_axis_and_user_style(tmp_path, drawn_axes):
    """Negative values are visible on a log axis, and a user-defined method is highlighted."""

    def custom(X, n_factors):
        return {"R": np.eye(X.shape[1])[:, :3], "C": np.eye(X.shape[2])[:, :3]}

    def signed(sample, estimate):
        return -2.0 if estimate.row_loadings[-1, 0] == 0 else 30.0

    figures = {"f": {"kind": "line", "metric": "signed", "x": "dgp.noise_scale", "log": "y"}}
    run_small_study(
        estimators=["pe", custom],
        metrics=[signed],
        grid={"dgp.noise_scale": [1, 2]},
        figures=figures,
        out=tmp_path,
    )
    (axes,) = drawn_axes["f"]
    low, high = axes.get_ylim()
    lines = {line.get_label(): line for line in axes.lines}
    assert low < -2
    assert high > 30
    assert lines["custom"].get_color() == "black"
    assert lines["custom"].get_lw() > lines["pe"].get_lw()


@pytest.mark.parametrize("style", [*map(SeriesStyle, range(12)), SeriesStyle(11, 0), SeriesStyle(10, 1)])
def test_boxplots_visible_in_greyscale(style):
    box_heights, dpi = [0, 0.002, 0.01, 0.03, 0.4], 300

    def draw_figure(figure):
        figure.set_layout_engine(None)
        figure.set_size_inches(2, 2)
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 5), frameon=False, xticks=[], yticks=[])
        samples = [0.5 + box_height * np.linspace(-1, 1, 9) for box_height in box_heights]
        draw_boxplots(axes, samples, style, np.arange(5) + 0.5, 0.68)
        axes.set_ylim(0, 1)

    grey = (
        np.asarray(Image.open(io.BytesIO(Plot("a", "", draw_figure, dpi).render()["png"])).convert("L")) / 255
    )
    step = 2 * dpi // 5
    for left in range(0, 2 * dpi, step):
        box, margin = grey[:, left + 28 : left + 38], grey[:, left + 14]
        assert box[dpi - 1 : dpi + 1].max() < 0.2
        assert margin[dpi] < 0.2  # the median line extends beyond the box
        assert margin[dpi - 8] == 1
        if style.user_index != 0:  # the first user-defined method has a white box
            is_fill = (box[dpi - 30 : dpi + 30] > 0.5) & (box[dpi - 30 : dpi + 30] < 0.9)
            assert is_fill.any(axis=1).sum() >= 3


def test_usetex_and_missing_glyphs(recwarn):
    plot = Plot("a", "", lambda figure: figure.suptitle(escape_mathtext("a_b 方法 \U0010fffd")), dpi=30)
    with matplotlib.rc_context({"text.usetex": True}):
        assert plot.render()["png"].startswith(b"\x89PNG")
    assert not recwarn.list


def test_swept_method_labels_grouped(cli, no_figures):
    names = "names={mpca_f:Proposed,estimator.mpca_f.max_iter:iterations}"
    layout = "tables.a={rows:[method],metrics:[mse]}"
    assert (
        cli(
            *RUN_ARGS, "-m", "estimators=[mpca_f,pe]", "estimator.mpca_f.max_iter=1,2", names, layout, "out=o"
        ).code
        == 0
    )
    rows = re.findall(r"^\| (\S+)", Path("o/tables/a.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert rows == ["method", "Proposed(iterations=1)", "Proposed(iterations=2)", "pe"]


def test_custom_table_printed_with_coverage(cli, no_figures):
    layout = "tables.a={metrics:[mse],caption:Custom}"
    assert (
        "Custom"
        in cli(*RUN_ARGS, "estimators=[pe]", "metrics=[coverage]", "dgp.T=12", layout, "noise=gaussian").out
    )


def test_paper_table_limits_comparison(cli, no_figures):
    assert (
        cli("run", "experiment=table1", "replications=2", "dgp.p=20", "dgp.q=20", "n_jobs=1", "out=o").code
        == 0
    )
    assert set(pd.read_csv("o/comparison.csv")["table"]) == {1}
