"""Robust scales, initial estimates and factor scores for the entrywise Huber methods.

All values are in the units of `Observations.separately_scaled`.
"""

from collections.abc import Sequence

import numpy as np

from mfm_sim._validation import validate_number
from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators._iteration import MAX_ITER, TOL, Ranks, StoppingCriterion, SubspaceEstimate
from mfm_sim.estimators.alpha_pca import fit_alpha_pca
from mfm_sim.estimators.base import IterativeFactorModel, NFactors
from mfm_sim.estimators.mpca import refine_mpca
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.anderson import AndersonAccelerator
from mfm_sim.linalg.arrays import (
    Array,
    compute_squared_norms,
    flatten_periods,
    iter_batches,
    reshape_per_period,
)
from mfm_sim.linalg.medians import compute_masked_medians, compute_row_medians
from mfm_sim.linalg.tensor import drop_mode, expand_cores, project_to_cores

# Costs about 1% under Gaussian noise; 1.5 gains little under heavy tails, and costs up to 3%.
DEFAULT_CLIP = 2.0
MAD_TO_SD = 1.482602218505602
# An exact fit has scale zero, so scales are at least this fraction of the data's scale.
MIN_RELATIVE_SCALE = 1e-9
_MAX_BIAS = 0.25
_START_CLIP = 3.0  # otherwise outliers in every observation could bias the initial estimate
_START_STOPPING = StoppingCriterion(1e-3, 50)
_SCORE_STOPPING = StoppingCriterion(1e-7, 200)


def estimate_clipping_bias(mean: float) -> float:
    """Return the part of the mean of clipped values, in robust scales, that is attributed to skewed noise.

    If not removed, it would appear as a factor with constant loadings. A larger mean is a true level.
    """
    return min(max(mean, -_MAX_BIAS), _MAX_BIAS)


@cache_per_sample
def _has_missing_or_zero(data: Observations) -> bool:
    return data.has_missing or not data.raw.all()


def _compute_mad_scales(data: Observations, values: Array, residuals: Array, guesses: Array | None) -> Array:
    """Return the MAD about zero of each period's residuals, scaled to a standard deviation.

    Entries that are missing or exactly zero in the data are excluded: they would reduce the scale of sparse
    data to zero.
    """
    magnitudes = np.abs(flatten_periods(residuals))
    if _has_missing_or_zero(data):
        return MAD_TO_SD * compute_masked_medians(magnitudes, np.abs(flatten_periods(values)) > 0)
    return MAD_TO_SD * compute_row_medians(magnitudes, None if guesses is None else guesses / MAD_TO_SD)


@cache_per_sample
def compute_period_scales(data: Observations) -> Array:
    """Return the robust scale of each observation's entries; 0 for an empty observation."""
    series = data.separately_scaled
    return np.concatenate(
        [_compute_mad_scales(data, series[batch], series[batch], None) for batch in iter_batches(series)]
    )


def _winsorize_batch(data: Observations, batch: slice) -> Array:
    """Divide the observations by their robust scales, clip them, and replace missing values by zero."""
    scales = reshape_per_period(compute_period_scales(data)[batch], data.raw)
    block = data.separately_scaled[batch] / np.where(scales > 0, scales, 1.0)
    np.clip(block, -_START_CLIP, _START_CLIP, out=block)
    return np.nan_to_num(block, copy=False) if data.has_missing else block


@cache_per_sample
def estimate_robust_start(data: Observations, n_factors: Ranks) -> SubspaceEstimate:
    """Run MPCA_F on the winsorised data, initialised by their (2D)^2-PCA."""
    winsorised = _winsorize_batch(data, slice(None))
    mask = winsorised != 0 if _has_missing_or_zero(data) else True
    np.subtract(winsorised, estimate_clipping_bias(winsorised.mean(where=mask)), out=winsorised, where=mask)
    clipped_data = Observations(winsorised)
    return refine_mpca(clipped_data, fit_alpha_pca(clipped_data, n_factors, -1.0), _START_STOPPING)


