"""Exact medians of the rows of a matrix, computed faster from a close initial guess."""

import numpy as np

from mfm_sim.linalg.arrays import Array

_MIN_BRACKETED_LENGTH = 1500
_BRACKET_WIDTH = 0.03


def _average_order_statistics(values: Array, low: int, high: int) -> Array:
    """Return the mean of order statistics `low` and `high` (equal or adjacent) along the last axis."""
    partitioned = np.partition(values, high, axis=-1)
    upper = partitioned[..., high]
    return upper if low == high else (partitioned[..., :high].max(axis=-1) + upper) / 2


def compute_row_medians(magnitudes: Array, guesses: Array | None = None) -> Array:
    """Return the row medians of non-negative (m, n). A guess within 3% avoids most of the partitioning."""
    size = magnitudes.shape[1]
    low, high = (size - 1) // 2, size // 2
    if guesses is None or size < _MIN_BRACKETED_LENGTH:
        return _average_order_statistics(magnitudes, low, high)
    medians = np.empty(len(magnitudes))
    for index, (row, guess) in enumerate(zip(magnitudes, guesses, strict=True)):
        below = row < guess * (1 - _BRACKET_WIDTH)
        skipped = np.count_nonzero(below)
        bracketed = row[below ^ (row <= guess * (1 + _BRACKET_WIDTH))] if skipped <= low else row[:0]
        if high < skipped + len(bracketed) and skipped <= low:
            medians[index] = _average_order_statistics(bracketed, low - int(skipped), high - int(skipped))
        else:
            medians[index] = _average_order_statistics(row, low, high)
    return medians


def compute_masked_medians(magnitudes: Array, mask: Array) -> Array:
    """Return each row's median over the entries where `mask` is true; 0 for a row with none."""
    counts = mask.sum(axis=1)
    ordered = np.sort(np.where(mask, magnitudes, np.inf), axis=1)
    rows = np.arange(len(ordered))
    return np.where(counts > 0, (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2, 0.0)
