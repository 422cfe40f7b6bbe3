"""Estimators from lagged autocovariances, and their eigenvalue-ratio rules.

Wang, Liu and Chen, "Factor Models for Matrix-Valued High-Dimensional Time Series" (TOPUP).
Chen, Yang and Zhang, "Factor Models for High-Dimensional Tensor Time Series" (TOPUP and TIPUP).
Han, Chen, Yang and Zhang, "Tensor Factor Model Estimation by Iterative Projection" (their iterated forms).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfm_sim._validation import validate_boolean, validate_choice, validate_integer
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import (
    MAX_ITER,
    TOL,
    Ranks,
    StoppingCriterion,
    SubspaceEstimate,
    UpdateOptions,
    run_iterations,
)
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.base import Data, IterativeFactorModel, NFactors
from mfm_sim.estimators.rank_selection import (
    Selection,
    iterate_selection,
    propagate_convergence,
    select_from_grams,
    validate_selector_input,
)
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import decompose_gram
from mfm_sim.linalg.moments import compute_cross_moments, compute_inner_product_moments
from mfm_sim.linalg.tensor import iter_projections
from mfm_sim.linalg.threads import limit_blas_threads


class _AutoCovParams(NamedTuple):
    lags: int
    method: str
    iterate: bool

    def validate_fields(self, n_periods: int) -> "_AutoCovParams":
        if n_periods < 2:
            raise InputError("AutoCov needs at least 2 observations, got T = 1")
        return _AutoCovParams(
            validate_integer("lags", self.lags, 1, n_periods - 1, reason=f"T = {n_periods}"),
            validate_choice("method", self.method, ["topup", "tipup"]),
            validate_boolean("iterate", self.iterate),
        )


@cache_per_sample
def _compute_lagged_matrices(data: Observations, lags: int, method: str) -> list[Array]:
    """Return each mode's sum of W W', over the lagged cross moments W between its fibres, such as columns.

    TOPUP takes every pair of fibres; summing over them first leaves inner products <X_{s+h}, X_{t+h}>. TIPUP
    takes the sum of each fibre's moment with itself, in which signals of opposite sign cancel.
    """
    series, (n_periods, *dims) = data.jointly_scaled, data.shape
    totals = [np.zeros((size, size)) for size in dims]
    for lag in range(1, lags + 1):
        if method == "topup":
            squares = compute_inner_product_moments(series[:-lag], series[lag:])
        else:
            squares = [moment @ moment.T for moment in compute_cross_moments(series[:-lag], series[lag:])]
        for total, square in zip(totals, squares, strict=True):
            total += square / (n_periods - lag) ** 2
    if not totals[0].any():
        raise InputError(f"X must have a nonzero autocovariance at some lag up to lags = {lags}")
    return totals


def _square_lagged_moments(earlier: Array, later: Array, method: str, is_thin: bool) -> Array:
    if method == "tipup":
        moments = stack_rows(later).T @ stack_rows(earlier)
    elif is_thin:
        moments = stack_rows(np.tensordot(later, earlier, (0, 0)))
    else:
        return compute_inner_product_moments(earlier, later)[-1]
    return moments.T @ moments


def _iter_projected_matrices(
    data: Observations, bases: Sequence[Array], params: _AutoCovParams
) -> Iterator[Array]:
    """Yield each mode's lagged matrix, of the data projected on the other modes' `bases`."""
    is_thin = len(bases) == 2  # otherwise the moments of all projected entries can be larger than the data
    for projected_data in iter_projections(data.jointly_scaled, bases):
        n_periods, _, size = projected_data.shape
        total = np.zeros((size, size))
        for lag in range(1, params.lags + 1):
            total += (
                _square_lagged_moments(projected_data[:-lag], projected_data[lag:], params.method, is_thin)
                / (n_periods - lag) ** 2
            )
        yield total


@cache_per_sample
def _fit_autocov(
    data: Observations, n_factors: Ranks, params: _AutoCovParams, stopping: StoppingCriterion
) -> SubspaceEstimate:
    start = SubspaceEstimate.from_grams(_compute_lagged_matrices(data, params.lags, params.method), n_factors)

    def update_modes(_options: UpdateOptions, *old: Array) -> list[Array]:
        bases = list(old)
        for mode, matrix in enumerate(_iter_projected_matrices(data, bases, params)):
            bases[mode] = decompose_gram(matrix, n_factors[mode]).vectors
        return bases

    return run_iterations(update_modes, start, stopping) if params.iterate else start


@mark_takes_tensors
@limit_blas_threads()
def autocov_er(
    X: Data,
    r_max: int | None = None,
    lags: int = 1,
    *,
    method: str = "topup",
    iterate: bool = False,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> Selection:
    """Select factor numbers by eigenvalue ratios of AutoCov's matrices, of projected data if `iterate`.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.
    lags : int, default 1
        The largest lag.
    method : {"topup", "tipup"}, default "topup"
        Use the moments between all pairs of a mode's fibres, such as columns, or of each with itself.
    iterate : bool, default False
        Estimate each mode again on data projected on the others: iTOPUP or iTIPUP.
    tol, max_iter : float, int, default 1e-6 and 100
        Stopping criterion of the fit at each candidate for the factor numbers.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    Wang, Liu and Chen (2019). Factor models for matrix-valued high-dimensional time series. Journal of
    Econometrics.

    Chen, Yang and Zhang (2022). Factor models for high-dimensional tensor time series. JASA.

    Han, Chen, Yang and Zhang (2024). Tensor factor model estimation by iterative projection. Annals of
    Statistics.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, autocov_er
    >>> sample = PaperModel(noise_scale=0.1, phi=0.8).sample(np.random.default_rng(0), Gaussian())
    >>> autocov_er(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max)
    params = _AutoCovParams(lags, method, iterate).validate_fields(data.shape[0])
    stopping = StoppingCriterion(tol, max_iter).validate_fields()
    initial = select_from_grams(_compute_lagged_matrices(data, params.lags, params.method), max_ranks)

    def select_at(n_factors: Ranks) -> Selection:
        fit = _fit_autocov(data, n_factors, params, stopping)
        return propagate_convergence(
            fit, select_from_grams(_iter_projected_matrices(data, fit.bases, params), max_ranks)
        )

    return iterate_selection(select_at, initial.n_factors) if iterate else initial


