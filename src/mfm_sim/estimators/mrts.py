"""The matrix Kendall's tau estimator (MRTS) and its eigenvalue-ratio rule (MKER).

He, Wang, Yu, Zhou and Zhou, arXiv:2207.09633.
"""

from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks, SubspaceEstimate
from mfm_sim.estimators._tags import check_matrix_shape, iter_public_objects
from mfm_sim.estimators.base import Data, FactorModel
from mfm_sim.estimators.rank_selection import Selection, select_from_grams, validate_selector_input
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.moments import compute_direction_moments
from mfm_sim.linalg.threads import limit_blas_threads


@cache_per_sample
def _compute_kendall_matrices(data: Observations) -> tuple[Array, Array]:
    """Return the row and column Kendall's tau matrices, not divided by the number of pairs."""
    rows, cols = compute_direction_moments(data.raw, data.jointly_scaled)
    if not rows.any():
        raise InputError("Kendall's tau compares observations, so X must hold two that differ")
    return rows, cols


@limit_blas_threads()
def mker(X: Data, r_max: int | None = None) -> Selection:
    """Select factor numbers by eigenvalue ratios of the matrix Kendall's tau.

    Parameters
    ----------
    X : array-like of shape (T, p, q)
        The observations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.

    Returns
    -------
    Selection
        With `n_factors`, the `row_ratios` and `col_ratios` for 1, 2, ... factors, and `converged`.

    References
    ----------
    He, Wang, Yu, Zhou and Zhou (2022). A new non-parametric Kendall's tau for matrix-value elliptical
    observations. arXiv:2207.09633.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, mker
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> mker(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data = Observations.from_data(X)
    check_matrix_shape("mker", data.shape, iter_public_objects(classes=False))
    _, max_ranks = validate_selector_input(data, r_max)
    return select_from_grams(_compute_kendall_matrices(data), max_ranks)


class MRTS(FactorModel):
    """Eigenvectors of the mean of D D' / |D|^2 over all differences D = X_s - X_t.

    The loadings ignore any constant level of the data. `n_factors="auto"` uses MKER.

    Parameters
    ----------
    n_factors : (int, int), "auto" or "cv", default "auto"
        The numbers of row and column factors, (p0, q0). "auto" uses the method's own selector, and "cv"
        the error on held-out entries.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.

    Attributes
    ----------
    row_loadings_, col_loadings_ : ndarray
        R of shape (p, p0) with R'R = p I, and C of shape (q, q0) with C'C = q I.
    n_factors_ : (int, int)
        The factor numbers of the fit.
    n_iter_, converged_ : int, bool
        The number of iterations, and whether they converged.

    References
    ----------
    He, Wang, Yu, Zhou and Zhou (2022). A new non-parametric Kendall's tau for matrix-value elliptical
    observations. arXiv:2207.09633.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import MRTS, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = MRTS(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    def _select(self, data: Observations) -> Selection:
        return mker(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        return SubspaceEstimate.from_grams(_compute_kendall_matrices(data), n_factors)
