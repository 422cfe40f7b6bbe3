"""Selection of factor numbers by the prediction error on held-out entries of held-out periods."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim._validation import validate_integer, validate_number
from mfm_sim.estimators._input import Observations
from mfm_sim.estimators._iteration import RankPair, Ranks, compute_leading_bases
from mfm_sim.estimators._masking import HOLDOUT_FRACTION, generate_holdout_masks, mark_allows_missing
from mfm_sim.estimators._scaling import RobustScaling
from mfm_sim.estimators._tags import check_matrix_shape, iter_public_objects
from mfm_sim.estimators.rank_selection import (
    R_MAX,
    Selection,
    check_nonzero_data,
    resolve_max_ranks,
    select_from_data_matrices,
)
from mfm_sim.linalg.arrays import Array, flatten_periods
from mfm_sim.linalg.least_squares import add_ridge, build_normal_equations, compute_inverse_cholesky
from mfm_sim.linalg.medians import compute_masked_medians
from mfm_sim.linalg.tensor import expand_cores, project_other_modes, project_to_cores
from mfm_sim.linalg.threads import limit_blas_threads

_ITERATION_COUNT = 12
_CLIP = 3.0  # median absolute residuals
_SCALE_DECAY = 0.6
_MAX_TEST_ENTRIES = 200_000  # in each fold
_TARGET_HOLDOUT_COUNT = 2_000  # held-out entries in each fold
_MAX_CORE_FRACTION = 0.6  # entries of F_t per observed value; a saturated fit has no predictive power
_LOSS_RTOL = 0.005  # relative differences in loss below this are negligible


@dataclass(frozen=True)
class HeldOutSelection(Selection):
    """`errors[i, j]` is the typical error on held-out entries with i + 1 row and j + 1 column factors.

    It is relative to the error of predicting each series by its level.
    """

    errors: Array = field(default_factory=lambda: np.zeros((0, 0)))


def _compute_median_magnitudes(values: Array, mask: Array) -> Array:
    """Return the median magnitude in each period, (T, 1, 1), bounded away from zero."""
    scales = compute_masked_medians(np.abs(flatten_periods(values)), flatten_periods(mask))
    return np.maximum(scales, 1e-9 + 0.05 * np.median(scales))[:, None, None]


def _fit_robustly(train: Array, max_ranks: Ranks) -> tuple[Array, Array, Array, tuple[Array, Array]]:
    """Return a fast robust fit: the levels, R and C with columns ordered by strength, and the projections."""
    observed, values = ~np.isnan(train), np.nan_to_num(train)
    mask, fitted = values != 0, np.zeros_like(values)
    min_scales = scales = _compute_median_magnitudes(values, mask)
    row, col = np.eye(train.shape[1]), np.eye(train.shape[2])
    for _ in range(_ITERATION_COUNT):
        residuals = (values - fitted) * observed
        bounds = _CLIP * np.maximum(_compute_median_magnitudes(residuals, mask), min_scales)
        fitted += residuals.clip(-bounds, bounds)
        level = np.average(fitted, axis=0, weights=scales.ravel() ** -2)
        fitted -= level
        rows, cols = (projection / scales for projection in project_other_modes(fitted, row, col))
        row, col = compute_leading_bases((rows, cols), max_ranks)
        fitted, min_scales = (
            level + expand_cores(project_to_cores(fitted, row, col), row, col),
            _SCALE_DECAY * min_scales,
        )
    return level, row, col, (rows, cols)


def _compute_outlier_weights(X: Array, row: Array, col: Array) -> Array:
    """Return weights that are 0 for missing values, and inverse to the square of a large residual."""
    observed, values = ~np.isnan(X), np.nan_to_num(X)
    fitted, min_scales = np.zeros_like(values), _compute_median_magnitudes(values, observed)
    for _ in range(_ITERATION_COUNT):
        residuals = (values - fitted) * observed
        bounds = _CLIP * np.maximum(_compute_median_magnitudes(residuals, observed), min_scales)
        min_scales = _SCALE_DECAY * min_scales
        fitted += expand_cores(project_to_cores(residuals.clip(-bounds, bounds), row, col), row, col)
    return observed * (2 * bounds / np.maximum(np.abs(residuals), 2 * bounds)) ** 2


def _compute_holdout_errors(test: Array, held_out: Array, row: Array, col: Array) -> Array:
    """Return the error of each held-out entry for each pair of factor numbers: (p0, q0, entries)."""
    masked, (p0, q0) = np.where(held_out, np.nan, test), (row.shape[1], col.shape[1])
    grams, rhs = build_normal_equations(
        _compute_outlier_weights(masked, row, col), np.nan_to_num(masked), row, col
    )
    flat_mask = flatten_periods(held_out)
    indices = np.argsort(~flat_mask, axis=1, kind="stable")[:, : flat_mask.sum(axis=1).max()]
    is_used = np.take_along_axis(flat_mask, indices, axis=1)
    rows, cols = np.divmod(indices, len(col))
    errors, entries = np.empty((p0, q0, is_used.sum())), np.arange(p0 * q0).reshape(p0, q0)
    for i in range(1, p0 + 1):
        # With the entries column by column, one Cholesky factor serves every number of columns.
        selected = entries[:i].T.ravel()
        roots = compute_inverse_cholesky(add_ridge(grams[:, selected[:, None], selected]))
        design = (col[cols, :, None] * row[rows, None, :i]).reshape(*indices.shape, -1)
        terms = (design @ roots.mT) * (roots @ rhs[:, selected, None]).mT
        errors[i - 1] = test[held_out] - terms[is_used].cumsum(axis=1)[:, i - 1 :: i].T
    return errors


def _iter_losses(
    test: Array, row: Array, col: Array, fraction: float, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield each held-out entry's loss for each pair and for no factors; logarithmic in a large error."""
    masks = list(generate_holdout_masks(~np.isnan(test), fraction, rng, _TARGET_HOLDOUT_COUNT))
    held_out, test = np.concatenate(masks), np.concatenate([test] * len(masks))
    if held_out.any():
        errors, targets = _compute_holdout_errors(test, held_out, row, col), test[held_out]
        scales = np.broadcast_to(
            _compute_median_magnitudes(np.nan_to_num(test), np.abs(test) > 0), test.shape
        )[held_out]
        scale = scales * (_CLIP * np.quantile(np.abs(errors / scales), 0.6, axis=2).min() + 1e-6)
        yield np.log1p((errors / scale) ** 2), np.log1p((targets / scale) ** 2)


