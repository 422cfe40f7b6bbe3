"""Determinism, caching and summaries of the runner."""

import numpy as np
import pandas as pd
import pytest

from mfm_sim import load_study
from tests.studies import (
    SMALL,
    count_computed_runs,
    get_metric_values,
    get_plugin_target,
    load_replications,
    run_small_study,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
def test_results_independent_of_workers():
    settings = {
        "grid": {"noise": ["t1", "stable"]},
        "estimators": ["mpca_f", "pe", get_plugin_target("random_estimator")],
        "selectors": ["mer_f"],
        "replications": 14,
    }
    sequential, parallel = (
        load_replications(run_small_study(**settings, n_jobs=n_jobs).replications) for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(sequential, parallel, check_exact=True)


def test_replication_seeding_is_independent():
    """A replication depends only on the seed, the scenario and its index."""
    single_scenario = get_metric_values(run_small_study(noise="t3"), "pe")
    grid_result = run_small_study(
        noise="t", grid={"noise.df": [5, 3.0]}, estimators=["mpca_f", "pe"], replications=6, share_work=False
    )
    assert np.array_equal(get_metric_values(grid_result, "pe")[6:10], single_scenario)
    assert len({*single_scenario, *get_metric_values(run_small_study(noise="t3", seed=1), "pe")}) == 8


def test_methods_receive_same_data():
    result = run_small_study(
        estimators=["pe", get_plugin_target("mutating_estimator"), "mpca_f"],
        metrics=[get_plugin_target("data_sum")],
    )
    sums = [
        get_metric_values(result, method, "data_sum") for method in ("pe", "mutating_estimator", "mpca_f")
    ]
    assert sums[0].all()
    assert np.array_equal(sums[0], sums[1])
    assert np.array_equal(sums[0], sums[2])
    assert np.array_equal(
        get_metric_values(result, "mpca_f"),
        get_metric_values(run_small_study(estimators=["mpca_f"]), "mpca_f"),
    )


def test_only_missing_runs_computed(cli):
    def run_command(*overrides):
        return count_computed_runs(
            cli("run", *SMALL, "selectors=[]", "estimators=[pe]", "replications=3", *overrides)
        )

    assert [run_command(), run_command(), run_command("replications=5"), run_command("replications=2")] == [
        3,
        0,
        2,
        0,
    ]
    assert set(load_replications("results/run")["replication"]) == {0, 1}
    assert run_command("estimators=[pe,mpca_f]") == 3
    assert [
        run_command("dgp.phi=0.2"),
        run_command("estimator.pe.max_iter=1"),
        run_command("seed=1"),
        run_command("dgp.noise_scale=1.0"),
    ] == [3, 3, 3, 0]


def test_source_edit_invalidates_plugin(cli, tmp_path):
    """Editing a plug-in's helper recomputes only that plug-in, and a comment recomputes nothing."""
    (tmp_path / "helper.py").write_text("SHIFT = 0\n")
    source = "from helper import SHIFT\ndef fit_custom(X, k):\n    return X[SHIFT, :, :3], X[SHIFT, :3].T\n"
    (tmp_path / "plugin.py").write_text(source)

    def run_command():
        count = count_computed_runs(
            cli("run", *SMALL, "replications=2", "n_jobs=1", "plugin=plugin.py:fit_custom")
        )
        return count, load_replications("results/run").query("method == 'fit_custom'")["value"].sum()

    first, repeated = run_command(), run_command()
    (tmp_path / "plugin.py").write_text(source + "# a comment\n")
    edited = run_command()
    (tmp_path / "helper.py").write_text("SHIFT = 1\n")
    shifted = run_command()
    assert [first[0], repeated[0], edited[0], shifted[0]] == [18, 0, 0, 2]
    assert first[1] == edited[1] != shifted[1]


def test_target_se_sets_replications(tmp_path):
    settings = {"grid": {"dgp.noise_scale": [0.05, 1]}, "target_se": 0.012, "out": tmp_path}
    summary = run_small_study(**settings).summary.query("metric == 'row_distance'")
    assert (summary["mcse"] <= 0.012).all()
    assert summary["n"].iloc[0] == 20 < summary["n"].iloc[1]
    run_small_study(grid=settings["grid"], replications=int(summary["n"].max()) + 5, out=tmp_path)
    assert list(run_small_study(**settings).summary.query("metric == 'row_distance'")["n"]) == list(
        summary["n"]
    )
    with pytest.warns(RuntimeWarning, match="not reached"):
        assert run_small_study(target_se=1e-9, max_replications=25).summary["n"].max() == 25


def test_summary_matches_replications(tmp_path):
    result = run_small_study(selectors=["mer_f"], replications=6, out=tmp_path)
    assert ",".join(result.replications) == "noise,p,q,T,noise_scale,method,replication,metric,value,scenario"
    statistics = "n,mean,sd,mcse,median,failures"
    assert ",".join(result.summary) == f"noise,p,q,T,noise_scale,method,metric,{statistics},scenario"
    expected = result.replications.groupby(["method", "metric"], sort=False)["value"].agg(
        ["count", "mean", "std", "sem", "median"]
    )
    expected["sem"] = expected["sem"].replace(0, 1 / 6)  # A proportion of 0 or 1 has a nonzero error.
    np.testing.assert_allclose(result.summary[["n", "mean", "sd", "mcse", "median"]], expected, atol=1e-15)
    pd.testing.assert_frame_equal(load_study(tmp_path).summary, result.summary)
