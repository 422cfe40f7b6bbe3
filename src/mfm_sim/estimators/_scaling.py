"""Robust location and scale of each series, for data with levels and heavy tails.

Dividing each series by its own scale would break the model's form: R F_t C' remains a matrix factor model
only if each scale is the product of a row scale and a column scale.
"""

from typing import NamedTuple

import numpy as np

from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, flatten_periods

_MAX_MAGNITUDE = 1e60  # its fourth power is still finite


def compute_series_medians(stack: Array) -> Array:
    """Return the median over time, ignoring NaN; NaN for a series without values."""
    ordered = flatten_periods(stack).T.copy()
    ordered.sort(axis=1)
    counts, rows = len(stack) - np.isnan(ordered).sum(axis=1), np.arange(len(ordered))
    return (ordered[rows, (counts - 1) // 2] / 2 + ordered[rows, counts // 2] / 2).reshape(stack.shape[1:])


def fit_additive_effects(table: Array) -> tuple[Array, Array]:
    """Return the least-squares row and column effects of a (p, q) table, ignoring NaN."""
    observed, values = ~np.isnan(table), np.nan_to_num(table)
    rows, cols = np.zeros(len(table)), values.sum(axis=0) / observed.sum(axis=0).clip(1)
    cols[~observed.any(axis=0)] = cols[observed.any(axis=0)].mean()
    for _ in range(1 if observed.all() else 50):
        rows = ((values - cols) * observed).sum(axis=1) / observed.sum(axis=1).clip(1)
        cols = cols + ((values - cols - rows[:, None]) * observed).sum(axis=0) / observed.sum(axis=0).clip(1)
    return rows, cols


class RobustScaling(NamedTuple):
    centres: Array  # (p, q)
    row: Array  # (p,)
    col: Array  # (q,)

    @classmethod
    def from_data(cls, stack: Array) -> "RobustScaling":
        """Estimate centres and scales. A series without values gets the level of its row and column."""
        centres = compute_series_medians(stack)
        deviations = np.abs(stack - centres)
        scales = compute_series_medians(deviations)
        if not (scales > 0).all():  # sparse counts, or constants
            scales = np.where(scales > 0, scales, np.nansum(deviations / len(stack), axis=0))
        if not (scales > 0).any():
            raise InputError(
                "each series has a level of its own, so X must hold a series that varies over time"
            )
        rows, cols = fit_additive_effects(np.log(np.where(scales > 0, scales, np.nan)))
        if np.isnan(centres).any():
            centres = np.where(np.isnan(centres), np.add.outer(*fit_additive_effects(centres)), centres)
        return cls(centres, np.exp(rows), np.exp(cols))

    @property
    def scales(self) -> Array:
        return np.outer(self.row, self.col)

    def transform(self, stack: Array) -> Array:
        standardized = stack - self.centres
        with np.errstate(over="ignore"):
            standardized /= self.scales
        return standardized.clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE, out=standardized)


CLIP_LIMIT = 3.0  # in robust standard deviations
SD_PER_MAD = 1.4826  # of a normal distribution
_MAX_PERIOD_SCALE = 1.5
_RIDGE = 0.05


def _compute_means(X: Array) -> Array:
    """Average over time, ignoring NaN. A series without values gives 0."""
    return np.nansum(X / np.count_nonzero(~np.isnan(X), axis=0).clip(1), axis=0)


def compute_robust_scales(deviations: Array) -> Array:
    """Estimate each series' standard deviation from its deviations from the median.

    Where most deviations are 0, as in sparse counts, the mean of the nonzero ones replaces their median.
    """
    magnitudes = np.abs(deviations)
    scales = SD_PER_MAD * compute_series_medians(magnitudes)
    if (scales > 0).all():
        return scales
    return np.where(scales > 0, scales, _compute_means(np.where(magnitudes > 0, magnitudes, np.nan)))


def clip_series(X: Array) -> tuple[Array, Array]:
    """Return each series' median, and its deviations from it clipped at `CLIP_LIMIT`."""
    medians = np.nan_to_num(compute_series_medians(X))
    deviations = X - medians
    bounds = CLIP_LIMIT * compute_robust_scales(deviations)
    return medians, deviations.clip(-bounds, bounds)


def compute_robust_means(X: Array) -> Array:
    """Return the mean of each clipped series.

    Without outliers this is the mean, which is linear in X and so, unlike the median, keeps its rank.
    """
    medians, deviations = clip_series(X)
    return medians + _compute_means(deviations)


def limit_period_scales(standardized: Array) -> Array:
    """Scale down each period whose entries are typically large. Unlike clipping, this keeps its rank."""
    magnitudes = SD_PER_MAD * np.median(np.abs(standardized), axis=(1, 2), keepdims=True)
    return standardized / np.maximum(1, magnitudes / _MAX_PERIOD_SCALE)


def estimate_noise_scales(gram: Array, sample_count: float) -> Array:
    """Estimate the noise's scale in each row of a Gram matrix of `sample_count` vectors, up to a constant.

    It is the scale of the row's residual in a ridge regression on the other rows, which needs no number of
    factors. `gram` may be a stack of matrices. A row of zeros gets a positive scale.
    """
    size, squares = gram.shape[-1], np.linalg.diagonal(gram)
    totals = np.sqrt(np.where(squares > 0, squares, 1))
    correlations = gram / (totals[..., :, None] * totals[..., None, :])
    correlations[..., range(size), range(size)] = 1 + _RIDGE + size / sample_count
    variances = 1 / np.linalg.diagonal(np.linalg.inv(correlations))
    # A row that repeats another has no residual, and must not get a large weight.
    return totals * np.sqrt(np.maximum(variances, np.median(variances, axis=-1, keepdims=True) / 2))
