import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfm_sim as m
from tests.fixtures import user_code as plugins
from tests.studies import SMALL, get_metric_values, get_plugin_target, load_replications, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")


def test_unnormalised_loadings_accepted():
    result = run_small_study(
        estimators=["alpha_pca", get_plugin_target("pca"), get_plugin_target("unnormalised")]
    )
    for metric in ("row_distance", "col_distance", "mse", "opmax"):
        for method in ("pca", "unnormalised"):
            np.testing.assert_allclose(
                get_metric_values(result, method, metric),
                get_metric_values(result, "alpha_pca", metric),
                rtol=1e-7,
            )


def test_estimator_class_parameter_sweep():
    """A class is scored on its own common components."""
    result = run_small_study(
        estimators=["alpha_pca"],
        plugin=get_plugin_target("Shrunk"),
        grid={"estimator.Shrunk.weight": [0.5, 1]},
    )
    np.testing.assert_allclose(
        get_metric_values(result, "Shrunk(weight=1)", "mse"), get_metric_values(result, "alpha_pca", "mse")
    )
    assert not np.isclose(
        get_metric_values(result, "Shrunk(weight=0.5)", "mse"), get_metric_values(result, "alpha_pca", "mse")
    ).any()
    assert set(result.summary["Shrunk.weight"].dropna()) == {0.5, 1}


def test_random_plugins_are_reproducible():
    """The caller's global random state is unchanged."""
    np.random.seed(5)
    first = get_metric_values(
        run_small_study(estimators=[get_plugin_target("random_estimator")]), "random_estimator"
    )
    assert np.random.random() == np.random.RandomState(5).random()
    assert np.array_equal(
        get_metric_values(
            run_small_study(estimators=[get_plugin_target("pca"), get_plugin_target("random_estimator")]),
            "random_estimator",
        ),
        first,
    )


@pytest.mark.slow
def test_python_objects_reach_workers():
    estimators = [
        m.PE(max_iter=1),
        m.MPCA,
        plugins.pca,
        plugins.Shrunk,
        {"name": "flipped", "_target_": lambda X, k: plugins.pca(-X, k)},
    ]
    result = run_small_study(
        estimators=estimators, selectors=[plugins.always_three, m.mer_f], noise=plugins.laplace, n_jobs=2
    )
    assert list(result.summary["method"].unique()) == [
        "PE",
        "MPCA",
        "pca",
        "Shrunk",
        "flipped",
        "always_three",
        "mer_f",
    ]
    assert result.failures.empty
    assert get_metric_values(result, "always_three", "exact").all()


def test_all_plugin_kinds_from_cli(cli):
    plugin_overrides = [
        f"dgp={get_plugin_target('spiked')}",
        f"noise={get_plugin_target('laplace')}",
        f"selectors=['{get_plugin_target('always_three')}']",
        f"metrics=['{get_plugin_target('data_sum')}']",
    ]
    finished = cli(
        "run",
        "-m",
        *plugin_overrides,
        *SMALL,
        "+noise.scale=0.1,3",
        "estimators=[pe]",
        "replications=3",
        "n_jobs=1",
    )
    assert finished.code == 0, finished.err
    summary = pd.read_csv("results/run/summary.csv")
    low_noise_distance, high_noise_distance = summary.query("metric == 'row_distance'")["mean"]
    assert low_noise_distance < high_noise_distance / 5
    assert set(summary["noise"]) == {"laplace"}
    assert {"data_sum", "exact"} < set(summary["metric"])


def test_targets_and_entry_points(cli, tmp_path, monkeypatch):
    site = tmp_path / "site"
    (site / "thirdparty-1.0.dist-info").mkdir(parents=True)
    (site / "thirdparty-1.0.dist-info" / "METADATA").write_text("Name: thirdparty\nVersion: 1.0\n")
    (site / "thirdparty-1.0.dist-info" / "entry_points.txt").write_text(
        "[mfm_sim.estimators]\nfrom_entry_point = thirdparty:pca\n"
        "[mfm_sim.noises]\nentry_point_noise = thirdparty:laplace\n"
    )
    (site / "thirdparty").mkdir()
    (site / "thirdparty" / "__init__.py").write_text(Path(plugins.__file__).read_text())
    monkeypatch.syspath_prepend(site)
    (tmp_path / "conf" / "estimator").mkdir(parents=True)
    (tmp_path / "conf" / "estimator" / "from_file.yaml").write_text(
        "_target_: thirdparty.Shrunk\nweight: 1\n"
    )
    assert "from_entry_point" in cli("list").out
    methods = "estimators=[from_entry_point,from_file,inline,{name:listed,_target_:thirdparty.pca}]"
    finished = cli(
        "run",
        "--config-dir",
        "conf",
        *SMALL,
        "noise=entry_point_noise",
        methods,
        "+estimator.inline._target_=thirdparty.pca",
        "selectors=[]",
        "replications=2",
        "n_jobs=1",
    )
    assert finished.code == 0, finished.err
    table = load_replications("results/run").pivot(
        index=["replication", "metric"], columns="method", values="value"
    )
    assert table.shape[1] == 4
    assert np.allclose(table, table[["from_entry_point"]])


