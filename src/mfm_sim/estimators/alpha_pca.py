"""alpha-PCA and its eigenvalue-ratio rule.

Chen and Fan, "Statistical Inference for High-Dimensional Matrix-Variate Factor Models".
At alpha = -1 it is the (2D)^2-PCA of Zhang and Zhou.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from mfm_sim._validation import validate_number
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import Ranks, StoppingCriterion, SubspaceEstimate, compute_leading_bases
from mfm_sim.estimators._projection import can_use_float32, get_float32_data
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.base import Data, FactorModel, NFactors
from mfm_sim.estimators.rank_selection import (
    Selection,
    count_needed_values,
    select_from_data_matrices,
    validate_selector_input,
)
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, iter_batches, stack_rows
from mfm_sim.linalg.eigen import compute_gram_root, merge_roots
from mfm_sim.linalg.moments import compute_cross_moments
from mfm_sim.linalg.tensor import unfold_mode
from mfm_sim.linalg.threads import limit_blas_threads


def _unfold_tensor(tensor: Array, mode: int) -> Array:
    return unfold_mode(tensor[None], mode)[0]


class _Moments:
    """A mean, and for each mode a root of the centred sum of X_t X_t' over its unfoldings."""

    length: int
    mean: Array
    roots: tuple[Array, ...]

    def __new__(cls, length: int, mean: Array, *roots: Array) -> Self:
        """Set the attributes here, since loading a released pickle skips `__init__`."""
        self = super().__new__(cls)
        self.length, self.mean, self.roots = length, mean, roots
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.length, self.mean, *self.roots

    def merge_with(self, other: "_Moments") -> "_Moments":
        n_periods = self.length + other.length
        difference = other.mean - self.mean
        between = np.sqrt(self.length * other.length / n_periods) * difference
        roots = [
            merge_roots([np.vstack([root, other.roots[mode], _unfold_tensor(between, mode)])])
            for mode, root in enumerate(self.roots)
        ]
        return _Moments(n_periods, self.mean + difference * (other.length / n_periods), *roots)

    def build_data_matrices(self, alpha: float) -> list[Array]:
        """Return data matrices whose Gram matrices are the alpha-PCA matrices."""
        level = np.sqrt((1 + alpha) * self.length) * self.mean
        return [np.vstack([root, _unfold_tensor(level, mode)]) for mode, root in enumerate(self.roots)]

    def estimate_subspaces(self, alpha: float, n_factors: Ranks) -> SubspaceEstimate:
        return SubspaceEstimate(compute_leading_bases(self.build_data_matrices(alpha), n_factors))


def _is_smaller_than_gram(series: Array) -> bool:
    return series.size < max(series.shape[1:]) ** 2


@cache_per_sample
def _compute_raw_moments(data: Observations) -> tuple[Array, list[Array]]:
    series = data.jointly_scaled
    return series.mean(axis=0), compute_cross_moments(series, series)


def _iter_centred_fibres(series: Array, mean: Array, mode: int) -> Iterator[Array]:
    for batch in iter_batches(series, max(200_000, 4 * mean.shape[mode] ** 2)):
        yield stack_rows(unfold_mode(series[batch] - mean, mode))


@cache_per_sample
def _compute_moments(data: Observations, counts: Ranks) -> _Moments:
    """Return moments that are accurate for the leading `counts` eigenvectors of each mode."""
    series, (n_periods, *dims) = data.jointly_scaled, data.shape
    if _is_smaller_than_gram(series):
        mean = series.mean(axis=0)
        roots = [merge_roots(_iter_centred_fibres(series, mean, mode)) for mode in range(len(dims))]
    else:
        (mean, grams), roots = _compute_raw_moments(data), []
        for mode, gram in enumerate(grams):
            level, fibre_batches = (
                _unfold_tensor(mean, mode),
                partial(_iter_centred_fibres, series, mean, mode),
            )
            centred_gram = gram - n_periods * level.T @ level
            roots.append(compute_gram_root(centred_gram, grams[0].trace(), counts[mode], fibre_batches))
    return _Moments(n_periods, *(np.ldexp(array, data.exponent) for array in (mean, *roots)))


def fit_alpha_pca(data: Observations, n_factors: Ranks, alpha: float) -> SubspaceEstimate:
    return _compute_moments(data, n_factors).estimate_subspaces(alpha, n_factors)


@cache_per_sample
def _compute_float32_moments(data: Observations) -> list[Array] | None:
    X_float32 = get_float32_data(data)
    if X_float32 is None or _is_smaller_than_gram(X_float32):
        return None
    return compute_cross_moments(X_float32, X_float32)


def estimate_moment_start(
    data: Observations, n_factors: Ranks, stopping: StoppingCriterion
) -> SubspaceEstimate:
    """Return alpha-PCA at alpha = 0, only as accurate as needed to initialise a fit with `stopping`."""
    if stopping.allows_acceleration and (grams := _compute_float32_moments(data)):
        start = SubspaceEstimate.from_grams(grams, n_factors)
        if can_use_float32(data, start.bases, stopping):
            return start
    return fit_alpha_pca(data, n_factors, 0.0)


def _validate_alpha(alpha: float) -> float:
    return validate_number("alpha", alpha, -1, brackets="[)")


@mark_takes_tensors
@limit_blas_threads()
def alpha_er(X: Data, r_max: int | None = None, alpha: float = 0.0) -> Selection:
    """Select factor numbers by eigenvalue ratios of the alpha-PCA matrices; (2D)^2-ER at alpha = -1.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.
    alpha : float, default 0
        As in `AlphaPCA`.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    Chen and Fan (2021). Statistical inference for high-dimensional matrix-variate factor models. JASA.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, alpha_er
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> alpha_er(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max)
    counts = tuple(map(count_needed_values, max_ranks, data.shape[1:]))
    return select_from_data_matrices(
        _compute_moments(data, counts).build_data_matrices(_validate_alpha(alpha)), max_ranks
    )


class AlphaPCA(FactorModel):
    """Eigenvectors of the sample covariance plus (1 + alpha) times the mean's outer product.

    `alpha=-1` is (2D)^2-PCA, which ignores the mean; `alpha=0` uses the uncentred second moments.
    `transform` projects the data as they are for every alpha.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
    alpha : float, default 0
        At least -1. The weight of the mean is 1 + alpha.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.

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
    Chen and Fan (2021). Statistical inference for high-dimensional matrix-variate factor models. JASA.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import AlphaPCA, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = AlphaPCA(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True

    def __init__(self, n_factors: NFactors = "auto", alpha: float = 0.0, *, r_max: int | None = None) -> None:
        super().__init__(n_factors, r_max=r_max)
        self.alpha = alpha

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        _validate_alpha(self.alpha)

    def _select(self, data: Observations) -> Selection:
        return alpha_er(data, self.r_max, self.alpha)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        if self.alpha == -1 and all((period == data.raw[0]).all() for period in data.raw):
            raise InputError("alpha = -1 centres the data, so X must hold two observations that differ")
        self._seen = _compute_moments(data, n_factors)
        return self._seen.estimate_subspaces(self.alpha, n_factors)

    @limit_blas_threads()
    def partial_fit(self, X: Data, y: None = None) -> Self:
        """Add observations (T, d_1, ..., d_K). The result equals one `fit` on all data; X is not stored."""
        data, n_factors = self._validate_batch(X)
        batch = _compute_moments(data, n_factors)
        self._seen = self._seen.merge_with(batch) if hasattr(self, "_seen") else batch
        self._store_estimate(self._seen.estimate_subspaces(_validate_alpha(self.alpha), n_factors))
        return self
