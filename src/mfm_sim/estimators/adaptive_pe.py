"""AdaptivePE: an estimator that also fits the levels, the noise scales and the tail weight.

This project's own method. docs/own-methods.md gives the model, related work, and where it performs worse.
This module initialises, fits and applies the Student-t model of `_variational.py`, in any units.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import TOL, Ranks, StoppingCriterion, SubspaceEstimate
from mfm_sim.estimators._robust import (
    check_no_empty_slices,
    compute_initial_cores,
    compute_period_scales,
    estimate_robust_start,
)
from mfm_sim.estimators._scaling import RobustScaling
from mfm_sim.estimators._variational import (
    Multipliers,
    StandardizedData,
    VariationalFit,
    compute_weights,
    minimize_objective,
    update_factors,
)
from mfm_sim.estimators.base import IterativeFactorModel, NFactors
from mfm_sim.estimators.cross_validation import cv_factors
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, compute_squared_norms, flatten_periods, iter_batches, stack_rows
from mfm_sim.linalg.medians import compute_masked_medians
from mfm_sim.linalg.tensor import expand_cores

_MIN_SQUARE = 1e-14
_INITIAL_DF = 4.0
_SCORE_MAX_ITER, _SCORE_TOL = 100, 1e-5


def _compute_variance_floors(standardized: Array) -> Array:
    """Return the variance floor of each series, which is added to its squared residuals.

    Otherwise a series with many tied values, such as sparse counts or a constant, would appear noise-free.
    """
    counts = (~np.isnan(standardized)).sum(axis=0)
    tied = ((standardized == 0).sum(axis=0) - 1).clip(0) / (counts - 1).clip(1)
    return _MIN_SQUARE + np.where(counts > 1, tied, 1.0) ** 2 * 0.1


def _mask_missing(standardized: Array, floors: Array) -> StandardizedData:
    missing = np.isnan(standardized)
    return StandardizedData(
        np.nan_to_num(standardized, copy=False), ~missing if missing.any() else None, floors
    )


def _initialize_fit(
    standardized: Array, n_factors: Ranks, floors: Array
) -> tuple[StandardizedData, VariationalFit]:
    """Initialise from HuberPE's initial estimate, with a noise scale equal to that of the data."""
    data = Observations(standardized)
    row, col = estimate_robust_start(data, n_factors).bases
    cores = np.ldexp(compute_initial_cores(data, row, col), data.exponents)
    scales, squares = (
        np.ldexp(compute_period_scales(data), data.exponents.ravel()),
        compute_squared_norms(cores),
    )
    core_scale = np.sqrt(np.median(squares[squares > 0]) / cores[0].size) if squares.any() else 1.0
    entries = _mask_missing(standardized, floors)
    counts = entries.count_observed(0)
    return entries, VariationalFit(
        row=row * core_scale,
        col=col,
        level=np.zeros(counts.shape),
        level_variances=np.where(counts > 0, 0.5 / counts.clip(1), 0.0),
        factors=cores / core_scale,
        covariances=np.zeros((len(cores), n_factors[0] ** 2, n_factors[1] ** 2)),
        entropy=-np.inf,
        df=_INITIAL_DF,
        precision=1.0,
        by_row=Multipliers(np.ones(len(row)), counts.sum(axis=1)),
        by_col=Multipliers(np.ones(len(col)), counts.sum(axis=0)),
        by_series=Multipliers(np.ones(counts.shape), counts),
        by_period=Multipliers(
            np.where(scales > 0, scales / np.median(scales[scales > 0]), 1).clip(1e-3) ** -2,
            entries.count_observed((1, 2)),
        ),
    )


