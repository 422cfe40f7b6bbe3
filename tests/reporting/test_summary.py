"""A report starts with a short summary of the study's main metric, and formats numbers uniformly."""

import re
from pathlib import Path

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from mfm_sim.reporting.render.table import escape_markdown, format_column
from tests.studies import FEATURE_COMBINATIONS, SMALL, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")
RUN_ARGS = ("run", *SMALL, "selectors=[]", "n_jobs=1", "verify=false", "out=out", "replications=6")
PLUGIN_SOURCE = """
def high(X, k): return {"score": 5 + X[0, 0, 0] / 100, "one": 1, "zero": 0}
def low(X, k): return {"score": 1 + X[0, 0, 1] / 100, "one": 1, "zero": 0}
def failing(X, k): raise ValueError
def first_factor(sample, estimate): return abs(estimate.factors[0, 0, 0])
"""


@pytest.fixture(autouse=True)
def plugin_file(cli):
    Path("plugin.py").write_text(PLUGIN_SOURCE)


def read_summary_paragraphs():
    summary_match = re.search(
        r'<div class="verdict">(.*?)</div>', Path("out/report.html").read_text("utf-8"), re.DOTALL
    )
    return re.findall("<p>(.*)</p>", summary_match[1])


def test_summary_and_notes_short(cli):
    """The terminal abbreviates long notes, and report.html has their full text."""
    names = [f"a_method_with_a_long_name_{index}" for index in range(6)]
    estimators = ",".join(f"{{name:{name},base:pe,n_factors:stp2}}" for name in names)
    out = cli(*RUN_ARGS, "noise=t3", f"estimators=[{estimators}]").out
    notes = [line for line in out.splitlines() if line.startswith("- ")]
    assert 0 < len(read_summary_paragraphs()) <= 3
    assert notes
    assert max(map(len, notes)) <= 120
    assert '{"' not in out
    assert f"{names[-1]} were given the number of factors that stp2" in Path("out/report.html").read_text(
        "utf-8"
    )


def test_summary_uses_custom_metric(cli):
    cli(*RUN_ARGS, "estimators=[pe,mpca_op]", "metrics=[plugin.py:first_factor]")
    assert len(read_summary_paragraphs()) == 1
    assert "first_factor" in read_summary_paragraphs()[0]
    assert "lowest" not in read_summary_paragraphs()[0]
    table = "tables.t={metrics:[score],best:highest}"
    cli(*RUN_ARGS, "estimators=[pe,plugin.py:low,plugin.py:high]", table)
    assert read_summary_paragraphs() == ["high has the highest mean score."]


def test_multi_scenario_range_omits_methods(cli):
    methods = "estimators=[plugin.py:low,plugin.py:high]"
    cli(*RUN_ARGS, methods)
    assert "for low" in read_summary_paragraphs()[0]
    assert "for high" in read_summary_paragraphs()[0]
    cli(*RUN_ARGS, methods, "-m", "dgp.noise_scale=1,100")
    assert "score ranges" in read_summary_paragraphs()[0]
    assert "low" not in read_summary_paragraphs()[0]
    assert "high" not in read_summary_paragraphs()[0]


@pytest.mark.parametrize("text", ["lib/__init__.py", "a__b", "_a_", "mpca_f and *pe*"])
def test_markdown_special_characters_escaped(text):
    assert MarkdownIt().renderInline(escape_markdown(text)) == text


def test_constant_metric_standard_error(working_directory):
    """A constant has mcse 0, but a proportion of 0 does not reach `target_se` early."""
    result = run_small_study(
        estimators=["plugin.py:low"], selectors=["mer_f"], dgp={"noise_scale": 0.01}, verify=False
    )
    errors = result.summary.set_index("metric")["mcse"]
    assert list(errors[["one", "zero", "rank_1", "exact"]]) == [0, 0, 0, 1 / 4]
    adaptive_result = run_small_study(
        estimators=["plugin.py:low"], target_se=0.03, target_metric="zero", verify=False
    )
    assert adaptive_result.summary["n"].min() >= 34


def test_column_format_uniform():
    assert format_column([123.0, 40.0], 4) == ["123.0", "40.0"]
    assert format_column([25.3, 0.019], 1) == ["25.300", "0.019"]
    assert format_column([0.5, 2e-9], 4) == ["5.00e-01", "2.00e-09"]


