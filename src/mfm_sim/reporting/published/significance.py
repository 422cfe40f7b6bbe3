"""The test of one published value against the simulated replications, and whether it is conclusive.

docs/tables.md states the rule. It was calibrated on simulations, which `benchmarks/verdicts.py` repeats.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtr, xlogy

from mfm_sim.metrics import statistics
from mfm_sim.metrics.statistics import Statistic
from mfm_sim.results.samples import MetricSample

AGREES, DIFFERS, TOO_FEW_REPLICATIONS = "agrees", "differs", "too few replications"
WIDE_MARGIN = "the margin is so wide that a value off by half could have passed"
UNRELIABLE_ERROR, MISSING_RUNS = (
    "our standard error cannot be trusted",
    "some of our runs failed or gave no value",
)
MAX_Z = 3
_CONCLUSIVE_Z = MAX_Z + 0.5  # A value exactly at the limit would still pass half of the time.
_SATURATED_Z = 40.0  # the largest |z|, also used for impossible values
_WINSORIZE_QUANTILE = 0.9  # the quantile at which a long tail is clipped

ZFunction = Callable[[float], float]
"""Maps an unrounded published value to its z, which is positive below the simulated value."""


class PublishedValue(NamedTuple):
    value: float
    replications: int | None = None
    rounding: float = 0.0  # half a unit of its last digit
    statistic: str = "mean"
    sd: float | None = None
    se: float | None = None


class AgreementResult(NamedTuple):
    z: float
    verdict: str
    margin: float = math.nan  # the smallest difference towards the published value that would be flagged
    inconclusive_reason: str = ""  # empty if the result is conclusive
    group_z: float = math.nan  # the z that it contributes to the test of its group, if any


def _compute_proportion_z(simulated: float, n: float, published_value: float, published_n: float) -> float:
    """Return the signed root of the likelihood ratio, which is nearly normal even close to 0 or 1."""
    pooled = (n * simulated + published_n * published_value) / (n + published_n)
    if not 0 < pooled < 1:
        return 0.0
    deviance = sum(
        2 * size * (xlogy(p, p / pooled) + xlogy(1 - p, (1 - p) / (1 - pooled)))
        for p, size in ((simulated, n), (published_value, published_n))
    )
    return math.copysign(math.sqrt(max(deviance, 0)), simulated - published_value)


def _make_quantile_test(sample: MetricSample, level: float, published_n: float) -> ZFunction:
    """Build a quantile test from the proportion of simulated values on each side, allowing for ties."""
    values = np.sort(sample.values.to_numpy())

    def compute_z(value: float) -> float:
        below, up_to = (np.searchsorted(values, value, side) / len(values) for side in ("left", "right"))
        return -_compute_proportion_z(min(max(level, below), up_to), len(values), level, published_n)

    return compute_z


def _make_t_test(
    simulated: Statistic,
    published: PublishedValue,
    published_n: float,
    is_magnitude: bool,
    skewness: float = 0,
) -> ZFunction:
    """Build a t test that returns a normal z. A positive magnitude is compared on the log scale."""
    use_log = is_magnitude and published.value + published.rounding > 0
    scale, published_scale = (
        (simulated.value, published.value + published.rounding) if use_log else (1.0, 1.0)
    )
    sd, dof = simulated.standard_error * math.sqrt(simulated.n) / scale, simulated.n - 1.0
    # Under the null both have the same sd, and the sample with the larger one covers more of the tail.
    if published.sd and published.statistic == "mean" and published.sd / published_scale > sd:
        sd, dof = published.sd / published_scale, max(published_n - 1, 1)
    # Skewed data estimate the sd less precisely, and a small sample understates the skewness.
    dof = max(dof / (2 + skewness**2), min(dof, 4))
    published_error = sd / math.sqrt(published_n) if published.se is None else published.se / published_scale
    error = math.hypot(sd / math.sqrt(simulated.n), published_error) or math.ulp(0)

    def compute_z(value: float) -> float:
        if use_log and value <= 0:
            return _SATURATED_Z
        difference = math.log(simulated.value / value) if use_log else simulated.value - value
        tail = stdtr(dof, -min(abs(difference), 1e300 * error) / error)
        return math.copysign(min(-ndtri(tail), _SATURATED_Z), difference)

    return compute_z


def _apply_min_standard_error(
    simulated: Statistic, published: PublishedValue, published_n: float
) -> Statistic:
    """Raise the standard error of a mean of integers to its lower bound.

    Integers with a mean of 2.9 have an sd of at least 0.3, even if all simulated values are equal.
    """
    pooled_sum = simulated.n * simulated.value + published_n * published.value
    fraction = pooled_sum / (simulated.n + published_n) % 1
    min_error = math.sqrt(max(fraction * (1 - fraction), 1 / simulated.n) / simulated.n)
    return simulated._replace(standard_error=max(simulated.standard_error, min_error))


def _make_test(sample: MetricSample, published: PublishedValue, simulated: Statistic) -> ZFunction:
    name, values = published.statistic, sample.values.to_numpy()
    # Assume that undefined values are as frequent in the published runs as in the simulated ones.
    run_count = simulated.n + sample.undefined_count
    published_n = (published.replications or run_count) * simulated.n / run_count
    if level := statistics.parse_quantile_level(name):
        return _make_quantile_test(sample, level, published_n)
    if name == "mean" and sample.metric.is_proportion:
        return lambda value: _compute_proportion_z(simulated.value, simulated.n, value, published_n)
    if name == "mean" and (values % 1 == 0).all():
        simulated = _apply_min_standard_error(simulated, published, published_n)
    is_magnitude = simulated.value > 0 and (name != "mean" or values.min() >= 0)
    if simulated.unreliable_reason and is_magnitude and math.isinf(sample.metric.upper_bound):
        # One outlier can raise the published value without bound, but cannot lower it below the bulk.
        cap = np.quantile(np.abs(values), _WINSORIZE_QUANTILE)
        bulk = replace(sample, values=sample.values.clip(-cap, cap), ratio_terms=None).get_statistic(name)
        lower = min(bulk, simulated, key=lambda statistic: statistic.value)
        lower_test = _make_t_test(lower, published._replace(sd=None, se=None), published_n, lower.value > 0)
        return lambda value: max(lower_test(value), 0.0)
    test = _make_t_test(simulated, published, published_n, is_magnitude, statistics.compute_skewness(values))
    if (
        name == "mean"
        and sample.ratio_terms
        and (ratio := statistics.estimate_mean_ratio(*sample.ratio_terms)).n
    ):
        # Papers rarely distinguish a mean of ratios from a ratio of means, so either may agree.
        test_of_means = _make_t_test(ratio, published, published_n, is_magnitude and ratio.value > 0)
        return lambda value: float(np.median([test(value), test_of_means(value), 0]))
    return test


def _compute_margin(compute_z: ZFunction, simulated: float, sign: int, step: float) -> float:
    """Return the smallest flagged difference from `simulated` in the direction `sign`, possibly infinite."""

    def compute_excess(difference: float) -> float:
        return -sign * compute_z(simulated + sign * difference) - MAX_Z

    for bound in step * 10.0 ** np.arange(12):
        if compute_excess(bound) > 0:
            if compute_excess(0) > 0:
                return 0.0
            return brentq(compute_excess, 0, bound, xtol=1e-9 * step, disp=False)
    return math.inf


def _get_statistic_bounds(sample: MetricSample, statistic: str) -> tuple[float, float]:
    return 0 if statistic in ("sd", "rmse") else sample.metric.lower_bound, sample.metric.upper_bound


def is_within_bounds(sample: MetricSample, published: PublishedValue) -> bool:
    low, high = _get_statistic_bounds(sample, published.statistic)
    return low <= published.value + published.rounding and published.value - published.rounding <= high


def _make_rounded_test(sample: MetricSample, published: PublishedValue, simulated: Statistic) -> ZFunction:
    """Build a test of the value nearest to `simulated` that rounds to the published value."""
    test, (low, high) = (
        _make_test(sample, published, simulated),
        _get_statistic_bounds(sample, published.statistic),
    )
    allowance = published.rounding + 1e-9 * abs(simulated.value) + sample.metric.resolution

    def compute_z(value: float) -> float:
        nearest = min(max(simulated.value, value - allowance), value + allowance)
        if low <= nearest <= high:
            return test(nearest)
        return math.copysign(_SATURATED_Z, simulated.value - nearest)

    return compute_z


def _find_inconclusive_reason(
    sample: MetricSample, published: PublishedValue, simulated: Statistic, compute_z: ZFunction
) -> str:
    if sample.failure_count or (
        sample.undefined_count and not statistics.parse_quantile_level(published.statistic)
    ):
        return MISSING_RUNS
    if simulated.unreliable_reason:
        return UNRELIABLE_ERROR
    is_proportion = sample.metric.is_proportion and published.statistic == "mean"
    effect_size = 0.25 if is_proportion else abs(simulated.value) / 2
    z_below, z_above = compute_z(simulated.value - effect_size), compute_z(simulated.value + effect_size)
    return WIDE_MARGIN if min(abs(z_below), abs(z_above)) <= _CONCLUSIVE_Z else ""


def assess_agreement(sample: MetricSample, published: PublishedValue) -> AgreementResult:
    simulated = sample.get_statistic(published.statistic)
    if not is_within_bounds(sample, published):
        bound = float(np.clip(published.value, *_get_statistic_bounds(sample, published.statistic)))
        return AgreementResult(
            math.copysign(_SATURATED_Z, bound - published.value), DIFFERS, abs(bound - simulated.value)
        )
    if simulated.n < 2 or math.isnan(simulated.standard_error):
        return AgreementResult(math.nan, TOO_FEW_REPLICATIONS, math.nan, TOO_FEW_REPLICATIONS)
    compute_z = _make_rounded_test(sample, published, simulated)
    z, reason = compute_z(published.value), _find_inconclusive_reason(sample, published, simulated, compute_z)
    sign = 1 if published.value >= simulated.value else -1
    margin = _compute_margin(
        compute_z, simulated.value, sign, abs(simulated.value) / 10 + published.rounding or 1.0
    )
    group_z = z if reason in ("", WIDE_MARGIN) else math.nan
    # Omitting the long-tailed cells would bias the group's z downwards.
    if reason == UNRELIABLE_ERROR and simulated.unreliable_reason == statistics.LONG_TAIL_REASON:
        group_z = _make_rounded_test(sample, published, simulated._replace(unreliable_reason=""))(
            published.value
        )
    return AgreementResult(z, AGREES if abs(z) <= MAX_Z else DIFFERS, margin, reason, group_z)