class AutoCov(IterativeFactorModel):
    """Eigenvectors of the squared autocovariances at lags 1 to `lags`.

    It needs persistent factors, and in return ignores noise that is white in time, however correlated
    across entries. The data are not centred. `n_factors="auto"` uses eigenvalue ratios.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
    lags : int, default 1
        The largest lag.
    method : {"topup", "tipup"}, default "topup"
        Use the moments between all pairs of a mode's fibres, such as columns, or of each with itself.
    iterate : bool, default False
        Estimate each mode again on data projected on the others: iTOPUP or iTIPUP.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.
    tol : float, default 1e-6
        Stop when every loading space changes by less than this distance in one iteration.
    max_iter : int, default 100
        Maximum number of iterations. Reaching it emits a ConvergenceWarning.

    Attributes
    ----------
    loadings_ : list of ndarray
        For each mode, A_k of shape (d_k, r_k) with A_k'A_k = d_k I.
    row_loadings_, col_loadings_ : ndarray
        For matrices, R of shape (p, p0) with R'R = p I, and C of shape (q, q0) with C'C = q I.
    n_factors_ : tuple of int
        The factor numbers of the fit.
    n_iter_, converged_ : int, bool
        The number of iterations, and whether they converged.

    References
    ----------
    Wang, Liu and Chen (2019). Factor models for matrix-valued high-dimensional time series. Journal of
    Econometrics.

    Chen, Yang and Zhang (2022). Factor models for high-dimensional tensor time series. JASA.

    Han, Chen, Yang and Zhang (2024). Tensor factor model estimation by iterative projection. Annals of
    Statistics.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import AutoCov, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1, phi=0.8).sample(np.random.default_rng(0), Gaussian())
    >>> model = AutoCov(n_factors=(3, 3), iterate=True).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True

    def __init__(
        self,
        n_factors: NFactors = "auto",
        lags: int = 1,
        *,
        method: str = "topup",
        iterate: bool = False,
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(n_factors, r_max=r_max, tol=tol, max_iter=max_iter)
        self.lags = lags
        self.method = method
        self.iterate = iterate

    def _validate_autocov_params(self, n_periods: int) -> _AutoCovParams:
        return _AutoCovParams(self.lags, self.method, self.iterate).validate_fields(n_periods)

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        self._validate_autocov_params(shape[0])

    def _select(self, data: Observations) -> Selection:
        return autocov_er(
            data,
            self.r_max,
            **self._validate_autocov_params(data.shape[0])._asdict(),
            **self._get_stopping()._asdict(),
        )

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        return _fit_autocov(
            data, n_factors, self._validate_autocov_params(data.shape[0]), self._get_stopping()
        )
