"""The values of one metric for one method in one scenario, from which all tables and figures are made."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfm_sim.config.catalog import Settings
from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import SECONDS, Metric
from mfm_sim.metrics.statistics import Statistic

SampleKey = tuple[int, str, str]  # (scenario index, method label, metric name)

RATIO_OF_MEANS = "ratio_of_means"
SUMMARY_COLUMNS = ["n", "mean", "sd", "mcse", "median", "failures"]
_DUPLICATE_DRAWS_REASON = "some replications repeat another"


@dataclass(frozen=True, eq=False)
class MetricSample:
    key: SampleKey
    metric: Metric
    values: pd.Series  # indexed by replication, without missing values
    failure_count: int = 0
    undefined_count: int = 0  # successful runs without a value
    tail_index: float = math.inf  # The noise has finite moments below this order.
    has_duplicate_draws: bool = False
    caveat: str = ""  # a warning that tables and figures of these values must show
    unrankable_reason: str = ""  # why no ranking, bold cell or summary may use these values
    is_oracle: bool = False  # The method received the true loadings or factors.
    test_level: float | None = None  # the level of the test, if the values are its rejections
    ratio_terms: tuple[Array, Array] | None = None  # the numerators and denominators of ratios
    keys: Settings = field(default_factory=dict)  # the sample's coordinates in a table or a figure

    @cached_property
    def array(self) -> Array:
        return self.values.to_numpy(float)

    @property
    def missing_count(self) -> int:
        """The number of runs without a value.

        These may be the difficult runs, so a sample with any cannot rank first.
        """
        return self.failure_count + self.undefined_count

    @property
    def is_rankable(self) -> bool:
        return not self.unrankable_reason and not self.is_oracle

    def select_runs(self, runs: pd.Index) -> "MetricSample":
        """Return the sample of `runs`. Those without a value count as missing."""
        if not self.missing_count and self.values.index.equals(runs):
            return self
        is_selected = self.values.index.isin(runs)
        values = self.values[is_selected]
        return replace(self, values=values, failure_count=0, undefined_count=len(runs) - len(values))

    def count_excluded_runs(self, statistic: str) -> int:
        """Return the number of successful runs that `statistic` excludes.

        A ratio of RMSEs or of means includes the runs whose own ratio is not finite.
        """
        if statistic in ("rmse", RATIO_OF_MEANS) and self.ratio_terms:
            return self.undefined_count + len(self.values) - len(self.ratio_terms[0])
        return self.undefined_count

    @property
    def moment_bound(self) -> float:
        return self.metric.compute_moment_limit(self.tail_index)

    def get_statistic(self, name: str) -> Statistic:
        """Return the mean, sd, rmse, median, qNN or ratio_of_means.

        For ratios, the rmse is the ratio of the two RMSEs. For plain values, ratio_of_means is the mean.
        """
        if name not in self._statistic_cache:
            self._statistic_cache[name] = self._compute_statistic(name)
        return self._statistic_cache[name]

    @cached_property
    def _statistic_cache(self) -> dict[str, Statistic]:
        return {}

    def _compute_statistic(self, name: str) -> Statistic:
        if level := statistics.parse_quantile_level(name):
            result = statistics.estimate_quantile(self.array, level)
        elif name == RATIO_OF_MEANS and self.ratio_terms:
            result = statistics.estimate_mean_ratio(*self.ratio_terms, self.moment_bound)
        elif name in ("mean", RATIO_OF_MEANS):
            result = statistics.estimate_metric_mean(self.metric, self.array, self.tail_index)
        elif name == "rmse" and self.ratio_terms:
            result = statistics.estimate_rmse_ratio(*self.ratio_terms, self.moment_bound)
        else:
            result = {"sd": statistics.estimate_sd, "rmse": statistics.estimate_rmse}[name](
                self.array, self.moment_bound
            )
        if self.metric.name == SECONDS.name:  # first calls are slow, and timings are only approximate
            return result._replace(unreliable_reason="")
        return (
            result._replace(unreliable_reason=_DUPLICATE_DRAWS_REASON) if self.has_duplicate_draws else result
        )

    @property
    def mean(self) -> Statistic:
        return self.get_statistic("mean")

    def to_summary_row(self) -> Settings:
        """Return the sample's row of summary.csv."""
        mean, sd = self.mean, statistics.compute_sample_sd(self.array)
        median = statistics.compute_median(np.sort(self.array))
        values = mean.n, mean.value, sd, mean.standard_error, median, self.failure_count
        return dict(
            zip(["scenario", "method", "metric", *SUMMARY_COLUMNS], (*self.key, *values), strict=True)
        )

    def divide_by_baseline(self, baseline: "MetricSample") -> "MetricSample":
        """Divide by the baseline within each replication. A ratio that is not finite counts as undefined."""
        numerators, denominators = self.values.align(baseline.values, join="inner")
        ratios = numerators / denominators
        ratios = ratios[np.isfinite(ratios)]
        metric = replace(self.metric, upper_bound=math.inf, is_proportion=False, is_count=False)
        if baseline.key == self.key:  # every ratio is 1, whatever the noise
            metric = replace(metric, noise_exponent=0)
        terms = numerators.to_numpy(), denominators.to_numpy()
        undefined_count = self.undefined_count + len(self.values) - len(ratios)
        return replace(self, metric=metric, values=ratios, undefined_count=undefined_count, ratio_terms=terms)
