"""Robust matrix factor analysis: projected estimation under a Huber loss on whole observations.

He, Kong, Yu, Zhang and Zhao, "Matrix Factor Analysis: From Least Squares to Iterative Projection".
"""

from collections.abc import Sequence

import numpy as np

from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks, StoppingCriterion, SubspaceEstimate
from mfm_sim.estimators._projection import Projector
from mfm_sim.estimators.alpha_pca import alpha_er, estimate_moment_start
from mfm_sim.estimators.base import IterativeFactorModel
from mfm_sim.estimators.pe import iterate_projections
from mfm_sim.estimators.rank_selection import (
    SVD_RESOLUTION,
    Selection,
    iterate_selection,
    propagate_convergence,
    select_from_data_matrices,
    validate_selector_input,
)
from mfm_sim.linalg.arrays import Array, compute_squared_norms, iter_batches
from mfm_sim.linalg.medians import compute_row_medians
from mfm_sim.linalg.tensor import expand_cores, fold_mode, get_ranks, multiply_mode

# |X|^2 - |core|^2 is accurate to ten digits while it is at least this fraction of |X|^2.
_MIN_RELATIVE_RESIDUAL = 1e-6


def _compute_residual_norms(data: Observations, cores: Array, bases: Sequence[Array]) -> Array:
    squares = data.squared_norms - compute_squared_norms(cores)
    inexact = np.flatnonzero(squares < _MIN_RELATIVE_RESIDUAL * data.squared_norms)
    for batch in iter_batches(data.raw[: len(inexact)]):
        indices = inexact[batch]
        squares[indices] = compute_squared_norms(
            data.separately_scaled[indices] - expand_cores(cores[indices], *bases)
        )
    # Exact fits all get the same small residual, so that rounding does not set their weights.
    return np.ldexp(
        np.sqrt(np.maximum(squares, SVD_RESOLUTION**2 * data.squared_norms)), data.exponents.ravel()
    )


class _WeightedProjector(Projector):
    def get_scaled_data(self, data: Observations) -> Array:
        return data.separately_scaled

    def build_data_matrix(
        self, data: Observations, projected_data: Array, bases: Sequence[Array], mode: int
    ) -> Array:
        """Return each period's projected data times the square root of its weight."""
        transposed = bases[mode].T.astype(projected_data.dtype)
        cores = fold_mode(multiply_mode(projected_data, transposed, 1), get_ranks(bases), mode)
        residuals = _compute_residual_norms(data, cores, bases)
        threshold = compute_row_medians(residuals[None])[0] or np.median(residuals[residuals > 0])
        roots = np.sqrt(threshold) / np.sqrt(np.maximum(residuals, threshold))
        multipliers = np.ldexp(roots, data.exponents.ravel()).astype(projected_data.dtype)
        return projected_data * multipliers[:, None, None]


_PROJECTOR = _WeightedProjector()


@cache_per_sample
def fit_rmfa(data: Observations, n_factors: Ranks, stopping: StoppingCriterion) -> SubspaceEstimate:
    start = data.warm_start or estimate_moment_start(data, n_factors, stopping)
    return iterate_projections(data, _PROJECTOR, start, stopping)


class RMFA(IterativeFactorModel):
    """PE with observation weights min(1, tau / r_t): r_t is the residual's norm and tau its median.

    `n_factors="auto"` iterates eigenvalue ratios of the weighted matrices, as IterER does for PE.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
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
    He, Kong, Yu, Zhang and Zhao (2023). Matrix factor analysis: from least squares to iterative projection.
    JBES.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import RMFA, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = RMFA(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True

    def _select(self, data: Observations) -> Selection:
        _, max_ranks = validate_selector_input(data, self.r_max)

        def select_at(n_factors: Ranks) -> Selection:
            fit = fit_rmfa(data, n_factors, self._get_stopping())
            return propagate_convergence(
                fit, select_from_data_matrices(_PROJECTOR.build_data_matrices(data, fit.bases), max_ranks)
            )

        return iterate_selection(select_at, alpha_er(data, self.r_max).n_factors)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        return fit_rmfa(data, n_factors, self._get_stopping())
