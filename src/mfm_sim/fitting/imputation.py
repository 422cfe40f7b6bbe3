"""Imputation of a missing value from its period's common component and its series' adjacent values."""

from typing import NamedTuple

import numpy as np

from mfm_sim.data.preprocessing import fill_forward, interpolate_missing
from mfm_sim.linalg.arrays import Array

_MAX_AUTOCORRELATION = 0.99
_PRIOR_ENTRY_COUNT = 10  # at this many entries, a series' estimate has the same weight as the pooled one


def _estimate_shrunk_slopes(products: Array, squares: Array, counts: Array, default: float) -> Array:
    """Shrink each series' slope, `products / squares`, to a pooled slope that ignores the series' scales."""
    is_estimable = squares > 0
    if not is_estimable.any():
        return np.full(squares.shape, default)
    slopes, counts = np.clip(products / np.where(is_estimable, squares, 1), 0, 1), counts * is_estimable
    pooled_slope = np.average(slopes, weights=counts)
    return (counts * slopes + _PRIOR_ENTRY_COUNT * pooled_slope) / (counts + _PRIOR_ENTRY_COUNT)


def _scale_by_max_abs(values: Array) -> Array:
    """Divide each series by its largest absolute value, so that squares neither overflow nor underflow."""
    max_abs = np.fmax.reduce(np.abs(values), axis=0, initial=0)
    return values / np.where(max_abs > 0, max_abs, 1)


def estimate_autocorrelation(residuals: Array) -> Array:
    """Estimate the lag-1 autocorrelation of each series' residuals, from 0 to just under 1."""
    scaled = _scale_by_max_abs(residuals)
    products = scaled[1:] * scaled[:-1]
    squares = np.where(np.isnan(products), 0, scaled[1:] ** 2 + scaled[:-1] ** 2) / 2
    counts = (~np.isnan(products)).sum(axis=0)
    return np.minimum(
        _estimate_shrunk_slopes(np.nansum(products, axis=0), squares.sum(axis=0), counts, 0),
        _MAX_AUTOCORRELATION,
    )


def _find_last_observed(residuals: Array, rho: Array) -> tuple[Array, Array]:
    """Return the last observed residual and `rho` to the power of its age; both 0 where there is none."""
    times = np.arange(len(residuals))[:, None, None]
    ages = times - fill_forward(np.where(np.isnan(residuals), np.nan, times))
    return np.nan_to_num(fill_forward(residuals)), np.where(np.isnan(ages), 0, rho**ages)


def impute_residuals(residuals: Array, rho: Array) -> Array:
    """Impute each missing residual by its AR(1) conditional mean, given the residuals before and after."""
    before, a = _find_last_observed(residuals, rho)
    after, b = (part[::-1] for part in _find_last_observed(residuals[::-1], rho))
    is_nan = np.isnan(residuals)
    expected = (a * (1 - b**2) * before + b * (1 - a**2) * after) / np.where(is_nan, 1 - (a * b) ** 2, 1)
    return np.where(is_nan, expected, residuals)


class ImputationCandidates(NamedTuple):
    """Two imputations per entry. Interpolation is better if a period has too few entries for its factors."""

    by_model: Array
    by_interpolation: Array

    @classmethod
    def from_fitted_values(cls, values: Array, common: Array) -> "ImputationCandidates":
        residuals = values - common
        by_model, interpolated = (
            common + impute_residuals(residuals, estimate_autocorrelation(residuals)),
            interpolate_missing(values),
        )
        return cls(by_model, np.where(np.isnan(interpolated), by_model, interpolated))

    def estimate_model_weights(self, truth: Array) -> Array:
        """Estimate each series' weight of `by_model` by least squares on the non-NaN entries of `truth`."""
        is_scored = ~np.isnan(truth)
        pair = np.where(is_scored, [self.by_model - self.by_interpolation, truth - self.by_interpolation], 0)
        predictor, response = _scale_by_max_abs(np.concatenate(pair)).reshape(pair.shape)
        products, squares = (predictor * response).sum(axis=0), (predictor**2).sum(axis=0)
        return _estimate_shrunk_slopes(products, squares, is_scored.sum(axis=0), 1)

    def compute_weighted_mean(self, weights: Array | float) -> Array:
        return weights * self.by_model + (1 - weights) * self.by_interpolation
