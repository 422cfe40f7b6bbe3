import numpy as np
import pytest
from scipy import stats

from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import get_metric

make_rng = np.random.default_rng


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (statistics.estimate_mean, 1),
        (statistics.estimate_sd, 2),
        (statistics.estimate_rmse, 5**0.5),
        (statistics.estimate_median, 1),
        (lambda values: statistics.estimate_quantile(values, 0.25), stats.norm.ppf(0.25, 1, 2)),
        (lambda values: statistics.estimate_proportion(values > 4.3), stats.norm.sf(4.3, 1, 2)),
        (lambda values: statistics.estimate_mean_ratio(values[:25] + 5, values[25:] + 9), 0.6),
        (lambda values: statistics.estimate_rmse_ratio(values[:25], values[25:] / 2), 2),
    ],
)
def test_confidence_interval_coverage(statistic, truth):
    actual = [statistic(values) for values in make_rng(0).normal(1, 2, (600, 50))]
    assert np.mean([result.low <= truth <= result.high for result in actual]) > 0.915
    assert (
        0.7
        < np.mean([result.standard_error for result in actual]) / np.std([result.value for result in actual])
        < 1.5
    )


def test_nan_values_excluded():
    values = [3, np.nan, -4, 0, 1]
    assert statistics.estimate_rmse(values)[::2] == (
        pytest.approx(6.5**0.5),
        4,
        statistics.estimate_rmse(values).high,
    )
    assert statistics.estimate_quantile(values, 0.75).value == 1.5
    assert statistics.estimate_mean([np.nan]).n == 0


@pytest.mark.parametrize("value", [0, 1])
def test_boundary_proportion_standard_error(value):
    actual = statistics.estimate_proportion([value] * 20)
    wilson = stats.binomtest(20 * value, 20).proportion_ci(method="wilson")
    assert actual.standard_error == 0.05
    assert (actual.low, actual.high) == pytest.approx(wilson)


@pytest.mark.parametrize(
    ("name", "tail_index", "expected_reason"),
    [
        ("mse", 3, statistics.INFINITE_VARIANCE_REASON),
        ("mse", 4, statistics.INFINITE_VARIANCE_REASON),
        ("mse", 5, ""),
        ("relative_mse_all", 1.8, statistics.UNDEFINED_MEAN_REASON),
        ("opmax", 3, ""),
        ("opmax", 1, statistics.UNDEFINED_MEAN_REASON),
        ("row_distance", 1, ""),
        ("custom_metric", 1, ""),
    ],
)
def test_tail_index_flags_unreliable_means(name, tail_index, expected_reason):
    assert (
        statistics.estimate_metric_mean(
            get_metric(name), np.linspace(0.1, 0.2, 30), tail_index
        ).unreliable_reason
        == expected_reason
    )


def test_heavy_tailed_samples_flagged():
    def compute_flagged_fraction(samples):
        return np.mean([bool(statistics.estimate_mean(values).unreliable_reason) for values in samples])

    size = (200, 100)
    assert compute_flagged_fraction(make_rng(0).normal(size=size)) == 0
    assert compute_flagged_fraction(make_rng(0).exponential(size=size)) < 0.03
    assert compute_flagged_fraction(make_rng(0).standard_cauchy(size)) > 0.9
    assert compute_flagged_fraction(1e200 * make_rng(0).pareto(1, size)) > 0.9
