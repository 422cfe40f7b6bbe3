"""Manifold PCA and its eigenvalue-ratio rules.

Li, He, Kong and Zhang, "Manifold Principle Component Analysis for Large-Dimensional Matrix
Elliptical Factor Model", Algorithms 1 to 4. Their use on each unfolding of a tensor is this project's
extension, and has no theory.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils.metaestimators import available_if

from mfm_sim._validation import validate_choice
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import (
    MAX_ITER,
    SELECTOR_TOL,
    TOL,
    Ranks,
    StoppingCriterion,
    SubspaceEstimate,
    compute_leading_bases,
    run_iterations,
)
from mfm_sim.estimators._projection import Projector, can_use_float32, update_bases
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.base import Data, IterativeFactorModel, NFactors
from mfm_sim.estimators.rank_selection import (
    Selection,
    compute_eigenvalue_ratios,
    count_needed_values,
    iterate_selection,
    propagate_convergence,
    select_from_data_matrices,
    validate_selector_input,
)
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import compute_triangular_root, merge_roots
from mfm_sim.linalg.svd import UnfoldingSVD, compute_rank_tolerance, compute_right_vectors
from mfm_sim.linalg.tensor import compute_unfolding_ranks, get_ranks
from mfm_sim.linalg.threads import limit_blas_threads

# A few singular vectors cost little more than one, so all small ranks share one cached decomposition.
_MIN_CACHED_RANK = 4
_TIE_RTOL = 1e-8  # singular values from a Gram matrix are accurate to about nine digits


class TieWarning(UserWarning):
    """Some observation has no unique leading subspace."""


def _compute_tolerance(data: Observations, precision: DTypeLike = float) -> Array:
    return compute_rank_tolerance(data.raw, np.sqrt(data.squared_norms), precision)


@cache_per_sample
def _decompose_periods(data: Observations) -> UnfoldingSVD:
    return UnfoldingSVD(data.separately_scaled, _compute_tolerance(data))


@cache_per_sample
def _compute_period_vectors(data: Observations, counts: Ranks) -> list[Array]:
    return _decompose_periods(data).compute_vectors(counts)


def _compute_period_subspaces(data: Observations, ranks: Ranks) -> list[Array]:
    """Return each observation's leading singular vectors, as an array (T, rank, d_k) for each mode."""
    max_ranks = compute_unfolding_ranks(data.shape[1:])
    counts = tuple(
        min(max(rank, _MIN_CACHED_RANK), bound) for rank, bound in zip(ranks, max_ranks, strict=True)
    )
    return [
        vectors[:, :rank] for vectors, rank in zip(_compute_period_vectors(data, counts), ranks, strict=True)
    ]


def _has_ties(data: Observations, mode: int, rank: int) -> bool:
    """Return whether tied singular values leave some observation without a unique subspace of this rank."""
    if not 0 < rank < compute_unfolding_ranks(data.shape[1:])[mode]:
        return False
    last, following = _decompose_periods(data).compute_values(mode, rank + 1)[:, -2:].T
    return bool(np.any((following > _compute_tolerance(data)) & (last - following <= _TIE_RTOL * last)))


def _warn_if_tied(data: Observations, ranks: Ranks) -> None:
    if any(_has_ties(data, mode, rank) for mode, rank in enumerate(ranks)):
        message = (
            "some periods have tied singular values, as sparse counts often do, so the result of Manifold "
            "PCA depends on the order of the rows and columns; use another method, such as PE"
        )
        warnings.warn(message, TieWarning, stacklevel=2)


class _SubspaceProjector(Projector):
    def get_scaled_data(self, data: Observations) -> Array:
        return data.separately_scaled

    def build_data_matrix(
        self, data: Observations, projected_data: Array, bases: Sequence[Array], mode: int
    ) -> Array:
        """Return the leading singular vectors of each projected observation, such as X_t C."""
        if len(bases) > 2 and projected_data.shape[1] > projected_data.shape[2]:
            # The product of the other ranks can far exceed d_k.
            projected_data = compute_triangular_root(projected_data)
        rank = compute_unfolding_ranks(get_ranks(bases))[mode]
        return compute_right_vectors(projected_data, rank, _compute_tolerance(data, projected_data.dtype))


_PROJECTOR = _SubspaceProjector()


def _compute_grassmann_means(subspaces: Sequence[Array], n_factors: Ranks) -> list[Array]:
    """Return the leading eigenvectors of the average projection matrices."""
    return compute_leading_bases(subspaces, n_factors)


@cache_per_sample
def fit_mpca_op(data: Observations, n_factors: Ranks) -> SubspaceEstimate:
    return SubspaceEstimate(
        _compute_grassmann_means(
            _compute_period_subspaces(data, compute_unfolding_ranks(n_factors)), n_factors
        )
    )


def refine_mpca(data: Observations, start: SubspaceEstimate, stopping: StoppingCriterion) -> SubspaceEstimate:
    """Run MPCA_F's iterations from `start`."""
    use_float32 = can_use_float32(data, start.bases, stopping)
    return run_iterations(partial(update_bases, data, _PROJECTOR), start, stopping, use_float32=use_float32)


