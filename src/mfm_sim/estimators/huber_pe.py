"""HuberPE: projected estimation on pseudo-observations with clipped residuals, and its selector.

This project's own method. docs/own-methods.md states its steps.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from mfm_sim._validation import validate_number
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import (
    Ranks,
    StoppingCriterion,
    SubspaceEstimate,
    UpdateOptions,
    compute_leading_bases,
    run_iterations,
)
from mfm_sim.estimators._masking import mark_allows_missing
from mfm_sim.estimators._robust import (
    DEFAULT_CLIP,
    ClippingFactorModel,
    StatefulSolver,
    check_no_empty_slices,
    clip_residuals,
    compute_period_scales,
    estimate_clipping_bias,
    estimate_robust_start,
)
from mfm_sim.estimators._tags import mark_takes_tensors
from mfm_sim.estimators.base import Data
from mfm_sim.estimators.rank_selection import (
    GRAM_RESOLUTION,
    Selection,
    compute_spectrum,
    iterate_selection,
    select_from_spectra,
    validate_selector_input,
)
from mfm_sim.linalg.arrays import Array, flatten_periods, iter_batches
from mfm_sim.linalg.medians import compute_row_medians
from mfm_sim.linalg.tensor import expand_cores, project_other_modes, unfold_mode
from mfm_sim.linalg.threads import limit_blas_threads

# An iteration changes the fit by at most the clipping threshold, so in nearly noise-free data a small
# threshold would preserve the initial errors. It starts at the scale of the data and decays by this factor.
_SCALE_DECAY = 0.75
_MIN_NOISE_FRACTION = 0.4
# In small data an extrapolation costs a quarter of an iteration, so it is used only if convergence is slow.
_SMALL_DATA_SIZE, _MIN_CHANGE_RATIO = 100_000, 0.4


def _project_ones(bases: Sequence[Array], mode: int) -> Array:
    """Project an all-ones tensor. It is constant along `mode`, so return (product of the other ranks, 1)."""
    sums = [basis.sum(axis=0) for other, basis in enumerate(bases) if other != mode]
    return reduce(np.multiply.outer, sums, np.ones(1)).reshape(-1, 1)


class _Solver(StatefulSolver):
    """HuberPE's update, which keeps the factors and scales between iterations."""

    def __init__(self, data: Observations, start: SubspaceEstimate, clip: float) -> None:
        super().__init__(data, start, clip)
        self.scales: Array | None = None
        self.min_scales = compute_period_scales(data)
        self.observed_fractions = (
            1 - np.isnan(flatten_periods(data.raw)).mean(axis=1) if data.has_missing else 1.0
        )

    def __call__(self, _options: UpdateOptions, *bases: Array) -> list[Array]:
        self.min_scales = _SCALE_DECAY * self.min_scales
        *residuals, totals = self._project_residuals(bases)
        cores = self.cores + (residuals[-1] @ bases[-1]).reshape(self.cores.shape)
        weights = self._compute_weights()
        fractions = self.observed_fractions * (weights > 0)
        bias = estimate_clipping_bias(totals @ weights / math.prod(map(len, bases), start=fractions.sum()))
        level, weights = (bias * fractions)[:, None, None], weights[:, None, None]
        self.projections = []
        for mode, basis in enumerate(bases):
            pseudo = unfold_mode(self.cores, mode) @ basis.T + residuals[mode]
            self.projections.append(pseudo * weights - level * _project_ones(bases, mode))
        new_bases = compute_leading_bases(self.projections, cores.shape[1:])
        self.cores = expand_cores(cores, *(new.T @ old for new, old in zip(new_bases, bases, strict=True)))
        return new_bases

    def has_final_threshold(self) -> bool:
        return self.scales is not None and bool((self.min_scales <= self.scales).all())

    def _project_residuals(self, bases: Sequence[Array]) -> list[Array]:
        """Return each mode's projection of the clipped residuals, then their period sums; update `scales`."""
        batch_results = []
        for batch in iter_batches(self.data.raw):
            guesses = None if self.scales is None else self.scales[batch]
            fitted = expand_cores(self.cores[batch], *bases)
            residuals, scales = clip_residuals(
                self.data, batch, fitted, self.clip, guesses, self.min_scales[batch]
            )
            batch_results.append(
                (*project_other_modes(residuals, *bases), flatten_periods(residuals).sum(axis=1), scales)
            )
        *results, self.scales = (np.concatenate(arrays) for arrays in zip(*batch_results, strict=True))
        return results

    def _compute_weights(self) -> Array:
        """Return 1 / s_t, bounded so that an observation that happens to fit exactly cannot dominate."""
        assert self.scales is not None
        data_scales = compute_period_scales(self.data)
        nonempty = data_scales > 0
        median_ratio = compute_row_medians(self.scales[None, nonempty] / data_scales[nonempty])
        floor = _MIN_NOISE_FRACTION * median_ratio * data_scales
        return np.divide(1.0, np.maximum(self.scales, floor), out=np.zeros(len(data_scales)), where=nonempty)


