"""Principal components of pairwise-complete second moments, and their eigenvalue-ratio rule.

Cen and Lam (2025), Journal of Econometrics 249, 105974.
"""

import math

import numpy as np

from mfm_sim._validation import validate_boolean
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks, SubspaceEstimate
from mfm_sim.estimators._masking import mark_allows_missing
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.base import Data, FactorModel
from mfm_sim.estimators.rank_selection import (
    GRAM_RESOLUTION,
    Selection,
    count_needed_values,
    select_from_spectra,
    validate_selector_input,
)
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.eigen import decompose_gram
from mfm_sim.linalg.least_squares import solve_observed_cores
from mfm_sim.linalg.tensor import reshape_around_mode
from mfm_sim.linalg.threads import limit_blas_threads

_BATCH_SIZE = 80_000


def compute_pairwise_moment(values: Array, mode: int) -> Array:
    """Return S_k: the mean product of two entries of a fibre where both are observed, summed over fibres.

    A pair that is never observed together in a fibre contributes nothing for that fibre.
    """
    reshaped = reshape_around_mode(values, mode)
    n_periods, earlier, size, later = reshaped.shape
    step = max(1, _BATCH_SIZE // (size * max(n_periods, size)))
    moment = np.zeros((size, size))
    for start in range(0, earlier * later, step):
        first, last = np.divmod(np.arange(start, min(start + step, earlier * later)), later)
        fibres = np.ascontiguousarray(reshaped[:, first, :, last])  # (fibres, T, d_k)
        missing = np.isnan(fibres)
        if missing.any():
            fibres, observed = np.where(missing, 0.0, fibres), (~missing).astype(float)
            moment += (fibres.mT @ fibres / np.maximum(observed.mT @ observed, 1)).sum(axis=0)
        else:
            rows = fibres.reshape(-1, size)
            moment += rows.T @ rows / n_periods
    return moment


@cache_per_sample
def _compute_moments(data: Observations) -> list[Array]:
    return [compute_pairwise_moment(data.jointly_scaled, mode) for mode in range(len(data.shape) - 1)]


def _estimate_noise_variance(data: Observations) -> float:
    """Estimate the noise variance of `jointly_scaled` from the bulk of the moments' eigenvalues.

    Noise adds its variance once for each fibre to every eigenvalue. Factors raise the median eigenvalue of
    a short mode, so the smallest of the modes' estimates is used.
    """
    n_periods, *dims = data.shape
    estimates = []
    for size, moment in zip(dims, _compute_moments(data), strict=True):
        fibre_count = math.prod(dims) // size
        rank = min(size, n_periods * fibre_count)
        # Missing values can make eigenvalues negative.
        magnitudes = np.sort(np.abs(np.linalg.eigvalsh(moment)))[::-1]
        estimates.append(magnitudes[rank // 2] * rank / math.prod(dims))
    return min(estimates)


def _compute_penalized_spectrum(data: Observations, mode: int, max_rank: int, noise_sd: float) -> Array:
    """Return sqrt(lambda_j + xi), for the ratios up to `max_rank`. A negative eigenvalue counts as 0."""
    n_periods, *dims = data.shape
    size, n_entries = dims[mode], math.prod(dims)
    xi = n_entries * ((n_periods * n_entries / size) ** -0.5 + size**-0.5) / 5
    values = decompose_gram(_compute_moments(data)[mode], count_needed_values(max_rank, size)).values
    return np.hypot(values, math.sqrt(xi) * noise_sd)


@mark_allows_missing
@mark_takes_tensors
@limit_blas_threads()
def pairwise_er(X: Data, r_max: int | None = None, *, rescale: bool = True) -> Selection:
    """Select factor numbers by ratios (lambda_j + xi) / (lambda_(j+1) + xi) of `PairwisePCA`'s eigenvalues.

    On a mode of size d_k, with d entries in all, xi = d ((T d / d_k)^(-1/2) + d_k^(-1/2)) / 5. That assumes
    noise of unit variance, so by default X is first divided by an estimate of the noise's standard deviation.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations; NaN marks a missing value.
    r_max : int, optional
        Maximum number of factors per mode; by default half of its size.
    rescale : bool, default True
        False gives the published rule, whose choice depends on the units of X.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    Cen and Lam (2025). Tensor time series imputation through tensor factor modelling. Journal of
    Econometrics 249, 105974.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, GeneralModel, pairwise_er
    >>> sample = GeneralModel(p=40, q=30, missing=0.3).sample(np.random.default_rng(0), Gaussian())
    >>> pairwise_er(sample.X).n_factors
    (3, 3)
    """
    data, validated_ranks = validate_selector_input(X, r_max, allow_missing=True)
    max_ranks = [max(1, size // 2) for size in data.shape[1:]] if r_max is None else list(validated_ranks)
    if validate_boolean("rescale", rescale):
        noise_sd = math.sqrt(_estimate_noise_variance(data))
    else:  # Beyond 2^500, xi dominates the eigenvalues of `jointly_scaled` either way.
        noise_sd = math.ldexp(1.0, min(500, -int(data.exponent)))
    spectra = [
        _compute_penalized_spectrum(data, mode, max_rank, noise_sd) for mode, max_rank in enumerate(max_ranks)
    ]
    return select_from_spectra(spectra, GRAM_RESOLUTION)


class PairwisePCA(FactorModel):
    """Eigenvectors of second moments in which each pair of entries uses the periods that observe both.

    It accepts NaN, and fits each F_t to the observed entries by least squares. Two entries that are never
    observed together contribute nothing to the moments. `n_factors="auto"` uses `pairwise_er`.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
    r_max : int, optional
        Maximum number of factors per mode; for "auto", by default half of its size.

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
    Cen and Lam (2025). Tensor time series imputation through tensor factor modelling. Journal of
    Econometrics 249, 105974.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, GeneralModel, PairwisePCA, subspace_distance
    >>> sample = GeneralModel(missing=0.3).sample(np.random.default_rng(0), Gaussian())
    >>> model = PairwisePCA(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.1
    True
    >>> filled = model.inverse_transform(model.transform(sample.X))
    >>> bool(np.isnan(filled).any())
    False
    """

    takes_tensors = True
    allows_missing = True

    def _select(self, data: Observations) -> Selection:
        return pairwise_er(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        return SubspaceEstimate.from_grams(_compute_moments(data), n_factors)

    def _compute_cores(self, data: Observations, *bases: Array) -> Array:
        if data.has_missing:
            return solve_observed_cores(data.raw, bases)
        return super()._compute_cores(data, *bases)
