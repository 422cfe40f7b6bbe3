"""Estimates as metrics receive them, and errors of loading spaces, common components and ranks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfm_sim.data.alignment import AxisLabels, compute_alignment
from mfm_sim.data.containers import convert_array
from mfm_sim.dgp.base import AnySample, make_sample
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, compute_squared_norms, iter_batches
from mfm_sim.linalg.eigen import compute_max_operator_norm, compute_triangular_root
from mfm_sim.linalg.tensor import compute_basis_distance, compute_orthonormal_basis, expand_cores


class _EstimateFields(NamedTuple):
    row_loadings: Array
    factors: Array
    col_loadings: Array


class _EstimateMixin:
    """A study sets `extras` and `intervals(level, draws)`, which computes intervals on the first call."""

    factors: Array
    intervals: Callable[[float, int], Any]
    extras: Mapping[str, Any]

    @property
    def n_factors(self) -> tuple[int, ...]:
        return self.factors.shape[1:]


class Estimate(_EstimateFields, _EstimateMixin):
    """R F_t C', which unpacks as R (p, p0), F (T, p0, q0) and C (q, q0)."""

    @property
    def loadings(self) -> list[Array]:
        return [self.row_loadings, self.col_loadings]


@dataclass
class TensorEstimate(_EstimateMixin):
    loadings: list[Array]
    factors: Array


AnyEstimate = Estimate | TensorEstimate


def make_estimate(loadings: Sequence[Array], factors: Array) -> AnyEstimate:
    if len(loadings) == 2:
        return Estimate(loadings[0], factors, loadings[1])
    return TensorEstimate(list(loadings), factors)


# The suffix avoids a collision with a user-defined metric named fitted_mse.
FITTED_MSE_STORED_NAME = "fitted_mse (built in)"
RELATIVE_MSE_NAMES = ["relative_mse_all", "relative_mse_observed", "relative_mse_missing"]


def get_distance_metric_name(mode: int) -> str:
    return ("row_distance", "col_distance")[mode] if mode < 2 else f"distance_{mode + 1}"


def _compute_validated_basis(name: str, matrix: Array) -> Array:
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(f"{name} must be a finite, nonzero (n, k) matrix; it has shape {matrix.shape}")
    return compute_orthonormal_basis(matrix)


def subspace_distance(first: ArrayLike, second: ArrayLike) -> float:
    """Return the distance sqrt(1 - tr(P1 P2) / k) of two column spaces: 0 if they are equal, 1 if orthogonal.

    The columns need not be normalised. k is the larger of the two dimensions.

    Parameters
    ----------
    first, second : array-like of shape (n, k)
        Matrices with the same number of rows. If both have row labels, rows are matched by those.

    Returns
    -------
    float
        From 0 to 1.

    References
    ----------
    Li, He, Kong and Zhang. Manifold Principle Component Analysis for Large-Dimensional Matrix Elliptical
    Factor Model. Section 5.

    Examples
    --------
    >>> from mfm_sim import subspace_distance
    >>> subspace_distance([[1], [0]], [[5], [0]]), subspace_distance([[1], [0]], [[0], [1]])
    (0.0, 1.0)
    """
    first, first_axes = convert_array(first, "first")
    second, second_axes = convert_array(second, "second")
    first_basis, second_basis = (
        _compute_validated_basis("first", first),
        _compute_validated_basis("second", second),
    )
    if len(first_basis) != len(second_basis):
        raise InputError(
            f"both matrices must have the same number of rows, got {len(first_basis)} and {len(second_basis)}"
        )
    row_axes = [AxisLabels(axes.labels[:1]) for axes in (second_axes, first_axes)]
    alignment = compute_alignment(row_axes[0], row_axes[1], "second", "first")
    return compute_basis_distance(first_basis, alignment.apply_to(second_basis.T).T)