@dataclass(frozen=True)
class StudentModel:
    """A fitted Student-t factor model. Its properties are in the units of the data."""

    units: RobustScaling
    floors: Array
    fit: VariationalFit
    objectives: list[float]  # after each iteration
    converged: bool

    @classmethod
    def from_data(cls, X: Array, n_factors: Ranks, stopping: StoppingCriterion) -> "StudentModel":
        scaling = RobustScaling.from_data(X)
        standardized = scaling.transform(X)
        floors = _compute_variance_floors(standardized)
        fit, objectives, converged = minimize_objective(
            *_initialize_fit(standardized, n_factors, floors), *stopping
        )
        return cls(
            scaling, floors, replace(fit, covariances=fit.covariances[:0].copy()), objectives[1:], converged
        )

    @property
    def row(self) -> Array:
        return self.units.row[:, None] * self.fit.row

    @property
    def col(self) -> Array:
        return self.units.col[:, None] * self.fit.col

    @property
    def level(self) -> Array:
        return self.units.centres + self.units.scales * self.fit.level

    @property
    def noise_scales(self) -> Array:
        """The noise scale of each series, in a period of median noise."""
        return self.units.scales / np.sqrt(self.fit.precisions * np.median(self.fit.by_period.values))

    @property
    def period_scales(self) -> Array:
        return np.sqrt(np.median(self.fit.by_period.values) / self.fit.by_period.values)

    def reconstruct_values(self, factors: Array) -> Array:
        return self.level + expand_cores(factors, self.row, self.col)

    def estimate_factors(self, X: Array) -> Array:
        """Return the posterior mean of each F_t, which depends only on its own period."""
        return np.concatenate(
            [self._estimate_batch_factors(self.units.transform(X[batch])) for batch in iter_batches(X)]
        )

    def _estimate_batch_factors(self, standardized: Array) -> Array:
        standardized[:, self.fit.by_series.counts == 0] = np.nan  # their levels are not known
        observed, (_, p0, q0) = ~np.isnan(standardized), self.fit.factors.shape
        values, counts = np.nan_to_num(standardized), flatten_periods(observed).sum(axis=1)
        squares = ((values - self.fit.level) ** 2 + self.floors) * self.fit.precisions
        median_squares = compute_masked_medians(flatten_periods(squares), flatten_periods(observed))
        factors, active = np.zeros((len(standardized), p0, q0)), np.arange(len(standardized))
        fit = replace(self.fit, factors=factors.copy(), covariances=np.zeros((len(values), p0 * p0, q0 * q0)))
        multipliers = 1 / median_squares.clip(1.0)
        for step in range(_SCORE_MAX_ITER):
            entries = StandardizedData(
                values[active], None if observed.all() else observed[active], self.floors
            )
            fit = replace(fit, by_period=replace(fit.by_period, values=multipliers, counts=counts[active]))
            weights = compute_weights(entries, fit, np.empty_like(entries.values), with_objective=False)
            priors = 1 / median_squares.clip(1.0) if step == 0 else fit.factor_weights
            new, _ = update_factors(entries, fit, weights.by_entry, priors)
            threshold = _SCORE_TOL**2 * compute_squared_norms(new.factors)
            unconverged = compute_squared_norms(new.factors - fit.factors) > threshold
            unconverged |= np.abs(np.log(weights.by_period / multipliers)) > _SCORE_TOL**0.5
            factors[active] = new.factors
            fit = replace(new, factors=new.factors[unconverged], covariances=new.covariances[unconverged])
            active, multipliers = active[unconverged], weights.by_period[unconverged]
            if not len(active):
                break
        return factors


_REFIT_TOL = 1e-5  # for the objective, whose decrease is quadratic in the step
_WHITENING_ROUNDS = 2
_RESIDUAL_CLIP = 4.0  # noise scales
_MIN_FACTOR_AUTOCORRELATION, _MAX_NOISE_AUTOCORRELATION = 0.5, 0.1  # at lag 1
_MIN_NOISE_EIGENVALUE = 3.0  # for the largest eigenvalue of a correlation matrix


def _compute_autocorrelations(series: Array) -> Array:
    """Return the lag-1 autocorrelation of each column."""
    centred = series - series.mean(axis=0)
    return (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0).clip(np.finfo(float).tiny)


def _compute_clipped_residuals(X: Array, model: StudentModel) -> Array:
    """Return clipped residuals in units of each series' noise scale, with zeros for missing values."""
    residuals = (
        (X - model.reconstruct_values(model.fit.factors))
        / model.noise_scales
        / model.period_scales[:, None, None]
    )
    return np.nan_to_num(residuals.clip(-_RESIDUAL_CLIP, _RESIDUAL_CLIP))


def _has_correlated_white_noise(X: Array, model: StudentModel) -> bool:
    """Return whether residuals are cross-correlated but white, which persistent factors cannot cause."""
    if (
        len(X) < 50
        or _compute_autocorrelations(flatten_periods(model.fit.factors)).max() < _MIN_FACTOR_AUTOCORRELATION
    ):
        return False
    residuals = _compute_clipped_residuals(X, model)
    for unfolded in (residuals, residuals.mT):
        values, vectors = np.linalg.eigh(stack_rows(unfolded).T @ stack_rows(unfolded))
        if (
            values[-1] > _MIN_NOISE_EIGENVALUE * values.mean()
            and abs(_compute_autocorrelations(unfolded @ vectors[:, -1]).mean()) < _MAX_NOISE_AUTOCORRELATION
        ):
            return True
    return False


def _estimate_whitener(residuals: Array, other_loadings: Array) -> Array:
    """Return the inverse root of the noise's row covariance, from the part orthogonal to `other_loadings`."""
    complement = residuals @ np.linalg.svd(other_loadings).U[:, other_loadings.shape[1] :]
    data_matrix, size = stack_rows(complement.mT), residuals.shape[1]
    if not data_matrix.any():
        return np.eye(size)
    covariance = data_matrix.T @ data_matrix
    # The diagonal grows as if there were `size` more rows without correlation.
    covariance += np.eye(size) * covariance.trace() / len(data_matrix)
    values, vectors = np.linalg.eigh(covariance * size / covariance.trace())
    return (vectors / np.sqrt(values)) @ vectors.T