def compute_initial_cores(data: Observations, *bases: Array) -> Array:
    cores = np.concatenate(
        [project_to_cores(_winsorize_batch(data, batch), *bases) for batch in iter_batches(data.raw)]
    )
    return cores * reshape_per_period(compute_period_scales(data), cores)


def clip_residuals(
    data: Observations,
    periods: slice | Array,
    fitted: Array,
    clip: float,
    guesses: Array | None,
    min_scale: Array | float = 0.0,
) -> tuple[Array, Array]:
    """Return the residuals of `periods`, clipped at `clip` scales, and their robust scales.

    Clipping uses a scale of at least `min_scale`. A missing entry has residual zero, which imputes it by its
    fitted value. `fitted` is overwritten.
    """
    values = data.separately_scaled[periods]
    residuals = np.subtract(values, fitted, out=fitted)
    if data.has_missing:
        residuals[np.isnan(values)] = 0
    scales = np.maximum(
        _compute_mad_scales(data, values, residuals, guesses),
        MIN_RELATIVE_SCALE * compute_period_scales(data)[periods],
    )
    bounds = clip * reshape_per_period(np.maximum(scales, min_scale), values)
    residuals.clip(-bounds, bounds, out=residuals)
    return residuals, scales


def solve_huber_cores(data: Observations, *bases: Array, clip: float) -> Array:
    """Return each observation's Huber regression on the loadings, (T, r_1, ..., r_K), in the data's units."""
    cores = compute_initial_cores(data, *bases)
    for batch in iter_batches(data.raw):
        active, scales = np.arange(batch.start, batch.stop), None
        for _ in range(_SCORE_STOPPING.max_iter):
            residuals, scales = clip_residuals(
                data, active, expand_cores(cores[active], *bases), clip, scales
            )
            step = project_to_cores(residuals, *bases)
            cores[active] += step
            threshold = _SCORE_STOPPING.tol**2 * (compute_squared_norms(cores[active]) + scales**2)
            unconverged = compute_squared_norms(step) > threshold
            active, scales = active[unconverged], scales[unconverged]
            if not len(active):
                break
    return np.ldexp(cores, data.exponents)


class StatefulSolver:
    """A solver that keeps the cores between iterations, in addition to the bases."""

    def __init__(self, data: Observations, start: SubspaceEstimate, clip: float) -> None:
        self.data, self.clip = data, clip
        self.cores = compute_initial_cores(data, *start.bases)
        self._accelerator = AndersonAccelerator()

    def extrapolate_bases(self, old: Sequence[Array], new: Sequence[Array]) -> Sequence[Array]:
        *bases, self.cores = self._accelerator(old, new, self.cores)
        return bases


def check_no_empty_slices(data: Observations) -> None:
    if not data.has_missing:
        return
    always_missing = np.isnan(data.raw).all(axis=0)
    modes = range(always_missing.ndim)
    for mode in modes:
        empty = np.flatnonzero(always_missing.all(axis=drop_mode(modes, mode)))
        if not len(empty):
            continue
        if len(modes) == 2:
            location = f"{('row', 'column')[mode]} {empty[0]}"
        else:
            location = f"index {empty[0]} on axis {mode + 1}"
        raise InputError(f"{location} of X is NaN at all times, so it has no loading; drop it")


class ClippingFactorModel(IterativeFactorModel):
    """Clips residuals at `clip` robust scales, in the fit and in `transform`."""

    def __init__(
        self,
        n_factors: NFactors = "auto",
        clip: float = DEFAULT_CLIP,
        *,
        r_max: int | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__(n_factors, r_max=r_max, tol=tol, max_iter=max_iter)
        self.clip = clip

    def _check_settings(self, shape: tuple[int, ...]) -> None:
        super()._check_settings(shape)
        validate_number("clip", self.clip, 0)

    def _compute_cores(self, data: Observations, *bases: Array) -> Array:
        return solve_huber_cores(data, *bases, clip=self.clip)
