import shutil

import numpy as np
import pandas as pd
import pytest

from mfm_sim import run_study
from mfm_sim.api.study import prepare_study
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.papers.manifold_pca import (
    PAPER_METHODS,
    fit_log_log_slope,
    load_published_values,
    match_paper_scenario,
)
from mfm_sim.reporting.layout.selection import matches_filter
from mfm_sim.storage.provenance import build_manifest
from tests.studies import ROOT


def test_design_covers_published_cells():
    cells = pd.DataFrame([line | line["keys"] for line in load_published_values()["lines"]])
    scenarios = build_manifest(
        prepare_study(expand_configs({"experiment": ["paper"]}, Catalog()), Catalog())
    ).scenarios
    keys = {tuple(match_paper_scenario(scenario).values()) for scenario in scenarios}
    assert keys == set(cells[["noise", "p", "q", "noise_scale"]].itertuples(index=False))
    assert {method.identity: method.label for method in scenarios[0].methods} == PAPER_METHODS
    assert set(PAPER_METHODS.values()) == set(cells["method"])
    filters = load_published_values()["no_mean"]
    has_no_mean = [
        any(matches_filter(cell, condition) for condition in filters) for cell in cells.to_dict("records")
    ]
    assert (len(cells), sum(has_no_mean)) == (1080, 108)


@pytest.mark.usefixtures("no_figures")
def test_incidental_overlap_not_summarized(cli):
    run_args = ("run", "estimators=[pe]", "selectors=[]", "replications=2", "n_jobs=1", "out=out")
    assert "agree" not in cli(*run_args).out
    assert len(pd.read_csv("out/comparison.csv")) == 4
    assert "agree with the paper" in cli(*run_args, "artefacts=[table1]").out


def test_paper_subset_reproduces_tables(tmp_path):
    result = run_study(
        "paper", dgp={"p": 20, "q": 20, "noise_scale": 1}, replications=40, n_jobs=1, out=tmp_path
    )
    result_counts = result.comparison["verdict"].value_counts()
    assert result_counts["no finite mean"] == 12
    assert result_counts.sum() == 120
    assert result_counts["agrees"] >= 0.9 * 108
    assert {path.stem for path in tmp_path.glob("tables/table*")} == {"table1", "table2", "table3"}
    assert (tmp_path / "figures" / "figure1.pdf").read_bytes().startswith(b"%PDF")
    means = result.summary.query("noise == 'gaussian' and metric == 'row_distance'").set_index("method")[
        "mean"
    ]
    assert f"**{means['pe']:.4f} (" in (tmp_path / "tables" / "table1.md").read_text()
    assert f"| {means['mpca_f']:.4f} (" in (tmp_path / "tables" / "table1.md").read_text()
    assert "No finite mean" in (tmp_path / "tables" / "table2.tex").read_text()


@pytest.mark.parametrize(
    ("overrides", "methods"),
    [
        ({}, {"pe", "mer_op"}),
        ({"noise": {"name": "t", "df": 3}}, {"pe", "mer_op"}),
        ({"estimator": {"pe": {"max_iter": 1}}}, {"mer_op"}),
        ({"r_max": 5}, {"pe"}),
        ({"dgp": {"phi": 0.5}}, set()),
        ({"dgp": {"T": 61}}, set()),
        ({"noise": {"name": "t3", "df": 4}}, set()),
    ],
)
def test_only_paper_settings_compared(overrides, methods):
    assert (
        set(
            run_study(estimators=["pe"], selectors=["mer_op"], replications=2, **overrides).comparison[
                "method"
            ]
        )
        == methods
    )


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_yaml_experiment_matches_paper(tmp_path):
    for suffix in ("yaml", "csv"):
        shutil.copy(ROOT / "experiments" / f"li_he_kong_zhang.{suffix}", tmp_path)
    settings = {
        "dgp": {"p": 20, "q": 20},
        "noise": "t1",
        "replications": 2,
        "n_jobs": 1,
        "out": tmp_path / "out",
    }
    outputs = []
    for experiment in ("paper", str(tmp_path / "li_he_kong_zhang.yaml")):
        lines = run_study(experiment, **settings).comparison.query("n > 0")
        tables = {path.name: path.read_text() for path in tmp_path.glob("out/tables/table*.md")}
        outputs.append((sorted(zip(lines["ours"], lines["theirs"], lines["verdict"], strict=True)), tables))
    assert outputs[0] == outputs[1]
    assert len(outputs[0][0]) == 72
    assert len(outputs[0][1]) == 9


def test_convergence_rate_slopes(tmp_path):
    sizes = np.array([10.0, 20, 80])
    assert fit_log_log_slope(sizes, 3 * sizes**-0.5, 0 * sizes) == pytest.approx((-0.5, 0))
    run_study("rates", dgp={"p": 20, "q": 20}, estimators=["mpca_f"], replications=6, n_jobs=1, out=tmp_path)
    rates = pd.read_csv(tmp_path / "tables" / "rates.csv")
    assert len(rates) == 4
    assert rates["slope"].between(-1.2, -0.8).all()
    assert (rates["bound"] == -1).all()


@pytest.mark.usefixtures("no_figures")
def test_early_stopping_compared_separately(cli):
    """Methods with a reduced max_iter are compared only in the early_stopping table."""
    assert (
        cli("run", "experiment=early_stopping", "grid=null", "replications=3", "n_jobs=1", "out=out").code
        == 0
    )
    table = pd.read_csv("out/tables/early_stopping.csv")
    assert sorted(table.query("method == 'mer_f'")["cap"]) == [3, 5, 7, 10, 15, 100]
    assert table.query("cap == 100")["comparable"].sum() == len(pd.read_csv("out/comparison.csv")) == 6
