import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfm_sim.reporting.render.figure import Plot, to_figure_text
from mfm_sim.reporting.render.table import Cell
from tests.studies import SMALL, count_computed_runs, get_metric_values, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
SPECIAL_CHARACTERS = r"=a|b & $\x{ <i>"
STUDY = {
    "estimators": ["pe", "mpca_op"],
    "selectors": ["mer_op"],
    "grid": {"noise": ["gaussian", "t3"], "dgp.phi": [0, 0.5]},
}
SINGLE_SCENARIO = {"where": {"noise": "gaussian", "dgp.phi": 0}}
TABLES = {
    "ratios": {
        "rows": ["noise", "method"],
        "columns": ["dgp.phi", "metric"],
        "metrics": ["row_distance", "mse"],
        "cell": "mean_sd",
        "relative_to": "pe",
        "digits": 2,
    },
    "unassigned": {"rows": ["noise"], "metrics": ["mse", "exact"], "cell": "median"},
    "errors": {
        "metrics": ["mse"],
        "cell": ["rmse", "sd", "quartiles", "q90"],
        "rows": ["method"],
        **SINGLE_SCENARIO,
    },
    "selected": {"metrics": ["rank_1"], "cell": "mean", "brackets": ["under", "exact"], **SINGLE_SCENARIO},
    "ranks": {"metrics": ["rank_1"], "cell": "frequencies", "where": {"noise": "t3", "dgp.phi": "largest"}},
}
NAMES = {"mpca_op": SPECIAL_CHARACTERS, "t3": {"tex": "$t_3$"}, "dgp.phi": {"tex": r"$\phi$"}}


@pytest.fixture(scope="module")
def layout_study(tmp_path_factory):
    out = tmp_path_factory.mktemp("layouts")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Plot, "render", lambda _: {"png": b""})
        return out, run_small_study(**STUDY, tables=TABLES, names=NAMES, out=out)


def read_table_rows(output_directory, name):
    text = (output_directory / "tables" / f"{name}.md").read_text()
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]


def test_ratios_computed_per_replication(layout_study):
    out, result = layout_study
    result = replace(result, replications=result.replications.query("noise == 't3' and phi == 0"))
    ratios = get_metric_values(result, "mpca_op", "mse") / get_metric_values(result, "pe", "mse")
    header, *rows = read_table_rows(out, "ratios")
    assert header == [
        "noise",
        "method",
        *(f"phi = {x} / {y}" for x in (0, 0.5) for y in ("row_distance", "mse")),
    ]
    assert rows[3][3].strip("*‡") == f"{ratios.mean():.2f} ({ratios.std(ddof=1):.2f})"
    assert rows[2][0] == "t3"
    assert rows[2][3].strip("*") == "1.00 (0.00)"
    assert sum("**" in cell for row in rows for cell in row) == 8


def test_unassigned_key_becomes_rows(layout_study):
    header, *rows = read_table_rows(layout_study[0], "unassigned")
    assert header[:3] == ["noise", "phi", "pe / mse"]
    assert header[-1] == "mer_op / exact"
    assert len(rows) == 4


def test_alternative_cell_statistics(layout_study):
    out, result = layout_study
    result = replace(result, replications=result.replications.query("noise == 'gaussian' and phi == 0"))
    errors = get_metric_values(result, "pe", "mse")
    rmse, quartiles = np.sqrt(np.mean(errors**2)), np.quantile(errors, [0.5, 0.25, 0.75])
    header, row, _ = read_table_rows(out, "errors")
    assert header[1:] == ["rmse", "sd", "quartiles", "q90"]
    assert row[1:] == [
        f"**{rmse:.4f}**",
        f"{errors.std(ddof=1):.4f}",
        "**{:.4f} ({:.4f}, {:.4f})**".format(*quartiles),
        f"**{np.quantile(errors, 0.9):.4f}**",
    ]
    assert pd.read_csv(out / "tables" / "errors.csv")["rmse"][0] == pytest.approx(rmse)
    means = [get_metric_values(result, "mer_op", name).mean() for name in ("rank_1", "under", "exact")]
    assert read_table_rows(out, "selected")[1][1] == r"{:.2f} ({:.2f} \| {:.2f})".format(*means)


def test_bold_independent_of_baseline(tmp_path):
    """Bold marks the best raw value, not the best ratio to `relative_to`."""

    def variable_loss(X, n_factors):
        return {"loss": 0.1 if X[0, 0, 0] > 0 else 1.5}

    def constant_loss(X, n_factors):
        return {"loss": 1.0}

    tables = {
        name: {"metrics": ["loss"], "relative_to": name, "cell": "mean"}
        for name in ("variable_loss", "constant_loss")
    }
    run_small_study(
        estimators=[variable_loss, constant_loss],
        replications=12,
        tables=tables,
        best={"loss": "lowest"},
        out=tmp_path,
        verify=False,
    )
    for name in tables:
        assert [cell.startswith("**") for cell in read_table_rows(tmp_path, name)[1]] == [True, False]