@cache_per_sample
def fit_mpca_f(data: Observations, n_factors: Ranks, stopping: StoppingCriterion) -> SubspaceEstimate:
    return refine_mpca(data, data.warm_start or fit_mpca_op(data, n_factors), stopping)


@cache_per_sample
def _compute_mean_ranks(data: Observations, max_ranks: Ranks) -> Ranks:
    """Return, for each mode, the rounded mean of the ranks that the observations' own ratios choose."""
    counts = map(
        count_needed_values, compute_unfolding_ranks(max_ranks), compute_unfolding_ranks(data.shape[1:])
    )
    mean_ranks = []
    for mode, count in enumerate(counts):
        values = _decompose_periods(data).compute_values(mode, count)
        ranks = compute_eigenvalue_ratios(values[values[:, 0] > 0]).argmax(axis=1) + 1
        mean_ranks.append(int(ranks.mean() + 0.5))
    return tuple(mean_ranks)


@cache_per_sample
def _select_at_ranks(data: Observations, ranks: Ranks, max_ranks: Ranks) -> Selection:
    return select_from_data_matrices(_compute_period_subspaces(data, ranks), max_ranks)


def _select_mer_op(data: Observations, max_ranks: Ranks) -> Selection:
    """Choose the factor numbers by MER_op. The result is not cached, so every caller is warned of ties."""
    ranks = _compute_mean_ranks(data, max_ranks)
    _warn_if_tied(data, ranks)
    return _select_at_ranks(data, ranks, max_ranks)


@mark_takes_tensors
@limit_blas_threads()
def mer_op(X: Data, r_max: int | None = None) -> Selection:
    """Select factor numbers by eigenvalue ratios of MPCA_op's average projection matrices.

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
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, mer_op
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> mer_op(sample.X, r_max=6).n_factors
    (3, 3)
    """
    return _select_mer_op(*validate_selector_input(X, r_max))


@mark_takes_tensors
@limit_blas_threads()
def mer_f(
    X: Data, r_max: int | None = None, *, tol: float = SELECTOR_TOL, max_iter: int = MAX_ITER
) -> Selection:
    """Select factor numbers by eigenvalue ratios of MPCA_F's average projections, refitting from MER_op's.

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
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, mer_f
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> mer_f(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max)
    stopping = StoppingCriterion(tol, max_iter).validate_fields()

    def select_at(n_factors: Ranks) -> Selection:
        fit = fit_mpca_f(data, n_factors, stopping)
        return propagate_convergence(
            fit, select_from_data_matrices(_PROJECTOR.build_data_matrices(data, fit.bases), max_ranks)
        )

    return iterate_selection(select_at, _select_mer_op(data, max_ranks).n_factors)


def _is_one_pass(model: "MPCA") -> bool:
    if model.norm != "operator":
        raise AttributeError("partial_fit needs norm='operator': MPCA_F revisits every observation")
    return True


class MPCA(IterativeFactorModel):
    """Manifold PCA: average the leading subspaces of the observations, so that each counts equally.

    `norm="operator"` is MPCA_op, in one pass. `norm="frobenius"` is MPCA_F, which then iterates on
    projected observations. `n_factors="auto"` uses MER_op or MER_F. The data are not centred.

    The paper treats matrices. The extension to tensors, by each mode's unfolding, is ours and has no theory.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
    norm : {"frobenius", "operator"}, default "frobenius"
        MPCA_F or MPCA_op. The second also has `partial_fit`.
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
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import MPCA, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = MPCA(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True

    def __init__(
        self,
        n_factors: NFactors = "auto",
        norm: str = "frobenius",
        *,
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(n_factors, r_max=r_max, tol=tol, max_iter=max_iter)
        self.norm = norm

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        validate_choice("norm", self.norm, ["frobenius", "operator"])

    def _select(self, data: Observations) -> Selection:
        return (mer_op if self.norm == "operator" else mer_f)(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        self._seen: Sequence[Array] | None = None
        if self.norm == "frobenius":
            return fit_mpca_f(data, n_factors, self._get_stopping())
        self._accumulate_projections(data, n_factors)
        return fit_mpca_op(data, n_factors)

    def _accumulate_projections(self, data: Observations, n_factors: Ranks) -> Sequence[Array]:
        """Add the observations' projection matrices to the running sums, which are kept as roots."""
        ranks = compute_unfolding_ranks(n_factors)
        roots = getattr(self, "_seen", None) or [np.zeros((0, size)) for size in data.shape[1:]]
        _warn_if_tied(data, ranks)
        subspaces = _compute_period_subspaces(data, ranks)
        self._seen = [
            merge_roots([root, stack_rows(subspace)]) for root, subspace in zip(roots, subspaces, strict=True)
        ]
        return self._seen

    @available_if(_is_one_pass)
    @limit_blas_threads()
    def partial_fit(self, X: Data, y: None = None) -> Self:
        """Add observations (T, d_1, ..., d_K). The result equals one `fit` on all data; X is not stored."""
        data, n_factors = self._validate_batch(X)
        self._store_estimate(
            SubspaceEstimate(
                _compute_grassmann_means(self._accumulate_projections(data, n_factors), n_factors)
            )
        )
        return self
