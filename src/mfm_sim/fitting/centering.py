"""A wrapper that adds levels to an estimator that fits none, by centring its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import Ranks
from mfm_sim.estimators._scaling import compute_robust_means
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.fitting.base import Estimator, Fit, RefitFunction
from mfm_sim.linalg.arrays import Array


def center_data(data: Observations) -> Observations:
    return Observations(data.raw - compute_robust_means(data.raw))


def _refit_centered(refit: RefitFunction, levels: Array, X: Array, seed: int) -> Sequence[Array]:
    return refit(X - levels, seed)


@dataclass(frozen=True)
class CenteredEstimator:
    """Subtracts each series' robust mean before `estimator` sees the data, and reports it as the level."""

    estimator: Estimator

    @property
    def name(self) -> str:
        return self.estimator.name

    @property
    def allows_missing(self) -> bool:
        return self.estimator.allows_missing

    def select_ranks(self, data: Observations, r_max: int | None) -> Selection | None:
        return self.estimator.select_ranks(center_data(data), r_max)

    def fit(self, data: Observations, n_factors: Ranks, test: Observations) -> Fit:
        levels = compute_robust_means(data.raw)
        centered = Observations(data.raw - levels)
        centered_test = centered if test is data else Observations(test.raw - levels)
        fit = self.estimator.fit(centered, n_factors, centered_test)
        return replace(
            fit,
            level=levels + fit.offset,
            fitted=None if fit.fitted is None else fit.fitted + levels,
            refit=fit.refit and partial(_refit_centered, fit.refit, levels),
        )
