"""Table cells are wrapped before a table is split, and the result fits the LaTeX page."""

import pandas as pd
import pytest

from mfm_sim.reporting.render.latex import to_latex
from mfm_sim.reporting.render.table import Cell, Span, Table, make_cells
from tests.latex import assert_tables_fit_page, needs_latex

NORM_CELL = Cell("error", r"$\|\hat{\lambda}_{1}-\lambda_{1}\|_{\mathrm{F}}/\sqrt{N_{1}N_{2}}$")
SUM_CELL = Cell("sum", r"$\frac{1}{NT}\sum_{i=1}^N\mathbf{W}_{ijk}$")


def make_four_column_table(keys=("100",), groups=(), text="0.1234 (0.0056)"):
    spans = [[Span(cell, 4 // len(groups)) for cell in groups]] if groups else []
    header, row = make_cells(*["setting"] * len(keys), *"abcd"), make_cells(*keys, *[text] * 4)
    return Table("t", "A table.", header, [row] * 3, pd.DataFrame(), len(keys), set(), [], spans)


TABLES = [
    make_four_column_table(groups=make_cells(*["tensor_pca(iterations=10, start=random, rank=3)"] * 2)),
    make_four_column_table(groups=make_cells(*["Alternating least squares"] * 4), text="0.12"),
    make_four_column_table(groups=[NORM_CELL, SUM_CELL] * 2, text="0.12"),
    make_four_column_table(keys=["heteroskedastic errors with serial dependence"]),
    make_four_column_table(
        keys=["heteroskedastic", "nonstationary", "contaminated", "unbalanced", "30"], text="0.1234 (0.01)"
    ),
]


@pytest.mark.parametrize("table", TABLES)
def test_four_columns_not_split(table):
    assert to_latex(table).count(r"\begin{table}") == 1


def test_short_list_not_wrapped():
    latex = to_latex(make_four_column_table(keys=["errors=t3, dims=[10, 10, 10], loadings=orthonormal"]))
    assert r"errors=t3, \\" in latex
    assert "dims={[}10, 10, 10{]}" in latex


@needs_latex
@pytest.mark.slow
def test_wrapped_tables_fit_page(tmp_path):
    for index, table in enumerate(TABLES):
        (tmp_path / f"t{index}.tex").write_text(to_latex(table), encoding="utf-8")
    assert_tables_fit_page(tmp_path.glob("t*.tex"), tmp_path)
