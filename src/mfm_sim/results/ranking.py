"""The paired test of two methods on the same data, and the order of the methods in one scenario."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics import statistics
from mfm_sim.metrics.registry import HIGHEST, LOWEST, Metric
from mfm_sim.metrics.statistics import Statistic
from mfm_sim.results.results import Results
from mfm_sim.results.samples import MetricSample

_Values = TypeVar("_Values", float, Array, pd.Series)
_RELATIVE_TOLERANCE = 1e-7  # bounds the relative rounding error between two computations of a value


def subtract_with_tolerance(metric: Metric, first: _Values, second: _Values | float) -> _Values:
    """Return `first - second`, or 0 where the difference is within rounding error."""
    difference = first - second
    return difference * (abs(difference) > _RELATIVE_TOLERANCE * abs(first + second) / 2 + metric.resolution)


class PairedComparison(NamedTuple):
    """The paired comparison of a method with one competitor."""

    difference: Statistic  # the method's values minus the competitor's
    statistic: str  # the mean of the differences, or the median of those that are not zero
    sign: int  # 1 if the method is significantly better, -1 if the competitor is, and otherwise 0

    @property
    def outcome(self) -> str:
        return {1: "win", 0: "tie", -1: "loss"}[self.sign]


NO_COMPARISON = PairedComparison(statistics.estimate_mean([]), "mean", 0)


def select_paired_runs(sample: MetricSample, other: MetricSample) -> tuple[MetricSample, MetricSample]:
    """Return both samples with only the runs in which both have a value."""
    if sample.values.index.equals(other.values.index):
        return sample, other
    runs = sample.values.index.intersection(other.values.index)
    return sample.select_runs(runs), other.select_runs(runs)


class ScenarioRanking:
    """The comparison of all methods on one metric in one scenario."""

    def __init__(self, samples: list[MetricSample], allows_medians: bool = True) -> None:
        """Initialize the ranking from `samples`, which has one sample per method.

        `allows_medians` is false for held-out periods, whose mean is the panel's actual error.
        """
        self.samples, self.metric = samples, samples[0].metric
        self.nonempty_samples = [sample for sample in samples if sample.mean.n]
        self._allows_medians = allows_medians

    @cached_property
    def statistic(self) -> str:
        """The statistic that orders the methods: the mean, or the median if a leader's mean is unreliable."""
        is_bounded = math.isfinite(self.metric.upper_bound)
        if (
            is_bounded
            or not self._allows_medians
            or not isinstance(self.metric.best, str)
            or not self.nonempty_samples
        ):
            return "mean"
        leaders = [
            min(
                self.nonempty_samples,
                key=lambda sample: self.metric.compute_loss(sample.get_statistic(name).value),
            )
            for name in ("mean", "median")
        ]
        return "median" if any(sample.mean.unreliable_reason for sample in leaders) else "mean"

    def get_center(self, sample: MetricSample) -> float:
        return sample.mean.value if self.statistic == "mean" else sample.get_statistic("median").value

    def compute_loss(self, sample: MetricSample) -> float:
        return self.metric.compute_loss(self.get_center(sample))

    @cached_property
    def ranked_samples(self) -> list[MetricSample]:
        """The samples with a value in every run, best first. Ties keep the study's order."""
        complete = [sample for sample in self.nonempty_samples if not sample.missing_count]
        return sorted(complete, key=lambda sample: sum(self.is_better(other, sample) for other in complete))

    def is_better(self, sample: MetricSample, other: MetricSample) -> bool:
        """Return whether the mean or median of `sample` is better than that of `other`, beyond rounding."""
        difference = subtract_with_tolerance(self.metric, self.get_center(sample), self.get_center(other))
        return bool(difference) and self.compute_loss(sample) < self.compute_loss(other)

    def compute_ratio(self, sample: MetricSample, reference: MetricSample | None) -> float:
        """Divide the mean or median of `sample` by that of `reference` on the same runs.

        The result is NaN unless both are positive.
        """
        if self.metric.best not in (LOWEST, HIGHEST) or reference is None or self._has_negative_values:
            return math.nan
        center, reference_center = map(self.get_center, select_paired_runs(sample, reference))
        if not reference_center > self.metric.resolution:
            return math.nan
        return (
            center / reference_center
            if subtract_with_tolerance(self.metric, center, reference_center)
            else 1.0
        )

    @cached_property
    def _has_negative_values(self) -> bool:
        return any(sample.array.min() < 0 for sample in self.nonempty_samples)

    def compute_rank(self, sample: MetricSample, competitors: list[MetricSample]) -> int:
        """Return 1 plus the number of better `competitors`. All are better than a sample that lacks runs."""
        is_ranked = sample in self.ranked_samples
        return 1 + sum(not is_ranked or self.is_better(other, sample) for other in competitors)

    def _compare_distance_to_target(
        self, sample: MetricSample, other: MetricSample, target: float, tail: float
    ) -> int:
        """Return 1 if the mean of `sample` is significantly nearer `target`, -1 if `other`'s is, else 0.

        The nearer mean must win on whichever side of `target` its true value lies.
        """
        near, far = sorted((sample, other), key=self.compute_loss)
        distances = np.sign(far.mean.value - target) * (far.values - target)
        margins = [
            subtract_with_tolerance(self.metric, distances, sign * (near.values - target)) for sign in (1, -1)
        ]
        means = (self._estimate_mean_difference(values, tail) for values in margins)
        is_significant = all(mean.sign > 0 and not mean.unreliable_reason for mean in means)
        if not is_significant or near.mean.unreliable_reason or far.mean.unreliable_reason:
            return 0
        return 1 if near is sample else -1

    def _estimate_mean_difference(self, differences: pd.Series, tail: float) -> Statistic:
        return (statistics.estimate_count_mean if self.metric.is_proportion else statistics.estimate_mean)(
            differences, tail=tail
        )

    def compare_pair(
        self, sample: MetricSample, competitor: MetricSample, test_count: int = 1
    ) -> PairedComparison:
        """Compare two methods by a t interval, or by the sign test if the means are unreliable.

        A Bonferroni correction widens the interval for `test_count` tests, as when `competitor` is the best
        of that many methods.
        """
        tail = statistics.TAIL_PROBABILITY / test_count
        values, competitor_values = (paired.array for paired in select_paired_runs(sample, competitor))
        differences = subtract_with_tolerance(self.metric, values, competitor_values)
        mean_test = statistics.estimate_mean(differences, tail=tail)
        if not isinstance(self.metric.best, str):
            return PairedComparison(
                mean_test,
                "mean",
                self._compare_distance_to_target(sample, competitor, self.metric.best, tail),
            )
        sign_test = statistics.estimate_quantile(differences[differences != 0], 0.5, tail)
        is_unreliable = (
            sample.mean.unreliable_reason
            or competitor.mean.unreliable_reason
            or mean_test.unreliable_reason
            or self.statistic == "median"
        )
        if self.metric.is_proportion:  # a few discordant pairs make the t interval too narrow
            estimate, statistic, sign = mean_test, "mean", mean_test.sign * abs(sign_test.sign)
        elif (
            not is_unreliable
            or not sign_test.n
            or (math.isfinite(self.metric.upper_bound) and mean_test.sign)
        ):
            estimate, statistic, sign = mean_test, "mean", mean_test.sign
        else:
            estimate, statistic, sign = sign_test, "median", sign_test.sign
        advantage = sign if self.metric.best == HIGHEST else -sign
        # If the sign of most pairs contradicts the order of the centres, neither method is better.
        is_contradicted = (
            self.is_better(competitor, sample) if advantage > 0 else self.is_better(sample, competitor)
        )
        return PairedComparison(estimate, statistic, 0 if is_contradicted else advantage)


def choose_score_column(rankings: list[ScenarioRanking]) -> str:
    """Choose the score over scenarios: the mean for proportions, ratios if all have them, else ranks."""
    metric = rankings[0].metric
    if metric.best == HIGHEST and metric.is_proportion:
        return "mean"
    leaders = [(ranking, ranking.ranked_samples[0]) for ranking in rankings if ranking.ranked_samples]
    ratios = [ranking.compute_ratio(leader, leader) for ranking, leader in leaders]
    return "mean_ratio" if metric.best == LOWEST and not np.isnan(ratios).any() else "mean_place"


def should_trim_ratios(results: Results) -> bool:
    """Return whether the mean ratio omits its two extremes, since one real panel can dominate a mean."""
    return not results.sampling_unit.are_independent and len(results.scenarios) > 2


def compute_geometric_mean(ratios: Iterable[float], trim_extremes: bool) -> float:
    logs = sorted(math.log(ratio) for ratio in ratios if ratio > 0)
    return math.exp(statistics.estimate_mean(logs[1:-1] if trim_extremes and len(logs) > 2 else logs).value)
