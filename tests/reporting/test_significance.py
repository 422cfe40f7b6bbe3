"""Significance tests of one published value and of a group, on synthetic replications."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.verdicts import rates
from mfm_sim.metrics.registry import get_metric
from mfm_sim.reporting.published.significance import (
    AGREES,
    DIFFERS,
    MISSING_RUNS,
    UNRELIABLE_ERROR,
    WIDE_MARGIN,
    PublishedValue,
    assess_agreement,
)
from mfm_sim.results.samples import MetricSample

NORMAL_QUANTILES = stats.norm.ppf((np.arange(100) + 0.5) / 100)


def make_sample(values, name="custom", **options):
    return MetricSample(
        (0, "pe", name), get_metric(name).infer_proportion(values), pd.Series(values, dtype=float), **options
    )


def test_comparison_scale_follows_sign():
    """Positive values are compared on the log scale, and signed values on the linear scale."""
    for values, published_value, difference in (
        (10 + NORMAL_QUANTILES, 9.6, 10 * np.log(10 / 9.6)),
        (NORMAL_QUANTILES, 0.4, -0.4),
    ):
        t = difference / (NORMAL_QUANTILES.std(ddof=1) * np.sqrt(1 / 100 + 1 / 400))
        assert assess_agreement(make_sample(values), PublishedValue(published_value, 400)).z == pytest.approx(
            stats.norm.ppf(stats.t.cdf(t, 49.5))
        )


def test_proportion_uses_likelihood_ratio():
    deviance = stats.chi2_contingency([[30, 70], [100, 100]], correction=False, lambda_=0).statistic
    assert assess_agreement(
        make_sample([1] * 30 + [0] * 70), PublishedValue(0.5, 200, sd=3.5)
    ).z == pytest.approx(-(deviance**0.5))


@pytest.mark.parametrize("statistic", ["mean", "median", "q25", "sd", "rmse"])
@pytest.mark.parametrize("sign", [1, -1])
def test_margin_is_detection_threshold(statistic, sign):
    simulated = make_sample(np.exp(NORMAL_QUANTILES / 4))
    centre = simulated.get_statistic(statistic).value
    published = PublishedValue(centre + sign * 1e-6, 1000, 0.005, statistic)
    result = assess_agreement(simulated, published)
    test_results = [
        assess_agreement(simulated, published._replace(value=centre + sign * factor * result.margin)).verdict
        for factor in (0.98, 1.02)
    ]
    assert test_results == [AGREES, DIFFERS]
    assert not result.inconclusive_reason


@pytest.mark.parametrize(
    ("simulated", "published", "expected_reason"),
    [
        (make_sample(1 + NORMAL_QUANTILES / 10), PublishedValue(1.0), ""),
        (make_sample(1 + 2 * NORMAL_QUANTILES), PublishedValue(1.0), WIDE_MARGIN),
        (make_sample(1 + NORMAL_QUANTILES / 10), PublishedValue(1.0, sd=5), WIDE_MARGIN),
        (make_sample(1 + NORMAL_QUANTILES / 10), PublishedValue(1.0, se=0.5), WIDE_MARGIN),
        (make_sample(1 + NORMAL_QUANTILES / 10), PublishedValue(1.0, rounding=0.5), WIDE_MARGIN),
        (make_sample([0, 1] * 10), PublishedValue(0.5), WIDE_MARGIN),
        (make_sample([0, 1] * 100), PublishedValue(0.5), ""),
        (make_sample([3] * 20, "rank_1"), PublishedValue(2.9, 500), ""),
        (make_sample(1 + NORMAL_QUANTILES / 10, "mse", tail_index=3), PublishedValue(5.0), UNRELIABLE_ERROR),
        (
            make_sample(1 + NORMAL_QUANTILES / 10, "mse", tail_index=1),
            PublishedValue(1.0, statistic="median"),
            "",
        ),
        (make_sample(1 + NORMAL_QUANTILES / 10, failure_count=1), PublishedValue(1.0), MISSING_RUNS),
        (make_sample(1 + NORMAL_QUANTILES / 10, undefined_count=1), PublishedValue(1.0), MISSING_RUNS),
        (
            make_sample(1 + NORMAL_QUANTILES / 10, undefined_count=50),
            PublishedValue(1.0, statistic="median"),
            "",
        ),
        (make_sample([2] * 45 + [3] * 55), PublishedValue(2, 1000, 0.5, "q25"), ""),
    ],
)
def test_agreement_inconclusive_reasons(simulated, published, expected_reason):
    result = assess_agreement(simulated, published)
    assert (result.verdict, result.inconclusive_reason) == (AGREES, expected_reason)


@pytest.mark.parametrize(("name", "value"), [("mse", -50), ("row_distance", 1.2), ("mse", 0.001)])
def test_impossible_value_always_differs(name, value):
    """An impossible published value differs even if the sample is heavy-tailed."""
    assert (
        assess_agreement(
            make_sample([0.2] * 5 + [0.3] * 5 + [1], name, tail_index=1), PublishedValue(value)
        ).verdict
        == DIFFERS
    )


def test_skewed_pool_error_rates():
    pool = np.random.default_rng(0).lognormal(0, 0.4, 5000)
    differs, conclusive, halved, doubled, group_differs, *_ = rates(
        pool, "mse", np.inf, 100, 200, has_sd=False
    )
    assert differs <= 0.01
    assert conclusive >= 0.95
    assert halved == doubled == 0
    assert group_differs <= 0.02