class AdaptivePE(IterativeFactorModel):
    """X_t = M + R F_t C' + E_t, with a level and a noise scale for each series and Student-t noise.

    NaN marks a missing value. `inverse_transform` includes the levels. "auto" is the same as "cv".

    Parameters
    ----------
    n_factors : (int, int), "auto" or "cv", default "auto"
        The numbers of row and column factors, (p0, q0). "auto" uses the method's own selector, and "cv"
        the error on held-out entries.
    whiten : bool or "auto", default "auto"
        Whether to allow for noise that is correlated across rows and columns.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.
    tol : float, default 1e-6
        Stop when an iteration lowers the objective per entry by less than this.
    max_iter : int, default 500
        Maximum number of iterations. Reaching it emits a ConvergenceWarning.

    Attributes
    ----------
    row_loadings_, col_loadings_ : ndarray
        R of shape (p, p0) with R'R = p I, and C of shape (q, q0) with C'C = q I.
    n_factors_ : (int, int)
        The factor numbers of the fit.
    n_iter_, converged_ : int, bool
        The number of iterations, and whether they converged.
    level_, noise_scales_ : ndarray
        M, and the scale of each series' noise; both (p, q).
    period_scales_ : ndarray
        The scale of each period's noise, relative to the median period's.
    df_ : float
        The degrees of freedom of the noise.
    objective_ : ndarray
        The objective after each iteration.
    whitened_ : bool
        Whether the noise was whitened.

    References
    ----------
    This project's own; see docs/own-methods.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import AdaptivePE, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = AdaptivePE(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    allows_missing = True
    fits_levels = True

    def __init__(
        self,
        n_factors: NFactors = "auto",
        *,
        whiten: bool | Literal["auto"] = "auto",
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = 500,
    ) -> None:
        super().__init__(n_factors, r_max=r_max, tol=tol, max_iter=max_iter)
        self.whiten = whiten

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        if not (isinstance(self.whiten, bool) or self.whiten == "auto"):
            raise InputError(f"whiten must be true, false or 'auto', got {self.whiten!r}")

    def _get_refit_params(self) -> dict[str, Any]:
        return super()._get_refit_params() | {"whiten": self.whitened_, "tol": max(self.tol, _REFIT_TOL)}

    def _select(self, data: Observations) -> Selection:
        return cv_factors(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        check_no_empty_slices(data)
        self._plain = self._final = model = StudentModel.from_data(data.raw, n_factors, self._get_stopping())
        self._row, self._col, self.level_ = model.row, model.col, model.level
        self.noise_scales_, self.period_scales_ = model.noise_scales, model.period_scales
        self.whitened_ = (
            _has_correlated_white_noise(data.raw, model) if self.whiten == "auto" else self.whiten
        )
        if self.whitened_:
            self._refit_whitened(data.raw, n_factors)
        self.df_, self.objective_ = self._final.fit.df, np.array(self._final.objectives)
        row, col = (np.linalg.svd(loadings, full_matrices=False).U for loadings in (self._row, self._col))
        return SubspaceEstimate((row, col), len(self.objective_), self._final.converged)

    def _refit_whitened(self, X: Array, n_factors: Ranks) -> None:
        """Alternate between estimating a separable noise covariance and fitting the data whitened by it."""
        model = self._plain
        rows, cols = model.units.row[:, None], model.units.col[:, None]
        fitted = model.reconstruct_values(model.fit.factors)
        bounds = _RESIDUAL_CLIP * model.noise_scales * model.period_scales[:, None, None]
        clipped = (
            fitted - model.level + np.nan_to_num(X - fitted).clip(-bounds, bounds)
        ) / model.units.scales
        for _ in range(_WHITENING_ROUNDS):
            left = _estimate_whitener(clipped, self._col / cols)
            right = _estimate_whitener(clipped.mT, self._row / rows)
            self._whiteners = left / rows.T, right / cols.T
            self._final = StudentModel.from_data(
                self._whiten_data(X, fitted), n_factors, self._get_stopping()
            )
            left, right = rows * np.linalg.inv(left), cols * np.linalg.inv(right)
            self._row, self._col = left @ self._final.row, right @ self._final.col
            self.level_ = model.level + left @ self._final.level @ right.T

    def _whiten_data(self, X: Array, fill_values: Array) -> Array:
        return expand_cores(np.where(np.isnan(X), fill_values, X) - self._plain.level, *self._whiteners)

    def _compute_cores(self, data: Observations, *bases: Array) -> Array:
        row, col = bases
        factors = self._plain.estimate_factors(data.raw)
        if self.whitened_:
            factors = self._final.estimate_factors(
                self._whiten_data(data.raw, self._plain.reconstruct_values(factors))
            )
        return expand_cores(factors, row.T @ self._row, col.T @ self._col)

    def inverse_transform(self, factors: ArrayLike) -> Array:
        """Return the fitted values M + R F_t C', (T, p, q)."""
        return super().inverse_transform(factors) + self.level_