def test_leaderboard_with_missing_competitors(cli):
    """A method without competitors does not tie, and one absent from a scenario is not ranked."""
    cli(*RUN_ARGS, "estimators=[pe,plugin.py:failing]", "leaderboard=row_distance")
    assert pd.read_csv("out/leaderboard.csv")["outcome"].tolist() == ["no rival", "loss"]
    grid = "grid=[{seed:[0]},{seed:[1],estimators:[[pe,mpca_f,{name:partial,base:rmfa}]]}]"
    Path("partial.yaml").write_text("estimators: [pe, mpca_f]\nleaderboard: row_distance\n")
    cli(*RUN_ARGS, "experiment=partial.yaml", grid)
    assert re.search(r"ranks 1 of 2 ", read_summary_paragraphs()[0])


def test_published_summary_best_methods(cli):
    run_args = (*RUN_ARGS, "estimators=[pe,mpca_op]", "replications=12")
    cli(*run_args)
    means = pd.read_csv("out/summary.csv").set_index(["metric", "method"])["mean"]
    lines = [f"{name},row_distance,{1.1 * means['row_distance', name]:.6f}" for name in ("pe", "mpca_op")]
    swapped = zip(("pe", "mpca_op"), means["mse"][["mpca_op", "pe"]], strict=True)
    lines += [f"{name},mse,{value:.6f}" for name, value in swapped]
    lines += [f"{name},col_distance,0.3" for name in ("pe", "mpca_op")]
    Path("published.csv").write_text("\n".join(["method,metric,value", *lines]))
    cli(*run_args, "published.file=published.csv")
    cells = pd.read_csv("out/comparison.csv")
    assert "in 2 of 3 comparisons" in read_summary_paragraphs()[0]
    assert f"{(cells['ours'] / cells['theirs'] - 1).abs().median():.1%}" in read_summary_paragraphs()[2]
    (mismatch_row,) = pd.read_csv("out/tables/other_best.csv").to_numpy()
    assert list(mismatch_row[1:]) == ["mse", "mpca_op", "pe", "yes"]
    assert Path("out/figures/ours_against_published.png").exists()


def test_default_table_count_limited(cli):
    out = cli(
        *RUN_ARGS, "-m", "dgp.T=20,30", f"estimators=['{FEATURE_COMBINATIONS / 'own.py'}:many_numbers']"
    ).out
    assert "290 more of your numbers" in out
    assert len(list(Path("out/tables").glob("entry_*.md"))) == 10
    assert pd.read_csv("out/summary.csv")["metric"].nunique() == 301


def test_figure_size_and_ylabel(cli, drawn_axes):
    cli(*RUN_ARGS, "estimators=[pe]", "figures.f={metric:mse,size:[3,2],ylabel:error}")
    (axes,) = drawn_axes["f"]
    assert axes.get_ylabel() == "error"
    assert list(axes.figure.get_size_inches()) == [3, 2]


def test_leaderboard_cells_never_overlap(cli, drawn_axes):
    """Long scenario names leave enough width for the cells."""
    variants = [f"variants.{'a' * 45}.{name}.dgp.phi=0.{name}" for name in (1, 2)]
    variants += [f"variants.{'b' * 45}.{name}.dgp.psi=0.{name}" for name in (1, 2)]
    methods = "estimator.alpha_pca.alpha=range(0,12)"
    sweep = ("-m", f"{'a' * 45}=1,2", f"{'b' * 45}=1,2", "estimators=[alpha_pca]", methods)
    assert cli(*RUN_ARGS, *variants, *sweep, "replications=2", "leaderboard=row_distance").code == 0
    (axes,) = drawn_axes["leaderboard"]
    axes.figure.set_layout_engine("constrained")
    axes.figure.draw_without_rendering()
    first, second = (text.get_window_extent() for text in axes.texts[:2])
    assert first.x1 < second.x0


@pytest.mark.parametrize("table_option", ["where:{dgp.T:20}", "methods:[low]", "digits:3"])
def test_summary_mentions_table_filter(cli, table_option):
    methods = "estimators=[plugin.py:high,plugin.py:low]"
    assert (
        cli(
            *RUN_ARGS, "-m", "dgp.T=20,30", methods, f"+tables.subset={{metrics:[score],{table_option}}}"
        ).code
        == 0
    )
    assert ("only among the results" in read_summary_paragraphs()[0]) == (table_option != "digits:3")
