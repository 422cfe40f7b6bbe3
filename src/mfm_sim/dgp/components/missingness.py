"""Missing-value patterns. Entries are set to NaN in place."""

import math

import numpy as np
from numpy.random import Generator

from mfm_sim.linalg.arrays import Array, iter_batches

MISSING_PATTERNS = ["random", "blocks", "ragged"]


def mask_entries(rng: Generator, X: Array, rate: float | Array, pattern: str, block_length: int) -> None:
    """Mask single entries, blocks of periods, or leading periods. `rate` may differ by series."""
    n_periods, *dims = X.shape
    times = np.arange(n_periods).reshape(-1, *[1] * len(dims))
    if pattern == "ragged":
        half_range = np.minimum(rate, 1 - rate)
        X[times + 0.5 < n_periods * rng.uniform(rate - half_range, rate + half_range, dims)] = np.nan
        return
    run = block_length if pattern == "blocks" else 1
    run_mask = np.empty((n_periods // run + 2, *dims), bool)
    for block in iter_batches(run_mask):
        run_mask[block] = rng.random(run_mask[block].shape) < rate
    offsets = rng.integers(run, size=dims)
    for block in iter_batches(X):
        mask = (
            run_mask[block]
            if run == 1
            else np.take_along_axis(run_mask, (times[block] + offsets) // run, axis=0)
        )
        X[block][mask] = np.nan


def compute_missing_rates(mean_rate: float, tilt: float, loadings: list[Array]) -> Array:
    """Return `mean_rate` minus `tilt` where the first mode's first loading is >= 0, else plus `tilt`."""
    rates = np.where((loadings[0][:, :1] >= 0).all(axis=1), mean_rate - tilt, mean_rate + tilt)
    return rates.reshape(-1, *[1] * (len(loadings) - 1))


def mask_corner(X: Array, fraction: float) -> None:
    """Mask periods t >= (1 - fraction) T at indices up to max(1, fraction * d_k) of each mode (1-based)."""
    n_periods, *dims = X.shape
    # Rounding keeps a product such as 0.29 * 100 an integer.
    first_period = max(1, math.ceil(round((1 - fraction) * n_periods, 9)))
    leading_slices = [slice(max(1, math.floor(round(fraction * size, 9)))) for size in dims]
    X[first_period - 1 :, *leading_slices] = np.nan
