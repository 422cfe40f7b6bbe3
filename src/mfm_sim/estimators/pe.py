"""Projected estimation and its iterative eigenvalue-ratio rules.

Yu, He, Kong and Zhang, "Projected Estimation for Large-Dimensional Matrix Factor Models".
"""

from collections.abc import Sequence

from scipy.linalg import norm

from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import (
    MAX_ITER,
    SELECTOR_TOL,
    TOL,
    Ranks,
    StoppingCriterion,
    SubspaceEstimate,
    UpdateFunction,
    UpdateOptions,
    compute_max_subspace_change,
    run_iterations,
)
from mfm_sim.estimators._projection import Projector, can_use_float32, update_bases
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.alpha_pca import alpha_er, estimate_moment_start, fit_alpha_pca
from mfm_sim.estimators.base import Data, IterativeFactorModel
from mfm_sim.estimators.rank_selection import (
    Selection,
    compute_eigenvalue_ratios,
    compute_spectrum,
    iterate_selection,
    propagate_convergence,
    select_from_data_matrices,
    select_from_spectra,
    validate_selector_input,
)
from mfm_sim.linalg.arrays import Array
from mfm_sim.linalg.tensor import drop_mode, project_other_modes
from mfm_sim.linalg.threads import limit_blas_threads

_PROJECTOR = Projector()


def _make_matrix_update(
    data: Observations, projector: Projector, stopping: StoppingCriterion
) -> UpdateFunction:
    """Return PE's update function for matrices.

    Under heavy tails the two chains of `UpdateOptions.gauss_seidel` can converge to different optima and
    alternate indefinitely; then the better one is kept.
    """
    last_input: Sequence[Array] | None = None
    tol = min(stopping.tol, TOL)  # a loose tol gives the same iterates as the default

    def update_modes(options: UpdateOptions, *old: Array) -> Sequence[Array]:
        nonlocal last_input
        new = update_bases(data, projector, options, *old)
        previous_input, last_input = last_input, old
        if (
            options.gauss_seidel
            or previous_input is None
            or compute_max_subspace_change(previous_input, new) >= tol
            or compute_max_subspace_change(old, new) < tol**0.5
        ):
            return new
        rows, cols = projector.build_data_matrices(data, old)
        is_row_chain_better = norm((rows @ new[0]).ravel()) >= norm((cols @ new[1]).ravel())
        return (new[0], old[1]) if is_row_chain_better else (old[0], new[1])

    return update_modes


def iterate_projections(
    data: Observations, projector: Projector, start: SubspaceEstimate, stopping: StoppingCriterion
) -> SubspaceEstimate:
    """Alternate between projecting the data on the bases and taking the leading singular vectors."""

    def update_tensor_modes(options: UpdateOptions, *bases: Array) -> Sequence[Array]:
        # Gauss-Seidel updates never worsen PE's fit, so they cannot cycle. The one-step estimator is defined
        # by simultaneous updates.
        return update_bases(
            data,
            projector,
            UpdateOptions(gauss_seidel=stopping.max_iter > 1, use_float32=options.use_float32),
            *bases,
        )

    update = _make_matrix_update(data, projector, stopping) if len(start.bases) == 2 else update_tensor_modes
    return run_iterations(update, start, stopping, use_float32=can_use_float32(data, start.bases, stopping))


@cache_per_sample
def fit_pe(data: Observations, n_factors: Ranks, stopping: StoppingCriterion) -> SubspaceEstimate:
    start = (
        data.warm_start
        if data.warm_start and stopping.max_iter > 1
        else estimate_moment_start(data, n_factors, stopping)
    )
    return iterate_projections(data, _PROJECTOR, start, stopping)


@mark_takes_tensors
@limit_blas_threads()
def iter_er(
    X: Data, r_max: int | None = None, *, tol: float = SELECTOR_TOL, max_iter: int = MAX_ITER
) -> Selection:
    """Select factor numbers by eigenvalue ratios of projected moments, refitting PE from (2D)^2-ER's.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.
    tol, max_iter : float, int, default 1e-2 and 100
        Stopping criterion of the fit at each candidate for the factor numbers.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    Yu, He, Kong and Zhang (2022). Projected estimation for large-dimensional matrix factor models. Journal
    of Econometrics.

    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, iter_er
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> iter_er(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max)
    stopping = StoppingCriterion(tol, max_iter).validate_fields()

    def select_at(n_factors: Ranks) -> Selection:
        fit = fit_pe(data, n_factors, stopping)
        return propagate_convergence(
            fit, select_from_data_matrices(_PROJECTOR.build_data_matrices(data, fit.bases), max_ranks)
        )

    return iterate_selection(select_at, alpha_er(data, r_max, -1.0).n_factors)


@mark_takes_tensors
@limit_blas_threads()
def iter_er_yu(X: Data, r_max: int | None = None) -> Selection:
    """Select as Yu et al. do: start at r_max, keep the initial loadings, update modes from last to first.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    Yu, He, Kong and Zhang (2022). Projected estimation for large-dimensional matrix factor models. Journal
    of Econometrics.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, iter_er_yu
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> iter_er_yu(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max)
    projections = project_other_modes(data.jointly_scaled, *fit_alpha_pca(data, max_ranks, 0.0).bases)

    def select_at(n_factors: Ranks) -> Selection:
        ranks, spectra = list(n_factors), []
        for mode in reversed(range(len(ranks))):
            projected_data = projections[mode].reshape(data.shape[0], *drop_mode(max_ranks, mode), -1)
            index = (slice(None), *map(slice, drop_mode(ranks, mode)))
            spectra.append(compute_spectrum(projected_data[index], max_ranks[mode]))
            ranks[mode] = int(compute_eigenvalue_ratios(spectra[-1]).argmax()) + 1
        return select_from_spectra(reversed(spectra))

    return iterate_selection(select_at, max_ranks)


class PE(IterativeFactorModel):
    """Projected estimation, iterated to convergence from the uncentred alpha-PCA estimate.

    `max_iter=1` is the one-step form of Yu et al., and does not warn. `n_factors="auto"` uses IterER.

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
    Yu, He, Kong and Zhang (2022). Projected estimation for large-dimensional matrix factor models. Journal
    of Econometrics.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import PE, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = PE(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True

    def _select(self, data: Observations) -> Selection:
        return iter_er(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        fit = fit_pe(data, n_factors, self._get_stopping())
        return fit._replace(converged=True) if self.max_iter == 1 else fit
