"""Summary statistics over replications, each with its standard error and any reason to distrust it.

NaN marks a run without a value and is ignored. `moment_limit` is the lowest order at which the values'
distribution has no moment: a mean needs a limit above 1, and its standard error a limit above 2.
"""

import math
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, ndtri, stdtrit

from mfm_sim.linalg.arrays import Array
from mfm_sim.metrics.registry import Metric

TAIL_PROBABILITY = 0.025  # on each side of an interval
_NORMAL_QUANTILE = float(ndtri(1 - TAIL_PROBABILITY))
_NORMAL_IQR = 2 * float(ndtri(0.75))
_MIN_VALUES_FOR_TAIL_CHECK = 10  # the quartiles of fewer values are too imprecise

UNDEFINED_MEAN_REASON = "the noise has such heavy tails that the mean may not exist"
INFINITE_VARIANCE_REASON = "the noise has such heavy tails that the variance may be infinite"
LONG_TAIL_REASON = "a few runs make most of the spread"
SPARSE_TAIL_REASON = "too few runs lie beyond the quantile"


class Statistic(NamedTuple):
    value: float
    standard_error: float  # due to Monte Carlo sampling
    n: int
    low: float = math.nan  # the bounds of the 95% confidence interval
    high: float = math.nan
    unreliable_reason: str = ""  # why the standard error and the interval are unreliable

    @property
    def sign(self) -> int:
        """1 or -1 if the interval lies on that side of zero, and else 0."""
        return int(self.low > 0) - int(self.high < 0)


_EMPTY_STATISTIC = Statistic(math.nan, math.nan, 0)


def _drop_nan(values: ArrayLike) -> Array:
    numbers = np.asarray(getattr(values, "values", values), float)  # a Series converts slowly
    return numbers[~np.isnan(numbers)]


def _compute_mean(values: Array) -> float:
    """Compute `np.mean` without its overhead, since a report takes thousands of statistics."""
    return float(np.add.reduce(values)) / len(values)


def compute_sample_sd(values: Array) -> float:
    if len(values) < 2 or not math.isfinite(mean := _compute_mean(values)):
        return math.nan
    deviations = values - mean
    return math.sqrt(np.vdot(deviations, deviations) / (len(values) - 1))


