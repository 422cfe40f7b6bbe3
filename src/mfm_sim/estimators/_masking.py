"""Holding out entries of an observation, and predicting them from the remaining entries."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from mfm_sim.linalg.arrays import Array, flatten_periods, iter_batches, reshape_per_period
from mfm_sim.linalg.least_squares import solve_observed_cores
from mfm_sim.linalg.tensor import compute_orthonormal_basis, expand_cores

HOLDOUT_FRACTION = 0.1

Function = TypeVar("Function", bound=Callable[..., Any])


def generate_holdout_masks(
    observed: Array, fraction: float, rng: np.random.Generator, target_count: int = 20_000
) -> Iterator[Array]:
    """Yield disjoint masks, each of about `fraction` of a period's observed entries, up to `target_count`.

    The only value of a period cannot be predicted from others, so it is never held out.
    """
    counts = reshape_per_period(flatten_periods(observed).sum(axis=1), observed)
    order = np.where(observed, rng.random(observed.shape), 2.0)
    ranks = flatten_periods(order).argsort(axis=1).argsort(axis=1).reshape(observed.shape)
    sizes = np.clip(np.rint(fraction * counts), 1, None) * (counts > 1)
    sizes = np.minimum(sizes, counts - 1)
    for index in range(int(np.clip(target_count / max(1, sizes.sum()), 1, 1 / fraction))):
        yield observed & (index * sizes <= ranks) & (ranks < (index + 1) * sizes)


def predict_common_components(X: Array, *loadings: Array, regularize: bool = False) -> Array:
    """Return the common components, with each F_t fitted by least squares on the entries that are not NaN."""
    bases = [compute_orthonormal_basis(matrix) for matrix in loadings]
    common = np.empty(X.shape)
    for batch in iter_batches(X):
        scale = 1.0
        if regularize:  # keep the squares in floating-point range
            scale = np.abs(np.nan_to_num(X[batch])).max() or 1.0
        common[batch] = scale * expand_cores(
            solve_observed_cores(X[batch] / scale, bases, regularize), *bases
        )
    return common


def impute_series_means(values: Array) -> Array:
    """Replace NaN by the mean of its series, or by 0 if the series has no values."""
    missing = np.isnan(values)
    return np.where(missing, np.nansum(values, axis=0) / (~missing).sum(axis=0).clip(1), values)


def mark_allows_missing(function: Function) -> Function:
    function.allows_missing = True  # type: ignore[attr-defined]
    return function