def test_failures_reported_and_replayable(cli):
    finished = cli(
        "run",
        *SMALL,
        f"plugin={get_plugin_target('flaky')}",
        "estimators=[pe]",
        "selectors=[]",
        "replications=12",
        "n_jobs=1",
        "out=my results",
    )
    failures = pd.read_csv("my results/failures.csv")
    summary = pd.read_csv("my results/summary.csv").query("method == 'flaky'")
    assert finished.code == 0
    assert 0 < len(failures) < 12
    assert f"failed in {len(failures)} of 12" in finished.err
    assert (summary["failures"] == len(failures)).all()
    assert (summary["n"] == 12 - len(failures)).all()
    assert pd.read_csv("my results/leaderboard.csv").set_index("method").loc["flaky", "outcome"] == "loss"
    assert f"[{len(failures)} failed]" in Path("my results/tables/estimators.md").read_text().replace(
        "\\", ""
    )
    report_html = Path("my results/report.html").read_text()
    assert "&lt;b&gt;positive" in report_html
    assert "<b>" not in report_html
    replay_arguments = shlex.split(failures["replay"][0])[1:]
    replayed = cli(*replay_arguments, "--save", "bad.npz")
    assert replayed.code == 3
    # The stored traceback has relative paths, and the terminal's has absolute ones.
    directory_pattern = r'(?<=File ").*[/\\]'
    assert re.sub(directory_pattern, "", replayed.err) == re.sub(
        directory_pattern, "", failures["traceback"][0]
    )
    assert np.load("bad.npz")["X"][0, 0, 0] > 0
    stored_distance = float(
        load_replications("my results").query("method == 'pe' and replication == 5")["value"].iloc[0]
    )
    assert f"row_distance: {stored_distance!r}" in cli(*replay_arguments[:3], "pe", "5").out


@pytest.mark.parametrize(
    ("failure_mode", "error"),
    [
        ("raise", "KeyError"),
        ("nan", "NaN"),
        ("shape", "must have 10 rows"),
        ("none", "(R, C)"),
        ("zero", "all zero"),
        ("exit", "SystemExit"),
    ],
)
def test_failing_method_stops_early(cli, failure_mode, error):
    finished = cli(
        "run",
        *SMALL,
        f"plugin={get_plugin_target('broken')}",
        f"+estimator.broken.how='{failure_mode}'",
        "estimators=[pe]",
        "selectors=[]",
        "replications=25",
        "n_jobs=1",
    )
    assert finished.code == 3
    assert error in finished.err
    assert "stopped early" in finished.err
    counts = pd.read_csv("results/run/summary.csv").groupby("method")[["n", "failures"]].max()
    assert counts.to_numpy().tolist() == [[0, 10], [25, 0]]


def test_failures_retried_on_request(tmp_path, monkeypatch):
    (tmp_path / "needs_variable.py").write_text(
        "import os\ndef needs_variable(X, k):\n    os.environ['MFM_TEST_REQUIRED']\n"
        "    return X[0, :, :3], X[0, :3].T\n"
    )
    settings = {
        "estimators": [f"{tmp_path}/needs_variable.py:needs_variable"],
        "out": tmp_path / "out",
        "replications": 12,
    }
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="MFM_TEST_REQUIRED"):
            assert len(run_small_study(**settings).failures) == 10
        monkeypatch.setenv("MFM_TEST_REQUIRED", "1")
    assert (run_small_study(**settings, retry_failed=True).summary["n"] == 12).all()


def test_warnings_counted_not_printed(cli):
    finished = cli(
        "run",
        *SMALL,
        f"plugin={get_plugin_target('noisy')}",
        "estimators=[pe]",
        "estimator.pe.max_iter=2",
        "selectors=[]",
        "replications=5",
        "n_jobs=1",
    )
    assert finished.err == ""
    assert "pe in 5 of 5" in finished.out
    assert "noisy in 5 of 5" in finished.out
