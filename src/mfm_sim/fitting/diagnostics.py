"""Diagnostics of a fit: explained variation, the error on held-out entries, and the imputed data."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from mfm_sim.data.preprocessing import compute_mean_and_std, interpolate_missing
from mfm_sim.data.series import MatrixSeries
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._masking import HOLDOUT_FRACTION, generate_holdout_masks, predict_common_components
from mfm_sim.exceptions import InputError, RunError
from mfm_sim.fitting.base import Estimator, Fit, fit_and_normalize
from mfm_sim.fitting.forecast_result import InverseTransform
from mfm_sim.fitting.holdout import compute_scorable_mask, sum_losses
from mfm_sim.fitting.imputation import ImputationCandidates, estimate_autocorrelation, impute_residuals
from mfm_sim.fitting.scaling import SeriesMoments
from mfm_sim.linalg.arrays import Array


@dataclass(frozen=True)
class ExplainedVariation:
    of_squares: float
    """The explained fraction of the sum of squares, around the series' means if the method has levels."""
    of_variation: float
    """The explained fraction of the variation around the series' means."""
    by_factor: Array
    by_series: Array
    level_share: float
    """The fraction of the sum of squares that is due to the means."""


def compute_explained_variation(data: Observations, fit: Fit) -> ExplainedVariation:
    scale, values = data.max_magnitudes.max(), data.raw
    unexplained = np.nansum(((values - fit.compute_fitted_values()) / scale) ** 2, axis=0)
    _, sd = compute_mean_and_std(values)
    counts, squares = (~np.isnan(values)).sum(axis=0), np.nansum((values / scale) ** 2)
    variation = counts * (sd / scale) ** 2
    total = variation.sum() or np.nan
    with np.errstate(all="ignore"):
        return ExplainedVariation(
            of_squares=float(1 - unexplained.sum() / (squares if fit.level is None else total)),
            of_variation=float(1 - unexplained.sum() / total),
            by_factor=(fit.estimate.factors / scale).var(axis=0) * counts.sum() / total,
            by_series=np.where(variation > 0, 1 - unexplained / variation, np.nan),
            level_share=float(1 - variation.sum() / squares),
        )


def impute_series(
    series: MatrixSeries, common: Array, model_weights: Array | float, inverse: InverseTransform
) -> MatrixSeries:
    """Return the original data, in the file's units, with the missing values imputed.

    `series` is the data after any transform, and `common` their fitted values after any scaling.
    """
    original_values = inverse.original.values
    if not np.isnan(original_values).any():
        return inverse.original
    imputed = ImputationCandidates.from_fitted_values(
        series.values, common * inverse.sd + inverse.mean
    ).compute_weighted_mean(model_weights)
    complete = np.where(np.isnan(series.values), imputed, series.values)
    levels = np.log(original_values, out=original_values.copy(), where=inverse.is_logged)
    if len(complete) < len(original_values):
        # Cumulate the differences over missing periods, and interpolate to match the values on both sides.
        path = np.concatenate([np.zeros_like(complete[:1]), complete.cumsum(axis=0)])
        undifferenced = np.concatenate([levels[:1], complete])
        complete = np.where(
            inverse.is_differenced,
            path + interpolate_missing(levels - path),
            interpolate_missing(undifferenced),
        )
    restored = np.exp(complete, out=complete.copy(), where=inverse.is_logged)
    return replace(inverse.original, values=np.where(np.isnan(original_values), restored, original_values))


_HOLDOUT_STRIDE = 5


class HoldoutScore(NamedTuple):
    """RMSEs relative to that of each series' mean; None if the holdout cannot be evaluated."""

    model_error: float | None = None
    interpolation_error: float | None = None
    model_weights: Array | float = 1.0  # of the model against linear interpolation, for imputation


def _predict_periods(method: Estimator, train: Array, n_factors: Ranks, periods: Array) -> Array:
    """Return the fitted values of `periods` with any levels, by the method's factors if it allows NaN."""
    if method.allows_missing:
        return fit_and_normalize(
            method, Observations(train), n_factors, Observations(periods)
        ).compute_fitted_values()
    fit = fit_and_normalize(method, Observations(train), n_factors)
    return fit.offset + predict_common_components(
        periods - fit.offset, *fit.estimate.loadings, regularize=True
    )


def score_held_out_entries(
    method: Estimator, values: Array, n_factors: Ranks, missing_mask: Array
) -> HoldoutScore:
    """Refit without every fifth period, and score the predictions of masked entries of those periods.

    `missing_mask` marks the entries missing in the data, which `values` may have interpolated.
    """
    is_test = np.arange(len(values))[::-1] % _HOLDOUT_STRIDE == 0
    train, test = values[~is_test], np.where(missing_mask, np.nan, values)[is_test]
    if len(train) < 2:
        return HoldoutScore()
    train_moments = SeriesMoments.from_values(train)
    mask_iterator = generate_holdout_masks(
        compute_scorable_mask(test, train_moments), HOLDOUT_FRACTION, np.random.default_rng(0)
    )
    masks = np.array(list(mask_iterator if missing_mask.any() else islice(mask_iterator, 1)))
    scale = train_moments.sd.max() or 1.0
    baseline = sum_losses(test, train_moments.mean, masks[0], scale).sum()
    if not baseline:
        return HoldoutScore()

    def compute_relative_rmse(predicted: Array) -> float:
        return float(np.sqrt(sum_losses(test, predicted, masks[0], scale).sum() / baseline))

    visible = np.where(masks, np.nan, test).reshape(-1, *test.shape[1:])
    try:
        common = _predict_periods(
            method, train, n_factors, np.concatenate([visible, train]) if missing_mask.any() else visible
        )
    except (InputError, RunError):
        return HoldoutScore()
    by_mask = common[: len(visible)].reshape(masks.shape)
    train_values = np.where(missing_mask | is_test[:, None, None], np.nan, values)
    interpolated = np.nan_to_num(interpolate_missing(train_values)[is_test])
    score = HoldoutScore(compute_relative_rmse(by_mask[0]), compute_relative_rmse(interpolated))
    if not missing_mask.any():
        return score
    residuals = train_values.copy()
    residuals[~is_test] -= common[len(visible) :]
    by_model = (by_mask * masks).sum(axis=0) + impute_residuals(
        residuals, estimate_autocorrelation(residuals)
    )[is_test]
    weights = ImputationCandidates(by_model, interpolated).estimate_model_weights(
        np.where(masks.any(axis=0), test, np.nan)
    )
    return score._replace(model_weights=weights)