def test_frequency_table_matches_mean(layout_study):
    frequencies = pd.read_csv(layout_study[0] / "tables" / "ranks.csv")
    mean = layout_study[1].summary.query("noise == 't3' and phi == 0.5 and metric == 'rank_1'")["mean"].item()
    assert frequencies["share"].sum() == 1
    assert frequencies["share"] @ frequencies["value"] == mean


def test_only_tex_field_unescaped(layout_study):
    latex, page = ((layout_study[0] / name).read_text() for name in ("tables/ratios.tex", "report.html"))
    assert r"\multicolumn{2}{c}{$\phi$ = 0.5}" in latex
    assert "$t_3$" in latex
    assert r"\$\textbackslash{}x" in latex
    assert '<th colspan="2"><div>phi = 0.5' in page
    assert "<i>" not in page
    assert [to_figure_text(Cell("$", tex)) for tex in ("$t_3$", r"$\nosuch$", r"\textbf{a}", "$a")] == [
        "$t_3$"
    ] + 3 * [r"\$"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_grouped_headings_compile(layout_study, tmp_path):
    body = "".join(path.read_text() for path in layout_study[0].glob("tables/*.tex"))
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "all.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_layout_change_reuses_results(layout_study, cli, drawn_axes):
    """A new layout computes no runs, and every figure kind is drawn."""
    shutil.copytree(layout_study[0], "out")
    result = cli(
        *("run", *SMALL, "-m", "noise=gaussian,t3", "dgp.phi=0,0.5", "replications=4", "n_jobs=1", "out=out"),
        *("estimators=[pe,mpca_op]", "selectors=[mer_op]", "names.t3.tex=$t_3$"),
        *("tables.t.metrics=[mse]", "tables.t.columns=[dgp.phi,method]", "tables.t.where.noise=t3"),
        *(f"figures.{kind}={{kind:{kind},metric:mse,x:dgp.phi}}" for kind in ("box", "line")),
        *(f"figures.{kind}={{kind:{kind},metric:mse,where:{{noise:t3}}}}" for kind in ("qq", "histogram")),
    )
    assert count_computed_runs(result) == 0
    assert result.out.count("phi = 0.5") == 1
    titles = {name: [axes.get_title() for axes in panels] for name, panels in drawn_axes.items()}
    assert titles["box"] == titles["line"] == ["gaussian", "$t_3$"]
    assert titles["qq"] == titles["histogram"] == ["phi = 0", "phi = 0.5"]


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ("tables.t.row=[noise]", r"tables\.t: .*'row'.*rows"),
        ("tables.t.rows=[T]", r"tables\.t\.rows: .*'T'.*dgp\.T"),
        ("tables.t.rows=[noise] tables.t.columns=[noise]", r"tables\.t .*noise.*rows.*columns"),
        ("tables.t.metrics=[msee]", r"tables\.t\.metrics: .*'msee'.*\bmse\b"),
        ("tables.t.cell=sum", r"tables\.t\.cell 'sum'"),
        ("tables.t.relative_to=ihr", r"tables\.t\.relative_to: .*'ihr'"),
        ("tables.t.where.dgp.p=21", r"tables\.t\.where\.dgp\.p: .*'21'.*20"),
        ("tables.misses.metrics=[mse]", r"tables\.misses: .*file"),
        ("-m tables.t.digits=1,2", "tables .*one value"),
        ("figures.f.kind=line figures.f.metric=mse", r"figures\.f\.x\b"),
        ("names.pe=[a]", r"names\.pe .*text"),
        ("published.file=absent.csv", r"published\.file: .*absent\.csv"),
    ],
)
def test_invalid_layout_rejected_early(cli, arguments, pattern):
    result = cli("run", "out=out", "tables.t.metrics=[mse]", *arguments.split())
    assert result.code == 2
    assert re.search(pattern, result.err)
    assert not Path("out").exists()


def test_sweep_prints_requested_tables(cli):
    Path("plugin.py").write_text("def sign(X, k):\n    return {'p_value': float(X[0, 0, 0] > 0)}\n")
    run_args = ("run", *SMALL, "-m", "dgp.noise_scale=50,60", "replications=2", "n_jobs=1", "verify=false")
    out = cli(
        *run_args, "estimators=[pe,plugin.py:sign]", "selectors=[2d2_er]", "metrics=[relative_mse_all]"
    ).out
    assert "relative_mse_all: mean" in out
    assert "Size and power" in out
    assert "proportion of exact choices is 0.00" in out
    assert "highest" not in out
    assert read_table_rows(Path("results/run"), "rejects")[0] == ["noise_scale", "sign"]
    assert read_table_rows(Path("results/run"), "mse")[0] == ["noise_scale", "pe"]
