"""Reshaping of stacks of matrices, and batches that fit in the CPU cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_BATCH_SIZE = 40_000


def iter_batches(stack: Array, batch_size: int = _BATCH_SIZE) -> Iterator[slice]:
    """Yield slices of the first axis that each cover about `batch_size` entries, and at least one item."""
    step = max(1, batch_size // max(1, stack[:1].size))
    for start in range(0, len(stack), step):
        yield slice(start, min(start + step, len(stack)))


def stack_rows(stack: Array) -> Array:
    """Stack the matrices vertically: (T, k, n) -> (T k, n)."""
    return stack.reshape(-1, stack.shape[-1])


def flatten_periods(stack: Array) -> Array:
    """Reshape (T, d_1, ..., d_K) to (T, d_1 ... d_K)."""
    return stack.reshape(len(stack), -1)


def reshape_per_period(values: Array, stack: Array) -> Array:
    """Reshape (T,) to (T, 1, ..., 1), to broadcast against `stack`."""
    return values.reshape(len(values), *(1,) * (stack.ndim - 1))


def compute_squared_norms(stack: Array) -> Array:
    flat = flatten_periods(stack)
    return np.vecdot(flat, flat)
