import csv
import io
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from mfm_sim.reporting.render.latex import to_latex
from mfm_sim.reporting.render.table import Cell, Table, make_cells, to_csv, to_markdown
from tests.studies import run_small_study

SPECIAL_CHARACTERS = r"=a|b_c & 5% $\x{ <i>#^~"
UNICODE_TEXT = "α-PCA Λ Ørsted Çelik Dvořák ą 主 Ж ≤ ½"


def make_special_character_table():
    rows = [[Cell("[x]"), Cell(SPECIAL_CHARACTERS, bold=True)], [Cell("*"), Cell("-1.5†", shaded=True)]]
    return Table(
        "odd name",
        SPECIAL_CHARACTERS,
        make_cells(SPECIAL_CHARACTERS, "b"),
        rows,
        pd.DataFrame({SPECIAL_CHARACTERS: [SPECIAL_CHARACTERS, "-1"], "b": [-1.5, 2]}),
        notes=[SPECIAL_CHARACTERS, UNICODE_TEXT],
    )


def test_user_text_is_escaped():
    table = make_special_character_table()
    assert list(csv.reader(io.StringIO(to_csv(table.frame)))) == [
        [f"'{SPECIAL_CHARACTERS}", "b"],
        [f"'{SPECIAL_CHARACTERS}", "-1.5"],
        ["-1", "2.0"],
    ]
    rows = [line for line in to_markdown(table).splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {3}
    assert " <i>" not in to_markdown(table)
    assert r"$\alpha$-PCA $\Lambda$" in to_latex(table)
    assert r"\v{r}\'{a}" in to_latex(table)
    assert r"b\_c \& 5\% \$\textbackslash{}x\{" in to_latex(table)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_all_table_kinds_compile(tmp_path):
    settings = {
        "selectors": ["mer_f"],
        "estimators": ["2d2_pca", {"name": SPECIAL_CHARACTERS, "base": "pe"}],
        "grid": {"noise": ["t1", "stable"]},
    }
    run_small_study(**settings, artefacts=["table1", "table2", "table3"], leaderboard="mse", out=tmp_path)
    (tmp_path / "tables" / "special.tex").write_text(to_latex(make_special_character_table()))
    tables = sorted(tmp_path.glob("tables/*.tex"))
    body = "".join(path.read_text() + r"\clearpage" for path in tables)
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    process = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert process.returncode == 0, process.stdout[-800:]
    assert len(tables) == 6, process.stdout[-800:]


@pytest.mark.parametrize(
    ("settings", "figures"),
    [
        ({"grid": {"noise": ["t3", "t1"]}}, {"row_distance", "mse", "exact"}),
        (
            {"grid": {"noise": ["t3", "t1"], "dgp.phi": [0, 0.4, 0.8]}},
            {"row_distance_by_phi", "mse_by_phi", "exact_by_phi"},
        ),
        (
            {"grid": {"estimator.pe.max_iter": [1, 20, 90]}},
            {"row_distance_by_pe_max_iter", "mse_by_pe_max_iter", "exact"},
        ),
    ],
)
def test_default_figures_follow_grid(tmp_path, settings, figures):
    run_small_study(
        **settings,
        estimators=["pe", {"name": SPECIAL_CHARACTERS, "base": "mpca_op"}],
        selectors=["mer_op"],
        out=tmp_path,
    )
    assert {path.name for path in tmp_path.glob("figures/*")} == {
        f"{name}.{kind}" for name in figures for kind in ("png", "pdf")
    }
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == 3
    assert "<i>" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)


@pytest.mark.parametrize("name", ["mse", "mse_by_phi"])
@pytest.mark.parametrize(("gamma", "is_shared"), [(3, True), (1e6, False)])
def test_outlier_panel_scaled_separately(tmp_path, drawn_axes, name, gamma, is_shared):
    phis = [0] if name == "mse" else [0, 0.3, 0.6]
    subgrids = [
        {"noise": [noise], "dgp.gamma": [size], "dgp.phi": phis}
        for noise, size in (("gaussian", 1), ("t3", gamma))
    ]
    run_small_study(grid=subgrids, out=tmp_path)
    baseline_limits, outlier_limits = (axes.get_ylim() for axes in drawn_axes[name])
    assert (baseline_limits == outlier_limits) == is_shared
    assert baseline_limits[1] < 1000


@pytest.mark.usefixtures("no_figures")
def test_stale_report_files_removed(tmp_path):
    run_small_study(artefacts=["table1"], out=tmp_path)
    Path(tmp_path, "tables", "user.tex").write_text("keep")
    run_small_study(artefacts=["table2"], out=tmp_path)
    assert {path.name for path in tmp_path.glob("tables/*.tex")} == {"table2.tex", "user.tex"}
