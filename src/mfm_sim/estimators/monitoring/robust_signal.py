"""The monitor's signal for data with levels, unequal scales, heavy tails or correlated noise.

Only the first window is used for calibration, so later periods change no earlier value.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfm_sim.estimators._scaling import (
    SD_PER_MAD,
    RobustScaling,
    compute_robust_scales,
    estimate_noise_scales,
    limit_period_scales,
)
from mfm_sim.estimators.monitoring.signal import PROJECTION_RANK, SIGNAL_EXPONENT, damp_ratios
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array

_CLIP_LIMIT = 4.0  # in robust standard deviations
_MAX_SCALE_RATIO = 3.0  # of a series to the product of its row's and its column's scale
_BATCH_SIZE = 250_000  # entries
_SUBSAMPLE_COUNT = 30
_BASELINE_SDS = 3.0
_MIN_LOG_SD = 0.06  # for the error of the estimated standard deviation itself
_MAX_BASELINE = 0.77  # a damped ratio whose signal, 0.12, seldom crosses a boundary
_MIN_FACTOR_RATIO = 1.5  # between the eigenvalue of a factor and the next
_BREAK_CONTRAST = 2.0  # between the eigenvalue of the first window and that of a part without the break


def _standardize_periods(X: Array, window: int) -> Array:
    """Centre, scale and clip all periods, with the location and scales of the first `window`."""
    scaling = RobustScaling.from_data(X[:window])
    standardized = scaling.transform(X) / SD_PER_MAD
    # Only a scale that is a row's times a column's keeps the factor numbers, so others must be large.
    excess = np.nan_to_num(compute_robust_scales(standardized[:window]) / _MAX_SCALE_RATIO)
    return limit_period_scales(standardized / np.maximum(1, excess)).clip(-_CLIP_LIMIT, _CLIP_LIMIT)


def _compute_batch_ratios(windows: Array, projected: bool) -> Array:
    """Return the eigenvalues over their mean for `windows` of shape (count, p, length, q)."""
    count, p, length, q = windows.shape
    rows = (windows - windows.mean(axis=2, keepdims=True)).reshape(count, p, length * q)
    gram = rows @ rows.mT
    scales = estimate_noise_scales(gram, length * q)[:, :, None]
    gram /= scales * scales.mT
    if projected and q > PROJECTION_RANK:
        columns = (rows / scales).reshape(count, p * length, q)
        basis = np.linalg.eigh(columns.mT @ columns).eigenvectors[:, :, -PROJECTION_RANK:]
        rows = (columns @ basis).reshape(count, p, -1)
        gram = rows @ rows.mT
    values = np.linalg.eigvalsh(gram)[:, ::-1].clip(0)
    means = values.sum(axis=1) / np.count_nonzero(np.linalg.diagonal(gram), axis=1).clip(1)
    return values / np.where(means > 0, means, 1)[:, None]


def _compute_ratios(X: Array, periods: Array, projected: bool) -> Array:
    """Return, for each row of indices in `periods`, the eigenvalues over their mean, largest first.

    They are those of the rows of `X[indices]`, centred, and scaled to have equal noise.
    """
    batch_count = min(len(periods), math.ceil(periods.size * X[0].size / _BATCH_SIZE))
    rows = np.arange(X.shape[1])[:, None]
    batches = np.array_split(periods, batch_count)
    return np.vstack([_compute_batch_ratios(X[batch[:, None], rows], projected) for batch in batches])


def _estimate_log_sds(X: Array, window: int, projected: bool) -> Array:
    """Estimate the standard deviation of each log ratio in the first window, by the delete-half jackknife."""
    permutations = np.random.default_rng(0).permuted(
        np.tile(np.arange(window), (_SUBSAMPLE_COUNT, 1)), axis=1
    )
    ratios = _compute_ratios(X, permutations[:, : window // 2], projected)
    return np.hypot(np.log(ratios.clip(1e-12)).std(axis=0), _MIN_LOG_SD)


def _check_first_window(X: Array, window: int, ratio: float, n_factors: int, projected: bool) -> None:
    """Raise if the eigenvalue after `n_factors` is large in the first window but not in one of its halves."""
    halves = np.arange(window // 2) + np.array([[0], [window - window // 2]])
    if ratio > _BREAK_CONTRAST * _compute_ratios(X, halves, projected)[:, n_factors].min():
        raise InputError(
            f"the first window, X[1] to X[{window}], already looks like a break: it has more than "
            f"n_factors={n_factors} row factors, and one of its halves does not; start X after that break"
        )


def compute_robust_signal(X: Array, n_factors: int, window: int, projected: bool) -> tuple[Array, float]:
    """Return the signal of each window of X, and the largest signal that a break could give.

    Eigenvalues that stand out in the first window count as factors. The next one is scaled down, if need be,
    until its sampling variation alone would raise no alarm.
    """
    _, p, q = X.shape
    standardized = _standardize_periods(X, window)
    ratios = _compute_ratios(standardized, sliding_window_view(np.arange(len(X)), window), projected)
    damped = damp_ratios(ratios, p, q, window)
    upper_bounds = damped[0] * np.exp(_BASELINE_SDS * _estimate_log_sds(standardized, window, projected))
    if damped[0, n_factors] > _MAX_BASELINE:
        _check_first_window(standardized, window, ratios[0, n_factors], n_factors, projected)
    is_factor = (upper_bounds[:-1] > _MAX_BASELINE) & (damped[0, :-1] > _MIN_FACTOR_RATIO * damped[0, 1:])
    index = max(n_factors, np.flatnonzero(is_factor[: p // 2]).max(initial=-1) + 1)
    scale = _MAX_BASELINE / max(_MAX_BASELINE, upper_bounds[index])
    max_ratio = damp_ratios(np.array(p / (index + 1)), p, q, window)
    return (scale * damped[:, index]) ** SIGNAL_EXPONENT, float(scale * max_ratio) ** SIGNAL_EXPONENT
