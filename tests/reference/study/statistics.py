"""Reference implementation of the table cells, bold values and confidence bands of docs/tables.md.

A sample is a dictionary of values by replication. No case has heavy tails or ten replications, so every mean
is reliable.
"""

import re

import numpy as np
from scipy import stats

PROPORTION_PATTERN = r"(exact|under|over)(_\d)?|rejects|alarm"
ERROR_PATTERN = r"row_distance|col_distance|distance_3|mse|opmax|fitted_mse"
USER_METRICS = ("error", "size", "p_value")


def is_proportion(metric, samples):
    distinct_values = {value for sample in samples for value in sample.values()}
    return bool(re.fullmatch(PROPORTION_PATTERN, metric)) or (
        metric in USER_METRICS and distinct_values == {0, 1}
    )


def get_default_best(metric):
    if re.fullmatch(ERROR_PATTERN, metric):
        return "lowest"
    return "highest" if metric.startswith("exact") else "none"


def compute_loss(value, best):
    return {"lowest": value, "highest": -value}[best] if isinstance(best, str) else abs(value - best)


def compute_difference(first, second):
    """Return `first - second`, or 0 if the relative difference is at most 1e-7."""
    return 0.0 if abs(first - second) <= 1e-7 * abs(first + second) / 2 else first - second


def compute_ratio_of_means(numerators, denominators):
    """Return the ratio with its standard error, from the gradient and the covariance of the two means."""
    if not len(denominators) or not denominators.mean():
        return [np.nan, np.nan]
    ratio = numerators.mean() / denominators.mean()
    gradient = np.array([1, -ratio]) / denominators.mean()
    variance = gradient @ np.cov(numerators, denominators) @ gradient / len(numerators)
    return [ratio, np.sqrt(abs(variance))]


def compute_cell(kind, sample, baseline=None, proportion=False):
    """Return the numbers in a table cell."""
    values = np.array([value for index, value in sample.items() if baseline is None or index in baseline])
    if baseline is not None:
        denominators = np.array([baseline[index] for index in sample if index in baseline])
        if kind == "rmse":
            return [np.sqrt(np.sum(values**2) / np.sum(denominators**2)) if denominators.any() else np.nan]
        if kind == "ratio_of_means":
            return compute_ratio_of_means(values, denominators)
        values = values[denominators != 0] / denominators[denominators != 0]
    if not len(values):
        return [np.nan] * {"mean_sd": 2, "mean_se": 2, "quartiles": 3}.get(kind, 1)
    mean, sd = values.mean(), values.std(ddof=1) if len(values) > 1 else np.nan
    se = 1 / len(values) if proportion and baseline is None and sd == 0 else sd / np.sqrt(len(values))
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    cells = {"mean": [mean], "sd": [sd], "mean_sd": [mean, sd], "mean_se": [mean, se]}
    cells |= {"median": [median], "q25": [lower], "quartiles": [median, lower, upper]}
    return (cells | {"rmse": [np.sqrt(np.mean(values**2))]})[kind]


def compute_frequencies(sample, samples):
    """Return the relative frequency in `sample` of each value that occurs in `samples`."""
    distinct_values = sorted({value for other in samples for value in other.values()})
    return [np.mean(np.equal([*sample.values()], value)) for value in distinct_values]


def find_bold_methods(kind, metric, explicit_best, samples, replications):
    """Return the methods with bold cells. `samples` maps each method to its sample in one scenario."""
    best = get_default_best(metric) if explicit_best is None else explicit_best
    if kind in ("sd", "rmse"):  # The lowest rmse is bold; the lowest sd only if the table sets `best`.
        best = "lowest" if best == "lowest" and (kind == "rmse" or explicit_best) else "none"
    if best == "none" or kind == "frequencies":
        return set()
    numbers = {
        method: compute_cell("mean" if kind == "ratio_of_means" else kind, sample)[0]
        for method, sample in samples.items()
        if len(sample) == replications
    }
    best_number = min(numbers.values(), key=lambda number: compute_loss(number, best), default=None)
    return {method for method, number in numbers.items() if not compute_difference(number, best_number)}


def compute_t_interval(values, level=0.95):
    if len(values) < 2:
        return np.nan, np.nan
    half_width = stats.t.ppf((1 + level) / 2, len(values) - 1) * np.std(values, ddof=1) / np.sqrt(len(values))
    return np.mean(values) - half_width, np.mean(values) + half_width


def compute_band(sample, proportion):
    values = [*sample.values()]
    if proportion:
        return tuple(stats.binomtest(int(sum(values)), len(values)).proportion_ci(method="wilson"))
    return compute_t_interval(values)


def compute_median_band(sample):
    """Return the closest pair of order statistics that each miss the median with probability up to 2.5%."""
    values = sorted(sample.values())
    ranks = [rank for rank in range(len(values)) if stats.binom.cdf(rank, len(values), 0.5) <= 0.025]
    return (values[ranks[-1]], values[-1 - ranks[-1]]) if ranks else (np.nan, np.nan)
