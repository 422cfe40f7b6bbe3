from pathlib import Path

import numpy as np
import pytest

from tests.studies import SMALL, get_metric_values, get_plugin_target, run_small_study

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_undefined_metric_not_failure(n_jobs, tmp_path):
    def sometimes_nan(sample, estimate):
        return np.nan if sample.X[0, 0, 0] > 0 else 1.0

    def sometimes_raises(sample, estimate):
        return 1 / int(sample.X[0, 0, 0] <= 0)

    with pytest.warns(RuntimeWarning, match="metric sometimes_(nan|raises) has no value"):
        result = run_small_study(
            metrics=[sometimes_nan, sometimes_raises], replications=8, n_jobs=n_jobs, out=tmp_path
        )
    counts = result.summary.set_index("metric")["n"]
    assert np.array_equal(
        get_metric_values(result, "pe"), get_metric_values(run_small_study(replications=8), "pe")
    )
    assert 0 < counts["sometimes_nan"] == counts["sometimes_raises"] < counts["mse"] == 8
    assert result.failures.empty
    assert not result.summary["failures"].any()
    assert f"{8 - counts['sometimes_nan']} undefined" in (tmp_path / "tables" / "estimators.md").read_text()


def test_summary_includes_flaky_method(cli):
    Path("inaccurate.py").write_text("def inaccurate(X, k):\n    return X[0, :, :3], X[0, :3].T\n")
    run_args = ("run", *SMALL, "selectors=[]", "replications=20", "n_jobs=1", "dgp.noise_scale=0.5")
    single_output = cli(*run_args, f"estimators=['{get_plugin_target('flaky')}']").out
    assert "For flaky, the mean row distance is" in single_output
    assert "lowest" not in single_output
    two_method_args = (*run_args, f"estimators=['{get_plugin_target('flaky')}',inaccurate.py:inaccurate]")
    out = cli(*two_method_args).out
    assert "of 20 runs in which it succeeded" in out
    assert "is that of inaccurate." in out
    assert (
        "flaky has the best mean in 1 scenario, but failed"
        in cli(*two_method_args, "leaderboard=row_distance").out
    )


def test_single_scenario_prints_metrics(cli):
    out = cli("run", *SMALL, "noise=t3", "estimators=[pe]", "selectors=[]", "replications=2").out.splitlines()
    assert out[3].split() == ["estimator", "row_distance", "col_distance", "mse", "opmax", "seconds"]
    assert [cell.endswith("‡") for cell in out[5].split()[2:-1:2]] == [False, False, True, False]