def compute_loading_errors(
    truths: Sequence[Array | None], estimates: Sequence[Array | None]
) -> dict[str, float]:
    """Return the distances of each mode that has both matrices. The spectral one is ||P_hat - P||_2."""
    errors = {}
    for mode, (truth, estimate) in enumerate(zip(truths, estimates, strict=True)):
        if truth is None or estimate is None:
            continue
        if truth.size and estimate.size:
            Q_hat, Q = (
                _compute_validated_basis("the estimate", estimate),
                _compute_validated_basis("the true loadings", truth),
            )
            distance = compute_basis_distance(Q_hat, Q)
            sine = np.linalg.norm(Q_hat - Q @ (Q.T @ Q_hat), 2) if Q_hat.shape == Q.shape else 1.0
        else:  # an empty space is at the maximum distance from any nonempty one
            distance = sine = float(truth.size != estimate.size)
        errors[get_distance_metric_name(mode)], errors[f"spectral_distance_{mode + 1}"] = (
            distance,
            min(1.0, float(sine)),
        )
    return errors


def _compute_error_cores(sample: AnySample, estimate: AnyEstimate) -> Array:
    """Return small arrays with the same norms and singular values as the error in each period."""
    estimated_roots, true_roots = [], []
    for estimated, truth in zip(estimate.loadings, sample.loadings, strict=True):
        root = compute_triangular_root(np.hstack([estimated, truth]))
        estimated_roots.append(root[:, : estimated.shape[1]])
        true_roots.append(root[:, estimated.shape[1] :])
    return expand_cores(estimate.factors, *estimated_roots) - expand_cores(sample.factors, *true_roots)


def _compute_relative_mse_by_missingness(sample: AnySample, estimate: AnyEstimate) -> dict[str, float]:
    sums = np.zeros((2, 2))  # rows: error and truth; columns: observed and missing entries
    for block in iter_batches(sample.X):
        truth = expand_cores(sample.factors[block], *sample.loadings).ravel()
        error = expand_cores(estimate.factors[block], *estimate.loadings).ravel() - truth
        missing_mask = np.isnan(sample.X[block]).ravel()
        sums += np.square([error, truth]) @ np.array([~missing_mask, missing_mask], float).T
    return dict(zip(RELATIVE_MSE_NAMES[1:], map(float, sums[0] / sums[1]), strict=True))


def _pad_zero_rank(loadings: Sequence[Array], factors: Array) -> AnyEstimate:
    """Return the same common component, with one factor that is always 0 if there are no factors."""
    if factors.size:
        return make_estimate(loadings, factors)
    return make_estimate(
        [np.ones((len(matrix), 1)) for matrix in loadings], np.zeros((len(factors), *[1] * len(loadings)))
    )


def compute_common_component_errors(
    sample: AnySample, estimate: AnyEstimate, has_gaps: bool
) -> dict[str, float]:
    truth = _pad_zero_rank(sample.loadings, sample.factors)
    sample = make_sample(sample.X, truth.loadings, truth.factors, {})
    estimate = _pad_zero_rank(estimate.loadings, estimate.factors)
    cores = _compute_error_cores(sample, estimate)
    mse = float(compute_squared_norms(cores / math.sqrt(sample.X.size)).sum())
    errors = {"mse": mse}
    if len(sample.loadings) == 2:
        sqrt_size = math.sqrt(sample.X[0].size)
        opmax = compute_max_operator_norm(cores) / sqrt_size
        errors |= {"opmax": opmax, "mse_scaled": mse / sqrt_size, "opmax_scaled": opmax / sqrt_size}
    with np.errstate(all="ignore"):
        signal_squares = compute_squared_norms(
            expand_cores(sample.factors, *map(compute_triangular_root, sample.loadings))
        ).sum()
        relative = dict.fromkeys(RELATIVE_MSE_NAMES[:2], float(mse * sample.X.size / signal_squares))
        if has_gaps:
            relative |= _compute_relative_mse_by_missingness(sample, estimate)
    return errors | {name: value for name, value in relative.items() if math.isfinite(value)}


def compute_fitted_mse(fitted: Callable[[slice], Array], signal: Callable[[slice], Array], X: Array) -> float:
    """Return the mean squared difference of two arrays shaped like X, evaluated in blocks of periods."""
    sqrt_size = math.sqrt(X.size)
    return float(
        sum(
            compute_squared_norms((fitted(block) - signal(block)) / sqrt_size).sum()
            for block in iter_batches(X)
        )
    )


def make_rank_metrics(ranks: Sequence[int | None]) -> dict[str, float]:
    return {f"rank_{mode + 1}": float(rank) for mode, rank in enumerate(ranks) if rank is not None}