def _select_parsimonious_pair(losses: Array, max_core_size: float) -> RankPair:
    """Return the smallest pair that is within a standard error of the best, or negligibly worse."""
    core_sizes = np.outer(*(1 + np.arange(size) for size in losses.shape[:2]))
    is_candidate = core_sizes <= max(1, max_core_size)
    means = np.where(is_candidate, losses.mean(axis=2), np.inf)
    excess = losses - losses[np.unravel_index(means.argmin(), means.shape)]
    tolerance = np.maximum(excess.std(axis=2) / np.sqrt(losses.shape[2]), _LOSS_RTOL * means.min())
    acceptable = np.argwhere(is_candidate & (excess.mean(axis=2) <= tolerance))
    i, j = min(acceptable, key=lambda pair: (core_sizes[tuple(pair)], means[tuple(pair)]))
    return int(i) + 1, int(j) + 1


@mark_allows_missing
@limit_blas_threads()
def cv_factors(
    X: ArrayLike | Observations,
    r_max: int | None = None,
    folds: int = 4,
    hidden: float = HOLDOUT_FRACTION,
    seed: int = 0,
) -> HeldOutSelection:
    """Select the factor numbers by cross-validation over blocks of periods.

    Parameters
    ----------
    X : array-like of shape (T, p, q)
        The observations; NaN marks a missing value.
    r_max : int, optional
        Maximum number of factors per mode; by default 8, or fewer for small matrices.
    folds : int, default 4
        The number of blocks of periods, each of which is held out once.
    hidden : float, default 0.1
        The fraction of a held-out period's entries to mask.
    seed : int, default 0
        Random seed for the choice of those entries.

    Returns
    -------
    HeldOutSelection
        With `n_factors`, and `errors[i, j]` for i + 1 row and j + 1 column factors.

    References
    ----------
    This project's own; see docs/validation.md.

    Examples
    --------
    >>> import numpy as np
    >>> from mfm_sim import Gaussian, PaperModel, cv_factors
    >>> sample = PaperModel(noise_scale=0.1, rho=0).sample(np.random.default_rng(0), Gaussian())
    >>> cv_factors(sample.X, r_max=6).n_factors
    (3, 3)
    """
    data = Observations.from_data(X, allow_missing=True)
    check_matrix_shape("cv_factors", data.shape, iter_public_objects(classes=False))
    check_nonzero_data(data)
    n_periods, p, q = data.shape
    max_rank = R_MAX if r_max is None else max(resolve_max_ranks(r_max, p, q))
    max_ranks = min(max_rank, p), min(max_rank, q)
    validate_integer("folds", folds, 2)
    fraction = validate_number("hidden", hidden, 0, 0.5, "(]")
    rng = np.random.default_rng(validate_integer("seed", seed, 0))
    standardized = RobustScaling.from_data(data.raw).transform(data.raw)
    fold_losses: list[tuple[Array, Array]] = []
    if n_periods > 2:
        for periods in np.array_split(np.arange(n_periods), min(folds, n_periods)):
            train = np.delete(standardized, periods, axis=0)
            level, row, col, _ = _fit_robustly(train, max_ranks)
            test = standardized[periods[:: 1 + len(periods) * p * q // _MAX_TEST_ENTRIES]] - level
            test[:, np.isnan(train).all(axis=0)] = np.nan
            fold_losses += _iter_losses(test, row, col, fraction, rng)
    n_factors, errors = (1, 1), np.zeros((0, 0))
    if fold_losses:  # otherwise there are too few periods or entries to hold any out
        losses, baseline = (np.concatenate(arrays, axis=-1) for arrays in zip(*fold_losses, strict=True))
        errors = np.sqrt(np.expm1(losses.mean(axis=2)) / max(np.expm1(baseline.mean()), np.finfo(float).tiny))
        observed_counts = flatten_periods(~np.isnan(standardized)).sum(axis=1)
        n_factors = _select_parsimonious_pair(losses, _MAX_CORE_FRACTION * np.median(observed_counts))
    selection = select_from_data_matrices(
        _fit_robustly(standardized, n_factors)[3], resolve_max_ranks(r_max, p, q)
    )
    return HeldOutSelection(n_factors, selection.ratios, bool(fold_losses) or max_ranks == (1, 1), errors)