@cache_per_sample
def fit_huber_pe(
    data: Observations, n_factors: Ranks, clip: float, stopping: StoppingCriterion
) -> tuple[SubspaceEstimate, list[Array]]:
    """Return the estimate, and the projections of its last pseudo-observations."""
    check_no_empty_slices(data)
    start = data.warm_start or estimate_robust_start(data, n_factors)
    solver = _Solver(data, start, clip)
    min_ratio = _MIN_CHANGE_RATIO if data.raw.size < _SMALL_DATA_SIZE else 0
    estimate = run_iterations(
        solver,
        start,
        stopping,
        solver.has_final_threshold,
        extrapolate=solver.extrapolate_bases,
        min_change_ratio=min_ratio,
    )
    return estimate, solver.projections


def _compute_log_spectrum(projected_data: Array, max_rank: int) -> Array:
    """Return the square roots of log(1 + 2 eigenvalue / last eigenvalue).

    Without the logarithm, the eigengap between a strong and a weak factor can exceed that between the weak
    factor and the noise. The logarithm narrows the first eigengap and keeps the second.
    """
    values = compute_spectrum(projected_data, max_rank)
    values = np.maximum(values / values[0], GRAM_RESOLUTION)
    return np.sqrt(np.log1p(2 * (values / values[-1]) ** 2))


@mark_allows_missing
@mark_takes_tensors
@limit_blas_threads()
def huber_er(
    X: Data, r_max: int | None = None, clip: float = DEFAULT_CLIP, *, tol: float = 1e-3, max_iter: int = 20
) -> Selection:
    """Select factor numbers by log-compressed eigenvalue ratios, refitting HuberPE from one factor per mode.

    Parameters
    ----------
    X : array-like of shape (T, d_1, ..., d_K)
        The observations; NaN marks a missing value.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for a small mode.
    clip : float, default 2
        Residuals are clipped at this many robust standard deviations.
    tol, max_iter : float, int, default 1e-3 and 20
        Stopping criterion of the fit at each candidate for the factor numbers.

    Returns
    -------
    Selection
        With `n_factors`, each mode's `ratios` for 1, 2, ... factors, and `converged`. For matrices the
        ratios are also `row_ratios` and `col_ratios`.

    References
    ----------
    This project's own; see docs/own-methods.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, huber_er
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> huber_er(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data, max_ranks = validate_selector_input(X, r_max, allow_missing=True)
    clip, stopping = validate_number("clip", clip, 0), StoppingCriterion(tol, max_iter).validate_fields()

    def select_at(n_factors: Ranks) -> Selection:
        _, data_matrices = fit_huber_pe(data, n_factors, clip, stopping)
        return select_from_spectra(map(_compute_log_spectrum, data_matrices, max_ranks))

    return iterate_selection(select_at, (1,) * len(max_ranks))


class HuberPE(ClippingFactorModel):
    """PE on the fit plus residuals clipped at `clip` robust scales, each observation over its scale.

    NaN marks a missing value. `transform` is a Huber regression, so outliers do not reach the factors.
    `n_factors="auto"` uses `huber_er`.

    Parameters
    ----------
    n_factors : tuple of int, "auto" or "cv", default "auto"
        The number of factors of each mode: (p0, q0) for matrices. "auto" uses the method's own selector,
        and "cv", for matrices only, the error on held-out entries.
    clip : float, default 2
        Residuals are clipped at this many robust standard deviations.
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
    This project's own; see docs/own-methods.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, HuberPE, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = HuberPE(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    takes_tensors = True
    allows_missing = True

    def _select(self, data: Observations) -> Selection:
        return huber_er(data, self.r_max, self.clip)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        return fit_huber_pe(data, n_factors, self.clip, self._get_stopping())[0]
