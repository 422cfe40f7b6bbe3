"""The four boundaries that detect a drift in a sequence of standard normal variables."""

import math
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from mfm_sim.linalg.arrays import Array

RULES = ("ps25", "ps50", "ps75", "wc")
SIGNIFICANCE_LEVELS = (0.01, 0.05, 0.10)
MIN_HORIZON = 3  # log log n must be positive


@cache
def _compute_crossing_probabilities() -> tuple[Array, Array]:
    """Return decreasing values c, and the probability that |W(u)| exceeds c u^0.25 somewhere in (0, 1].

    By scaling, that is the probability that |W(u)| crosses u^0.25 by the time c^-4. A path that is outside at
    some time has crossed earlier, which gives a Volterra equation for the first-passage distribution.
    """
    values = np.geomspace(7, 1.8, 601)
    times = values[1:] ** -4
    crossed_at = (values[1:] * values[:-1]) ** -2
    bound, start = times[:, None] ** 0.25, crossed_at**0.25
    sd = np.sqrt(np.abs(times[:, None] - crossed_at))
    still_outside = ndtr((start - bound) / sd) + ndtr((-start - bound) / sd)
    first_crossings = solve_triangular(still_outside, 2 * ndtr(-values[1:]), lower=True)
    return values[1:], first_crossings.cumsum()


def compute_wiener_quantile(alpha: float) -> float:
    """Return the 1 - alpha quantile of the largest |W(u)| / u^0.25 on (0, 1], to about three decimals."""
    values, probabilities = _compute_crossing_probabilities()
    return float(np.interp(alpha, probabilities, values))


def detect_crossings(values: Array, rule: str, horizon: int, alpha: float) -> Array:
    """Return whether the boundary of `rule` is crossed at each of `values`, the first of `horizon` steps."""
    gumbel, log = -math.log(-math.log(1 - alpha)), math.log(horizon)
    loglog = math.log(log)
    if rule == "wc":
        centre = math.sqrt(2 * log) - (loglog + math.log(4 * math.pi)) / (2 * math.sqrt(2 * log))
        return values > centre + gumbel * centre / (1 + centre**2)
    sums, steps = np.abs(values.cumsum()), np.arange(1, len(values) + 1)
    if rule == "ps25":
        return sums > compute_wiener_quantile(alpha) * (horizon * steps) ** 0.25
    if rule == "ps50":
        critical_value = (2 * loglog + math.log(loglog / math.pi) / 2 + gumbel) / math.sqrt(2 * loglog)
        return sums > critical_value * steps**0.5
    first_step = math.floor(log)
    return (steps >= first_step) & (sums > compute_wiener_quantile(alpha) * first_step**-0.25 * steps**0.75)
