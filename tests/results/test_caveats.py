"""Rules of docs/plugins.md and docs/leaderboard.md that the reference study covers rarely or never."""

import numpy as np
import pandas as pd
import pytest

from mfm_sim.metrics.registry import get_metric
from mfm_sim.results.ranking import ScenarioRanking
from mfm_sim.results.samples import MetricSample
from tests.studies import get_metric_values, run_small_study


def test_monitor_default_centering_window():
    """With `window=None`, a monitor's input is centered by its first q periods."""

    def measure_centering(X, n_factors, window=None):
        return {"max_abs_mean": abs(X[: X.shape[2]].mean(axis=0)).max()}

    measure_centering.sees_only_past = True
    result = run_small_study(
        estimators=[measure_centering], dgp={"q": 6}, center="mean", replications=2, isolate=False
    )
    assert get_metric_values(result, "measure_centering", "max_abs_mean") == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize(("competitor_count", "expected_sign"), [(1, 1), (2, 0)])
def test_significance_adjusts_for_competitors(competitor_count, expected_sign):
    """The differences have t = 2.98 (4 df). The critical values are 2.78 at 5% and 3.50 at 2.5%."""
    differences = np.array([-2, -1, 0, 1, 2]) + 2.11
    errors = [np.full(5, 10.0), 10 + differences, 20 + differences][: 1 + competitor_count]
    samples = [
        MetricSample((0, f"method {index}", "mse"), get_metric("mse"), pd.Series(values))
        for index, values in enumerate(errors)
    ]
    comparison = ScenarioRanking(samples).compare_pair(samples[0], samples[1], competitor_count)
    assert comparison.sign == expected_sign
