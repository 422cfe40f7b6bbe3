"""Iterative Huber regression.

He, Kong, Liu and Zhao, "Robust Statistical Inference for Large-Dimensional Matrix-Valued Time
Series via Iterative Huber Regression", arXiv:2306.03317.
"""

import numpy as np

from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import (
    MAX_ITER,
    TOL,
    Ranks,
    SubspaceEstimate,
    UpdateOptions,
    compute_leading_bases,
    run_iterations,
)
from mfm_sim.estimators._robust import (
    MAD_TO_SD,
    MIN_RELATIVE_SCALE,
    ClippingFactorModel,
    StatefulSolver,
    clip_residuals,
    estimate_robust_start,
)
from mfm_sim.estimators.base import NFactors
from mfm_sim.estimators.huber_pe import huber_er
from mfm_sim.estimators.rank_selection import Selection
from mfm_sim.linalg.arrays import Array, flatten_periods, iter_batches, stack_rows
from mfm_sim.linalg.least_squares import solve_min_norm
from mfm_sim.linalg.medians import compute_masked_medians, compute_row_medians
from mfm_sim.linalg.precision import scale_down
from mfm_sim.linalg.tensor import expand_cores, project_to_cores


def _run_irls_step(
    responses: Array, design: Array, loadings: Array, clip: float, guesses: Array | None, has_zeros: bool
) -> tuple[Array, Array]:
    """Run one reweighted least-squares step of n Huber regressions, each with its own MAD.

    `responses` is (n, T, m), `design` (k, T m) and `loadings` (n, k). Return the new loadings and the MADs.
    """
    rank = len(design)
    products = stack_rows(design[:, None] * design)
    design_scale = compute_row_medians(np.abs(design).max(axis=0, keepdims=True))[0]
    floor = max(MIN_RELATIVE_SCALE * design_scale / len(loadings), np.finfo(float).tiny)
    loadings, medians = loadings.copy(), np.empty(len(loadings))
    for batch in iter_batches(responses, 250_000):
        values = responses[batch]
        fitted = (loadings[batch] @ design).reshape(values.shape)
        residuals = flatten_periods(np.subtract(values, fitted, out=fitted))
        magnitudes = np.abs(residuals)
        if has_zeros:
            medians[batch] = compute_masked_medians(magnitudes, flatten_periods(values != 0))
        else:
            medians[batch] = compute_row_medians(magnitudes, None if guesses is None else guesses[batch])
        bounds = clip * np.maximum(MAD_TO_SD * medians[batch, None], floor)
        weights = np.divide(bounds, np.maximum(magnitudes, bounds, out=magnitudes), out=magnitudes)
        residuals *= weights
        grams = (weights @ products.T).reshape(-1, rank, rank)
        loadings[batch] += solve_min_norm(grams, residuals @ design.T)
    return loadings, medians


def _factor_loadings(loadings: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(loadings, full_matrices=False)
    return left, values[:, None] * right


class _Solver(StatefulSolver):
    """IHR's update: one step of the regressions for R, then for C, then for each F_t."""

    def __init__(self, data: Observations, start: SubspaceEstimate, clip: float) -> None:
        super().__init__(data, start, clip)
        self.row_medians: Array | None = None
        self.col_medians: Array | None = None
        self.has_zeros = not data.jointly_scaled.all()
        self.scales = np.zeros(len(self.cores))

    def __call__(self, _options: UpdateOptions, *bases: Array) -> tuple[Array, Array]:
        row, col = bases
        data, series = self.data, self.data.jointly_scaled
        cores = scale_down(self.cores, data.exponent - data.exponents)
        design = flatten_periods((cores @ col.T).swapaxes(0, 1))
        row, self.row_medians = _run_irls_step(
            series.swapaxes(0, 1), design, row, self.clip, self.row_medians, self.has_zeros
        )
        design = flatten_periods((cores.mT @ row.T).swapaxes(0, 1))
        col, self.col_medians = _run_irls_step(
            series.transpose(2, 0, 1), design, col, self.clip, self.col_medians, self.has_zeros
        )
        (row, row_coefficients), (col, col_coefficients) = _factor_loadings(row), _factor_loadings(col)
        self.cores = expand_cores(self.cores, row_coefficients, col_coefficients)
        for batch in iter_batches(series):  # the design is orthonormal here, so no system needs solving
            fitted = expand_cores(self.cores[batch], row, col)
            residuals, self.scales[batch] = clip_residuals(data, batch, fitted, self.clip, self.scales[batch])
            self.cores[batch] += project_to_cores(residuals, row, col)
        return row, col

    def rotate_to_principal_axes(self, fit: SubspaceEstimate) -> SubspaceEstimate:
        """Rotate to the eigenvectors of the factors' second moments: regressions identify only the spans."""
        cores = scale_down(self.cores, self.data.exponent - self.data.exponents)
        axes = compute_leading_bases((cores.mT, cores), cores.shape[1:])
        return fit._replace(bases=[basis @ rotation for basis, rotation in zip(fit.bases, axes, strict=True)])


class IHR(ClippingFactorModel):
    """Alternating entrywise Huber regressions for the rows of R, the rows of C and each F_t.

    Each regression clips at `clip` times the MAD of its own residuals. It is initialised like HuberPE, and
    `n_factors="auto"` uses `huber_er`.

    Parameters
    ----------
    n_factors : (int, int), "auto" or "cv", default "auto"
        The numbers of row and column factors, (p0, q0). "auto" uses the method's own selector, and "cv"
        the error on held-out entries.
    clip : float, default 1.345
        Huber's threshold, in robust standard deviations.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.
    tol : float, default 1e-6
        Stop when both loading spaces change by less than this distance in one iteration.
    max_iter : int, default 100
        Maximum number of iterations. Reaching it emits a ConvergenceWarning.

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
    He, Kong, Liu and Zhao (2023). Robust statistical inference for large-dimensional matrix-valued time
    series via iterative Huber regression. arXiv:2306.03317.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import IHR, Gaussian, PaperModel, subspace_distance
    >>> sample = PaperModel(noise_scale=0.1).sample(np.random.default_rng(0), Gaussian())
    >>> model = IHR(n_factors=(3, 3)).fit(sample.X)  # X is (T, p, q)
    >>> subspace_distance(model.row_loadings_, sample.row_loadings) < 0.05
    True
    >>> model.transform(sample.X).shape  # the factors
    (60, 3, 3)
    """

    def __init__(
        self,
        n_factors: NFactors = "auto",
        clip: float = 1.345,
        *,
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(n_factors, clip, r_max=r_max, tol=tol, max_iter=max_iter)

    def _select(self, data: Observations) -> Selection:
        return huber_er(data, self.r_max)

    def _estimate(self, data: Observations, n_factors: Ranks) -> SubspaceEstimate:
        start = data.warm_start or estimate_robust_start(data, n_factors)
        solver = _Solver(data, start, self.clip)
        return solver.rotate_to_principal_axes(
            run_iterations(solver, start, self._get_stopping(), extrapolate=solver.extrapolate_bases)
        )
