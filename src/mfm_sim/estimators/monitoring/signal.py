"""The signal of each window: a power of the first eigenvalue that belongs to no known factor."""

from collections.abc import Iterator

import numpy as np

from mfm_sim.estimators._input import Observations, cache_per_sample
from mfm_sim.estimators.rank_selection import compute_damping
from mfm_sim.exceptions import InputError
from mfm_sim.linalg.arrays import Array, stack_rows
from mfm_sim.linalg.eigen import compute_kth_eigenvalue, decompose_gram
from mfm_sim.linalg.precision import compute_scale_exponent, scale_down

PROJECTION_RANK = 8  # number of column eigenvectors on which a window is projected
SIGNAL_EXPONENT = 8
_MAX_GROWTH = 1e100  # of the values after the first window; their squares must not overflow


def _iter_window_grams(stack: Array, window: int) -> Iterator[Array]:
    """Yield the sum of X_t' X_t over each run of `window` periods.

    Each is a suffix sum of one block plus a prefix sum of the next. Nothing is subtracted, so an outlier
    causes no rounding error in later windows.
    """
    for start in range(0, len(stack) - window + 1, window):
        block, following = stack[start : start + window], stack[start + window : start + 2 * window - 1]
        suffix_sums = block.mT @ block
        np.cumsum(suffix_sums[::-1], axis=0, out=suffix_sums[::-1])
        yield suffix_sums[0]
        prefix_sum = np.zeros_like(suffix_sums[0])
        for suffix_sum, newest in zip(suffix_sums[1:], following, strict=False):
            prefix_sum += newest.T @ newest
            yield suffix_sum + prefix_sum


def _iter_projected_grams(stack: Array, window: int) -> Iterator[Array]:
    """Yield the sum of X_t V V' X_t' over each window, with V the leading eigenvectors of its columns."""
    for start, column_gram in enumerate(_iter_window_grams(stack, window)):
        basis = decompose_gram(column_gram, min(PROJECTION_RANK, len(column_gram))).vectors
        data_matrix = stack_rows(basis.T @ stack[start : start + window].mT)
        yield data_matrix.T @ data_matrix


def _compute_relative_eigenvalue(gram: Array, n_factors: int) -> float:
    """Return eigenvalue `n_factors` + 1 divided by the mean eigenvalue; 0 for a window of zeros."""
    mean = gram.trace() / len(gram)
    return compute_kth_eigenvalue(gram / mean, n_factors + 1) if mean else 0.0


def _rescale_periods(data: Observations, window: int, count: int) -> Array:
    """Return the periods of `count` windows, rescaled by the first only, so earlier results never change."""
    stack = data.raw[1 : window + count]  # the paper's first window starts at the second period
    if not data.exponents.any():
        return stack
    magnitudes = data.max_magnitudes[1 : window + count]
    reference = max(magnitudes[:window].max(), magnitudes[np.argmax(magnitudes > 0)])
    if magnitudes.max() / _MAX_GROWTH > reference:
        raise InputError(
            f"X[{magnitudes.argmax() + 1}] is over {_MAX_GROWTH:g} times as large as the first window"
        )
    return scale_down(stack, compute_scale_exponent(reference))


def damp_ratios(ratios: Array, p: int, q: int, window: int) -> Array:
    return compute_damping(p, window * q, 0.05) * ratios


@cache_per_sample
def compute_window_signal(
    data: Observations, n_factors: int, window: int, count: int, projected: bool
) -> Array:
    """Return the paper's psi for the first `count` windows."""
    stack, (_, p, q) = _rescale_periods(data, window, count), data.shape
    grams = _iter_projected_grams(stack, window) if projected else _iter_window_grams(stack.mT, window)
    ratios = np.fromiter((_compute_relative_eigenvalue(gram, n_factors) for gram in grams), float, count)
    return damp_ratios(ratios, p, q, window) ** SIGNAL_EXPONENT
