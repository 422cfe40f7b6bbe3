"""experiment=validate: the folds of a file, and the baselines that run beside the methods.

Released stores name this module in their targets, so `HeldOutPeriods` and the baselines stay here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.estimators._iteration import RankPair
from mfm_sim.estimators._masking import generate_holdout_masks, impute_series_means, mark_allows_missing
from mfm_sim.estimators.cross_validation import cv_factors
from mfm_sim.exceptions import InputError
from mfm_sim.fitting import forecaster
from mfm_sim.fitting.forecaster import MIN_FORECAST_PERIODS
from mfm_sim.fitting.holdout import Split, compute_scorable_mask
from mfm_sim.fitting.scaling import SeriesMoments, has_unequal_scales
from mfm_sim.linalg.arrays import Array, flatten_periods
from mfm_sim.linalg.eigen import compute_singular_pairs
from mfm_sim.metrics.registry import HELD_OUT_METRICS


def get_validation_task(leaderboard: Any) -> str:
    return "forecast" if leaderboard in HELD_OUT_METRICS["forecast"] else "hidden"


@mark_allows_missing
def series_mean(split: Split, n_factors: RankPair) -> Array:
    """Predict zero, since the data are centred at their training means."""
    return np.zeros_like(split.test)


def vector_pca(split: Split, n_factors: RankPair) -> Array:
    """Predict from as many principal components of vec(X_t) as F_t has entries, if the periods allow."""
    rank = max(1, min(n_factors[0] * n_factors[1], len(split.X) - 1))
    return split.predict_from_loadings(
        compute_singular_pairs(flatten_periods(impute_series_means(split.X)), rank).vectors, np.ones((1, 1))
    )


@mark_allows_missing
def last_value(split: Split, n_factors: RankPair) -> Array:
    return np.nan_to_num(forecaster.forecast_last_value(split.forecast_task)[-1])


@mark_allows_missing
def series_ar(split: Split, n_factors: RankPair) -> Array:
    return forecaster.forecast_series_ar(split.forecast_task)[-1]


BASELINES = {
    function.__name__: f"{__name__}:{function.__name__}"
    for function in (series_mean, vector_pca, last_value, series_ar)
}
BASELINES_BY_TASK = {"hidden": list(BASELINES)[:2], "forecast": list(BASELINES)}


@dataclass(frozen=True)
class HeldOutPeriods:
    """`file` and `reading` record where the values came from."""

    values: Any = None
    file: str = ""
    reading: Any = None
    standardize: bool | None = None
    folds: int = 5
    hidden: float = 0.1
    n_factors: Any = None
    r_max: int | None = None
    horizon: int = 0

    def __post_init__(self) -> None:
        if len(self.values) < 3 or self.values[0].size < 2:
            raise InputError(
                "validation needs at least 3 periods of 2 series, and the data have shape "
                f"{self.values.shape}"
            )
        validate_integer("validate.folds", self.folds, 2)
        validate_number("validate.hidden", self.hidden, 0, 0.5, "(]")
        min_periods = 2 * (MIN_FORECAST_PERIODS + 2 * self.horizon)
        if self.horizon and len(self.values) < min_periods:
            raise InputError(
                f"ranking forecasts at this horizon needs {min_periods} periods, and there are "
                f"{len(self.values)}"
            )

    def list_fold_periods(self) -> list[Array]:
        """Return the periods that each fold holds out. Forecast folds cover the second half of the data."""
        periods = np.arange(len(self.values) // 2 if self.horizon else 0, len(self.values))
        return np.array_split(periods, min(max(self.folds, 6 - len(periods)), len(periods)))

    def split(self, fold: int, rng: Generator) -> Split:
        held_out = self.list_fold_periods()[fold]
        test, train = self.values[held_out], np.delete(self.values, held_out, axis=0)
        if self.horizon:
            train = train[: held_out[0]]
        moments = SeriesMoments.from_values(train)
        standardize = has_unequal_scales(train) if self.standardize is None else self.standardize
        # A series that is not scored enters the fit as zeros.
        train = np.where(moments.is_varying, moments.center_and_scale(train, standardize), 0.0)
        test = np.where(moments.is_varying, moments.center_and_scale(test, standardize), np.nan)
        scored_mask = compute_scorable_mask(test, moments)
        if self.horizon:
            scored_mask[: self.horizon - 1] = False  # their origins lie among the training periods
        else:
            scored_mask = next(generate_holdout_masks(scored_mask, self.hidden, rng))
        p0, q0 = self.n_factors or cv_factors(train, self.r_max).n_factors
        return Split(train, test, scored_mask, (p0, q0), self.horizon)