def compute_median(ordered: Array) -> float:
    n = len(ordered)
    return float(ordered[(n - 1) // 2]) / 2 + float(ordered[n // 2]) / 2 if n else math.nan


@lru_cache(maxsize=1024)
def _compute_t_quantile(n: int, tail: float) -> float:
    return float(stdtrit(n - 1, 1 - tail))


@lru_cache(maxsize=1024)
def _count_tail_ranks(n: int, level: float, tail: float) -> int:
    """Return how many order statistics exceed the quantile at `level` with a probability up to `tail`."""
    return int(np.sum(bdtr(np.arange(n), n, level) <= tail))


def _make_t_statistic(
    value: float, se: float, n: int, reason: str, tail: float = TAIL_PROBABILITY
) -> Statistic:
    half_width = _compute_t_quantile(n, tail) * se
    return Statistic(value, se, n, value - half_width, value + half_width, reason)


def _interpolate_quantile(ordered: Array, level: float) -> float:
    """Compute `np.quantile` for a `level` below 1, without its overhead."""
    index, fraction = divmod(level * (len(ordered) - 1), 1)
    below, above = ordered[int(index) : int(index) + 2].tolist()
    return below + fraction * (above - below)


def _has_long_tail(values: Array, sd: float) -> bool:
    """Return whether `sd` is over twice what the quartiles imply and is due to under sqrt(n) runs."""
    if len(values) < _MIN_VALUES_FOR_TAIL_CHECK:
        return False
    ordered = np.sort(values)
    spread = _interpolate_quantile(ordered, 0.75) - _interpolate_quantile(ordered, 0.25)
    if ordered[0] == ordered[-1] or not sd > 2 * spread / _NORMAL_IQR:
        return False
    deviations = values - _compute_mean(values)
    squares = (deviations / np.abs(deviations).max()) ** 2
    return bool(squares.sum() ** 2 / np.vdot(squares, squares) < math.sqrt(len(values)))


def compute_skewness(values: ArrayLike) -> float:
    """Return the third standardised moment, or 0 if `values` are constant."""
    observed = _drop_nan(values)
    if len(observed) < 2 or not (value_range := np.ptp(observed)):
        return 0.0
    deviations = (observed - _compute_mean(observed)) / value_range
    squares = deviations * deviations
    return _compute_mean(squares * deviations) / _compute_mean(squares) ** 1.5


def _diagnose_heavy_tails(values: Array, sd: float, moment_limit: float) -> str:
    if moment_limit <= 2:
        return UNDEFINED_MEAN_REASON if moment_limit <= 1 else INFINITE_VARIANCE_REASON
    return LONG_TAIL_REASON if _has_long_tail(values, sd) else ""


def estimate_mean(
    values: ArrayLike, moment_limit: float = math.inf, tail: float = TAIL_PROBABILITY
) -> Statistic:
    observed = _drop_nan(values)
    n = len(observed)
    if not n:
        return _EMPTY_STATISTIC
    sd = compute_sample_sd(observed)
    reason = _diagnose_heavy_tails(observed, sd, moment_limit)
    return _make_t_statistic(_compute_mean(observed), sd / math.sqrt(n), n, reason, tail)


def estimate_count_mean(values: ArrayLike, tail: float = TAIL_PROBABILITY) -> Statistic:
    """Estimate the mean of small integers. If all are equal, use the error as if one differed by 1."""
    statistic = estimate_mean(values)
    if not statistic.n:
        return statistic
    return _make_t_statistic(
        statistic.value, statistic.standard_error or 1 / statistic.n, statistic.n, "", tail
    )


def estimate_proportion(values: ArrayLike) -> Statistic:
    """Estimate the mean of zeros and ones, with Wilson's interval."""
    result = estimate_count_mean(values)
    if not result.n:
        return result
    weight = _NORMAL_QUANTILE**2 / result.n
    centre = (result.value + weight / 2) / (1 + weight)
    margin = math.sqrt(weight * result.value * (1 - result.value) + weight**2 / 4) / (1 + weight)
    return result._replace(low=min(centre - margin, result.value), high=max(centre + margin, result.value))


def estimate_metric_mean(metric: Metric, values: ArrayLike, tail_index: float) -> Statistic:
    """Estimate the mean by the method that suits `metric`, for a noise with `tail_index`."""
    if metric.is_proportion:
        return estimate_proportion(values)
    statistic = estimate_mean(values, metric.compute_moment_limit(tail_index))
    return statistic._replace(unreliable_reason="") if metric.is_count else statistic


def _make_rms_statistic(values: Array, value: float, moment_limit: float) -> Statistic:
    """Return `value` with the standard error of a root mean square, at least that for normal values."""
    n, reason = len(values), _diagnose_heavy_tails(values, compute_sample_sd(values), moment_limit / 2)
    if not 0 < value < math.inf:
        return _make_t_statistic(value, 0.0 if value == 0 and n > 1 else math.nan, n, reason)
    scaled = values / value
    scaled_sd = compute_sample_sd(scaled)
    normal_sd = scaled_sd * math.sqrt(2 * scaled_sd**2 + 4 * _compute_mean(scaled) ** 2)
    return _make_t_statistic(
        value, value * max(compute_sample_sd(scaled**2), normal_sd) / (2 * math.sqrt(n)), n, reason
    )


def estimate_rmse(values: ArrayLike, moment_limit: float = math.inf) -> Statistic:
    """Estimate the root mean square. `values` are errors, so they are not centred."""
    observed = _drop_nan(values)
    if not len(observed):
        return _EMPTY_STATISTIC
    return _make_rms_statistic(observed, math.hypot(*observed) / math.sqrt(len(observed)), moment_limit)


def estimate_sd(values: ArrayLike, moment_limit: float = math.inf) -> Statistic:
    observed = _drop_nan(values)
    if not len(observed):
        return _EMPTY_STATISTIC
    return _make_rms_statistic(observed - _compute_mean(observed), compute_sample_sd(observed), moment_limit)


def estimate_quantile(values: ArrayLike, level: float, tail: float = TAIL_PROBABILITY) -> Statistic:
    """Estimate the quantile at `level`, with a distribution-free interval between two order statistics."""
    ordered = np.sort(_drop_nan(values))
    n = len(ordered)
    if not n:
        return _EMPTY_STATISTIC
    low_rank, high_rank = _count_tail_ranks(n, level, tail), _count_tail_ranks(n, 1 - level, tail)
    low = float(ordered[low_rank - 1]) if low_rank else -math.inf
    high = float(ordered[-high_rank]) if high_rank else math.inf
    value = compute_median(ordered) if level == 0.5 else float(np.quantile(ordered, level))
    se = (high - low) / (2 * float(ndtri(1 - tail)))
    return Statistic(value, se, n, low, high, "" if math.isfinite(se) else SPARSE_TAIL_REASON)


def estimate_median(values: ArrayLike) -> Statistic:
    return estimate_quantile(values, 0.5)


def estimate_mean_ratio(numerator: Array, denominator: Array, moment_limit: float = math.inf) -> Statistic:
    """Estimate the ratio of the means of paired values, with the delta method's standard error."""
    if not len(denominator) or not denominator.mean():
        return _EMPTY_STATISTIC
    ratio = numerator.mean() / denominator.mean()
    return estimate_mean(ratio + (numerator - ratio * denominator) / denominator.mean(), moment_limit)


def estimate_rmse_ratio(numerator: Array, denominator: Array, moment_limit: float = math.inf) -> Statistic:
    squared = estimate_mean_ratio(numerator**2, denominator**2, moment_limit / 2)
    root = math.sqrt(abs(squared.value))
    return _make_t_statistic(
        root, squared.standard_error / (2 * root) if root else 0.0, squared.n, squared.unreliable_reason
    )


def parse_quantile_level(name: str) -> float | None:
    """Return 0.25 for q25 and 0.5 for median, or None if `name` is not a quantile."""
    if name == "median":
        return 0.5
    return int(name[1:]) / 100 if re.fullmatch(r"q(0[1-9]|[1-9]\d)", name) else None
