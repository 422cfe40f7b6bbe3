"""Scoring on held-out periods: masked entries predicted from the rest of their period, or forecasts.

Means, scales and all parameters come from the training periods alone.
"""

from typing import NamedTuple

import numpy as np

from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._masking import predict_common_components
from mfm_sim.fitting.base import Fit
from mfm_sim.fitting.forecaster import Forecaster, ForecastTask
from mfm_sim.fitting.scaling import SeriesMoments
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import compute_orthonormal_basis, project_to_cores
from mfm_sim.metrics.registry import HELD_OUT_METRICS


def compute_scorable_mask(test: Array, train_moments: SeriesMoments) -> Array:
    """Return a mask of the observed entries, except for series that were constant in training (no scale)."""
    return ~np.isnan(test) & train_moments.is_varying


def sum_losses(truth: Array, predicted: Array, scored_mask: Array, scale: float = 1, power: int = 2) -> Array:
    """Sum the losses over each matrix's scored entries. A `scale` of the data's size prevents overflow."""
    errors = np.where(scored_mask, truth - predicted, 0) / scale
    return (np.abs(errors) ** power).sum(axis=(-2, -1))


class Split(NamedTuple):
    """Training periods and held-out ones, in the same units."""

    X: Array  # the training periods
    test: Array
    scored_mask: Array  # a mask of `test`
    n_factors: Ranks
    horizon: int = 0  # of the forecasts; 0 if the scored entries are masked and predicted from the others

    @property
    def masked_test(self) -> Array:
        return np.where(self.scored_mask, np.nan, self.test)

    @property
    def forecast_task(self) -> ForecastTask:
        """A task with one origin for each held-out period, which is that origin's last step."""
        origins = len(self.X) + 1 - self.horizon + np.arange(len(self.test))
        return ForecastTask(np.concatenate([self.X, self.test]), len(self.X), origins, self.horizon)

    def predict_from_loadings(self, row: Array, col: Array) -> Array:
        """Predict the held-out periods from loadings alone, which may be those of vec(X_t)."""
        shape = (-1, len(row), len(col))
        if not self.horizon:
            return predict_common_components(
                self.masked_test.reshape(shape), row, col, regularize=True
            ).reshape(self.test.shape)
        values, n_train, origins, steps = self.forecast_task
        values = values.reshape(shape)
        row, col = compute_orthonormal_basis(row), compute_orthonormal_basis(col)
        fit = Fit([row, col], project_to_cores(predict_common_components(values, row, col), row, col))
        return (
            Forecaster.from_fit(values, fit, n_train)
            .forecast_from_origins(origins, steps)[-1]
            .reshape(self.test.shape)
        )

    def compute_errors(self, predicted: Array) -> dict[str, Array]:
        """Return the MSE and the MAE of each held-out period, with NaN where no entry is scored."""
        counts = self.scored_mask.sum(axis=(1, 2))
        counts = np.where(counts > 0, counts, np.nan)
        mse_name, mae_name = HELD_OUT_METRICS["forecast" if self.horizon else "hidden"]
        return {
            mse_name: sum_losses(self.test, predicted, self.scored_mask) / counts,
            mae_name: sum_losses(self.test, predicted, self.scored_mask, power=1) / counts,
        }
